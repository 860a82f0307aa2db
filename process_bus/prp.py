"""The Parallel Redundancy Protocol (IEC 62439-3): each frame goes over two LANs, and the second copy is discarded."""

import fcntl
import functools
import socket
import struct
from collections.abc import Sequence
from typing import Any

from process_bus.frame import VLAN

SUFFIX = 0x88FB
TRAILER = 6
"""Octets: a sequence number, the LAN and the size, and the suffix."""
_LIFE_CHECK_S = 2
_SUPERVISION = bytes.fromhex("01154e000100")
_REMEMBERED = 1024
_MISSED_FRAMES = 3
"""A path has failed once the other has carried this many with none on it."""
_SIOCGIFFLAGS, _IFF_RUNNING = 0x8913, 0x40


class Node:
    """Numbers the frames of one source address."""

    def __init__(self, source: bytes) -> None:
        self._source, self._number, self._checks, self._checked_s = source, 0, 0, -float(_LIFE_CHECK_S)

    def copies(self, frame: bytes) -> tuple[bytes, bytes]:
        """For LAN A and LAN B. Padding goes before the trailer, which must end the frame."""
        head = 18 if int.from_bytes(frame[12:14]) == VLAN else 14
        frame, self._number = frame.ljust(head + 46, b"\0"), (self._number + 1) & 0xFFFF
        size = len(frame) - head + TRAILER
        a, b = (frame + struct.pack(">HHH", self._number, lan << 12 | size, SUFFIX) for lan in (0xA, 0xB))
        return a, b

    def life_check(self, now_s: float) -> bytes | None:
        """The supervision frame, if one is due."""
        if now_s - self._checked_s < _LIFE_CHECK_S:
            return None
        self._checked_s, self._checks = now_s, (self._checks + 1) & 0xFFFF
        # Version 1, then an entry that says "this node discards duplicates", then the end of the entries.
        return _SUPERVISION + self._source + struct.pack(">HHHBB6sH", SUFFIX, 1, self._checks, 20, 6, self._source, 0)


node = functools.cache(Node)
"""Receivers know a frame by its source and number, so all the publishers of one address share a count."""


class Duplicates:
    """A whole frame is compared, and not just its number, so that a count that has wrapped discards nothing new."""

    def __init__(self) -> None:
        self._first: dict[bytes, int] = {}

    def second(self, frame: bytes, path: int) -> bool:
        if int.from_bytes(frame[-2:]) != SUFFIX:
            return False
        if self._first.pop(key := frame[:-4], path) != path:
            return True
        self._first[key] = path
        if len(self._first) > _REMEMBERED:
            del self._first[next(iter(self._first))]
        return False


class Paths:
    """Supervises the two paths by their carrier, and by each one's frames against the other's."""

    def __init__(self, interfaces: Sequence[str]) -> None:
        self._interfaces, self._frames, self._other_then = interfaces, [0, 0], [0, 0]

    def status(self, sock: socket.socket, frames: Sequence[int]) -> list[dict[str, Any]]:
        paths = []
        for k, name in enumerate(self._interfaces):
            if frames[k] != self._frames[k]:
                self._frames[k], self._other_then[k] = frames[k], frames[1 - k]
            alive = _has_carrier(sock, name) and frames[1 - k] - self._other_then[k] < _MISSED_FRAMES
            paths.append({"interface": name, "frames": frames[k], "alive": alive})
        return paths


def _has_carrier(sock: socket.socket, interface: str) -> bool:
    try:
        answer = fcntl.ioctl(sock, _SIOCGIFFLAGS, interface.encode().ljust(40, b"\0"))
    except (OSError, ValueError):
        return False
    return bool(struct.unpack_from("H", answer, 16)[0] & _IFF_RUNNING)
