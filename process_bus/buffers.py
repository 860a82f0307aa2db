"""Memory that the kernel fills with received frames and their times, for compiled code to read in place."""

import ctypes
import mmap
import socket
import struct
import time
from collections import Counter
from typing import Any

import numpy as np

from process_bus import mmsg
from process_bus.link import SOL_PACKET, LinkError, Listener
from process_bus.signing import Keyring, Verifier, signer_of

SLOT = 2048
"""Octets for each frame, with its header."""

_PACKET_RX_RING, _PACKET_VERSION, _TPACKET_V2, _SO_TIMESTAMPNS = 5, 10, 1, 35
_BLOCK = 1 << 16
_MAX_SLOTS = 1 << 16
_QUEUED_OCTETS = 1280
"""About what the kernel charges for a small queued datagram, with its own bookkeeping."""
_ADDRESS_WORDS = 4
"""Of eight octets: room for a struct sockaddr_in6."""

RING_HEADER = np.dtype(
    {
        "names": ["status", "octets", "kept", "frame_at", "second", "ns", "interface"],
        "formats": ["u4", "u4", "u4", "u2", "u4", "u4", "i4"],
        "offsets": [0, 4, 8, 12, 16, 20, 36],
        "itemsize": SLOT,
    },
    align=True,
)
"""struct tpacket2_hdr and struct sockaddr_ll, at the start of each slot"""
FILLED = 1
STAMP = np.dtype([("size", np.uintp), ("level", "i4"), ("type", "i4"), ("second", "l"), ("ns", "l")])
"""struct cmsghdr, holding a struct timespec"""


class Ring:
    """A TPACKET_V2 ring. Version 3 hands frames over a block at a time, which would delay them."""

    def __init__(self, listener: Listener) -> None:
        self._listener = listener
        self._map: mmap.mmap | None = None
        listener.socket.setsockopt(SOL_PACKET, _PACKET_VERSION, _TPACKET_V2)
        self.reserve(1024)

    def reserve(self, frames: int) -> int:
        """Replaces the ring by an empty one, and returns how many frames that holds."""
        sock, blocks = self._listener.socket, -(-min(frames, _MAX_SLOTS) * SLOT // _BLOCK)
        slots = blocks * _BLOCK // SLOT
        self.close()
        try:
            sock.setsockopt(SOL_PACKET, _PACKET_RX_RING, bytes(16))
            sock.setsockopt(SOL_PACKET, _PACKET_RX_RING, struct.pack("4I", _BLOCK, blocks, SLOT, slots))
            self._map = mmap.mmap(sock.fileno(), slots * SLOT)
        except OSError as error:
            raise LinkError(f"{self._listener.link}: no ring of {blocks >> 4} MiB: {error.strerror}") from None
        self._status = memoryview(self._map).cast("I")[:: SLOT // 4]
        self._cursor = np.zeros(1, np.int64)
        self._next = self._cursor.data
        self.addresses = np.frombuffer(self._map, np.uint8).ctypes.data, slots, self._cursor.ctypes.data
        """That of the slots, their number, and that of the cursor. They hold until the next `reserve` or `close`."""
        return slots

    def waiting(self) -> int:
        """Not 0 if a frame is waiting."""
        return self._status[self._next[0]] & FILLED

    def close(self) -> None:
        if self._map is not None:
            del self._status  # A map cannot be closed while there are views of it.
            self._map.close()
            self._map = None


class Datagrams:
    """A batch of datagrams from one recvmmsg, each with its sender: the address and port that it came from."""

    def __init__(self, listener: Listener, batch: int) -> None:
        self._listener = listener
        listener.socket.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMPNS, 1)
        frames, stamps = np.zeros((batch, SLOT), np.uint8), np.zeros(batch, STAMP)
        headers, self._vectors = mmsg.messages(batch)
        self._vectors["base"], self._vectors["size"] = mmsg.addresses(frames), SLOT
        headers["control"], headers["control_size"] = mmsg.addresses(stamps), STAMP.itemsize
        senders = np.zeros((batch, _ADDRESS_WORDS), np.int64)
        headers["name"], headers["name_size"] = mmsg.addresses(senders), senders.strides[0]
        self.arrays: tuple[Any, ...] = frames, headers, stamps, senders
        self._call = [listener.socket.fileno(), ctypes.c_void_p(headers.ctypes.data), batch, 0, None]

    def reserve(self, frames: int) -> int:
        """Asks for a socket buffer, and returns about how many frames it holds."""
        return self._listener.reserve(min(frames, _MAX_SLOTS) * _QUEUED_OCTETS) // _QUEUED_OCTETS

    def waiting(self) -> int:
        """Fetches a batch, and returns how many datagrams it has."""
        count: int = mmsg.recvmmsg(*self._call)
        return count if count > 0 else 0

    def close(self) -> None:
        self._call[0] = -1  # The descriptor's number may be given to another file.


class SignedDatagrams(Datagrams):
    """Only those that pass the check. Each passes once, by whichever route is first, so its sender is its signer."""

    def __init__(self, listener: Listener, batch: int, keyring: Keyring) -> None:
        super().__init__(listener, batch)
        self.verifier, self.dropped = Verifier(keyring, time.time_ns()), Counter[str]()

    def waiting(self) -> int:
        (frames, headers, stamps, senders), kept, now_ns = self.arrays, 0, time.time_ns()
        for k, octets in enumerate(headers["octets"][: super().waiting()].tolist()):
            if refusal := self.verifier.refusal(datagram := frames[k, :octets].tobytes(), now_ns):
                self.dropped[refusal] += 1
                continue
            if kept != k:
                frames[kept], stamps[kept] = frames[k], stamps[k]
                headers["octets"][kept], headers["flags"][kept] = octets, headers["flags"][k]
            senders[kept] = signer_of(datagram)
            kept += 1
        return kept
