"""The closed loop on simulated time, for any network."""

from collections import defaultdict
from functools import partial
from typing import Any

import numpy as np
from pydantic import ValidationError

from ied.files import InputError, explain
from ied.offline import LineRelays, channel_delay_ns
from logic.events import Event, Order, Plant
from logic.line.model import EndName
from logic.settings import Settings, derive
from sv_ingest.block import Block
from testgen.loop.grid import GridUnits
from testgen.simulator import Simulation, Terminal

STEP_MS = 0.25
LCC_STEP_MS = 1.0
"""An order reaches the plant, and a position the relay, at the end of the step in which it was given."""
_MOST_STEPS = 16


def plant_report(simulation: Simulation, terminal: str) -> Plant:
    positions = simulation.positions(terminal)
    blocked = tuple(name for name, position in positions.items() if position.blocked)
    return Plant(blocked, tuple(name for name, position in positions.items() if not position.closed))


class ClosedLoop:
    """A relay at every measuring point, with a channel along every link unless `channel` is false.

    A network with a strategy has busbar units over its relays, in `grid`. Their settings are the table `busbar`.
    """

    def __init__(
        self, simulation: Simulation, settings: dict[str, Any] | None = None, channel: bool = True, keep: bool = False
    ) -> None:
        """With `keep`, the samples are kept for `records`."""
        self.simulation = simulation
        self.events: dict[str, list[Event]] = {terminal.name: [] for terminal in simulation.network.terminals}
        self._rate_hz = simulation.merging_unit.rate_hz
        self._kept: list[dict[str, Block]] | None = [] if keep else None
        self._changes = -1
        self._overrides = dict(settings or {})
        self.grid: GridUnits | None = None
        links: dict[str, dict[EndName, Terminal]] = defaultdict(dict)
        if simulation.network.strategy:
            if not isinstance(busbar := self._overrides.pop("busbar", {}), dict):
                raise InputError("settings.busbar: must be a table")
            self.grid = GridUnits(simulation, busbar, self._settings, channel, self.events)
        else:
            for terminal in simulation.network.terminals:
                links[terminal.link][terminal.end] = terminal
        self._links = [(ends, self._relays(ends, channel)) for ends in links.values()]

    def run(self, duration_ms: float) -> None:
        # A retard acts over a cycle of the AC wave, so it needs no finer step.
        lcc = all(link.line.system in ("lcc-bipole", "ac") for link in self.simulation.network.links)
        left, step = (round(ms * self._rate_hz / 1e3) for ms in (duration_ms, LCC_STEP_MS if lcc else STEP_MS))
        while left > 0:
            self._feed_back()
            # Until the first event a grid has nothing to order, and its many relays are costly to step.
            calm = (self.simulation.first_event_ns - self.simulation.now_ns) * self._rate_hz // 10**9
            samples = min(step * min(max(calm // step, 1), _MOST_STEPS) if self.grid else step, left)
            blocks = self.simulation.advance(samples)
            left -= samples
            if self.grid:
                self.grid.feed(blocks)
            for ends, relays in self._links:
                relays.feed({end: blocks[terminal.name] for end, terminal in ends.items()})
            if self._kept is not None:
                self._kept.append(blocks)

    def status(self, terminal: str) -> dict[str, Any]:
        if self.grid:
            return self.grid.relays[terminal].status()
        (relay,) = (relays.relays[e] for ends, relays in self._links for e in ends if ends[e].name == terminal)
        return relay.status()

    def records(self) -> dict[str, Block]:
        parts = {name: [blocks[name] for blocks in self._kept or ()] for name in self.events}
        return {name: Block._make(map(np.concatenate, zip(*own, strict=True))) for name, own in parts.items()}

    def _settings(self, terminal: Terminal) -> Settings:
        try:
            return derive(terminal.line, terminal.end, self._rate_hz, self._overrides)
        except ValidationError as error:
            raise InputError(f"settings.{explain(error, Settings)}") from None
        except ValueError as error:
            raise InputError(f"line {terminal.line.name}: {error}") from None

    def _relays(self, ends: dict[EndName, Terminal], channel: bool) -> LineRelays:
        line = next(iter(ends.values())).line
        settings = {end: (float(self._rate_hz), self._settings(terminal)) for end, terminal in ends.items()}
        return LineRelays(line, settings, channel_delay_ns(line) if channel else None, partial(self._take, ends))

    def _take(self, ends: dict[EndName, Terminal], end: EndName, event: Event) -> None:
        self.events[ends[end].name].append(event)
        if isinstance(event, Order):
            self.simulation.order(ends[end].name, event.kind, event.poles, event.voltage_pu or 1.0)

    def _feed_back(self) -> None:
        if self._changes != len(self.simulation.changes):
            self._changes = len(self.simulation.changes)
            if self.grid:
                self.grid.feed_back()
            for ends, relays in self._links:
                for end, terminal in ends.items():
                    relays.relays[end].feedback(plant_report(self.simulation, terminal.name))
