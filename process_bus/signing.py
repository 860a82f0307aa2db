"""Signs and checks routable frames: HMAC-SHA256 cut to 128 bits, over all that precedes it. No I/O and no clock.

The 32-bit SPDU number starts again with its sender, so it cannot tell an old frame from a new one across a restart.
The initialisation vector, which HMAC has no other use for, therefore holds the time of sending and a random name of
the sender. A frame is taken once, and only while it is fresh. One with no such vector must raise the SPDU number.
"""

import hmac
import os
import struct
from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass, field

FRESH_NS = 2_000_000_000
"""Covers the channel's delay, a stall, and the difference of the two hosts' clocks."""
_OUT_OF_ORDER = 64
"""How many later frames may overtake one."""
_TRAILER, _CODE_OCTETS = b"\x85\x10", 16
# Header length, common header's tag and length, SPDU length; and, after the SPDU number, the version,
# when the key came into use, minutes to the next, its id, and the vector's length, time and sender.
_LENGTHS, _SECURITY = struct.Struct(">BBBI"), struct.Struct(">HIHIBQ4s")
_VERSION_AT, _UNSIGNED_END, _VECTOR = 14, 28, 12


@dataclass(frozen=True)
class Key:
    id: int
    secret: bytes = field(repr=False)
    from_s: int = 0
    """When senders turn to it, in seconds of UTC."""


class Keyring:
    """Frames are accepted under any of its keys, so the two ends need not change at the same instant."""

    def __init__(self, keys: Iterable[Key] = ()) -> None:
        self.replace(keys)

    def replace(self, keys: Iterable[Key]) -> None:
        self.keys = {key.id: key for key in sorted(keys, key=lambda key: (key.from_s, key.id))}

    def sending(self, now_s: int) -> tuple[Key | None, int]:
        """The key to sign with, and the minutes to the next one, or 0 if there is none."""
        current = None
        for key in self.keys.values():
            if current and key.from_s > now_s:
                return current, min(-(-(key.from_s - now_s) // 60), 0x7FFF)
            current = key
        return current, 0


class Signer:
    def __init__(self, keyring: Keyring) -> None:
        self._keyring, self._name, self._sent_ns = keyring, os.urandom(4), 0
        self.key_id: int | None = None

    def sign(self, datagram: bytes, now_ns: int) -> bytes | None:
        """Takes an unsigned frame, and gives one of session version 2. With no key there is nothing to send."""
        key, minutes = self._keyring.sending(now_ns // 10**9)
        if key is None:
            return None
        self.key_id = key.id
        self._sent_ns = self._sent_ns + 1 if 0 <= self._sent_ns - now_ns < FRESH_NS else now_ns
        payload, header = datagram[_UNSIGNED_END:], 21 + _VECTOR
        lengths = _LENGTHS.pack(2 + header, 0x80, header, header - 4 + len(payload) + 2 + _CODE_OCTETS)
        security = _SECURITY.pack(2, key.from_s, minutes, key.id, _VECTOR, self._sent_ns, self._name)
        signed = datagram[:3] + lengths + datagram[10:_VERSION_AT] + security + payload
        return signed + _TRAILER + hmac.digest(key.secret, signed, "sha256")[:_CODE_OCTETS]


def signer_of(datagram: bytes) -> int:
    """Of a frame that has passed: the name that its signer drew when it started, or 0 for another maker's."""
    return int.from_bytes(datagram[35:39]) if datagram[26] == _VECTOR else 0


class _Sender:
    def __init__(self, floor_ns: int) -> None:
        self.floor_ns = self.newest_ns = floor_ns
        self.recent: deque[int] = deque()


class Verifier:
    def __init__(self, keyring: Keyring, now_ns: int) -> None:
        self._keyring, self._since_ns = keyring, now_ns
        self._senders: dict[bytes, _Sender] = {}
        self._numbers: dict[tuple[int, bytes], int] = {}
        self.key_id: int | None = None
        """Of the last frame that passed."""

    def refusal(self, datagram: bytes, now_ns: int) -> str | None:
        """Why the frame must be dropped, if it must."""
        if len(datagram) < 32 or datagram[14:16] != b"\0\2" or not (key_id := int.from_bytes(datagram[22:26])):
            return "unsigned"
        if (key := self._keyring.keys.get(key_id)) is None:
            return "unknown_key"
        at = 31 + datagram[26]
        end = at + int.from_bytes(datagram[at - 4 : at])
        # Some stacks send all 256 bits, whatever length they state.
        code, expected = datagram[end + 2 :], hmac.digest(key.secret, datagram[:end], "sha256")
        whole = datagram[end : end + 1] == _TRAILER[:1] and len(code) in (_CODE_OCTETS, len(expected))
        if not (whole and hmac.compare_digest(code, expected[: len(code)])):
            return "bad_signature"
        if datagram[26] == _VECTOR:
            refusal = self._by_time(int.from_bytes(datagram[27:35]), datagram[35:39], now_ns)
        else:
            refusal = self._by_number(int.from_bytes(datagram[10:14]), key_id, datagram[at + 2 : at + 4])
        self.key_id = self.key_id if refusal else key_id
        return refusal

    def _by_time(self, sent_ns: int, name: bytes, now_ns: int) -> str | None:
        if abs(now_ns - sent_ns) > FRESH_NS:
            return "stale"
        sender = self._senders.get(name)
        if sender is None or sender.newest_ns > now_ns + FRESH_NS:  # The second: this host's clock was stepped back.
            self._senders = {k: s for k, s in self._senders.items() if s.newest_ns >= now_ns - FRESH_NS}
            self._since_ns = min(self._since_ns, now_ns)
            sender = self._senders[name] = _Sender(now_ns + FRESH_NS if sender else self._since_ns)
        if sent_ns <= sender.floor_ns or (sent_ns <= sender.newest_ns and sent_ns in sender.recent):
            return "replayed"
        sender.newest_ns = max(sender.newest_ns, sent_ns)
        sender.recent.append(sent_ns)
        if len(sender.recent) > _OUT_OF_ORDER:
            sender.floor_ns = max(sender.floor_ns, sender.recent.popleft())
        return None

    def _by_number(self, number: int, key_id: int, appid: bytes) -> str | None:
        if number <= self._numbers.get((key_id, appid), -1):
            return "replayed"
        self._numbers[key_id, appid] = number
        return None
