"""Runs a state table on a clock that is told the time, and that notes when it is next needed."""

from collections.abc import Callable, Mapping

from logic.busbar.settings import BusbarSettings
from logic.busbar.tables import Cause, Row, State, Table
from logic.scan import NEVER

LONG_AGO = -NEVER


class Clock:
    def __init__(self) -> None:
        self.now_ns, self.due_ns = LONG_AGO, NEVER

    def passed(self, since_ns: int, ms: float) -> bool:
        """If that long has not passed yet, the clock is due when it will have."""
        end_ns = since_ns + round(ms * 1e6)
        if self.now_ns < end_ns:
            self.due_ns = min(self.due_ns, end_ns)
        return self.now_ns >= end_ns


class Machine:
    def __init__(
        self,
        table: Table,
        clock: Clock,
        settings: BusbarSettings,
        causes: Mapping[Cause, Callable[[], object]],
        moved: Callable[[Row], None],
    ) -> None:
        """`causes` tells whether each holds. Those that it lacks are commands."""
        self.state, self.since_ns, self.why = table.rows[0].state, LONG_AGO, ""
        self._clock, self._moved = clock, moved
        self._waits_ms = {state: wait(settings) for state, wait in table.waits.items()}
        self._causes = {**causes, Cause.TIME: self.overdue}
        self._rows: dict[State, list[Row]] = {}
        for row in table.rows:
            self._rows.setdefault(row.state, []).append(row)

    def lasted(self, ms: float) -> bool:
        return self._clock.passed(self.since_ns, ms)

    def overdue(self) -> bool:
        return self.state in self._waits_ms and self.lasted(self._waits_ms[self.state])

    def takes(self, command: Cause) -> bool:
        return any(row.cause is command for row in self._rows[self.state])

    def step(self, command: Cause | None = None, reason: str = "") -> bool:
        """Takes the row of the command, or else the first whose cause holds. False if there is none."""
        for row in self._rows[self.state]:
            if row.cause is command if command else row.cause in self._causes and self._causes[row.cause]():
                self.state, self.since_ns, self.why = row.to, self._clock.now_ns, reason or row.cause.value
                self._moved(row)
                return True
        return False
