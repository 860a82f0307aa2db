"""Relays on a simulated plant, with everything between them able to fail: sensors, samples, channel and reports."""

import heapq
from functools import partial
from itertools import count

import numpy as np

from ied.datasets import peer
from ied.offline.relays import channel_delay_ns
from logic.busbar import Busbar, BusbarSettings, Feeder, Positions, TeleprotectionSignal
from logic.events import Finding, Order, PeerMessage, Plant, Progress
from logic.relay import Relay
from logic.settings import derive
from testgen.loop.grid import bays, busbar_table, obey, positions
from testgen.shipped import CONFIG
from testgen.simulator import MergingUnit, Simulation, read_network

SLOWEST_MS = 1400
"""Longer than the slowest element: the last undervoltage stage with no peer."""


def network(name, strategy=None, **line):
    """A shipped line or network, with these keys of its line changed: in a grid, the overhead one."""
    found = read_network(next(CONFIG.glob(f"*/{name}.toml")), strategy)
    links = list(found.links)
    k = next((k for k, link in enumerate(links) if link.name in ("line", "L14")), 0)
    links[k] = links[k].model_copy(
        update={"line": type(links[k].line).model_validate(links[k].line.model_dump() | line)}
    )
    return found.model_copy(update={"links": tuple(links)})


class Bench:
    """Times are in ms from the start. Messages cross the channel as they would the wire."""

    def __init__(self, grid, *events, rate_hz=25_600, channel=True, settings=None, busbar=None, noise_pu=1e-3, seed=0):
        self.network = network(grid) if isinstance(grid, str) else grid
        self.simulation = Simulation(self.network, events, MergingUnit(rate_hz=rate_hz, noise_pu=noise_pu), seed)
        self.terminals = {t.name: t for t in self.network.terminals}
        self.rate_hz, self.channel, self.overrides, self._busbar = rate_hz, channel, settings or {}, busbar or {}
        self.events = {name: [] for name in self.terminals}
        self.spoil, self.reports, self.garble, self.latest = {}, {}, None, {}
        """What is done to a terminal's samples, what is said in place of its plant's report, and the true samples."""
        self._far = {a.name: b.name for link in self.network.links for a, b in (link.terminals, link.terminals[::-1])}
        self._bays = {bus.name: (bus, own) for bus, own in bays(self.network)} if self.network.strategy else {}
        self.events |= {f"bus {name}": [] for name in self._bays}
        self._on_the_way, self._serial, self._reported = [], count(), None
        self._random = np.random.default_rng(seed)
        self.relays = {name: self._relay(name) for name in self.terminals}
        self.units = {name: self._unit(name) for name in self._bays}

    @property
    def now_ms(self):
        return self.ms(self.simulation.now_ns)

    def ms(self, time_ns):
        return (time_ns - self.simulation.start_ns) / 1e6

    def run(self, ms, step_ms=None):
        step = round((step_ms or (0.5 if self.units else 2)) * self.rate_hz / 1e3)
        for _ in range(round(ms * self.rate_hz / 1e3 / step)):
            self._report()
            self.latest = self.simulation.advance(step)
            blocks = {name: self.spoil.get(name, lambda block: block)(block) for name, block in self.latest.items()}
            for name, unit in self.units.items():
                unit.feed({t.name: blocks[t.name] for t in self._bays[name][1] if blocks[t.name] is not None})
            for name, block in () if self.units else blocks.items():
                if block is not None:
                    self.relays[name].feed(*block)
            while self._on_the_way and self._on_the_way[0][0] <= self.simulation.now_ns:
                *_, name, message = heapq.heappop(self._on_the_way)
                if isinstance(message, TeleprotectionSignal):
                    self.unit(name).hear(name, message)
                else:
                    self.relays[name].receive(message)
        return self

    def until(self, ms):
        return self.run(ms - self.now_ms)

    def unit(self, name):
        return self.units.get(self.terminals[name].bay.bus)

    def command(self, name, kind):
        self.unit(name).command(name, kind) if self.units else self.relays[name].command(kind)

    def retune(self, overrides, *names):
        for name in names or self.terminals:
            _, line, end, *_ = self.terminals[name]
            self.relays[name].retune(derive(line, end, self.rate_hz, self.overrides | overrides))

    def fail(self, name, channel, how):
        """`how` is a factor, "noise", "frozen" or "offset"."""
        line, frozen = self.terminals[name].line, []
        k, rated = line.channels.index(channel), 1e3 * (line.rated_kv if channel[0] == "V" else line.rated_ka)

        def spoil(block):
            values = block.values.copy()
            frozen.append(frozen[0] if frozen else values[0, k])
            if how == "noise":
                values[:, k] = self._random.normal(0, 1e-3 * rated, len(values))
            else:
                ways = {"frozen": frozen[0], "offset": values[:, k] + 0.5 * rated}
                values[:, k] = ways[how] if how in ways else values[:, k] * how
            return block._replace(values=values)

        self.spoil[name] = spoil

    def invalid(self, name):
        self.spoil[name] = lambda block: block._replace(valid=~block.valid)

    def stop_samples(self, name):
        self.spoil[name] = lambda block: None
        self.unit(name).samples_stopped(name) if self.units else self.relays[name].samples_stopped()

    def restart(self, name):
        """The station's protection starts again, with what it had latched."""
        bus = self.terminals[name].bay.bus
        names = [t.name for t in self._bays[bus][1]] if self.units else [name]
        states, old = {n: self.states(n) for n in names}, dict(self.relays)
        self.relays |= {n: self._relay(n) for n in names}
        if self.units:
            self.units[bus] = self._unit(bus)
        for n in names:
            self.relays[n].resume({} if self.units else states[n], old[n].reclosing_blocked, old[n].failed_sensors)
        if self.units:
            self.units[bus].resume(states | {"": self.states(f"bus {bus}")})
        self._reported = None

    def orders(self, name):
        return [(e.kind, "".join(e.poles)) for e in self.events[name] if isinstance(e, Order)]

    def all_orders(self):
        return {name: own for name in self.events if (own := self.orders(name))}

    def times(self, name, kind):
        return [self.ms(e.time_ns) for e in self.events[name] if isinstance(e, Order) and e.kind == kind]

    def states(self, name):
        return {e.pole: e.state for e in self.events[name] if isinstance(e, Progress)}

    def findings(self, element=None, outcome=None):
        found = (e for own in self.events.values() for e in own if isinstance(e, Finding))
        return [e for e in found if element in (None, e.element) and outcome in (None, e.outcome)]

    def closed(self, name):
        return "".join(pole for pole, position in self.simulation.positions(name).items() if position.closed)

    def rms_pu(self, name, ms=20):
        """Runs on for that long, and gives the true voltages and currents."""
        line, parts = self.terminals[name].line, []
        for _ in range(ms // 2):
            parts.append(self.run(2, 2).latest[name].values)
        rms = np.sqrt((np.vstack(parts) ** 2).mean(axis=0)).reshape(2, -1) / 1e3
        return rms[0] / line.rated_kv * (np.sqrt(3) if line.system == "ac" else 1), rms[1] / line.rated_ka

    def _relay(self, name):
        _, line, end, *_ = self.terminals[name]
        emit = (lambda event: self.unit(name).take(name, event)) if self._bays else partial(self._take, None, name)
        return Relay(line, end, self.rate_hz, derive(line, end, self.rate_hz, self.overrides), emit)

    def _unit(self, name):
        bus, own = self._bays[name]
        feeders = [Feeder(t.name, t.line, t.end, self.rate_hz, self.relays[t.name]) for t in own]
        settings = BusbarSettings.model_validate(busbar_table(self.network, bus, own) | self._busbar)
        return Busbar(feeders, settings, partial(self._take, name), self._send)

    def _take(self, bus, name, event):
        self.events[name or f"bus {bus}"].append(event)
        if isinstance(event, PeerMessage):
            try:
                self._send(name, peer.unpack((self.garble or list)(peer.pack(event))))
            except ValueError:
                assert self.garble
        elif isinstance(event, Order) and bus:
            obey(self.simulation, name or bus, event)
        elif isinstance(event, Order):
            self.simulation.order(name, event.kind, event.poles, event.voltage_pu or 1.0)

    def _send(self, name, message):
        if self.channel:
            due_ns = self.simulation.now_ns + channel_delay_ns(self.terminals[name].line)
            heapq.heappush(self._on_the_way, (due_ns, next(self._serial), self._far[name], message))

    def _report(self):
        if self._reported == (now := (len(self.simulation.changes), dict(self.reports))):
            return
        self._reported = now
        for name, (bus, own) in self._bays.items():
            silent = any(t.name in self.reports for t in own)
            self.units[name].feedback(Positions() if silent else positions(self.simulation, bus, own))
        for name in () if self.units else self.terminals:
            known = self.simulation.positions(name)
            true = Plant(tuple(p for p in known if known[p].blocked), tuple(p for p in known if not known[p].closed))
            self.relays[name].feedback(self.reports.get(name, true))
