"""Joins a busbar unit to its relays, its plant and the units at the far ends of its links."""

import time
from collections.abc import Mapping
from functools import partial
from typing import Any

from ied.config.station import Bay, BusbarTable
from ied.datasets import busbar as busbar_data
from ied.live.inputs import Report
from ied.live.latches import Latches
from ied.live.links import Links
from ied.live.outbox import Origin, Outbox
from ied.live.terminal import LiveTerminal
from ied.model.modes import GIVES_ORDERS, QUALITY, Mod
from logic.busbar import Busbar, BusbarSettings, Feeder, Positions, TeleprotectionSignal
from logic.events import Event, Order, Progress
from process_bus.goose import Quality
from sv_ingest.block import Block

_BACKLOG_NS = 1_000_000


class LiveBusbar:
    def __init__(
        self,
        table: BusbarTable,
        bays: tuple[Bay, ...],
        terminals: Mapping[str, LiveTerminal],
        links: Links,
        outbox: Outbox,
        latches: Latches,
    ) -> None:
        self._terminals, self._links, names = terminals, links, list(terminals)
        self._outbox, self._latches = outbox, latches
        self._bays, self._settings = bays, table.settings
        self.behaviour: Mod = "on"
        self._real = self._adopt(self._new_unit())
        self._orders = self._real_orders = busbar_data.BusbarOrders(names)
        self._to_plant = links.publish("BusbarOrders", [*self._orders.values, Quality.GOOD])
        no_positions = busbar_data.pack_positions(Positions(), names)
        no_signal = [*busbar_data.pack_signal(TeleprotectionSignal()), Quality.GOOD]
        unpack = partial(busbar_data.unpack_positions, terminals=names)
        self._plant = Report(links, table.plant, len(no_positions), None, unpack, unpack(no_positions), self._feedback)
        self._to_far = {
            t.name: links.publish(f"Word{k}", no_signal)
            for k, (t, *_) in enumerate(bays, 1)
            if t.teleprotection_send is not None
        }
        self._far = {
            t.name: Report(
                links,
                t.teleprotection_receive,
                len(no_signal),
                None,
                _unpack_signal,
                TeleprotectionSignal(),
                partial(self._hear, t.name),
            )
            for t, *_ in bays
            if t.teleprotection_receive is not None
        }
        self._reports: list[Report[Any]] = [self._plant, *self._far.values()]
        for name in self._to_far:
            self._signal(name, TeleprotectionSignal())

    def resume(self, states: Mapping[str, Mapping[str, str]]) -> None:
        """The first orders go out only after this, so that a block is never withdrawn."""
        self.unit.resume(states)
        self._send_orders()

    def retune(self, settings: BusbarSettings) -> None:
        for unit in {self.unit, self._real}:
            unit.retune(settings)
        self._settings = settings

    def behave(self, behaviour: Mod) -> None:
        """Follows its terminals, once they have changed their relays."""
        self.behaviour = behaviour
        self._adopt(self._real if behaviour == "on" else self._new_unit())
        self._orders = busbar_data.BusbarOrders(list(self._terminals)) if behaviour == "test" else self._real_orders
        (self._links.testing.add if QUALITY[behaviour] == Quality.TEST else self._links.testing.discard)(None)
        self._send_orders()
        for name in self._to_far:
            self._signal(name, TeleprotectionSignal())
        for each in self._reports:
            each.repeat()

    def feed(self, blocks: Mapping[str, Block]) -> None:
        now_ns = time.time_ns()
        if any(block.time_ns[-1] - block.time_ns[0] > _BACKLOG_NS for block in blocks.values()):
            # After a stall, a wait must not run out on samples while its answer lies unread.
            for source in self._links.goose.values():
                for subscription, message in source.poll(now_ns):
                    self._links.takers[subscription](message.values)
        self.watch(now_ns)
        self.unit.feed(blocks)

    def watch(self, now_ns: int) -> None:
        for each in self._reports:
            each.watch(now_ns)

    def status(self, now_ns: int) -> dict[str, Any]:
        far = {name: source.status(now_ns) for name, source in self._far.items()}
        return self.unit.status() | {"plant": self._plant.status(now_ns), "far": far}

    def _new_unit(self) -> Busbar:
        feeders = [
            Feeder(t.name, line, t.end, t.sv.rate_hz, self._terminals[t.name].relay) for t, line, _ in self._bays
        ]
        return Busbar(feeders, self._settings, self._emit, self._signal)

    def _adopt(self, unit: Busbar) -> Busbar:
        self.unit = unit
        for terminal in self._terminals.values():
            terminal.busbar = unit
        return unit

    def _feedback(self, positions: Positions) -> None:
        self.unit.feedback(positions)

    def _hear(self, name: str, signal: TeleprotectionSignal) -> None:
        self.unit.hear(name, signal)

    def _send_orders(self) -> None:
        self._to_plant.publish([*self._orders.values, QUALITY[self.behaviour]], time.time_ns())

    def _emit(self, name: str | None, event: Event) -> None:
        if isinstance(event, Order) and self.behaviour not in GIVES_ORDERS:
            return
        if name is None and isinstance(event, Progress) and self.behaviour == "on":
            self._latches.set_state(None, (event.pole,), event.state)
        if isinstance(event, Order) and self._orders.give(name, event):
            self._send_orders()
        elif name is not None:
            self._terminals[name].give_out(event)
            return
        if name is None:
            self._outbox.report(Origin(self.behaviour), event)
        else:
            self._terminals[name].report(event)

    def _signal(self, name: str, signal: TeleprotectionSignal) -> None:
        if name in self._to_far:
            # A signal can make the far unit act, so it is held back with the orders.
            values = busbar_data.pack_signal(signal if self.behaviour in GIVES_ORDERS else TeleprotectionSignal())
            self._to_far[name].publish([*values, QUALITY[self.behaviour]], time.time_ns())
            self._outbox.repeat_soon()


def _unpack_signal(values: Any) -> TeleprotectionSignal:
    return busbar_data.unpack_signal(values[:-1])  # The last member is its quality.
