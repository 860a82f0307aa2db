"""The line file: ratings, ends, and sections from A to B."""

import math
from itertools import accumulate, combinations
from typing import Any, Literal, Self

from pydantic import Field, ValidationError, ValidationInfo, field_validator, model_validator

from logic.line.schema import Table
from logic.line.sequence import SequenceData, wave_modes

EndName = Literal["A", "B"]
POLES = ("+", "-")
PHASES = ("a", "b", "c")
DC_CHANNELS = ("VP", "VN", "IP", "IN")
AC_CHANNELS = ("VA", "VB", "VC", "IA", "IB", "IC")
MOST_DELAY_US = 2000
_RISE_BANDWIDTH = 0.35
_LEAST_REACTOR_MH = 0.1
_BOTH_SEQUENCES = "give both `positive` and `zero`"


def other_end(end: EndName) -> EndName:
    return "B" if end == "A" else "A"


class Mode(Table):
    """One mode of propagation, at 10 kHz."""

    surge_ohm: float = Field(ge=5, le=2000)
    km_per_ms: float = Field(ge=30, le=300)


class Conductor(Table):
    """A wire or a bundle. Radius and resistance are those of one wire; the height is the mean over a span."""

    x_m: float = Field(ge=-500, le=500)
    height_m: float = Field(gt=0, le=500)
    radius_m: float = Field(ge=0.001, le=0.2)
    dc_ohm_per_km: float = Field(gt=0, le=100)
    bundle: int = Field(1, ge=1, le=16)
    spacing_m: float = Field(0.0, ge=0, le=5)

    @property
    def circle_m(self) -> float:
        """Radius of the circle on which the wires of the bundle lie."""
        return self.spacing_m / (2 * math.sin(math.pi / self.bundle)) if self.bundle > 1 else 0.0

    @model_validator(mode="after")
    def _fits(self) -> Self:
        if self.bundle > 1 and self.spacing_m <= 2 * self.radius_m:
            raise ValueError("the wires of the bundle overlap: spacing_m must exceed twice radius_m")
        if self.height_m <= self.circle_m + self.radius_m:
            raise ValueError("the conductor touches the earth")
        return self


class Cable(Table):
    """A single-core cable with an earthed sheath, one to a conductor."""

    core_radius_m: float = Field(gt=0, le=0.2)
    core_ohm_m: float = Field(gt=0, le=1e-5)
    insulation_radius_m: float = Field(gt=0, le=0.5)
    permittivity: float = Field(ge=1, le=20)
    sheath_radius_m: float = Field(gt=0, le=0.5)
    sheath_ohm_m: float = Field(gt=0, le=1e-4)

    @model_validator(mode="after")
    def _nested(self) -> Self:
        if not self.core_radius_m < self.insulation_radius_m < self.sheath_radius_m:
            raise ValueError("the radii must grow from core to insulation to sheath")
        return self


class Section(Table):
    kind: Literal["overhead", "cable"]
    length_km: float = Field(ge=0.1, le=10_000)
    positive: SequenceData | None = None
    zero: SequenceData | None = None
    """On AC. With these two, a line file may leave out the next two."""
    aerial: Mode
    ground: Mode
    earth_ohm_m: float = Field(100.0, ge=0.1, le=100_000)
    conductors: tuple[Conductor, ...] = Field((), max_length=6)
    earth_wires: tuple[Conductor, ...] = Field((), max_length=4)
    cable: Cable | None = None

    @property
    def has_geometry(self) -> bool:
        return bool(self.conductors or self.cable)

    @property
    def twin(self) -> bool:
        """Its towers carry a second bipole, whose conductors come after its own two."""
        return len(self.conductors) == 2 * len(POLES)

    @property
    def travel_ms(self) -> float:
        return self.length_km / self.aerial.km_per_ms

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if bool(self.positive) != bool(self.zero):
            raise ValueError(_BOTH_SEQUENCES)
        if self.kind == "cable" and (self.conductors or self.earth_wires):
            raise ValueError("a cable section takes `cable`, not `conductors` or `earth_wires`")
        if self.kind == "overhead" and self.cable:
            raise ValueError("an overhead section takes `conductors`, not `cable`")
        for a, b in combinations(self.conductors + self.earth_wires, 2):
            if math.hypot(a.x_m - b.x_m, a.height_m - b.height_m) <= a.circle_m + a.radius_m + b.circle_m + b.radius_m:
                raise ValueError(f"two conductors touch near x_m = {a.x_m:g}, height_m = {a.height_m:g}")
        return self


class Sensor(Table):
    """With its merging unit. Its band ends as that of a second-order Butterworth filter does."""

    delay_us: float = Field(0.0, ge=0, le=MOST_DELAY_US)
    """What the time stamps leave out."""
    bandwidth_hz: float | None = Field(None, ge=500, le=1e7)
    """The −3 dB point."""

    @property
    def lag_us(self) -> float:
        """By which it holds a slow wave back: its delay, and the filter's."""
        return self.delay_us + (1e6 * math.sqrt(2) / (2 * math.pi * self.bandwidth_hz) if self.bandwidth_hz else 0.0)

    @property
    def rise_us(self) -> float:
        """From 10 to 90 % of a step."""
        return _RISE_BANDWIDTH * 1e6 / self.bandwidth_hz if self.bandwidth_hz else 0.0


class End(Table):
    reactor_mh: float = Field(0.0, ge=0, le=5000)
    """On DC."""
    filter_uf: float = Field(0.0, ge=0, le=1000)
    """The least capacitance of the DC filters in service, for one pole. With none, thresholds assume the worst."""
    voltage_sensor: Sensor = Sensor()
    current_sensor: Sensor = Sensor()
    shunt_mvar: float = Field(0.0, ge=0, le=2000)
    """On AC: a line reactor beyond the current sensor, at rated voltage."""

    @property
    def lag_us(self) -> float:
        """Of the later sensor. The relay holds the other's samples back to match."""
        return max(self.voltage_sensor.lag_us, self.current_sensor.lag_us)


class Tower(Table):
    name: str = Field(min_length=1, max_length=64)
    km: float = Field(ge=0)
    """From A, along the conductor."""


class Stretch(Table):
    """A part of the line in which a fault must not be restarted, such as a crossing. A cable is one anyway."""

    name: str = Field(min_length=1, max_length=64)
    from_km: float = Field(ge=0)
    to_km: float = Field(ge=0)


class SeriesCapacitor(Table):
    """In each phase of an AC line. One at an end lies on the line side of the sensors."""

    km: float = Field(ge=0)
    ohm: float = Field(gt=0, le=500)
    """Its reactance at the line's frequency."""
    gap_pu: float = Field(2.5, ge=1, le=20)
    """Its spark gap flashes over at this many times the voltage of the rated current."""


class Line(Table):
    format: Literal[1] = 1
    name: str = Field(min_length=1, max_length=64)
    system: Literal["lcc-bipole", "vsc-monopole", "vsc-bipole", "ac"]
    rated_kv: float = Field(ge=1, le=1500)
    rated_ka: float = Field(ge=0.01, le=20)
    frequency_hz: float = Field(50.0, ge=10, le=400)
    ends: dict[EndName, End] = Field(default_factory=dict)
    sections: tuple[Section, ...] = Field(min_length=1, max_length=32)
    towers: tuple[Tower, ...] = Field((), max_length=20_000)
    stretches: tuple[Stretch, ...] = Field((), max_length=256)
    series_capacitors: tuple[SeriesCapacitor, ...] = Field((), max_length=8)

    @property
    def length_km(self) -> float:
        return sum(section.length_km for section in self.sections)

    @property
    def travel_ms(self) -> float:
        """Time that an aerial wave takes from end to end."""
        return sum(section.travel_ms for section in self.sections)

    @property
    def ground_lag_ms(self) -> float:
        """How far the ground mode falls behind the aerial one over the whole line, at 10 kHz."""
        return max(0.0, sum(s.length_km / s.ground.km_per_ms for s in self.sections) - self.travel_ms)

    @property
    def filtered(self) -> bool:
        """A station has a filter on the line. One with thyristor bridges is taken to, whatever the file says."""
        return self.line_commutated or any(each.filter_uf for each in self.ends.values())

    @property
    def line_commutated(self) -> bool:
        """Its converters are thyristor bridges, which clear a fault by retarding and carry nothing once blocked."""
        return self.system == "lcc-bipole"

    @property
    def channels(self) -> tuple[str, ...]:
        return AC_CHANNELS if self.system == "ac" else DC_CHANNELS

    @property
    def conductors(self) -> tuple[str, ...]:
        return PHASES if self.system == "ac" else POLES

    @property
    def no_restart(self) -> tuple[Stretch, ...]:
        """The marked stretches and the cables."""
        ends_km = accumulate(section.length_km for section in self.sections)
        cables = ((km - s.length_km, km) for s, km in zip(self.sections, ends_km, strict=True) if s.kind == "cable")
        return self.stretches + tuple(Stretch(name="the cable", from_km=max(0, a), to_km=b) for a, b in cables)

    def end(self, end: str) -> End:
        """An AC line need say nothing of its ends."""
        return next((each for name, each in self.ends.items() if name == end), End())

    def from_a_km(self, end: EndName, km: float) -> float:
        return km if end == "A" else self.length_km - km

    def sections_from(self, end: EndName) -> tuple[Section, ...]:
        return self.sections if end == "A" else self.sections[::-1]

    @field_validator("sections", mode="before")
    @classmethod
    def _with_waves(cls, sections: Any, info: ValidationInfo) -> Any:
        if not isinstance(sections, list | tuple):
            return sections
        return [_with_waves(each, k, info.data.get("frequency_hz", 50.0)) for k, each in enumerate(sections)]

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if self.system != "ac" and any(section.positive for section in self.sections):
            raise ValueError("only an AC line can be given by `positive` and `zero`")
        if self.system != "ac" and any(end.shunt_mvar for end in self.ends.values()):
            raise ValueError("only an AC line can have shunt_mvar")
        for end in ("A", "B") if self.system != "ac" else ():
            if self.end(end).reactor_mh < _LEAST_REACTOR_MH:
                raise ValueError(f"a DC line needs [ends.{end}] with its reactor_mh, of {_LEAST_REACTOR_MH} or more")
        if self.series_capacitors and self.system != "ac":
            raise ValueError("only an AC line can have series_capacitors")
        places = [("a series capacitor", c.km, c.km) for c in self.series_capacitors]
        places += [(f"tower {t.name!r}", t.km, t.km) for t in self.towers]
        for what, from_km, to_km in places + [(f"stretch {s.name!r}", s.from_km, s.to_km) for s in self.stretches]:
            if not from_km <= to_km <= self.length_km + 1e-6:
                raise ValueError(f"{what} must lie in order within the line's {self.length_km:g} km")
        counts = (3, 6) if self.system == "ac" else (2, 4)
        for number, section in enumerate(self.sections):
            if section.conductors and len(section.conductors) not in counts:
                raise ValueError(
                    f"sections[{number}] has {len(section.conductors)} conductors; "
                    f"system {self.system} takes {' or '.join(map(str, counts))}"
                )
        return self


def _with_waves(section: Any, number: int, frequency_hz: float) -> Any:
    """A section's table, with the modes that it leaves to its sequence data."""
    if not isinstance(section, dict) or {"aerial", "ground"} <= section.keys():
        return section
    try:
        given = [SequenceData.model_validate(section[key]) for key in ("positive", "zero") if key in section]
    except ValidationError:
        return section  # It will be refused, under the key that is wrong.
    try:
        if len(given) == 1:
            raise ValueError(_BOTH_SEQUENCES)
        return wave_modes(section.get("kind", ""), given[0], given[1], frequency_hz) | section if given else section
    except ValueError as error:
        details: Any = {"type": "value_error", "loc": (number,), "input": section, "ctx": {"error": error}}
        raise ValidationError.from_exception_data("", [details]) from None
