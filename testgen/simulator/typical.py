"""Typical plant for a line file on its own, and the reader that takes either kind of file."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal, cast

from pydantic import BaseModel, ValidationError

from ied.files import InputError, explain, read_line, read_model
from logic.line.model import Line
from logic.sequences.grid import Strategy
from testgen.simulator.grid import equip
from testgen.simulator.modes import resistance_ohm
from testgen.simulator.network import (
    Arrester,
    Bay,
    Bus,
    Converter,
    Filter,
    Induced,
    Link,
    Network,
    Pole,
    Source,
    Switch,
    Tank,
    folder,
    peak_v,
)

FilterName = Literal["naidoo", "shu", "none"]


class _Outline(BaseModel):
    """Just enough to tell a network file from a line file."""

    buses: object = None
    links: object = None


def read_network(path: Path, strategy: Strategy | None = None, **plant: Any) -> Network:
    """A network file, or a line file with typical plant, for which `plant` takes the options of `two_terminal`.

    A `strategy` other than the file's own refits the network for it.
    """
    line, network = read_bare_line(path), None
    if not line:
        if plant:
            raise InputError(f"{path}: a network file describes its own plant, so {next(iter(plant))} does not apply")
        token = folder.set(path.parent)
        try:
            network = read_model(path, Network)
        finally:
            folder.reset(token)
    try:
        return equip(two_terminal(line, **plant) if line else cast(Network, network), strategy)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def read_bare_line(path: Path) -> Line | None:
    """The line of a line file, or None for a network file."""
    return None if read_model(path, _Outline).model_fields_set else read_line(path)


def two_terminal(
    line: Line,
    load_pu: float = 1.0,
    *,
    filters: FilterName | Sequence[Filter] | None = None,
    poles: Sequence[Pole] = ("+", "-"),
    bridge: Literal["half-bridge", "full-bridge"] = "half-bridge",
    arresters: bool = True,
    ripple: bool = True,
    voltage_pu: float = 1.0,
    reversed_polarity: bool = False,
    metallic_return: bool = False,
    induced: Induced | None = None,
    relay_line: Line | None = None,
) -> Network:
    """The line between buses A and B. Power flows from A, at `voltage_pu`, or from B if `load_pu` is negative.

    `filters` defaults to Naidoo's on an LCC line and to none on the others. One pole alone returns its current through
    the earth, or with `metallic_return` through the other's conductor.
    """
    lcc = line.system == "lcc-bipole"
    if filters is None:
        filters = "naidoo" if lcc else "none"
    if line.system == "ac" and (voltage_pu != 1 or reversed_polarity or metallic_return):
        raise InputError("a reduced voltage, reversed polarity and a metallic return are for DC lines")
    try:
        if line.system == "ac":
            buses, switch = _sources(line, load_pu), Switch(kind="ac-breaker")
        else:
            like = Converter(
                kind="lcc" if lcc else bridge,
                poles=tuple(poles),
                ripple=ripple,
                voltage_pu=voltage_pu,
                reversed_polarity=reversed_polarity,
                metallic_return=metallic_return,
            )
            buses = _converters(line, load_pu, like)
            closing_ohm = line.rated_kv / line.rated_ka
            switch = Switch(kind="disconnector") if lcc else Switch(kind="dc-breaker", closing_ohm=closing_ohm)
        a, b = (
            Bay(
                bus=end,
                terminal=end,
                switch=switch,
                filters=_filters(filters, line.frequency_hz) if isinstance(filters, str) else tuple(filters),
                arrester=Arrester(knee_pu=2.3 if line.system == "ac" else 1.8) if arresters else None,
            )
            for end in "AB"
        )
        link = Link(name=line.name, line=line, A=a, B=b, induced=induced, relay_line=relay_line)
        return Network(name=line.name, buses=buses, links=(link,))
    except ValidationError as error:
        raise InputError(explain(error, Network)) from None


def _converters(line: Line, load_pu: float, like: Converter) -> tuple[Bus, Bus]:
    drop_pu = resistance_ohm(line) * abs(load_pu) * line.rated_ka / line.rated_kv * (1 + like.metallic_return)
    if drop_pu > 0.4:
        raise InputError(f"a load of {load_pu:g} per unit would drop {drop_pu:.0%} of the voltage along the line")
    sender = Converter.model_validate(like.model_dump() | {"current_pu": abs(load_pu)})
    receiver = Converter.model_validate(like.model_dump() | {"voltage_pu": like.voltage_pu - drop_pu})
    a, b = (sender, receiver) if load_pu >= 0 else (receiver, sender)
    return Bus(name="A", converter=a), Bus(name="B", converter=b)


def _sources(line: Line, load_pu: float) -> tuple[Bus, Bus]:
    source = Source(surge_ohm=max(section.aerial.surge_ohm for section in line.sections))
    rms_v = peak_v(line) / math.sqrt(2)
    henry = sum(section.aerial.surge_ohm * section.travel_ms * 1e-3 for section in line.sections)
    reactance_ohm = 2 * math.pi * line.frequency_hz * henry + 2 * rms_v / (source.short_circuit_ka * 1e3)
    # Two equal sources δ apart drive I = 2·V·sin(δ/2)/X, and the power is greatest at δ = 90°.
    sine = load_pu * line.rated_ka * 1e3 * reactance_ohm / (2 * rms_v)
    if not abs(sine) < math.sqrt(0.5):
        raise InputError(f"a load of {load_pu:g} per unit is beyond the line's limit of stability")
    lagging = source.model_copy(update={"angle_deg": -2 * math.degrees(math.asin(sine))})
    return Bus(name="A", source=source), Bus(name="B", source=lagging)


def _filters(name: str, frequency_hz: float) -> tuple[Filter, ...]:
    if name == "naidoo":
        # His arrangement with typical values: 1 µF each, tuned to the 12th (Q = 50) and the 24th (Q = 2) harmonic.
        omega_12, omega_24 = (2 * math.pi * frequency_hz * harmonic for harmonic in (12, 24))
        return (
            Filter(uf=1.0, mh=1e9 / omega_12**2, ohm=1e6 / omega_12 / 50),
            Filter(uf=1.0, tanks=(Tank(mh=1e9 / omega_24**2, ohm=2e6 / omega_24),)),
        )
    if name == "shu":
        # The paper gives no resistors; these stand for the losses of the coils.
        return (
            Filter(uf=0.9, mh=39.09, ohm=3.0, tanks=(Tank(mh=19.545, uf=1.8, ohm=1e4),)),
            Filter(uf=0.9, mh=26.06, ohm=3.0, tanks=(Tank(mh=34.75, uf=0.675, ohm=1e4),)),
        )
    if name != "none":
        raise InputError(f"filters must be naidoo, shu or none, not {name!r}")
    return ()
