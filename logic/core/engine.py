"""The loop of one terminal: it takes samples until one needs attention, and passes on what its parts return.

It is causal and runs on sample time. The history stops at the very sample that needs attention, so the answer does
not depend on how the samples are cut into blocks.
"""

from collections.abc import Callable, Sequence

from logic.core import kernels
from logic.core.channel import Channel
from logic.core.element import Element
from logic.core.front import Front
from logic.core.orders import Orders
from logic.core.panel import CallersError, Panel
from logic.core.plant import PlantReport
from logic.core.results import (
    BackUpTrip,
    Conclusion,
    FastReadings,
    FaultData,
    LockOut,
    Result,
    SupervisedTrip,
    ToPeer,
    WaveTrip,
)
from logic.core.sensors import Sensors
from logic.core.settings import Settings
from logic.core.supervision import Supervision
from logic.core.system import System
from logic.core.terminal import Terminal
from logic.core.trips import TripLogic
from logic.events import Event, Finding, PeerMessage, Plant, Poles, Shape, Transient
from logic.line.arrays import Floats, Marks, Times
from logic.line.model import EndName, Line
from logic.sequences.machine import NEVER

_MOST_FRONTS = 4
"""That are judged at once."""


class Engine:
    def __init__(
        self,
        system: System,
        outside: Sequence[type[Element]],
        place: tuple[Line, EndName, float],
        settings: Settings,
        emit: Callable[[Event], None],
    ) -> None:
        line, end, rate_hz = place
        self._system, self._give_out, self._outside = system, emit, {kind.name for kind in outside}
        self.history = history = system.history(line, end, rate_hz, settings)
        self.report = PlantReport(line.conductors, line.line_commutated)
        self.sensors = Sensors(line.channels, line.conductors, self._sensor_changed)
        self.orders = orders = Orders(
            lambda inputs, clock: system.sequences(line, end, inputs, clock),
            lambda conditions: system.guard(line.conductors, conditions, self._emit),
            history,
            lambda: self.terminal.settings.restart,
            lambda: self.report.believed.isolated,
            self.forbidden,
            self._emit,
        )
        self.trips = trips = TripLogic(line, end, history, lambda: self.terminal.settings, orders, self._emit)
        self.terminal: Terminal = Terminal(
            *place,
            system.sections(line, end),
            line.travel_ms,
            line.ground_lag_ms,
            settings,
            history,
            Channel(history, line.conductors),
            self.sensors,
            lambda: self.report.believed,
            orders.state,
            orders.can_trip,
            trips.settling,
            trips.fault_of,
            lambda: self.supervision.doubted(),
        )
        self.supervision: Supervision = system.supervision(self.terminal, self.report, orders.look)
        self._readings = system.readings(self.terminal, self.supervision.doubted)
        services = [*(kind(self.terminal) for kind in system.services), self.supervision, self._readings]
        self.panel = Panel(self.terminal, (*system.elements, *outside), services, self._act)
        self._fronts: list[Front] = []
        self._next_settings: Settings | None = settings
        self._sensors_changed = self.deciding = False
        self.schedule()

    def feed(self, time_ns: Times, values: Floats, valid: Marks, synced: Marks) -> None:
        at, why = self.history.run(time_ns, values, valid, synced, 0)
        while why:
            self._attend(why)
            at, why = self.history.run(time_ns, values, valid, synced, at)

    def receive(self, message: PeerMessage) -> None:
        self.terminal.channel.hear(message)
        self.panel.tell("on_message", self.terminal.channel.message)
        self._compare()

    def feedback(self, plant: Plant) -> None:
        blocked = self.report.believed.blocked
        self.report.take(plant)
        self.supervision.plant_changed()
        if set(self.report.believed.blocked) - set(blocked):
            self.panel.tell("on_detection", kernels.BLOCKED)

    def end(self) -> None:
        self.panel.tell("on_end")

    def retune(self, settings: Settings) -> None:
        self._next_settings = settings

    def forbidden(self, poles: Poles) -> str | None:
        """Why these conductors may not close by themselves."""
        if failed := self.sensors.failed:
            return f"sensor {', '.join(failed)} has failed"
        return next(filter(None, map(self.trips.forbidden, poles)), None)

    def schedule(self) -> None:
        """Must follow whatever may have changed when a part is next due."""
        if self._sensors_changed and self.sensors:
            self._fronts.clear()
        retuned = self._next_settings is not None and not self._fronts
        if self._next_settings is not None and retuned:
            self.terminal.settings, self._next_settings = self._next_settings, None
            self.history.tune(self.terminal.settings)
        if retuned or self._sensors_changed:
            self._sensors_changed = False
            self.panel.select(retuned)
        urgent, due = self.panel.dues()
        for front in self._fronts:
            urgent = min(urgent, front.due)
        self.deciding = urgent != NEVER
        self.history.stop_at(min(urgent, due, self.orders.due))

    def _attend(self, why: int) -> None:
        history, panel, n = self.history, self.panel, self.history.n
        if why & kernels.BROKEN:
            for front in self._fronts:
                front.abandon()
            panel.reset()
            self.orders.jump(history.jump_ms)
        for front in tuple(self._fronts):
            self._follow(front)
        if why & kernels.STARTED:
            direction = "forward" if history.direction > 0 else "reverse"
            values = history.starter_values(self.terminal.settings)
            self._emit(Finding(history.now_ns, "starter", "started", direction, values))
        if why & kernels.RELEASED:
            self._emit(Finding(history.now_ns, "starter", "reset", "the voltage is steady again"))
        panel.look(n)
        if why != kernels.DUE:
            panel.tell("on_detection", why)
        self._compare()
        if self.orders.due <= n:
            self.orders.look()
        if why & kernels.EDGE and not self.sensors and len(self._fronts) < _MOST_FRONTS and self.trips.listening:
            self._fronts.append(self._system.front(self.terminal))
        self.schedule()

    def _follow(self, front: Front) -> None:
        if front.shape is None and front.due <= self.history.n:
            timed = front.timed
            if not self.panel.run(self.panel.elements[0], self._judge, front):
                self._fronts.remove(front)
                return
            if not timed:
                self.panel.tell("on_timed", front)
        if front.shape is not None:
            self._fronts.remove(front)
            self.trips.judged(front)
            front.complete()
            self.panel.tell("on_verdict", front)

    def _judge(self, front: Front) -> None:
        front.look()
        if not front.both_moved and front.shape in (Shape.STEP, Shape.WEAK) and self.supervision.lone(front.start):
            front.shape = Shape.DOUBTFUL

    def _compare(self) -> None:
        """The sensors are judged first, on what the elements are about to act on."""
        if pair := self._readings.pair:
            self._readings.pair = None
            self.panel.run(self.supervision, self.supervision.compare, *pair)
            if not self._sensors_changed:
                self.panel.tell("on_readings", *pair)

    def _act(self, part: Element, result: Result) -> None:
        match result:
            case Conclusion():
                if result.trip:
                    self._act(part, result.trip)
                self._emit(Finding(self.history.now_ns, part.name, result.outcome, result.why, result.values))
            case SupervisedTrip():
                self.trips.supervise(part.name, result.start)
            case WaveTrip() | BackUpTrip() if part.name in self._outside and part.settings.mode != "trip":
                # An element on trial must not begin a fault, whose echoes the others would then ignore.
                self.trips.concur(part.name, result.wave_ns if isinstance(result, WaveTrip) else result.since_ns)
            case WaveTrip():
                self.trips.operate(part.name, result.wave_ns, result.poles, result.before, result.here)
            case BackUpTrip():
                self.trips.back_up(part.name, result.poles, result.since_ns)
            case FaultData():
                self.trips.locate(result.arrival_ns, result.location, result.more)
            case ToPeer():
                if message := self.terminal.channel.say(result):
                    self._emit(message)
                    if result.direction:
                        self.panel.tell("on_told")
            case LockOut():
                if part.settings.mode == "trip":
                    self.orders.command("trip", self.terminal.line.conductors, part.name)
            case FastReadings():
                self._readings.hurry()
            case Transient():
                self._emit(result)
            case _:
                raise TypeError(f"it returned {result!r}, not what operate, restrain or report gives")

    def _sensor_changed(self, channel: str, why: str | None) -> None:
        self._sensors_changed = True
        text = f"{channel}: {why or 'it reads right again'}"
        self._emit(Finding(self.history.now_ns, self.supervision.name, "started" if why else "reset", text))

    def _emit(self, event: Event) -> None:
        try:
            self._give_out(event)
        except Exception as error:
            raise CallersError(error) from None
