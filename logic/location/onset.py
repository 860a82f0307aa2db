"""When a front reaches one end, from any channels at all: no unit, polarity or sensor response is assumed.

Each channel's change is divided by its own noise, and the channels are added in squares:

    z[k]² = Σ ((m[k] − m[k − lag]) / σ)²,

where m is the mean of the last `lag` samples, and the lag is the shortest that lifts the front clear of the noise.
So a dead channel adds nothing. Only the foot of the front is timed, which ringing and clipping come too late to move.
A front must stand well above what the record did before it, since converters send sharp little waves of their own.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]

MIN_SAMPLES = 64

_CLEAR = 4.0
"""How far a front must stand above the peaks of the background."""
_AMPLE = 40.0
"""With this margin there is no need to try a longer lag, which would blur the time."""
_SMALLEST = 0.02
"""Of the largest front: anything less is a precursor that the far end would not see."""
_NOISE_PEAK = 2.0
"""In σ: what noise reaches even in a short record."""
_FOOT = 0.25
_FRONT_S = 8e-6
_LONGEST_LAG_S = 60e-6
_COMMUTATION_S = 3.4e-3
"""A six-pulse converter at 50 Hz repeats itself within this."""


class Onset(NamedTuple):
    first_s: float
    """From the first sample."""
    largest_s: float
    """The same, unless a small front comes before a larger."""
    margin: float
    """The largest front over the peaks of the background."""
    blur_s: float
    """The length of the means, which bounds the error of the times."""


def find_onset(channels: Sequence[Floats], rate_hz: float) -> Onset | None:
    """None if nothing stands out. A missing value is NaN."""
    signals = [_despiked(x) for x in channels if np.isfinite(x).sum() >= MIN_SAMPLES]
    best, lag = None, 1
    while signals and lag <= min(max(_LONGEST_LAG_S * rate_hz, 16), len(signals[0]) // MIN_SAMPLES):
        found = _onset(np.sqrt(sum(_in_noise(x, lag) ** 2 for x in signals)), lag, rate_hz)
        if found and (not best or found.margin > best.margin):
            best = found
        if best and best.margin >= _AMPLE:
            break
        lag *= 2
    return best


def _despiked(x: Floats) -> Floats:
    """Without lone wrong samples, which no sensor could give, and scaled so that squares cannot overflow."""
    x = np.where(np.isfinite(x), x, np.nan)
    x = x / (np.nanmax(np.abs(x)) or 1)
    d = np.abs(np.diff(x))
    rest = np.maximum.reduce([d[:-3], d[3:], np.abs(x[3:-1] - x[1:-3])])
    lone = np.flatnonzero(np.minimum(d[1:-2], d[2:-1]) > 4 * rest) + 2
    x[lone] = (x[lone - 1] + x[lone + 1]) / 2
    return x


def _in_noise(x: Floats, lag: int) -> Floats:
    change = np.convolve(np.nan_to_num(x[lag:] - x[:-lag]), np.ones(lag), "valid")
    parts = [np.sqrt(np.mean(part**2)) for part in np.array_split(change, min(len(change) // 16, 32))]
    # The quieter parts are those before the event. In a channel with no noise, the least step stands for it.
    steps = np.abs(change[change != 0])
    noise = max(np.quantile(parts, 0.1), steps.min() / 2, steps.max() * 1e-5) if len(steps) else 1.0
    return np.concatenate([np.zeros(2 * lag - 1), change / noise])


def _onset(z: Floats, lag: int, rate_hz: float) -> Onset | None:
    peak, width = z.max(), max(4 * lag, round(_FRONT_S * rate_hz))
    largest = int(np.argmax(z >= 0.3 * peak))
    if largest < MIN_SAMPLES // 8 + 8 * lag:
        return None
    # Peaks that recur are background. One that does not, and so is in a minority of the parts, is a front.
    parts = np.array_split(z[:largest], int(np.clip(largest / rate_hz / _COMMUTATION_S, 3, min(largest // 4, 16))))
    background = max(np.quantile([part.max() for part in parts], 0.5, method="lower"), _NOISE_PEAK)
    if peak < _CLEAR * background:
        return None
    first = min(int(np.argmax(z >= max(_CLEAR * background, _SMALLEST * peak))), largest)
    apart = largest - first > 3 * width
    first_s, largest_s = (_foot(z, k, lag, width, background) / rate_hz for k in (first, largest if apart else first))
    return Onset(first_s, largest_s, float(peak / background), lag / rate_hz)


def _foot(z: Floats, at: int, lag: int, width: int, background: float) -> float:
    """Where the front that is under way at sample `at` passes a fixed share of its own height."""
    start = max(at - width, 1)
    height = z[at : at + width].max()
    level = min(max(_FOOT * height, background), height)
    k = start + int(np.argmax(z[start:] >= level))
    crossing = k - (z[k] - level) / (z[k] - z[k - 1]) if z[k - 1] < level else k
    # The means turn a step into a ramp of `lag` samples, and the two ends may need different lags.
    return float(crossing - (lag - 1) * level / height)
