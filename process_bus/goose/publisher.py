"""When a GOOSE state is sent and repeated. No I/O and no clock."""

from collections.abc import Sequence
from itertools import compress, count
from operator import is_not

from process_bus.goose.codec import Encoder
from process_bus.values import TIME_GOOD, TIME_UNSYNCHRONISED, Value, encode_time, encode_value

FIRST_REPEAT_MS = 2
ROUTINE_REPEAT_MS = 32
HEARTBEAT_MS = 1000
MIN_TTL_MS = 100
"""A shared host stalls for tens of ms, which must not look like a dead publisher."""
_CHANGEABLE = frozenset({list, tuple})
"""A structure may hold an array."""


class Publisher:
    """The gap between repeats doubles until it reaches the heartbeat."""

    def __init__(self, encoder: Encoder) -> None:
        self._heads = encoder.heads
        self.st_num = self.sq_num = 0
        self._t = b""
        self.data = b""
        """The values of the state, as they are sent."""
        self._sent_ns, self._gap_ms = 0, HEARTBEAT_MS
        self._values: Sequence[Value] = ()
        self._encoded: list[bytes] = []

    def publish(self, values: Sequence[Value], now_ns: int, synced: bool = False, routine: bool = False) -> bytes:
        """The message that announces a new state. A `routine` one is first repeated only if the next is overdue."""
        t = encode_time(now_ns, TIME_GOOD if synced else TIME_UNSYNCHRONISED)
        if len(values) == len(self._values) and _CHANGEABLE.isdisjoint(map(type, values)):
            encoded = self._encoded.copy()  # Most members are the very objects that they were.
            for k in compress(count(), map(is_not, values, self._values)):
                encoded[k] = encode_value(values[k])
        else:
            encoded = list(map(encode_value, values))
        data = b"".join(encoded)
        before, between = self._heads(MIN_TTL_MS, _following(self.st_num), 0, len(values), len(data))
        self._values, self._encoded = tuple(values), encoded
        self.begin_state(t, data, now_ns)
        if routine:
            self._gap_ms = ROUTINE_REPEAT_MS
        return before + t + between + data

    def following(self) -> tuple[bytes, bytes]:
        """What comes before and after the time in the next state's message, if its values take as many octets."""
        return self._heads(MIN_TTL_MS, _following(self.st_num), 0, len(self._values), len(self.data))

    def begin_state(self, t: bytes, data: bytes, now_ns: int) -> None:
        """Its first message is being sent."""
        self.st_num, self.sq_num, self._t, self.data = _following(self.st_num), 0, t, data
        self._sent_ns, self._gap_ms = now_ns, FIRST_REPEAT_MS

    def repeat(self, now_ns: int) -> bytes | None:
        """The repeat, if it is due. A clock that was stepped back makes it due, so that the heartbeat never stops."""
        if not self.st_num or abs(now_ns - self._sent_ns) < self._gap_ms * 1_000_000:
            return None
        self.sq_num = _following(self.sq_num)
        self._sent_ns, self._gap_ms = now_ns, min(2 * self._gap_ms, HEARTBEAT_MS)
        ttl_ms = max(3 * self._gap_ms, MIN_TTL_MS)
        before, between = self._heads(ttl_ms, self.st_num, self.sq_num, len(self._values), len(self.data))
        return before + self._t + between + self.data

    def due_ns(self, now_ns: int) -> int:
        return (min(self._sent_ns, now_ns) if self.st_num else now_ns) + self._gap_ms * 1_000_000


def _following(number: int) -> int:
    """Both counters roll over to 1."""
    return number % 0xFFFFFFFF + 1
