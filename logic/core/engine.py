"""The loop of one terminal: it takes samples until one needs attention, and passes on what its parts return.

It is causal and runs on sample time. The history stops at the very sample that needs attention, so the answer does
not depend on how the samples are cut into blocks.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any

from logic.core import kernels
from logic.core.channel import Channel
from logic.core.element import Element
from logic.core.foresight import Foresight
from logic.core.front import Front
from logic.core.orders import Orders
from logic.core.panel import CallersError, Panel
from logic.core.plant import PlantReport
from logic.core.results import (
    Analysis,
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
from logic.events import Event, Fault, Finding, Order, PeerMessage, Plant, Poles, Progress, Reading, Shape, Transient
from logic.line.arrays import Floats, Marks, Times
from logic.line.model import EndName, Line

Analyst = Callable[[Callable[[], Any], Callable[[Callable[[], Any]], None]], None]
"""Takes work, and what to call when it is done. That is given a function which returns the result, or raises."""
Overhear = Callable[[str, Result, int, int], None]
"""Is told what each outside element returns, with its name, and the number and the time of the latest sample."""


class Engine:
    def __init__(
        self,
        system: System,
        outside: Sequence[type[Element]],
        place: tuple[Line, EndName, float],
        settings: Settings,
        emit: Callable[[Event], None],
        overhear: Overhear | None = None,
    ) -> None:
        line, end, rate_hz = place
        self._system, self._give_out, self._outside = system, emit, {kind.name for kind in outside}
        self.analyst: Analyst | None = None
        """With none, an analysis is done at once."""
        self._awaited, self._fault_changed = 0, False
        self._foresight: Foresight | None = None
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
            lambda: self.locating,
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
        self.panel = Panel(
            self.terminal,
            (*system.elements, *outside),
            services,
            partial(self._overheard, overhear) if overhear else self._act,
        )
        self._fronts: list[Front] = []
        self._closed_ns: dict[str, int] = {}
        """When the plant last reported each conductor closing."""
        self._next_settings: Settings | None = settings
        self._sensors_changed = self.deciding = False
        self.schedule()

    def feed(self, time_ns: Times, values: Floats, valid: Marks, synced: Marks) -> None:
        port = self.history.port
        port.point(time_ns, values, valid, synced)
        port.step()
        while why := port.take_why():
            self._attend(why)
            port.step()

    def foresee(self) -> None:
        """From now on the compiled step is told what a fault would trip."""
        self._foresight = Foresight(self.history, self.trips, self.terminal.line.conductors)
        self.schedule()

    def attend(self) -> None:
        """To the sample at which the compiled step has stopped, if it has, and on to any trip that it has given."""
        port = self.history.port
        if not port.why:
            return
        trips, trips_at = port.trips
        while why := port.take_why():
            self._attend(why)
            if not trips or self.history.n >= trips_at:
                break
            port.step()
        if trips and self._foresight:
            self._foresight.uphold(trips)
            self.schedule()

    @property
    def locating(self) -> bool:
        """An analysis is awaited, on a line where the place of a fault decides whether it may be reclosed."""
        return bool(self._awaited and self.terminal.line.no_restart)

    def receive(self, message: PeerMessage) -> None:
        self.terminal.channel.hear(message)
        self.panel.tell("on_message", self.terminal.channel.message)
        self._compare()

    def feedback(self, plant: Plant) -> None:
        blocked, isolated = self.report.believed.blocked, self.report.believed.isolated
        self.report.take(plant)
        self._closed_ns |= {pole: self.history.now_ns for pole in isolated if pole not in plant.isolated}
        self.supervision.plant_changed()
        if set(self.report.believed.blocked) - set(blocked):
            self.panel.tell("on_detection", kernels.BLOCKED)

    def adopt(self, name: str, result: Result, n: int, time_ns: int) -> None:
        """What an outside element returned to a twin of this engine, whose sample `n` was of that time."""
        history, part = self.history, next(part for part in self.panel.elements if part.name == name)
        trip = result.trip if isinstance(result, Conclusion) else result
        if isinstance(trip, SupervisedTrip):
            trip.start += history.n - round((history.now_ns - time_ns) / history.period_ns) - n
        elif isinstance(trip, WaveTrip | BackUpTrip):
            # A trip that comes after the restart would open the line a second time for the same fault.
            trip.poles = tuple(pole for pole in trip.poles if self.orders.restarted_ns.get(pole, 0) <= time_ns)
            if not trip.poles:
                return
        if self.panel.active(part):
            self.panel.run(part, lambda: result, time_ns=time_ns)

    def end(self) -> None:
        self.panel.tell("on_end")

    def retune(self, settings: Settings) -> None:
        self._next_settings = settings
        self._doubt_answers()

    def forbidden(self, poles: Poles) -> str | None:
        """Why these conductors may not close by themselves."""
        if failed := self.sensors.failed:
            return f"sensor {', '.join(failed)} has failed"
        return next(filter(None, map(self.trips.forbidden, poles)), None)

    def schedule(self) -> None:
        """Must follow whatever may have changed when a part is next due."""
        while self._fault_changed:
            self._fault_changed = False
            self.panel.tell("on_fault")
        while self._sensors_changed and self.sensors and self._fronts:
            self._drop(self._fronts[-1])
        retuned = self._next_settings is not None and not self._fronts
        if self._next_settings is not None and retuned:
            self.terminal.settings, self._next_settings = self._next_settings, None
            self.history.tune(self.terminal.settings)
        if retuned or self._sensors_changed:
            self._sensors_changed = False
            self.panel.select(retuned)
        if self._foresight:
            self._foresight.renew(self._fronts, not self.sensors and self._next_settings is None)
            self.history.port.expect_calm_until(self.orders.due)
        self.deciding = bool(self._fronts) or self.panel.urgent
        due = min(self.panel.due(), self.orders.due)
        for front in self._fronts:
            due = min(due, front.wanted_at)
        self.history.stop_at(due)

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
        if why & kernels.EDGE and not self.sensors and len(self._fronts) < kernels.MOST_FRONTS and self.trips.listening:
            self._fronts.append(self._system.front(self.terminal))
        self.schedule()

    def _follow(self, front: Front) -> None:
        if front.shape is None and front.due <= self.history.n:
            timed = front.timed
            if not self.panel.run(self.panel.elements[0], self._judge, front):
                self._drop(front)
                return
            if not timed:
                self.panel.tell("on_timed", front)
        if front.shape is not None:
            self._fronts.remove(front)
            self.trips.judged(front)
            front.complete()
            self.panel.tell("on_verdict", front)

    def _drop(self, front: Front) -> None:
        self._fronts.remove(front)
        front.abandon()

    def _judge(self, front: Front) -> None:
        front.look()
        if not front.both_moved and front.shape in (Shape.STEP, Shape.WEAK) and self.supervision.lone(front.start):
            front.shape = Shape.DOUBTFUL

    def _compare(self) -> None:
        """The sensors are judged first, on what the elements are about to act on."""
        if pair := self._readings.pair:
            self._readings.pair, self.terminal.channel.compared = None, pair
            self.panel.run(self.supervision, self.supervision.compare, *pair)
            if not self._sensors_changed:
                self.panel.tell("on_readings", self._since_closing(pair[0]), pair[1])

    def _since_closing(self, own: Reading) -> Reading:
        """A message can outlast a dead time on its way. What a conductor lost before it closed again is over."""
        closings = chain(self.orders.restarted_ns.items(), self._closed_ns.items())
        past = tuple({pole: None for pole, ns in closings if own.time_ns < ns <= self.history.now_ns})
        return replace(own, failed=own.failed + past) if past else own

    def _overheard(self, overhear: Overhear, part: Element, result: Result, time_ns: int) -> None:
        self._act(part, result, time_ns)
        if part.name in self._outside and not isinstance(result, Analysis):
            overhear(part.name, result, self.history.n, self.history.now_ns)

    def _act(self, part: Element, result: Result, time_ns: int = 0) -> None:
        match result:
            case Conclusion():
                if result.trip:
                    self._act(part, result.trip)
                self._emit(
                    Finding(time_ns or self.history.now_ns, part.name, result.outcome, result.why, result.values)
                )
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
            case Analysis() if self.analyst:
                self._awaited += 1
                self.analyst(result.work, partial(self._answer, part, result))
            case Analysis():
                self.panel.run(part, result.then, result.work())
            case _:
                raise TypeError(f"it returned {result!r}, not what operate, restrain or report gives")

    def _answer(self, part: Element, asked: Analysis, outcome: Callable[[], Any]) -> None:
        self.attend()
        self._awaited -= 1
        if self.panel.active(part):
            self.panel.run(part, lambda: asked.then(outcome()))
        self.schedule()

    def _sensor_changed(self, channel: str, why: str | None) -> None:
        self._sensors_changed = True
        self._doubt_answers()
        text = f"{channel}: {why or 'it reads right again'}"
        self._emit(Finding(self.history.now_ns, self.supervision.name, "started" if why else "reset", text))

    def _doubt_answers(self) -> None:
        if self._foresight:
            self._foresight.stale = True

    def _emit(self, event: Event) -> None:
        self._fault_changed |= type(event) is Fault
        if type(event) in (Order, Progress, Fault):
            self._doubt_answers()
        try:
            self._give_out(event)
        except Exception as error:
            raise CallersError(error) from None
