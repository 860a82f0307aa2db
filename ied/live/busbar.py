"""Joins a busbar unit to its relays, its plant and the units at the far ends of its links."""

import time
from collections.abc import Callable, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

from ied import busbar_data
from ied.live.terminal import Links, LiveTerminal
from ied.station import Bay, BusbarTable, Goose
from logic.busbar import Busbar, Feeder, Positions, Word
from logic.events import Event, Order
from sv_ingest.block import Block

if TYPE_CHECKING:
    from ied.live.protection import Protection

_BACKLOG_NS = 1_000_000


class _Input:
    """A control block whose content counts only while it is heard."""

    def __init__(
        self, links: Links, where: Goose, nothing: list[Any], unpack: Callable[[Any], Any], take: Callable[[Any], None]
    ) -> None:
        self._unpack, self._take = unpack, take
        self._nothing = self._latest = unpack(nothing)
        self._alive, self._refused = False, 0
        self._subscription = links.subscribe(where, len(nothing), self._heard)

    def watch(self, now_ns: int) -> None:
        if self._alive != self._subscription.alive(now_ns):
            self._alive = not self._alive
            self._take(self._latest if self._alive else self._nothing)

    def status(self, now_ns: int) -> dict[str, Any]:
        return self._subscription.status(now_ns) | {"refused": self._refused}

    def _heard(self, values: Any) -> None:
        try:
            self._latest = self._unpack(values)
        except ValueError:
            self._latest, self._refused = self._nothing, self._refused + 1
        self._alive = True
        self._take(self._latest)


class LiveBusbar:
    def __init__(
        self,
        table: BusbarTable,
        bays: tuple[Bay, ...],
        terminals: Mapping[str, LiveTerminal],
        links: Links,
        process: "Protection",
    ) -> None:
        self._terminals, self._links, self._process, names = terminals, links, process, list(terminals)
        feeders = [Feeder(t.name, line, t.end, t.sv.rate_hz, terminals[t.name].relay) for t, line, _ in bays]
        self.unit = unit = Busbar(feeders, table.settings, self._emit, self._say)
        for terminal in terminals.values():
            terminal.busbar = unit
        self._orders = busbar_data.BusbarOrders(names)
        self._to_plant = links.publish(table.orders, "BusbarOrders")
        self._to_plant.publish(self._orders.values, time.time_ns())
        unknown, no_word = busbar_data.pack_positions(Positions(), names), busbar_data.pack_word(Word())
        unpack = partial(busbar_data.unpack_positions, terminals=names)
        self._plant = _Input(links, table.plant, unknown, unpack, unit.feedback)
        self._to_far = {
            t.name: links.publish(t.word, f"Word{k}") for k, (t, *_) in enumerate(bays, 1) if t.word is not None
        }
        self._far = {
            t.name: _Input(links, t.far_word, no_word, busbar_data.unpack_word, partial(unit.hear, t.name))
            for t, *_ in bays
            if t.far_word is not None
        }
        for name in self._to_far:
            self._say(name, Word())

    def feed(self, blocks: Mapping[str, Block]) -> None:
        now_ns = time.time_ns()
        if any(block.time_ns[-1] - block.time_ns[0] > _BACKLOG_NS for block in blocks.values()):
            # After a stall, a wait must not run out on samples while its answer lies unread.
            for source in self._links.goose.values():
                for subscription, message in source.poll(now_ns):
                    self._links.takers[subscription](message.values)
        for each in self._plant, *self._far.values():
            each.watch(now_ns)
        self.unit.feed(blocks)

    def status(self, now_ns: int) -> dict[str, Any]:
        for each in self._plant, *self._far.values():
            each.watch(now_ns)
        far = {name: source.status(now_ns) for name, source in self._far.items()}
        return self.unit.status() | {"plant": self._plant.status(now_ns), "far": far}

    def _emit(self, name: str | None, event: Event) -> None:
        if isinstance(event, Order) and self._orders.give(name, event):
            self._to_plant.publish(self._orders.values, time.time_ns())
        elif name is not None:
            self._terminals[name].give_out(event)
            return
        self._process.report(None if name is None else self._terminals[name], event)

    def _say(self, name: str, word: Word) -> None:
        if name in self._to_far:
            self._to_far[name].publish(busbar_data.pack_word(word), time.time_ns())
            self._process.repeat_soon()
