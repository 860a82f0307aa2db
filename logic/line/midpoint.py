"""The current at the middle of a line as one end's voltage and current give it, on the frequency-dependent model.

With Yc and H = exp(−γℓ) of a mode, each end works out

    q = ((1 + H)·i − (1 − H)·Yc·v)/2,

which is the current at the middle, cosh(γℓ/2)·i − Yc·sinh(γℓ/2)·v, delayed by √H so that it needs no future. The two
ends' q add up to nothing on a sound line, however it rings, and otherwise to the current in the fault. Over several
sections the same is done with their chain matrices.
"""

from functools import lru_cache

import numpy as np

from logic.line.arrays import Complexes, Floats
from logic.line.dispersion import dispersion
from logic.line.model import Section

TAIL_MS = 60
"""What is left of the line's response by then, about a hundredth, is taken as coming at once."""
_STEP_MS, _POINTS, _DAMPING = 0.25, 1024, 6
"""Of the numerical Laplace transform."""
_BLUR_MS, BLUR_DELAY_MS = 0.3, 0.75
"""The edges of the window are rounded, so that it matters little where in a bin a front falls."""
_LOSS_AT_HZ = 1000


@lru_cache(128)
def midpoint_filter(
    sections: tuple[Section, ...], mode: str, window_ms: float, bin_ms: float, count: int
) -> tuple[Floats, Floats]:
    """The weights of the current, and in siemens of the voltage, for the mean of q over a window.

    They are for `count` means over `bin_ms`, oldest first, at the end where `sections` begin.
    """
    period = _POINTS * _STEP_MS * 1e-3
    s = np.asarray(_DAMPING / period + 2j * np.pi * np.fft.rfftfreq(_POINTS, _STEP_MS * 1e-3), complex)
    (of_voltage, of_current, near), (*_, far) = (_half(own, mode, s) for own in (sections, sections[::-1]))
    # Both ends must delay by the same, and by the half that loses more, or the other's filter would amplify.
    at = round(_LOSS_AT_HZ * period)
    shared = np.exp(-max(near, far, key=lambda gamma: (round(gamma[at].real, 9), round(gamma[at].imag, 9))))
    window_s = window_ms * 1e-3
    window = (
        -np.expm1(-s * window_s) / (s * window_s) * np.exp((s * _BLUR_MS * 1e-3) ** 2 / 2 - s * BLUR_DELAY_MS * 1e-3)
    )
    times_ms = np.arange(_POINTS) * _STEP_MS
    weights = []
    for response, at_rest in (of_current, 1.0), (of_voltage, 0.0):
        step = np.fft.irfft(response * shared * window / s) * np.exp(
            _DAMPING * times_ms / times_ms[-1] * (1 - 1 / _POINTS)
        )
        edges = np.interp(np.arange(1, count) * bin_ms, times_ms, step / (_STEP_MS * 1e-3))
        weights.append(np.diff([0.0, *edges, at_rest])[::-1].copy())
    return weights[0], weights[1]


def _half(sections: tuple[Section, ...], mode: str, s: Complexes) -> tuple[Complexes, Complexes, Complexes]:
    """The current halfway along in time, for a volt and for an ampere at the end; and Σγx up to there."""
    left_ms = sum(section.length_km / getattr(section, mode).km_per_ms for section in sections) / 2
    voltage, current, total = np.array([1 + 0 * s, 0 * s]), np.array([0 * s, 1 + 0 * s]), 0 * s
    for section in sections:
        stated = getattr(section, mode)
        km = min(section.length_km, left_ms * stated.km_per_ms)
        left_ms -= km / stated.km_per_ms
        if km > 0:
            gamma = dispersion(section, s, mode == "ground") + s * 1e-3 / stated.km_per_ms
            # The capacitance does not depend on the frequency, so the line file's values at 10 kHz give it.
            admittance = s * 1e-3 / (stated.km_per_ms * stated.surge_ohm) / gamma
            cosh, sinh = np.cosh(gamma * km), np.sinh(gamma * km)
            voltage, current = (
                cosh * voltage - sinh / admittance * current,
                cosh * current - admittance * sinh * voltage,
            )
            total = total + gamma * km
    return current[0], current[1], total
