"""The restart sequence of one pole of an LCC line (Naidoo 2005, 2.1.6).

A trip retards the converter. After the de-ionisation time it is restarted, at full and then at reduced voltage, and
each restart is judged by whether the voltage comes back. Time is counted in samples, so a stepped clock cannot cut
the de-ionisation short.
"""

from enum import StrEnum

from logic.events import OrderKind
from logic.scan import NEVER
from logic.settings.models import RestartSettings


class State(StrEnum):
    IN_SERVICE = "in_service"
    DEIONISING = "deionising"
    RESTARTING = "restarting"
    RECLAIM = "reclaim"
    LOCKED_OUT = "locked_out"


class Cause(StrEnum):
    FAULT = "fault"
    LAST_FAULT = "fault, no restart left"
    TIME = "time is up"
    RECOVERED = "voltage recovered"
    BLIND = "samples lost"
    FORBIDDEN = "restart forbidden"
    CLOSE = "reclose command"
    RESET = "reset command"


TABLE: dict[tuple[State, Cause], tuple[State, tuple[OrderKind, ...]]] = {
    (State.IN_SERVICE, Cause.FAULT): (State.DEIONISING, ("trip",)),
    (State.IN_SERVICE, Cause.LAST_FAULT): (State.LOCKED_OUT, ("trip", "lockout")),
    (State.DEIONISING, Cause.TIME): (State.RESTARTING, ("reclose",)),
    (State.DEIONISING, Cause.BLIND): (State.LOCKED_OUT, ("lockout",)),
    (State.DEIONISING, Cause.FORBIDDEN): (State.LOCKED_OUT, ("lockout",)),
    (State.RESTARTING, Cause.RECOVERED): (State.RECLAIM, ()),
    (State.RESTARTING, Cause.FAULT): (State.DEIONISING, ("trip",)),
    (State.RESTARTING, Cause.LAST_FAULT): (State.LOCKED_OUT, ("trip", "lockout")),
    (State.RESTARTING, Cause.BLIND): (State.LOCKED_OUT, ("trip", "lockout")),
    (State.RECLAIM, Cause.TIME): (State.IN_SERVICE, ()),
    (State.RECLAIM, Cause.FAULT): (State.DEIONISING, ("trip",)),
    (State.RECLAIM, Cause.LAST_FAULT): (State.LOCKED_OUT, ("trip", "lockout")),
    (State.LOCKED_OUT, Cause.CLOSE): (State.RESTARTING, ("reclose",)),
    (State.LOCKED_OUT, Cause.RESET): (State.IN_SERVICE, ()),
}
_CAN_TRIP = {state for state, cause in TABLE if cause is Cause.FAULT}

BLIND_MS = 50
"""The longest loss of samples that a sequence rides through."""
LOOK_MS = 2
_LIVE_PU = 0.5

Step = tuple[tuple[OrderKind, ...], str]
"""The orders to give, and why."""


class Restart:
    """`look` wants to be called at sample `due`."""

    def __init__(self, settings: RestartSettings, per_ms: float, before_pu: float) -> None:
        self.settings, self._per_ms = settings, per_ms
        self.forbidden: str | None = None
        """Why there may be no restart now."""
        self.voltage_pu = 1.0
        """Of the latest restart."""
        self.state = State.IN_SERVICE
        self.restarts = 0
        self.due = self._deadline = self._up_since = NEVER
        self._seen = 0
        self._before_pu = before_pu

    @property
    def can_trip(self) -> bool:
        return self.state in _CAN_TRIP

    @property
    def _voltages(self) -> tuple[float, ...]:
        s = self.settings
        return (1.0,) * s.full_voltage + (s.reduced_pu,) * s.reduced_voltage if s.enabled else ()

    def command(self, cause: Cause, n: int) -> tuple[OrderKind, ...]:
        """A trip by command is final, and so is a fault on a pole that a command has closed."""
        if cause is Cause.LAST_FAULT and self.state is State.DEIONISING:
            cause = Cause.FORBIDDEN
        orders = self._move(cause, n)
        if cause is Cause.CLOSE:
            self.restarts, self.voltage_pu = max(1, len(self._voltages)), 1.0
        return orders

    def trip(self, n: int, before_pu: float) -> tuple[OrderKind, ...]:
        """`before_pu` is the pole's voltage before the fault, with its sign."""
        if self.state is State.IN_SERVICE and abs(before_pu) > _LIVE_PU:
            self._before_pu = before_pu
        return self._move(Cause.FAULT if self.restarts < len(self._voltages) else Cause.LAST_FAULT, n)

    def jump(self, n: int, jump_ms: float) -> Step:
        """The time of the samples jumped."""
        return self._move(Cause.BLIND, n) if abs(jump_ms) > BLIND_MS else (), "the samples were interrupted"

    def look(self, n: int, voltage_pu: float | None) -> Step:
        """`voltage_pu` is None while the samples are doubtful."""
        settings = self.settings
        if self.state is State.RECLAIM:
            return self._move(Cause.TIME, n), "the reclaim time is over"
        self.due = min(n + self._samples(LOOK_MS), self._deadline if n < self._deadline else NEVER)
        if voltage_pu is None:
            blind = n - self._seen > self._samples(BLIND_MS)
            return self._move(Cause.BLIND, n) if blind else (), "the samples were doubtful"
        self._seen = n
        if self.state is State.DEIONISING:
            if n < self._deadline:
                return (), ""
            if self.forbidden or self.restarts >= len(self._voltages):
                return self._move(Cause.FORBIDDEN, n), self.forbidden or "the settings allow no further restart"
            self.voltage_pu = self._voltages[self.restarts]
            return self._move(Cause.TIME, n), f"restart {self.restarts} of {len(self._voltages)}"
        wanted_pu = settings.recovery_pu * min(self.voltage_pu, abs(self._before_pu))
        up = (voltage_pu if self._before_pu >= 0 else -voltage_pu) >= wanted_pu
        self._up_since = min(self._up_since, n) if up else NEVER
        if n - self._up_since >= self._samples(settings.steady_ms):
            return self._move(Cause.RECOVERED, n), "the voltage recovered"
        return self.trip(n, voltage_pu) if n >= self._deadline and not up else (), "the voltage did not recover"

    def _move(self, cause: Cause, n: int) -> tuple[OrderKind, ...]:
        if (self.state, cause) not in TABLE:
            return ()
        self.state, orders = TABLE[self.state, cause]
        settings = self.settings
        if self.state is State.IN_SERVICE:
            self.restarts = 0
        elif self.state is State.RESTARTING:
            self.restarts += 1
        wait_ms = {
            State.DEIONISING: settings.deionisation_ms + self.restarts * settings.extra_ms,
            State.RESTARTING: settings.recovery_ms,
            State.RECLAIM: settings.reclaim_ms,
        }.get(self.state)
        self._seen, self._up_since = n, NEVER
        self.due = self._deadline = NEVER if wait_ms is None else n + self._samples(wait_ms)
        if (self.state, Cause.BLIND) in TABLE:
            self.due = n + self._samples(LOOK_MS)
        return orders

    def _samples(self, ms: float) -> int:
        return round(ms * self._per_ms)
