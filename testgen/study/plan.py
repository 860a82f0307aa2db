"""A study file, and the cases that it stands for. A case depends on the seed and its own number alone."""

import hashlib
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple, Self, TypeVar

import numpy as np
from pydantic import AfterValidator, Field, model_validator

from ied.files import InputError, read_line, read_model, read_toml
from logic.line.model import Line
from logic.schema import Table
from testgen import simulator
from testgen.simulator import Event, Filter, MergingUnit, Network, read_network, two_terminal
from testgen.simulator.network import Name, conductors_of
from testgen.simulator.typical import FilterName

MAX_CASES = 1_000_000

T = TypeVar("T")
Other = Literal["lightning", "bus-fault", "commutation-failure", "ac-sag", "filter-switching", "power-ramp", "start-up"]
_OTHERS: dict[str, tuple[Other, ...]] = {
    "lcc": ("lightning", "bus-fault", "commutation-failure", "ac-sag", "filter-switching", "power-ramp", "start-up"),
    "vsc": ("lightning", "bus-fault", "ac-sag", "filter-switching", "power-ramp"),
}


def _ordered(span: tuple[float, float]) -> tuple[float, float]:
    if not 0 <= span[0] <= span[1]:
        raise ValueError("a range is [least, most], and neither is negative")
    return span


Span = Annotated[tuple[float, float], AfterValidator(_ordered)]


class Sweep(Table):
    faults: int = Field(100, ge=0, le=MAX_CASES)
    others: int = Field(100, ge=0, le=MAX_CASES)
    """Events that must not trip."""
    position: Span = (0, 1)
    """Shares of the line's length."""
    ohm: Span | None = None
    """Up to 1000 Ω overhead and 100 Ω on a link with a cable, by default."""
    conductors: tuple[str, ...] = Field(("+", "-", "+", "-", "+-"), min_length=1)
    flashovers: float = Field(0.15, ge=0, le=1)
    """The share of single-conductor faults on overhead sections that begin with lightning."""
    inception_ms: Span = (20, 40)
    load_pu: Span = (0.1, 1)
    noise_pu: Span = (0.0003, 0.003)
    stroke_ka: Span = (2, 15)
    events: tuple[Other, ...] | None = Field(None, min_length=1)
    """The kinds of the others; all that the plant can have, by default."""

    @model_validator(mode="after")
    def _within(self) -> Self:
        if self.position[1] > 1 or self.noise_pu[1] > 1 or self.stroke_ka[1] > 100:
            raise ValueError("position and noise_pu go up to 1, and stroke_ka to 100")
        return self


class PlantFile(Table):
    file: Path
    """A line file or a network file."""
    name: Name | None = None
    filters: FilterName | tuple[Filter, ...] | None = None
    reactor_mh: float | None = Field(None, ge=0.1, le=5000)
    rate_hz: int = Field(96_000, ge=4000, le=1_000_000)


class Given(Table):
    """A case that is written out, not drawn."""

    name: Name
    plant: int = Field(0, ge=0)
    events: tuple[Event, ...] = Field(min_length=1)
    load_pu: float = 1.0
    poles: tuple[Literal["+", "-"], ...] = ("+", "-")
    noise_pu: float = Field(0.001, ge=0, le=1)
    channel: bool = True


class StudyFile(Table):
    format: Literal[1] = 1
    name: Name
    seed: int = Field(1, ge=0)
    plants: tuple[PlantFile, ...] = Field(min_length=1, max_length=64)
    sweep: Sweep | None = None
    cases: tuple[Given, ...] = ()
    after_ms: float = Field(200, ge=10, le=60_000)
    """How long each case runs after its event. The default is past the first back-up stages."""
    channel: bool = True
    settings: dict[str, Any] = Field(default_factory=dict)

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if not self.cases and not (self.sweep and self.sweep.faults + self.sweep.others):
            raise ValueError("a study needs a [sweep] of at least one case, or [[cases]]")
        if late := [case.name for case in self.cases if case.plant >= len(self.plants)]:
            raise ValueError(f"case {late[0]!r} names a plant that is not listed; they count from 0")
        return self


class Plant(NamedTuple):
    name: str
    source: Line | Network
    entry: PlantFile

    def network(self, load_pu: float = 1.0, poles: tuple[Literal["+", "-"], ...] = ("+", "-")) -> Network:
        """A network file fixes its own load."""
        if isinstance(self.source, Network):
            return self.source
        return two_terminal(self.source, load_pu, filters=self.entry.filters, poles=poles)


class Case(NamedTuple):
    number: int
    name: str
    plant: str
    network: Network
    events: tuple[Event, ...]
    unit: MergingUnit
    load_pu: float
    channel: bool
    seed: int


class Study(NamedTuple):
    """All that a worker needs, with no file to read."""

    file: StudyFile
    plants: tuple[Plant, ...]

    @property
    def size(self) -> int:
        sweep = self.file.sweep
        return len(self.file.cases) + (sweep.faults + sweep.others if sweep else 0)

    @property
    def fingerprint(self) -> str:
        """Equal for two studies with the same cases, wherever their files lie."""
        parts = [self.file.model_dump_json(exclude={"plants": {"__all__": {"file"}}})]
        return hashlib.sha256("".join(parts + [p.source.model_dump_json() for p in self.plants]).encode()).hexdigest()

    def case(self, number: int) -> Case:
        random = np.random.default_rng([self.file.seed, number])
        seed, channel = int(random.integers(1 << 62)), self.file.channel
        if number < len(self.file.cases):
            given = self.file.cases[number]
            plant = self.plants[given.plant]
            unit = MergingUnit(rate_hz=plant.entry.rate_hz, noise_pu=given.noise_pu)
            network, channel = plant.network(given.load_pu, given.poles), channel and given.channel
            return Case(number, given.name, plant.name, network, given.events, unit, given.load_pu, channel, seed)
        sweep, plant = self.file.sweep, self.plants[number % len(self.plants)]
        assert sweep is not None
        load_pu = float(random.uniform(*sweep.load_pu) * random.choice([-1, 1]))
        network = plant.network(load_pu)
        draw = _Draw(random, sweep, network)
        name, event = draw.fault() if number - len(self.file.cases) < sweep.faults else draw.other()
        unit = MergingUnit(rate_hz=plant.entry.rate_hz, noise_pu=draw.logarithmic(sweep.noise_pu))
        return Case(number, name, plant.name, network, (event,), unit, load_pu, channel, seed)


def read_study(path: Path, **changes: Any) -> Study:
    """A study file, or a line or network file with the default sweep. `changes` are fields of the two, or None."""
    if "plants" in read_toml(path):
        file = read_model(path, StudyFile)
    else:
        file = StudyFile(name=path.stem[:64], plants=(PlantFile(file=Path(path.name)),), sweep=Sweep())
    changes = {name: value for name, value in changes.items() if value is not None}
    if sweep := {name: changes.pop(name) for name in list(changes) if name in Sweep.model_fields}:
        changes["sweep"] = (file.sweep or Sweep(faults=0, others=0)).model_dump() | sweep
    file = StudyFile.model_validate(dict(file) | changes)
    return Study(file, tuple(_plant(path, entry) for entry in file.plants))


def _plant(study: Path, entry: PlantFile) -> Plant:
    path = study.parent / entry.file
    if "links" in read_toml(path):
        if entry.filters is not None or entry.reactor_mh:
            raise InputError(f"{study}: {entry.file} is a network file, which has its own filters and reactors")
        network = read_network(path)
        return Plant(entry.name or network.name, network, entry)
    line = read_line(path)
    if entry.reactor_mh:
        ends = {end: {"reactor_mh": entry.reactor_mh} for end in "AB"}
        line = Line.model_validate(dict(line) | {"ends": ends})
    return Plant(entry.name or line.name, line, entry)


class _Draw:
    """Draws one event for a network."""

    def __init__(self, random: np.random.Generator, sweep: Sweep, network: Network) -> None:
        self._random, self._sweep, self._network = random, sweep, network
        self._link = self._pick(network.links)
        self._at_ms = float(random.uniform(*sweep.inception_ms))
        self._km = float(random.uniform(*sweep.position)) * self._link.line.length_km
        sections = self._link.line.sections
        section = sections[int(np.searchsorted(np.cumsum([s.length_km for s in sections[:-1]]), self._km))]
        self._overhead = section.kind == "overhead"
        self._cable = any(s.kind == "cable" for s in sections)

    def logarithmic(self, span: tuple[float, float]) -> float:
        least = max(span[0], span[1] * 1e-4)
        return math.exp(self._random.uniform(math.log(least), math.log(span[1]))) if span[1] else 0.0

    def fault(self) -> tuple[str, Event]:
        sweep, random = self._sweep, self._random
        conductors, span = self._pick(sweep.conductors), sweep.ohm or (0.1, 100 if self._cable else 1000)
        place = {"at_ms": self._at_ms, "link": self._link.name, "km": self._km}
        if len(conductors) == 1 and self._overhead and random.random() < sweep.flashovers:
            stroke = self._stroke(2 * self.logarithmic(sweep.stroke_ka)) | {"conductor": conductors}
            ohm = min(self.logarithmic((5, 50)), span[1])
            return "flashover", simulator.Lightning.model_validate(place | stroke | {"flashover": True, "ohm": ohm})
        # Half are spread evenly, which favours the hard ones, and half by decades.
        ohm = float(random.uniform(*span)) if random.random() < 0.5 else self.logarithmic(span)
        return "fault", simulator.Fault.model_validate(place | {"conductors": conductors, "ohm": ohm})

    def other(self) -> tuple[str, Event]:
        random, link = self._random, self._link
        terminal = self._pick(link.terminals)
        converters = [bus.name for bus in self._network.buses if bus.converter]
        possible = [
            kind
            for kind in _OTHERS.get(link.line.system[:3], ("bus-fault",))
            if (kind != "lightning" or self._overhead) and (kind != "filter-switching" or terminal.bay.filters)
        ]
        wanted = [kind for kind in possible if kind in (self._sweep.events or possible)]
        kind = self._pick(wanted) if wanted else "bus-fault"
        at_ms, conductors = self._at_ms, self._pick(self._sweep.conductors)
        if kind == "lightning":
            stroke = self._stroke(self.logarithmic(self._sweep.stroke_ka))
            fields = {"link": link.name, "km": self._km, "conductor": self._pick(conductors_of(link.line)), **stroke}
            return kind, simulator.Lightning.model_validate({"at_ms": at_ms} | fields)
        fields = {"at_ms": at_ms, "conductors": conductors}
        if kind == "bus-fault":
            fields |= {"bus": terminal.bay.bus, "ohm": self.logarithmic((0.1, 300))}
            return kind, simulator.BusFault.model_validate(fields)
        if kind == "commutation-failure":
            return kind, simulator.CommutationFailure.model_validate(fields | {"duration_ms": random.uniform(10, 60)})
        if kind == "ac-sag":
            retained_pu = random.uniform(0, 0.9)
            return kind, simulator.AcSag(at_ms=at_ms, bus=self._pick(converters), retained_pu=retained_pu)
        if kind == "filter-switching":
            which = {"filter": random.integers(len(terminal.bay.filters)), "connect": random.random() < 0.8}
            return kind, simulator.FilterSwitching.model_validate(fields | which | {"terminal": terminal.name})
        if kind == "power-ramp":
            to_pu, duration_ms = random.uniform(0.1, 1.1), random.uniform(10, 100)
            return kind, simulator.PowerRamp(at_ms=at_ms, to_pu=to_pu, duration_ms=duration_ms)
        return kind, simulator.StartUp(at_ms=at_ms)

    def _stroke(self, ka: float) -> dict[str, Any]:
        """Nine strokes in ten are negative."""
        sign = -1 if self._random.random() < 0.9 else 1
        return {"peak_ka": sign * ka, "front_us": self.logarithmic((1, 7)), "tail_us": self.logarithmic((30, 200))}

    def _pick(self, options: Sequence[T]) -> T:
        return options[int(self._random.integers(len(options)))]
