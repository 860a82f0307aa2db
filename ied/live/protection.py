"""The protection process: one loop that moves samples and messages through the relays and sends their orders.

Each turn runs the compiled pump, and then does one short piece of Python, the most urgent first. At rest it takes
samples in batches, which is cheap. A verdict needs a longer look at the wave than one batch lasts, so by the time that
one is due the pump is taking every frame as it comes, and whatever can wait does.
"""

import gc
import os
import select
import time
from copy import deepcopy
from functools import partial
from operator import attrgetter
from typing import Any

import numpy as np

from ied.config.station import Bay, Station
from ied.files import InputError
from ied.live import realtime
from ied.live.analyst import Analyst
from ied.live.busbar import LiveBusbar
from ied.live.channel import Endpoint, Rekey, Request, Retune, answer, tell
from ied.live.latches import Latches
from ied.live.links import Links
from ied.live.load import Load
from ied.live.outbox import Outbox
from ied.live.outside import Outside
from ied.live.pump import ROOM, TERMINAL, Pump
from ied.live.terminal import AFTERMATH, SILENT_S, LiveTerminal, Services
from ied.live.testing import Testing
from ied.model.modes import Mod, Modes

_BATCH_S = 300e-6
_SOONEST_S = 200e-6
"""At rest, samples are not taken again before this, since a small batch costs as much as a larger one."""
_SPIN_NS = 300_000
_GIVE_WAY_S = 3e-3
"""For so long everything else waits for a compiled verdict, which all but the furthest faults have had by then."""
_HOLD_REPEATS_S = 1.5e-3
"""How long the repeats of GOOSE give way to any other verdict."""
_STATUS_S = 0.1
_WATCH_S = 0.01
"""How often it looks for samples and reports that have stopped: a tenth of the shortest time to live."""


class Protection:
    def __init__(self, station: Station, bays: tuple[Bay, ...], revision: int, endpoint: Endpoint) -> None:
        self._name, self._revision, self._endpoint = station.name, revision, endpoint
        self._latches, self._links = Latches(endpoint.latches), Links(station, bays)
        self._outbox = Outbox(bays, self._links, endpoint.reports, endpoint.vitals.tripping)
        self._analyst, self._outside = (
            Analyst(station.realtime.cpus),
            Outside(bays, endpoint.rings, station.realtime.cpus),
        )
        self._children = [self._analyst, self._outside] if self._outside else [self._analyst]
        pumped = np.zeros(len(bays), TERMINAL)
        shared = self._links, self._outbox, self._latches
        services = Services(*shared, self._analyst, self._outside, pumped)
        self._terminals = {
            bay.terminal.name: LiveTerminal(number, bay, endpoint.rings[bay.terminal.name], services)
            for number, bay in enumerate(bays)
        }
        self._busbar = LiveBusbar(station.busbar, bays, self._terminals, *shared) if station.busbar else None
        self._testing = Testing(self._terminals, self._busbar, self._links)
        self._wanted, self._all = station.realtime, list(self._terminals.values())
        self._inputs = list(self._links.sv.values())
        self._goose = {source.fileno(): source for source in self._links.goose.values()}
        drains = [source.compiled for source in self._inputs if source.compiled]
        self._spin_ns = _SPIN_NS * (len(drains) == len(self._inputs))
        self._pumps = [Pump(pumped, drains, self._outbox.prepared.address) for _ in bays]
        """One for each core that it may come to use."""
        self._deciding: set[LiveTerminal] = set()
        self._fullest = 0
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
        self._load = Load(len(self._all), time.monotonic())
        self._outbox.open()
        turns, give_way_s, chores_s, framed_s = self._endpoint.vitals.turns, 0.0, 0.0, 0.0
        taken_s, frames, stopped = 0.0, 0, list[LiveTerminal]()
        while True:
            turns[0] += 1
            polled_s = time.monotonic()
            primed = any(terminal.relay.primed for terminal in self._deciding)
            giving_way = primed and polled_s < give_way_s and self._fullest <= ROOM and not self._testing.sim
            if self._deciding or stopped or polled_s - taken_s > _SOONEST_S:
                taken_s, (frames, stopped) = polled_s, self._take_samples(giving_way)
            now_s, first = time.monotonic(), min(stopped, key=attrgetter("urgency"), default=None)
            framed_s = now_s if frames or giving_way else framed_s
            if first and not (giving_way and first.urgency == AFTERMATH and self._another_is_primed(first)):
                self._attend(first)
            if not primed:
                give_way_s = now_s + _GIVE_WAY_S
            # Samples come first, unless they have kept all else waiting for too long.
            if giving_way or (first and now_s - chores_s < _GIVE_WAY_S):
                continue
            chores_s, deciding = now_s, any(now_s - terminal.heard_s < SILENT_S for terminal in self._deciding)
            busy = self._chore(polled_s, now_s, deciding) or bool(first)
            # Waking from a sleep takes longer than the wait for the frame that may decide.
            if busy or frames > 128 or (deciding and now_s - framed_s < _BATCH_S):
                self._listen(0, now_s)
            else:
                self._listen(_BATCH_S if frames or deciding else 0.001, now_s, samples_too=not frames)
                taken_s *= bool(frames)  # It may have been woken by the first frame of a stream.

    def _another_is_primed(self, terminal: LiveTerminal) -> bool:
        return any(
            other.relay.primed and other.urgency != AFTERMATH for other in self._deciding if other is not terminal
        )

    def _take_samples(self, spin: bool) -> tuple[int, list[LiveTerminal]]:
        """Gives the number of frames, and the terminals that have stopped for attention."""
        load, frames = self._load, 0
        spread = load.cores > 1 and not self._deciding
        if self._fullest <= ROOM:
            polls = [source.poll for source in self._inputs]
            frames = sum(load.together(polls) if spread else [poll() for poll in polls])
        if self._testing.sim:
            self._testing.settle()
        if self._busbar:
            self._feed_busbar(self._busbar)
            return frames, []
        if spread:
            lanes = [sum(1 << k for k in range(lane, len(self._all), load.cores)) for lane in range(load.cores)]
            outcomes = load.together([partial(pump.run, lane) for pump, lane in zip(self._pumps, lanes, strict=False)])
            stopped, self._fullest = sum(each[0] for each in outcomes), max(each[1] for each in outcomes)
        else:
            stopped = self._pump(self._spin_ns if spin else 0)
        # In a test a stream may change its source at any poll, and must then have no samples left over.
        if stopped and self._testing.sim:
            self._catch_up()
            return frames, []
        return frames, [terminal for k, terminal in enumerate(self._all) if stopped >> k & 1] if stopped else []

    def _pump(self, spin_ns: int = 0) -> int:
        stopped, self._fullest, sent = self._pumps[0].run(-1, spin_ns)
        while sent:
            self._all[sent - 1].trip_was_sent()
            stopped, self._fullest, sent = self._pumps[0].run()
        return stopped

    def _catch_up(self) -> None:
        """Until no sample is waiting in any stream."""
        while not self._busbar and (stopped := self._pump()):
            for k, terminal in enumerate(self._all):
                if stopped >> k & 1:
                    self._attend(terminal)

    def _attend(self, terminal: LiveTerminal) -> None:
        terminal.attend()
        (self._deciding.add if terminal.relay.deciding else self._deciding.discard)(terminal)

    def _feed_busbar(self, busbar: LiveBusbar) -> None:
        """Its unit needs all the links' samples side by side, so it feeds the relays itself."""
        if blocks := {terminal.name: block for terminal in self._all if (block := terminal.stream.take())}:
            busbar.feed(blocks)
            for name, block in blocks.items():
                self._terminals[name].ring.write(block)  # Afterwards, so that a trip does not wait for it.
            self._deciding = {terminal for terminal in self._all if terminal.relay.deciding}

    def _listen(self, timeout_s: float, now_s: float, samples_too: bool = False) -> None:
        """Takes one message from each source that has any."""
        requests, pipes = self._endpoint.requests, {c.pipe.socket: c for c in self._children if c.pipe}
        sources: list[Any] = [*self._goose, *pipes, requests, *(self._inputs if samples_too else ())]
        began_s = time.monotonic()
        ready = select.select(sources, (), (), timeout_s)[0]
        if timeout_s:
            self._load.slept_s += time.monotonic() - began_s
        for source in ready:
            if source in self._goose:
                for subscription, message in self._goose[source].poll(time.time_ns(), 1):
                    self._links.takers[subscription](message.values)
            elif source in pipes:
                pipes[source].turn(True, now_s)
            elif source is requests:
                self._catch_up()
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
            terminal.watch(polled_s, now_ns)
        # A message, a command or an analysis may have changed that too.
        self._deciding = {terminal for terminal in self._all if terminal.relay.deciding}
        for child in self._children:
            child.watch(polled_s, not self._deciding)
        self._load.watch(polled_s)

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
                "share": round(self._load.share, 3),
                "cores": self._load.cores,
                "helpers": {
                    child.name: {"running": bool(child.pipe), "restarts": child.restarts} for child in self._children
                },
            },
            "sim": self._testing.sim,
            "sent": links.sent(),
            "far_readings": {name: list(terminal.far_readings) for name, terminal in self._terminals.items()},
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
    protection.run()
