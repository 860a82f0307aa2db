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

# A number below that gives no other source was found by trial.
MIN_SAMPLES = 64
"""The shortest channel that is used, in samples, and in lags."""

_CLEAR = 4.0
"""How far a front must stand above the peaks of the background."""
_AMPLE = 40.0
"""With this margin there is no need to try a longer lag, which would blur the time."""
_SMALLEST = 0.02
"""Of the largest front: anything less is a precursor that the far end would not see."""
_NOISE_PEAK = 2.0
"""In σ: what noise reaches even in a short record."""
_FOOT = 0.25
"""A front is timed where it passes this share of its height."""
_FRONT_S, _FRONT_LAGS = 8e-6, 4
"""Its height is taken within this time, or so many lags if that is longer."""
_LONGEST_LAG_S, _LONGEST_LAG = 60e-6, 16
"""Lags are tried up to this time, or so many samples if that is longer."""
_COMMUTATION_S = 3.4e-3
"""A six-pulse converter at 50 Hz repeats itself within this."""
_FEWEST_PARTS, _MOST_PARTS, _LEAST_PART = 3, 16, 4
"""The background is cut into between so many parts of about that time, each of at least so many samples."""
_LEAD, _LEAD_LAGS = 8, 8
"""A front needs so many samples of background before it, and so many lags more."""
_LARGEST_SHARE = 0.3
"""The largest front is the first to reach this share of the record's peak."""
_APART_WIDTHS = 3
"""Two fronts that are nearer than so many of their widths are one."""
_LONE = 4
"""A sample is wrong if it jumps out and back by this many times the changes around it."""
_NOISE_PART, _NOISE_PARTS, _QUIET_SHARE = 16, 32, 0.1
"""The noise is taken in parts of at least so many samples, at most so many, and is this quantile of them."""
_LEAST_NOISE = 1e-5
"""As a share of the largest change: about what a 16-bit recorder resolves."""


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
    while signals and lag <= min(max(_LONGEST_LAG_S * rate_hz, _LONGEST_LAG), len(signals[0]) // MIN_SAMPLES):
        found = _onset(np.sqrt(sum(_in_noise(x, lag) ** 2 for x in signals)), lag, rate_hz)
        if found and (not best or found.margin > best.margin):
            best = found
        if best and best.margin >= _AMPLE:
            break
        lag *= 2
    return best


def changes_in_noise(channels: Sequence[Floats], lag: int) -> Floats:
    """The terms of z, with their signs, of shape (channel, sample)."""
    return np.array([_in_noise(_despiked(x), lag) for x in channels if np.isfinite(x).sum() >= MIN_SAMPLES])


def _despiked(x: Floats) -> Floats:
    """Without lone wrong samples, which no sensor could give, and scaled so that squares cannot overflow."""
    x = np.where(np.isfinite(x), x, np.nan)
    x = x / (np.nanmax(np.abs(x)) or 1)
    d = np.abs(np.diff(x))
    rest = np.maximum.reduce([d[:-3], d[3:], np.abs(x[3:-1] - x[1:-3])])
    lone = np.flatnonzero(np.minimum(d[1:-2], d[2:-1]) > _LONE * rest) + 2
    x[lone] = (x[lone - 1] + x[lone + 1]) / 2
    return x


def _in_noise(x: Floats, lag: int) -> Floats:
    change = np.convolve(np.nan_to_num(x[lag:] - x[:-lag]), np.ones(lag), "valid")
    count = min(len(change) // _NOISE_PART, _NOISE_PARTS)
    parts = [np.sqrt(np.mean(part**2)) for part in np.array_split(change, count)]
    # The quieter parts are those before the event. In a channel with no noise, the least step stands for it.
    steps = np.abs(change[change != 0])
    quiet = np.quantile(parts, _QUIET_SHARE)
    noise = max(quiet, steps.min() / 2, steps.max() * _LEAST_NOISE) if len(steps) else 1.0
    return np.concatenate([np.zeros(2 * lag - 1), change / noise])


def _onset(z: Floats, lag: int, rate_hz: float) -> Onset | None:
    peak, width = z.max(), max(_FRONT_LAGS * lag, round(_FRONT_S * rate_hz))
    largest = int(np.argmax(z >= _LARGEST_SHARE * peak))
    if largest < _LEAD + _LEAD_LAGS * lag:
        return None
    # Peaks that recur are background. One that does not, and so is in a minority of the parts, is a front.
    count = np.clip(largest / rate_hz / _COMMUTATION_S, _FEWEST_PARTS, min(largest // _LEAST_PART, _MOST_PARTS))
    parts = np.array_split(z[:largest], int(count))
    background = max(np.quantile([part.max() for part in parts], 0.5, method="lower"), _NOISE_PEAK)
    if peak < _CLEAR * background:
        return None
    first = min(int(np.argmax(z >= max(_CLEAR * background, _SMALLEST * peak))), largest)
    apart = largest - first > _APART_WIDTHS * width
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
