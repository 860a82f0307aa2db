"""The work on every sample of a three-phase line, compiled: the filter that `history` describes, and the starter."""

import math
from functools import cache
from typing import Any

import numpy as np
from numba import carray, njit

from logic.core import kernels
from logic.core.kernels import (
    EDGE,
    LIMIT_PU,
    MOST_CHANNELS,
    RELEASED,
    SHARED_COLUMNS,
    STARTED,
    U1,
    ZI0,
    Sums,
    add,
    fields,
    local,
    mark,
    mean,
    noise,
    take,
)
from logic.core.port import PORT, Step, block, kept, pointer
from logic.line.arrays import Floats, Times

# The shared columns hold the superimposed parts. Then come a second aerial axis, the six signals as they are, and the
# busbar's voltage.
U2, ZI2, RAW = range(SHARED_COLUMNS, SHARED_COLUMNS + 3)
BUSBAR = RAW + MOST_CHANNELS
COLUMNS = BUSBAR + 1
FILTER_CYCLES = 1.5
_STANDING_CYCLES = 4
"""A change that outlasts the filter's images by this much is the line's new noise, as off the nominal frequency."""

SETUP = np.dtype(kernels.SETUP + fields("f8", "cycle level_pu per_volt"), align=True)
STATE = np.dtype(kernels.STATE + fields("f8", "busbar"), align=True)


@njit(inline="always")
def _ago(sums: Sums, column: int, n: int, ago: float) -> float:
    share = ago - int(ago)
    return float((1 - share) * mean(sums, column, n - int(ago), 1) + share * mean(sums, column, n - int(ago) - 1, 1))


@njit(inline="always")
def _superimpose(c: Any, s: Any, sums: Sums, good: bool) -> None:
    for signal in range(MOST_CHANNELS):
        raw = RAW + signal
        cycle_ago = _ago(sums, raw, s.n, c.cycle)
        if not good and s.filled > c.cycle:
            # A missing sample moves on as it did a cycle ago.
            s.latest[signal] += cycle_ago - _ago(sums, raw, s.n - 1, c.cycle)
        add(sums, s.n, raw, s.latest[signal])
        change = s.latest[signal] - cycle_ago + _ago(sums, raw, s.n, c.cycle / 2)
        change -= _ago(sums, raw, s.n, FILTER_CYCLES * c.cycle)
        add(sums, s.n, signal if signal <= ZI0 else signal - ZI0 - 1 + U2, change)


@njit(inline="always")
def _detect(c: Any, s: Any, sums: Sums) -> int:
    """Starts on a front, or near a zero of the voltage on the size of the change, and only from a quiet line."""
    n, why, edge, level, product = s.n, 0, 0.0, 0.0, 0.0
    for voltage in (U1, U2):
        du, di = mean(sums, voltage, n, c.smooth), mean(sums, voltage + 1, n, c.smooth)
        level, product = level + du * du + di * di, product + du * di
        for column in (voltage, voltage + 1):
            edge += ((mean(sums, column, n, c.rise) - mean(sums, column, n - c.rise, c.rise)) / 2) ** 2
    clear = c.noise_factor**2 / 2  # The noise is of two axes together.
    moved = level > max(c.level_pu**2, clear * s.du_var) or edge > max(c.edge_pu**2, clear * s.edge_var)
    if s.filled >= c.lookback and s.learned >= c.learn:
        s.back = 0 if moved else s.back + 1
        if moved and s.direction == 0:
            s.direction, s.latched_at, s.product, why = 1 if product <= 0 else -1, n, product / c.z1_pu, STARTED | EDGE
        elif s.direction and (s.back > c.reset or n - s.latched_at > c.longest):
            s.direction, why = 0, RELEASED
    if s.direction == 0 or n - s.latched_at > _STANDING_CYCLES * c.cycle:
        s.edge_var, s.du_var = noise(s.edge_var, math.sqrt(edge), c, s), noise(s.du_var, math.sqrt(level), c, s)
        s.learned += 1
    return why


@njit(error_model="numpy", _nrt=False, fastmath={"arcp", "contract", "nsz"})
def _scan(setup: Any, state: Any, sums: Sums, times: Times, waiting: Floats, samples: Any, k: int) -> tuple[int, int]:
    c, s, why, (time_ns, values, valid, synced) = local(setup[0]), local(state[0]), 0, samples
    while k < len(time_ns) and not why:
        in_step = synced[k]
        k, good, why = take(c, s, waiting, time_ns, values, valid, k, MOST_CHANNELS)
        if good and values.shape[1] > c.channels:
            busbar = values[k - 1, c.channels] * c.per_volt
            s.busbar = busbar if abs(busbar) < LIMIT_PU else 0.0
        why |= mark(c, s, sums, times, good, in_step)
        _superimpose(c, s, sums, good)
        add(sums, s.n, BUSBAR, s.busbar)
        if s.filled >= c.fill:
            why |= _detect(c, s, sums)
    state[0] = s
    return k, why


def _step(ports: Any) -> None:
    port = carray(ports, 1)[0]
    setup, state = carray(pointer(port.setup), 1, SETUP), carray(pointer(port.state), 1, STATE)
    port.at, port.why = _scan(setup, state, *kept(port, COLUMNS), block(port), port.at)


@cache
def step() -> Step:
    return Step(_step, PORT, *kernels.SOURCES)
