"""The sending end of a link. It never blocks and never raises: what cannot be sent is counted."""

import ctypes
import errno
import os
import socket
import struct
import time
from collections import Counter
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from process_bus import mmsg, prp
from process_bus.frame import SPDU_NUMBER_AT, EthernetEnvelope, Protocol, SessionEnvelope
from process_bus.link import Ethernet, LinkError, Udp, checked_link, open_to_send
from process_bus.signing import Keyring, Signer

_BATCH = 256
_ENOKEY = 126


class Sender:
    def __init__(self, link: str, keyring: Keyring | None = None) -> None:
        self.link = checked_link(link)
        self.routable = isinstance(self.link, Udp)
        if keyring and not self.routable:
            raise LinkError(f"{link}: only a udp: link can be signed")
        self._signer = keyring and Signer(keyring)
        self._socket, self._address = open_to_send(self.link)
        self._source = b"" if self.routable else self._socket.getsockname()[4].ljust(6, b"\0")[:6]
        self._pair = self.link.interfaces if isinstance(self.link, Ethernet) and self.link.second else ()
        self._paths, self._sent_on = prp.Paths(self._pair), [0, 0]
        self._sent = 0
        self._failed: Counter[str] = Counter()
        self._headers, self._vectors = mmsg.messages(_BATCH)
        self._headers_at = self._headers.ctypes.data
        if self.routable:
            self._name = ctypes.create_string_buffer(_sockaddr(self._socket.family, self._address))
            self._headers["name"], self._headers["name_size"] = ctypes.addressof(self._name), len(self._name) - 1

    def envelope(
        self, protocol: Protocol, appid: int, mac: str | None = None, vlan: int | None = None, priority: int = 4
    ) -> EthernetEnvelope | SessionEnvelope:
        """What wraps messages for this link. `mac`, `vlan` and `priority` apply to Ethernet only."""
        if not 0 <= appid <= 0xFFFF:
            raise ValueError(f"an APPID is 0 to 0xFFFF, not {appid:#x}")
        if self.routable:
            return SessionEnvelope(protocol, appid)
        return EthernetEnvelope(protocol, appid, self._source, mac, vlan, priority)

    @property
    def plain_socket(self) -> int | None:
        """The descriptor on which a frame can be sent just as it is, if there is one."""
        return None if self.routable or self._pair else self._socket.fileno()

    def count_sent(self) -> None:
        """A frame has been sent on that."""
        self._sent += 1

    def send(self, frame: bytes) -> None:
        try:
            if self._pair:
                self._send_twice(frame)
            elif self._signer:
                if not (signed := self._signer.sign(frame, time.time_ns())):
                    raise OSError(_ENOKEY, "")
                self._socket.sendto(signed, self._address)
            elif self.routable:
                self._socket.sendto(frame, self._address)
            else:
                self._socket.send(frame)
            self._sent += 1
        except OSError as error:
            self._fail(error.errno or 0)

    def send_many(self, frames: NDArray[np.uint8], sizes: NDArray[np.int64] | None = None) -> None:
        """Sends each row, or its first `sizes` octets."""
        if self._pair or self._signer:
            for k, row in enumerate(frames):
                self.send(row[: None if sizes is None else sizes[k]].tobytes())
            return
        frames = np.ascontiguousarray(frames)
        starts, done = mmsg.addresses(frames), 0
        while done < len(frames):
            count = min(len(frames) - done, _BATCH)
            self._vectors["base"][:count] = starts[done : done + count]
            self._vectors["size"][:count] = frames.shape[1] if sizes is None else sizes[done : done + count]
            sent = mmsg.sendmmsg(self._socket.fileno(), ctypes.c_void_p(self._headers_at), count, 0)
            if sent > 0:
                self._sent += sent
            else:  # Only the first has failed: the next may find room.
                self._fail(ctypes.get_errno())
            done += max(sent, 1)

    def status(self) -> dict[str, Any]:
        status: dict[str, Any] = {"link": str(self.link), "sent": self._sent, "failed": dict(self._failed)}
        if self._pair:
            status["paths"] = self._paths.status(self._socket, self._sent_on)
        if self._signer:
            status["key_id"] = self._signer.key_id
        return status

    def close(self) -> None:
        self._socket.close()

    def _send_twice(self, frame: bytes) -> None:
        """Raises OSError only if neither path took it."""
        node, errors = prp.node(frame[6:12]), []
        for k, copy in enumerate(node.copies(frame)):
            try:
                self._socket.sendto(copy, (self._pair[k], 0))
                self._sent_on[k] += 1
            except OSError as error:
                errors.append(error)
        if check := node.life_check(time.monotonic()):
            for name, copy in zip(self._pair, node.copies(check), strict=True):
                with suppress(OSError):
                    self._socket.sendto(copy, (name, 0))
        if len(errors) == len(self._pair):
            raise errors[0]

    def _fail(self, code: int) -> None:
        self._failed[os.strerror(code)] += 1
        if code == errno.ENXIO and not self.routable:  # The interface was removed, and may have been made again.
            with suppress(OSError):
                self._socket.bind(self._address)


def number_datagrams(frames: NDArray[np.uint8], first: int) -> None:
    """Gives rows of session frames consecutive SPDU numbers."""
    frames[:, SPDU_NUMBER_AT : SPDU_NUMBER_AT + 4].view(">u4")[:, 0] = first + np.arange(len(frames))


def _sockaddr(family: int, address: Any) -> bytes:
    head, host = struct.pack("H", family) + struct.pack(">H", address[1]), socket.inet_pton(family, address[0])
    return head + host + bytes(8) if family == socket.AF_INET else head + bytes(4) + host + struct.pack("I", address[3])
