"""What the parts of one terminal's engine share."""

from collections.abc import Callable

from logic.ac.scanner import AcScanner
from logic.core.orders import Orders
from logic.core.plant import PlantReport
from logic.core.supervision import AcSupervision, Supervision
from logic.events import Arrival, Event, PeerMessage, Plant, Poles, Reading
from logic.line.model import EndName, Line
from logic.line.modes import wave_sections
from logic.readings import Readings
from logic.scan import Scanner
from logic.settings import Settings
from logic.trip import TripLogic

_SILENT_MS = 100


class Context:
    def __init__(
        self, line: Line, end: EndName, rate_hz: float, settings: Settings, emit: Callable[[Event], None]
    ) -> None:
        self.line, self.end, self.rate_hz, self.settings, self.emit = line, end, rate_hz, settings, emit
        self.travel_ms, self.ground_lag_ms = line.travel_ms, line.ground_lag_ms
        """The line's, which sums them anew each time."""
        self.sections = wave_sections(line, end)
        self.scanner = (AcScanner if line.system == "ac" else Scanner)(line, end, rate_hz, settings)
        self.report = PlantReport(line.conductors, line.system == "lcc-bipole")
        self.orders = Orders(
            line, end, self.scanner, lambda: self.settings.restart, lambda: self.plant.isolated, self.forbidden, emit
        )
        self.trips = TripLogic(self)
        self.supervision = (AcSupervision if line.system == "ac" else Supervision)(self)
        self.sensors_changed = False
        self.peer = PeerMessage(0, ())
        """The peer's latest message."""
        self.peer_at = -(1 << 40)
        """The sample at which its latest reading came."""
        self.readings = Readings(self)
        self._sent = PeerMessage(0, ())

    @property
    def plant(self) -> Plant:
        return self.report.believed

    def forbidden(self, poles: Poles) -> str | None:
        """Why these conductors may not close by themselves."""
        if failed := self.supervision.sensors.failed:
            return f"sensor {', '.join(failed)} has failed"
        return next(filter(None, map(self.trips.forbidden, poles)), None)

    def excuses(self, pole: str) -> bool:
        """Whether the plant's report explains a low voltage. A blocked VSC does not: it goes on feeding a fault."""
        return pole in self.plant.blocked and self.line.system == "lcc-bipole"

    @property
    def peer_alive(self) -> bool:
        return self.scanner.n - self.peer_at < self.scanner.samples(_SILENT_MS)

    def channel_trouble(self) -> str | None:
        """Why the two ends cannot work together now."""
        if not (self.peer.reading and self.peer_alive):
            return "nothing has been heard from the peer"
        return None if self.peer.reading.timed and self.scanner.synced else "an end is not synchronised"

    def send(self, arrivals: tuple[Arrival, ...] | None = None, reading: Reading | None = None) -> None:
        """Tells the peer of a change. What is not given stays as it was."""
        sent = self._sent
        arrivals, reading = sent.arrivals if arrivals is None else arrivals, reading or sent.reading
        if (arrivals, reading) != (sent.arrivals, sent.reading):
            self._sent = PeerMessage(self.scanner.now_ns, arrivals, reading)
            self.emit(self._sent)
