"""What the LCC restart and the AC recloser share: their states, their causes, and the rows that keep them safe."""

from collections.abc import Callable, Mapping
from enum import StrEnum
from typing import Any, NamedTuple

from logic.events import OrderKind, Poles
from logic.line.schema import Table as SettingsTable
from logic.line.schema import setting
from logic.sequences.machine import NEVER, TIME_IS_UP, Clock, Machine, Row, Table

BLIND_MS = 50
"""The longest loss of samples that a sequence rides through: an AC relay needs 31 ms to arm again after a gap."""
LOOK_MS = 2
"""How often the voltage is looked at while a sequence runs."""


class State(StrEnum):
    IN_SERVICE = "in_service"
    DEIONISING = "deionising"
    SYNCHRONISING = "synchronising"
    RESTARTING = "restarting"
    RECLAIM = "reclaim"
    LOCKED_OUT = "locked_out"


class Cause(StrEnum):
    FAULT = "fault"
    LAST_FAULT = "fault, no restart left"
    EVOLVED = "fault on another phase"
    FED = "the far end still feeds the fault"
    CLEARED = "the far end has opened"
    TIME = TIME_IS_UP
    PERMITTED = "dead time over, permitted"
    FORBIDDEN = "restart forbidden"
    RECOVERED = "voltage recovered"
    DISCORDANT = "pole discordance"
    BLIND = "samples lost"
    TRIP = "trip command"
    CLOSE = "reclose command"
    RESET = "reset command"


UNDER_WAY = State.DEIONISING, State.SYNCHRONISING, State.RESTARTING
"""The states that no line may be left in."""
_CLOSED = State.IN_SERVICE, State.RESTARTING, State.RECLAIM
LOCK_OUT: tuple[OrderKind, ...] = ("trip", "lockout")
"""The guard leaves out a trip that already stands."""


class SequenceSettings(SettingsTable):
    extra_ms: float = setting(50, 0, 1000, "added to the dead time at each further attempt")
    recovery_pu: float = setting(0.8, 0.3, 1, "share of the ordered voltage that counts as recovered")
    recovery_ms: float = setting(200, 30, 5000, "time that the voltage has to recover")
    reclaim_ms: float = setting(5000, 0, 600_000, "reclaim time: a fault within it continues the count")


class Synchronism(NamedTuple):
    """Between the line and the busbar."""

    busbar_pu: float
    difference_pu: float
    angle_deg: float
    slip_hz: float


class Measured(NamedTuple):
    voltages: Mapping[str, float]
    """Per unit: signed on DC, and the fundamental's amplitude on AC."""
    synchronism: Synchronism | None = None
    """Where a busbar voltage is given."""
    drawing: Poles = ()
    """On AC: the phases that carry a fault's current."""
    positive_pu: float = 1.0
    """On AC: the voltage's positive sequence."""


class Inputs(NamedTuple):
    """What a sequence may read."""

    settings: Callable[[], Any]
    measure: Callable[[], Measured | None]
    """None while the samples are doubtful."""
    isolated: Callable[[], Poles]
    restraint: Callable[[Poles], str | None]
    """The guard's."""
    locating: Callable[[], bool] = lambda: False
    """A place that the guard will ask for is still being worked out, so the dead time waits for it."""


def table(waits: Mapping[State, Callable[..., float]], *rows: Row[State]) -> Table[State]:
    """A sequence's own rows, among those that every one has."""
    states = dict.fromkeys((State.IN_SERVICE, *waits))
    return Table(
        (
            *(Row(state, Cause.FAULT, State.DEIONISING, ("trip",)) for state in _CLOSED),
            *(Row(state, Cause.LAST_FAULT, State.LOCKED_OUT, LOCK_OUT) for state in _CLOSED),
            *(Row(state, Cause.TRIP, State.LOCKED_OUT, LOCK_OUT) for state in states),
            *(Row(state, Cause.BLIND, State.LOCKED_OUT, LOCK_OUT) for state in states if state in UNDER_WAY),
            *rows,
            Row(State.RESTARTING, Cause.RECOVERED, State.RECLAIM),
            Row(State.RECLAIM, Cause.TIME, State.IN_SERVICE),
            Row(State.LOCKED_OUT, Cause.CLOSE, State.RESTARTING, ("reclose",)),
            Row(State.LOCKED_OUT, Cause.RESET, State.IN_SERVICE),
        ),
        waits,
    )


class Sequence:
    """Of the conductors that share one dead time. The rows that it has taken gather in `taken`, with their reasons."""

    dead_look_ms: float = LOOK_MS
    """How often it looks in the dead time."""

    def __init__(
        self,
        conductors: Poles,
        inputs: Inputs,
        clock: Clock,
        rows: Table[State],
        causes: Mapping[Cause, Callable[[], object]],
    ) -> None:
        self.conductors, self._inputs, self._clock = conductors, inputs, clock
        self.settings: Any = None
        """As they were at the latest trip or command."""
        self.opened: Poles = conductors
        """The conductors that the sequence is about."""
        self.restarts = 0
        self.voltage_pu = 1.0
        """Of the latest restart."""
        self.taken: list[tuple[Row[State], str, Poles]] = []
        self._measured: Measured | None = None
        self._element: str | None = None
        self._was_open = False
        self._seen_ns, self._up_ns = 0, NEVER
        shared: dict[Cause, Callable[[], object]] = {
            Cause.FAULT: lambda: self._may_restart() and self._fault(),
            Cause.LAST_FAULT: self._fault,
            Cause.BLIND: lambda: not self._measured and clock.passed(self._seen_ns, BLIND_MS) and _DOUBTFUL,
            Cause.RECOVERED: lambda: self._steady(self.settings.steady_ms) and "the voltage recovered",
        }
        self.machine = Machine(rows, clock, self, {**shared, **causes}, self._moved)

    @property
    def state(self) -> State:
        return self.machine.state

    def can_trip(self, pole: str) -> bool:
        return self.machine.state in _CLOSED

    def opens(self, poles: Poles) -> Poles:
        """The conductors to open for a fault on these."""
        return poles

    def trip(self, poles: Poles, element: str, before_pu: Mapping[str, float]) -> None:
        """`poles` have been told to open. `before_pu` holds their voltages before the fault."""
        self.settings, self._element = self._inputs.settings(), element
        if self.state is State.IN_SERVICE:
            self._was_open = bool(set(self._inputs.isolated()) & set(self.conductors))
        self.machine.step()
        self._element = None

    def command(self, cause: Cause, reason: str) -> None:
        self.settings = self._inputs.settings()
        self.machine.step(cause, reason)

    @property
    def longest_ms(self) -> float:
        """For which it keeps a conductor open."""
        return dead_ms(self)

    def refusal(self) -> str | None:
        """Why an operator may not close now, beyond the guard's reasons."""
        return None

    def look(self) -> None:
        if self.state in UNDER_WAY:
            self._measured = self._inputs.measure()
            if self._measured:
                self._seen_ns = self._clock.now_ns
                self._up_ns = min(self._up_ns, self._seen_ns) if self._up(self._measured) else NEVER
        self.machine.step()

    def plan(self) -> None:
        """Tells the clock when it next wants to look."""
        if self.machine.overdue() or self.state in UNDER_WAY:
            waiting = self.state is State.DEIONISING and self._measured and not self.machine.overdue()
            self._clock.passed(self._clock.now_ns, self.dead_look_ms if waiting else LOOK_MS)

    def _voltages(self) -> tuple[float, ...]:
        """Of each restart that the settings now allow."""
        raise NotImplementedError

    def _up(self, measured: Measured) -> bool:
        """Whether the voltage is back."""
        raise NotImplementedError

    def _steady(self, ms: float) -> bool:
        return bool(self._measured) and self._clock.now_ns - self._up_ns >= ms * 1e6

    def _may_restart(self) -> bool:
        """What was open before the fault was opened by someone else, and is not this relay's to close."""
        return self.restarts < len(self._voltages()) and not self._was_open

    def _fault(self) -> str | None:
        failed = self.state is State.RESTARTING and self._measured and self._up_ns == NEVER and self.machine.overdue()
        return self._element or ("the voltage did not recover" if failed else None)

    def _dead_time_over(self) -> bool:
        over = self.state is State.SYNCHRONISING or self.machine.overdue()
        return bool(self._measured) and over and not self._inputs.locating()

    def _forbidden(self) -> str | None:
        if not self._dead_time_over():
            return None
        spent = None if self._may_restart() else "the settings allow no further restart"
        return self._inputs.restraint(self.opened) or spent

    def _restart(self) -> str:
        return f"restart {self.restarts + 1} of {len(self._voltages())}"

    def _moved(self, row: Row[State]) -> None:
        if row.cause is Cause.CLOSE:  # A fault on what a command has closed is final.
            self.restarts, self.voltage_pu = max(1, len(self._voltages())), 1.0
        elif row.to is State.RESTARTING:
            self.restarts, self.voltage_pu = self.restarts + 1, self._voltages()[self.restarts]
        elif row.to is State.IN_SERVICE:
            self.restarts = 0
        if row.to is not State.SYNCHRONISING:
            self._measured, self._seen_ns, self._up_ns = None, self._clock.now_ns, NEVER
        if row.to is State.LOCKED_OUT:
            self.opened = self.conductors
        self.taken.append((row, self.machine.why, self.opened))


def dead_ms(sequence: Sequence) -> float:
    return float(sequence.settings.deionisation_ms + sequence.restarts * sequence.settings.extra_ms)


WAITS: dict[State, Callable[[Sequence], float]] = {
    State.DEIONISING: dead_ms,
    State.RESTARTING: lambda sequence: sequence.settings.recovery_ms,
    State.RECLAIM: lambda sequence: sequence.settings.reclaim_ms,
}
_DOUBTFUL = "the samples were doubtful"
