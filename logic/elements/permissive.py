"""Permissive transfer trip: the peer is sure of a fault, and the starter here saw it ahead.

It covers the end that gets no clear front, as when the fault is right at the far station's filter. Both clocks must
be good, because only the time tells a new message from an old one. It first leaves the local elements time to see
the wave, which costs nothing on a real channel and makes a laboratory's instant one behave alike.

An end with a failed sensor has no starter to ask, and takes the peer's verdict as a direct transfer trip.
"""

from typing import TYPE_CHECKING

from logic.elements.base import Element
from logic.events import Arrival, PeerMessage, Shape
from logic.kernels import STARTED

if TYPE_CHECKING:
    from logic.context import Context


class Permissive(Element):
    name = "permissive"
    needs_waves = False

    def __init__(self, context: "Context") -> None:
        super().__init__(context)
        self._faults: dict[int, Arrival | None] = {}
        """The peer's, by their time; None once dealt with."""

    def blocked(self) -> str | None:
        return self.context.channel_trouble()

    def receive(self, message: PeerMessage) -> None:
        faults = (a for a in message.arrivals if a.shape is Shape.STEP and a.timed)
        self._faults = {a.time_ns: self._faults.get(a.time_ns, a) for a in faults}
        self.look()

    def notice(self, why: int) -> None:
        if why & STARTED:
            self.look()

    def look(self) -> None:
        scanner, settings = self.scanner, self.context.settings
        soonest_ms = self.context.travel_ms + settings.poles.wait_ms + settings.front.hold_ms
        for peer in filter(None, self._faults.values()):
            age_ms = (scanner.now_ns - peer.time_ns) / 1e6
            if abs(age_ms) > settings.double_ended.wait_ms:
                self._faults[peer.time_ns] = None
            elif age_ms < soonest_ms:
                self.due = min(self.due, scanner.n + 1 + scanner.samples(soonest_ms - age_ms))
            elif self._permitted(peer):
                self._faults[peer.time_ns] = None
                self.context.trips.operate(self.name, peer.time_ns, peer.poles, here=False)
                here = "a sensor here has failed" if self.context.supervision.sensors else "the starter here is forward"
                why = f"the peer saw a fault, and {here}"
                self.tell("operated", why, age_ms=age_ms, age_ms_limit=settings.double_ended.wait_ms)

    def _permitted(self, peer: Arrival) -> bool:
        scanner, earliest_ns = self.scanner, peer.time_ns - (self.context.travel_ms + 1) * 1e6
        # If it began behind this end, what has come from ahead since may be only its echo.
        forward = scanner.state["direction"] >= 0 and scanner.state["forward_ns"] >= earliest_ns
        return bool((forward or self.context.supervision.sensors) and scanner.armed and scanner.synced)
