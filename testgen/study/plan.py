"""A study file, and the cases that it stands for. A case depends on the seed and its own number alone."""

import hashlib
import math
from collections.abc import Sequence
from itertools import product
from pathlib import Path
from typing import Any, Literal, NamedTuple, Self

import numpy as np
from pydantic import Field, field_validator, model_validator

from ied.config.elements import Portable, load_elements, origin_of
from ied.files import InputError, read_line, read_model, read_toml
from logic.busbar import Strategy
from logic.line.model import POLES, Line
from logic.line.schema import Table
from testgen.simulator import Event, Filter, MergingUnit, Network, SensorErrors, read_network, two_terminal
from testgen.simulator.channel import DIRECT, NONE, Channel
from testgen.simulator.merging_unit import ClockOffset
from testgen.simulator.network import Name
from testgen.simulator.scenario import Mode
from testgen.simulator.simulation import STEP_US
from testgen.simulator.typical import FilterName
from testgen.study import ac_built, ac_events, as_built
from testgen.study.conditions import Dice, Lot
from testgen.study.sweep import Draw, Sweep
from testgen.study.untidy import on_live_pole, untidy

_MOST_VARIED = 10_000
_COLUMNS = "at", "operate", "relay", "relay_alone", "second_pole"
"""The results give these a time or a row, as they do an element."""


class PlantFile(Table):
    file: Path
    """A line file or a network file."""
    relay_file: Path | None = None
    """The line file that the relays are given, if that is not the truth."""
    name: Name | None = None
    filters: FilterName | tuple[Filter, ...] | None = None
    reactor_mh: float | None = Field(None, ge=0.1, le=5000)
    strategy: Strategy | None = None
    """Refits a network for this one."""
    rate_hz: int = Field(96_000, ge=1000, le=1_000_000)


class Given(Mode):
    """A case that is written out, not drawn."""

    name: Name
    plant: int = Field(0, ge=0)
    events: tuple[Event, ...] = Field(min_length=1)
    noise_pu: float = Field(0.001, ge=0, le=1)
    bandwidth_hz: float | None = Field(None, ge=100, le=1e7)
    sensors: dict[str, SensorErrors] = Field(default_factory=dict)
    clock_offset_us: dict[str, ClockOffset] = Field(default_factory=dict)
    channel: bool | Channel = True
    vary: dict[str, list[Any]] = Field(default_factory=dict)
    """Keys of its events, each with the values to take. The case is run for every combination."""

    def expanded(self) -> list["Given"]:
        if math.prod(map(len, self.vary.values())) > _MOST_VARIED:
            raise ValueError(f"case {self.name!r} has more than {_MOST_VARIED:,} combinations")
        events = [event.model_dump() for event in self.events]
        if stray := set(self.vary) - {key for event in events for key in event}:
            raise ValueError(f"case {self.name!r} varies {min(stray)}, which none of its events has")
        combinations = (dict(zip(self.vary, values, strict=True)) for values in product(*self.vary.values()))
        varied = ([event | {k: v for k, v in each.items() if k in event} for event in events] for each in combinations)
        return [Given.model_validate(dict(self) | {"events": own, "vary": {}}) for own in varied]


class StudyFile(Table):
    format: Literal[1] = 1
    name: Name
    seed: int = Field(1, ge=0)
    plants: tuple[PlantFile, ...] = Field(min_length=1, max_length=64)
    sweep: Sweep | None = None
    cases: tuple[Given, ...] = ()
    after_ms: float = Field(200, ge=10, le=60_000)
    """How long after its event a fault's first trip is marked. The default is past the first back-up stages."""
    watch: Literal["sequence", "short"] = "sequence"
    """A case runs on until it has settled, and is judged whole; or it stops there, to compare the wave elements."""
    step_us: float = Field(STEP_US, ge=0.1, le=50)
    """The solver's longest step. It takes three to a sample in any case."""
    channel: bool = True
    settings: dict[str, Any] = Field(default_factory=dict)
    elements: tuple[Path, ...] = Field((), max_length=64)
    """Python files, whose elements are compared with the built-in ones."""

    @field_validator("cases")
    @classmethod
    def _expanded(cls, cases: tuple[Given, ...]) -> tuple[Given, ...]:
        return tuple(each for case in cases for each in case.expanded())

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
    relay_line: Line | None = None

    def network(self, load_pu: float = 1.0, **mode: Any) -> Network:
        """`mode` takes options of `two_terminal`. A network file fixes its own load and mode."""
        if isinstance(self.source, Network):
            return self.source
        return two_terminal(self.source, load_pu, filters=self.entry.filters, relay_line=self.relay_line, **mode)


class Case(NamedTuple):
    number: int
    name: str
    plant: str
    network: Network
    events: tuple[Event, ...]
    unit: MergingUnit
    load_pu: float
    channel: Channel
    seed: int
    conditions: dict[str, str]
    """Those that it drew, each with its values in words."""


class Study(NamedTuple):
    """All that a worker needs, with no file to read."""

    file: StudyFile
    plants: tuple[Plant, ...]
    elements: Portable = Portable()

    @property
    def size(self) -> int:
        sweep = self.file.sweep
        return len(self.file.cases) + (sweep.faults + sweep.others if sweep else 0)

    @property
    def fingerprint(self) -> str:
        """Equal for two studies with the same cases and elements, wherever their files lie."""
        parts = [self.file.model_dump_json(exclude={"plants": {"__all__": {"file", "relay_file"}}, "elements": True})]
        parts += [self.elements.fingerprint, *(p.relay_line.model_dump_json() for p in self.plants if p.relay_line)]
        return hashlib.sha256("".join(parts + [p.source.model_dump_json() for p in self.plants]).encode()).hexdigest()

    def case(self, number: int) -> Case:
        random = np.random.default_rng([self.file.seed, number])
        seed, channel = int(random.integers(1 << 62)), DIRECT if self.file.channel else NONE
        if number < len(self.file.cases):
            given = self.file.cases[number]
            plant = self.plants[given.plant]
            chain = {key: getattr(given, key) for key in ("noise_pu", "bandwidth_hz", "sensors", "clock_offset_us")}
            unit = MergingUnit(rate_hz=plant.entry.rate_hz, **chain)
            network = plant.network(**{key: getattr(given, key) for key in Mode.model_fields})
            if self.file.channel and given.channel is not True:
                channel = given.channel or NONE
            return Case(number, given.name, plant.name, network, given.events, unit, given.load_pu, channel, seed, {})
        sweep, plant = self.file.sweep, self.plants[number % len(self.plants)]
        assert sweep is not None
        load_pu = float(random.uniform(*sweep.load_pu) * random.choice([-1, 1]))
        lot = Lot(sweep.conditions, self.file.seed, number)
        mode = as_built.operating_mode(lot, plant.source) if isinstance(plant.source, Line) else {}
        draw = Draw(random, sweep, plant.network(load_pu, **mode))
        # A stream of its own, so that the share of passing faults changes nothing else in a case.
        passing = np.random.default_rng([self.file.seed, number, 1]).random() < sweep.passing
        passing &= self.file.watch == "sequence"
        name, event = draw.fault(passing) if number - len(self.file.cases) < sweep.faults else draw.other()
        unit = MergingUnit(rate_hz=plant.entry.rate_hz, noise_pu=draw.logarithmic(sweep.noise_pu))
        if any(link.line.system == "ac" for link in draw.network.links):
            events: tuple[Event, ...] = (event,)
            if self.file.watch == "sequence":
                dice = Dice(np.random.default_rng([self.file.seed, number, 2]))
                name, events = ac_events.with_switching(dice, draw.network, name, event, sweep.energised)
            network = ac_built.as_built(lot, draw.network, events)
            unit = ac_built.measuring(lot, network, unit)
        else:
            network, poles = as_built.as_built(lot, draw.network, unit.rate_hz), mode.get("poles", POLES)
            events = untidy(lot, network, on_live_pole(event, poles), poles)
            unit = as_built.measuring(lot, network, unit)
        channel = as_built.channel_of(lot, event.at_ms) if self.file.channel else channel
        return Case(number, name, plant.name, network, events, unit, load_pu, channel, seed, lot.drawn)


def read_study(path: Path, elements: Sequence[Path] = (), **changes: Any) -> Study:
    """A study file, or a line or network file with the default sweep. `changes` are fields of the two, or None.

    `elements` are files to load beside those that it names.
    """
    if "plants" in read_toml(path):
        file = read_model(path, StudyFile)
    else:
        file = StudyFile(name=path.stem[:64], plants=(PlantFile(file=Path(path.name)),), sweep=Sweep())
    changes = {name: value for name, value in changes.items() if value is not None}
    if sweep := {name: changes.pop(name) for name in list(changes) if name in Sweep.model_fields}:
        own = (file.sweep or Sweep(faults=0, others=0)).model_dump()
        if isinstance(sweep.get("conditions"), dict):
            sweep["conditions"] = own["conditions"] | sweep["conditions"]
        changes["sweep"] = own | sweep
    file = StudyFile.model_validate(dict(file) | changes)
    plants = tuple(_plant(path, entry) for entry in file.plants)
    for case in (case for case in file.cases if isinstance(plants[case.plant].source, Network)):
        if case.voltage_pu != 1 or case.reversed_polarity or case.metallic_return or case.induced:
            raise InputError(f"{path}: case {case.name!r} is on a network file, which says itself how it is run")
    kinds = load_elements([*(path.parent / each for each in file.elements), *elements])
    for kind in kinds:
        if kind.name in _COLUMNS:
            raise InputError(f"{origin_of(kind)}: {kind.__name__}: the name {kind.name!r} is taken by a study's column")
    return Study(file, plants, Portable(kinds))


def _plant(study: Path, entry: PlantFile) -> Plant:
    path = study.parent / entry.file
    if "links" in read_toml(path):
        if entry.filters is not None or entry.reactor_mh:
            raise InputError(f"{study}: {entry.file} is a network file, which has its own filters and reactors")
        if entry.relay_file:
            raise InputError(f"{study}: {entry.file} is a network file, in which each link names its own relay_line")
        network = read_network(path, entry.strategy)
        return Plant(entry.name or network.name, network, entry)
    if entry.strategy:
        raise InputError(f"{study}: {entry.file} is a line file, but a strategy is for a network")
    line = read_line(path)
    if entry.reactor_mh:
        ends = {end: line.end(end).model_copy(update={"reactor_mh": entry.reactor_mh}) for end in "AB"}
        line = Line.model_validate(dict(line) | {"ends": ends})
    relay_line = read_line(study.parent / entry.relay_file) if entry.relay_file else None
    return Plant(entry.name or line.name, line, entry, relay_line)
