"""The closed loop on simulated time, for any network."""

from collections import defaultdict
from collections.abc import Sequence
from functools import partial
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
from pydantic import ValidationError

from ied.config.elements import model_for
from ied.files import InputError, explain
from ied.offline.relays import LineRelays
from logic.core.element import Element
from logic.events import Command, Event, Finding, Order, Plant, Poles, Progress
from logic.line.model import EndName
from logic.relay import Relay
from logic.settings import Settings, derive, outside_elements
from sv_ingest.block import Block
from testgen.loop.grid import GridUnits
from testgen.loop.levels import Levels
from testgen.loop.settling import AT_REST, NO_ZERO_MS, back_up_wait_ms, further_wait_ms, least_wait_ms
from testgen.simulator import Simulation, Terminal
from testgen.simulator.channel import DIRECT, NONE, Channel

STEP_MS = 0.25
LCC_STEP_MS = 1.0
"""An order reaches the plant, and a position the relay, at the end of the step in which it was given."""
LIMIT_MS = 30_000
"""Over three times the longest run on default settings: a stuck disconnector, and then the wait for the voltage."""
_MOST_STEPS = 16
_BUSY_MS = 30
"""For this long after anything has happened, more may follow at once: the longest line's round trip is 24 ms."""
_WAITING_STEP_MS = 5
"""The step at other times. It can delay only an order that a timer gives, and those run for 100 ms or more."""
_LOOK_MS = 20
"""How often to ask whether the run has settled."""


class Commanded(NamedTuple):
    """An operator's command that was obeyed."""

    time_ns: int
    kind: Command
    poles: Poles


def plant_report(simulation: Simulation, terminal: str) -> Plant:
    """A converter in bypass holds no voltage either, so it reports itself blocked."""
    positions = simulation.positions(terminal)
    blocked = tuple(name for name, position in positions.items() if position.converter in ("blocked", "bypassed"))
    return Plant(blocked, tuple(name for name, position in positions.items() if not position.closed))


class ClosedLoop:
    """A relay at every measuring point, with a channel along every link unless `channel` is false.

    A network with a strategy has busbar units over its relays, in `grid`. Their settings are the table `busbar`.
    """

    def __init__(
        self,
        simulation: Simulation,
        settings: dict[str, Any] | None = None,
        channel: bool | Channel = True,
        keep: bool = False,
        elements: Sequence[type[Element]] = (),
    ) -> None:
        """With `keep`, the samples are kept for `records`. `elements` are added to each relay that they suit."""
        self.simulation, self.levels = simulation, Levels(simulation)
        self._route = channel if isinstance(channel, Channel) else DIRECT if channel else NONE
        self.channel = self._route.cut_at_ms != 0
        """Whether the ends can still talk."""
        self.terminals = {terminal.name: terminal for terminal in simulation.network.terminals}
        self.events: dict[str, list[Event]] = {name: [] for name in self.terminals}
        self._commands: dict[str, list[tuple[int, Commanded]]] = {name: [] for name in self.terminals}
        """Each with the number of events that came before it."""
        self._rate_hz = simulation.merging_unit.rate_hz
        self._kept: list[dict[str, Block]] | None = [] if keep else None
        self._changes: int | None = None
        self._found_ns = self._moved_ns = simulation.start_ns
        """When a relay last found anything, and when a sequence, a switch or a converter last moved."""
        overrides = dict(settings or {})
        busbar = overrides.pop("busbar", {}) if simulation.network.strategy else {}
        if not isinstance(busbar, dict):
            raise InputError("settings.busbar: must be a table")
        self.settings = {name: self._derive(terminal, overrides, elements) for name, terminal in self.terminals.items()}
        self._outside = {kind.name for each in self.settings.values() for kind in outside_elements(each)}
        self._least_wait_ms = max(map(least_wait_ms, self.settings.values()))
        self._starts_ns = [simulation.start_ns + round(event.at_ms * 1e6) for event in simulation.events]
        used = {kind for each in self.settings.values() for kind in outside_elements(each)}
        self.unused_elements = [kind.name for kind in elements if kind not in used]
        self.grid: GridUnits | None = None
        links: dict[str, dict[EndName, Terminal]] = defaultdict(dict)
        if simulation.network.strategy:
            route = self._route if self.channel else None
            self.grid = GridUnits(simulation, busbar, self.settings, route, self.events, self._note)
        else:
            for terminal in self.terminals.values():
                links[terminal.link][terminal.end] = terminal
        self._links = [(ends, self._relays(ends)) for ends in links.values()]
        self.relays: dict[str, Relay] = dict(self.grid.relays) if self.grid else {}
        self.relays |= {t.name: pair.relays[end] for ends, pair in self._links for end, t in ends.items()}
        # A retard acts over a cycle of the AC wave, so it needs no finer step.
        lcc = all(link.line.system in ("lcc-bipole", "ac") for link in simulation.network.links)
        self._step = self._samples(LCC_STEP_MS if lcc else STEP_MS)

    def run(self, duration_ms: float) -> None:
        left, step = self._samples(duration_ms), self._step
        while left > 0:
            # Until the first event a grid has nothing to order, and its many relays are costly to step.
            calm = (self.simulation.first_event_ns - self.simulation.now_ns) * self._rate_hz // 10**9
            samples = min(step * min(max(calm // step, 1), _MOST_STEPS) if self.grid else step, left)
            self._advance(samples)
            left -= samples

    def run_until_settled(self, limit_ms: float = LIMIT_MS) -> bool:
        """Runs until `settled`, or for `limit_ms` past the last event or from now, whichever is later. Says which."""
        simulation = self.simulation
        stop_ns = max([simulation.now_ns, *self._starts_ns]) + round(limit_ms * 1e6)
        while not self.settled:
            if simulation.now_ns >= stop_ns:
                return False
            self.watch(min(_LOOK_MS, (stop_ns - simulation.now_ns) / 1e6))
        return True

    def watch(self, duration_ms: float) -> None:
        """Runs for at least that long, in longer steps while only timers run."""
        simulation, waiting = self.simulation, self._samples(_WAITING_STEP_MS)
        stop_ns = simulation.now_ns + round(duration_ms * 1e6)
        while (now_ns := simulation.now_ns) < stop_ns:
            begun_ns = [ns for ns in self._starts_ns if ns < now_ns + _WAITING_STEP_MS * 1e6]
            busy = now_ns - max([self._found_ns, *begun_ns]) < _BUSY_MS * 1e6 and (begun_ns or not self._starts_ns)
            self._advance(self._step if busy else waiting)

    @property
    def settled(self) -> bool:
        """Every event is over, every sequence has ended, and the slowest element has had its time since."""
        simulation = self.simulation
        # A message and its answer may be on their way.
        still_ms = (simulation.now_ns - max(self._moved_ns, simulation.events_over_ns)) / 1e6 - 2 * self._route.extra_ms
        if still_ms <= self._least_wait_ms:
            return False
        waits_ms = (
            further_wait_ms(self.settings[name], simulation.positions(name), self.levels.now(terminal))
            for name, terminal in self.terminals.items()
        )
        back_ups_ms = (
            back_up_wait_ms(self.settings[name], self.levels.now(terminal), self.levels.unbalance(terminal))
            for name, terminal in self.terminals.items()
            if terminal.line.system == "ac"
        )
        if not all(still_ms > ms for ms in chain(waits_ms, back_ups_ms)) or self.under_way():
            return False
        return still_ms > NO_ZERO_MS or not any(map(self._awaits_a_zero, self.terminals.values()))

    def _awaits_a_zero(self, terminal: Terminal) -> bool:
        """A pole of a line with shunt reactors is locked out, and has yet to open."""
        if not any(end.shunt_mvar for end in terminal.line.ends.values()):
            return False
        positions, poles = self.simulation.positions(terminal.name), self.status(terminal.name)["poles"]
        return any(position.closed and poles[pole]["state"] == "locked_out" for pole, position in positions.items())

    def under_way(self) -> dict[str, str]:
        """The terminals whose sequence, or whose station's, has not ended, each with its state."""
        if self.grid:
            states = self.grid.states()
        else:
            states = [(name, pole["state"]) for name in self.relays for pole in self.status(name)["poles"].values()]
        return {name: state for name, state in states if state not in AT_REST}

    def command(self, terminal: str, kind: Command, poles: Sequence[str] | None = None) -> None:
        """An operator's command, which the judge then knows of. Raises ValueError if it is refused."""
        own, before = self.terminals[terminal], len(self.events[terminal])
        if self.grid:
            self.grid.units[own.bay.bus].command(terminal, kind, poles)
        else:
            self.relays[terminal].command(kind, poles)
        given = Commanded(self.simulation.now_ns, kind, tuple(poles or own.line.conductors))
        self._commands[terminal].append((before, given))

    def take(self, terminal: str, event: Event) -> None:
        """Takes an event as from this terminal's protection. The plant obeys an order."""
        if self.grid:
            self.grid.take(self.terminals[terminal].bay.bus, terminal, event)
            return
        self._note(event)
        self.events[terminal].append(event)
        if isinstance(event, Order):
            self.simulation.order(terminal, event.kind, event.poles, event.voltage_pu or 1.0)

    def acts(self, terminal: str) -> list[Order | Commanded]:
        """The terminal's orders and the commands to it, in turn."""
        orders = [(k, event) for k, event in enumerate(self.events[terminal]) if isinstance(event, Order)]
        placed: list[tuple[int, Order | Commanded]] = [*self._commands[terminal], *orders]
        return [act for _, act in sorted(placed, key=lambda each: each[0])]

    def status(self, terminal: str) -> dict[str, Any]:
        return self.relays[terminal].status()

    def records(self) -> dict[str, Block]:
        parts = {name: [blocks[name] for blocks in self._kept or ()] for name in self.events}
        return {name: Block._make(map(np.concatenate, zip(*own, strict=True))) for name, own in parts.items()}

    def _samples(self, ms: float) -> int:
        return round(ms * self._rate_hz / 1e3)

    def _advance(self, samples: int) -> None:
        self._feed_back()
        if self.channel and self._route.cut_at_ms is not None:
            self._cut_if_due(self._route.cut_at_ms)
        blocks = self.simulation.advance(samples)
        self.levels.take(blocks)
        if self.grid:
            self.grid.feed(blocks)
        for ends, relays in self._links:
            relays.feed({end: blocks[terminal.name] for end, terminal in ends.items()})
        if self._kept is not None:
            self._kept.append(blocks)

    def _cut_if_due(self, cut_at_ms: float) -> None:
        if self.simulation.now_ns >= self.simulation.start_ns + round(cut_at_ms * 1e6):
            self.channel, self._moved_ns = False, self.simulation.now_ns
            if self.grid:
                self.grid.cut()
            for _, relays in self._links:
                relays.cut()

    def _derive(self, terminal: Terminal, overrides: dict[str, Any], elements: Sequence[type[Element]]) -> Settings:
        try:
            line = self.simulation.network.relay_line(terminal)
            return derive(line, terminal.end, self._rate_hz, overrides, elements)
        except ValidationError as error:
            raise InputError(f"settings.{explain(error, model_for(terminal.line, elements))}") from None
        except ValueError as error:
            raise InputError(f"line {terminal.line.name}: {error}") from None

    def _relays(self, ends: dict[EndName, Terminal]) -> LineRelays:
        line = self.simulation.network.relay_line(next(iter(ends.values())))
        settings = {end: (float(self._rate_hz), self.settings[terminal.name]) for end, terminal in ends.items()}
        return LineRelays(
            line, settings, self._route.delay_ns(line) if self.channel else None, partial(self._take, ends)
        )

    def _take(self, ends: dict[EndName, Terminal], end: EndName, event: Event) -> None:
        self.take(ends[end].name, event)

    def _note(self, event: Event) -> None:
        # The length of a step moves the plant's answer a little, so an element on trial must not change it.
        if isinstance(event, Order | Progress) or (isinstance(event, Finding) and event.element not in self._outside):
            self._found_ns = self.simulation.now_ns
        if isinstance(event, Order | Progress):
            self._moved_ns = self.simulation.now_ns

    def _feed_back(self) -> None:
        changes = self.simulation.changes
        if self._changes == len(changes):
            return
        # An arc that nothing cuts off strikes again for ever.
        if any(change.kind != "arc" for change in changes[self._changes :]):
            self._found_ns = self._moved_ns = self.simulation.now_ns
        self._changes = len(changes)
        if self.grid:
            self.grid.feed_back()
        for ends, relays in self._links:
            for end, terminal in ends.items():
                relays.relays[end].feedback(plant_report(self.simulation, terminal.name))
