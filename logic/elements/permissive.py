"""Permissive transfer trip: the peer is sure of a fault, and the starter here saw it ahead.

It covers the end that gets no clear front, as when the fault is right at the far station's filter. Both clocks must
be good, because only the time tells a new message from an old one. It first leaves the local elements time to see
the wave, which costs nothing on a real channel and makes a laboratory's instant one behave alike.
"""

from collections.abc import Iterator

from logic.events import Arrival, Finding, Shape
from logic.line.model import Line
from logic.scan import NEVER, Scanner
from logic.settings import Settings

NAME = "permissive"


class Permissive:
    """`look` wants to be called at sample `due`, and when the starter starts."""

    def __init__(self, scanner: Scanner, line: Line, settings: Settings) -> None:
        self._scanner, self._travel_ns = scanner, (line.travel_ms + 1) * 1e6
        self._soonest_ns = (line.travel_ms + settings.poles.wait_ms + settings.front.hold_ms) * 1e6
        self._latest_ns = settings.double_ended.wait_ms * 1e6
        self._waiting: list[Arrival] = []
        self._known: set[int] = set()
        self.due = NEVER

    def receive(self, arrivals: tuple[Arrival, ...]) -> None:
        faults = [a for a in arrivals if a.shape is Shape.STEP and a.timed]
        self._waiting = [a for a in faults if a.time_ns not in self._known or a.time_ns in self._times()]
        self._known = {a.time_ns for a in faults}

    def look(self) -> Iterator[tuple[Arrival, Finding]]:
        scanner, self.due = self._scanner, NEVER
        for peer in tuple(self._waiting):
            age_ns = scanner.now_ns - peer.time_ns
            if abs(age_ns) > self._latest_ns:
                self._waiting.remove(peer)
            elif age_ns < self._soonest_ns:
                self.due = min(self.due, scanner.n + 1 + scanner.samples((self._soonest_ns - age_ns) / 1e6))
            elif self._permitted(peer):
                self._waiting.remove(peer)
                why = "the peer saw a fault, and the starter here is forward"
                yield peer, Finding(scanner.now_ns, NAME, "operated", why, {"age_ms": age_ns / 1e6})

    def _times(self) -> list[int]:
        return [a.time_ns for a in self._waiting]

    def _permitted(self, peer: Arrival) -> bool:
        scanner = self._scanner
        # If it began behind this end, what has come from ahead since may be only its echo.
        forward = scanner.state["direction"] >= 0 and scanner.state["forward_ns"] >= peer.time_ns - self._travel_ns
        return bool(forward and scanner.armed and scanner.synced)
