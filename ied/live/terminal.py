"""Joins one relay to its stream, its peer and its plant."""

import re
import time
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from ied import datasets, peer
from ied.live.channel import Operate, unarmed
from ied.live.ring import Ring
from ied.station import Bay, Goose, Publication, Station
from logic.busbar import Busbar
from logic.events import Event, Order, PeerMessage, Plant, Progress
from logic.relay import Relay
from process_bus.goose import GooseInput, GooseOutput, Subscription
from sv_ingest.block import Block
from sv_ingest.stream import SvInput

if TYPE_CHECKING:
    from ied.live.protection import Protection

SILENT_S = 0.05
"""With no sample for this long, a terminal is reported as not armed."""
_AGREE_NS = 10_000_000


class Links:
    """Opens each link once, however many terminals use it."""

    def __init__(self, station: Station) -> None:
        self._prefix = re.sub(r"\W", "_", station.name, flags=re.ASCII)
        self.sv: dict[str, SvInput] = {}
        self.goose: dict[str, GooseInput] = {}
        self.outputs: list[GooseOutput] = []
        self.takers: dict[Subscription, Callable[[Any], None]] = {}

    def samples(self, link: str) -> SvInput:
        if link not in self.sv:
            self.sv[link] = SvInput(link)
        return self.sv[link]

    def publish(self, where: Publication, name: str) -> GooseOutput:
        node = f"{self._prefix}PROT/LLN0"
        names = f"{node}$GO${name}", f"{node}${name}", f"{self._prefix}_{name}"
        output = GooseOutput(where.link, where.appid, *names, datasets.CONF_REV, where.mac, where.vlan, where.priority)
        self.outputs.append(output)
        return output

    def subscribe(self, where: Goose, members: int, take: Callable[[Any], None]) -> Subscription:
        if where.link not in self.goose:
            self.goose[where.link] = GooseInput(where.link)
        subscription = self.goose[where.link].subscribe(where.appid, members, datasets.CONF_REV)
        self.takers[subscription] = take
        return subscription


class LiveTerminal:
    """One relay with its stream and its GOOSE."""

    def __init__(self, number: int, bay: Bay, links: Links, ring: Ring, process: "Protection") -> None:
        terminal, line, settings = bay
        self.name, self.ring, self._number, self._process = terminal.name, ring, number, process
        self._conductors = line.conductors
        self._line = {"line": line.name, "end": terminal.end}
        sv = terminal.sv
        self.busbar: Busbar | None = None
        """If there is one, it feeds the relay, and gives the orders in its place."""
        self.relay = Relay(line, terminal.end, sv.rate_hz, settings, self._emit)
        columns = [sv.channels.index(name) for name in line.channels]
        scales = [sv.volts_per_count if name[0] == "V" else sv.amps_per_count for name in line.channels]
        self.stream = links.samples(sv.link).subscribe(sv.sv_id, sv.rate_hz, columns, scales, sv.appid, asdus=sv.asdus)
        self.heard_s, self._synced, self._commanded_blind = -SILENT_S, False, False
        self._to_peer = terminal.publish and links.publish(terminal.publish, f"Waves{number + 1}")
        if self._to_peer:
            self._to_peer.publish(peer.pack(), time.time_ns())
        of_plant = len(datasets.pack_plant(Plant(), line.conductors))
        self._inputs = {
            "peer": terminal.peer and links.subscribe(terminal.peer, peer.MEMBERS, self._from_peer),
            "plant": terminal.plant and links.subscribe(terminal.plant, of_plant, self._from_plant),
        }
        self._refused = dict.fromkeys(self._inputs, 0)

    @property
    def synced(self) -> bool:
        """Whether the host's clock agrees with a merging unit that is synchronised."""
        return self._synced and abs(time.time_ns() - self.relay.now_ns) < _AGREE_NS

    def feed(self, block: Block, now_s: float) -> None:
        self.heard_s, self._synced = now_s, bool(block.synced[-1])
        if not self.busbar:
            self.relay.feed(*block)
        self.ring.write(block)  # Afterwards, so that a trip does not wait for it.

    def command(self, request: Operate) -> None:
        self._commanded_blind = time.monotonic() - self.heard_s > SILENT_S
        try:
            if self.busbar:
                self.busbar.command(self.name, request.command, request.poles, request.reason)
            else:
                self.relay.command(request.command, request.poles, request.reason)
        finally:
            self._commanded_blind = False

    def status(self, now_ns: int) -> dict[str, Any]:
        status = {"name": self.name, **self._line, **self.relay.status(), "sv": self.stream.status()}
        silent = time.monotonic() - self.heard_s > SILENT_S
        if silent:
            status = unarmed(status, "no samples")
        status["history_ms"] = self.relay.history_ms
        status["clock"] = {
            "synchronised": self._synced and not silent,
            "host_ahead_ms": None if silent else (now_ns - self.relay.now_ns) / 1e6,
        }
        for name, source in self._inputs.items():
            status[name] = source and source.status(now_ns) | {"refused": self._refused[name]}
        return status

    def _emit(self, event: Event) -> None:
        if self.busbar:
            self.busbar.take(self.name, event)
        else:
            self.give_out(event)

    def give_out(self, event: Event) -> None:
        if isinstance(event, Order):
            self._process.orders.give(self._number, event)
            self._process.send_orders(self.synced)
        elif isinstance(event, PeerMessage):
            if self._to_peer:
                self._to_peer.publish(peer.pack(event), time.time_ns(), self.synced)
            return
        elif isinstance(event, Progress) and event.state in datasets.WITHDRAWN_IN:
            self._process.orders.withdraw(self._number, event.pole)
            self._process.send_orders(self.synced)
        if self._commanded_blind and isinstance(event, Order | Progress):
            event = replace(event, time_ns=time.time_ns())  # The relay's clock stopped with its samples.
        self._process.report(self, event)

    def _from_peer(self, values: Any) -> None:
        try:
            message = peer.unpack(values)
        except ValueError:
            self._refused["peer"] += 1
        else:
            self.relay.receive(message)

    def _from_plant(self, values: Any) -> None:
        try:
            plant = datasets.unpack_plant(values, self._conductors)
        except ValueError:
            self._refused["plant"] += 1
        else:
            self.relay.feedback(plant)
