"""Sample times: whether they are even, and how to make them so."""

import math

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]

MAX_RATE_HZ = 1e10
MAX_SPAN_S = 1e8
DOUBTFUL_RATE_HZ = 4000
"""Times with no unit that give less than this are likely not seconds."""
_ROUNDING = 0.3
"""Of a step: how far rounding may move a time. One missing sample moves some by at least 0.5."""
_LONGEST_BRIDGE_S = 2.5e-3


def find_rate(time_s: Floats) -> tuple[float, float, Floats | None]:
    """The time of the first sample, the rate, and each sample's time from the first if they are not even.

    The times must not fall. Uneven ones are given the rate of their finer part. Raises ValueError.
    """
    span_s = time_s[-1] - time_s[0]
    if not (len(time_s) - 1) / MAX_RATE_HZ <= span_s <= MAX_SPAN_S or not span_s:
        raise ValueError(f"its {len(time_s)} times span {span_s:g} s, which gives no sample rate")
    steps = np.diff(time_s)
    usual = np.median(steps[steps > 0])
    single = steps[(steps > 0.5 * usual) & (steps < 1.5 * usual)]
    with_holes = np.rint(steps / max(single.mean() if len(single) else usual, 1 / MAX_RATE_HZ))
    for counts in (np.ones(len(steps)), with_holes):
        k = np.concatenate([[0], np.cumsum(counts)])
        if counts.min() >= 1 and (grid := _fit(k, time_s)):
            return *grid, None if counts.max() == 1 else k / grid[1]
    finer = max(np.quantile(steps[steps > 0], 0.1), 1 / MAX_RATE_HZ)
    return float(time_s[0]), float(f"{1 / finer:.2g}"), time_s - time_s[0]


def _fit(k: Floats, time_s: Floats) -> tuple[float, float] | None:
    """The start and the roundest rate that explain the times as well as any, if only rounding is left over."""
    centred = k - k.mean()
    step_s = centred @ (time_s - time_s[0]) / (centred @ centred)
    spread_s = np.ptp(time_s - k * step_s)
    if spread_s > 2 * _ROUNDING * step_s:
        return None
    rates = (float(f"{1 / step_s:.{digits}g}") for digits in range(1, 13))
    rate_hz = next((r for r in rates if np.ptp(time_s - k / r) <= 1.05 * spread_s + 1e-6 * step_s), 1 / step_s)
    start_s = (time_s - k / rate_hz).mean()
    # Simulations start on a whole step, which the mean of rounded times only comes near.
    whole_s = round(start_s * rate_hz) / rate_hz
    return float(whole_s if abs(whole_s - start_s) <= spread_s / 4 else start_s), float(rate_hz)


def gaps(time_s: Floats, rate_hz: float) -> NDArray[np.bool_]:
    """For each step, whether samples are missing there, as opposed to being taken more slowly."""
    steps = np.diff(time_s) * rate_hz
    too_long: NDArray[np.bool_] = steps > max(_LONGEST_BRIDGE_S * rate_hz, 1.5)
    if np.abs(steps - np.rint(steps)).max(initial=0) > 0.01:  # A solver's steps, each as long as was safe.
        return too_long
    around = np.pad(steps, 1, mode="edge") if len(steps) else np.zeros(2)
    return too_long | (steps > 1.5 * np.maximum(around[:-2], around[2:]))


def resample(values: Floats, time_s: Floats, at_s: Floats, missing: NDArray[np.bool_]) -> Floats:
    """By straight lines, which cannot ring ahead of a front. NaN within the steps that are `missing`."""
    found: Floats = np.interp(at_s, time_s, values)
    for step in np.flatnonzero(missing):
        found[at_s.searchsorted(time_s[step] + 1e-10) : at_s.searchsorted(time_s[step + 1] - 1e-10)] = math.nan
    return found
