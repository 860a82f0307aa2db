"""What an element gives back. The engine acts on each as it comes, so a trip should come first."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

from logic.events import Arrival, Direction, FaultPhasors, Location, Outcome, Poles, Reading, Transient


@dataclass(slots=True)
class SupervisedTrip:
    """Trips only if the front that was noticed at sample `start` is judged a fault, on the poles that this names."""

    start: int


@dataclass(slots=True)
class WaveTrip:
    """Trips on the front of `wave_ns`, which came to this end if `here`."""

    wave_ns: int
    poles: Poles
    before: dict[str, float] | None = None
    """The voltages before the front."""
    here: bool = True


@dataclass(slots=True)
class BackUpTrip:
    """Trips on a fault that has stood since `since_ns`. It may add a conductor to one that is known."""

    poles: Poles
    since_ns: int


Trip = SupervisedTrip | WaveTrip | BackUpTrip


@dataclass(slots=True)
class Conclusion:
    """It becomes a `Finding`, after the trip if there is one."""

    outcome: Outcome
    why: str
    values: dict[str, float]
    trip: Trip | None = None


@dataclass(slots=True)
class FaultData:
    """A place for the fault whose front came at `arrival_ns`, or other fields of `Fault`."""

    arrival_ns: int
    location: Location | None = None
    more: Mapping[str, Any] = field(default_factory=dict)


@dataclass(slots=True)
class ToPeer:
    arrivals: tuple[Arrival, ...] | None = None
    reading: Reading | None = None
    direction: Direction | None = None
    phasors: FaultPhasors | None = None


class LockOut:
    """The fault that it has tripped on must not be reclosed onto."""


class FastReadings:
    """Asks both ends to send every reading for a time."""


@dataclass(slots=True)
class Analysis:
    """Work that no trip may wait for. Offline it is done at once, and live by another process, some time later.

    So `work` must pickle, and read nothing but its own arguments. `then` gets what it returns.
    """

    work: Callable[[], Any]
    then: Callable[[Any], "Results"]


Result = Conclusion | Trip | FaultData | ToPeer | LockOut | FastReadings | Transient | Analysis
Results = Result | Iterable[Result] | None
