"""The work that AC and DC both do for every sample, compiled: taking it in, and keeping its history.

The history holds running sums in fixed point, which may wrap. Any mean is then one exact subtraction, and no
rounding error can build up. Each system's own `scan` is a loop around `take` and `mark`.
"""

from typing import Any

import numpy as np
from numba import njit
from numba.core import cgutils
from numba.extending import intrinsic
from numpy.typing import NDArray

from logic.core import lanes
from logic.core.lanes import bits, clip, load, size, store, where
from logic.line.arrays import Floats, Marks, Times

SOURCES = __file__, lanes.__file__

Sums = NDArray[np.uint64]

# The columns of the history that both systems have: the aerial and the ground mode, and two marks of each sample.
# Currents are multiplied by the surge impedance of their mode.
U1, ZI1, U0, ZI0, HELD, UNSYNCED, SHARED_COLUMNS = range(7)
MOST_CHANNELS = 6
MOST_FRONTS = 4
"""That are judged at once."""

# Why a scan stopped, as bits.
DUE, EDGE, STARTED, RELEASED, DISTURBED, BROKEN, LOW_VOLTAGE, FROZEN = (1 << bit for bit in range(8))
BLOCKED = 1 << 8
"""A converter has blocked. It comes from the plant, not from a scan."""

_COUNTS, _PU = 2.0**30, 2.0**-30
LIMIT_PU = 1000.0
"""No sensor gives more, and the sums could not hold it."""
OUTLIER = 9
"""A square over this many variances is three standard deviations out, and counts only that far in a noise level."""
LEAST_VARIANCE = 1e-10
"""What lets a level that began at exactly zero rise."""

_NEAR_PU, _NO_CURRENT_PU = 0.05, 0.02
"""A voltage that a bolted fault leaves is within the first, and the current of an open line within the second."""
_HEAVY_PU = 2.0
"""A current that runs into full scale is above this, and was over half of it a sample before."""
_LIVELY, STILL = 16, 64
"""The longest rests of a channel, in samples: one that rests longer than the first while sound is not watched."""
_FROZEN_TIMES, _REST_FADES = 8, 0.998
"""A frozen channel rests this many times longer than it did over its last 500 or so changes. Found by trial."""


def fields(kind: str, names: str, count: int = 0) -> list[Any]:
    return [(name, kind, count) if count else (name, kind) for name in names.split()]


SETUP = [
    *fields("f8", "period_ns edge_pu noise_factor z1_pu skew"),
    *fields("f8", "rated", MOST_CHANNELS),
    *fields("i8", "channels early freeze rise smooth bridge fill lookback learn forget reset longest"),
]
STATE = [
    ("transform", "f8", (MOST_CHANNELS, MOST_CHANNELS)),  # by channel and signal
    *fields("f8", "latest taken raw raw_before rest longest_rest", MOST_CHANNELS),
    *fields("f8", "product edge_var du_var"),
    *fields("i8", "n aligned now_ns due held filled learned jump_ns frozen wild direction latched_at back"),
]


@intrinsic
def local(_: Any, record: Any) -> Any:
    """A copy of a record on the stack. No other write can reach that, so its fields can stay in registers."""

    def build(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        copy = cgutils.alloca_once(builder, context.get_data_type(record))
        copy.align = np.dtype("f8").alignment
        cgutils.raw_memcpy(builder, copy, arguments[0], cgutils.intp_t(record.size), 1)
        return copy

    return record(record), build


@njit(inline="always")
def row(history: NDArray[Any], n: int) -> Any:
    """Unsigned, which spares the test for an index that counts from the end."""
    return np.uint64(n & (len(history) - 1))


@njit(inline="always")
def mean(sums: Sums, column: int, last: int, width: int) -> float:
    # Written so, one division serves all the means of a width.
    return float(np.int64(sums[row(sums, last), column] - sums[row(sums, last - width), column]) * (_PU / width))


@njit(inline="always")
def mean_lanes(sums: Sums, last: int, width: int, count: int) -> Any:
    """Of the first `count` columns."""
    return lanes.grown(sums, row(sums, last - width), row(sums, last), count) * (_PU / width)


@njit(inline="always")
def add_lanes(sums: Sums, n: int, values: Any) -> None:
    lanes.grow(sums, row(sums, n - 1), row(sums, n), values * _COUNTS)


@njit(cache=True)
def means(sums: Sums, first: int, count: int, width: int) -> Floats:
    out = np.empty((sums.shape[1], count))
    for column in range(sums.shape[1]):
        for k in range(count):
            out[column, k] = mean(sums, column, first - 1 + (k + 1) * width, width)
    return out


@njit(cache=True)
def put_mean(sums: Sums, last: int, width: int, out: Floats) -> None:
    """To hand a new array to Python would cost several times as much."""
    for column in range(len(out)):
        out[column] = mean(sums, column, last, width)


@njit(cache=True)
def put_filtered(sums: Sums, last: int, width: int, weights: Floats, out: Floats) -> None:
    """Weighted sums of the means of runs up to sample `last`. `weights` are of shape (run, column, sum)."""
    out[:] = 0
    for k in range(len(weights)):
        for column in range(weights.shape[1]):
            value = mean(sums, column, last - (len(weights) - 1 - k) * width, width)
            for j in range(len(out)):
                out[j] += weights[k, column, j] * value


@njit(inline="always")
def add(sums: Sums, n: int, column: int, value: float) -> None:
    sums[row(sums, n), column] = sums[row(sums, n - 1), column] + np.uint64(np.int64(value * _COUNTS))


@njit(inline="always")
def noise(variance: float, value: float, c: Any, s: Any) -> float:
    """Follows a mean square. Once it is known, an event can raise it only slowly."""
    square = value * value if s.learned < c.learn else min(value * value, OUTLIER * variance + LEAST_VARIANCE)
    return float(variance + (square - variance) * (1 / min(s.learned + 1, c.forget)) + 1e-30)


@njit(inline="always")
def _frozen(c: Any, s: Any, value: Any, channels: int) -> int:
    """A bit for each channel that is frozen or saturated."""
    last, before, unit = load(s.raw, channels), load(s.raw_before, channels), load(c.rated, channels)
    rest, longest = load(s.rest, channels), load(s.longest_rest, channels)
    # No filtered signal leaves its level by a whole unit for one sample alone. The medians ignore it; this counts it.
    wild = bits(size(value - last) > unit)
    if wild:
        wild &= bits(size(value - before) < _NEAR_PU * unit) & bits(rest == 1.0)
        for channel in range(channels):
            s.wild += wild >> channel & 1
    still = value == last
    store(s.raw, value)
    store(s.raw_before, where(still, before, last))
    store(s.rest, where(still, rest + 1.0, 1.0))
    store(s.longest_rest, where(still, longest, clip(rest, _REST_FADES * longest, STILL)))
    frozen = bits(still) & bits(rest > c.freeze - 2)
    if frozen:
        for channel in range(channels):
            frozen &= ~((not _stuck(c, s, channel)) << channel)
    return int(frozen)


@njit(inline="always")
def _stuck(c: Any, s: Any, channel: int) -> bool:
    """A channel that rests at one value is stuck if it had been lively, and has rested far longer than it did of late.

    A simulated line may be quite still. A dead or shorted one may rest at a count near zero, and a heavy fault may
    drive a current to full scale, but neither in one jump.
    """
    value, before, longest, unit = s.raw[channel], s.raw_before[channel], s.longest_rest[channel], c.rated[channel]
    if longest > _LIVELY or s.rest[channel] - 1 <= _FROZEN_TIMES * longest:
        return False
    dead = abs(value) < (_NEAR_PU if 2 * channel < c.channels else _NO_CURRENT_PU) * unit
    dead &= abs(before) < _NEAR_PU * unit
    return not (dead or (abs(value) > _HEAVY_PU * unit and 2 * before / value > 1))


@njit(inline="always")
def _align(c: Any, s: Any, waiting: Floats) -> None:
    """Holds the voltages or the currents back by `skew` samples, to meet those of the later sensor."""
    whole, share = int(c.skew), c.skew - int(c.skew)
    for signal in range(c.early, c.channels, 2):
        if s.filled == 0:
            waiting[:, signal] = s.taken[signal]
        waiting[row(waiting, s.aligned), signal] = s.taken[signal]
        later, earlier = (
            waiting[row(waiting, s.aligned - whole), signal],
            waiting[row(waiting, s.aligned - whole - 1), signal],
        )
        s.taken[signal] = (1 - share) * later + share * earlier
    s.aligned += 1


@njit(inline="always")
def take(
    c: Any, s: Any, waiting: Floats, time_ns: Times, values: Floats, valid: Marks, k: int, channels: int
) -> tuple[int, bool, int]:
    """Takes sample `k` into `latest`, or stands in for one that is missing before it.

    It gives the next sample, whether this one was good, and any reason to stop. `channels` must be a constant.
    """
    why, step_ns = 0, time_ns[k] - s.now_ns
    missing = 0 if 2 * abs(step_ns - c.period_ns) < c.period_ns else round(step_ns / c.period_ns) - 1
    if 0 < missing <= c.bridge:
        s.now_ns += round(c.period_ns)
        return k, False, why
    if missing != 0 and s.n >= 0:
        s.jump_ns, s.filled, why = time_ns[k] - s.now_ns, 0, BROKEN
    s.now_ns = time_ns[k]
    sample = load(values[k], channels)
    taken = load(s.transform[0], channels) * values[k, 0]
    for channel in range(1, channels):
        taken = taken + load(s.transform[channel], channels) * values[k, channel]
    frozen = _frozen(c, s, sample, channels)
    if frozen != s.frozen:
        s.frozen, why = frozen, why | FROZEN
    # One frozen channel is a failed sensor. With more, it is the merging unit that has failed.
    good = valid[k] and bits(size(taken) < LIMIT_PU) == (1 << channels) - 1 and not frozen & (frozen - 1)
    if good:
        if c.skew:
            store(s.taken, taken)
            _align(c, s, waiting)
            taken = load(s.taken, channels)
        store(s.latest, taken)
    return k + 1, good, why


@njit(inline="always")
def mark(c: Any, s: Any, sums: Sums, times: Times, good: bool, synced: bool) -> int:
    """Begins the sample's row. A short run of missing or bad samples is bridged with the last good one."""
    why = 0
    s.held = 0 if good else s.held + 1
    if s.held > c.bridge or (s.filled == 0 and not good):
        if s.filled > 0:
            s.jump_ns, why = 0, BROKEN
        s.filled = 0
    else:
        s.filled += 1
    s.n += 1
    times[row(times, s.n)] = s.now_ns
    add(sums, s.n, HELD, 0.0 if good else 1.0)
    add(sums, s.n, UNSYNCED, 0.0 if synced else 1.0)
    return why | (DUE if s.n >= s.due else 0)
