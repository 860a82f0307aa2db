"""What a study sweeps over, and how one event is drawn from that."""

import math
from collections.abc import Sequence
from typing import Annotated, Any, Literal, Self, TypeVar

import numpy as np
from pydantic import AfterValidator, Field, model_validator

from logic.line.schema import Table
from testgen import simulator
from testgen.simulator import Event, Network
from testgen.simulator.network import Bus, conductors_of
from testgen.study import ac_events
from testgen.study.ac_events import far_side
from testgen.study.conditions import Conditions, Dice
from testgen.study.untidy import withstood

MAX_CASES = 1_000_000
_DC_KINDS = ("+", "-", "+", "-", "+-")
_AC_KINDS = ("a", "b", "c", "a", "b", "c", "ab", "bc", "ac", "abg", "bcg", "acg", "abc", "abcg")
_AC_LEAD_MS = 40
"""An AC relay takes this much longer to arm."""
_GRID_RAMP_PU = 0.3
"""The most by which a station of a grid is moved at once: the one that holds the voltage must take it up."""

T = TypeVar("T")
Other = Literal[
    "next-line",
    "gap-flashover",
    "lightning",
    "bus-fault",
    "commutation-failure",
    "ac-sag",
    "filter-switching",
    "power-ramp",
    "start-up",
    "twin-fault",
    "parallel-circuit",
    "energisation",
    "power-swing",
]
_ON_TWIN: tuple[Other, ...] = ("twin-fault",) * 4
"""Where there is a second bipole, its faults are the hard events, so they are drawn most."""
_OTHERS: dict[str, tuple[Other, ...]] = {
    "lcc": ("lightning", "bus-fault", "commutation-failure", "ac-sag", "filter-switching", "power-ramp", "start-up"),
    "vsc": ("lightning", "bus-fault", "ac-sag", "filter-switching", "power-ramp"),
    # Faults on the lines beyond are the hard ones, so they are drawn most.
    "ac": ("next-line",) * 7
    + ("parallel-circuit",) * 5
    + ("bus-fault", "energisation") * 2
    + ("power-swing", "lightning", "gap-flashover"),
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
    """By default up to 1000 Ω on an overhead DC line, 100 Ω with a cable, and 300 Ω on AC."""
    conductors: tuple[str, ...] = Field(())
    """Such as "+-" or "ab", with a final g for two phases and earth. By default all kinds, most on one conductor."""
    source_ka: Span | None = None
    """Gives each AC source of the network a short-circuit current from this range."""
    flashovers: float = Field(0.15, ge=0, le=1)
    """The share of single-conductor faults on overhead sections that begin with lightning."""
    energised: float = Field(0.08, ge=0, le=1)
    """The share of faults on AC lines that the line is energised onto."""
    passing: float = Field(0.5, ge=0, le=1)
    """The share of faults on overhead sections whose arc goes out once nothing feeds it. A cable does not heal."""
    inception_ms: Span = (20, 40)
    load_pu: Span = (0.1, 1)
    noise_pu: Span = (0.0003, 0.003)
    stroke_ka: Span = (2, 15)
    events: tuple[Other, ...] | None = Field(None, min_length=1)
    """The kinds of the others; all that the plant can have, by default."""
    conditions: Conditions = Conditions()
    """Of a line in service."""

    @model_validator(mode="after")
    def _within(self) -> Self:
        if self.position[1] > 1 or self.noise_pu[1] > 1 or self.stroke_ka[1] > 100:
            raise ValueError("position and noise_pu go up to 1, and stroke_ka to 100")
        return self


class Draw:
    """Draws one event for a network."""

    def __init__(self, random: np.random.Generator, sweep: Sweep, network: Network) -> None:
        self._random, self._sweep, self.network = random, sweep, network
        self._link = self._pick([link for link in network.links if link.A.measured or link.B.measured])
        self._ac = self._link.line.system == "ac"
        self._conductors = sweep.conductors or (_AC_KINDS if self._ac else _DC_KINDS)
        if sweep.source_ka:
            self.network = network.model_copy(update={"buses": tuple(map(self._with_source, network.buses))})
        self._at_ms = float(random.uniform(*sweep.inception_ms)) + (_AC_LEAD_MS if self._ac else 0)
        self._km = float(random.uniform(*sweep.position)) * self._link.line.length_km
        sections = self._link.line.sections
        section = sections[int(np.searchsorted(np.cumsum([s.length_km for s in sections[:-1]]), self._km))]
        self._overhead = section.kind == "overhead"
        self._cable = any(s.kind == "cable" for s in sections)

    def logarithmic(self, span: tuple[float, float]) -> float:
        least = max(span[0], span[1] * 1e-4)
        return math.exp(self._random.uniform(math.log(least), math.log(span[1]))) if span[1] else 0.0

    def fault(self, passing: bool) -> tuple[str, Event]:
        sweep, random = self._sweep, self._random
        conductors, span = (
            self._pick(self._conductors),
            sweep.ohm or (0.1, 100 if self._cable else 300 if self._ac else 1000),
        )
        place = {"at_ms": self._at_ms, "link": self._link.name, "km": self._km}
        place |= {"lasting": not (passing and self._overhead)}
        if len(conductors) == 1 and self._overhead and random.random() < sweep.flashovers:
            stroke = self._stroke(2 * self.logarithmic(sweep.stroke_ka)) | {"conductor": conductors}
            ohm = min(self.logarithmic((5, 50)), span[1])
            return "flashover", simulator.Lightning.model_validate(place | stroke | {"flashover": True, "ohm": ohm})
        # Half are spread evenly, which favours the hard ones, and half by decades.
        ohm = float(random.uniform(*span)) if random.random() < 0.5 else self.logarithmic(span)
        return "fault", simulator.Fault.model_validate(place | _short(conductors) | {"ohm": ohm})

    def other(self) -> tuple[str, Event]:
        random, link = self._random, self._link
        terminal = self._pick(link.terminals)
        converters = [bus.name for bus in self.network.buses if bus.converter]
        others = [k for k in self.network.links if not (k.A.measured or k.B.measured) or (k is link and k.circuits > 1)]
        needs = {"lightning": self._overhead, "filter-switching": terminal.bay.filters, "next-line": others}
        needs |= {"gap-flashover": link.line.series_capacitors, "parallel-circuit": link.circuits > 1}
        needs |= {"energisation": link.A.switch and link.B.switch, "power-swing": far_side(self.network, link)}
        possible = [kind for kind in _OTHERS[link.line.system[:3]] if needs.get(kind, True)]
        possible += _ON_TWIN if link.twin and self._overhead else ()
        wanted = [kind for kind in possible if kind in (self._sweep.events or possible)]
        kind = self._pick(wanted) if wanted else "bus-fault"
        at_ms, conductors = self._at_ms, self._pick(self._conductors)
        if kind == "lightning":
            stroke = self._stroke(self.logarithmic(self._sweep.stroke_ka))
            fields = {"link": link.name, "km": self._km, "conductor": self._pick(conductors_of(link.line)), **stroke}
            event = simulator.Lightning.model_validate({"at_ms": at_ms} | fields)
            # The range of strokes suits 400 kV and more; a grid's lines have less insulation.
            return kind, withstood(event, link) if self.network.strategy else event
        if kind == "twin-fault":
            place = {"at_ms": at_ms, "link": link.name, "km": self._km, "circuit": 2, "lasting": random.random() < 0.5}
            ohm = self.logarithmic((0.1, 100))
            return kind, simulator.Fault.model_validate(place | _short(conductors) | {"ohm": ohm})
        fields = {"at_ms": at_ms, "conductors": conductors.removesuffix("g")}
        if kind == "gap-flashover":
            device = f"{link.name}.capacitor{random.integers(len(link.line.series_capacitors))}"
            return kind, simulator.Operation.model_validate(fields | {"device": device, "action": "close"})
        if kind == "energisation":
            return kind, ac_events.energisation(Dice(random), link, at_ms)
        if kind == "power-swing":
            return kind, ac_events.power_swing(Dice(random), self.network, link, at_ms)
        if kind in ("next-line", "parallel-circuit"):
            other = self._pick(others) if kind == "next-line" else link
            place = {"link": other.name, "km": random.uniform(0, other.line.length_km), "circuit": 1 + (other is link)}
            ohm = self.logarithmic((0.1, 100))
            return kind, simulator.Fault.model_validate(fields | place | _short(conductors) | {"ohm": ohm})
        if kind == "bus-fault":
            fields |= _short(conductors)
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
        if kind == "power-ramp" and self.network.strategy:
            orders = {b.name: b.converter.current_pu for b in self.network.buses if b.converter}
            bus = self._pick([name for name, order in orders.items() if order is not None] or list(orders))
            to_pu = float(np.clip((orders[bus] or 0) + random.uniform(-_GRID_RAMP_PU, _GRID_RAMP_PU), -1, 1))
            return kind, simulator.PowerRamp(at_ms=at_ms, bus=bus, to_pu=to_pu, duration_ms=random.uniform(10, 100))
        if kind == "power-ramp":
            to_pu, duration_ms = random.uniform(0.1, 1.1), random.uniform(10, 100)
            return kind, simulator.PowerRamp(at_ms=at_ms, to_pu=to_pu, duration_ms=duration_ms)
        return kind, simulator.StartUp(at_ms=at_ms)

    def _with_source(self, bus: Bus) -> Bus:
        assert self._sweep.source_ka is not None
        changed = {"short_circuit_ka": max(0.1, self.logarithmic(self._sweep.source_ka))}
        return bus.model_copy(update={"source": bus.source and bus.source.model_copy(update=changed)})

    def _stroke(self, ka: float) -> dict[str, Any]:
        """Nine strokes in ten are negative."""
        sign = -1 if self._random.random() < 0.9 else 1
        return {"peak_ka": sign * ka, "front_us": self.logarithmic((1, 7)), "tail_us": self.logarithmic((30, 200))}

    def _pick(self, options: Sequence[T]) -> T:
        return options[int(self._random.integers(len(options)))]


def _short(kind: str) -> dict[str, Any]:
    return {"conductors": kind.removesuffix("g"), "earthed": kind.endswith("g") or None}
