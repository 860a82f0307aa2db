"""The protection process: one thread that moves samples and messages through the relays and sends their orders.

At rest it takes samples in batches, which is cheap. A verdict needs a longer look at the wave than one batch lasts,
so by the time that one is due the loop has noticed and is taking every frame as it comes.
"""

import gc
import os
import select
import time
from copy import deepcopy
from typing import Any

from ied.config.station import Bay, Station
from ied.files import InputError
from ied.live import realtime
from ied.live.busbar import LiveBusbar
from ied.live.channel import Endpoint, Rekey, Request, Retune, answer, tell
from ied.live.latches import Latches
from ied.live.links import Links
from ied.live.outbox import Outbox
from ied.live.terminal import SILENT_S, LiveTerminal
from ied.live.testing import Testing
from ied.model.modes import Mod, Modes

_BATCH_S = 300e-6
_HOLD_REPEATS_S = 1.5e-3
"""How long the repeats of GOOSE give way to a verdict."""
_STATUS_S = 0.1
_WATCH_S = 0.01
"""How often it looks for samples and reports that have stopped: a tenth of the shortest time to live."""


class Protection:
    def __init__(self, station: Station, bays: tuple[Bay, ...], revision: int, endpoint: Endpoint) -> None:
        self._name, self._revision, self._endpoint = station.name, revision, endpoint
        self._latches, self._links = Latches(endpoint.latches), Links(station, bays)
        self._outbox = Outbox(bays, self._links, endpoint.reports)
        shared = self._links, self._outbox, self._latches
        self._terminals = {
            bay.terminal.name: LiveTerminal(number, bay, endpoint.rings[bay.terminal.name], *shared)
            for number, bay in enumerate(bays)
        }
        self._busbar = LiveBusbar(station.busbar, bays, self._terminals, *shared) if station.busbar else None
        self._testing = Testing(self._terminals, self._busbar, self._links)
        self._wanted = station.realtime

    def obey(self, request: Request) -> None:
        if isinstance(request, Retune):
            for name, settings in request.settings.items():
                self._terminals[name].retune(settings)
            if self._busbar and request.busbar:
                self._busbar.retune(request.busbar)
            self._revision = request.revision
        elif isinstance(request, Modes):
            self._testing.set(request)
            self._latches.set_modes(request)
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
        modes = Modes(*self._latches.held.modes)
        if self._busbar:
            self._busbar.resume(deepcopy(self._latches.held.pole_states))
            # A busbar unit and its terminals share one mode, even if the station file has gained one since.
            first: Mod = next((mod for mod in modes.mods.values() if mod != "on"), "on")
            modes = modes._replace(mods=dict.fromkeys(self._terminals, first))
        self.obey(modes)

    def run(self) -> None:
        links, terminals, requests = self._links, list(self._terminals.values()), self._endpoint.requests
        inputs, goose = list(links.sv.values()), {source.fileno(): source for source in links.goose.values()}
        messages_only = [*goose, requests.fileno()]
        everything = messages_only + [source.fileno() for source in inputs]
        self._status_s, framed_s, calm_s, ready = 0.0, 0.0, 0.0, messages_only
        self._realtime, outbox = realtime.apply(self._wanted), self._outbox
        outbox.open()
        turns, watched_s = self._endpoint.vitals.turns, 0.0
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
            if not (0 < outbox.repeat_ns - now_ns < 10**9 or 0 < now_s - calm_s < _HOLD_REPEATS_S):
                outbox.repeat_ns = min(output.tick(now_ns) for output in links.outputs)
            if not deciding or now_s - self._status_s > 10 * _STATUS_S:
                if outbox.waiting:
                    outbox.tell_next()
                elif now_s - self._status_s > _STATUS_S:
                    self._status_s = now_s
                    tell(self._endpoint.reports, {"type": "Status", "body": self._status(now_ns)})
            framed_s = now_s if frames else framed_s
            # Waking from a sleep takes longer than the wait for the frame that may decide.
            if frames > 128 or (deciding and now_s - framed_s < _BATCH_S):
                ready = select.select(messages_only, (), (), 0)[0]
            elif frames:
                ready = select.select(messages_only, (), (), _BATCH_S)[0]
            else:
                ready = select.select(everything, (), (), _BATCH_S if deciding or outbox.waiting else 0.001)[0]

    def _watch(self, polled_s: float, now_ns: int) -> None:
        if self._busbar:
            self._busbar.watch(now_ns)
        for terminal in self._terminals.values():
            terminal.watch(polled_s, now_ns)

    def _status(self, now_ns: int) -> dict[str, Any]:
        links = self._links
        return {
            "name": self._name,
            "monotonic_s": time.monotonic(),
            "protection_pid": os.getpid(),
            "settings_revision": self._revision,
            "unreported_events": self._outbox.unreported,
            "realtime": self._realtime,
            "sim": self._testing.sim,
            "sent": links.sent(),
            "far_readings": {name: list(terminal.far_readings) for name, terminal in self._terminals.items()},
            "terminals": [terminal.status(now_ns) for terminal in self._terminals.values()],
            "busbar": self._busbar and self._busbar.status(now_ns),
            "links": {
                "sv": [source.status() for source in links.sv.values()],
                "goose": [source.status() for source in links.goose.values()],
                "published": [output.status() for output in links.outputs],
            },
        }


def serve(station: Station, bays: tuple[Bay, ...], endpoint: Endpoint) -> None:
    revision, settings, busbar = endpoint.settings.read()
    if station.busbar:
        station = station.model_copy(update={"busbar": station.busbar.model_copy(update={"settings": busbar})})
    bays = tuple(bay._replace(settings=bay.settings.model_validate(settings[bay.terminal.name])) for bay in bays)
    for ring in endpoint.rings.values():
        ring.touch()
    try:
        protection = Protection(station, bays, revision, endpoint)
    except ValueError as error:
        raise InputError(str(error)) from None
    protection.resume()
    # A full collection over numba's objects would stop the loop for tens of milliseconds.
    gc.freeze()
    protection.run()
