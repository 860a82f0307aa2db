"""How well the wave after a front fits a fault. Compiled, because it runs on the trip path.

A fault is a resistance, so it only answers what reaches it: the pole's voltage V, and after the round trip d the wave
F that this end sent back. With every wave counted as a fall,

    b(t) = k·(V − F(t − d)),      k = Z1/(Z1 + Z0 + 4R) from one pole to earth, and Z1/(Z1 + R) between the poles.

F is the sum of both modes for one pole, and the aerial mode for two. Lightning and a switched filter are sources of
their own, and no k and d fit them for long.
"""

import math

import numpy as np
from numba import njit

from logic.line.arrays import Floats

_RISING_PARTS = 4
"""In the first quarter of the window a front may still be rising, so there only a wave above the fit counts."""
_MOST_DELAYS = 48
"""That are tried, half a bin apart at the finest. It bounds the work of a long look."""
_LEAST_SHARE = 1e-4


@njit(error_model="numpy")
def misfit(fall: Floats, sent: Floats, voltage: float, most_share: float, soonest: float, lead: float) -> float:
    """The RMS of what the best fit leaves, over its first wave k·V.

    `most_share` bounds k, and `soonest` d. `lead` runs from the front's middle to the first bin. Both are in bins.
    """
    count = len(fall)
    rising, latest = count // _RISING_PARTS, count + lead + 1
    step = max(0.5, latest / _MOST_DELAYS)
    driving, left, best = np.empty(count), np.empty(count), np.empty(count)
    least, first_wave, delay = math.inf, 0.0, min(soonest, latest)
    while delay < latest + step:
        along = norm = 0.0
        for k in range(count):
            driving[k] = voltage - _earlier(sent, k - delay, lead)
            if k >= rising:
                along, norm = along + driving[k] * fall[k], norm + driving[k] ** 2
        share, total = min(max(along / (norm + 1e-12), _LEAST_SHARE), most_share), 0.0
        for k in range(count):
            over = fall[k] - share * driving[k]
            left[k] = abs(over) if k >= rising else max(over, 0.0)
            total += left[k]
        if total < least:
            least, first_wave, best, left = total, share * voltage, left, best
        delay += step
    # Medians of three leave out a wild sample, and the bin in which an echo's front falls.
    squares = best[0] ** 2 + best[-1] ** 2
    for k in range(1, count - 1):
        squares += max(min(best[k - 1], best[k]), min(max(best[k - 1], best[k]), best[k + 1])) ** 2
    return math.sqrt(squares / count) / first_wave if first_wave > 0 else math.inf


@njit(inline="always")
def _earlier(sent: Floats, at: float, lead: float) -> float:
    """Between two bins, or between the front and the first."""
    if at < 0:
        return float(sent[0] * min(1.0, max(0.0, at + lead + 1)))
    below = int(at)
    return float(sent[below] + (at - below) * (sent[min(below + 1, len(sent) - 1)] - sent[below]))
