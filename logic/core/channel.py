"""What a terminal has heard from the far station, and what it has told it."""

import math
from dataclasses import replace

from logic.core.history import History
from logic.core.results import ToPeer
from logic.events import Direction, PeerMessage, Poles, Reading

NOTICED_MS = 0.3
"""A difference of the clocks above what an error in the charging current can feign."""
_AHEAD_MS, _BEHIND_MS = 100, 1000
"""A direction lapses after these, in case its element is blocked or turned off before it can withdraw it."""
_SILENT_MS = 100
"""Five readings in a row have not come."""


def most_lost_pu(own: Reading, peer: Reading) -> float:
    """The most current that any conductor loses between the two ends."""
    return max(abs(a + b) for a, b in zip(own.currents, peer.currents, strict=False))


class Channel:
    def __init__(self, history: History, conductors: Poles) -> None:
        self._history, self._conductors = history, conductors
        self.message = self.told = PeerMessage(0, ())
        """The peer's latest, and this end's."""
        self.apart_ms: float | None = None
        """The difference of the two clocks, where the readings show it."""
        self.compared: tuple[Reading, Reading] | None = None
        """The latest readings that both ends have of the same time."""
        self._heard_at = self._lapses_at = -(1 << 40)

    @property
    def reading(self) -> Reading | None:
        """The peer's latest, unless it has fallen silent."""
        return self.message.reading if self._history.n - self._heard_at < self._history.samples(_SILENT_MS) else None

    @property
    def lost_pu(self) -> float | None:
        """The most that a conductor was last found to lose between the ends, unless that is stale or slow to show."""
        if not (self.compared and self.reading and self.reading.knows_fast):
            return None
        own, peer = self.compared
        sound = own.compensated and peer.compensated and not (own.failed or peer.failed)
        recent = self._history.now_ns - own.time_ns < _SILENT_MS * 10**6
        return most_lost_pu(own, peer) if sound and recent else None

    @property
    def behind_peer(self) -> bool:
        """The peer has found the latest disturbance behind it, so no element of this end need judge by itself."""
        return self.message.direction.reverse and self.reading is not None

    @property
    def clocks_doubt(self) -> str | None:
        apart = self.reading and (self.apart_ms or 0) > NOTICED_MS
        return f"by the load, the two ends' clocks are {self.apart_ms:.1f} ms apart" if apart else None

    def trouble(self) -> str | None:
        """Why the two ends cannot work together now."""
        if not (reading := self.reading):
            return "nothing has been heard from the peer"
        greeting = reading.knows_fast and not any(reading.currents)  # It has only just started.
        return None if (reading.timed or greeting) and self._history.synced else "an end is not synchronised"

    def hear(self, message: PeerMessage) -> None:
        """What cannot be of this line is left out."""
        arrivals, reading = tuple(a for a in message.arrivals if set(a.poles) <= set(self._conductors)), message.reading
        if reading and (len(reading.currents) < len(self._conductors) or not math.isfinite(sum(reading.currents))):
            reading = None
        if reading != self.message.reading:
            self._heard_at = self._history.n
        whole = reading is message.reading and len(arrivals) == len(message.arrivals)
        self.message = message if whole else replace(message, arrivals=arrivals, reading=reading)

    def say(self, news: ToPeer) -> PeerMessage | None:
        """The message to send, if anything has changed. What is not given stays as it was."""
        told = self.told
        arrivals = told.arrivals if news.arrivals is None else news.arrivals
        if news.direction:
            self._lapses_at = self._history.n + self._history.samples(
                _AHEAD_MS if news.direction.forward else _BEHIND_MS
            )
        direction = news.direction or (told.direction if self._history.n < self._lapses_at else Direction())
        now = arrivals, news.reading or told.reading, direction, news.phasors or told.phasors
        if now == (told.arrivals, told.reading, told.direction, told.phasors):
            return None
        self.told = PeerMessage(self._history.now_ns, *now)
        return self.told
