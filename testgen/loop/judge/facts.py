"""What truly happened in a run, and what the settings allow."""

from typing import NamedTuple

from logic.events import Order, Poles
from testgen.loop.lockstep import ClosedLoop
from testgen.simulator import BusFault, Energisation, Fault, Lightning, Operation, PoleOutage, SwitchFailure, Terminal
from testgen.simulator.network import Bus


class Arc(NamedTuple):
    """A fault that was staged, anywhere in the network."""

    name: str
    """As in the simulation's changes."""
    began_ns: int
    conductors: Poles
    lasting: bool
    link: str | None
    """None on a busbar, and on the second circuit of a double line."""
    km: float
    bus: str | None
    on_twin: bool = False
    """It lies on the second bipole, which has its own stations and protection."""
    cleared_ns: int | None = None
    """When the breakers of other protection are told to cut it off."""


class Reclosing(NamedTuple):
    shots: int
    """Zero if it is disabled."""
    longest_ms: float
    """From a trip until the following end must have closed or given up."""


class Facts:
    def __init__(self, loop: ClosedLoop) -> None:
        self.loop, self.simulation, self.network = loop, loop.simulation, loop.simulation.network
        self.acts = {name: loop.acts(name) for name in loop.terminals}
        self.orders = {name: [act for act in own if isinstance(act, Order)] for name, own in self.acts.items()}
        self.ends: dict[str, list[Terminal]] = {}
        """The measured ones, by link."""
        for terminal in loop.terminals.values():
            self.ends.setdefault(terminal.link, []).append(terminal)
        self.arcs: list[Arc] = []
        events = [(k, e) for k, e in enumerate(self.simulation.events) if self.ms(self.simulation.now_ns) > e.at_ms]
        for k, event in events:
            name, began_ns = f"events[{k}]", self.simulation.start_ns + round(event.at_ms * 1e6)
            if isinstance(event, BusFault):
                self.arcs.append(Arc(name, began_ns, event.conductors, event.lasting, None, 0.0, event.bus))
            elif isinstance(event, Fault) or (isinstance(event, Lightning) and event.flashover):
                conductors = event.conductors if isinstance(event, Fault) else (event.conductor,)
                link = event.link_in(self.network)
                own, on_twin = link.name if event.circuit == 1 else None, link.twin and event.circuit == 2
                self.arcs.append(Arc(name, began_ns, conductors, event.lasting, own, event.km, None, on_twin))
            if isinstance(event, Fault | BusFault) and event.cleared_ms:
                self.arcs[-1] = self.arcs[-1]._replace(cleared_ns=began_ns + round(event.last_cleared_ms * 1e6))
        self.energised = {e.link_in(self.network).name: e for _, e in events if isinstance(e, Energisation)}
        """By link."""
        self.stuck = {event.device for _, event in events if isinstance(event, SwitchFailure)}
        self.operated = {event.device for _, event in events if isinstance(event, Operation)}
        self.switched = bool(self.operated) or any(isinstance(event, PoleOutage) for _, event in events)
        """Something other than protection has switched the plant."""

    def ms(self, time_ns: int) -> float:
        return (time_ns - self.simulation.start_ns) / 1e6

    def faults(self, link: str, until_ns: int) -> list[Arc]:
        """Those that had begun on the link by then."""
        return [arc for arc in self.arcs if arc.link == link and arc.began_ns <= until_ns]

    def gone(self, arc: Arc, time_ns: int) -> bool:
        """Whether it had gone out by then, and its path de-ionised."""
        if arc.cleared_ns is not None:
            return time_ns >= arc.cleared_ns
        changes = (c for c in self.simulation.changes if c.device == arc.name and c.time_ns <= time_ns)
        return not arc.lasting and set({c.conductor: c.state for c in changes}.values()) == {"out"}

    def never_closed(self, terminal: Terminal) -> bool:
        """It is the open end of a line that was energised from the other."""
        event = self.energised.get(terminal.link)
        return event is not None and event.end != terminal.end and event.second_ms is None

    def energised_onto(self, arc: Arc) -> bool:
        event = self.energised.get(arc.link or "")
        return event is not None and self.ms(arc.began_ns) <= event.at_ms

    def forbidding(self, arc: Arc, margin_km: float = 0.0) -> str | None:
        """The stretch with no reclosing that the fault is in, or that near to."""
        stretches = self.ends[arc.link][0].line.no_restart if arc.link else ()
        return next((s.name for s in stretches if s.from_km - margin_km <= arc.km <= s.to_km + margin_km), None)

    def reclosing(self, terminal: Terminal) -> Reclosing:
        if self.loop.grid:
            unit = self.loop.grid.units[terminal.bay.bus].settings
            return Reclosing(int(unit.reclose), unit.give_up_ms)
        restart = self.loop.settings[terminal.name].restart
        ac = terminal.line.system == "ac"
        shots, follow_ms = restart.full_voltage + (0 if ac else restart.reduced_voltage), restart.follow_ms if ac else 0
        return Reclosing(shots if restart.enabled else 0, restart.deionisation_ms + follow_ms)

    def backs_up(self, terminal: Terminal) -> bool:
        """Whether a grid's link must open for another's sake: for its busbar, or for a switch that has failed."""
        near = {end.bay.bus for end in self.ends[terminal.link]}
        failed = {end.bay.bus for end in self.loop.terminals.values() if end.name in self.stuck}
        return bool(self.loop.grid and self.arcs and near & (failed | {arc.bus for arc in self.arcs}))

    def closed(self, switch: str, conductor: str) -> bool:
        """True also where there is none."""
        return self.simulation.state("switch", switch, conductor) != "open"

    def behind(self, terminal: Terminal, conductor: str) -> list[Bus]:
        """The buses that closed switches join to this conductor of the line, through this end."""
        pairs = [(each.bus, each.to) for each in self.network.transformers]
        pairs += [(tie.bus, tie.to) for tie in self.network.ties if tie.to and self.closed(tie.name, conductor)]
        for link in self.network.links:
            through = link.name != terminal.link and all(self.closed(end.name, conductor) for end in link.terminals)
            pairs += [(link.A.bus, link.B.bus)] * (through or (link.circuits > 1 and not link.twin))
        found = {terminal.bay.bus} if self.closed(terminal.name, conductor) else set()
        while more := {bus for pair in pairs if found.intersection(pair) for bus in pair} - found:
            found |= more
        return [bus for bus in self.network.buses if bus.name in found]

    def feeds(self, bus: Bus, conductor: str) -> bool:
        """Whether it can drive current into a fault. An LCC inverter cannot; a blocked half bridge's diodes can."""
        converter = bus.converter
        if not converter or self.simulation.state("ac-breaker", bus.name, conductor) != "closed":
            return bool(bus.source)
        state = self.simulation.state("converter", bus.name, conductor)
        if converter.kind == "lcc":
            return state == "running" and (converter.current_pu or 0) > 0
        return state == "running" or (state, converter.kind) == ("blocked", "half-bridge")
