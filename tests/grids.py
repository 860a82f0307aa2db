"""Closed-loop runs on the shipped grids, and what they came to."""

from logic.events import Finding, Order, Progress
from testgen.loop.judge import Ending
from testgen.loop.lockstep import ClosedLoop
from testgen.shipped import CONFIG
from testgen.simulator import Fault, Simulation, read_network
from tests.simulated import judged

AT_MS = 20


def network(name, strategy=None):
    return read_network(CONFIG / "networks" / f"{name}.toml", strategy)


def fault(link, km, conductors, ohm, **more):
    return Fault(link=link, km=km, conductors=conductors, ohm=ohm, **more)


class Run:
    """Times are in ms after the fault. What happened is read from the plant, not from the units."""

    def __init__(self, grid, strategy, events, ms, channel=True, relays=None, **busbar):
        self.simulation = Simulation(network(grid, strategy), events)
        self.loop = ClosedLoop(self.simulation, {"busbar": busbar, **(relays or {})}, channel, keep=True)
        self.loop.run(AT_MS + ms)
        self.terminals = {terminal.name: terminal for terminal in self.simulation.network.terminals}
        self.records = self.loop.records()

    def ends_right(self):
        """Runs on until nothing more can happen. Gives the links that are not then in service, with their endings."""
        endings, wrongs = judged(self.loop)
        assert wrongs == ()
        self.records = self.loop.records()
        return {link: own for link, own in endings.items() if own not in (Ending.IN_SERVICE, Ending.RESTORED)}

    def ms(self, time_ns):
        return (time_ns - self.simulation.start_ns) / 1e6 - AT_MS

    def times(self, kind, state, device=None):
        changes = self.simulation.changes
        return [
            self.ms(c.time_ns) for c in changes if (c.kind, c.state) == (kind, state) and device in (None, c.device)
        ]

    def operated(self, state, suffix=""):
        """The terminals whose switch has at any time gone to this position."""
        return {name for name in self.terminals if self.times("switch", state, name + suffix)}

    @property
    def open(self):
        """The poles that are open at the end, by terminal."""
        poles = {n: "".join(p for p in "+-" if self.simulation.state("switch", n, p) == "open") for n in self.terminals}
        return {name: own for name, own in poles.items() if own}

    @property
    def stopped(self):
        """The buses whose converter does not run at the end."""
        states = {(bus.name, self.simulation.state("converter", bus.name, p)) for bus in self.buses for p in "+-"}
        return {name for name, state in states if state not in ("running", None)}

    @property
    def buses(self):
        return self.simulation.network.buses

    @property
    def live(self):
        """The terminals that end with both poles within 12 % of their rating."""
        return {name for name in self.terminals if all(abs(abs(u) - 1) < 0.12 for u in self.final_pu(name)[:2])}

    def final_pu(self, name):
        line = self.terminals[name].line
        return self.records[name].values[-1920:].mean(0) / 1e3 / ([line.rated_kv] * 2 + [line.rated_ka] * 2)

    def first(self, name, element):
        return next(e for e in self.loop.events[name] if isinstance(e, Finding) and e.element == element)

    def orders(self, name):
        return [event for event in self.loop.events[name] if isinstance(event, Order)]

    def states(self, name):
        return [e.state for e in self.loop.events[name] if isinstance(e, Progress) and e.pole == "+"]

    @property
    def potential(self):
        """The terminals picked on the first wave."""
        picks = ((n, e) for n, own in self.loop.events.items() for e in own if isinstance(e, Finding))
        return {n for n, e in picks if (e.element, e.outcome) == ("busbar", "started") and self.ms(e.time_ns) < 10}
