"""Line current differential (87L) over the channel (Naidoo 2005, 2.1.4.3), with the charging current taken off.

It operates when, for its whole delay,  q_A + q_B > pickup + slope·|q_A − q_B|/2,  with q as in `logic.core.readings`,
and positive the way that the pole's voltage would drive it.
It finds what makes no wave that the others could see: a fault of high resistance that is still there after a
restart, one that the line is started up onto, and one whose front fell into a gap in the samples.
"""

from collections.abc import Iterator

from logic.core.differential import LineDifferential
from logic.core.element import ElementSettings, setting
from logic.core.readings import PERIOD_MS
from logic.core.results import BackUpTrip, Result
from logic.core.terminal import Terminal
from logic.dc.history import DcHistory
from logic.events import Reading

_LONGEST_GAP_NS = 3 * PERIOD_MS * 10**6
"""Two readings in a row may be lost."""


class Differential(LineDifferential):
    history: DcHistory

    class Settings(ElementSettings):
        pickup_pu: float = setting(0.05, 0.01, 4, "pickup of the current that is lost along the line")
        slope: float = setting(0.05, 0, 1, "restraint: added to the pickup, as a share of the through current")
        delay_ms: float = setting(120, 40, 10_000, "how long it must be lost")

    def __init__(self, terminal: Terminal) -> None:
        super().__init__(terminal, PERIOD_MS, terminal.line.rated_kv / terminal.line.rated_ka)
        self._since_ns: dict[str, int] = {}
        self._last_ns = 0
        self._told: dict[str, str] = {}
        """The mode in which it has operated on each pole that still loses current."""

    def on_readings(self, own: Reading, peer: Reading) -> Iterator[Result]:
        settings = self.settings
        if not 0 < own.time_ns - self._last_ns <= _LONGEST_GAP_NS:
            self._since_ns.clear()
        self._last_ns = own.time_ns
        for pole, here, there in zip(self.line.conductors, own.currents, peer.currents, strict=False):
            limit = self.pickup_pu(own, peer) + settings.slope * abs(here - there) / 2
            lost = (here + there) * float(self.history.polarity[int(pole == "-")])
            values = {"lost_pu": lost, "lost_pu_limit": limit}
            if lost <= limit or not self.terminal.can_trip(pole) or pole in own.failed + peer.failed:
                self._since_ns.pop(pole, None)
            elif pole not in self._since_ns:
                self._since_ns[pole], self._told[pole] = own.time_ns, ""
                yield self.report("started", f"{pole}: current is lost along the line", None, **values)
            elif own.time_ns - self._since_ns[pole] >= settings.delay_ms * 1e6 and self._told[pole] != settings.mode:
                yield BackUpTrip((pole,), self._since_ns[pole])
                yield self.report("operated", f"{pole}: current was lost for {settings.delay_ms:g} ms", None, **values)
                self._told[pole] = settings.mode
                if settings.mode == "trip":
                    del self._since_ns[pole]
