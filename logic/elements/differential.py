"""Current differential over the channel (Naidoo 2005, 2.1.4.3), with the charging current taken off.

It operates when, for its whole delay,  |q_A + q_B| > pickup + slope·|q_A − q_B|/2,  with q as in `logic.readings`.
It finds what makes no wave that the others could see: a fault of high resistance that is still there after a
restart, one that the line is started up onto, and one whose front fell into a gap in the samples.
"""

from typing import TYPE_CHECKING

from logic.elements.base import Element
from logic.events import PeerMessage, Reading
from logic.readings import PERIOD_MS
from logic.sequences.restart import State

if TYPE_CHECKING:
    from logic.context import Context

_LONGEST_GAP_NS = 3 * PERIOD_MS * 10**6


class Differential(Element):
    name = "differential"

    def __init__(self, context: "Context") -> None:
        super().__init__(context)
        self._since_ns: dict[str, int] = {}
        self._compared_ns = 0

    def blocked(self) -> str | None:
        return self.context.channel_trouble()

    def receive(self, message: PeerMessage) -> None:
        if message.reading and message.reading.time_ns != self._compared_ns:
            self.look()

    def look(self) -> None:
        peer = self.context.peer.reading
        if peer and (own := next((r for r in self.context.readings if r.time_ns == peer.time_ns), None)):
            self._compare(own, peer)
        elif peer and 0 < peer.time_ns - self.scanner.now_ns + 10**6 < _LONGEST_GAP_NS:
            self.due = self.scanner.n + self.scanner.samples(1)  # The peer's samples came before ours.

    def _compare(self, own: Reading, peer: Reading) -> None:
        settings, trips = self.settings, self.context.trips
        if not 0 < own.time_ns - self._compared_ns <= _LONGEST_GAP_NS or not (own.timed and peer.timed):
            self._since_ns.clear()
        self._compared_ns = own.time_ns
        if not (own.timed and peer.timed and self.scanner.armed):
            return
        for pole, here, there in zip(self.context.line.conductors, own.currents, peer.currents, strict=False):
            limit = settings.pickup_pu + settings.slope * abs(here - there) / 2
            values = {"lost_pu": abs(here + there), "lost_pu_limit": limit}
            if abs(here + there) <= limit or trips.state(pole) in (State.DEIONISING, State.LOCKED_OUT):
                self._since_ns.pop(pole, None)
            elif pole not in self._since_ns:
                self._since_ns[pole] = own.time_ns
                self.tell("started", f"{pole}: current is lost along the line", **values)
            elif 0 <= own.time_ns - self._since_ns[pole] - settings.delay_ms * 1e6 < _LONGEST_GAP_NS:
                trips.back_up(self.name, (pole,), self._since_ns[pole])
                self.tell("operated", f"{pole}: current was lost for {settings.delay_ms:g} ms", **values)
                self._since_ns[pole] -= _LONGEST_GAP_NS  # In alarm mode it has now said so.
