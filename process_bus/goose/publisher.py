"""When a GOOSE state is sent and repeated. No I/O and no clock."""

from collections.abc import Sequence
from functools import lru_cache

from process_bus.goose.codec import Encoder
from process_bus.values import TIME_GOOD, TIME_UNSYNCHRONISED, Value, encode_time, encode_values

FIRST_REPEAT_MS = 2
HEARTBEAT_MS = 1000
MIN_TTL_MS = 100
"""A shared host stalls for tens of ms, which must not look like a dead publisher."""


class Publisher:
    """The gap between repeats doubles until it reaches the heartbeat."""

    def __init__(self, encoder: Encoder) -> None:
        self._heads = lru_cache(4)(encoder.heads)
        self.st_num = self.sq_num = 0
        self._t, self._members = b"", 0
        self.data = b""
        """The values of the state, as they are sent."""
        self._sent_ns, self._gap_ms = 0, HEARTBEAT_MS

    def publish(self, values: Sequence[Value], now_ns: int, synced: bool = False) -> bytes:
        """The message that announces a new state."""
        t = encode_time(now_ns, TIME_GOOD if synced else TIME_UNSYNCHRONISED)
        st_num, members, data = _following(self.st_num), len(values), encode_values(values)
        before, between = self._heads(MIN_TTL_MS, st_num, 0, members, len(data))
        self.st_num, self.sq_num, self._t, self._members, self.data = st_num, 0, t, members, data
        self._sent_ns, self._gap_ms = now_ns, FIRST_REPEAT_MS
        return before + t + between + data

    def repeat(self, now_ns: int) -> bytes | None:
        """The repeat, if it is due. A clock that was stepped back makes it due, so that the heartbeat never stops."""
        if not self.st_num or abs(now_ns - self._sent_ns) < self._gap_ms * 1_000_000:
            return None
        self.sq_num = _following(self.sq_num)
        self._sent_ns, self._gap_ms = now_ns, min(2 * self._gap_ms, HEARTBEAT_MS)
        ttl_ms = max(3 * self._gap_ms, MIN_TTL_MS)
        # The next state may be a trip, which then finds its heads made.
        self._heads(MIN_TTL_MS, _following(self.st_num), 0, self._members, len(self.data))
        before, between = self._heads(ttl_ms, self.st_num, self.sq_num, self._members, len(self.data))
        return before + self._t + between + self.data

    def due_ns(self, now_ns: int) -> int:
        return (min(self._sent_ns, now_ns) if self.st_num else now_ns) + self._gap_ms * 1_000_000


def _following(number: int) -> int:
    """Both counters roll over to 1."""
    return number % 0xFFFFFFFF + 1
