"""Joins one relay to its stream, its peer and its plant."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

from ied.config.station import Bay
from ied.datasets import plant as plant_data
from ied.live.analyst import Analyst
from ied.live.channel import Json, Operate, unarmed
from ied.live.clock import STEP_DOUBT_S
from ied.live.far_station import FarStation
from ied.live.inputs import Report
from ied.live.latches import Latches
from ied.live.links import Links
from ied.live.outbox import Origin, Outbox
from ied.live.outside import Outside
from ied.live.ring import Ring
from ied.model.modes import GIVES_ORDERS, QUALITY, Mod
from logic.busbar import Busbar
from logic.core.kernels import DUE
from logic.core.orders import STALE_MS, STOPPED, TOO_LATE
from logic.events import Event, Fault, Finding, Order, PeerMessage, Plant, Poles, Progress
from logic.relay import Relay
from process_bus.goose import Quality

SILENT_S = 0.05
"""With no sample for this long, a terminal is reported as not armed."""
_AGREE_NS = 10_000_000
_STOPPED_S = 0.25
"""With no sample for this long by the host's clock, a sequence locks out. A shared host stalls for a quarter of it."""
_SLOWEST = 4
"""Samples that trickle in, at under a quarter of their rate, must not keep an order standing either."""
_AT_REST = "in_service", "reclaim", "locked_out"
"""The states in which a sequence has no order to come."""
_FAULTS_APART = 10**9
"""Each relay counts its faults from 1, and a stand-in's must not replace the real one's."""


URGENT, ROUTINE, AFTERMATH = range(3)
"""What a terminal has stopped for: a disturbance, its own timers, or the rest of a fault that it has tripped."""


class Services(NamedTuple):
    """What the terminals of a station share."""

    links: Links
    outbox: Outbox
    latches: Latches
    analyst: Analyst
    outside: Outside
    pumped: Any
    """The record of each terminal, by which the pump runs it."""


class LiveTerminal:
    """One relay with its stream and its GOOSE."""

    def __init__(self, number: int, bay: Bay, ring: Ring, services: Services) -> None:
        (terminal, line, _), (links, outbox, latches, self._analyst, self._outside, self._pumped) = bay, services
        self.name, self.ring, self._number = terminal.name, ring, number
        self._outbox, self._latches = outbox, latches
        self._conductors = line.conductors
        self._line = {"line": line.name, "end": terminal.end}
        sv = terminal.sv
        self.busbar: Busbar | None = None
        """If there is one, it feeds the relay, and gives the orders in its place."""
        self._bay, self._links = bay, links
        self.relay = self._real = self._new_relay()
        self.mod: Mod = "on"
        self.behaviour: Mod = "on"
        self._real_orders, self._stand_ins = outbox.orders.levels(number), 0
        columns = [sv.names.index(name) for name in bay.channels]
        scales = [sv.per_count[column] for column in columns]
        form = sv.model_dump(include={"asdus", "conf_rev", "float32", "quality", "shared_clock", "host_ahead_s"})
        form["step_doubt_s"] = STEP_DOUBT_S
        # A bad busbar voltage reads as a dead busbar, which stops a closing. It must not disarm the relay.
        form["auxiliary"] = len(bay.channels) - len(line.channels)
        self.stream = links.samples(sv).subscribe(sv.sv_id, sv.rate_hz, columns, scales, sv.appid, **form)
        self._heard_s, self._counted, self._blind = -SILENT_S, ring.count, False
        self._sent: Poles = ()
        """The pump has sent a trip for these, which the relay has yet to give."""
        self.pause: Callable[[], None] = lambda: None
        """Is called after each event, where other terminals may be let through."""
        self._stopped_s, self._sample_s = 0.0, _SLOWEST / sv.rate_hz
        self._found = False
        """There has been a finding since the latches were last looked at."""
        self.far = FarStation(number, bay, links, self.stream, self._from_peer, lambda: not self._silent)
        of_plant = (terminal.plant and terminal.plant.members) or len(plant_data.pack_plant(Plant(), line.conductors))
        self._plant = terminal.plant and Report(
            links, terminal.plant, of_plant, self.name, self._unpack_plant, Plant(), self._from_plant
        )

    @property
    def heard_s(self) -> float:
        """When samples last came, on the monotonic clock. It is asked often enough to tell by their count."""
        count = self.ring.count - self._counted
        if count or self.stream.waiting:  # Those that wait are a sign of life, and earn their time once they are done.
            now_s = time.monotonic()
            # They earn it from the last that were heard, or a trickle in step with the watch would be enough.
            # A backlog, or a gap that may have been a stall of this process, is not held against them.
            excused = self.stream.waiting or now_s - self._heard_s > SILENT_S
            from_s = max(self._stopped_s, now_s if excused else self._heard_s)
            self._stopped_s = min(from_s + count * self._sample_s, now_s + _STOPPED_S)
            self._heard_s, self._counted = now_s, self._counted + count
        return self._heard_s

    @property
    def _silent(self) -> bool:
        return time.monotonic() - self.heard_s > SILENT_S

    @property
    def urgency(self) -> int:
        if self._sent or self.relay.settling:
            return AFTERMATH
        return ROUTINE if self._port.why == DUE and not self.relay.deciding else URGENT

    @property
    def synced(self) -> bool:
        """Whether the host's clock agrees with a merging unit that is synchronised."""
        on_utc = self.ring.synced and not self._bay.terminal.sv.shared_clock
        return on_utc and abs(time.time_ns() - self.relay.now_ns) < _AGREE_NS

    @property
    def restarting(self) -> bool:
        return any(pole["state"] not in _AT_REST for pole in self.relay.status()["poles"].values())

    def resume(self) -> None:
        """Takes up the latches of the last run. With a busbar unit, the sequences are that unit's."""
        held = self._latches.held
        states = {} if self.busbar else held.pole_states.get(self.name, {})
        if tripping := self._tripping():
            states = states | dict.fromkeys(tripping, "locked_out")
        # The station file may have changed since.
        failed = tuple(name for name in held.failed_sensors.get(self.name, ()) if name in self._bay.channels)
        states = {pole: state for pole, state in states.items() if pole in self._conductors}
        self._real.resume(states, self.name in held.reclosing_blocked, failed)
        self._latch_blocks()  # A pole that was closing has blocked reclosing.
        self._outbox.tripping[self._number] = 0
        self._join()

    def retune(self, tables: Json) -> None:
        settings = self._bay.settings.model_validate(tables)
        self._bay = self._bay._replace(settings=settings)
        for relay in {self.relay, self._real}:
            relay.retune(settings)

    def behave(self, behaviour: Mod) -> None:
        """Changes to a fresh stand-in, or back to the real relay."""
        orders, quality = self._outbox.orders, QUALITY[behaviour]
        if self.behaviour == "on":
            self._real_orders = orders.levels(self._number)
        self.behaviour, self.relay = behaviour, self._real
        if behaviour != "on":
            self.relay = self._new_relay()
            self._stand_ins += 1
            if self._real.reclosing_blocked:
                self.relay.command("block_reclosing")
        self._join()
        orders.replace(self._number, {} if behaviour == "test" else self._real_orders, quality)
        self._outbox.send_orders(self.synced)
        self.stream.accept_test(testing := quality == Quality.TEST)
        (self._links.testing.add if testing else self._links.testing.discard)(self.name)
        self.far.start(quality)
        if self._plant:
            self._plant.repeat()

    def trip_ahead(self, sent: bool) -> None:
        """The step has come to a trip ahead of the relay. The orders take it up, and go out unless it is `sent`."""
        outbox = self._outbox
        outbox.tripping[self._number] = self._port.trips[0]
        self._sent = self._tripping()
        outbox.orders.give(self._number, Order(self.relay.now_ns, "trip", self._sent, ""))
        if sent:
            outbox.prepared.adopt(time.time_ns())
            outbox.repeat_soon()
        else:
            outbox.send_orders(self.synced)

    def attend(self) -> None:
        """To the sample at which the pump has stopped it."""
        self.relay.attend()
        self._outbox.prepared.set_synced(self._number, self.synced)
        if self._found:
            self._latch_blocks()

    def watch(self, polled_s: float, now_ns: int) -> None:
        """Looks for what has not come. `polled_s` is from before the last poll, so that a stall here is no silence."""
        if self._plant:
            self._plant.watch(now_ns)
        if self._found:
            self._latch_blocks()
        if self.heard_s > polled_s - SILENT_S and self._behind_ms() > STALE_MS:
            self.end_sequences(TOO_LATE)
        elif polled_s > self._stopped_s:
            self.end_sequences()

    def end_sequences(self, why: str = STOPPED) -> None:
        """A sequence runs on sample time. With none to run on it locks out, or its order to close would stand."""
        with self._on_host_time():
            if self.busbar:
                self.busbar.samples_stopped(self.name)
            else:
                self.relay.samples_stopped(why)

    def command(self, request: Operate) -> None:
        if request.command in ("block_reclosing", "allow_reclosing"):
            self._real.command(request.command)
        elif self.behaviour not in GIVES_ORDERS:
            raise ValueError(f"{self.name} is {self.behaviour}, so no order would go out")
        elif request.command == "reclose" and self._silent:
            raise ValueError("the relay is not armed")  # It cannot know that its samples have stopped.
        with self._on_host_time():
            if self.busbar:
                self.busbar.command(self.name, request.command, request.poles, request.reason)
            else:
                self.relay.command(request.command, request.poles, request.reason)
        self._latch_blocks()

    def status(self, now_ns: int) -> dict[str, Any]:
        status = {"name": self.name, **self._line, **self.relay.status(), "sv": self.stream.status()}
        for name, why in self._outside.hindrances(self.name).items():
            status["elements"][name]["blocked"] = status["elements"][name]["blocked"] or why
        silent = self._silent
        if silent:
            status = unarmed(status, "no samples")
        elif self.behaviour == "off":
            status = unarmed(status, "switched off")
        status |= {"mod": self.mod, "behaviour": self.behaviour, "receiving": not silent}
        status["history_ms"] = self.relay.history_ms
        status["clock"] = {
            "synchronised": self.ring.synced and not silent,
            "host_ahead_ms": None if silent else (now_ns - self.relay.now_ns) / 1e6,
            "problem": None if silent else self.far.clock.problem(status["sv"]["clock"], self.stream.lag_ns / 1e6),
            "channel_delay_ms": None if silent else self.far.delay_ms(now_ns),
        }
        status["peer"] = self.far.status(now_ns)
        status["plant"] = self._plant and self._plant.status(now_ns)
        return status

    def _new_relay(self) -> Relay:
        relay = self._outside.relay(self._bay, self._emit)
        relay.run_live(self._behind_ms)
        relay.leave_analyses_to(self._analyst.ask)
        return relay

    def _join(self) -> None:
        """Gives the present relay to the pump, and to the outside elements."""
        self._port = port = self.relay.attach(*self.stream.output)
        trip = self._outbox.prepared.trip_address(self._number) * (self.behaviour == "on" and not self.busbar)
        if trip:
            self.relay.foresee()
        self._pumped[self._number] = (
            port.step_address,
            port.address,
            self.stream.count_address,
            *self.ring.addresses,
            0,
            trip,
        )
        self._outside.follow(self.name, self.relay)

    def _tripping(self) -> Poles:
        bits = int(self._outbox.tripping[self._number])
        return tuple(pole for k, pole in enumerate(self._conductors) if bits >> k & 1)

    def _behind_ms(self) -> float:
        return (time.time_ns() - self.stream.lag_ns - self.relay.now_ns) / 1e6

    @contextmanager
    def _on_host_time(self) -> Iterator[None]:
        """The relay's clock stops with its samples, so what it gives out meanwhile takes the host's time."""
        self._blind = self._silent
        try:
            yield
        finally:
            self._blind = False

    def _latch_blocks(self) -> None:
        self._found = False
        self._latches.set_blocks(self.name, self._real.reclosing_blocked, self._real.failed_sensors)

    def _latch(self, event: Event) -> None:
        """Before the order goes out, so that there is no moment at which a restart would withdraw it."""
        if isinstance(event, Order) and event.kind in ("trip", "lockout"):
            # This is what a restart makes of any trip. The sequence's own state follows at once.
            self._latches.set_state(self.name, event.poles, "locked_out")
            self._outbox.tripping[self._number] = 0
        elif isinstance(event, Progress):
            self._latches.set_state(self.name, (event.pole,), event.state)
        elif isinstance(event, Finding):
            self._found = True

    def _emit(self, event: Event) -> None:
        if self.busbar:
            self.busbar.take(self.name, event)
        else:
            self.give_out(event)
            self.pause()

    def give_out(self, event: Event) -> None:
        if self.behaviour == "on":
            self._latch(event)
        else:
            if self.behaviour == "off" or (isinstance(event, Order) and self.behaviour not in GIVES_ORDERS):
                return
            if isinstance(event, Fault):
                event = replace(event, number=event.number + self._stand_ins * _FAULTS_APART)
        if isinstance(event, Order):
            sent, self._sent = self._sent, tuple(pole for pole in self._sent if pole not in event.poles)
            if (event.kind, event.poles) != ("trip", sent):
                self._outbox.orders.give(self._number, event)
                self._outbox.send_orders(self.synced)
        elif isinstance(event, PeerMessage):
            self.far.tell(event, self.synced)
            return
        elif isinstance(event, Progress) and event.state in plant_data.WITHDRAWN_IN and self.behaviour in GIVES_ORDERS:
            self._outbox.orders.withdraw(self._number, event.pole)
            self._outbox.send_orders(self.synced)
        if self._blind and isinstance(event, Order | Progress):
            event = replace(event, time_ns=time.time_ns())
        self.report(event)

    def report(self, event: Event) -> None:
        self._outbox.report(Origin(self.behaviour, self.name, self.ring.count, self.relay.now_ns), event)

    def _from_peer(self, message: PeerMessage) -> None:
        self.relay.receive(message)

    def _unpack_plant(self, values: Any) -> Plant:
        if (report := self._bay.terminal.plant) and report.members:
            return plant_data.pick_plant(values, self._conductors, report.blocked, report.isolated)
        return plant_data.unpack_plant(values, self._conductors)

    def _from_plant(self, plant: Plant) -> None:
        self.relay.feedback(plant)
