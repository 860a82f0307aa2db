"""Current differential over the channel (Naidoo 2005, 2.1.4.3), with the charging current taken off.

It operates when, for its whole delay,  q_A + q_B > pickup + slope·|q_A − q_B|/2,  with q as in `logic.readings`,
and positive the way that the pole's voltage would drive it.
It finds what makes no wave that the others could see: a fault of high resistance that is still there after a
restart, one that the line is started up onto, and one whose front fell into a gap in the samples.
"""

from typing import TYPE_CHECKING

from logic.elements.base import Element
from logic.events import PeerMessage, Reading
from logic.readings import PERIOD_MS

if TYPE_CHECKING:
    from logic.context import Context

_LONGEST_GAP_NS = 3 * PERIOD_MS * 10**6


class Comparison(Element):
    """Sets each reading of the peer beside this end's for the same time."""

    _compared_ns = 0

    def blocked(self) -> str | None:
        return self.context.channel_trouble()

    def receive(self, message: PeerMessage) -> None:
        if message.reading and message.reading.time_ns != self._compared_ns:
            self.look()

    def look(self) -> None:
        if not (peer := self.context.peer.reading) or peer.time_ns == self._compared_ns:
            return
        early_ms = (peer.time_ns - self.scanner.now_ns) / 1e6
        if own := self.context.readings.at(peer.time_ns):
            self._compared_ns = peer.time_ns
            if own.timed and peer.timed and self.scanner.armed:
                self.compare(own, peer)
        elif 0 < early_ms < PERIOD_MS:
            self.due = self.scanner.n + 1 + self.scanner.samples(early_ms)  # The peer's samples came before ours.

    def compare(self, own: Reading, peer: Reading) -> None:
        raise NotImplementedError


class Differential(Comparison):
    name = "differential"

    def __init__(self, context: "Context") -> None:
        super().__init__(context)
        self._since_ns: dict[str, int] = {}
        self._last_ns = 0

    def compare(self, own: Reading, peer: Reading) -> None:
        settings, trips = self.settings, self.context.trips
        if not 0 < own.time_ns - self._last_ns <= _LONGEST_GAP_NS:
            self._since_ns.clear()
        self._last_ns = own.time_ns
        for pole, here, there in zip(self.context.line.conductors, own.currents, peer.currents, strict=False):
            limit = settings.pickup_pu + settings.slope * abs(here - there) / 2
            lost = (here + there) * float(self.scanner.polarity[int(pole == "-")])
            values = {"lost_pu": lost, "lost_pu_limit": limit}
            if lost <= limit or not trips.can_trip(pole):
                self._since_ns.pop(pole, None)
            elif pole not in self._since_ns:
                self._since_ns[pole] = own.time_ns
                self.tell("started", f"{pole}: current is lost along the line", **values)
            elif 0 <= own.time_ns - self._since_ns[pole] - settings.delay_ms * 1e6 < _LONGEST_GAP_NS:
                trips.back_up(self.name, (pole,), self._since_ns[pole])
                self.tell("operated", f"{pole}: current was lost for {settings.delay_ms:g} ms", **values)
                self._since_ns[pole] -= _LONGEST_GAP_NS  # In alarm mode it has now said so.
