"""The engine of one terminal: samples, peer messages and plant feedback go in, events come out.

It is causal and runs on sample time. The scanner stops at the very sample that needs attention, so the answer does
not depend on how the samples are cut into blocks.
"""

import math
from collections import deque
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from logic import scan
from logic.elements import crcc, double_ended, permissive, wavefront
from logic.elements.double_ended import DoubleEnded, Located
from logic.elements.shape import measure
from logic.elements.wavefront import Front
from logic.events import Arrival, Event, Finding, PeerMessage, Plant, Shape
from logic.line.model import EndName, Line
from logic.scan import NEVER, Floats, Scanner
from logic.settings import Settings
from logic.trip import TripLogic

_MOST_FRONTS = 4
_SENT_SHAPES = (Shape.STEP, Shape.WEAK, Shape.PULSE)


class Relay:
    """`emit` gets each event as it happens, and an order before anything that could delay it."""

    def __init__(
        self, line: Line, end: EndName, rate_hz: float, settings: Settings, emit: Callable[[Event], None]
    ) -> None:
        self._line, self._settings, self._emit = line, settings, emit
        self._scanner = scanner = Scanner(line, end, rate_hz, settings)
        self._trips = TripLogic(scanner, line, settings, emit)
        self._two_ends = DoubleEnded(line, end, settings.double_ended, scanner.stride * scanner.period_ns)
        self._fronts: list[Front] = []
        self._steps: deque[Front] = deque(maxlen=_MOST_FRONTS)
        self._crcc_from = self._crcc_due = NEVER
        self._crcc_operated = range(0)
        self._plant = Plant()
        self._permissive = permissive.Permissive(scanner, line, settings)
        # Every kernel is compiled or loaded now, not in the middle of a fault.
        self.feed(np.empty(0, np.int64), np.empty((0, 4)), np.empty(0, bool), np.empty(0, bool))
        measure(scanner.means(0, 8), scanner.means(0, 8), 0.0, 0.0)

    @property
    def now_ns(self) -> int:
        """The time of the latest sample."""
        return self._scanner.now_ns

    @property
    def deciding(self) -> bool:
        """A decision is near, so samples should be passed on as they come."""
        return bool(self._fronts) or self._crcc_due != NEVER

    def feed(
        self, time_ns: NDArray[np.int64], values: Floats, valid: NDArray[np.bool_], synced: NDArray[np.bool_]
    ) -> None:
        """Takes samples of VP, VN, IP and IN, in volts and amperes."""
        if values.shape != (len(time_ns), 4) or not len(valid) == len(synced) == len(time_ns):
            raise ValueError("feed takes one time, four values and two marks for each sample")
        at, why = self._scanner.run(time_ns, values, valid, synced, 0)
        while why:
            self._attend(why)
            at, why = self._scanner.run(time_ns, values, valid, synced, at)

    def receive(self, arrivals: tuple[Arrival, ...]) -> None:
        """Takes the peer's latest message."""
        self._two_ends.receive(arrivals)
        if self._settings.permissive.mode != "off":
            self._permissive.receive(arrivals)
        self._pair(changed=False)
        self._transfer()
        self._schedule()

    def feedback(self, plant: Plant) -> None:
        """Takes the plant's report. Blocking distorts the current, so CRCC then decides on what it has."""
        newly_blocked, self._plant = set(plant.blocked) - set(self._plant.blocked), plant
        if newly_blocked and self._crcc_due != NEVER:
            self._decide_crcc()
            self._schedule()

    def status(self) -> dict[str, Any]:
        scanner = self._scanner
        doubtful = scanner.state["held"] > 0 and scanner.state["filled"] == 0
        return {
            "armed": scanner.armed,
            "blocked": None if scanner.armed else "bad quality" if doubtful else "collecting samples",
            "starter": {0: None, 1: "forward", -1: "reverse"}[int(scanner.state["direction"])],
            "noise_pu": math.sqrt(scanner.state["edge_var"]),
            "poles": {
                pole: state | {"blocked": pole in self._plant.blocked, "isolated": pole in self._plant.isolated}
                for pole, state in self._trips.status().items()
            },
        }

    def _attend(self, why: int) -> None:
        scanner, n = self._scanner, self._scanner.n
        if why & scan.BROKEN:
            for front in self._fronts:
                front.abandon()
            self._crcc_due = NEVER
            self._trips.jump(scanner.state["jump_ns"] / 1e6)
        for front in tuple(self._fronts):
            if front.shape is None and front.due <= n:
                front.look()
            if front.shape is not None:
                self._fronts.remove(front)
                self._conclude(front)
        if self._crcc_due <= n:
            self._decide_crcc()
        if self._trips.due <= n:
            self._trips.look()
        if why & scan.EDGE and len(self._fronts) < _MOST_FRONTS and self._trips.listening:
            self._fronts.append(Front(scanner, self._line, self._settings))
        if why & scan.DISTURBED and len(self._plant.blocked) < 2 and not self._trips.settling:
            self._crcc_from, self._crcc_due = n, n + scanner.samples(self._settings.crcc.window_ms)
        if why & scan.STARTED:
            direction = "forward" if scanner.state["direction"] > 0 else "reverse"
            self._emit(Finding(self.now_ns, "starter", "started", direction))
        if why & scan.STARTED or self._permissive.due <= n:
            self._transfer()
        if why & scan.RELEASED:
            self._emit(Finding(self.now_ns, "starter", "reset", "the voltage is steady again"))
        self._schedule()

    def _schedule(self) -> None:
        self._scanner.state["due"] = min(
            self._crcc_due, self._trips.due, self._permissive.due, *(front.due for front in self._fronts)
        )

    def _conclude(self, front: Front) -> None:
        echo = self._trips.settling
        if front.shape is Shape.STEP and not echo:
            self._steps.append(front)
            self._operate(wavefront.NAME, front)
            if front.start in self._crcc_operated:
                self._operate(crcc.NAME, front)
        if self._settings.wavefront.mode != "off" and not echo:
            self._emit(front.finding())
        if front.shape in _SENT_SHAPES and self._trips.worth_sending(front.shape):
            self._pair(changed=self._two_ends.add(front.arrival()))

    def _operate(self, element: str, front: Front) -> None:
        assert front.measures is not None
        before = {"+": front.measures.plus_before, "-": front.measures.minus_before}
        self._trips.operate(element, front.arrival_ns, front.poles, before)

    def _decide_crcc(self) -> None:
        scanner = self._scanner
        self._crcc_due = NEVER
        finding = crcc.decide(scanner, self._crcc_from, self._settings.crcc, self._settings.front.noise_factor)
        if finding.outcome == "operated":
            # It trips only with a front that the wave shape bears out, now or when that verdict comes.
            self._crcc_operated = range(self._crcc_from - scanner.hold, scanner.n)
            if front := next((front for front in self._steps if front.start in self._crcc_operated), None):
                self._operate(crcc.NAME, front)
        self._emit(finding)

    def _pair(self, changed: bool) -> None:
        sent = self._two_ends.arrivals
        if self._settings.double_ended.mode != "off":
            for result in self._two_ends.work(self.now_ns):
                if isinstance(result, Located):
                    self._located(result)
                self._emit(result.finding if isinstance(result, Located) else result)
        if changed or self._two_ends.arrivals != sent:
            self._emit(PeerMessage(self.now_ns, self._two_ends.arrivals))

    def _located(self, found: Located) -> None:
        if found.finding.outcome == "operated" and found.poles and self._scanner.armed:
            self._trips.operate(double_ended.NAME, found.arrival_ns, found.poles)
        if found.stayed:
            self._trips.locate(found.arrival_ns, found.distance_km, found.confirmed)

    def _transfer(self) -> None:
        for peer, finding in self._permissive.look():
            self._trips.transfer(permissive.NAME, peer.time_ns, peer.poles)
            self._emit(finding)
