"""The protection process: one thread that moves samples and messages through the relays and sends their orders.

At rest it takes samples in batches, which is cheap. A verdict needs a longer look at the wave than one batch lasts,
so by the time that one is due the loop has noticed and is taking every frame as it comes.
"""

import gc
import json
import os
import re
import select
import socket
import time
from collections import deque
from collections.abc import Callable
from dataclasses import asdict
from typing import Any

from ied import datasets, peer
from ied.files import InputError
from ied.station import Bay, Goose, Publication, Station
from logic.events import Event, Finding, Order, PeerMessage, Progress
from logic.relay import Relay
from logic.sequences.restart import State
from process_bus.goose import GooseInput, GooseOutput, Subscription
from sv_ingest.block import Block
from sv_ingest.stream import SvInput

_BATCH_S = 300e-6
_STATUS_S = 0.1
_SILENT_S = 0.05
"""With no sample for this long, a terminal is reported as not armed."""
_AGREE_NS = 10_000_000
_MOST_WAITING = 10_000
"""Events kept for a supervisory process that is not reading."""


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

    def __init__(self, number: int, bay: Bay, links: Links, process: "Protection") -> None:
        terminal, line, settings = bay
        self.name, self._number, self._process = terminal.name, number, process
        self._line = {"line": line.name, "end": terminal.end}
        sv = terminal.sv
        self.relay = Relay(line, terminal.end, sv.rate_hz, settings, self._emit)
        columns = [sv.channels.index(name) for name in line.channels]
        scales = [sv.volts_per_count if name[0] == "V" else sv.amps_per_count for name in line.channels]
        self.stream = links.samples(sv.link).subscribe(sv.sv_id, sv.rate_hz, columns, scales, sv.appid, asdus=sv.asdus)
        self.heard_s, self._synced = -_SILENT_S, False
        self._to_peer = terminal.publish and links.publish(terminal.publish, f"Waves{number + 1}")
        if self._to_peer:
            self._to_peer.publish(peer.pack(), time.time_ns())
        self._inputs = {
            "peer": terminal.peer and links.subscribe(terminal.peer, peer.MEMBERS, self._from_peer),
            "plant": terminal.plant and links.subscribe(terminal.plant, datasets.PLANT_MEMBERS, self._from_plant),
        }
        self._refused = dict.fromkeys(self._inputs, 0)

    @property
    def synced(self) -> bool:
        """Whether the host's clock agrees with a merging unit that is synchronised."""
        return self._synced and abs(time.time_ns() - self.relay.now_ns) < _AGREE_NS

    def feed(self, block: Block, now_s: float) -> None:
        self.heard_s, self._synced = now_s, bool(block.synced[-1])
        self.relay.feed(*block)

    def status(self, now_ns: int) -> dict[str, Any]:
        status = {"name": self.name, **self._line, **self.relay.status(), "sv": self.stream.status()}
        if time.monotonic() - self.heard_s > _SILENT_S:
            status |= {"armed": False, "blocked": "no samples"}
        for name, source in self._inputs.items():
            status[name] = source and source.status(now_ns) | {"refused": self._refused[name]}
        return status

    def _emit(self, event: Event) -> None:
        if isinstance(event, Order):
            self._process.orders.give(self._number, event)
            self._process.send_orders(self.synced)
        elif isinstance(event, PeerMessage):
            if self._to_peer:
                self._to_peer.publish(peer.pack(event), time.time_ns(), self.synced)
            return
        elif isinstance(event, Progress) and event.state == State.RECLAIM:
            self._process.orders.withdraw(self._number, event.pole)
            self._process.send_orders(self.synced)
        self._process.report(self.name, event)

    def _from_peer(self, values: Any) -> None:
        try:
            message = peer.unpack(values)
        except ValueError:
            self._refused["peer"] += 1
        else:
            self.relay.receive(message)

    def _from_plant(self, values: Any) -> None:
        try:
            plant = datasets.unpack_plant(values)
        except ValueError:
            self._refused["plant"] += 1
        else:
            self.relay.feedback(plant)


class Protection:
    def __init__(self, station: Station, bays: tuple[Bay, ...], channel: socket.socket) -> None:
        self._name, self._channel, self._run = station.name, channel, time.time_ns()
        self._waiting: deque[tuple[str, Event]] = deque()
        self._unreported = 0
        self._links = Links(station)
        self.orders = datasets.Orders(len(bays))
        self._to_plant = self._links.publish(station.orders, "Orders")
        self._terminals = [LiveTerminal(number, bay, self._links, self) for number, bay in enumerate(bays)]
        self.send_orders()

    def send_orders(self, synced: bool = False) -> None:
        self._to_plant.publish(self.orders.values, time.time_ns(), synced)
        self._tick_ns = 0

    def report(self, terminal: str, event: Event) -> None:
        """Findings give way first, so that no fault or order is lost to them."""
        if len(self._waiting) < (_MOST_WAITING // 2 if isinstance(event, Finding) else _MOST_WAITING):
            self._waiting.append((terminal, event))
        else:
            self._unreported += 1
        self._tick_ns = 0

    def run(self) -> None:
        links, terminals = self._links, self._terminals
        inputs, goose = list(links.sv.values()), {source.fileno(): source for source in links.goose.values()}
        messages_only = list(goose)
        everything = messages_only + [source.fileno() for source in inputs]
        status_s, ready = 0.0, messages_only
        while True:
            frames = sum([source.poll() for source in inputs])
            now_s, deciding = time.monotonic(), False
            for terminal in terminals:
                if block := terminal.stream.take():
                    terminal.feed(block, now_s)
                deciding |= terminal.relay.deciding and now_s - terminal.heard_s < _SILENT_S
            now_ns = time.time_ns()
            for number in ready:
                if number in goose:
                    for subscription, message in goose[number].poll(now_ns):
                        links.takers[subscription](message.values)
            if not 0 < self._tick_ns - now_ns < 10**9:
                self._tick_ns = min(output.tick(now_ns) for output in links.outputs)
            if not deciding or now_s - status_s > 10 * _STATUS_S:
                if self._waiting:
                    self._tell_next()
                elif now_s - status_s > _STATUS_S:
                    status_s = now_s
                    self._tell("Status", None, self._status(now_ns))
            if frames and (deciding or frames > 128):
                ready = select.select(messages_only, (), (), 0)[0]
            elif frames:
                ready = select.select(messages_only, (), (), _BATCH_S)[0]
            else:
                ready = select.select(everything, (), (), _BATCH_S if deciding or self._waiting else 0.001)[0]

    def _tell_next(self) -> None:
        terminal, event = self._waiting[0]
        if self._tell(type(event).__name__, terminal, asdict(event)):
            self._waiting.popleft()

    def _tell(self, kind: str, terminal: str | None, body: dict[str, Any]) -> bool:
        message = {"kind": kind, "run": self._run, "terminal": terminal, "body": body}
        try:
            self._channel.send(json.dumps(message).encode(), socket.MSG_DONTWAIT)
        except BlockingIOError:
            return False
        return True

    def _status(self, now_ns: int) -> dict[str, Any]:
        links = self._links
        return {
            "name": self._name,
            "monotonic_s": time.monotonic(),
            "protection_pid": os.getpid(),
            "unreported_events": self._unreported,
            "terminals": [terminal.status(now_ns) for terminal in self._terminals],
            "links": {
                "sv": [source.status() for source in links.sv.values()],
                "goose": [source.status() for source in links.goose.values()],
                "published": [output.status() for output in links.outputs],
            },
        }


def serve(station: Station, bays: tuple[Bay, ...], channel: socket.socket) -> None:
    try:
        protection = Protection(station, bays, channel)
    except ValueError as error:
        raise InputError(str(error)) from None
    # A full collection over numba's objects would stop the loop for tens of milliseconds.
    gc.freeze()
    protection.run()
