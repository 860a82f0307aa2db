"""The trip logic: supervises the elements, turns what they operate on into faults and orders, and runs the sequences.

The published wave methods each take something for a fault that is none: lightning, a switched filter, or a ramp from
beyond a reactor. So they trip only together with a front that the wave shape bears out, whichever comes first.
"""

from collections import deque
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

from logic.events import Command, Fault, Location, Order, OrderKind, Poles, Progress, Shape
from logic.sequences.restart import TABLE, Cause, Restart, State, Step

if TYPE_CHECKING:
    from logic.context import Context
    from logic.elements.front import Front

_MORE_ARRIVALS = 2
"""Fronts sent after the one that tripped, in case the peer met two close events in the other order."""
_CAUSES = {"trip": Cause.LAST_FAULT, "reclose": Cause.CLOSE, "reset_lockout": Cause.RESET}


class _Known(NamedTuple):
    wave_ns: int
    """The time of the wave, at either end, that the fault began with."""
    fault: Fault


class TripLogic:
    def __init__(self, context: "Context") -> None:
        self._context, self._scanner, self._emit = context, context.scanner, context.emit
        self._sequences = {
            pole: Restart(context.settings.restart, context.scanner.per_ms, -1.0 if pole == "-" else 1.0)
            for pole in context.line.conductors
        }
        self._states = {pole: sequence.state for pole, sequence in self._sequences.items()}
        self._faults: deque[_Known] = deque(maxlen=8)
        self._steps: deque[Front] = deque(maxlen=4)
        self._waiting: dict[str, int] = {}
        """Elements that have operated, by the sample at which their disturbance began."""
        self._restarted: dict[str, int] = {}
        self._early: deque[tuple[int, Location, dict[str, Any]]] = deque(maxlen=4)
        """Places that were found before any element had operated."""
        self._count = self._sent = 0
        self._began = -(1 << 40)
        self._closed_by_command = self.reclosing_blocked = False
        self.stale: Callable[[], bool] = lambda: False

    @property
    def due(self) -> int:
        return min([sequence.due for sequence in self._sequences.values()])

    @property
    def settling(self) -> bool:
        """The line rings from a fault. Its echoes are steps too, with a ground mode of either sign."""
        return self._scanner.n - self._began < self._scanner.samples(self._context.settings.front.settle_ms)

    @property
    def listening(self) -> bool:
        """Whether a new front is worth judging, to trip on or to pair."""
        soon = self._scanner.n - self._began < self._scanner.samples(2 * self._context.travel_ms)
        return not self.settling or (soon and self._sent <= _MORE_ARRIVALS)

    def worth_sending(self, shape: Shape) -> bool:
        if not self.settling:
            return True
        if shape is Shape.PULSE or self._sent > _MORE_ARRIVALS:
            return False
        self._sent += 1
        return True

    def state(self, pole: str) -> State:
        return self._sequences[pole].state

    def can_trip(self, pole: str) -> bool:
        return self._sequences[pole].can_trip

    def fault_of(self, wave_ns: int) -> Fault | None:
        return None if (k := self._find(wave_ns)) is None else self._faults[k].fault

    def status(self) -> dict[str, Any]:
        return {pole: {"state": s.state.value, "restarts": s.restarts} for pole, s in self._sequences.items()}

    def judged(self, front: "Front") -> None:
        front.echo = self.settling
        if front.shape is Shape.STEP and not front.echo:
            self._steps.append(front)
            self.operate("wavefront", front.arrival_ns, front.poles, front.before)
            for element in [e for e, start in self._waiting.items() if self._covers(start, front)]:
                self.operate(element, front.arrival_ns, front.poles, front.before)

    def supervise(self, element: str, start: int) -> None:
        """An element has operated on the disturbance that it noticed at sample `start`."""
        self._waiting[element] = start
        if front := next((front for front in self._steps if self._covers(start, front)), None):
            self.operate(element, front.arrival_ns, front.poles, front.before)

    def operate(
        self, element: str, wave_ns: int, poles: Poles, before: dict[str, float] | None = None, here: bool = True
    ) -> None:
        """On the front of `wave_ns`, which came to this end if `here`. `before` holds the voltages before it."""
        mode, k = getattr(self._context.settings, element).mode, self._find(wave_ns)
        if k is not None:
            fault = self._faults[k].fault
            poles = fault.faulted if fault.trip_ns is None else ()
        opened = self._trip(poles, element) if mode == "trip" else ()
        if mode != "off" and (k is not None or (poles := self._begin(wave_ns, poles, wave_ns if here else None))):
            self._note(-1 if k is None else k, element, poles if mode == "trip" else (), opened, before)

    def back_up(self, element: str, poles: Poles, since_ns: int) -> None:
        """A slow element has seen a fault since `since_ns`. It may add a conductor to one that is known."""
        k = self._find(since_ns)
        if not self._closed_by_command and all(self.state(pole) is State.RESTARTING for pole in poles):
            k, self._began = self._latest(poles[0]), self._scanner.n  # The restart has failed on the same fault.
        elif k is not None and any(self._restarted.get(pole, 0) > self._faults[k].wave_ns for pole in poles):
            k = None
        if k is None and not self._begin(since_ns, poles, None):
            return
        poles = poles if getattr(self._context.settings, element).mode == "trip" else ()
        self._note(-1 if k is None else k, element, poles, self._trip(poles, element), None)

    def locate(self, arrival_ns: int, location: Location, **more: Any) -> None:
        """The earliest front here that has been placed places its fault. `more` are other fields of the fault."""
        if (k := self._find(arrival_ns)) is None:
            self._early.append((arrival_ns, location, more))
            return
        fault, both = self._faults[k].fault, location.method == "double_ended"
        if both and fault.double_ended_km is not None and arrival_ns > (fault.arrival_ns or arrival_ns):
            return
        others = tuple(known for known in fault.locations if (known.method == "double_ended") != both)
        more |= {"double_ended_km": location.km, "arrival_ns": arrival_ns} if both else {"single_ended_km": location.km}
        locations = (location, *others) if both else (*others, location)
        self._update(k, replace(fault, locations=locations, **more))

    def amend(self, arrival_ns: int, **fields: Any) -> None:
        if (k := self._find(arrival_ns)) is not None:
            self._update(k, replace(self._faults[k].fault, **fields))

    def command(self, kind: Command, poles: Poles, reason: str) -> None:
        if unknown := set(poles) - set(self._sequences):
            raise ValueError(f"the conductors are {', '.join(self._sequences)}, not {min(unknown)!r}")
        if kind in ("block_reclosing", "allow_reclosing"):
            self.reclosing_blocked = kind == "block_reclosing"
            return
        cause, n = _CAUSES[kind], self._scanner.n
        able = [
            p for p in poles if (self.state(p), cause) in TABLE or (kind == "trip" and self.state(p) != "locked_out")
        ]
        if not able:
            raise ValueError(f"{kind.replace('_', ' ')} does not apply: the state is {self.state(poles[0]).value}")
        if kind == "reclose" and (self.reclosing_blocked or not self._scanner.armed):
            raise ValueError("reclosing is blocked" if self.reclosing_blocked else "the relay is not armed")
        self._closed_by_command |= kind == "reclose"
        self._order({pole: (self._sequence(pole).command(cause, n), reason) for pole in able})

    def look(self) -> None:
        n, voltages = self._scanner.n, self._scanner.voltages() if self._scanner.armed else {}
        due = [pole for pole, sequence in self._sequences.items() if sequence.due <= n]
        for pole in due:
            self._sequence(pole).forbidden = self.forbidden(pole)
        self._order({pole: self._sequences[pole].look(n, voltages.get(pole)) for pole in due})

    def jump(self, jump_ms: float) -> None:
        self._order({pole: s.jump(self._scanner.n, jump_ms) for pole, s in self._sequences.items()})

    def _sequence(self, pole: str) -> Restart:
        self._sequences[pole].settings = self._context.settings.restart
        return self._sequences[pole]

    def _covers(self, start: int, front: "Front") -> bool:
        return abs(front.start - start) <= self._scanner.hold

    def _begin(self, wave_ns: int, poles: Poles, arrival_ns: int | None) -> Poles:
        if poles := tuple(pole for pole in poles if self._sequences[pole].can_trip):
            self._count, self._began, self._sent = self._count + 1, self._scanner.n, 0
            self._closed_by_command = False
            self._faults.append(_Known(wave_ns, Fault(self._count, arrival_ns, poles)))
        return poles

    def _trip(self, poles: Poles, element: str) -> Poles:
        """Gives the order before anything else is done, and says to which conductors. `_note` must follow."""
        opened = tuple(filter(self.can_trip, poles))
        if opened and self._three_pole(opened):
            opened = tuple(filter(self.can_trip, self._sequences))
        if opened:
            self._emit(Order(self._scanner.now_ns, "trip", opened, element))
        return opened

    def _note(self, k: int, element: str, poles: Poles, opened: Poles, before: dict[str, float] | None) -> None:
        """Adds the element to fault `k`, and moves the sequences on. The first order of each is the trip."""
        fault, n = self._faults[k].fault, self._scanner.n
        if poles:
            before = before or self._scanner.voltages_before_start()
            self._order({pole: (self._sequence(pole).trip(n, before[pole])[1:], element) for pole in opened})
            faulted = tuple(pole for pole in self._sequences if pole in poles or pole in fault.faulted)
            fault = replace(fault, faulted=faulted, trip_ns=fault.trip_ns or self._scanner.now_ns)
        self._update(k, fault if element in fault.operated else replace(fault, operated=(*fault.operated, element)))
        for _ in range(len(self._early)):
            arrival_ns, location, more = self._early.popleft()
            self.locate(arrival_ns, location, **more)

    def _three_pole(self, poles: Poles) -> bool:
        """An AC line opens one pole only for a first fault on one phase that it may reclose."""
        if self._context.line.system != "ac":
            return False
        restart = self._context.settings.restart
        first = all(state is State.IN_SERVICE for state in self._states.values())
        return self.reclosing_blocked or not (restart.single_pole and restart.enabled and len(poles) == 1 and first)

    def forbidden(self, pole: str) -> str | None:
        """Why this pole may not be restarted. A place that is not known may be in a cable."""
        line = self._context.line
        if self.reclosing_blocked:
            return "reclosing is blocked"
        if self.stale():
            return "the samples were processed too late"
        fault = None if (k := self._latest(pole)) is None else self._faults[k].fault
        for stretch in line.no_restart if fault else ():
            if not (fault and fault.locations):
                return f"the fault was not located, and may be in {stretch.name}"
            best = fault.locations[0]
            for km in [km for km, _ in best.candidates] or [best.km]:
                km = line.from_a_km(self._context.end, km)
                if stretch.from_km - best.uncertainty_km <= km <= stretch.to_km + best.uncertainty_km:
                    return f"the fault is in {stretch.name}"
        return None

    def _latest(self, pole: str) -> int | None:
        return next((k for k in reversed(range(len(self._faults))) if pole in self._faults[k].fault.faulted), None)

    def _find(self, wave_ns: int) -> int | None:
        """The fault that a wave belongs to, as its first front at either end or as an echo."""
        # A reading's time is that of its window's end, which can be a few milliseconds after the wave.
        apart_ns, settle_ns = (self._context.travel_ms + 5) * 1e6, self._context.settings.front.settle_ms * 1e6
        for k in reversed(range(len(self._faults))):
            if -apart_ns <= wave_ns - self._faults[k].wave_ns < settle_ns:
                return k
        return None

    def _update(self, k: int, fault: Fault) -> None:
        changed = fault != self._faults[k].fault
        self._faults[k] = self._faults[k]._replace(fault=fault)
        if changed:
            self._emit(fault)

    def _order(self, steps: dict[str, Step]) -> None:
        """Poles that get the same order get it in one message, and a trip goes first."""
        if self._context.line.system == "ac" and (why := next((w for k, w in steps.values() if "lockout" in k), None)):
            # An AC line must not be left on two phases.
            sound = (pole for pole in self._sequences if self.state(pole) is not State.LOCKED_OUT)
            for pole in sound:
                kinds = self._sequence(pole).command(Cause.LAST_FAULT, self._scanner.n)
                steps[pole] = (*steps.get(pole, ((), ""))[0], *kinds), why
        orders: dict[tuple[OrderKind, str, float | None], Poles] = {}
        for pole, (kinds, reason) in steps.items():
            for kind in kinds:
                key = kind, reason, self._sequences[pole].voltage_pu if kind == "reclose" else None
                orders[key] = (*orders.get(key, ()), pole)
        for (kind, reason, voltage_pu), poles in sorted(orders.items(), key=lambda order: order[0][0] != "trip"):
            self._emit(Order(self._scanner.now_ns, kind, poles, reason, voltage_pu))
            self._restarted |= dict.fromkeys(poles if kind == "reclose" else (), self._scanner.now_ns)
        for pole, (_, reason) in steps.items():
            if (state := self._sequences[pole].state) is not self._states[pole]:
                self._states[pole] = state
                self._emit(Progress(self._scanner.now_ns, pole, state.value, reason))
