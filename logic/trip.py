"""The trip logic: turns what the elements operate on into faults and orders, and runs each pole's sequence."""

from collections import deque
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from logic.events import Event, Fault, Order, OrderKind, Poles, Progress, Shape
from logic.line.model import POLES, Line
from logic.scan import Scanner
from logic.sequences.restart import Restart
from logic.settings import Settings

_MORE_ARRIVALS = 2
"""Fronts sent after the one that tripped, in case the peer met two close events in the other order."""


class TripLogic:
    def __init__(self, scanner: Scanner, line: Line, settings: Settings, emit: Callable[[Event], None]) -> None:
        self._scanner, self._settings, self._emit = scanner, settings, emit
        self._sequences = {pole: Restart(settings.restart, scanner.per_ms) for pole in POLES}
        self._states = {pole: sequence.state for pole, sequence in self._sequences.items()}
        self._apart_ns = (line.travel_ms + 1) * 1e6
        self._listen = scanner.samples(2 * line.travel_ms)
        self._faults: deque[tuple[int, Fault]] = deque(maxlen=8)
        """Each with the time of the wave that it began with."""
        self._count = self._sent = 0
        self._began = -(1 << 40)

    @property
    def due(self) -> int:
        return min(self._sequences["+"].due, self._sequences["-"].due)

    @property
    def settling(self) -> bool:
        """The line rings from a fault. Its echoes are steps too, with a ground mode of either sign."""
        return self._scanner.n - self._began < self._scanner.samples(self._settings.front.settle_ms)

    @property
    def listening(self) -> bool:
        """Whether a new front is worth judging, to trip on or to pair."""
        return not self.settling or (self._sent <= _MORE_ARRIVALS and self._scanner.n - self._began < self._listen)

    def worth_sending(self, shape: Shape) -> bool:
        if not self.settling:
            return True
        if shape is Shape.PULSE or self._sent > _MORE_ARRIVALS:
            return False
        self._sent += 1
        return True

    def status(self) -> dict[str, Any]:
        return {pole: {"state": s.state.value, "restarts": s.restarts} for pole, s in self._sequences.items()}

    def operate(self, element: str, arrival_ns: int, poles: Poles, before: dict[str, float] | None = None) -> None:
        """An element operated on the front of `arrival_ns`. `before` holds the poles' voltages before it."""
        self._operate(element, arrival_ns, Fault(self._count + 1, arrival_ns, poles), before)

    def transfer(self, element: str, peer_ns: int, poles: Poles) -> None:
        """An element operated on a front that reached the far station at `peer_ns`."""
        self._operate(element, peer_ns, Fault(self._count + 1, None, poles), None)

    def locate(self, arrival_ns: int, km: float, confirmed: bool) -> None:
        """The earliest front here that has a pair places a fault."""
        if (k := self._find(arrival_ns)) is None:
            return
        fault = self._faults[k][1]
        if fault.double_ended_km is None or arrival_ns <= (fault.arrival_ns or arrival_ns):
            self._update(k, replace(fault, arrival_ns=arrival_ns, double_ended_km=km, confirmed=confirmed))

    def look(self) -> None:
        n, voltages = self._scanner.n, self._voltages() if self._scanner.armed else {}
        self._order({pole: s.look(n, voltages.get(pole)) for pole, s in self._sequences.items() if s.due <= n})

    def jump(self, jump_ms: float) -> None:
        self._order({pole: s.jump(self._scanner.n, jump_ms) for pole, s in self._sequences.items()})

    def _operate(self, element: str, wave_ns: int, new: Fault, before: dict[str, float] | None) -> None:
        mode = getattr(self._settings, element).mode
        if mode == "off":
            return
        if (k := self._find(wave_ns)) is None:
            poles = tuple(pole for pole in new.faulted if self._sequences[pole].can_trip)
            if not poles:
                return
            self._faults.append((wave_ns, replace(new, faulted=poles)))
            k, self._count, self._began, self._sent = -1, new.number, self._scanner.n, 0
        fault = self._faults[k][1]
        if mode == "trip" and fault.trip_ns is None:
            before = before or self._scanner.voltages_before_start()
            n = self._scanner.n
            self._order({pole: (self._sequences[pole].trip(n, before[pole]), element) for pole in fault.faulted})
            fault = replace(fault, trip_ns=self._scanner.now_ns)
        if element not in fault.operated:
            self._update(k, replace(fault, operated=(*fault.operated, element)))

    def _find(self, wave_ns: int) -> int | None:
        """The fault that a wave belongs to, as its first front at either end or as an echo."""
        settle_ns = self._settings.front.settle_ms * 1e6
        for k in reversed(range(len(self._faults))):
            if -self._apart_ns <= wave_ns - self._faults[k][0] < settle_ns:
                return k
        return None

    def _update(self, k: int, fault: Fault) -> None:
        self._faults[k] = self._faults[k][0], fault
        self._emit(fault)

    def _voltages(self) -> dict[str, float]:
        scanner = self._scanner
        voltages = scanner.poles(scanner.n - scanner.hold + 1, 1, scanner.hold)[0]
        return dict(zip(POLES, voltages[:, 0].tolist(), strict=True))

    def _order(self, steps: dict[str, tuple[tuple[OrderKind, ...], str]]) -> None:
        """Poles that get the same order get it in one message, and a trip goes first."""
        orders: dict[tuple[OrderKind, str, float | None], Poles] = {}
        for pole, (kinds, reason) in steps.items():
            for kind in kinds:
                key = kind, reason, self._sequences[pole].voltage_pu if kind == "reclose" else None
                orders[key] = (*orders.get(key, ()), pole)
        for (kind, reason, voltage_pu), poles in sorted(orders.items(), key=lambda order: order[0][0] != "trip"):
            self._emit(Order(self._scanner.now_ns, kind, poles, reason, voltage_pu))
        for pole, (_, reason) in steps.items():
            if (state := self._sequences[pole].state) is not self._states[pole]:
                self._states[pole] = state
                self._emit(Progress(self._scanner.now_ns, pole, state.value, reason))
