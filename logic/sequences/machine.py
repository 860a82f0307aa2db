"""Runs a state table on a clock that is told the time, and that notes when it is next needed.

A row is a state, a cause, the next state and the orders to give. Of the rows of a state, the first whose cause holds
is taken. The LCC restart, the AC recloser and the tables of a grid all run on this.
"""

from collections.abc import Callable, Mapping
from typing import Any, Generic, NamedTuple, TypeVar

from logic.events import OrderKind

NEVER = 1 << 62
LONG_AGO = -NEVER
TIME_IS_UP = "time is up"
"""The cause that every table has: the state's wait is over."""

S = TypeVar("S", bound=str)


class Row(NamedTuple, Generic[S]):
    state: S
    cause: str
    to: S
    orders: tuple[OrderKind, ...] = ()


class Table(NamedTuple, Generic[S]):
    rows: tuple[Row[S], ...]
    """The first is of the initial state."""
    waits: Mapping[S, Callable[[Any], float]]
    """Milliseconds until the time is up. A state with none is at rest, and safe to stay in."""


class Clock:
    def __init__(self) -> None:
        self.now_ns, self.due_ns = LONG_AGO, NEVER

    def passed(self, since_ns: int, ms: float) -> bool:
        """If that long has not passed yet, the clock is due when it will have."""
        end_ns = since_ns + round(ms * 1e6)
        if self.now_ns < end_ns:
            self.due_ns = min(self.due_ns, end_ns)
        return self.now_ns >= end_ns


class Machine(Generic[S]):
    def __init__(
        self,
        table: Table[S],
        clock: Clock,
        owner: Any,
        causes: Mapping[Any, Callable[[], object]],
        moved: Callable[[Row[S]], None],
    ) -> None:
        """`causes` tells whether each holds, and may say why in a string. Those that it lacks are commands.

        A state's wait is worked out from `owner` as the state is entered, so new settings do not cut one short.
        """
        self.state, self.since_ns, self.why = table.rows[0].state, LONG_AGO, ""
        self._clock, self._moved, self._waits, self.owner = clock, moved, table.waits, owner
        self._wait_ms: float | None = None
        self._causes = {**causes, TIME_IS_UP: self.overdue}
        self._rows: dict[S, list[Row[S]]] = {}
        for row in table.rows:
            self._rows.setdefault(row.state, []).append(row)

    def lasted(self, ms: float) -> bool:
        return self._clock.passed(self.since_ns, ms)

    def overdue(self) -> bool:
        return self._wait_ms is not None and self.lasted(self._wait_ms)

    def takes(self, cause: str) -> bool:
        return any(row.cause == cause for row in self._rows[self.state])

    def step(self, command: str | None = None, reason: str = "") -> bool:
        """Takes the row of the command, or else the first whose cause holds. False if there is none."""
        for row in self._rows[self.state]:
            if holds := row.cause == command if command else row.cause in self._causes and self._causes[row.cause]():
                self.state, self.since_ns = row.to, self._clock.now_ns
                self.why = reason or (holds if isinstance(holds, str) else str(row.cause))
                self._wait_ms = self._waits[row.to](self.owner) if row.to in self._waits else None
                self._moved(row)
                return True
        return False
