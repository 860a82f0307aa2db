"""Current differential over the channel (Naidoo 2005, 2.1.4.3), with the charging current taken off.

It operates when, for its whole delay,  q_A + q_B > pickup + slope·|q_A − q_B|/2,  with q as in `logic.readings`,
and positive the way that the pole's voltage would drive it.
It finds what makes no wave that the others could see: a fault of high resistance that is still there after a
restart, one that the line is started up onto, and one whose front fell into a gap in the samples.
"""

from typing import TYPE_CHECKING

from logic.elements.base import Element
from logic.events import Reading
from logic.readings import PERIOD_MS

if TYPE_CHECKING:
    from logic.context import Context

_LONGEST_GAP_NS = 3 * PERIOD_MS * 10**6
"""Two readings in a row may be lost."""


class Comparison(Element):
    """An element on the two ends' currents."""

    needs_waves = False

    def blocked(self) -> str | None:
        own, peer = self.context.supervision.doubted(suspects=False)[1], self.context.peer.reading
        if own:
            return f"sensor of the current has failed: blocked on {', '.join(own)}"
        if peer and peer.failed and not self.context.channel_trouble():
            return f"sensor of the peer's current has failed: blocked on {', '.join(peer.failed)}"
        return self.context.channel_trouble()

    def pickup_pu(self, own: Reading, peer: Reading) -> float:
        """Raised by the most charging current that an end with a failed voltage sensor has left in."""
        left_in = (not own.compensated) + (not peer.compensated)
        return float(self.settings.pickup_pu + left_in * self.context.readings.most_charging_pu)


class Differential(Comparison):
    name = "differential"

    def __init__(self, context: "Context") -> None:
        super().__init__(context)
        self._since_ns: dict[str, int] = {}
        self._last_ns = 0
        self._told: dict[str, str] = {}
        """The mode in which it has operated on each pole that still loses current."""

    def compare(self, own: Reading, peer: Reading) -> None:
        settings, trips = self.settings, self.context.trips
        if not 0 < own.time_ns - self._last_ns <= _LONGEST_GAP_NS:
            self._since_ns.clear()
        self._last_ns = own.time_ns
        for pole, here, there in zip(self.context.line.conductors, own.currents, peer.currents, strict=False):
            limit = self.pickup_pu(own, peer) + settings.slope * abs(here - there) / 2
            lost = (here + there) * float(self.scanner.polarity[int(pole == "-")])
            values = {"lost_pu": lost, "lost_pu_limit": limit}
            if lost <= limit or not self.context.orders.can_trip(pole) or pole in own.failed + peer.failed:
                self._since_ns.pop(pole, None)
            elif pole not in self._since_ns:
                self._since_ns[pole], self._told[pole] = own.time_ns, ""
                self.tell("started", f"{pole}: current is lost along the line", **values)
            elif own.time_ns - self._since_ns[pole] >= settings.delay_ms * 1e6 and self._told[pole] != settings.mode:
                trips.back_up(self.name, (pole,), self._since_ns[pole])
                self.tell("operated", f"{pole}: current was lost for {settings.delay_ms:g} ms", **values)
                self._told[pole] = settings.mode
                if settings.mode == "trip":
                    del self._since_ns[pole]
