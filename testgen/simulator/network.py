"""The network file: buses with their plant, and the links and ties between them."""

from collections import Counter
from contextvars import ContextVar
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple, Self

from pydantic import Field, field_validator, model_validator

from ied.files import read_line
from logic.line.model import POLES, EndName, Line
from logic.line.schema import Table
from logic.sequences.grid import Strategy

Name = Annotated[str, Field(min_length=1, max_length=64)]
Pole = Literal["+", "-"]
PHASES = ("a", "b", "c")
LEAST_LCC_PU = 0.05
"""Below this the ripple would break the current of a line-commutated converter."""

folder: ContextVar[Path] = ContextVar("folder")
"""Where the file being read lies, since the paths of its lines are relative to it."""


def conductors_of(line: Line) -> tuple[str, ...]:
    return PHASES if line.system == "ac" else POLES


def peak_v(line: Line) -> float:
    """One per unit of voltage to earth."""
    return line.rated_kv * 1e3 * ((2 / 3) ** 0.5 if line.system == "ac" else 1.0)


class Tank(Table):
    """An inductor, a capacitor and a resistor in parallel. Any may be left out."""

    mh: float | None = Field(default=None, ge=1e-3, le=1e5)
    uf: float | None = Field(default=None, ge=1e-4, le=1e5)
    ohm: float | None = Field(default=None, ge=1e-3, le=1e7)

    @model_validator(mode="after")
    def _not_empty(self) -> Self:
        if not (self.mh or self.uf or self.ohm):
            raise ValueError("a tank needs mh, uf or ohm")
        return self


class Filter(Table):
    """From each conductor to earth: a capacitor, an inductor, a resistor and any tanks, all in series."""

    uf: float = Field(ge=1e-4, le=1e5)
    mh: float = Field(default=0.0, ge=0, le=1e5)
    ohm: float = Field(default=0.0, ge=0, le=1e7)
    tanks: tuple[Tank, ...] = Field(default=(), max_length=3)


class Arrester(Table):
    """From each conductor to earth: open below the knee, and a resistance above it."""

    knee_pu: float = Field(default=1.8, ge=1.05, le=10)
    pu_per_ka: float = Field(default=0.02, ge=1e-4, le=1)


class Switch(Table):
    """Times that are left out are those of Dantas: 40 ms, 5 ms and 10 ms, by kind."""

    kind: Literal["ac-breaker", "dc-breaker", "disconnector"]
    closed: bool = True
    open_ms: float | None = Field(default=None, ge=0, le=60_000)
    close_ms: float | None = Field(default=None, ge=0, le=60_000)
    residual_a: float = Field(default=30.0, gt=0, le=1e4)
    """The most that a disconnector can break."""
    counter_pu: float = Field(default=1.5, ge=0.1, le=5)
    """The voltage with which a DC switch opposes the current."""
    closing_ohm: float = Field(default=0.0, ge=0, le=1e5)
    """A resistor that is in circuit for the first 20 ms."""


class Converter(Table):
    kind: Literal["lcc", "half-bridge", "full-bridge"]
    current_pu: float | None = Field(default=None, ge=-1.5, le=1.5)
    """Positive for a rectifier. Without it, the converter holds the voltage."""
    voltage_pu: float = Field(default=1.0, ge=0.5, le=1.2)
    rated_ka: float | None = Field(default=None, ge=0.01, le=40)
    poles: tuple[Pole, ...] = Field(default=("+", "-"), min_length=1, max_length=2)
    """Those in service."""
    metallic_return: bool = False
    """The idle pole's conductor joins the neutrals. Only a converter that holds the voltage earths its own."""
    reversed_polarity: bool = False
    """Of an LCC: the conductor + is the negative one."""
    restart_ms: float = Field(default=80.0, ge=10, le=10_000)
    ripple: bool = True
    droop_pu: float | None = Field(default=None, ge=0.02, le=1000)
    """Of an MMC: by default 0.05 if it holds the voltage, and none if it holds its current."""
    earthing_ohm: float = Field(default=2000.0, ge=100, le=1e9)
    """From the star point of a symmetric monopole, through which its poles come back into balance."""
    arm_mh: float | None = Field(default=None, ge=1, le=2000)
    block_pu: float = Field(default=2.0, ge=1.1, le=1000)
    ac_breaker_ms: float = Field(default=50.0, ge=0, le=60_000)

    @model_validator(mode="after")
    def _conducts(self) -> Self:
        if self.kind == "lcc" and self.current_pu is not None and abs(self.current_pu) < LEAST_LCC_PU:
            raise ValueError(f"a line-commutated converter needs a current of at least {LEAST_LCC_PU} per unit")
        if self.metallic_return and len(set(self.poles)) > 1:
            raise ValueError("a metallic return takes the conductor of an idle pole: give poles as + or - alone")
        if self.reversed_polarity and self.kind != "lcc":
            raise ValueError("only a line-commutated converter runs with reversed polarity")
        return self


class Source(Table):
    """An AC system behind its short-circuit impedance."""

    voltage_pu: float = Field(default=1.0, ge=0.1, le=1.5)
    angle_deg: float = Field(default=0.0, ge=-360, le=360)
    """Of phase a, as a cosine, at the start."""
    short_circuit_ka: float = Field(default=20.0, ge=0.1, le=1000)
    x_over_r: float = Field(default=20.0, ge=0.1, le=200)
    surge_ohm: float | None = Field(default=None, ge=1, le=1e5)
    """What a wave front sees: the other lines of the bus, in parallel."""


class Bus(Table):
    name: Name
    converter: Converter | None = None
    source: Source | None = None
    filters: tuple[Filter, ...] = Field(default=(), max_length=8)
    arrester: Arrester | None = None
    discharge_ohm: float | None = Field(default=None, ge=1, le=1e6)
    """Adds a DC breaker and this resistor from each pole to earth, named as in 7.discharge."""


class Bay(Table):
    """One end of a link. From the bus: switch, reactor, filters and arrester, sensors, line."""

    bus: Name
    terminal: Name | None = None
    """The name of the measuring point: the link's and the end's by default, as in L12.A."""
    measured: bool = True
    switch: Switch | None = None
    reactor_mh: float | None = Field(default=None, ge=0, le=5000)
    """In place of the line file's."""
    filters: tuple[Filter, ...] = Field(default=(), max_length=8)
    arrester: Arrester | None = None
    earthing_ohm: float | None = Field(default=None, ge=0.01, le=1e6)
    """Adds an earthing switch on the line side, named as in L12.A.earth."""


class Induced(Table):
    """The EMF that a parallel AC line induces along a link, lumped at the middle of the stretch that they share."""

    km: float = Field(ge=0.01)
    kv: float = Field(gt=0, le=100)
    """RMS, in the first conductor."""
    far_share: float = Field(default=0.8, ge=0, le=1)
    """Of that in each other conductor, which lies further from the AC line."""
    frequency_hz: float | None = Field(default=None, ge=10, le=400)
    """The line file's by default."""


class Link(Table):
    name: Name
    line: Line
    relay_line: Line | None = None
    """The line file that its relays are given, if that is not the truth."""
    induced: Induced | None = None
    A: Bay
    B: Bay
    ohm_per_km: float | None = Field(default=None, ge=1e-5, le=10)
    """Of one conductor, for sections with no geometry."""
    cables_apart_m: float | None = Field(default=None, ge=0.1, le=1e4)
    """Between its cables, which couples them through the earth. By default they are too far apart for that."""

    @field_validator("line", "relay_line", mode="before")
    @classmethod
    def _from_file(cls, line: Any) -> Any:
        return read_line(folder.get(Path()) / line) if isinstance(line, str) else line

    @model_validator(mode="after")
    def _possible(self) -> Self:
        if self.A.bus == self.B.bus:
            raise ValueError(f"both ends are on bus {self.A.bus!r}")
        if len({len(section.conductors) == 6 for section in self.line.sections}) > 1:
            raise ValueError("a double circuit must have six conductors in every section")
        if self.induced and self.induced.km > self.line.length_km - 0.01:
            raise ValueError(f"induced.km must lie within the line's {self.line.length_km:g} km")
        if self.relay_line and self.relay_line.system != self.line.system:
            raise ValueError(f"the relays' line file is {self.relay_line.system}, but the line is {self.line.system}")
        return self

    @property
    def twin(self) -> bool:
        """A second bipole, with stations of its own, shares some of its towers."""
        return any(section.twin for section in self.line.sections)

    @property
    def circuits(self) -> int:
        return 2 if self.twin or len(self.line.sections[0].conductors) == 6 else 1

    @property
    def terminals(self) -> tuple["Terminal", "Terminal"]:
        return (
            Terminal(self.A.terminal or f"{self.name}.A", self.line, "A", self.name, self.A),
            Terminal(self.B.terminal or f"{self.name}.B", self.line, "B", self.name, self.B),
        )


class Terminal(NamedTuple):
    """A measuring point."""

    name: str
    line: Line
    end: EndName
    link: str
    bay: Bay


class Tie(Table):
    """A reactor, resistor, capacitor and switch in series, from a bus to another or to earth."""

    name: Name
    bus: Name
    to: Name | None = None
    ohm: float = Field(default=0.0, ge=0, le=1e9)
    mh: float = Field(default=0.0, ge=0, le=1e6)
    uf: float | None = Field(default=None, ge=1e-4, le=1e6)
    switch: Switch | None = None


class Transformer(Table):
    """An ideal DC transformer between the poles of two buses, in the ratio of their ratings. It blocks no fault."""

    bus: Name
    to: Name
    ohm: float = Field(default=4.0, ge=0.01, le=1e4)
    mh: float = Field(default=400.0, ge=0, le=1e5)
    """Both are in series with it, on the side of `bus`."""


class Network(Table):
    format: Literal[1] = 1
    name: Name
    strategy: Strategy | None = None
    """Puts a busbar unit at every bus, and gives each bay what that strategy needs and the bay lacks."""
    buses: tuple[Bus, ...] = Field(min_length=2, max_length=64)
    links: tuple[Link, ...] = Field(min_length=1, max_length=64)
    ties: tuple[Tie, ...] = Field(default=(), max_length=64)
    transformers: tuple[Transformer, ...] = Field(default=(), max_length=64)

    @property
    def terminals(self) -> tuple[Terminal, ...]:
        return tuple(terminal for link in self.links for terminal in link.terminals if terminal.bay.measured)

    def relay_line(self, terminal: Terminal) -> Line:
        """The line as that terminal's relay knows it."""
        return next(link.relay_line or link.line for link in self.links if link.name == terminal.link)

    def islands(self) -> list[tuple[Line, list[Bus]]]:
        """Each set of connected buses, with the first of its lines, which gives its system and ratings."""
        group = {bus.name: {bus.name} for bus in self.buses}
        for a, b in [(link.A.bus, link.B.bus) for link in self.links] + [(t.bus, t.to) for t in self.ties if t.to]:
            joined = group[a] | group[b]
            group |= dict.fromkeys(joined, joined)
        first: dict[str, Line] = {}
        for link in self.links:
            line = first.setdefault(min(group[link.A.bus]), link.line)
            for key in ("system", "rated_kv", "frequency_hz"):
                if getattr(line, key) != getattr(link.line, key):
                    raise ValueError(
                        f"link {link.name!r} has {key} {getattr(link.line, key)} but is joined to a line "
                        f"with {getattr(line, key)}"
                    )
        if stray := [name for name, members in group.items() if min(members) not in first]:
            raise ValueError(f"bus {stray[0]!r} is joined to no link")
        return [(line, [bus for bus in self.buses if bus.name in group[name]]) for name, line in first.items()]

    @model_validator(mode="after")
    def _possible(self) -> Self:
        ends = [terminal for link in self.links for terminal in link.terminals]
        buses = [bus.name for bus in self.buses]
        switches = [t.name for t in ends] + [f"{t.name}.earth" for t in ends] + [tie.name for tie in self.ties]
        switches += [f"{bus.name}.discharge" for bus in self.buses if bus.discharge_ohm]
        for what, names in ("buses", buses), ("links", [k.name for k in self.links]), ("terminals or ties", switches):
            name, count = Counter(names).most_common(1)[0]
            if count > 1:
                raise ValueError(f"two {what} are named {name!r}")
        uses = [(f"link {t.link!r}", t.bay.bus) for t in ends]
        uses += [(f"tie {tie.name!r}", bus) for tie in self.ties for bus in (tie.bus, tie.to) if bus]
        transformed = {bus for each in self.transformers for bus in (each.bus, each.to)}
        uses += [("a transformer", bus) for bus in sorted(transformed)]
        for user, bus in uses:
            if bus not in buses:
                raise ValueError(f"{user} names bus {bus!r}, which is not among the buses")
        for tie in self.ties:
            if tie.bus == tie.to:
                raise ValueError(f"tie {tie.name!r} has both ends on bus {tie.bus!r}")
        if not self.terminals:
            raise ValueError("no end of any link is measured")
        for line, members in self.islands():
            _check_plant(line, members)
            if line.system == "ac" and (ac := {b.name for b in members} & transformed):
                raise ValueError(f"a transformer is for DC, but bus {min(ac)!r} is AC")
        return self


def _check_plant(line: Line, buses: list[Bus]) -> None:
    for bus in buses:
        if bus.source and line.system != "ac":
            raise ValueError(f"bus {bus.name!r} has an AC source on a {line.system} line")
        if bus.converter and (line.system == "ac" or (bus.converter.kind == "lcc") != (line.system == "lcc-bipole")):
            raise ValueError(f"bus {bus.name!r}: a {bus.converter.kind} converter does not suit system {line.system}")
        if bus.converter and line.system == "vsc-monopole" and len(set(bus.converter.poles)) < 2:
            raise ValueError(f"bus {bus.name!r}: a symmetric monopole cannot run on one pole")
    where = f"the part of the network with bus {buses[0].name!r}"
    if line.system == "ac":
        if not any(bus.source for bus in buses):
            raise ValueError(f"{where} has no source")
        return
    converters = [bus.converter for bus in buses if bus.converter]
    for key in "reversed_polarity", "metallic_return":
        if len({getattr(converter, key) for converter in converters}) > 1:
            raise ValueError(f"{key} must be the same for every converter in {where}")
    for pole in sorted({pole for converter in converters for pole in converter.poles}) or POLES:
        if not any(c.current_pu is None and pole in c.poles for c in converters):
            raise ValueError(f"no converter holds the voltage of pole {pole} in {where}: leave current_pu out of one")
