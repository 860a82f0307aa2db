"""Draws how an AC line was built and is run: its reactors, sources, load, line file, transformers and clocks."""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

from logic.line.model import Line
from logic.line.power_frequency import sequence_data
from testgen.simulator import Energisation, Event, MergingUnit, Network, SensorErrors, Terminal
from testgen.simulator.network import Bus, Link
from testgen.study import as_built as any_line
from testgen.study.ac_events import far_side
from testgen.study.conditions import Dice, Lot

_COMPENSATED, _AT_ONE_END = (0.3, 0.8), 0.3
"""The share of the line's charging that its reactors take."""
_WEAK_PU, _WEAK_DAMPING = (0.2, 1.5), 2
"""A weak source's short-circuit current, of the line's rated one; and its load's resistance over its reactance."""
_LOAD = -1.4, 1.4
"""Times the angles of the network file."""
_KNEE, _LEAST_KNEE_PU, _REMANENCE = (1, 4), 5, (-0.7, 0.7)
"""A core's knee over the most current that can flow through the line. With an offset, all of these saturate on that."""
_BURDEN_PU, _ACTIVE = (0.02, 0.15), 0.4
_STEP_US = 100, 2000
"""A clock that has jumped, or run free for days, and still claims to be right."""
_DATA_ERRORS = 0.02, 0.1
"""Of an owner's figures, in positive and in zero sequence."""


def as_built(lot: Lot, network: Network, events: Sequence[Event]) -> Network:
    """It acts on the first AC link that has a relay."""
    link = next((k for k in network.links if k.line.system == "ac" and (k.A.measured or k.B.measured)), None)
    if link is None:
        return network
    if dice := lot.draw("other_load"):
        factor = dice.even(*_LOAD)
        turned = (_with_source(b, angle_deg=b.source.angle_deg * factor) if b.source else b for b in network.buses)
        network, lot.drawn["other_load"] = network.model_copy(update={"buses": tuple(turned)}), f"angles × {factor:g}"
    # Nobody energises a line from an end that cannot hold its voltage.
    from_b = any(isinstance(event, Energisation) and event.end == "B" for event in events)
    if not from_b and far_side(network, link) and (dice := lot.draw("weak_infeed")):
        network = _with_weak_end(lot, dice, network, link, events)
    built = link
    if not link.relay_line:  # What the user has stated is left as it is.
        if not any(end.shunt_mvar for end in link.line.ends.values()) and (dice := lot.draw("shunt_reactors")):
            built = link.model_copy(update={"line": _with_reactors(lot, dice, link.line)})
        if dice := lot.draw("rough_line_file"):
            surge, ground = dice.pick(any_line.FILE_ERRORS), dice.pick(any_line.GUESSED_GROUND)
            built = built.model_copy(update={"relay_line": any_line.rough(built.line, surge, 0, ground)})
            lot.drawn["rough_line_file"] = f"surge {surge:+.0%}, ground {ground.surge_ohm:g} Ω"
        elif dice := lot.draw("sequence_data"):
            built = built.model_copy(update={"relay_line": _by_sequence_data(lot, dice, built.line)})
    return network.model_copy(update={"links": tuple(built if k is link else k for k in network.links)})


def _with_source(bus: Bus, **changes: float | None) -> Bus:
    return bus.model_copy(update={"source": bus.source and bus.source.model_copy(update=changes)})


def _with_weak_end(lot: Lot, dice: Dice, network: Network, link: Link, events: Sequence[Event]) -> Network:
    """B keeps a small source and loses its other lines, unless something is to happen on those."""
    beyond = set(far_side(network, link)) - {link.B.bus}
    lost = [k for k in network.links if k is not link and {k.A.bus, k.B.bus} & {link.B.bus, *beyond}]
    names = {k.name for k in lost}
    used = any(getattr(e, "link", None) in names or beyond & set(getattr(e, "buses", ())) for e in events)
    tied = {bus for tie in network.ties for bus in (tie.bus, tie.to)} & {link.B.bus, *beyond}
    if used or tied or any(k.A.measured or k.B.measured or {k.A.bus, k.B.bus} - {link.B.bus, *beyond} for k in lost):
        return network
    ka = max(0.1, dice.by_decades(*_WEAK_PU) * link.line.rated_ka)
    weak = {"short_circuit_ka": ka, "surge_ohm": _WEAK_DAMPING * link.line.rated_kv / math.sqrt(3) / ka}
    buses = tuple(_with_source(b, **weak) if b.name == link.B.bus else b for b in network.buses if b.name not in beyond)
    lot.drawn["weak_infeed"] = f"{ka:.3g} kA at {link.B.bus}"
    return network.model_copy(update={"buses": buses, "links": tuple(k for k in network.links if k.name not in names)})


def _with_reactors(lot: Lot, dice: Dice, line: Line) -> Line:
    siemens = sum(sequence_data(line, s)[0].siemens_per_km.imag * s.length_km for s in line.sections)
    ends = [dice.pick("AB")] if dice.chance(_AT_ONE_END) else "AB"
    mvar = round(dice.even(*_COMPENSATED) * siemens * line.rated_kv**2 / len(ends), 1)
    lot.drawn["shunt_reactors"] = f"{mvar:g} Mvar at {' and '.join(ends)}"
    fitted = {end: line.end(end).model_copy(update={"shunt_mvar": mvar}) for end in ends}
    return line.model_copy(update={"ends": line.ends | fitted})


def _by_sequence_data(lot: Lot, dice: Dice, line: Line) -> Line:
    errors = [dice.even(-most, most) for most in _DATA_ERRORS]
    lot.drawn["sequence_data"] = f"positive {errors[0]:+.1%}, zero {errors[1]:+.1%}"
    sections = []
    for section in line.sections:
        table: dict[str, Any] = {"kind": section.kind, "length_km": section.length_km}
        for name, data, error in zip(("positive", "zero"), sequence_data(line, section), errors, strict=True):
            table[name] = {key: value * (1 if key.startswith("b") else 1 + error) for key, value in data}
        sections.append(table)
    return Line.model_validate(dict(line) | {"sections": sections})


def _through_pu(network: Network, terminal: Terminal) -> float:
    """From the strongest source into a fault at the line's far end, with any series capacitors bypassed."""
    line, phase_kv = terminal.line, terminal.line.rated_kv / math.sqrt(3)
    line_ohm = sum(sequence_data(line, s)[0].x_ohm_per_km * s.length_km for s in line.sections)
    source_ohm = phase_kv / max(bus.source.short_circuit_ka for bus in network.buses if bus.source)
    return phase_kv / (line_ohm + source_ohm) / line.rated_ka


def measuring(lot: Lot, network: Network, unit: MergingUnit) -> MergingUnit:
    errors: dict[str, dict[str, Any]] = defaultdict(dict)
    terminals = [t for t in network.terminals if t.line.system == "ac"]
    if dice := lot.draw("ct_saturation"):
        cores = {}
        for t in terminals:
            knee_pu = round(dice.by_decades(*_KNEE) * max(_through_pu(network, t), _LEAST_KNEE_PU), 1)
            cores[t.name] = knee_pu, dice.even(*_REMANENCE)
            errors[t.name]["current"] = {"core": {"knee_pu": min(knee_pu, 1000), "remanence": cores[t.name][1]}}
        lot.drawn["ct_saturation"] = ", ".join(f"{n} knee {k:g} pu remanence {r:+g}" for n, (k, r) in cores.items())
    if dice := lot.draw("cvt"):
        makes = {
            t.name: ("active" if dice.chance(_ACTIVE) else "passive", dice.by_decades(*_BURDEN_PU)) for t in terminals
        }
        for name, (suppressor, burden_pu) in makes.items():
            errors[name]["voltage"] = {"cvt": {"suppressor": suppressor, "burden_pu": burden_pu}}
        lot.drawn["cvt"] = ", ".join(f"{name} {kind} burden {pu:g} pu" for name, (kind, pu) in makes.items())
    if dice := lot.draw("clock_step"):
        name, offset_us = dice.pick(terminals).name, dice.sign() * dice.even(*_STEP_US)
        clocks, lot.drawn["clock_step"] = {name: offset_us}, f"{offset_us:+g} µs at {name}"
    else:
        clocks = any_line.clocks(lot, network)
    sensors = {name: SensorErrors.model_validate(own) for name, own in errors.items()}
    return unit.model_copy(update={"sensors": sensors, "clock_offset_us": clocks})
