"""Builds the circuit of a network, and remembers which record is which device."""

import cmath
import math
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from itertools import accumulate, pairwise
from typing import NamedTuple

from logic.line.model import Line
from testgen.simulator import state
from testgen.simulator.circuit import EARTH, OPEN_BRANCH, Circuit
from testgen.simulator.devices import COMMUTATION_PU
from testgen.simulator.modes import modes, resistance_ohm, typical_ohm_per_km
from testgen.simulator.network import (
    Arrester,
    Bus,
    Converter,
    Filter,
    Induced,
    Link,
    Network,
    Source,
    Switch,
    Terminal,
    conductors_of,
    peak_v,
)
from testgen.simulator.twin import twin_of

SAME_PLACE_KM = 1e-3
_OPERATING_MS = {"ac-breaker": 40.0, "dc-breaker": 5.0, "disconnector": 10.0}
_INSERTION_MS = 20.0
_DAMPING_OHM, _DAMPING_MH = 1.5, 0.3
"""In series with a capacitor's spark gap."""
_DISCHARGE = Switch(kind="dc-breaker", closed=False)
_ELECTRODE_OHM = 1.0
_SHUNT_QUALITY = 300
"""X/R of a shunt reactor."""
_NEUTRAL_UF, _NEUTRAL_MARGIN_PU = 15.0, 0.1
"""A neutral that is not earthed has a surge capacitor, and an arrester this far above the drop along the return."""

ByConductor = dict[str, int]


class Setpoint(NamedTuple):
    """What one converter holds in the steady state: its terminal voltage, or else its current."""

    bus: str
    volts: float | None
    current_a: float


class Plant:
    """Nodes, branches and records, by the name of their bus, terminal or switch and then by conductor."""

    def __init__(self, network: Network, step_s: float, taps_km: Mapping[str, Sequence[float]]) -> None:
        """`taps_km` lists, by link, the places at which events need a node."""
        self.network = network
        self.circuit = Circuit(step_s)
        self.terminals = {terminal.name: terminal for link in network.links for terminal in link.terminals}
        self.ratings: dict[str, Line] = {}
        self.bus_nodes: dict[str, ByConductor] = {}
        self.line_nodes: dict[str, ByConductor] = {}
        self.filter_nodes: dict[str, ByConductor] = {}
        self.filter_branches: dict[str, list[ByConductor]] = {}
        self.sensor_branches: dict[str, ByConductor] = {}
        self.bay_branches: dict[tuple[str, int], ByConductor] = defaultdict(dict)
        """From the bus, by terminal and circuit."""
        self.converters: dict[str, ByConductor] = {}
        self.switches: dict[str, ByConductor] = {}
        self.arcs: dict[str, ByConductor] = {}
        self.sources: dict[str, dict[str, list[int]]] = {}
        self.designs = {bus.name: bus.converter for bus in network.buses if bus.converter}
        self.setpoints: list[Setpoint] = []
        self.twins: set[str] = set()
        """The buses and terminals of second bipoles."""
        self._places: dict[str, dict[float, list[int]]] = {}

        for line, buses in network.islands():
            for bus in buses:
                self._bus(bus, line)
        for link in network.links:
            self._link(link, taps_km.get(link.name, ()))
        for each in network.transformers:
            ratio = self.ratings[each.bus].rated_kv / self.ratings[each.to].rated_kv
            poles = [*self.bus_nodes[each.bus].values(), *self.bus_nodes[each.to].values()]
            self.circuit.transformer(poles, ratio, each.ohm, each.mh)
        for tie in network.ties:
            for conductor, node in self.bus_nodes[tie.bus].items():
                other = self.bus_nodes[tie.to][conductor] if tie.to else EARTH
                branch = self.circuit.branch(node, other, tie.ohm, tie.mh, tie.uf)
                if tie.switch:
                    self.switch(tie.name, conductor, branch, tie.switch, self.ratings[tie.bus])

    def nodes_at(self, link: Link, km: float, circuit: int) -> ByConductor:
        places = self._places[link.name]
        nodes = places[min(places, key=lambda place: abs(place - km))]
        conductors = conductors_of(link.line)
        return dict(zip(conductors, nodes[len(conductors) * (circuit - 1) :], strict=False))

    def filter(self, node: int, design: Filter) -> int:
        """Returns the branch through which all of its current flows."""
        nodes = [node, *(self.circuit.node() for _ in design.tanks), EARTH]
        for tank, (a, b) in zip(design.tanks, pairwise(nodes[1:]), strict=True):
            for part, value in tank:
                if value:
                    self.circuit.branch(a, b, **{part: value})
        return self.circuit.branch(node, nodes[1], design.ohm, design.mh, design.uf)

    def switch(self, name: str, conductor: str, branch: int, design: Switch, line: Line) -> None:
        circuit, usual_ms = self.circuit, _OPERATING_MS[design.kind]
        if not design.closed:
            circuit.branches[branch] |= OPEN_BRANCH
        self.switches.setdefault(name, {})[conductor] = len(circuit.switches)
        circuit.switches.append(
            {
                "branch": branch,
                "state": state.CLOSED if design.closed else state.OPEN,
                "close": design.closed,
                "open_steps": circuit.steps(usual_ms if design.open_ms is None else design.open_ms),
                "close_steps": circuit.steps(usual_ms if design.close_ms is None else design.close_ms),
                "insert_steps": circuit.steps(_INSERTION_MS),
                "residual_a": design.residual_a if design.kind == "disconnector" else 1e30,
                "counter_v": 0.0 if design.kind == "ac-breaker" else design.counter_pu * peak_v(line),
                "ohm": circuit.branches[branch]["ohm"],
                "closing_ohm": design.closing_ohm,
            }
        )

    def _bus(self, bus: Bus, line: Line) -> None:
        self.ratings[bus.name] = line
        nodes = self.bus_nodes[bus.name] = self._nodes(line)
        self._shunts(nodes, line, bus.filters, bus.arrester)
        if bus.converter:
            self.designs[bus.name] = bus.converter
            self._converter(bus.name, line, bus.converter)
        for conductor, node in nodes.items() if bus.discharge_ohm else ():
            branch = self.circuit.branch(node, EARTH, bus.discharge_ohm or 0.0)
            self.switch(f"{bus.name}.discharge", conductor, branch, _DISCHARGE, line)
        if bus.source:
            self._source(bus.name, line, bus.source)

    def _twin(self, link: Link) -> list[list[int]]:
        """Builds the second bipole's stations, and returns its nodes at each end of the line."""
        buses, second = twin_of(self.network, link)
        for bus in buses:
            self._bus(bus, link.line)
        self.terminals |= {terminal.name: terminal for terminal in second.terminals}
        self.twins |= {bus.name for bus in buses}
        return [self._bay(terminal, 1) for terminal in second.terminals]

    def _nodes(self, line: Line) -> ByConductor:
        return {conductor: self.circuit.node() for conductor in conductors_of(line)}

    def _shunts(
        self, nodes: ByConductor, line: Line, filters: Sequence[Filter], arrester: Arrester | None
    ) -> list[ByConductor]:
        if arrester:
            knee_v, ohm = arrester.knee_pu * peak_v(line), arrester.pu_per_ka * peak_v(line) * 1e-3
            for node in nodes.values():
                self.circuit.branch(node, EARTH, ohm, way=0, forward_v=-knee_v, reverse_v=knee_v)
        return [{conductor: self.filter(node, design) for conductor, node in nodes.items()} for design in filters]

    def _link(self, link: Link, taps_km: Sequence[float]) -> None:
        line, count = link.line, len(conductors_of(link.line)) * link.circuits
        near, far = (self._bay(terminal, 1 if link.twin else link.circuits) for terminal in link.terminals)
        if link.twin:
            near, far = (own + second for own, second in zip((near, far), self._twin(link), strict=True))
        # The far end's capacitors come last, and so cannot be given their own nodes on the way.
        for number, capacitor in enumerate(line.series_capacitors):
            if capacitor.km < SAME_PLACE_KM:
                near = self._capacitor(link, number, near)
            elif capacitor.km > line.length_km - SAME_PLACE_KM:
                far = self._capacitor(link, number, far)
        in_series: list[tuple[float, Callable[[list[int]], list[int]]]] = [
            (capacitor.km, partial(self._capacitor, link, number))
            for number, capacitor in enumerate(line.series_capacitors)
            if SAME_PLACE_KM <= capacitor.km <= line.length_km - SAME_PLACE_KM
        ]
        in_series += [(link.induced.km, partial(self._induced, line, link.induced))] if link.induced else []
        inner = [km for km, _ in in_series]
        taps_km = [*(km for km in taps_km if all(abs(km - own) >= SAME_PLACE_KM for own in inner)), *inner]
        in_series.sort(key=lambda each: each[0])
        places = self._places[link.name] = {0.0: near}
        joints_km = [0.0, *accumulate(section.length_km for section in line.sections)]
        for section, (start_km, end_km) in zip(line.sections, pairwise(joints_km), strict=True):
            ohm_per_km = link.ohm_per_km or typical_ohm_per_km(line)
            # Where the bipoles part, each runs by itself on a section like this one.
            coupled = count // 2 if link.twin and not section.twin else count
            apart_m = link.cables_apart_m or math.inf
            fitted = modes(section, coupled, ohm_per_km, self.circuit.step_s, apart_m, line.frequency_hz)
            for km in [*sorted(km for km in taps_km if km <= end_km - SAME_PLACE_KM), end_km]:
                if km == end_km or km >= start_km + SAME_PLACE_KM:
                    places[km] = far if km == joints_km[-1] else [self.circuit.node() for _ in range(count)]
                    for own in (slice(first, first + coupled) for first in range(0, count, coupled)):
                        self.circuit.line(fitted, km - start_km, places[start_km][own], places[km][own])
                    while in_series and in_series[0][0] < km + SAME_PLACE_KM:
                        places[km] = in_series.pop(0)[1](places[km])
                    start_km = km

    def _induced(self, line: Line, design: Induced, before: list[int]) -> list[int]:
        """An EMF in each conductor, which drives current towards B and is at its crest at the start."""
        after = [self.circuit.node() for _ in before]
        for k, (a, b) in enumerate(zip(before, after, strict=True)):
            crest_v = design.kv * 1e3 * math.sqrt(2) * (design.far_share if k else 1)
            self._emf(self.circuit.branch(a, b), crest_v, 0.0, design.frequency_hz or line.frequency_hz)
        return after

    def _emf(self, branch: int, crest_v: float, angle_deg: float, frequency_hz: float) -> int:
        turn = 2 * math.pi * frequency_hz * self.circuit.step_s
        phasors = {"phasor": cmath.rect(crest_v, math.radians(angle_deg) - turn), "turn": cmath.exp(1j * turn)}
        self.circuit.sources.append({"branch": branch, "ac_pu": 1.0, "ac_final_pu": 1.0} | phasors)
        return len(self.circuit.sources) - 1

    def _neutral(self, bus: str, line: Line, design: Converter) -> int:
        """The node to which the poles return their current."""
        if not design.metallic_return:
            return EARTH
        node = self.bus_nodes[bus]["-" if "+" in design.poles else "+"]
        if design.current_pu is None:
            self.circuit.branch(node, EARTH, _ELECTRODE_OHM)
        else:
            knee_v = _NEUTRAL_MARGIN_PU * peak_v(line) + 1.5 * resistance_ohm(line) * line.rated_ka * 1e3
            self.circuit.branch(node, EARTH, _ELECTRODE_OHM, uf=_NEUTRAL_UF)
            self.circuit.branch(node, EARTH, _ELECTRODE_OHM, way=0, forward_v=-knee_v, reverse_v=knee_v)
        return node

    def _capacitor(self, link: Link, number: int, before: list[int]) -> list[int]:
        """A series capacitor with its spark gap, and a bypass switch that stands for a gap which fires unasked."""
        line, circuit, design = link.line, self.circuit, link.line.series_capacitors[number]
        name, after = f"{link.name}.capacitor{number}", [circuit.node() for _ in before]
        for k, (a, b) in enumerate(zip(before, after, strict=True)):
            circuit.branch(a, b, uf=1e6 / (2 * math.pi * line.frequency_hz * design.ohm))
            gap, bypass = (circuit.branch(a, b, _DAMPING_OHM, _DAMPING_MH, **OPEN_BRANCH) for _ in range(2))
            if k < 3:
                self.arcs.setdefault(name, {})["abc"[k]] = len(circuit.arcs)
                self.switch(name, "abc"[k], bypass, Switch(kind="ac-breaker", closed=False, close_ms=0), line)
            sparks_v = design.gap_pu * design.ohm * line.rated_ka * 1e3 * math.sqrt(2)
            circuit.arcs.append({"branch": gap, "state": state.ARMED, "rated_v": sparks_v, "quench_a": -1.0})
        return after

    def _bay(self, terminal: Terminal, circuits: int) -> list[int]:
        """Returns the nodes at the end of the line."""
        name, line, bay, circuit = terminal.name, terminal.line, terminal.bay, self.circuit
        usual_mh = line.ends[terminal.end].reactor_mh if terminal.end in line.ends else 0.0
        reactor_mh = usual_mh if bay.reactor_mh is None else bay.reactor_mh
        outer = self.line_nodes[name] = self._nodes(line)
        inner = self.filter_nodes[name] = self._nodes(line) if bay.filters or bay.arrester else outer
        self.filter_branches[name] = self._shunts(inner, line, bay.filters, bay.arrester)
        self.sensor_branches[name], second = {}, []
        for conductor, bus in self.bus_nodes[bay.bus].items():
            branch = self.bay_branches[name, 1][conductor] = circuit.branch(bus, inner[conductor], mh=reactor_mh)
            if bay.switch:
                self.switch(name, conductor, branch, bay.switch, line)
            sensor = branch if inner is outer else circuit.branch(inner[conductor], outer[conductor])
            self.sensor_branches[name][conductor] = sensor
            if bay.earthing_ohm:
                earthing = circuit.branch(outer[conductor], EARTH, bay.earthing_ohm)
                self.switch(f"{name}.earth", conductor, earthing, Switch(kind="disconnector", closed=False), line)
            if circuits == 2:
                second.append(circuit.node())
                self.bay_branches[name, 2][conductor] = circuit.branch(bus, second[-1], mh=reactor_mh)
        for node in (*outer.values(), *second) if (mvar := line.end(terminal.end).shunt_mvar) else ():
            ohm = line.rated_kv**2 / mvar
            circuit.branch(node, EARTH, ohm / _SHUNT_QUALITY, 1e3 * ohm / (2 * math.pi * line.frequency_hz))
        return [*outer.values(), *second]

    def _converter(self, bus: str, line: Line, design: Converter) -> None:
        nodes, step_s = self.bus_nodes[bus], self.circuit.control_s
        monopole, omega = line.system == "vsc-monopole", 2 * math.pi * line.frequency_hz
        rated_v, rated_a = peak_v(line) * (2 if monopole else 1), (design.rated_ka or line.rated_ka) * 1e3
        base_ohm = rated_v / rated_a
        volts = design.voltage_pu * rated_v if design.current_pu is None else None
        current_a = (design.current_pu or 0.0) * rated_a
        # Each branch points the way that its EMF drives a current when it sends power.
        neutral = self._neutral(bus, line, design)
        low, high = (neutral if pole in design.poles else EARTH for pole in "+-")
        ends = {"+-": (nodes["-"], nodes["+"])} if monopole else {"+": (low, nodes["+"]), "-": (nodes["-"], high)}
        if design.kind == "lcc":
            kind = state.RECTIFIER if current_a > 0 else state.INVERTER
            # Each of the two bridges has 3·Xc/π of the drop, and on average 1.75 phases in circuit.
            ohm, mh = COMMUTATION_PU * base_ohm, 1.75e3 * COMMUTATION_PU * base_ohm * math.pi / (3 * omega)
            if (kind == state.INVERTER) != design.reversed_polarity:
                ends = {pole: (b, a) for pole, (a, b) in ends.items()}
            if kind == state.INVERTER:
                volts, current_a = volts and -volts, -current_a
        else:
            kind = state.HALF_BRIDGE if design.kind == "half-bridge" else state.FULL_BRIDGE
            # Three legs in parallel, of two arms each.
            ohm, mh = 0.005 * base_ohm, 2 / 3 * (design.arm_mh or 0.5 * base_ohm)
        droop_pu = design.droop_pu or (0.05 if volts else None)
        self.converters[bus] = {}
        for poles, (a, b) in ends.items():
            in_service = poles[0] in design.poles
            branch = self.circuit.branch(a, b, ohm, mh, reverse_v=state.NEVER_V, way=int(in_service))
            self.converters[bus] |= dict.fromkeys(poles, len(self.circuit.converters))
            self.setpoints.append(Setpoint(bus, volts, current_a))
            self.circuit.converters.append(
                {
                    "branch": branch,
                    "kind": kind,
                    "state": state.RUNNING if in_service else state.BLOCKED,
                    "rated_v": rated_v,
                    "rated_a": rated_a,
                    "margin_a": 0.1 * rated_a if volts else 0.0,
                    "level_pu": 1.0,
                    "restart": 1.0,
                    "restart_step": step_s / (design.restart_ms * 1e-3),
                    "ac_final_pu": 1.0,
                    "ac_step": step_s / 2e-3,
                    "fed": in_service,
                    "surge_ohm": line.sections[0].aerial.surge_ohm,
                    "slew_v": omega * rated_v * step_s,
                    "ripple_pu": float(design.ripple),
                    # The stations' AC systems are not in step.
                    "phasor": cmath.exp(2j * len(self.converters)),
                    "turn": cmath.exp(1j * state.RIPPLE_HARMONICS[0] * omega * step_s),
                    "droop_siemens": 1 / (droop_pu * base_ohm) if droop_pu else 0.0,
                    "star": self.circuit.branch(b, EARTH, design.earthing_ohm, **OPEN_BRANCH) if monopole else -1,
                    "block_a": design.block_pu * rated_a,
                }
            )

    def _source(self, bus: str, line: Line, design: Source) -> None:
        circuit, omega = self.circuit, 2 * math.pi * line.frequency_hz
        ohm = line.rated_kv / math.sqrt(3) / design.short_circuit_ka / math.hypot(1, design.x_over_r)
        self.sources[bus] = {}
        for k, (phase, node) in enumerate(self.bus_nodes[bus].items()):
            branches = [circuit.branch(EARTH, node, ohm, ohm * design.x_over_r / omega * 1e3)]
            branches += [circuit.branch(EARTH, node, design.surge_ohm)] if design.surge_ohm else []
            emf = design.voltage_pu * peak_v(line), design.angle_deg - 120 * k, line.frequency_hz
            self.sources[bus][phase] = [self._emf(branch, *emf) for branch in branches]
