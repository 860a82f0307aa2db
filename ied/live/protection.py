"""The protection process: one loop that moves samples and messages through the relays and sends their orders.

Each turn serves whatever is urgent among the samples, and then does one short piece of each other kind of work.
"""

import gc
import os
import select
import time
from copy import deepcopy
from typing import Any

import numpy as np

from ied.config.station import Bay, Station
from ied.files import InputError
from ied.live import realtime
from ied.live.analyst import Analyst
from ied.live.busbar import LiveBusbar
from ied.live.channel import Endpoint, Rekey, Request, Retune, answer, tell
from ied.live.intake import Intake
from ied.live.latches import Latches
from ied.live.links import Links
from ied.live.outbox import Outbox
from ied.live.outside import Outside
from ied.live.pump import TERMINAL
from ied.live.terminal import SILENT_S, LiveTerminal, Services
from ied.live.testing import Testing
from ied.model.modes import Mod, Modes

_BATCH_S = 300e-6
_BACKLOG_FRAMES = 128
_HOLD_REPEATS_S = 1.5e-3
"""How long the repeats of GOOSE give way to a verdict."""
_OBJECTS_A_COLLECTION = 700
"""Python's own number, which keeps each collection short."""
_STATUS_S = 0.1
_WATCH_S = 0.01
"""How often it looks for samples and reports that have stopped: a tenth of the shortest time to live."""


class Protection:
    def __init__(self, station: Station, bays: tuple[Bay, ...], revision: int, endpoint: Endpoint) -> None:
        self._name, self._revision, self._endpoint = station.name, revision, endpoint
        self._latches, self._links = Latches(endpoint.latches), Links(station, bays)
        self._outbox = Outbox(bays, self._links, endpoint.reports, endpoint.vitals.tripping)
        analyst, outside = Analyst(station.realtime.cpus), Outside(bays, endpoint.rings, station.realtime.cpus)
        self._children = [analyst, outside] if outside else [analyst]
        pumped = np.zeros(len(bays), TERMINAL)
        shared = self._links, self._outbox, self._latches
        services = Services(*shared, analyst, outside, pumped)
        self._terminals = {
            bay.terminal.name: LiveTerminal(number, bay, endpoint.rings[bay.terminal.name], services)
            for number, bay in enumerate(bays)
        }
        self._busbar = LiveBusbar(station.busbar, bays, self._terminals, *shared) if station.busbar else None
        self._testing = Testing(self._terminals, self._busbar, self._links)
        self._wanted, self._all = station.realtime, list(self._terminals.values())
        self._inputs = list(self._links.sv.values())
        self._goose = {source.fileno(): source for source in self._links.goose.values()}
        frame = self._outbox.prepared.address
        self._intake = Intake(self._inputs, self._all, pumped, frame, self._busbar, self._testing)
        self._statuses: list[dict[str, Any]] | None = None
        """Of the terminals, while a status is being gathered."""
        self._status_s = self._watched_s = self._calm_s = 0.0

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
        self._status_s, self._statuses = 0.0, None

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
        for child in self._children:
            child.start()
        self._realtime = realtime.apply(self._wanted)
        self._intake.load.begin(time.monotonic())
        self._outbox.open()
        intake, turns, framed_s = self._intake, self._endpoint.vitals.turns, 0.0
        while True:
            turns[0] += 1
            polled_s = time.monotonic()
            waiting = intake.turn(polled_s)
            now_s = time.monotonic()
            deciding = any(now_s - terminal.heard_s < SILENT_S for terminal in intake.deciding)
            busy = self._chore(polled_s, now_s, deciding) or waiting
            framed_s = now_s if intake.frames else framed_s
            # Waking from a sleep takes longer than the wait for the frame that may decide.
            if busy or intake.frames > _BACKLOG_FRAMES or (deciding and now_s - framed_s < _BATCH_S):
                self._listen(0, now_s)
            elif intake.frames:
                self._listen(_BATCH_S, now_s)
            else:
                self._listen(_BATCH_S if deciding else 0.001, now_s, samples_too=True)
                intake.wake()

    def _listen(self, timeout_s: float, now_s: float, samples_too: bool = False) -> None:
        """Takes one message from each source that has any, or of GOOSE enough to keep pace with the samples."""
        requests, pipes = self._endpoint.requests, {c.pipe.socket: c for c in self._children if c.pipe}
        sources: list[Any] = [*self._goose, *pipes, requests, *(self._inputs if samples_too else ())]
        began_s = time.monotonic()
        ready = select.select(sources, (), (), timeout_s)[0]
        if timeout_s:
            self._intake.load.slept_s += time.monotonic() - began_s
        for source in ready:
            if source in self._goose:
                for subscription, message in self._goose[source].poll(time.time_ns(), max(1, self._intake.served)):
                    self._links.takers[subscription](message.values)
            elif source in pipes:
                pipes[source].turn(True, now_s)
            elif source is requests:
                self._intake.catch_up()
                answer(requests, self.obey)

    def _chore(self, polled_s: float, now_s: float, deciding: bool) -> bool:
        """Does what is due by the clock, and one piece of what is waiting. True if there was any."""
        now_ns, outbox = time.time_ns(), self._outbox
        if polled_s - self._watched_s > _WATCH_S:
            self._watched_s = polled_s
            self._watch(polled_s, now_ns)
        self._calm_s = self._calm_s if deciding else now_s
        if not (0 < outbox.repeat_ns - now_ns < 10**9 or 0 < now_s - self._calm_s < _HOLD_REPEATS_S):
            outbox.repeat_ns = min(output.tick(now_ns) for output in self._links.outputs)
        handed = False
        for child in self._children:
            if child.busy:
                handed |= child.turn(False, now_s)
        return handed or ((not deciding or now_s - self._status_s > 10 * _STATUS_S) and self._report(now_s, now_ns))

    def _report(self, now_s: float, now_ns: int) -> bool:
        """A status is gathered a terminal at a time, once the events before it have gone."""
        if self._statuses is None:
            if self._outbox.waiting:
                return self._outbox.tell_next()
            if now_s - self._status_s <= _STATUS_S:
                return False
            self._statuses = []
        if len(self._statuses) < len(self._all):
            self._statuses.append(self._all[len(self._statuses)].status(now_ns))
        else:
            tell(self._endpoint.reports, {"type": "Status", "body": self._status(now_ns)})
            self._status_s, self._statuses = now_s, None
        return True

    def _watch(self, polled_s: float, now_ns: int) -> None:
        if self._busbar:
            self._busbar.watch(now_ns)
        for terminal in self._all:
            terminal.watch(self._intake.polled_s, now_ns)
        self._intake.review()
        for child in self._children:
            child.watch(polled_s, not self._intake.deciding)
        self._intake.load.watch(polled_s)

    def _status(self, now_ns: int) -> dict[str, Any]:
        links = self._links
        return {
            "name": self._name,
            "monotonic_s": time.monotonic(),
            "protection_pid": os.getpid(),
            "settings_revision": self._revision,
            "unreported_events": self._outbox.unreported,
            "realtime": self._realtime,
            "load": {
                "share": round(self._intake.load.share, 3),
                "cores": self._intake.load.cores,
                "helpers": {
                    child.name: {"running": bool(child.pipe), "restarts": child.restarts} for child in self._children
                },
            },
            "sim": self._testing.sim,
            "sent": links.sent(),
            "far_readings": {name: list(terminal.far.readings) for name, terminal in self._terminals.items()},
            "terminals": self._statuses,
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
    gc.set_threshold(_OBJECTS_A_COLLECTION)
    protection.run()
