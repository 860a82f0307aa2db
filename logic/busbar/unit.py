"""The busbar unit: it feeds a station's relays, takes their trips as verdicts, and gives the orders in their place.

What the terminals see is put in order of sample time before any sequence hears of it, so the answer does not depend
on how the samples are cut into blocks. A terminal that falls `skew_ms` behind the others is not waited for.
"""

import heapq
from collections import deque
from collections.abc import Callable, Container, Mapping, Sequence
from functools import partial
from itertools import count
from typing import Any

import numpy as np
from numpy.typing import NDArray

from logic.busbar.direction import Direction
from logic.busbar.faults import FaultLog
from logic.busbar.inputs import Feeder, FromUnit
from logic.busbar.link import Link
from logic.busbar.meter import Meter, Seen
from logic.busbar.settings import BusbarSettings
from logic.busbar.signals import Positions, TeleprotectionSignal
from logic.busbar.station import Station
from logic.events import Command, Event, Fault, Finding, Order, Plant, Poles, Progress
from logic.line.arrays import Floats
from logic.line.model import POLES
from logic.relay import Relay
from logic.sequences.grid import LINK, Cause, State
from logic.sequences.machine import LONG_AGO, NEVER, Clock

Samples = tuple[NDArray[np.int64], Floats, NDArray[np.bool_], NDArray[np.bool_]]
"""As a relay takes them."""

_SLICE_MS = 2
"""The most that one terminal is fed before the others have their turn. It is less than any `skew_ms`."""
_RELAY_LEAD_NS = 3_000_000
"""A relay runs up to a slice ahead of the sequences, so it is locked out and reset this much after its link."""
_JUMP_NS = 250_000_000
"""A longer leap in the sample times is a step of the clock. It is more than any `skew_ms`."""
_AS_PUBLISHED = "CRCC alone names the faulted link"
_COMMANDS = {"trip": Cause.TRIP, "reclose": Cause.CLOSE, "reset_lockout": Cause.RESET}
_UNSETTLED = {row.to for table in LINK.values() for row in table.rows} - {State.IN_SERVICE, State.SWITCHED_OUT}
_PROTECTED = State.IN_SERVICE, State.CLOSING, State.TRYING, State.ON_TRIAL, State.SWITCHED_OUT


class _Stream:
    def __init__(self, feeder: Feeder, links: list[Link]) -> None:
        self.relay, self.links = feeder.relay, links
        self.slice = max(1, int(_SLICE_MS * feeder.rate_hz / 1e3))
        self.latest_ns, self.shift_ns = LONG_AGO, 0
        self.heard_ns = LONG_AGO
        """The time of the sequences, or its own if later, when it last had samples."""
        self.stopped = False
        """By the host's clock."""
        self.commands: deque[tuple[int, Command, Poles]] = deque()
        self.signal, self.plant = TeleprotectionSignal(), Plant()


class Busbar:
    """`emit` gets each event with its terminal's name, or None for the station, and `say` each signal to a far end."""

    def __init__(
        self,
        feeders: Sequence[Feeder],
        settings: BusbarSettings,
        emit: Callable[[str | None, Event], None],
        say: Callable[[str, TeleprotectionSignal], None],
    ) -> None:
        """Raises ValueError for lines that it cannot protect."""
        settings.check([feeder.line for feeder in feeders])
        self.settings, self.emit, self._say, self.clock = settings, emit, say, Clock()
        self._for_parts = for_parts = FromUnit(settings, self.clock, lambda: self.now_ns, emit)
        self.direction = Direction(for_parts, self._conducting_meters, self._at_rest)
        groups = [POLES] if feeders[0].line.system == "vsc-monopole" else [(pole,) for pole in POLES]
        self._faults = faults = {feeder.name: FaultLog(for_parts, feeder.name) for feeder in feeders}
        self.stations = [Station(for_parts, own, feeders, self.direction, faults, self._align_relay) for own in groups]
        self._streams = {f.name: _Stream(f, [s.links[k] for s in self.stations]) for k, f in enumerate(feeders)}
        self._agenda: list[tuple[int, str, int, Callable[[], None]]] = []
        self._serial, self._shift_ns, self._commanding = count(), 0, False
        self._positions = Positions()

    @property
    def now_ns(self) -> int:
        """The sample time that the sequences have reached."""
        return max(0, self.clock.now_ns + self._shift_ns)

    def retune(self, settings: BusbarSettings) -> None:
        """Between two samples. A state that has been entered keeps its time-out. Raises ValueError if it is refused."""
        self.settings.check_change(settings)
        self.settings = self._for_parts.settings = settings
        for station in self.stations:
            station.retune(settings)
        self.clock.due_ns = min(self.clock.due_ns, self.clock.now_ns)

    def feed(self, blocks: Mapping[str, Samples]) -> None:
        """Takes the next samples of some or all terminals, by name."""
        at = dict.fromkeys(blocks, 0)
        while at:
            for name in sorted(at, key=self._latest_ns):
                at[name] = self._feed(name, blocks[name], at[name])
                if at[name] == len(blocks[name][0]):
                    del at[name]
            self._advance(at)

    def take(self, name: str, event: Event) -> None:
        """Takes an event of a terminal's relay. Its orders and its own sequence go no further."""
        stream, published = self._streams[name], self.settings.selection == "crcc"
        if isinstance(event, Order) and event.kind == "trip" and not self._commanding:
            self._faults[name].relay_tripped()
            if published:
                self._at(event.time_ns - stream.shift_ns, name, partial(self._faults[name].overrule, _AS_PUBLISHED))
            else:
                self._report_trip(stream, name, event.time_ns, event.poles, event.reason)
        elif published and isinstance(event, Finding) and (event.element, event.outcome) == ("crcc", "operated"):
            # As published it names no pole: both open, and a healthy one recloses on its voltage.
            self._report_trip(stream, name, event.time_ns, POLES, event.element)
        elif isinstance(event, Finding) and (event.element, event.outcome) == ("double_ended", "operated"):
            for link in stream.links:
                self._at(event.time_ns - stream.shift_ns, name, partial(link.report_place, event.values["distance_km"]))
        elif isinstance(event, Finding) and event.element == "supervision":
            for link in stream.links:
                self._at(
                    event.time_ns - stream.shift_ns, name, partial(link.sensing.distrust, stream.relay.failed_sensors)
                )
        if isinstance(event, Fault):
            self._faults[name].take(event)
        elif not isinstance(event, Order | Progress):
            self.emit(name, event)

    def hear(self, name: str, signal: TeleprotectionSignal) -> None:
        """Takes the latest signal of the unit at the far end of a terminal's link."""
        for station, link in zip(self.stations, self._streams[name].links, strict=True):
            station.hear(link, signal)
        self._step()

    def feedback(self, positions: Positions) -> None:
        """Takes the plant's report. A converter that has blocked ends every relay's CRCC."""
        self._positions = positions
        blocked = tuple(pole for pole in POLES if positions.converter.get(pole) in ("blocked", "bypassed"))
        for name, stream in self._streams.items():
            plant = Plant(blocked, tuple(pole for pole in POLES if positions.switch.get((name, pole)) == "open"))
            if plant != stream.plant:
                stream.plant = plant
                stream.relay.feedback(plant)
        self._advance()
        for station in self.stations:
            station.report(positions)
        self._step()

    def command(self, name: str, kind: Command, poles: Sequence[str] | None = None, reason: str = "") -> None:
        """An operator's command to a terminal; a reset is for its station too. Raises ValueError if it is refused."""
        stream = self._streams[name]
        if unknown := set(poles or ()) - set(POLES):
            raise ValueError(f"the conductors are {', '.join(POLES)}, not {min(unknown)!r}")
        if kind not in _COMMANDS:
            stream.relay.command(kind)
            self._step()
            return
        links, cause = [link for link in stream.links if set(link.poles) & set(poles or POLES)], _COMMANDS[kind]
        if kind == "trip":
            for link in links:
                link.trip(reason)
            self._step()
            return
        stations = [s.machine for s in self.stations if cause is Cause.RESET and any(link in s.links for link in links)]
        machines = [m for m in [link.machine for link in links] + stations if m.takes(cause)]
        if not machines:
            raise ValueError(f"{kind.replace('_', ' ')} does not apply: the state is {links[0].state.value}")
        for link in links if kind == "reclose" else ():
            if why := link.guard.restraint(link.poles, by_command=True):
                raise ValueError(why)
        for machine in machines:
            machine.step(cause, reason)
        self._step()

    def samples_stopped(self, name: str) -> None:
        """A terminal's, by the host's clock. What was about to close locks out, so that no such order stands."""
        self._streams[name].stopped = True
        for link in self._streams[name].links:
            link.sensing.silent = True
            link.end(Cause.STOPPED)
        for station in self.stations if all(stream.stopped for stream in self._streams.values()) else ():
            station.samples_stopped()
        self._step()

    def resume(self, states: Mapping[str, Mapping[str, str]]) -> None:
        """Takes each pole's last state before a restart, by terminal, and under "" the busbar's. Call it first.

        A sequence cannot know what it has missed. So a link that had been told to open, or was closing, is locked out.
        """
        for station in self.stations:
            for link in station.links:
                if states.get(link.name, {}).get(station.poles[0]) in _UNSETTLED:
                    link.machine.step(Cause.RESUMED)
                    self._command_relay(link.feeder.relay, "trip", station.poles)
            if states.get("", {}).get(station.poles[0]) == State.LOCKED_OUT:
                station.machine.step(Cause.RESUMED)

    def status(self) -> dict[str, Any]:
        """One entry for a monopole, and one for each pole of a bipole."""
        known, sections = self._positions, []
        for station in self.stations:
            section, pole = station.status(), station.poles[0]
            for name, link in section["links"].items():
                link["switch"] = [known.switch.get((name, pole), "unknown") for pole in station.poles]
                earthing = self.settings.strategy == "ac-breaker" and station.monopole
                link["earth"] = [known.earth.get((name, p), "unknown") for p in station.poles] if earthing else None
            if self.settings.converter != "none":
                section["converter"] = known.converter.get(pole, "unknown")
                section["ac_breaker"] = known.ac_breaker.get(pole, "unknown")
            if self.settings.discharge:
                section["discharge_switch"] = [known.discharge.get(pole, "unknown") for pole in station.poles]
            sections.append(section)
        return {"strategy": self.settings.strategy, "sections": sections}

    def _latest_ns(self, name: str) -> int:
        return self._streams[name].latest_ns

    def _conducting_meters(self) -> dict[str, list[Meter]]:
        return {name: [link.meter for link in s.links if link.conducting] for name, s in self._streams.items()}

    def _at_rest(self) -> bool:
        return all(station.at_rest for station in self.stations)

    def _see(self, link: Link, seen: int) -> None:
        """Only the first wave tells the direction: after it, currents ring in every link."""
        new = link.see(seen)
        if new & Seen.DISTURBED:
            self._first_wave(disturbed=1)
        if new & Seen.UNBALANCED and self.stations[0].awaits_direction:
            self.direction.shifted()

    def _first_wave(self, disturbed: int) -> None:
        """It is the first if just so many links have seen it."""
        count = sum(bool(link.seen & Seen.DISTURBED) for station in self.stations for link in station.links)
        if count == disturbed and any(s.state in (State.IN_SERVICE, State.STARTING) for s in self.stations):
            self.direction.disturbed()

    def _align_relay(self, name: str, poles: Poles, state: State) -> None:
        """A relay is locked out while its link is open, so that earthing the link is not taken for a fault."""
        if state in _PROTECTED or state is State.OPEN:
            command: Command = "trip" if state is State.OPEN else "reset_lockout"
            self._streams[name].commands.append((self.clock.now_ns + _RELAY_LEAD_NS, command, poles))

    def _feed(self, name: str, block: Samples, at: int) -> int:
        """Takes one slice, which ends early where the time jumps or the relay has a command due."""
        stream, (time_ns, values, valid, synced) = self._streams[name], block
        stop = min(at + stream.slice, len(time_ns))
        if at == stop:
            return stop
        first_ns = time_ns.item(at)
        if not 0 <= first_ns - stream.shift_ns - stream.latest_ns < _JUMP_NS:
            self._rejoin(stream, first_ns)
        if not 0 <= time_ns.item(stop - 1) - first_ns < _JUMP_NS:
            stop = at + 1
        while stream.commands and stream.commands[0][0] <= first_ns - stream.shift_ns:
            self._command_relay(stream.relay, *stream.commands.popleft()[1:])
        if stream.commands:
            stop = at + int(np.searchsorted(time_ns[at:stop], stream.commands[0][0] + stream.shift_ns))
        if stop - at < len(time_ns):
            time_ns, values, valid, synced = time_ns[at:stop], values[at:stop], valid[at:stop], synced[at:stop]
        stream.relay.feed(time_ns, values, valid, synced)
        for link in stream.links:
            for when_ns, seen in link.meter.take(time_ns, values, valid, stream.shift_ns):
                self._at(when_ns, name, partial(self._see, link, seen))
        stream.latest_ns, stream.stopped = time_ns.item(-1) - stream.shift_ns, False
        stream.heard_ns = max(stream.latest_ns, self.clock.now_ns)
        return stop

    def _rejoin(self, stream: _Stream, time_ns: int) -> None:
        """The sequences keep a time of their own, so that a stepped clock neither cuts a wait short nor stops it."""
        if self.clock.now_ns != LONG_AGO and abs(time_ns - self._shift_ns - self.clock.now_ns) >= _JUMP_NS:
            self._shift_ns = time_ns - self.clock.now_ns
        stream.shift_ns = self._shift_ns

    def _command_relay(self, relay: Relay, command: Command, poles: Poles) -> None:
        states = relay.status()["poles"]
        if poles := tuple(p for p in poles if (states[p]["state"] == "locked_out") != (command == "trip")):
            self._commanding = True
            try:
                relay.command(command, poles)
            finally:
                self._commanding = False

    def _report_trip(self, stream: _Stream, name: str, time_ns: int, poles: Poles, element: str) -> None:
        def report() -> None:
            # On a cable it can trip before the current has moved enough to be a disturbance.
            if element == "wavefront":
                self._first_wave(disturbed=0)
            for link in stream.links:
                link.report_trip(element, bool(set(poles) & set(link.poles)))

        self._at(time_ns - stream.shift_ns, name, report)

    def _at(self, time_ns: int, name: str, action: Callable[[], None]) -> None:
        heapq.heappush(self._agenda, (time_ns, name, next(self._serial), action))

    def _advance(self, unfinished: Container[str] = ()) -> None:
        """Runs the sequences up to the time that every terminal has reached, but for those that are too far behind."""
        clock, agenda, streams = self.clock, self._agenda, self._streams
        late_ns = max([stream.latest_ns for stream in streams.values()]) - round(self.settings.skew_ms * 1e6)
        until_ns = min([s.latest_ns for name, s in streams.items() if s.latest_ns >= late_ns or name in unfinished])
        for name, stream in streams.items():
            silent = stream.stopped or (stream.heard_ns < late_ns and name not in unfinished)
            if silent != stream.links[0].sensing.silent:
                clock.due_ns = min(clock.due_ns, clock.now_ns)
                for link in stream.links:
                    link.sensing.silent = silent
        while (next_ns := min(agenda[0][0] if agenda else NEVER, clock.due_ns)) <= until_ns:
            clock.now_ns = max(clock.now_ns, next_ns)
            while agenda and agenda[0][0] <= clock.now_ns:
                heapq.heappop(agenda)[3]()
            self._step()
        clock.now_ns = max(clock.now_ns, until_ns)

    def _step(self) -> None:
        self.clock.due_ns = NEVER
        self.direction.step()
        for station in self.stations:
            station.step()
        for name, stream in self._streams.items():
            signal = TeleprotectionSignal(
                self.direction.ahead(name),
                self.direction.behind(name),
                tuple(pole for link in stream.links if link.cutting_off for pole in link.poles),
                tuple(pole for station in self.stations if station.needs_stop for pole in station.poles),
            )
            if signal != stream.signal:
                stream.signal = signal
                self._say(name, signal)
