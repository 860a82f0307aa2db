"""What one relay made of one event. Times are in ms from that end's first sample, and distances from that end."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

from ied.offline.playing import PlayedEnd
from ied.views import first_fault
from logic.events import Event, Finding, Location, Order
from sv_ingest.block import Block

_RANKS: tuple[Literal["operated", "failed", "restrained"], ...] = "operated", "failed", "restrained"


@dataclass(frozen=True)
class ElementResult:
    """An element's own conclusion, before the trip logic supervises it."""

    mode: str
    outcome: Literal["operated", "failed", "restrained", "silent"]
    """The first of these that it reported at any time."""
    time_ms: float | None = None
    why: str = ""
    values: Mapping[str, float] = field(default_factory=dict)
    """The threshold of a value `x` is `x_limit`."""


@dataclass(frozen=True, eq=False)
class Decision:
    """One end's first fault that tripped, or else the first that an element operated on."""

    trip: bool
    faulted: tuple[str, ...]
    operated: tuple[str, ...]
    arrival_ms: float | None
    trip_ms: float | None
    single_ended_km: float | None
    double_ended_km: float | None
    confirmed: bool = field(repr=False)
    """The far end found the same place."""
    resistance_ohm: float | None = field(repr=False)
    locations: tuple[Location, ...] = field(repr=False)
    """Best first."""
    elements: Mapping[str, ElementResult] = field(repr=False)
    events: tuple[Event, ...] = field(repr=False)
    """All that the relay gave out, timed in nanoseconds."""
    samples: Block = field(repr=False)
    start_ns: int = field(repr=False)

    @property
    def operate_ms(self) -> float | None:
        """From the first wave to the trip."""
        return None if self.trip_ms is None or self.arrival_ms is None else round(self.trip_ms - self.arrival_ms, 6)

    @property
    def orders(self) -> tuple[Order, ...]:
        return tuple(event for event in self.events if isinstance(event, Order))


def decision_of(end: PlayedEnd) -> Decision:
    def ms(time_ns: int | None) -> float | None:
        return None if time_ns is None else round((time_ns - end.start_ns) / 1e6, 6)

    elements = {name: ElementResult(mode, "silent") for name, mode in end.modes.items()}
    for outcome in _RANKS:
        for found in end.events:
            if isinstance(found, Finding) and found.outcome == outcome and found.element in elements:
                known = elements[found.element]
                if known.outcome == "silent":
                    elements[found.element] = ElementResult(
                        known.mode, outcome, ms(found.time_ns), found.why, found.values
                    )
    fault = first_fault(end.events)
    return Decision(
        trip=fault.trip_ns is not None,
        faulted=fault.faulted,
        operated=fault.operated,
        arrival_ms=ms(fault.arrival_ns),
        trip_ms=ms(fault.trip_ns),
        single_ended_km=fault.single_ended_km,
        double_ended_km=fault.double_ended_km,
        confirmed=fault.confirmed,
        resistance_ohm=fault.resistance_ohm,
        locations=fault.locations,
        elements=elements,
        events=tuple(end.events),
        samples=end.block,
        start_ns=end.start_ns,
    )
