"""Permissive transfer trip: the peer is sure of a fault, and the starter here saw it ahead.

It covers the end that gets no clear front, as when the fault is right at the far station's filter. Both clocks must
be good, because only the time tells a new message from an old one. It first leaves the local elements time to see
the wave, which costs nothing on a real channel and makes a laboratory's instant one behave alike.

An end with a failed sensor has no starter to ask, and takes the peer's verdict as a direct transfer trip.
"""

from collections.abc import Iterator

from logic.core.element import Element
from logic.core.kernels import STARTED
from logic.core.results import BackUpTrip, Result, Results, WaveTrip
from logic.core.terminal import Terminal
from logic.dc.history import DcHistory
from logic.events import Arrival, PeerMessage, Shape

_CLOCKS_MS = 1
"""The most that two clocks which are called good may differ."""


class Permissive(Element):
    history: DcHistory
    needs_all_sensors = False

    def __init__(self, terminal: Terminal) -> None:
        super().__init__(terminal)
        self._faults: dict[int, Arrival | None] = {}
        """The peer's, by their time; None once dealt with."""

    def blocked(self) -> str | None:
        return self.terminal.channel.trouble()

    def on_message(self, message: PeerMessage) -> Results:
        faults = (a for a in message.arrivals if a.shape is Shape.STEP and a.timed)
        self._faults = {a.time_ns: self._faults.get(a.time_ns, a) for a in faults}
        return self.on_due()

    def on_detection(self, why: int) -> Results:
        return self.on_due() if why & STARTED else None

    def on_due(self) -> Iterator[Result]:
        history, settings = self.history, self.terminal.settings
        soonest_ms = self.terminal.travel_ms + settings.poles.wait_ms + settings.front.hold_ms
        for peer in filter(None, self._faults.values()):
            age_ms = (history.now_ns - peer.time_ns) / 1e6
            if abs(age_ms) > settings.double_ended.wait_ms:
                self._faults[peer.time_ns] = None
            elif age_ms < soonest_ms:
                self.due = min(self.due, history.n + 1 + history.samples(soonest_ms - age_ms))
            elif history.direction < 0:  # It began behind this end, so what comes from ahead is only its echo.
                self._faults[peer.time_ns] = None
            elif self._permitted(peer):
                self._faults[peer.time_ns] = None
                yield WaveTrip(peer.time_ns, peer.poles, here=False)
                # Of two faults close in time, each end may have tripped for another.
                fault = self.terminal.fault_of(peer.time_ns)
                if fault and (others := tuple(pole for pole in peer.poles if pole not in fault.faulted)):
                    yield BackUpTrip(others, peer.time_ns)
                here = "a sensor here has failed" if self.terminal.sensors else "the starter here is forward"
                why = f"the peer saw a fault, and {here}"
                yield self.report("operated", why, None, age_ms=age_ms, age_ms_limit=settings.double_ended.wait_ms)

    def _permitted(self, peer: Arrival) -> bool:
        history, earliest_ns = self.history, peer.time_ns - (self.terminal.travel_ms + _CLOCKS_MS) * 1e6
        forward = history.forward_ns >= earliest_ns
        return bool((forward or self.terminal.sensors) and history.armed and history.synced)
