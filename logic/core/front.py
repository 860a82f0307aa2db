"""A wave front: when it came, between samples, and what the far station and the locator need of it."""

from logic.core.kernels import HELD, UNSYNCED
from logic.core.terminal import Terminal
from logic.events import Arrival, Poles, Shape
from logic.line.arrays import Floats
from logic.location.correlate import first_peak

_SENT_BEFORE, _SENT_AFTER, _LEAD_RISES = 12, 28, 3
"""The points of a front that the peer gets, of which those before it span up to so many rise times."""
MOST_SENT = _SENT_BEFORE + _SENT_AFTER
LEVEL_NOISE = 0.5
"""A level is a median of several rise times, and so has about half the noise of an edge."""
REVERSE_SHARE = 0.5
"""No terminal reflects more than it receives, so an incident wave under half the outgoing one did not cause it."""


class Front:
    """From the sample that noticed it to the verdict. `look` wants to be called at sample `due`."""

    def __init__(self, terminal: Terminal) -> None:
        self.history, self.settings = terminal.history, terminal.settings
        self.start = terminal.history.n
        self.middle = 0
        """The sample just before the middle of the front, once it has been timed."""
        self.arrival_ns = terminal.history.now_ns - terminal.history.lag_ns
        """When it reached the sensors."""
        self.due = self.start + 2 * terminal.history.rise
        self.edge_noise = terminal.history.edge_noise
        self.noise = LEVEL_NOISE * self.settings.front.noise_factor * self.edge_noise
        """The least level that stands above the noise."""
        self.edge = self.level = self.voltage = 0.0
        """The fall within the rise time, the first wave just after it, and the voltage that it fell from."""
        self.sharp = True
        """There was a front to time."""
        self.shape: Shape | None = None
        self.poles: Poles = ()
        self.before: dict[str, float] = {}
        """The conductors' voltages."""
        self.lag_ms: float | None = None
        """Of the ground mode, where it has been measured."""
        self.close = False
        """The ground mode came in full with the front."""
        self.in_doubt = False
        """Strokes, or a fault on a neighbour, could have made it."""
        self.echo = False
        """It came while the line rang from a known fault."""
        self.both_moved = False
        """Voltage and current plainly did, so there is no need to ask whether a sensor has failed."""
        self.for_peer = False
        """It is worth sending to the far station."""
        self._values: dict[str, float] = {}

    @property
    def timed(self) -> bool:
        return self.middle > 0

    def look(self) -> None:
        if self.timed:
            self.shape = self._verdict()
        else:
            self._time()

    @property
    def wanted_at(self) -> int:
        """When the engine must next stop for it."""
        return int(self.due)

    def abandon(self) -> None:
        self.shape = Shape.DOUBTFUL

    def complete(self) -> None:
        """Fills in what the trip did not have to wait for."""

    def values(self) -> dict[str, float]:
        """What the verdict rests on."""
        return self._values

    def waves(self, first: int, last: int, width: int = 1) -> tuple[Floats, Floats]:
        """The incident and the outgoing aerial wave, with the sign that makes a fault's front a fall."""
        raise NotImplementedError

    def arrival(self) -> Arrival:
        assert self.shape is not None
        history, width = self.history, self.history.stride
        before = min(_SENT_BEFORE, _LEAD_RISES * history.rise // width + 2)
        first, count = (
            self.middle - before * width,
            before + min(_SENT_AFTER, (history.hold - 2 * history.bin) // width),
        )
        marks = history.means(first, count, width)
        incident, outgoing = self.waves(first, first + count * width - 1, width)
        return Arrival(
            self.arrival_ns,
            not (marks[UNSYNCED].any() or marks[HELD, before // 2 : before + before // 2].any()),
            self.shape,
            self.poles,
            history.time_ns(first) - history.lag_ns + round((width - 1) / 2 * history.period_ns) - self.arrival_ns,
            width * history.period_ns,
            tuple((incident - incident[0]).tolist()),
            tuple((outgoing - outgoing[0]).tolist()),
        )

    def _time(self) -> None:
        history, rise = self.history, self.history.rise
        edge, outgoing, peak, between = first_peak(*self.waves(self.start - 2 * rise, history.n), rise)
        self._take_time(edge, outgoing, self.start - 1 + peak - rise, between)

    def _take_time(self, edge: float, outgoing_edge: float, middle: int, between: float) -> None:
        history, self.edge, self.middle = self.history, edge, middle
        self.arrival_ns = history.time_ns(middle) - history.lag_ns + round(between * history.period_ns)
        self._values = {"edge_pu": edge, "outgoing_edge_pu": outgoing_edge}
        if edge < REVERSE_SHARE * outgoing_edge:
            self.shape = Shape.REVERSE

    def _verdict(self) -> Shape | None:
        """None while it is too early to say, with `due` moved on."""
        raise NotImplementedError
