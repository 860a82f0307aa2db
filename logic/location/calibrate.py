"""The velocity of the aerial wave, from a disturbance that ran the whole line.

With no fault on the line, what reaches one end is what left the other, spread and delayed: b_B = H·f_A. With one
record, what comes back is b_A = Γ·H²·f_A, where the far end's Γ is unknown but, for a steep front, nearly a number.
The delay that fits best, against the one that the line file gives, scales the file's velocities.
"""

from typing import NamedTuple

import numpy as np

from logic.line.arrays import Floats
from logic.line.dispersion import dispersion
from logic.line.model import Line
from logic.location.correlate import peak_between

SEARCH = 0.05
"""How far the velocity may be from the line file's."""
_LEAST_ALIKE = 0.7
"""The least correlation that counts as the same wave. Found by trial."""
_FINE = 8
"""The correlation is interpolated to so many points a sample."""
_COARSE_POINTS = 200
"""The frequencies at which the dispersion is worked out."""
_BANDS, _STEEP_BANDS = (5, 15, 50, 150), (5, 15)
"""The sample rate over the top of each band that is tried: with two records, and with one. Found by trial."""
_LEAST_UNLIKE, _UNLIKE_PER_RAD = 1e-4, 3
"""The peak is in doubt by √(1 − ρ²) over this, in radians, with a floor under 1 − ρ². Found by trial."""


class Calibration(NamedTuple):
    scale: float
    """Multiplies the aerial velocity of every section."""
    uncertainty: float
    """As a share of the velocity."""
    alike: float
    """The correlation of the wave that came with the one that was expected."""


def calibrate(line: Line, rate_hz: float, left: Floats, came: Floats, later_s: float, crossings: int) -> Calibration:
    """`left` is an outgoing aerial wave, and `came` an incident one that starts `later_s` after it.

    Raises ValueError if they do not show one wave that crossed the line so many times.
    """
    expected_s = crossings * line.travel_ms / 1e3
    size = 1 << (len(left) + len(came)).bit_length()
    omega = 2 * np.pi * np.fft.rfftfreq(size, 1 / rate_hz)
    coarse = np.geomspace(omega[1] / 2, omega[-1], _COARSE_POINTS)
    spread = np.interp(omega, coarse, sum(s.length_km * dispersion(s, 1j * coarse) for s in line.sections))
    # Only the part of `left` whose arrival `came` can hold.
    first, last = (round((at_s - expected_s + later_s) * rate_hz) for at_s in (0, len(came) / rate_hz))
    moves = np.diff(left)
    moves[: max(0, first)] = moves[max(0, last) :] = 0
    sent, seen = np.fft.rfft(moves, size) * np.exp(-crossings * spread), np.fft.rfft(np.diff(came), size)

    best = None
    # A steep front times best on a wide band, and a slow one only stands out of the noise on a narrow one.
    # One end alone has no use for the slow part, in which the far end's reflection is a delay of its own.
    for divisor in _BANDS if crossings == 1 else _STEEP_BANDS:
        top_hz = rate_hz / divisor
        share = omega / (2 * np.pi * top_hz)
        band = np.exp(-(share**2)) * (1 if crossings == 1 else share**2)
        a, b = sent * band, seen * band
        energy = np.sqrt(np.vdot(a, a).real * np.vdot(b, b).real) + 1e-30
        alike = np.fft.irfft(b * a.conj(), size * _FINE) * size * _FINE / 2 / energy
        step_s = 1 / (rate_hz * _FINE)
        begin, stop = (round((expected_s * (1 + side * SEARCH) - later_s) / step_s) for side in (-1, 1))
        window = alike[np.arange(begin, stop) % len(alike)]
        window = window if crossings == 1 else np.abs(window)
        at = int(window.argmax())
        if 0 < at < len(window) - 1 and window[at] >= _LEAST_ALIKE:
            delay_s = (begin + peak_between(window, at)) * step_s + later_s
            width = np.sqrt(np.vdot(a * omega, a * omega).real / np.vdot(a, a).real)
            # What is unlike can move the peak, and so can the far end's reflection.
            doubt_s = (np.sqrt(max(_LEAST_UNLIKE, 1 - window[at] ** 2)) / _UNLIKE_PER_RAD + (crossings - 1)) / width
            found = Calibration(expected_s / delay_s, float(doubt_s / delay_s), float(window[at]))
            best = min(best or found, found, key=lambda each: each.uncertainty)
    if best is None:
        raise ValueError(f"no wave was found to run the line at within {SEARCH:.0%} of the line file's velocity")
    return best
