"""The trip logic: supervises the elements, turns what they operate on into faults, and has them tripped.

The published wave methods each take something for a fault that is none: lightning, a switched filter, or a ramp from
beyond a reactor. So they trip only together with a front that the wave shape bears out, whichever comes first.
"""

from collections import deque
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from logic.core.front import Front
from logic.core.history import History
from logic.core.orders import Orders
from logic.core.settings import Settings
from logic.events import Event, Fault, Location, Poles, Shape
from logic.line.model import EndName, Line
from logic.sequences.line import State

_MORE_ARRIVALS = 2
"""Fronts sent after the one that tripped, in case the peer met two close events in the other order."""
_WINDOW_MS = 5
"""A reading's time is that of its window's end, which can be this long after the wave."""
_IMPEDANCE_MARGIN = 3
"""Times its uncertainty, a place by impedance must be clear of a stretch with no reclosing: that rests on guesses."""


class _Known(NamedTuple):
    wave_ns: int
    """The time of the wave, at either end, that the fault began with."""
    fault: Fault


class TripLogic:
    def __init__(
        self,
        line: Line,
        end: EndName,
        history: History,
        settings: Callable[[], Settings],
        orders: Orders,
        emit: Callable[[Event], None],
    ) -> None:
        self._line, self._end, self._travel_ms = line, end, line.travel_ms
        self._history, self._settings, self._orders, self._emit = history, settings, orders, emit
        self._faults: deque[_Known] = deque(maxlen=8)
        self._steps: deque[Front] = deque(maxlen=4)
        self._waiting: dict[str, int] = {}
        """Elements that have operated, by the sample at which their disturbance began."""
        self._early: deque[tuple[int, Location, Mapping[str, Any]]] = deque(maxlen=4)
        """Places that were found before any element had operated."""
        self._concurring: dict[str, int] = {}
        self._count = self._sent = 0
        self._began = -(1 << 40)
        self.closed_by_command = False

    def settling(self) -> bool:
        """The line rings from a fault. Its echoes are steps too, with a ground mode of either sign."""
        if not self._faults:
            return False
        return self._history.n - self._began < self._history.samples(self._settings().front.settle_ms)

    @property
    def listening(self) -> bool:
        """Whether a new front is worth judging, to trip on or to pair."""
        soon = self._history.n - self._began < self._history.samples(2 * self._travel_ms)
        return not self.settling() or (soon and self._sent <= _MORE_ARRIVALS)

    def _worth_sending(self, shape: Shape) -> bool:
        if not self.settling():
            return True
        if shape is Shape.PULSE or self._sent > _MORE_ARRIVALS:
            return False
        self._sent += 1
        return True

    def fault_of(self, wave_ns: int) -> Fault | None:
        return None if (k := self._find(wave_ns)) is None else self._faults[k].fault

    def would_trip(self, poles: Poles) -> Poles:
        """The order that a new fault's step on these poles would give now. None where that is not plain."""
        opened = self._orders.would_open(poles) if self._settings().wavefront.mode == "trip" else ()
        return opened if self._orders.guard.passes(opened) else ()

    def judged(self, front: Front) -> None:
        # An element may have been quicker than the verdict on the very same front.
        front.echo = self.settling() and self._faults[-1].wave_ns != front.arrival_ns
        if front.shape is Shape.STEP and not front.echo:
            self._steps.append(front)
            self.operate("wavefront", front.arrival_ns, front.poles, front.before)
            for element in [e for e, start in self._waiting.items() if self._covers(start, front)]:
                self.operate(element, front.arrival_ns, front.poles, front.before)
        if front.sharp and front.shape in (Shape.STEP, Shape.WEAK, Shape.PULSE):
            front.for_peer = self._worth_sending(front.shape)

    def supervise(self, element: str, start: int) -> None:
        """An element has operated on the disturbance that it noticed at sample `start`."""
        self._waiting[element] = start
        if front := next((front for front in self._steps if self._covers(start, front)), None):
            self.operate(element, front.arrival_ns, front.poles, front.before)

    def operate(
        self, element: str, wave_ns: int, poles: Poles, before: dict[str, float] | None = None, here: bool = True
    ) -> None:
        """On the front of `wave_ns`, which came to this end if `here`. `before` holds the voltages before it."""
        mode, k = getattr(self._settings(), element).mode, self._find(wave_ns)
        if k is not None:
            fault = self._faults[k].fault
            poles = fault.faulted if fault.trip_ns is None else ()
        opened = self._orders.open(poles, element) if mode == "trip" else ()
        if mode != "off" and (k is not None or (poles := self._begin(wave_ns, poles, wave_ns if here else None))):
            self._note(-1 if k is None else k, element, poles if mode == "trip" else (), opened, before)

    def back_up(self, element: str, poles: Poles, since_ns: int) -> None:
        """A slow element has seen a fault since `since_ns`. It may add a conductor to one that is known."""
        k = self._find(since_ns)
        if not self.closed_by_command and all(self._orders.state(pole) is State.RESTARTING for pole in poles):
            k, self._began = self._latest(poles[0]), self._history.n  # The restart has failed on the same fault.
        elif k is not None and any(self._orders.restarted_ns.get(pole, 0) > self._faults[k].wave_ns for pole in poles):
            k = None
        if k is None and not self._begin(since_ns, poles, None):
            return
        poles = poles if getattr(self._settings(), element).mode == "trip" else ()
        self._note(-1 if k is None else k, element, poles, self._orders.open(poles, element), None)

    def locate(self, arrival_ns: int, location: Location | None, more: Mapping[str, Any]) -> None:
        """The earliest front here that has been placed places its fault. `more` are other fields of the fault."""
        if (k := self._find(arrival_ns)) is None:
            if location:
                self._early.append((arrival_ns, location, more))
            return
        if location is None:
            self._update(k, replace(self._faults[k].fault, **more))
            return
        fault, both = self._faults[k].fault, location.method == "double_ended"
        timed = both and location.by == "waves"
        if timed and fault.double_ended_km is not None and arrival_ns > (fault.arrival_ns or arrival_ns):
            return
        others = tuple(known for known in fault.locations if (known.method == "double_ended") != both)
        own: dict[str, Any] = {"double_ended_km" if both else "single_ended_km": location.km}
        own |= {"arrival_ns": arrival_ns} if timed else {"confirmed": False} if both else {}
        locations = (location, *others) if both else (*others, location)
        self._update(k, replace(fault, locations=locations, **{**more, **own}))

    def concur(self, element: str, time_ns: int) -> None:
        """An element that gives no order has seen a fault then. It is named in that fault once that is known."""
        if (k := self._find(time_ns)) is None:
            self._concurring[element] = time_ns
        else:
            self._note(k, element, (), (), None)

    def _covers(self, start: int, front: Front) -> bool:
        return bool(abs(front.start - start) <= self._history.hold)

    def _begin(self, wave_ns: int, poles: Poles, arrival_ns: int | None) -> Poles:
        if poles := tuple(pole for pole in poles if self._orders.can_trip(pole)):
            self._count, self._began, self._sent = self._count + 1, self._history.n, 0
            self.closed_by_command = False
            self._faults.append(_Known(wave_ns, Fault(self._count, arrival_ns, poles)))
        return poles

    def _note(self, k: int, element: str, poles: Poles, opened: Poles, before: dict[str, float] | None) -> None:
        """Adds the element to fault `k`, and moves the sequences on."""
        fault = self._faults[k].fault
        if poles:
            if opened:
                self._orders.opened(opened, element, before or self._history.voltages_before_start())
            faulted = tuple(pole for pole in self._line.conductors if pole in poles or pole in fault.faulted)
            fault = replace(fault, faulted=faulted, trip_ns=fault.trip_ns or self._history.now_ns)
        self._update(k, fault if element in fault.operated else replace(fault, operated=(*fault.operated, element)))
        for other in [name for name, time_ns in self._concurring.items() if self._find(time_ns) is not None]:
            if other in self._concurring:
                self.concur(other, self._concurring.pop(other))
        for _ in range(len(self._early)):
            arrival_ns, location, more = self._early.popleft()
            self.locate(arrival_ns, location, more)

    def forbidden(self, pole: str) -> str | None:
        """Why this pole may not be restarted. A place that is not known may be in a cable."""
        line = self._line
        fault = None if (k := self._latest(pole)) is None else self._faults[k].fault
        for stretch in line.no_restart if fault else ():
            if not (fault and fault.locations):
                return f"the fault was not located, and may be in {stretch.name}"
            best = fault.locations[0]
            margin_km = best.uncertainty_km * (_IMPEDANCE_MARGIN if best.by == "impedance" else 1)
            for km in [km for km, _ in best.candidates] or [best.km]:
                km = line.from_a_km(self._end, km)
                if stretch.from_km - margin_km <= km <= stretch.to_km + margin_km:
                    return f"the fault is in {stretch.name}"
        return None

    def _latest(self, pole: str) -> int | None:
        return next((k for k in reversed(range(len(self._faults))) if pole in self._faults[k].fault.faulted), None)

    def _find(self, wave_ns: int) -> int | None:
        """The fault that a wave belongs to, as its first front at either end or as an echo."""
        if not self._faults:
            return None
        apart_ns, settle_ns = (self._travel_ms + _WINDOW_MS) * 1e6, self._settings().front.settle_ms * 1e6
        for k in reversed(range(len(self._faults))):
            if -apart_ns <= wave_ns - self._faults[k].wave_ns < settle_ns:
                return k
        return None

    def _update(self, k: int, fault: Fault) -> None:
        changed = fault != self._faults[k].fault
        self._faults[k] = self._faults[k]._replace(fault=fault)
        if changed:
            self._emit(fault)
