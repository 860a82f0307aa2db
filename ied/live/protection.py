"""The protection process: one thread that moves samples and messages through the relays and sends their orders.

At rest it takes samples in batches, which is cheap. A verdict needs a longer look at the wave than one batch lasts,
so by the time that one is due the loop has noticed and is taking every frame as it comes.
"""

import gc
import os
import select
import time
from collections import deque
from copy import deepcopy
from typing import Any

from ied.config.station import Bay, Station
from ied.datasets import plant as plant_data
from ied.files import InputError
from ied.live import realtime
from ied.live.busbar import LiveBusbar
from ied.live.channel import Rekey, Request, Retune, Wiring, answer, tell
from ied.live.latches import Latches
from ied.live.links import Links
from ied.live.terminal import SILENT_S, LiveTerminal
from ied.live.testing import Testing
from ied.model.modes import Mod, Modes
from logic.events import Event, Finding

_BATCH_S = 300e-6
_HOLD_REPEATS_S = 1.5e-3
"""How long the repeats of GOOSE give way to a verdict."""
_STATUS_S = 0.1
_WATCH_S = 0.01
"""How often it looks for samples and reports that have stopped: a tenth of the shortest time to live."""
_MOST_WAITING = 10_000
"""Events kept for a supervisory process that is not reading."""


class Protection:
    def __init__(self, station: Station, bays: tuple[Bay, ...], revision: int, wiring: Wiring) -> None:
        self._name, self._revision, self._wiring, self._run = station.name, revision, wiring, time.time_ns()
        self._waiting: deque[tuple[str | None, int, int, str, Event]] = deque()
        self._reported = self._unreported = 0
        self._running = False
        self.latches = Latches(wiring.latches)
        self._links = Links(station, bays)
        self.orders = plant_data.Orders([bay.line.conductors for bay in bays])
        self._to_plant = self._links.publish("Orders", self.orders.values)
        self._terminals = {
            bay.terminal.name: LiveTerminal(number, bay, self._links, wiring.rings[bay.terminal.name], self)
            for number, bay in enumerate(bays)
        }
        self._busbar = LiveBusbar(station.busbar, bays, self._terminals, self._links, self) if station.busbar else None
        self._testing = Testing(self._terminals, self._busbar, self._links)
        self._wanted = station.realtime

    def send_orders(self, synced: bool = False) -> None:
        """Nothing goes out while the orders of the last run are being put back."""
        if self._running:
            self._to_plant.publish(self.orders.values, time.time_ns(), synced)
            self.repeat_soon()

    def repeat_soon(self) -> None:
        self._tick_ns = 0

    def report(self, terminal: LiveTerminal | None, event: Event) -> None:
        """None is the station itself. Findings give way first, so that no fault or order is lost to them."""
        if len(self._waiting) < (_MOST_WAITING // 2 if isinstance(event, Finding) else _MOST_WAITING):
            if terminal:
                where = terminal.name, terminal.ring.count, terminal.relay.now_ns
                self._waiting.append((*where, terminal.behaviour, event))
            else:
                self._waiting.append((None, 0, 0, self._busbar.behaviour if self._busbar else "on", event))
        else:
            self._unreported += 1
        self._tick_ns = 0

    def obey(self, request: Request) -> None:
        if isinstance(request, Retune):
            for name, settings in request.settings.items():
                self._terminals[name].retune(settings)
            self._revision = request.revision
        elif isinstance(request, Modes):
            self._testing.set(request)
            self.latches.set_modes(request)
        elif isinstance(request, Rekey):
            for path, keys in request.keys.items():
                self._links.keyrings[path].replace(keys)
        else:
            self._terminals[request.terminal].command(request)
        self._status_s = 0.0

    def resume(self) -> None:
        """Starts as the last run was left."""
        for terminal in self._terminals.values():
            terminal.resume()
        modes = Modes(*self.latches.held.modes)
        if self._busbar:
            self._busbar.resume(deepcopy(self.latches.held.pole_states))
            # A busbar unit and its terminals share one mode, even if the station file has gained one since.
            first: Mod = next((mod for mod in modes.mods.values() if mod != "on"), "on")
            modes = modes._replace(mods=dict.fromkeys(self._terminals, first))
        self.obey(modes)

    def run(self) -> None:
        links, terminals, requests = self._links, list(self._terminals.values()), self._wiring.requests
        inputs, goose = list(links.sv.values()), {source.fileno(): source for source in links.goose.values()}
        messages_only = [*goose, requests.fileno()]
        everything = messages_only + [source.fileno() for source in inputs]
        self._status_s, framed_s, calm_s, ready = 0.0, 0.0, 0.0, messages_only
        self._realtime, self._running = realtime.apply(self._wanted), True
        self.send_orders()
        turns, watched_s = self._wiring.vitals.turns, 0.0
        while True:
            turns[0] += 1
            polled_s = time.monotonic()
            frames = sum([source.poll() for source in inputs])
            now_s, deciding = time.monotonic(), False
            if self._testing.sim:
                self._testing.settle()
            blocks = {terminal.name: block for terminal in terminals if (block := terminal.stream.take())}
            if blocks and self._busbar:
                self._busbar.feed(blocks)
            for terminal in terminals:
                if block := blocks.get(terminal.name):
                    terminal.feed(block, now_s)
                deciding |= terminal.relay.deciding and now_s - terminal.heard_s < SILENT_S
            now_ns = time.time_ns()
            for number in ready:
                if number in goose:
                    for subscription, message in goose[number].poll(now_ns):
                        links.takers[subscription](message.values)
                elif number == messages_only[-1]:
                    answer(requests, self.obey)
            if polled_s - watched_s > _WATCH_S:
                watched_s = polled_s
                self._watch(polled_s, now_ns)
            calm_s = calm_s if deciding else now_s
            if not (0 < self._tick_ns - now_ns < 10**9 or 0 < now_s - calm_s < _HOLD_REPEATS_S):
                self._tick_ns = min(output.tick(now_ns) for output in links.outputs)
            if not deciding or now_s - self._status_s > 10 * _STATUS_S:
                if self._waiting:
                    self._tell_next()
                elif now_s - self._status_s > _STATUS_S:
                    self._status_s = now_s
                    tell(self._wiring.reports, {"type": "Status", "body": self._status(now_ns)})
            framed_s = now_s if frames else framed_s
            # Waking from a sleep takes longer than the wait for the frame that may decide.
            if frames > 128 or (deciding and now_s - framed_s < _BATCH_S):
                ready = select.select(messages_only, (), (), 0)[0]
            elif frames:
                ready = select.select(messages_only, (), (), _BATCH_S)[0]
            else:
                ready = select.select(everything, (), (), _BATCH_S if deciding or self._waiting else 0.001)[0]

    def _watch(self, polled_s: float, now_ns: int) -> None:
        if self._busbar:
            self._busbar.watch(now_ns)
        for terminal in self._terminals.values():
            terminal.watch(polled_s, now_ns)

    def _tell_next(self) -> None:
        terminal, sample, time_ns, behaviour, event = self._waiting[0]
        where = {"terminal": terminal, "sample": sample, "time_ns": time_ns, "serial": [self._run, self._reported]}
        if tell(self._wiring.reports, {"type": type(event).__name__, **where, "behaviour": behaviour, "body": event}):
            self._waiting.popleft()
            self._reported += 1

    def _status(self, now_ns: int) -> dict[str, Any]:
        links = self._links
        return {
            "name": self._name,
            "monotonic_s": time.monotonic(),
            "protection_pid": os.getpid(),
            "settings_revision": self._revision,
            "unreported_events": self._unreported,
            "realtime": self._realtime,
            "sim": self._testing.sim,
            "sent": links.sent(),
            "terminals": [terminal.status(now_ns) for terminal in self._terminals.values()],
            "busbar": self._busbar and self._busbar.status(now_ns),
            "links": {
                "sv": [source.status() for source in links.sv.values()],
                "goose": [source.status() for source in links.goose.values()],
                "published": [output.status() for output in links.outputs],
            },
        }


def serve(station: Station, bays: tuple[Bay, ...], wiring: Wiring) -> None:
    revision, settings = wiring.settings.read()
    bays = tuple(bay._replace(settings=settings[bay.terminal.name]) for bay in bays)
    for ring in wiring.rings.values():
        ring.touch()
    try:
        protection = Protection(station, bays, revision, wiring)
    except ValueError as error:
        raise InputError(str(error)) from None
    protection.resume()
    # A full collection over numba's objects would stop the loop for tens of milliseconds.
    gc.freeze()
    protection.run()
