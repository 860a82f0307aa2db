"""Extends a record both ways with a loop of its own pre-event samples, so that ripple and noise stay as they are."""

import numpy as np
from numpy.typing import NDArray

Samples = NDArray[np.float64]

_POWER_HZ = (50, 60)
_LONGEST_LOOP_S = 0.1
_RETURN_S = 0.05
"""The tail returns to the pre-event state this slowly, so that no element takes it for a wave."""


class Extended:
    """A record as an endless signal. Sample 0 is the record's first."""

    def __init__(self, values: Samples, rate_hz: int) -> None:
        self._values, self._return = values, _RETURN_S * rate_hz
        self.loop = steady_loop(values, rate_hz)

    def __getitem__(self, k: NDArray[np.int64]) -> Samples:
        last = len(self._values) - 1
        values = self.loop[k % len(self.loop)]
        inside, after = (k >= 0) & (k <= last), k > last
        values[inside] = self._values[k[inside]]
        fade = 0.5 + 0.5 * np.cos(np.pi * np.minimum((k[after] - last) / self._return, 1))
        values[after] += np.outer(fade, self._values[last] - self.loop[last % len(self.loop)])
        return values


def steady_loop(values: Samples, rate_hz: int) -> Samples:
    """The record's first samples, as many as make its start follow their end with no seam."""
    overlap = min(max(rate_hz // 500, 8), 512)
    if len(values) < 3 * overlap:
        raise ValueError(f"it has only {len(values)} samples")
    peak = np.abs(values).max(axis=0) + 1e-9
    values = values[: round(_LONGEST_LOOP_S * rate_hz) + overlap]
    bend = np.abs(np.diff(values, 2, axis=0))
    noise = np.sqrt(np.mean(bend[:overlap] ** 2, axis=0) / 6)  # A second difference has 6 times the variance.
    # An event that has passed by the end of the loop would not show at the seam, so the first sharp bend ends it.
    sharp = np.flatnonzero((bend > 4 * bend[:overlap].max(axis=0) + 1e-3 * peak).any(axis=1))
    quiet = values[: sharp[0]] if len(sharp) else values
    if len(quiet) < 3 * overlap:
        raise ValueError(f"its event begins after only {1e3 * len(quiet) / rate_hz:.1f} ms")

    misfit = _misfit((quiet - quiet[0]) / (noise + 1e-4 * peak), overlap)
    misfit[:overlap] = np.inf
    fitting = np.flatnonzero(misfit <= 2 * misfit.min() + 1)
    cycles = np.intersect1d(fitting, [round(n * rate_hz / hz) for n in range(1, 7) for hz in _POWER_HZ])
    choice = cycles if len(cycles) else fitting[fitting >= fitting[-1] // 2]
    size = choice[np.argmin(misfit[choice])]
    seam = quiet[size : size + overlap] - quiet[:overlap]
    if (np.sqrt(np.mean(seam**2, axis=0)) > 5 * noise + 0.02 * peak).any():
        raise ValueError("its samples before the event do not repeat, as a whole steady cycle would")
    # What step is left, from drift or a period that is not a whole number of samples, is spread over the loop.
    loop: Samples = quiet[:size] - np.outer(np.arange(size) / size, seam[: max(overlap // 4, 8)].mean(axis=0))
    return loop


def _misfit(x: Samples, overlap: int) -> Samples:
    """For each lag p, the mean of (x[p + i] − x[i])² over the overlap and the channels."""
    energy = np.convolve((x**2).sum(axis=1), np.ones(overlap), "valid")
    product = sum(np.correlate(channel, channel[:overlap]) for channel in x.T)
    misfit: Samples = (energy + energy[0] - 2 * product) / (overlap * x.shape[1])
    return misfit
