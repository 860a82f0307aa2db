"""What the engine gives out. Times are nanoseconds of UTC, on the clock of the samples."""

from dataclasses import dataclass, field
from enum import StrEnum
from typing import Literal

Poles = tuple[str, ...]
OrderKind = Literal[
    "trip", "reclose", "lockout", "release", "earth", "unearth", "release_earth",
    "block", "deblock", "bypass", "open_ac", "close_ac", "discharge", "end_discharge",
]  # fmt: skip
"""A relay gives the first three, and a busbar unit all. A release withdraws the order that stands."""
Method = Literal["double_ended", "single_ended", "ringing"]
Command = Literal["trip", "reclose", "block_reclosing", "allow_reclosing", "reset_lockout"]
Outcome = Literal["started", "reset", "operated", "restrained", "located", "failed"]


class Shape(StrEnum):
    """What an incident wave turned out to be."""

    STEP = "step"
    """Steep, and it stayed: a fault on the line."""
    WEAK = "weak"
    """The same, but too small or too unclear for one end to act on."""
    PULSE = "pulse"
    """Steep, and it went away: lightning or switching."""
    RAMP = "ramp"
    """It came through a reactor."""
    REVERSE = "reverse"
    """It came from behind this end."""
    DOUBTFUL = "doubtful"
    """The samples, or the pair of voltage and current, cannot be trusted."""


@dataclass(frozen=True, slots=True)
class Order:
    time_ns: int
    kind: OrderKind
    poles: Poles
    reason: str
    voltage_pu: float | None = None
    """The voltage to restart at, in a reclose order."""


@dataclass(frozen=True, slots=True)
class Location:
    method: Method
    km: float
    """From this end."""
    uncertainty_km: float
    tower: str | None = None
    candidates: tuple[tuple[float, float], ...] = ()
    """Where the reflections are ambiguous: each place that they allow, with its weight, best first."""
    by: Literal["waves", "impedance"] = "waves"


@dataclass(frozen=True, slots=True)
class Fault:
    """What is known of a fault so far. A later one with the same number replaces it."""

    number: int
    arrival_ns: int | None
    faulted: Poles
    operated: tuple[str, ...] = ()
    trip_ns: int | None = None
    double_ended_km: float | None = None
    confirmed: bool = False
    """The peer, with its own settings, found the same place."""
    single_ended_km: float | None = None
    locations: tuple[Location, ...] = ()
    """Best first."""
    resistance_ohm: float | None = None
    overruled: str | None = None
    """Why a busbar unit did not give the relay's trip. There is then no `trip_ns`."""
    busbar: bool = False
    """It is on the station's busbar, not on the line."""


@dataclass(frozen=True, slots=True)
class Transient:
    """An event on the line that was no fault, such as lightning, placed by both ends."""

    time_ns: int
    arrival_ns: int
    km: float
    size_pu: float
    """The peak of the incident aerial wave here, with its sign."""
    tower: str | None
    method: Method = "double_ended"


@dataclass(frozen=True, slots=True)
class Finding:
    """An element's own conclusion, before the trip logic, with the values that led to it.

    The threshold of a value `x` is `x_limit`.
    """

    time_ns: int
    element: str
    outcome: Outcome
    why: str
    values: dict[str, float] = field(default_factory=dict)


@dataclass(frozen=True, slots=True)
class Arrival:
    """One wave front, as told to the far station."""

    time_ns: int
    timed: bool
    """The clock was synchronised and no sample of the front is missing."""
    shape: Shape
    poles: Poles
    first_ns: int
    """When the samples below begin, counted from `time_ns`."""
    step_ns: float
    incident: tuple[float, ...]
    outgoing: tuple[float, ...]
    """Changes of the two aerial waves, per unit."""
    paired_ns: int | None = None
    """The time of the far station's arrival that this one was paired with."""
    distance_km: float | None = None
    """From the end that sends this, by its own settings."""

    def __hash__(self) -> int:
        return self.time_ns  # Every message looks its fronts up, and their samples are many.


@dataclass(frozen=True, slots=True)
class Reading:
    """What the slow elements need of the far station, for the period that ends at `time_ns`."""

    time_ns: int
    timed: bool
    currents: tuple[float, ...]
    """Into the line, per unit, less this end's share of the charging current."""
    excused: Poles
    """The blocking signal of DC: the poles on which this station knows the cause of a low voltage to be its own."""
    failed: Poles = ()
    """The conductors whose current sensor has failed or is suspect, and for an element those closed since."""
    compensated: bool = True
    """False if a voltage sensor has, so that the charging current could not be taken off."""
    disturbed: bool = False
    """This end is, which asks the peer for a reading every 2 ms."""
    knows_fast: bool = False
    """On DC: this end can compare readings of the fast kind, which a relay of release 0.1 cannot."""
    fast: bool = False
    """On DC: it is of 2 ms, and on the frequency-dependent line model."""
    charging: tuple[float, ...] = field(default=(), compare=False)
    """What was taken off for that kind. It is not sent."""
    slew: tuple[float, ...] = field(default=(), compare=False)
    """On AC: by how much the currents change in a millisecond. It is not sent."""

    def __post_init__(self) -> None:
        """On AC, release 0.1 and the wire say `disturbed` by naming every phase in `excused`; both are kept."""
        if self.disturbed and not self.knows_fast:
            object.__setattr__(self, "excused", ("a", "b", "c"))
        elif "a" in self.excused:
            object.__setattr__(self, "disturbed", True)


@dataclass(frozen=True, slots=True)
class Direction:
    """What a terminal makes of the latest disturbance."""

    forward: Poles = ()
    """On AC, the phases of a fault ahead. On DC, the poles that have just tripped while the line lost current."""
    reverse: bool = False


@dataclass(frozen=True, slots=True)
class FaultPhasors:
    """An AC terminal's six channels, per unit, before the disturbance that began at `time_ns` and during it."""

    time_ns: int
    before: tuple[complex, ...]
    during: tuple[complex, ...]
    doubts: tuple[float, ...]
    """What each of the latter may be wrong by."""


@dataclass(frozen=True, slots=True)
class PeerMessage:
    """The latest arrivals, oldest first. Each message repeats them, so that a lost one costs nothing."""

    time_ns: int
    arrivals: tuple[Arrival, ...]
    reading: Reading | None = None
    direction: Direction = Direction()
    phasors: FaultPhasors | None = None


@dataclass(frozen=True, slots=True)
class Progress:
    """A pole's sequence has entered a state."""

    time_ns: int
    pole: str
    state: str
    why: str


@dataclass(frozen=True, slots=True)
class Plant:
    """What the plant reports of a terminal."""

    blocked: Poles = ()
    """The poles whose converter is blocked."""
    isolated: Poles = ()
    """The poles whose switch to the line is open."""


Event = Order | Fault | Finding | PeerMessage | Progress | Transient
