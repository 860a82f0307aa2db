"""What can happen to a network, and which conductors a relay should trip for it."""

from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple, Self, get_args

from pydantic import BeforeValidator, Field, model_validator

from ied.files import InputError, read_model
from logic.line.model import EndName
from logic.line.schema import Table
from testgen.simulator.network import Link, Name, Network, Pole

MAX_EVENTS = 256


def _split(names: Any) -> Any:
    return tuple(dict.fromkeys(names.replace(",", "").replace(" ", ""))) if isinstance(names, str) else names


ConductorName = Literal["+", "-", "a", "b", "c"]
Conductors = Annotated[tuple[ConductorName, ...], BeforeValidator(_split), Field(max_length=3)]
"""A list, or one string such as "+-". Where it may be empty, that means all of them."""
ConverterAction = Literal["retard", "restart", "block", "deblock", "bypass", "open-ac", "close-ac"]
SwitchAction = Literal["open", "close"]
_Delay = Annotated[float, Field(ge=1, le=60_000)]


class Truth(NamedTuple):
    link: str | None = None
    """The link on which it happens, if it does."""
    km: float | None = None
    """From end A."""
    trip: tuple[str, ...] = ()
    """The conductors of that link that should trip. No other link should."""


class _Event(Table):
    at_ms: float = Field(default=20.0, ge=0, le=3.6e6)
    """After the start of the simulation."""

    @property
    def span_ms(self) -> float:
        """About how long the plant takes to go through it, if it is not over at once."""
        return 0.0

    def truth(self, network: Network) -> Truth:
        return Truth()


class _Slow(_Event):
    duration_ms: float = Field(default=100.0, ge=1, le=3.6e6)

    @property
    def span_ms(self) -> float:
        return self.duration_ms + 100


class _OnLink(_Event):
    link: Name | None = None
    """May be left out if there is only one."""

    def link_in(self, network: Network) -> Link:
        names = [link.name for link in network.links]
        if self.link not in names and (self.link or len(names) > 1):
            raise InputError(f"link must be one of {', '.join(names)}" + (f", not {self.link!r}" if self.link else ""))
        return network.links[names.index(self.link) if self.link else 0]


class _OnLine(_OnLink):
    km: float = Field(ge=0)
    circuit: Literal[1, 2] = 1
    """The second circuit of a double line, or the second bipole on the towers, is not measured."""

    def link_in(self, network: Network) -> Link:
        link = super().link_in(network)
        if self.km > link.line.length_km + 1e-9:
            raise InputError(
                f"{self.km:g} km is beyond the end of {link.name}, which is {link.line.length_km:g} km long"
            )
        if self.circuit > link.circuits:
            raise InputError(f"{link.name} has only one circuit")
        return link


class _Arc(_Event):
    ohm: float = Field(default=0.1, ge=0, le=1e6)
    lasting: bool = True
    """If not, the arc goes out once nothing feeds it, and strikes again if the voltage returns too soon."""
    deionise_ms: float = Field(default=100.0, ge=1, le=60_000)


class Short(_Arc):
    conductors: Conductors = Field(min_length=1)
    earthed: bool | None = None
    """By default one conductor is earthed and several are not. `ohm` is from each to earth, or between each pair."""
    onset_ms: float = Field(default=0.0, ge=0, le=60_000)
    """The resistance falls from `initial_ohm` to `ohm` in this time, by the same factor in each instant."""
    initial_ohm: float = Field(default=20_000.0, ge=0.1, le=1e7)

    @property
    def span_ms(self) -> float:
        return self.onset_ms

    @property
    def to_earth(self) -> bool:
        return bool(self.earthed) or len(self.conductors) == 1

    @model_validator(mode="after")
    def _has_a_path(self) -> Self:
        if len(set(self.conductors)) < len(self.conductors):
            raise ValueError("a conductor is named twice")
        if self.earthed is False and len(self.conductors) == 1:
            raise ValueError("a fault on one conductor must be earthed")
        return self


class Fault(_OnLine, Short):
    kind: Literal["fault"] = "fault"
    cleared_ms: tuple[_Delay, _Delay] | None = None
    """On an AC circuit with no relays: after this its breakers at A and at B open, each at a current zero."""
    dead_ms: float | None = Field(default=None, ge=100, le=60_000)
    """Only the faulted phases open, and each end closes them again this much later."""

    @property
    def last_cleared_ms(self) -> float:
        return max(self.cleared_ms or (0.0,))

    @property
    def span_ms(self) -> float:
        return max(self.onset_ms, self.last_cleared_ms + (self.dead_ms or 0.0))

    @model_validator(mode="after")
    def _opens_first(self) -> Self:
        if self.dead_ms and not self.cleared_ms:
            raise ValueError("dead_ms needs cleared_ms")
        return self

    def truth(self, network: Network) -> Truth:
        return Truth(self.link_in(network).name, self.km, self.conductors if self.circuit == 1 else ())


class BusFault(Short):
    """Beyond the reactor."""

    kind: Literal["bus-fault"] = "bus-fault"
    bus: Name
    cleared_ms: _Delay | None = None
    """On AC: after this it is cut off at a current zero, as one just beyond a feeder's breaker is."""

    @property
    def last_cleared_ms(self) -> float:
        return self.cleared_ms or 0.0

    @property
    def span_ms(self) -> float:
        return max(self.onset_ms, self.last_cleared_ms)


class Lightning(_OnLine, _Arc):
    """A stroke to one conductor. With `flashover`, an arc of `ohm` to earth follows after `flashover_us`."""

    kind: Literal["lightning"] = "lightning"
    conductor: ConductorName
    peak_ka: float = Field(default=-8.0, ge=-400, le=400)
    front_us: float = Field(default=2.6, ge=0.1, le=100)
    tail_us: float = Field(default=50.0, ge=1, le=2000)
    flashover: bool = False
    flashover_us: float = Field(default=10.0, ge=0, le=1000)
    ohm: float = Field(default=15.0, ge=0, le=1e6)
    strokes: int = Field(default=1, ge=1, le=20)
    interval_ms: float = Field(default=40.0, ge=0.05, le=1000)
    later_share: float = Field(default=1.0, gt=0, le=3)
    """The peak of each later stroke, as a share of the first's."""
    corona_pu: float | None = Field(default=None, ge=1.2, le=20)
    """The voltage at which the conductor goes into corona. By default it does not."""

    @property
    def span_ms(self) -> float:
        return (self.strokes - 1) * self.interval_ms

    def truth(self, network: Network) -> Truth:
        trips = self.flashover and self.circuit == 1
        return Truth(self.link_in(network).name, self.km, (self.conductor,) if trips else ())

    @model_validator(mode="after")
    def _has_a_tail(self) -> Self:
        if self.tail_us < 4 * self.front_us:
            raise ValueError("tail_us must be at least four times front_us")
        return self


class CommutationFailure(_Slow):
    """An LCC inverter short-circuits its DC side, and then recovers."""

    kind: Literal["commutation-failure"] = "commutation-failure"
    bus: Name | None = None
    """The first inverter by default."""
    conductors: Conductors = ()
    duration_ms: float = Field(default=20.0, ge=1, le=60_000)


class AcSag(_Slow):
    """The AC voltage behind a converter, or of some phases of a source, falls for a time."""

    kind: Literal["ac-sag"] = "ac-sag"
    bus: Name
    conductors: Conductors = ()
    retained_pu: float = Field(default=0.7, ge=0, le=1.3)


class FilterSwitching(_Event):
    """A discharged twin of one of a terminal's filters is switched in, or the filter itself out."""

    kind: Literal["filter-switching"] = "filter-switching"
    terminal: Name
    conductors: Conductors = ()
    filter: int = Field(default=0, ge=0)
    connect: bool = True


class PowerRamp(_Slow):
    """A converter's current order moves; those that hold the voltage make up the difference."""

    kind: Literal["power-ramp"] = "power-ramp"
    bus: Name | None = None
    """The first converter with a current order by default."""
    to_pu: float = Field(ge=-1.2, le=1.2)
    """Positive for a rectifier."""


class StartUp(_Event):
    """The network is dead until this time. Then converters start, or AC breakers close, end A first."""

    kind: Literal["start-up"] = "start-up"

    @property
    def span_ms(self) -> float:
        return 200.0


class Energisation(_OnLink):
    """An AC line is open at both ends until this time, when the first pole of `end` closes."""

    kind: Literal["energisation"] = "energisation"
    end: EndName = "A"
    scatter_ms: float = Field(default=0.0, ge=0, le=50)
    """From the first pole of a breaker to its last."""
    second_ms: float | None = Field(default=None, ge=0, le=60_000)
    """The other end closes this much later. By default it stays open."""

    @property
    def span_ms(self) -> float:
        return (self.second_ms or 0.0) + self.scatter_ms


class PowerSwing(_Event):
    """The sources of some buses move ahead by swing·sin²(π·f·t). 360° for half a period is a slipped pole."""

    kind: Literal["power-swing"] = "power-swing"
    buses: tuple[Name, ...] = Field(default=("B",), min_length=1, max_length=64)
    swing_deg: float = Field(default=-60.0, ge=-720, le=720)
    swing_hz: float = Field(default=1.0, ge=0.05, le=10)
    duration_ms: float = Field(default=1000.0, ge=1, le=3.6e6)
    """They stay at the angle that they then have."""

    @property
    def span_ms(self) -> float:
        return self.duration_ms


class PoleOutage(_Event):
    """One pole of every converter of a bipole is blocked, and its switches open."""

    kind: Literal["pole-outage"] = "pole-outage"
    pole: Pole


class Operation(_Event):
    """A command to a switch, or to the converter of a bus."""

    kind: Literal["operation"] = "operation"
    device: str = Field(min_length=1, max_length=80)
    action: SwitchAction | ConverterAction
    conductors: Conductors = ()
    voltage_pu: float = Field(default=1.0, ge=0.3, le=1.0)


class SwitchFailure(_Event):
    """From now on a switch stays as it is, whatever it is told."""

    kind: Literal["switch-failure"] = "switch-failure"
    device: str = Field(min_length=1, max_length=80)
    conductors: Conductors = ()


Event = Annotated[
    Fault
    | BusFault
    | Lightning
    | CommutationFailure
    | AcSag
    | FilterSwitching
    | PowerRamp
    | StartUp
    | Energisation
    | PowerSwing
    | PoleOutage
    | Operation
    | SwitchFailure,
    Field(discriminator="kind"),
]


KINDS: dict[str, type[Event]] = {model.model_fields["kind"].default: model for model in get_args(get_args(Event)[0])}


class _EventFile(Table):
    format: Literal[1] = 1
    events: tuple[Event, ...] = Field(min_length=1, max_length=MAX_EVENTS)


def read_events(path: Path) -> tuple[Event, ...]:
    """Of a file that holds nothing else."""
    return read_model(path, _EventFile).events
