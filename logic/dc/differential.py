"""Line current differential (87L) by pole, in two stages, with the charging current taken off.

With q as in `logic.core.readings`, the current that is lost along the line is q_A + q_B, positive the way that the
pole's voltage would drive it.

The fast stage works on the 2 ms readings of the frequency-dependent model, while both ends are disturbed. It takes
slow and evolving faults, the second pole, and whatever one end finds unclear. It operates when, for `fast_ms`,

    lost > fast_pickup + slope·|q_A − q_B|/2 + a share of the charging current + a share of the other pole's loss,

and overhead more charge has been lost than lightning brings. Just after a pulse it waits longer.

The slow stage (Naidoo 2005, 2.1.4.3) works on means of 20 ms, with a lower pickup and only the first restraint. It
finds what disturbs neither end: a fault of high resistance, and one whose beginning fell into a gap in the samples.

The end that trips first takes the fault's current away, and with it the other end's reason to trip. So it says that it
has, and an end that has just seen the same pole lose current follows.
"""

from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

from logic.core.differential import LineDifferential
from logic.core.element import ElementSettings, Front, setting
from logic.core.readings import FAST_MS, PERIOD_MS
from logic.core.results import BackUpTrip, Result, ToPeer
from logic.core.terminal import Terminal
from logic.dc.history import DcHistory
from logic.events import Direction, PeerMessage, Reading, Shape
from logic.line.model import POLES

_LOST_READINGS = 2
"""So many in a row may be lost without a stage's timer starting again."""
_CHARGING_SHARE = 0.3
"""Of this end's charging current, as the doubt in both ends': a rough line file has its capacitance 15 % out."""
_OTHER_POLE_SHARE = 0.1
"""The two modes spread a fault's current differently, which leaves up to 4 % of it on the sound pole."""
_FLASH_COULOMB = 12
"""A flash that leaves the insulation whole brings less: 15 kA with a tail of 500 µs, or several smaller strokes."""
_FOLLOW_MS = 60
"""For so long a loss is remembered, and a trip is told: two slow readings, and the longest way round the channel."""
_STROKE_PU, _FLASH_MS = 0.1, 24
"""A larger flash is known by its pulses, which are steeper than the first. Even five strokes that follow each other
too closely to let the loss drop out have left a long line by the second."""


class _Loss(NamedTuple):
    time_ns: int
    lost: tuple[float, ...]
    through: tuple[float, ...]


class _Timer:
    """Of one stage on one pole."""

    def __init__(self) -> None:
        self.since_ns: int | None = None
        self.coulomb = 0.0
        self.told = ""
        """The mode in which it has operated, while the current is still lost."""


class Differential(LineDifferential):
    history: DcHistory

    class Settings(ElementSettings):
        pickup_pu: float = setting(0.05, 0.01, 4, "slow stage: pickup of the current that is lost along the line")
        slope: float = setting(0.05, 0, 1, "restraint: added to both pickups, as a share of the through current")
        delay_ms: float = setting(120, 40, 10_000, "slow stage: how long it must be lost")
        fast_pickup_pu: float = setting(0.2, 0.05, 100, "fast stage: its pickup")
        fast_ms: float = setting(8, 4, 1000, "fast stage: how long it must be lost, which outlasts a stroke")

    def __init__(self, terminal: Terminal) -> None:
        super().__init__(terminal, terminal.line.rated_kv / terminal.line.rated_ka)
        self._timers = {(fast, pole): _Timer() for fast in (True, False) for pole in POLES}
        self._recent: deque[_Loss] = deque(maxlen=PERIOD_MS // FAST_MS)
        self._least_coulomb = _FLASH_COULOMB * any(section.kind == "overhead" for section in self.line.sections)
        self._last_ns, self._pulse_ns = {True: 0, False: 0}, 0
        self._lost_ns, self._closed_ns = dict.fromkeys(POLES, 0), dict.fromkeys(POLES, 0)
        """Of the last reading in which each pole lost current, and when it was last seen closed."""

    def on_verdict(self, front: Front) -> None:
        if front.shape in (Shape.PULSE, Shape.WEAK) and front.edge > _STROKE_PU and not front.echo:
            self._pulse_ns = front.arrival_ns if self._least_coulomb else 0

    def on_message(self, message: PeerMessage) -> Iterator[Result]:
        for pole in POLES:
            lost_ns, closed = self._lost_ns[pole], self._closed_ns[pole] >= self._lost_ns[pole]
            if pole in message.direction.forward and closed and self._of_late(lost_ns) and self.terminal.can_trip(pole):
                self._lost_ns[pole] = 0
                yield self.report(
                    "operated", f"{pole}: it lost current, and the peer tripped", BackUpTrip((pole,), lost_ns)
                )

    def on_due(self) -> Result:
        tripped = (pole for pole in POLES if not self.terminal.can_trip(pole))
        poles = tuple(p for p in tripped if self._of_late(self._lost_ns[p]) and self._of_late(self._closed_ns[p]))
        if poles:
            self.due = self.history.n + self.history.samples(PERIOD_MS)
        return ToPeer(direction=Direction(poles))

    def _of_late(self, time_ns: int) -> bool:
        return bool(abs(self.history.now_ns - time_ns) < (_FOLLOW_MS + self._travel_ms) * 1e6)

    def on_readings(self, own: Reading, peer: Reading) -> Iterator[Result]:
        settings, time_ns = self.settings, own.time_ns
        ends = list(zip(own.currents, peer.currents, self.history.polarity.tolist(), strict=False))
        loss = _Loss(time_ns, tuple((a + b) * sign for a, b, sign in ends), tuple(abs(a - b) / 2 for a, b, _ in ends))
        while self._recent and not (own.fast and 0 < time_ns - self._recent[0].time_ns < PERIOD_MS * 10**6):
            self._recent.popleft()
        self._recent.append(loss)
        if own.fast:
            least_pu = settings.fast_pickup_pu + self.left_in_pu(own, peer, FAST_MS)
            limits = [
                least_pu
                + settings.slope * loss.through[k]
                + _CHARGING_SHARE * abs(own.charging[k])
                + _OTHER_POLE_SHARE * max(abs(each.lost[1 - k]) for each in self._recent)
                for k in range(len(POLES))
            ]
            yield from self._stage(True, own, peer, loss.lost, limits)
        if not own.fast or time_ns - self._last_ns[False] >= PERIOD_MS * 10**6:
            _, *parts = zip(*self._recent, strict=True)
            lost, through = ([sum(pole) / len(pole) for pole in zip(*part, strict=True)] for part in parts)
            least_pu = settings.pickup_pu + self.left_in_pu(own, peer, PERIOD_MS)
            yield from self._stage(False, own, peer, tuple(lost), [least_pu + settings.slope * x for x in through])

    def _stage(
        self, fast: bool, own: Reading, peer: Reading, lost: tuple[float, ...], limits: list[float]
    ) -> Iterator[Result]:
        settings, time_ns = self.settings, own.time_ns
        period_ms, delay_ms = (FAST_MS, settings.fast_ms) if fast else (PERIOD_MS, settings.delay_ms)
        if self._of_late(self._pulse_ns):
            delay_ms = max(delay_ms, _FLASH_MS)
        # The fast stage is too short to ride over a lost reading: the two halves of a stroke could span it.
        unbroken = 0 < time_ns - self._last_ns[fast] <= (1 + _LOST_READINGS * (not fast)) * period_ms * 10**6
        self._last_ns[fast] = time_ns
        for pole, lost_pu, limit_pu in zip(POLES, lost, limits, strict=True):
            timer, values = self._timers[fast, pole], {"lost_pu": lost_pu, "lost_pu_limit": limit_pu}
            timer.coulomb += lost_pu * self.line.rated_ka * period_ms
            losing, closed = lost_pu > limit_pu and pole not in own.failed + peer.failed, self.terminal.can_trip(pole)
            if closed:
                self._closed_ns[pole] = self.history.now_ns
            # A link that has been cut off may be earthed to discharge it.
            if losing and self._of_late(self._closed_ns[pole]) and pole not in self.terminal.plant().isolated:
                self._lost_ns[pole], self.due = time_ns, self.history.n + 1
            if not (losing and closed):
                timer.since_ns = None
            elif timer.since_ns is None or not unbroken:
                timer.since_ns, timer.told, timer.coulomb = time_ns, "", 0.0
                if not fast:
                    yield self.report("started", f"{pole}: current is lost along the line", None, **values)
            elif time_ns - timer.since_ns >= delay_ms * 1e6 and timer.told != settings.mode:
                # A sensor that has failed unnoticed disturbs only its own end.
                if fast and not (own.disturbed and peer.disturbed and timer.coulomb >= self._least_coulomb):
                    continue
                trip, timer.told = BackUpTrip((pole,), timer.since_ns), settings.mode
                timer.since_ns = None if settings.mode == "trip" else timer.since_ns
                yield self.report(
                    "operated", f"{pole}: current was lost for {(time_ns - trip.since_ns) / 1e6:.0f} ms", trip, **values
                )
