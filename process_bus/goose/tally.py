"""Counts what a listener saw of one control block. Unlike a subscriber it takes a late message, which is not missed."""

from dataclasses import dataclass, field

from process_bus.goose.codec import Message
from process_bus.goose.subscriber import ahead

_AWAITED = 256
"""How many missing messages are remembered, in case they come late."""
_WHOLE_STATE = -1


@dataclass
class ControlBlock:
    appid: int
    simulated: bool
    last: Message
    """The latest in the order of sending."""
    last_ns: int
    frames: int = 1
    states: int = 1
    expiries: int = 0
    out_of_order: int = 0
    duplicates: int = 0
    restarts: int = 0
    changed_within_state: int = 0
    _missed: int = 0
    _awaited: dict[tuple[int, int], None] = field(default_factory=dict)
    _begun_at_one: int = 0
    _counts_from_zero: bool = False

    @property
    def missed(self) -> int:
        """Messages that the numbers show to have been sent, at the least. Some devices start each state at sqNum 1."""
        return self._missed - (0 if self._counts_from_zero else self._begun_at_one)

    def take(self, message: Message, time_ns: int) -> None:
        last, expired = self.last, time_ns - self.last_ns > self.last.ttl_ms * 10**6
        self.expiries += expired
        self.last_ns, self.frames = time_ns, self.frames + 1
        self._counts_from_zero |= 0 in (message.sq_num, last.sq_num)
        states, repeats = ahead(message.st_num, last.st_num), ahead(message.sq_num, last.sq_num)
        if states > 0:
            self.states += 1
            self._begun_at_one += message.sq_num == 1
            self._miss(states - 1, [(last.st_num + k, _WHOLE_STATE) for k in range(1, min(states, _AWAITED))])
            self._miss_repeats(message, message.sq_num)
        elif states == 0 and repeats > 0:
            self.changed_within_state += message.data != last.data
            self._miss_repeats(message, repeats - 1)
        elif expired or message.t.time_ns > last.t.time_ns:  # What was only held up is no newer.
            self.states, self.restarts, self._awaited = self.states + 1, self.restarts + 1, {}
        else:
            self.changed_within_state += states == 0 and message.data != last.data
            self._take_late(message, copy=states == repeats == 0)
            return
        self.last = message

    def _take_late(self, message: Message, copy: bool) -> None:
        for key in (message.st_num, message.sq_num), (message.st_num, _WHOLE_STATE):
            if key in self._awaited:
                del self._awaited[key]
                self._missed -= 1
                self.states += key[1] == _WHOLE_STATE
                break
        self.duplicates += copy
        self.out_of_order += not copy

    def _miss_repeats(self, message: Message, count: int) -> None:
        self._miss(count, [(message.st_num, message.sq_num - k) for k in range(min(count, _AWAITED), 0, -1)])

    def _miss(self, count: int, keys: list[tuple[int, int]]) -> None:
        if count:
            self._missed += count
            self._awaited = dict.fromkeys([*self._awaited, *keys][-_AWAITED:])
