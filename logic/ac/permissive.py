"""The permissive overreaching scheme (85): both ends' directional elements see a fault ahead. It needs no clocks.

It trips the phases that both name. When a fault on a line nearby is cleared at one end first, the current here turns
round; the end that had it behind tells of nothing ahead until well after that.

An end with little or no source behind it sees no current. If it was disturbed, but not from behind, and has lost the
voltage of a phase that the peer names, it trips and echoes that phase. A fault on a second circuit can do all that, and
leave this one only ringing. So where the two ends' currents can be compared, some must also be lost between them.
"""

from collections.abc import Iterator

from logic.ac.front import AcFront, too_slow
from logic.ac.history import AcHistory
from logic.ac.increments import LEAST_RATE_HZ
from logic.ac.loops import DRAWN_PU
from logic.core.channel import most_lost_pu
from logic.core.element import Element, ElementSettings, setting
from logic.core.results import BackUpTrip, Result, Results, ToPeer, WaveTrip
from logic.core.terminal import Terminal
from logic.events import Direction, PeerMessage, Poles, Reading
from logic.line.model import PHASES

_LATEST_MS = 100
"""An older word of the peer's may be of an earlier disturbance, which this end no longer remembers."""
_WEAK_CYCLES = 2
"""After its disturbance began, for which a weak end may answer."""
_DISTORTED_MS = 6
"""Until then, a capacitor voltage transformer's error in the charging current may look like a loss."""


class AcPermissive(Element):
    name = "permissive"
    history: AcHistory

    class Settings(ElementSettings):
        weak_infeed_pu: float = setting(
            0.7, 0, 0.9, "an end that feeds no current trips below this voltage; 0 for never"
        )

    def __init__(self, terminal: Terminal) -> None:
        super().__init__(terminal)
        self._front: AcFront | None = None
        self._tripped: Poles = ()
        self._lost: bool | None = None
        """Whether a fault's current has been lost along the line since the front, if the readings tell."""

    def blocked(self) -> str | None:
        channel, history = self.terminal.channel, self.history
        if not (reading := channel.reading):
            return channel.trouble()
        late = reading.timed and history.synced and history.now_ns - reading.time_ns > _LATEST_MS * 1e6
        return "the channel is too slow" if late else too_slow(self.terminal.rate_hz, LEAST_RATE_HZ)

    def reset(self) -> None:
        super().reset()
        self._front = None

    def on_timed(self, front: AcFront) -> None:
        if front.live and self.terminal.channel.told.direction == Direction():
            self._front, self._tripped, self.due = front, (), front.start + self.history.window
            self._lost = None

    def on_readings(self, own: Reading, peer: Reading) -> Results:
        if not self._front or self._lost:
            return None
        settled = own.time_ns - self._front.arrival_ns > _DISTORTED_MS * 1e6
        self._lost = None if own.failed or peer.failed else settled and most_lost_pu(own, peer) > DRAWN_PU
        return self._compare() if self._lost else None

    def on_message(self, message: PeerMessage) -> Results:
        return self._compare() if message.direction.forward else None

    def on_told(self) -> Results:
        return self._compare()

    def on_due(self) -> Results:
        return self._compare()

    def _compare(self) -> Iterator[Result]:
        history, channel, front = self.history, self.terminal.channel, self._front
        own, peer = channel.told.direction, channel.message.direction
        if front is None or own.reverse or not peer.forward or self.blocked():
            return
        why, values, named = "both ends see a fault ahead", {}, own.forward
        in_time = history.window <= history.n - front.start < _WEAK_CYCLES * history.cycle
        if not named and in_time and (self._lost is not False or channel.trouble()):
            voltages, limit = abs(history.seen().phasors.voltages), self.settings.weak_infeed_pu
            named = tuple(phase for phase, pu in zip(PHASES, voltages, strict=True) if pu < limit)
            why = "the peer sees a fault ahead, and this end feeds none but has lost its voltage"
            values = {"voltage_pu": voltages.min(), "voltage_pu_limit": limit}
        phases = tuple(phase for phase in named if phase in peer.forward)
        if set(phases) <= set(self._tripped):
            return
        trip = BackUpTrip(phases, front.arrival_ns) if self._tripped else WaveTrip(front.arrival_ns, phases)
        self._tripped = phases
        yield self.report("operated", f"{', '.join(phases)}: {why}", trip, **values)
        if not own.forward and self.settings.mode == "trip":
            yield ToPeer(direction=Direction(phases))
