"""The engine of one terminal: samples, peer messages and plant feedback go in, events come out.

It is causal and runs on sample time. The scanner stops at the very sample that needs attention, so the answer does
not depend on how the samples are cut into blocks.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from logic import kernels
from logic.ac.differential import AcDifferential
from logic.ac.front import AcFront
from logic.ac.incremental import Incremental
from logic.ac.scanner import AcScanner
from logic.ac.thomas import Thomas
from logic.ac.wavefront import AcWavefront
from logic.context import Context
from logic.elements.base import Element
from logic.elements.correlation import Correlation
from logic.elements.crcc import Crcc
from logic.elements.differential import Differential
from logic.elements.double_ended import DoubleEnded
from logic.elements.front import Front
from logic.elements.one_terminal import OneTerminal
from logic.elements.permissive import Permissive
from logic.elements.three_measurement import ThreeMeasurement
from logic.elements.undervoltage import Undervoltage
from logic.elements.voltage_derivative import VoltageDerivative
from logic.elements.wavefront import DcFront, Wavefront, load_kernels
from logic.elements.wavelet import Wavelet
from logic.events import Command, Event, Finding, PeerMessage, Plant
from logic.line.model import EndName, Line
from logic.location.correlate import increments
from logic.location.locator import Locator
from logic.scan import Floats
from logic.sequences.machine import NEVER
from logic.settings import Settings

_MOST_FRONTS = 4
_AC_ELEMENTS = (AcWavefront, Thomas, Incremental, DoubleEnded, AcDifferential)
_DC_ELEMENTS = (
    Wavefront,
    VoltageDerivative,
    ThreeMeasurement,
    Crcc,
    Wavelet,
    OneTerminal,
    Correlation,
    DoubleEnded,
    Permissive,
    Differential,
    Undervoltage,
)


class Relay:
    """`emit` gets each event as it happens, and an order before anything that could delay it."""

    def __init__(
        self, line: Line, end: EndName, rate_hz: float, settings: Settings, emit: Callable[[Event], None]
    ) -> None:
        self._give_out = emit
        self._callers_error: Exception | None = None
        self._parts: list[Element] = []
        self._context = context = Context(line, end, rate_hz, settings, self._emit)
        self._scanner, self._trips, self._orders = context.scanner, context.trips, context.orders
        ac, self._channels = line.system == "ac", len(line.channels)
        self._new_front = AcFront if ac else DcFront
        self._elements = [kind(context) for kind in (_AC_ELEMENTS if ac else _DC_ELEMENTS)]
        self._always: list[Element] = [] if ac else [Locator(context)]
        self._always += [context.supervision, context.readings]
        self._fronts: list[Front] = []
        self._next_settings: Settings | None = settings
        self.deciding = False
        """A decision is near, so samples should be passed on as they come."""
        self._schedule()
        # Every kernel is compiled or loaded now, not in the middle of a fault.
        self.feed(np.empty(0, np.int64), np.empty((0, len(line.channels))), np.empty(0, bool), np.empty(0, bool))
        load_kernels(self._scanner)
        increments(self._scanner.waves(0, 7)[0], 1)

    @property
    def now_ns(self) -> int:
        """The time of the latest sample."""
        return self._scanner.now_ns

    @property
    def history_ms(self) -> float:
        """How long after its first front the wave elements and the locator are done with a disturbance."""
        settings = self._context.settings
        return 2.4 * self._context.line.travel_ms + settings.correlation.template_ms + settings.front.watch_ms + 10

    def feed(
        self, time_ns: NDArray[np.int64], values: Floats, valid: NDArray[np.bool_], synced: NDArray[np.bool_]
    ) -> None:
        """Takes samples of the line's channels, in volts and amperes. On AC the busbar's VA may follow them."""
        if isinstance(self._scanner, AcScanner):
            self._scanner.has_busbar = busbar = values.shape[1:] == (self._channels + 1,)
        else:
            busbar = False
        if values.shape != (len(time_ns), self._channels + busbar) or not len(valid) == len(synced) == len(time_ns):
            raise ValueError("feed takes one time, a value of each channel and two marks for each sample")
        at, why = self._scanner.run(time_ns, values, valid, synced, 0)
        while why:
            self._attend(why)
            at, why = self._scanner.run(time_ns, values, valid, synced, at)

    def receive(self, message: PeerMessage) -> None:
        """Takes the peer's latest message. What cannot be of this line is left out."""
        context, conductors = self._context, self._context.line.conductors
        arrivals = tuple(a for a in message.arrivals if set(a.poles) <= set(conductors))
        if (reading := message.reading) and (
            len(reading.currents) < len(conductors) or not math.isfinite(sum(reading.currents))
        ):
            reading = None
        message = replace(message, arrivals=arrivals, reading=reading)
        if message.reading != context.peer.reading:
            context.peer_at = self._scanner.n
        context.peer = message
        for part in self._parts:
            self._guard(part, part.receive, message)
        self._compare()
        self._schedule()

    def feedback(self, plant: Plant) -> None:
        """Takes the plant's report. An empty one also stands for a plant that is silent."""
        context, blocked = self._context, self._context.plant.blocked
        context.report.take(plant)
        context.supervision.plant_changed()
        if set(context.plant.blocked) - set(blocked):
            for part in self._parts:
                self._guard(part, part.notice, kernels.BLOCKED)
        self._schedule()

    def command(self, kind: Command, poles: Sequence[str] | None = None, reason: str = "") -> None:
        """An operator's command, for all conductors unless some are named. Raises ValueError if it cannot be obeyed."""
        self._orders.command(kind, tuple(poles or self._context.line.conductors), reason or "by command")
        self._trips.closed_by_command |= kind == "reclose"
        self._schedule()

    def never_reclose_while(self, stale: Callable[[], bool]) -> None:
        """The relay knows only sample time. `stale` says whether the real time has run far ahead of it."""
        self._orders.stale = stale

    def samples_stopped(self) -> None:
        """By the host's clock. Whatever is in its dead time or closing locks out, so that no such order stands."""
        self._orders.blind("the samples stopped")
        self._schedule()

    def resume(
        self, states: Mapping[str, str], reclosing_blocked: bool = False, failed_sensors: Sequence[str] = ()
    ) -> None:
        """Takes over from a relay that has stopped: each conductor's last state, and what it had latched.

        A conductor that was locked out or in its dead time locks out. One that was closing blocks reclosing.
        """
        self._orders.reclosing_blocked = reclosing_blocked
        self._orders.resume(states)
        for channel in self._context.line.channels:
            if channel in failed_sensors:
                self._context.supervision.resume(channel)
        self._schedule()

    @property
    def reclosing_blocked(self) -> bool:
        return self._orders.reclosing_blocked

    @property
    def failed_sensors(self) -> tuple[str, ...]:
        return tuple(self._context.supervision.sensors.failed)

    def why_unfit_to_close(self) -> str | None:
        """What forbids any closing now, if anything does."""
        return self._orders.unfit()

    def why_no_reclosing(self, poles: Sequence[str]) -> str | None:
        """What forbids closing these conductors again after their latest fault, if anything does."""
        return self._orders.unfit() or self._context.forbidden(tuple(poles))

    def retune(self, settings: Settings) -> None:
        """Changes the settings between two samples: now, or once the fronts that are being judged have been."""
        self._next_settings = settings
        self._schedule()

    def status(self) -> dict[str, Any]:
        scanner, context = self._scanner, self._context
        doubtful = scanner.state["held"] > 0 and scanner.state["filled"] == 0
        blocked = None if scanner.armed else "bad quality" if doubtful else "collecting samples"
        frozen = [name for k, name in enumerate(context.line.channels) if scanner.state["frozen"] >> k & 1]
        if len(frozen) > 1:
            blocked = f"frozen or saturated: {', '.join(frozen)}"
        plant = context.report.reported
        elements = {e.name: {"mode": e.settings.mode, "blocked": blocked or self._blocked(e)} for e in self._elements}
        elements |= {p.name: {"mode": "alarm", "blocked": self._blocked(p)} for p in self._always if p.failure}
        return {
            "armed": scanner.armed,
            "blocked": blocked,
            "starter": {0: None, 1: "forward", -1: "reverse"}[int(scanner.state["direction"])],
            "wild": int(scanner.state["wild"]),
            "noise_pu": math.sqrt(scanner.state["edge_var"]),
            "measured": dict(zip(context.line.channels, scanner.measured().tolist(), strict=True)),
            "reclosing_blocked": self._orders.reclosing_blocked,
            "sensors": context.supervision.sensors.failed,
            "plant_doubt": context.report.doubt,
            "elements": elements,
            "poles": {
                pole: state | {"blocked": pole in plant.blocked, "isolated": pole in plant.isolated}
                for pole, state in self._orders.status().items()
            },
        }

    def _blocked(self, element: Element) -> str | None:
        if element.failure:
            return f"failed: {element.failure}"
        if element.needs_waves and self.failed_sensors:
            return f"sensor {', '.join(self.failed_sensors)} has failed"
        return element.blocked()

    def _attend(self, why: int) -> None:
        scanner, n = self._scanner, self._scanner.n
        if why & kernels.BROKEN:
            for front in self._fronts:
                front.abandon()
            for part in self._parts:
                self._guard(part, part.abandon)
            self._orders.jump(scanner.state["jump_ns"] / 1e6)
        for front in tuple(self._fronts):
            if front.shape is None and front.due <= n:
                timed = front.timed
                if not self._guard(self._elements[0], front.look):
                    self._fronts.remove(front)
                    continue
                for part in () if timed else self._parts:
                    self._guard(part, part.timed, front)
            if front.shape is not None:
                self._fronts.remove(front)
                self._trips.judged(front)
                for part in self._parts:
                    self._guard(part, part.judged, front)
        if why & kernels.STARTED:
            state = scanner.state
            values = {
                "product_pu": -float(state["product"]),
                "product_pu_limit": self._context.settings.starter.pickup_pu,
            }
            direction = "forward" if state["direction"] > 0 else "reverse"
            self._context.emit(Finding(self.now_ns, "starter", "started", direction, values))
        if why & kernels.RELEASED:
            self._context.emit(Finding(self.now_ns, "starter", "reset", "the voltage is steady again"))
        for part in self._parts:
            if part.due <= n:
                part.due = NEVER
                self._guard(part, part.look)
        if why != kernels.DUE:
            for part in self._parts:
                self._guard(part, part.notice, why)
        self._compare()
        if self._orders.due <= n:
            self._orders.look()
        sound = not self._context.supervision.sensors
        if why & kernels.EDGE and sound and len(self._fronts) < _MOST_FRONTS and self._trips.listening:
            self._fronts.append(self._new_front(self._context))
        self._schedule()

    def _compare(self) -> None:
        """The sensors are judged first, on what the elements are about to act on."""
        context = self._context
        if pair := context.readings.pair:
            context.readings.pair = None
            self._guard(context.supervision, context.supervision.compare, *pair)
            for element in self._parts if not context.sensors_changed else ():
                if element is not context.supervision:
                    self._guard(element, element.compare, *pair)

    def _emit(self, event: Event) -> None:
        try:
            self._give_out(event)
        except Exception as error:
            self._callers_error = error
            raise

    def _guard(self, part: Element, call: Callable[..., None], *arguments: Any) -> bool:
        """What one element cannot handle must not stop the others. False if it has failed."""
        try:
            call(*arguments)
        except Exception as error:
            if error is self._callers_error:
                raise
            if part.failure != repr(error):
                part.tell("failed", repr(error))
            if call != part.abandon:
                self._guard(part, part.abandon)
            return False
        return True

    def _schedule(self) -> None:
        context = self._context
        if context.sensors_changed and context.supervision.sensors:
            self._fronts.clear()
        retuned = self._next_settings is not None and not self._fronts
        if self._next_settings and retuned:
            context.settings, self._next_settings = self._next_settings, None
            self._scanner.tune(context.settings)
        if retuned or context.sensors_changed:
            context.sensors_changed, self._parts = False, []
            for part in self._elements + self._always:
                off = part in self._elements and part.settings.mode == "off"
                if off or (part.needs_waves and context.supervision.sensors):
                    self._guard(part, part.abandon)
                    part.due = NEVER
                else:
                    self._parts.append(part)
                    part.failure = None if retuned else part.failure
                    self._guard(part, part.wake)
            self._urgent = [part for part in self._parts if part.urgent]
        soonest = min([front.due for front in self._fronts] + [part.due for part in self._urgent], default=NEVER)
        self.deciding = soonest != NEVER
        self._scanner.state["due"] = min(soonest, self._orders.due, *[part.due for part in self._parts])
