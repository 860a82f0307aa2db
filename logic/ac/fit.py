"""Where on the line a fault would have to be for the incident wave to be what it is.

Thomas compares one reflection with the first wave. The same relation holds for all time, whatever this bus reflects:

    b(t) = −k·[v(t) + f(t − 2x/u) + f₀(t − x/u − x/u₀)] + r(t),

where v is the steady voltage at the fault and f₀, the ground mode, counts only for a fault on one phase. What the far
bus sends back, r, is the fault's own voltage 2(ℓ − x)/u earlier, through an unknown reflection that a few first-order
lags span. For each x this is a linear least-squares problem. A fault on the line has an x at which little is left
over and k is that of the first wave. One beyond the far bus has none.
"""

from typing import NamedTuple

import numpy as np
from numba import njit

from logic.ac.ground import DAMPING
from logic.line.arrays import Floats
from logic.line.dispersion import dispersion
from logic.line.model import Section
from logic.location.correlate import peak_between, quick_size

_LAGS_MS = (0.0, 0.12, 0.5, 2.0)
"""The time constants that span the far bus's reflection. Found by trial."""
_ZONES = 8
"""The ground mode's spreading is worked out for so many distances."""
_BEYOND = 1.15
"""The search runs past the far bus, so that a fault just beyond it is not taken for one just before."""
_LEAST_OVERLAP = 4
"""The samples that the longest lag must leave to compare."""
_BLUR_REACH = 3
"""The smoothing is a Gaussian, which reaches three times its width."""
_OUT_OF_SPAN = 10
"""Added to what a place outside the span leaves: more than any place within it can leave."""
_LEAST_DOUBT, _AS_GOOD, _DOUBT_LAGS = 0.3, 1.2, 8
"""The doubt in lags: this, and half of those nearby that leave under this multiple of the best. Found by trial."""
_PULL_TO_FIRST_K = 0.2
"""The weight that draws k towards the first wave's, against the energy of the wave. Found by trial."""
_PULL_TO_SILENCE, _PASSES_AT_MOST = 0.002, 1.02
"""The same for the far bus, stronger as the fault lets less through, which is taken as 1.02 − k. Found by trial."""


class Found(NamedTuple):
    km: float
    reflection: float
    """k."""
    left: float
    """The share of the later waves that this place leaves unexplained, by RMS."""
    doubt_km: float


class Signals(NamedTuple):
    """Along one aerial axis, from before the front."""

    incident: Floats
    outgoing: Floats
    ground_incident: Floats
    ground_outgoing: Floats
    steady: Floats
    front: int


class FaultFit:
    """For `count` samples that are `step_ms` apart."""

    def __init__(self, sections: tuple[Section, ...], step_ms: float, count: int, blur_ms: float) -> None:
        self._length_km, self.count = sum(section.length_km for section in sections), count
        self._round_trip = 2 * sum(section.travel_ms for section in sections) / step_ms
        self._size = size = quick_size(2 * count)
        self._lags = np.arange(min(round(_BEYOND * self._round_trip), count - _LEAST_OVERLAP) + 1)
        self._blur = max(1.0, blur_ms / step_ms)
        damping = DAMPING / size
        s = np.asarray(damping + 2j * np.pi * np.fft.rfftfreq(size), complex) / (step_ms * 1e-3)
        self._weights = np.exp(-damping * np.arange(count))
        self._smooth = np.exp(0.5 * (s * step_ms * 1e-3 * self._blur) ** 2)
        self._reflections = 1 / (1 + s * np.array(_LAGS_MS)[:, None] * 1e-3)
        near = sections[0]
        late = dispersion(near, s, ground=True) + s * (1e-3 / near.ground.km_per_ms - 1e-3 / near.aerial.km_per_ms)
        kms = (np.arange(_ZONES) + 0.5) / _ZONES * len(self._lags) / self._round_trip * self._length_km
        self._ground = np.exp(-kms[:, None] * late)
        _fit(np.zeros((3, 1)), 1, 0, 1.0, 1.0, 0, 1, 1.0)  # Compiled or loaded now, not in the middle of a fault.

    def find(self, signals: Signals, reflection: float, settling: int, span_km: tuple[float, float]) -> Found:
        """`reflection` is k by the first wave, which takes `settling` samples to reach its size."""
        waves = np.array(signals[:5])
        changes = np.zeros(waves.shape)
        changes[:, 1:] = waves[:, 1:] - waves[:, :-1]
        b, f, b0, f0, steady = np.fft.rfft(changes * self._weights, self._size) * self._smooth
        # The far bus first sees the first wave. What this end adds to it comes a round trip after it left.
        first, added = b * self._reflections, f * self._reflections
        if waves[2].any():
            first, added = (np.vstack([x, x0 * self._reflections[1:3]]) for x, x0 in ((first, b0), (added, f0)))
        own = f + f0 * self._ground if waves[3].any() else f[None]
        timed = np.fft.irfft(np.vstack([b, steady, own, first, added]))[:, : self.count] / self._weights
        begin = signals.front + max(settling, round(_BLUR_REACH * self._blur) + 1)
        stop = self.count - round(_BLUR_REACH * self._blur)
        gains, left = _fit(timed, len(own), len(self._lags), self._round_trip, self._blur, begin, stop, reflection)
        km_per_lag = self._length_km / self._round_trip
        kms = self._lags * km_per_lag
        outside = (kms < span_km[0]) | (kms > span_km[1])
        best = int((left + _OUT_OF_SPAN * outside).argmin())
        lag = peak_between(-left, best)
        near = left[max(0, best - _DOUBT_LAGS) : best + _DOUBT_LAGS + 1]
        doubt = _LEAST_DOUBT + float((near < _AS_GOOD * left[best]).sum()) / 2
        if outside[max(0, best - 1) : best + 2].any():  # Held at the span's edge, it may be anywhere within.
            doubt = max(doubt, float((~outside).sum()))
        return Found(lag * km_per_lag, float(gains[best]), float(np.sqrt(left[best])), doubt * km_per_lag)


@njit(cache=True, inline="always")
def _add_delayed(column: Floats, wave: Floats, first: int) -> None:
    """Adds the wave from its sample `first` on, which may be before its start."""
    skipped = min(max(0, -first), len(column))
    into, source = column[skipped:], wave[first + skipped :]
    for k in range(len(into)):
        into[k] += source[k]


@njit(cache=True, fastmath=True)
def _dot(one: Floats, other: Floats) -> float:
    total = 0.0
    for k in range(len(one)):
        total += one[k] * other[k]
    return total


@njit(cache=True, error_model="numpy")
def _fit(
    waves: Floats, zones: int, lags: int, round_trip: float, blur: float, begin: int, stop: int, reflection: float
) -> tuple[Floats, Floats]:
    """k and the share that is left, at each lag, by least squares over the samples from `begin` to `stop`.

    It is drawn gently towards the first wave's k and a far bus that sends nothing. The rows of `waves` are b, v, the
    outgoing wave as each zone gets it, and then what each lag of the far bus makes of b, and of f.
    """
    far = (len(waves) - 2 - zones) // 2
    columns, seen = np.empty((far + 1, max(0, stop - begin))), waves[0, begin:stop]
    total, products = _dot(seen, seen) + 1e-30, np.empty((far + 1, far + 2))
    gains, left = np.empty(lags), np.empty(lags)
    for lag in range(lags):
        back = max(0, round(round_trip - lag))
        # Next to the far bus its reflection cannot be told from the first wave, so it explains nothing there.
        used = far + 1 if back > _BLUR_REACH * blur else 1
        columns[:used] = 0
        # The fault's own column comes last, so that elimination alone gives its gain, which is −k.
        for c in range(used - 1):
            _add_delayed(columns[c], waves[2 + zones + c], begin - back)
            _add_delayed(columns[c], waves[2 + zones + far + c], begin - round(round_trip))
        _add_delayed(columns[used - 1], waves[2 + lag * zones // lags], begin - lag)
        _add_delayed(columns[used - 1], waves[1], begin)
        for row in range(used):
            for c in range(row, used):
                products[row, c] = _dot(columns[row], columns[c])
            products[row, used] = _dot(columns[row], seen)
            if row < used - 1:
                products[row, row] += _PULL_TO_SILENCE * total / (_PASSES_AT_MOST - min(reflection, 1)) ** 2
        products[used - 1, used - 1] += _PULL_TO_FIRST_K * total / reflection**2
        products[used - 1, used] -= _PULL_TO_FIRST_K * total / reflection
        rest = (1 + _PULL_TO_FIRST_K) * total
        for row in range(used):
            rest -= products[row, used] ** 2 / products[row, row]
            for below in range(row + 1, used):
                for c in range(below, used + 1):
                    products[below, c] -= products[row, below] / products[row, row] * products[row, c]
        gains[lag], left[lag] = -products[used - 1, used] / products[used - 1, used - 1], max(rest, 0) / total
    return gains, left
