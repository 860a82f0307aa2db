"""Turns each event into the branches that it needs and the actions that it takes."""

import math
from collections.abc import Callable
from functools import lru_cache
from itertools import combinations

from scipy.optimize import brentq

from ied.files import InputError
from logic.line.model import Line
from testgen.simulator import ac_staging, state, twin
from testgen.simulator.circuit import CONTACT_OHM, EARTH, OPEN_BRANCH
from testgen.simulator.controls import Controls, find, pick
from testgen.simulator.corona import add_corona
from testgen.simulator.events import (
    AcSag,
    BusFault,
    CommutationFailure,
    Energisation,
    Event,
    Fault,
    FilterSwitching,
    Lightning,
    Operation,
    PoleOutage,
    PowerRamp,
    PowerSwing,
    Short,
    StartUp,
    SwitchFailure,
)
from testgen.simulator.network import LEAST_LCC_PU, Network, Switch, peak_v
from testgen.simulator.plant import ByConductor

_COLLAPSE_MS, _RECOVERY_MS = 1.5, 10.0
_SECOND_END_MS = 40.0
_NEVER_STEPS = 1 << 62


def stage(controls: Controls, event: Event, name: str, when: float) -> None:
    """`when` is in steps, and need not be whole. `name` is what the log of changes calls the event's devices."""
    plant, step = controls.plant, max(math.ceil(when), 0)
    match event:
        case Fault():
            link = event.link_in(plant.network)
            nodes = plant.nodes_at(link, event.km, event.circuit)
            paths = _short(controls, event, name, when, nodes, link.line, _strike)
            ac_staging.clear(controls, event, name, step, paths)
            _clear_twin(controls, event, step)
        case BusFault():
            nodes = find(plant.bus_nodes, event.bus, "bus")
            paths = _short(controls, event, name, when, nodes, plant.ratings[event.bus], _strike)
            ac_staging.clear(controls, event, name, step, paths)
        case Lightning():
            _lightning(controls, event, name, when)
            _clear_twin(controls, event, step)
        case CommutationFailure() | AcSag():
            _sag(controls, event, step)
        case FilterSwitching():
            _switch_filter(controls, event, name, step)
        case PowerRamp():
            _ramp(controls, event, step)
        case StartUp():
            _start(controls, step)
        case Energisation():
            ac_staging.energise(controls, event, step)
        case PowerSwing():
            ac_staging.swing(controls, event, step)
        case PoleOutage():
            buses = [bus for bus in plant.converters if plant.ratings[bus].system.endswith("bipole")]
            if not (buses := [bus for bus in buses if bus not in plant.twins]):
                raise InputError("only a bipole can lose one pole")
            for bus in buses:
                controls.command(step, bus, "block", event.pole)
            for terminal in plant.terminals.values():
                if terminal.name in plant.switches.keys() - plant.twins and terminal.line.system.endswith("bipole"):
                    controls.command(step, terminal.name, "open", event.pole)
        case SwitchFailure():
            for index in pick(find(plant.switches, event.device, "switch"), event.conductors):
                controls.assign(step, "switches", index, open_steps=_NEVER_STEPS, close_steps=_NEVER_STEPS)
        case Operation():
            controls.command(step, event.device, event.action, event.conductors, event.voltage_pu)


def twin_orders(event: Event, network: Network) -> list[twin.Order]:
    """What a second bipole's own protection orders for this event."""
    if isinstance(event, Fault) or (isinstance(event, Lightning) and event.flashover):
        link = event.link_in(network)
        if link.twin and event.circuit == 2:
            return twin.orders(link, event.km, event.onset_ms if isinstance(event, Fault) else 0.0, event.lasting)
    return []


def _clear_twin(controls: Controls, event: Fault | Lightning, step: int) -> None:
    plant, poles = controls.plant, event.conductors if isinstance(event, Fault) else (event.conductor,)
    # A symmetric monopole is switched as one.
    poles = () if event.link_in(plant.network).line.system == "vsc-monopole" else poles
    for after_ms, terminal, kind in twin_orders(event, plant.network):
        controls.order(step + plant.circuit.steps(after_ms), terminal, kind, poles, 1.0)


def _short(
    controls: Controls,
    event: Short,
    name: str,
    when: float,
    nodes: ByConductor,
    line: Line,
    close: Callable[[Controls, int, float], int],
) -> list[int]:
    """Returns its branches."""
    circuit, first = controls.plant.circuit, len(controls.plant.circuit.branches)
    ends = list(zip(event.conductors, pick(nodes, event.conductors), strict=True))
    pairs = [(end, ("", EARTH)) for end in ends] if event.to_earth else list(combinations(ends, 2))
    for (one, a), (other, b) in pairs:
        falling = circuit.steps(event.onset_ms)
        branch = circuit.branch(a, b, event.initial_ohm if falling else event.ohm, **OPEN_BRANCH)
        done = close(controls, branch, when) + falling
        if falling:
            controls.assign(max(math.ceil(when), 0), "onsets", len(circuit.onsets), left=falling)
            ratio = (max(event.ohm, CONTACT_OHM) / event.initial_ohm) ** (1 / falling)
            circuit.onsets.append({"branch": branch, "ratio": ratio})
        if not event.lasting:
            index, quench_a = len(circuit.arcs), 500 * line.rated_ka
            controls.plant.arcs.setdefault(name, {})[one + other] = index
            rated_v = peak_v(line) * (1 if event.to_earth else math.sqrt(3) if line.system == "ac" else 2)
            steps = max(circuit.steps(event.deionise_ms), 1)
            circuit.arcs.append({"branch": branch, "deionise_steps": steps, "quench_a": quench_a, "rated_v": rated_v})
            controls.assign(done, "arcs", index, state=state.BURNING, heat_a=3 * quench_a)
    return list(range(first, len(circuit.branches)))


def _strike(controls: Controls, index: int, when: float) -> int:
    """Closes a branch between two steps, and returns the step at which that is complete.

    It closes at once behind an EMF that cancels the voltage across it. The EMF then falls along a parabolic spline,
    two steps long, whose centre and spread are the same wherever `when` lies between steps.
    """
    first = max(math.floor(when), 0)

    def close(now: state.State) -> None:
        branch = now.branches[index]
        gap_v = now.nodes[branch["a"]]["volts"] - now.nodes[branch["b"]]["volts"]
        for step in range(first, first + 4):
            x = min(max(step - when, -1.0), 1.0)
            emf_v = -gap_v * (0.5 - x + x * abs(x) / 2)
            controls.assign(step, "branches", index, way=1, forward_v=emf_v, reverse_v=emf_v)

    controls.at(first, close)
    return first + 4


def _flash(controls: Controls, index: int, when: float) -> int:
    """Closes a branch at the nearest step: under a stroke there is no steady voltage for `_strike` to cancel."""
    step = max(round(when + 0.5), 0)
    controls.assign(step, "branches", index, way=1, forward_v=0.0, reverse_v=0.0)
    return step + 1


def _lightning(controls: Controls, event: Lightning, name: str, when: float) -> None:
    plant, circuit = controls.plant, controls.plant.circuit
    link, step_us = event.link_in(plant.network), circuit.step_s * 1e6
    nodes = plant.nodes_at(link, event.km, event.circuit)
    front, tail, crest = _double_exponential(event.tail_us / event.front_us)
    steps = {"front": front * event.front_us / step_us, "tail": tail * event.front_us / step_us}
    decays = {f"{part}_decay": math.exp(-1 / constant) for part, constant in steps.items()}
    for number in range(event.strokes):
        began = when + number * event.interval_ms * 1e3 / step_us
        index, first = len(circuit.strokes), max(round(began), 0)
        size_a = event.peak_ka * 1e3 / crest * (event.later_share if number else 1)
        circuit.strokes.append({"node": find(nodes, event.conductor, "conductor"), **decays})
        # Each step takes the mean over its own width, so that the charge and its timing are right at any step.
        for step in first, first + 1:
            low, high = max(step - 0.5 - began, 0.0), step + 0.5 - began
            means = {f"{part}_a": t * (math.exp(-low / t) - math.exp(-high / t)) for part, t in steps.items()}
            controls.assign(step, "strokes", index, **{field: mean * size_a for field, mean in means.items()})
    add_corona(plant, link, event)
    if event.flashover:
        arc = Short(conductors=(event.conductor,), ohm=event.ohm, lasting=event.lasting, deionise_ms=event.deionise_ms)
        _short(controls, arc, name, when + event.flashover_us / step_us, nodes, link.line, _flash)


@lru_cache(maxsize=64)
def _double_exponential(half_time: float) -> tuple[float, float, float]:
    """Time constants and crest of e^(−t/tail) − e^(−t/front) with its crest at t = 1 and half of it at `half_time`."""

    def shape(ratio: float, t: float) -> float:
        front = (1 - 1 / ratio) / math.log(ratio)
        return math.exp(-t / (front * ratio)) - math.exp(-t / front)

    ratio = brentq(lambda ratio: shape(ratio, half_time) - shape(ratio, 1) / 2, 1.01, 1e7)
    front = (1 - 1 / ratio) / math.log(ratio)
    return front, front * ratio, shape(ratio, 1)


def _sag(controls: Controls, event: CommutationFailure | AcSag, step: int) -> None:
    plant, circuit = controls.plant, controls.plant.circuit
    bus, retained_pu = event.bus, event.retained_pu if isinstance(event, AcSag) else 0.0
    if isinstance(event, CommutationFailure):
        inverters = {b: b for b, k in plant.converters.items() if circuit.converters[k["+"]]["kind"] == state.INVERTER}
        if not inverters:
            raise InputError("only a line-commutated inverter can fail to commutate, and the network has none")
        bus = find(inverters, bus or next(iter(inverters)), "line-commutated inverter at bus")
    assert bus
    if bus in plant.sources:
        table, indices = "sources", [k for ks in pick(plant.sources[bus], event.conductors) for k in ks]
    else:
        table, indices = "converters", pick(find(plant.converters, bus, "converter or source at bus"), event.conductors)
    turn_s = circuit.step_s if table == "sources" else circuit.control_s
    falling, rising = (turn_s * 1e3 / ms for ms in (_COLLAPSE_MS, _RECOVERY_MS))
    for index in indices:
        controls.assign(step, table, index, ac_final_pu=retained_pu, ac_step=falling)
        controls.assign(step + circuit.steps(event.duration_ms), table, index, ac_final_pu=1.0, ac_step=rising)


def _switch_filter(controls: Controls, event: FilterSwitching, name: str, step: int) -> None:
    plant = controls.plant
    terminal = find(plant.terminals, event.terminal, "terminal")
    if event.filter >= len(terminal.bay.filters):
        raise InputError(
            f"terminal {terminal.name!r} has {len(terminal.bay.filters)} filters, so no filter {event.filter}"
        )
    nodes, branches = plant.filter_nodes[terminal.name], plant.filter_branches[terminal.name][event.filter]
    design = Switch(kind="ac-breaker", closed=not event.connect, open_ms=0, close_ms=0)
    for conductor in event.conductors or nodes:
        node = find(nodes, conductor, "conductor")
        branch = plant.filter(node, terminal.bay.filters[event.filter]) if event.connect else branches[conductor]
        plant.switch(name, conductor, branch, design, terminal.line)
    controls.command(step, name, "close" if event.connect else "open", ())


def _ramp(controls: Controls, event: PowerRamp, step: int) -> None:
    plant = controls.plant
    ordered = {bus: d for bus, d in plant.designs.items() if d.current_pu is not None and bus not in plant.twins}
    if not ordered:
        raise InputError("no converter has a current order to ramp")
    bus = event.bus or next(iter(ordered))
    design = find(ordered, bus, "converter with a current order at bus")
    if design.kind == "lcc" and event.to_pu * math.copysign(1, design.current_pu or 1) < LEAST_LCC_PU:
        raise InputError(f"a line-commutated converter cannot reverse, nor run below {LEAST_LCC_PU} per unit")
    island = next(buses for _, buses in plant.network.islands() if any(other.name == bus for other in buses))
    holders = [other.name for other in island if other.converter and other.converter.current_pu is None]
    turns = event.duration_ms * 1e-3 / plant.circuit.control_s

    def begin(now: state.State) -> None:
        for index, pole in {k: pole for pole, k in plant.converters[bus].items()}.items():
            own = now.converters[index]
            change_a = event.to_pu * own["rated_a"] - _sign(own) * own["final_a"]
            shares = [(now.converters[plant.converters[other][pole]], -change_a / len(holders)) for other in holders]
            for c, share_a in [(own, change_a), *shares]:
                c["final_a"] += _sign(c) * share_a
                c["ramp_a"] = abs(c["final_a"] - c["order_a"]) / turns

    controls.at(step, begin)


def _sign(converter: state.Record) -> int:
    """Of the power that a positive current in its branch sends into the network."""
    return -1 if converter["kind"] == state.INVERTER else 1


def _start(controls: Controls, step: int) -> None:
    plant, circuit = controls.plant, controls.plant.circuit
    for bus, design in plant.designs.items():
        for index in pick(plant.converters[bus], design.poles):
            controls.assign(step, "converters", index, fed=True)
        controls.command(step, bus, "restart", design.poles)
    for terminal in plant.terminals.values():
        if terminal.line.system == "ac" and terminal.bay.measured:
            for index in find(plant.switches, terminal.name, "breaker to energise the line with at").values():
                circuit.switches[index] |= {"state": state.OPEN, "close": False}
                circuit.branches[circuit.switches[index]["branch"]] |= OPEN_BRANCH
            controls.command(step + circuit.steps(_SECOND_END_MS * (terminal.end == "B")), terminal.name, "close", ())
