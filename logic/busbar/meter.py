"""Reduces a link's samples to the conditions that the sequences ask about, and says when one changes.

A symmetric monopole has one meter to a link, and a bipole one for each pole.
"""

from enum import IntEnum, auto
from typing import Any

import numpy as np
from numba import njit
from numpy.typing import NDArray

from logic.busbar.settings import BusbarSettings
from logic.events import Poles
from logic.line.arrays import Floats
from logic.line.model import POLES, EndName, Line


class Seen(IntEnum):
    """Each is set once it has held for its time, and cleared at once. Doubtful samples clear them all.

    They are bits, but no `IntFlag`, whose operators run in Python and would be the greater part of a sequence's step.
    """

    @staticmethod
    def _generate_next_value_(name: str, start: int, count: int, last_values: list[int]) -> int:
        return 1 << count

    VALID = auto()
    DISTURBED = auto()
    """The current has changed faster than the pickup of (4.3) within the last `_CALM_MS`."""
    OVERCURRENT = auto()
    UNDERVOLTAGE = auto()
    RECOVERED = auto()
    """The mean of the poles is back, (4.17), and each is charged."""
    CHARGED = auto()
    """Each pole is above `charged_pu`, (4.18)."""
    UNBALANCED = auto()
    """The poles' mid-point has moved as far as (5.3) takes it at rated voltage."""
    PLUS_HIGH = auto()
    MINUS_HIGH = auto()
    DISCHARGED = auto()
    NO_EARTH_CURRENT = auto()
    NO_CURRENT = auto()


ROW_MS = 0.1
"""Samples are averaged over this long, whatever their rate."""
SPAN_MS = 0.5
"""Over which the di/dt of (4.3) is taken."""
_CALM_MS = 20
"""A link counts as disturbed for this long after its current last moved. Found by trial."""
_DISCHARGED_MS, _BREAKER_QUIET_MS = 2, 1
"""How long a voltage, or a DC breaker's current, must stay residual to count as gone. Found by trial."""
_HIGH_SHIFT = 0.5
"""A pole is high only if the mid-point has moved by this share of an unbalance, and not when both poles rise."""
_GAP_SLACK = 1.5
"""In sample periods: a gap that is longer than a row by more than this makes the row doubtful."""
_STALE_NS = 1_000_000
"""A row says nothing of a time that is this much later."""
_ROWS, _COLUMNS = 4096, 5

_SETUP = np.dtype(
    [(name, "f8") for name in "per_volt per_amp period_ns step overcurrent undervoltage recovered charged".split()]
    + [(name, "f8") for name in "overvoltage residual_v residual_i earth_v".split()]
    + [(name, "i8") for name in "first second width span calm".split()]
    + [("hold", "i8", len(Seen))],
    align=True,
)
_STATE = np.dtype(
    [(name, "i8") for name in "last_ns taken doubtful rows good disturbed_rows seen".split()]
    + [("held", "i8", len(Seen)), ("sums", "f8", _COLUMNS)],
    align=True,
)


class Meter:
    def __init__(self, line: Line, end: EndName, poles: Poles, rate_hz: float, settings: BusbarSettings) -> None:
        self._setup, self._state = np.zeros(1, _SETUP), np.zeros(1, _STATE)
        self._rows, self._times = np.full((_ROWS, _COLUMNS), np.nan), np.zeros(_ROWS, np.int64)
        self._changes, self._count = np.zeros((_ROWS, 2), np.int64), self._state["rows"]
        self._line, self._poles, self._rate_hz = line, poles, rate_hz
        self._width = max(1, round(ROW_MS * rate_hz / 1e3))
        reactor_ms = (line.ends[end].reactor_mh if end in line.ends else 0.0) * line.rated_ka / line.rated_kv
        self._reactor_rows = reactor_ms * rate_hz / 1e3 / self._width
        """The drop across this end's reactor for a change of current from one row to the next, both per unit."""
        self.retune(settings)
        # The kernels are compiled or loaded now, not in the middle of a fault.
        self.take(np.empty(0, np.int64), np.empty((0, 4)), np.empty(0, bool), 0)
        self.currents(0)

    def retune(self, settings: BusbarSettings) -> None:
        """Keeps the rows, and how long each condition has held."""
        line, poles, rate_hz, width = self._line, self._poles, self._rate_hz, self._width
        rows_per_ms, volts, amps = rate_hz / 1e3 / width, line.rated_kv * 1e3, line.rated_ka * 1e3
        hold_ms = {
            Seen.OVERCURRENT | Seen.UNDERVOLTAGE | Seen.UNBALANCED: settings.detect_ms,
            Seen.PLUS_HIGH | Seen.MINUS_HIGH: settings.detect_ms,
            Seen.RECOVERED | Seen.CHARGED: settings.steady_ms,
            Seen.DISCHARGED | Seen.NO_EARTH_CURRENT: _DISCHARGED_MS,
            Seen.NO_CURRENT: _BREAKER_QUIET_MS if settings.strategy == "dc-breaker" else settings.quiet_ms,
        }
        for name, value in {
            "per_volt": 1 / (volts * width),
            "per_amp": 1 / (amps * width),
            "period_ns": 1e9 / rate_hz,
            "step": settings.derivative_pu_per_ms * SPAN_MS,
            "overcurrent": settings.overcurrent_pu,
            "undervoltage": settings.undervoltage_pu,
            "recovered": settings.recovered_pu,
            "charged": settings.charged_pu,
            "overvoltage": settings.overvoltage_pu,
            "residual_v": settings.residual_pu,
            "residual_i": settings.residual_a / amps,
            "earth_v": settings.residual_a * settings.earthing_ohm / volts,
            "first": POLES.index(poles[0]),
            "second": POLES.index(poles[-1]),
            "width": width,
            "span": round(SPAN_MS * rows_per_ms),
            "calm": round(_CALM_MS * rows_per_ms),
            "hold": [round(rows_per_ms * sum(ms for of, ms in hold_ms.items() if flag & of)) for flag in Seen],
        }.items():
            self._setup[name] = value

    def take(self, time_ns: NDArray[np.int64], values: Floats, valid: NDArray[np.bool_], shift_ns: int) -> Any:
        """Gives the time and the new `Seen` of each change in a few milliseconds of samples, `shift_ns` earlier."""
        count = _take(
            self._setup, self._state, self._rows, self._times, self._changes, time_ns, values, valid, shift_ns
        )
        return self._changes[:count].tolist() if count else ()

    def currents(self, time_ns: int) -> Floats:
        """Of the two poles as last known at that time, per unit, positive when they feed the link. NaN if unknown."""
        return np.asarray(self.rows(time_ns, time_ns)[0, 2:4])

    def busbar(self, rows: Floats) -> Floats:
        """The voltages behind the reactor, u + L·di/dt, between each two of these rows."""
        return np.asarray((rows[1:, :2] + rows[:-1, :2]) / 2 + self._reactor_rows * np.diff(rows[:, 2:4], axis=0))

    def rows(self, first_ns: int, last_ns: int) -> Floats:
        """Means over `ROW_MS` of two voltages, two currents and Σu·i, signed as in a rectifier. NaN if unknown."""
        count = int(self._count[0])
        first, last = _row(self._times, count, first_ns), _row(self._times, count, last_ns)
        if min(first, last) < 0:
            return np.full((1, _COLUMNS), np.nan)
        if first <= last:
            return self._rows[first : last + 1].copy()
        return np.concatenate((self._rows[first:], self._rows[: last + 1]))


@njit(cache=True)
def _row(times: NDArray[np.int64], rows: int, time_ns: int) -> int:
    for row in range(rows - 1, max(rows - _ROWS, 0) - 1, -1):
        if times[row % _ROWS] <= time_ns:
            return row % _ROWS if time_ns - times[row % _ROWS] < _STALE_NS else -1
    return -1


@njit(cache=True, inline="always")
def _judge(c: Any, s: Any, rows: Floats) -> int:
    now, before = rows[s.rows % _ROWS], rows[(s.rows - c.span) % _ROWS]
    va, vb, ia, ib = now[0], now[1], now[2], now[3]
    moved = s.good > c.span and max(abs(ia - before[2]), abs(ib - before[3])) > c.step
    s.disturbed_rows = c.calm if moved else max(s.disturbed_rows - 1, 0)
    current, voltage, lower = max(abs(ia), abs(ib)), max(abs(va), abs(vb)), min(va, vb)
    shift = (va - vb) / 2 / (c.overvoltage - 1)
    conditions = (  # In the order of Seen.
        True,
        s.disturbed_rows > 0,
        current > c.overcurrent,
        lower < c.undervoltage,
        (va + vb) / 2 > c.recovered and lower > c.charged,
        lower > c.charged,
        abs(shift) > 1,
        va > c.overvoltage and shift > _HIGH_SHIFT,
        vb > c.overvoltage and shift < -_HIGH_SHIFT,
        voltage < c.residual_v,
        voltage < c.earth_v,
        current < c.residual_i,
    )
    seen = 0
    for bit in range(len(conditions)):
        s.held[bit] = s.held[bit] + 1 if s.good and conditions[bit] else 0
        seen |= int(s.held[bit] > c.hold[bit]) << bit
    return seen


@njit(cache=True)
def _take(
    setup: NDArray[np.void],
    state: NDArray[np.void],
    rows: Floats,
    times: NDArray[np.int64],
    changes: NDArray[np.int64],
    time_ns: NDArray[np.int64],
    values: Floats,
    valid: NDArray[np.bool_],
    shift_ns: int,
) -> int:
    c: Any = setup[0]
    s: Any = state[0]
    count = 0
    for k in range(len(time_ns)):
        s.doubtful |= not valid[k] or abs(time_ns[k] - s.last_ns) > (c.width + _GAP_SLACK) * c.period_ns
        s.last_ns, s.taken = time_ns[k], s.taken + 1
        for place in range(2):
            pole = c.second if place else c.first
            s.sums[place] += values[k, pole] * (1 - 2 * pole) * c.per_volt
            s.sums[2 + place] += values[k, 2 + pole] * (1 - 2 * pole) * c.per_amp
            s.sums[4] += values[k, pole] * values[k, 2 + pole] * c.per_volt * c.per_amp * c.width
        if s.taken < c.width:
            continue
        s.good = 0 if s.doubtful or not np.isfinite(s.sums[4]) else s.good + 1
        for column in range(_COLUMNS):
            rows[s.rows % _ROWS, column], s.sums[column] = s.sums[column] if s.good else np.nan, 0.0
        times[s.rows % _ROWS] = time_ns[k] - shift_ns
        seen = _judge(c, s, rows)
        s.rows, s.taken, s.doubtful = s.rows + 1, 0, 0
        if seen != s.seen:
            changes[count, 0], changes[count, 1], s.seen = time_ns[k] - shift_ns, seen, seen
            count += 1
    return count
