"""A terminal's GOOSE to and from the relay at the far end, and what that shows of the two clocks."""

import time
from collections import deque
from collections.abc import Callable
from typing import Any

from ied.config.station import Bay
from ied.datasets import peer
from ied.live.clock import ClockWatch, shifted
from ied.live.links import Links
from logic.events import PeerMessage
from process_bus.goose import Quality
from sv_ingest.stream import SvStream

_READINGS_KEPT = 8
"""More than come from one status to the next, at rest."""


def _news(message: PeerMessage) -> tuple[Any, ...]:
    """All but the time and the currents of its reading, which the next reading makes up for."""
    marks = (reading := message.reading) and (reading.timed, reading.excused, reading.failed, reading.disturbed)
    return message.arrivals, message.direction, message.phasors, marks


class FarStation:
    def __init__(
        self,
        number: int,
        bay: Bay,
        links: Links,
        stream: SvStream,
        take: Callable[[PeerMessage], None],
        receiving: Callable[[], bool],
    ) -> None:
        """`take` gets each message, on this end's clock. `receiving` says whether this end has samples."""
        terminal, self._links, self._stream, self._take, self._receiving = bay.terminal, links, stream, take, receiving
        self.clock = ClockWatch(terminal.sv.shared_clock, terminal.sv.host_ahead_s)
        self.readings: deque[tuple[int, tuple[float, ...]]] = deque(maxlen=_READINGS_KEPT)
        """The times and currents of its latest, for the check of polarity."""
        self._marks, self._ac = peer.marks_of(bay.line), bay.line.system == "ac"
        self._other_line, self._refused = False, 0
        self._told: tuple[Any, ...] = ()
        self._output = terminal.publish and links.publish(f"Waves{number + 1}", peer.pack())
        self.start(Quality.GOOD)
        self._source = terminal.peer and links.subscribe(terminal.peer, peer.MEMBERS, self._hear, terminal.name)

    def start(self, quality: Quality) -> None:
        """With nothing to tell yet."""
        self._quality, self._told = quality, ()
        if self._output:
            self._output.publish(peer.pack(None, quality), time.time_ns())

    def tell(self, message: PeerMessage, synced: bool) -> None:
        if self._output:
            told, self._told = self._told, _news(message)
            values = peer.pack(shifted(message, self.clock.behind_s), self._quality, self._marks)
            self._output.publish(values, time.time_ns(), synced, routine=told == self._told)

    def delay_ms(self, now_ns: int) -> float | None:
        heard = (source := self._source) and source.alive(now_ns) and not self._links.ignored.get(source)
        return self.clock.delay_ms if heard else None

    def status(self, now_ns: int) -> dict[str, Any] | None:
        if not self._source:
            return None
        status = self._links.status_of(self._source, now_ns) | {"refused": self._refused}
        return status | {"ignored": status["ignored"] or "another line's"} if self._other_line else status

    def _hear(self, values: Any) -> None:
        if values is None:
            return
        try:
            message = peer.unpack(values)
        except ValueError:
            self._refused += 1
            return
        self._other_line = peer.of_another_line(values, self._marks)
        if self._other_line:
            return
        self._take(own := shifted(message, -self.clock.behind_s))
        if message.reading and self._receiving():
            self.clock.reading(message.reading.time_ns, time.time_ns() - self._stream.lag_ns)
            self._stream.distrust_clock(self.clock.off_ms is not None)
        if (reading := own.reading) and not reading.failed and (reading.timed or not self._ac):
            self.readings.append((reading.time_ns, reading.currents))
