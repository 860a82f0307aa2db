"""The three strategies of Dantas (chapters 5, 6 and 7), as state tables.

Each has a table for the station and one for each of its links.
"""

from collections.abc import Callable
from enum import StrEnum
from typing import Any, Literal

from logic.sequences.machine import TIME_IS_UP, Row, Table

Strategy = Literal["ac-breaker", "full-bridge", "dc-breaker"]
Waits = dict["State", Callable[[Any], float]]
"""From a busbar unit's settings."""


class State(StrEnum):
    IN_SERVICE = "in_service"
    LOCKED_OUT = "locked_out"
    # Of a station.
    STARTING = "starting"
    CLEARING = "clearing"
    BYPASSING = "bypassing"
    PAUSED = "paused"
    BLOCKED = "blocked"
    STRANDED = "stranded"
    CHARGING = "charging"
    RESTARTING = "restarting"
    # Of a link.
    SWITCHED_OUT = "switched_out"
    SELECTED = "selected"
    OPENING = "opening"
    STUCK = "stuck"
    OPEN = "open"
    EARTHING = "earthing"
    UNEARTHING = "unearthing"
    CLOSING = "closing"
    TRYING = "trying"
    ON_TRIAL = "on_trial"
    # Of a discharge circuit.
    IDLE = "idle"
    DISCHARGING = "discharging"
    SPENT = "spent"


class Cause(StrEnum):
    TIME = TIME_IS_UP
    RECOVERED = "voltage recovered"
    RESET = "reset command"
    RESUMED = "as it was when the relay stopped"
    STOPPED = "samples stopped"
    OVERRULED = "the guard refused"
    # Of a station.
    LIVE = "grid is live"
    FAULT = "fault detected"
    RELAPSE = "fault is still there"
    TOO_MANY = "too many faults"
    FAILURE = "a switch has failed"
    BUSBAR_FAULT = "busbar fault"
    ALL_OPEN = "every disconnector has opened"
    UNBALANCED = "poles are unbalanced"
    BYPASS_CURRENT = "bypass current at its limit"
    DISCHARGED = "poles are discharged"
    BYPASS_OVER = "bypass has lasted too long"
    ISOLATED = "rectifier, fault cut off"
    UNBIDDEN = "rectifier, blocked for long"
    CONNECTED = "rectifier, a link is closed"
    CHARGED = "AC breaker closed, poles charged"
    # Of a link.
    FAULTED = "link is faulted"
    SUSPECT = "potential link, fault still there"
    BLOCKING_SIGNAL = "far end saw it behind"
    NO_BLOCKING_SIGNAL = "far end has not objected"
    BACK_UP = "station locked out"
    STATION_CLEARS = "station is clearing"
    MAY_OPEN = "converter blocked, poles suppressed"
    IS_OPEN = "switch is open"
    IS_CLOSED = "switch is closed"
    FINAL = "no reclosing allowed"
    TO_EARTH = "not potential, poles unbalanced"
    DRAINED = "no current to earth"
    EARTH_OPEN = "earthing switch is open"
    NOT_POTENTIAL = "not potential, all have opened"
    SUPPRESSED = "far end discharged the link"
    TRIAL = "overhead, dead time over"
    TRIP = "trip command"
    CLOSE = "reclose command"
    # Of a discharge circuit.
    HIGH = "overvoltage on one pole"
    NOT_HIGH = "overvoltage is gone"


S, C = State, Cause


def _locking_out(*states: State) -> tuple[Row[State], ...]:
    causes = C.FAILURE, C.BUSBAR_FAULT
    return tuple(Row(state, cause, S.LOCKED_OUT, ("block", "open_ac")) for cause in causes for state in states)


def _station(clear: Row[State], waits: Waits, *rows: Row[State]) -> Table[State]:
    """The rows that all strategies share, around a strategy's own. `clear` is how it answers a fault."""
    shared: tuple[Row[State], ...] = (
        Row(S.STARTING, C.LIVE, S.IN_SERVICE),
        clear._replace(state=S.STARTING),
        Row(S.STARTING, C.RESUMED, S.LOCKED_OUT, ("block", "open_ac")),
        Row(S.IN_SERVICE, C.TOO_MANY, S.LOCKED_OUT, ("block", "open_ac")),
        clear,
        Row(S.RESTARTING, C.TOO_MANY, S.LOCKED_OUT, ("block", "open_ac")),
        clear._replace(state=S.RESTARTING, cause=C.RELAPSE),
        Row(S.RESTARTING, C.RECOVERED, S.IN_SERVICE),
        clear._replace(state=S.RESTARTING, cause=C.TIME),
        *rows,
        Row(S.BLOCKED, C.TIME, S.STRANDED),
    )
    states = dict.fromkeys(row.state for row in shared)
    waits = {S.BLOCKED: lambda s: s.give_up_ms, S.RESTARTING: lambda s: s.recovery_ms, **waits}
    closing = [s for s in (S.RESTARTING, S.CHARGING, S.BYPASSING, S.PAUSED) if s in states]
    shared += tuple(Row(s, c, S.LOCKED_OUT, ("block", "open_ac")) for c in (C.STOPPED, C.OVERRULED) for s in closing)
    return Table((*_locking_out(*states), *shared, Row(S.LOCKED_OUT, C.RESET, S.STARTING, ("release",))), waits)


_DEBLOCKING = (
    Row(S.BLOCKED, C.RECOVERED, S.RESTARTING, ("deblock",)),
    Row(S.BLOCKED, C.ISOLATED, S.RESTARTING, ("deblock",)),
    Row(S.BLOCKED, C.UNBIDDEN, S.RESTARTING, ("deblock",)),
    Row(S.STRANDED, C.RECOVERED, S.RESTARTING, ("deblock",)),
    Row(S.STRANDED, C.CONNECTED, S.RESTARTING, ("deblock",)),
)

STATION: dict[Strategy, Table[State]] = {
    "ac-breaker": _station(
        Row(S.IN_SERVICE, C.FAULT, S.CLEARING, ("block", "open_ac")),
        {S.CLEARING: lambda s: s.disconnector_ms + s.closing_ms, S.CHARGING: lambda s: s.recovery_ms},
        Row(S.CLEARING, C.ALL_OPEN, S.BLOCKED),
        Row(S.CLEARING, C.TIME, S.LOCKED_OUT),
        *(Row(s, c, S.CHARGING, ("close_ac",)) for s in (S.BLOCKED, S.STRANDED) for c in (C.RECOVERED, C.CONNECTED)),
        Row(S.CHARGING, C.CHARGED, S.RESTARTING, ("deblock",)),
        Row(S.CHARGING, C.TOO_MANY, S.LOCKED_OUT, ("open_ac",)),
        Row(S.CHARGING, C.TIME, S.CLEARING, ("open_ac",)),
    ),
    "full-bridge": _station(
        Row(S.IN_SERVICE, C.FAULT, S.CLEARING, ("block",)),
        {S.CLEARING: lambda s: 2 * s.settle_ms, S.BYPASSING: lambda s: s.suppress_ms, S.PAUSED: lambda s: s.pause_ms},
        Row(S.CLEARING, C.UNBALANCED, S.BYPASSING, ("bypass",)),
        Row(S.CLEARING, C.TIME, S.BLOCKED),
        Row(S.BYPASSING, C.BYPASS_CURRENT, S.PAUSED, ("block",)),
        Row(S.BYPASSING, C.DISCHARGED, S.BLOCKED, ("block",)),
        Row(S.BYPASSING, C.TIME, S.BLOCKED, ("block",)),
        Row(S.PAUSED, C.BYPASS_OVER, S.BLOCKED),
        Row(S.PAUSED, C.TIME, S.BYPASSING, ("bypass",)),
        *_DEBLOCKING,
    ),
    "dc-breaker": _station(Row(S.IN_SERVICE, C.FAULT, S.BLOCKED, ("block",)), {}, *_DEBLOCKING),
}


def _link(faulted: Row[State], waits: Waits, *rows: Row[State]) -> Table[State]:
    """`faulted` is how the strategy answers a fault on the link."""
    closed = S.IN_SERVICE, S.CLOSING, S.TRYING, S.ON_TRIAL
    shared: tuple[Row[State], ...] = (
        *(faulted._replace(state=state) for state in closed),
        *(Row(state, cause, S.OPENING, ("trip",)) for state in closed for cause in (C.TRIP, C.BACK_UP)),
        Row(S.OPEN, C.FINAL, S.LOCKED_OUT, ("lockout",)),
        *rows,
        Row(S.IN_SERVICE, C.IS_OPEN, S.SWITCHED_OUT),
        Row(S.IN_SERVICE, C.RESUMED, S.LOCKED_OUT, ("lockout",)),
        Row(S.SWITCHED_OUT, C.IS_CLOSED, S.IN_SERVICE),
        Row(S.SWITCHED_OUT, C.CLOSE, S.TRYING, ("reclose",)),
        Row(S.OPENING, C.IS_OPEN, S.OPEN),
        Row(S.OPENING, C.TIME, S.STUCK),
        Row(S.STUCK, C.IS_OPEN, S.LOCKED_OUT, ("lockout",)),
        Row(S.STUCK, C.RESET, S.IN_SERVICE, ("release",)),
        Row(S.OPEN, C.RECOVERED, S.CLOSING, ("reclose",)),
        Row(S.OPEN, C.TRIAL, S.TRYING, ("reclose",)),
        Row(S.OPEN, C.TIME, S.LOCKED_OUT, ("lockout",)),
        Row(S.CLOSING, C.IS_CLOSED, S.IN_SERVICE),
        Row(S.CLOSING, C.TIME, S.LOCKED_OUT, ("lockout",)),
        Row(S.TRYING, C.IS_CLOSED, S.ON_TRIAL),
        Row(S.TRYING, C.TIME, S.LOCKED_OUT, ("lockout",)),
        Row(S.ON_TRIAL, C.RECOVERED, S.IN_SERVICE),
        faulted._replace(state=S.ON_TRIAL, cause=C.TIME),
        Row(S.LOCKED_OUT, C.CLOSE, S.TRYING, ("reclose",)),
        Row(S.LOCKED_OUT, C.RESET, S.SWITCHED_OUT, ("release",)),
    )
    states = {row.state for row in shared}
    open_ = [s for s in (S.OPEN, S.EARTHING, S.UNEARTHING) if s in states]
    ending = (
        *((s, C.TRIP) for s in (*open_, S.SWITCHED_OUT)),
        *((s, C.STOPPED) for s in (*open_, S.CLOSING, S.TRYING, S.ON_TRIAL)),
        *((s, C.OVERRULED) for s in (S.CLOSING, S.TRYING)),
    )
    shared += tuple(
        Row(s, c, S.LOCKED_OUT, ("unearth", "lockout") if s is S.EARTHING else ("lockout",)) for s, c in ending
    )
    usual: Waits = {
        S.OPENING: lambda s: s.breaker_ms if s.strategy == "dc-breaker" else s.disconnector_ms,
        S.OPEN: lambda s: s.give_up_ms,
        S.CLOSING: lambda s: s.closing_ms,
        S.TRYING: lambda s: s.closing_ms,
        S.ON_TRIAL: lambda s: s.trial_ms,
    }
    return Table(shared, usual | waits)


LINK: dict[Strategy, Table[State]] = {
    "ac-breaker": _link(
        Row(S.IN_SERVICE, C.FAULTED, S.OPENING, ("trip",)),
        {S.EARTHING: lambda s: s.suppress_ms, S.UNEARTHING: lambda s: s.closing_ms},
        Row(S.IN_SERVICE, C.STATION_CLEARS, S.OPENING, ("trip",)),
        Row(S.OPEN, C.TO_EARTH, S.EARTHING, ("earth",)),
        Row(S.EARTHING, C.DRAINED, S.UNEARTHING, ("unearth",)),
        Row(S.EARTHING, C.TIME, S.LOCKED_OUT, ("unearth", "lockout")),
        Row(S.UNEARTHING, C.EARTH_OPEN, S.OPEN),
        Row(S.UNEARTHING, C.TIME, S.LOCKED_OUT, ("lockout",)),
        Row(S.OPEN, C.NOT_POTENTIAL, S.CLOSING, ("reclose",)),
        Row(S.OPEN, C.SUPPRESSED, S.CLOSING, ("reclose",)),
    ),
    "full-bridge": _link(
        Row(S.IN_SERVICE, C.FAULTED, S.SELECTED),
        {S.SELECTED: lambda s: s.suppress_ms + s.recovery_ms},
        Row(S.IN_SERVICE, C.SUSPECT, S.OPENING, ("trip",)),
        Row(S.SELECTED, C.BLOCKING_SIGNAL, S.IN_SERVICE),
        Row(S.SELECTED, C.MAY_OPEN, S.OPENING, ("trip",)),
        *(Row(S.SELECTED, cause, S.OPENING, ("trip",)) for cause in (C.TIME, C.TRIP, C.STOPPED)),
    ),
    "dc-breaker": _link(
        Row(S.IN_SERVICE, C.FAULTED, S.SELECTED),
        {S.SELECTED: lambda s: s.breaker_ms},
        Row(S.IN_SERVICE, C.SUSPECT, S.OPENING, ("trip",)),
        Row(S.SELECTED, C.BLOCKING_SIGNAL, S.IN_SERVICE),
        Row(S.SELECTED, C.NO_BLOCKING_SIGNAL, S.OPENING, ("trip",)),
        *(Row(S.SELECTED, cause, S.OPENING, ("trip",)) for cause in (C.TIME, C.TRIP, C.STOPPED)),
    ),
}

DISCHARGE = Table(
    (
        Row(S.IDLE, C.HIGH, S.DISCHARGING, ("discharge",)),
        Row(S.DISCHARGING, C.NOT_HIGH, S.IDLE, ("end_discharge",)),
        *(Row(S.DISCHARGING, cause, S.SPENT, ("end_discharge",)) for cause in (C.TIME, C.STOPPED)),
        Row(S.SPENT, C.NOT_HIGH, S.IDLE),
    ),
    {S.DISCHARGING: lambda s: s.discharge_ms},
)
