"""Links, `eth:INTERFACE`, `prp:LAN_A,LAN_B` or `udp:HOST:PORT`, and the sockets that they stand for."""

import ctypes
import errno
import ipaddress
import os
import socket
import struct
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from typing import Any

from process_bus import mmsg
from process_bus.frame import HSR, VLAN, Protocol

# Linux constants that the socket module lacks.
SOL_PACKET = 263
_PACKET_ADD_MEMBERSHIP, _PACKET_MR_ALLMULTI, _PACKET_IGNORE_OUTGOING = 1, 2, 23
_SO_ATTACH_FILTER, _SO_RCVBUFFORCE, _SO_MEMINFO, _PACKET_STATISTICS = 26, 33, 55, 6
_ETH_P_ALL = 3

_HOPS = 32
"""The default of 1 would stop routable multicast at the first router."""


class LinkError(Exception):
    """A link cannot be opened. The message names it, the cause and the cure."""


@dataclass(frozen=True)
class Ethernet:
    interface: str
    second: str | None = None
    """With PRP, the interface on LAN B."""

    @property
    def interfaces(self) -> tuple[str, ...]:
        return (self.interface, self.second) if self.second else (self.interface,)

    def __str__(self) -> str:
        return f"prp:{self.interface},{self.second}" if self.second else f"eth:{self.interface}"


@dataclass(frozen=True)
class Udp:
    host: str
    port: int

    def __str__(self) -> str:
        return f"udp:[{self.host}]:{self.port}" if ":" in self.host else f"udp:{self.host}:{self.port}"


def parse_link(spec: str) -> Ethernet | Udp:
    """Checks the form of a link, and opens nothing."""
    kind, _, rest = spec.partition(":")
    if kind in ("eth", "prp"):
        names = rest.split(",") if kind == "prp" else [rest]
        if kind == "prp" and not len(names) == len(set(names)) == 2:
            raise ValueError(f"{spec!r}: PRP takes two different interfaces, as in prp:LAN_A,LAN_B")
        if not all(0 < len(name.encode()) < 16 for name in names) or not rest.isprintable() or set(rest) & set(" /:"):
            raise ValueError(f"{spec!r}: an interface name has 1 to 15 characters, and no space, slash or colon")
        return Ethernet(*names)
    host, _, port = rest.rpartition(":")
    if host.startswith("[") and host.endswith("]"):
        host = host[1:-1]
    if kind != "udp" or not host or not host.isprintable() or " " in host:
        raise ValueError(f"{spec!r} is not a link: write eth:INTERFACE or udp:HOST:PORT, or prp:LAN_A,LAN_B")
    if not (port.isdecimal() and len(port) <= 5 and 0 < int(port) < 65536):
        raise ValueError(f"{spec!r}: the port must be a number from 1 to 65535")
    return Udp(host, int(port))


def checked_link(spec: str) -> Ethernet | Udp:
    try:
        return parse_link(spec)
    except ValueError as error:
        raise LinkError(str(error)) from None


def open_to_send(link: Ethernet | Udp) -> tuple[socket.socket, Any]:
    """A socket that never blocks, and the address to send to."""
    with _opened(link) as (sock, address):
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 4 << 20)
        if isinstance(link, Ethernet):
            sock.bind(address)
        elif sock.family == socket.AF_INET:
            sock.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_TTL, _HOPS)
        else:
            sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_HOPS, _HOPS)
        # UDP stays unconnected: a connected socket loses the datagram that follows each "port unreachable".
        return sock, address


class Listener:
    """A socket that never blocks, and that the kernel gives the frames of one protocol only.

    With None for the protocol it is given everything, even what this host sends. Of a PRP pair, the one socket hears
    both interfaces, so that the kernel merges their frames in the order in which they came.
    """

    def __init__(self, link: Ethernet | Udp, protocol: Protocol | None) -> None:
        self.link = link
        self._overflows = 0
        self.pair = link.interfaces if isinstance(link, Ethernet) and link.second else ()
        self.indices: list[int] = []
        """Of the pair, as the kernel numbers interfaces."""
        self._program = _only_ethertype(protocol.ethertype) if protocol else [_KEEP]
        with _opened(link) as (self.socket, address):
            if isinstance(link, Ethernet):
                _attach(self.socket, self._program)
                self.socket.setsockopt(SOL_PACKET, _PACKET_IGNORE_OUTGOING, bool(protocol) or link.interface == "lo")
                self._bind_interface(link)
            else:
                if protocol:
                    other = Protocol.SV if protocol is Protocol.GOOSE else Protocol.GOOSE
                    _attach(self.socket, _all_but_session(other.session_id))
                self._bind_port(address)

    def reserve(self, octets: int) -> int:
        """Asks for a receive buffer, and returns the size granted: net.core.rmem_max caps an ordinary user."""
        try:
            self.socket.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, octets // 2)  # The kernel doubles it.
        except PermissionError:
            self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, octets // 2)
        return self.socket.getsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF)

    def overflows(self) -> int:
        """Frames that the kernel has dropped because they were not read in time."""
        if self.socket.fileno() >= 0:
            if isinstance(self.link, Ethernet):  # Reading resets this counter.
                self._overflows += struct.unpack("II", self.socket.getsockopt(SOL_PACKET, _PACKET_STATISTICS, 8))[1]
            else:
                self._overflows = struct.unpack("9I", self.socket.getsockopt(socket.SOL_SOCKET, _SO_MEMINFO, 36))[8]
        return self._overflows

    def recover(self) -> None:
        """Clears the error left by an interface going down, and finds one that was removed and made again."""
        with suppress(OSError):
            self.socket.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR)
            if isinstance(self.link, Ethernet) and (self.pair or not self.socket.getsockname()[0]):
                self._bind_interface(self.link)

    def _bind_interface(self, link: Ethernet) -> None:
        indices = [_index(name) for name in link.interfaces]
        if not self.pair:
            self.socket.bind((link.interface, _ETH_P_ALL))
        elif indices != self.indices:
            _attach(self.socket, _only_interfaces(*indices) + self._program)
            # Index 0 is every interface, which the socket module cannot say.
            address = struct.pack("H", socket.AF_PACKET) + _ETH_P_ALL.to_bytes(2) + bytes(16)
            if mmsg.bind(self.socket.fileno(), address, len(address)):
                raise OSError(code := ctypes.get_errno(), os.strerror(code))
        for index in set(indices) - {0, *self.indices}:
            request = struct.pack("iHH8x", index, _PACKET_MR_ALLMULTI, 0)
            self.socket.setsockopt(SOL_PACKET, _PACKET_ADD_MEMBERSHIP, request)
        self.indices = indices if self.pair else []

    def _bind_port(self, address: Any) -> None:
        host = ipaddress.ip_address(address[0])
        if host.is_multicast:
            self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            if host.version == 4:
                self.socket.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, host.packed + bytes(4))
            else:
                request = host.packed + struct.pack("I", address[3])
                self.socket.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_JOIN_GROUP, request)
        self.socket.bind(address)


@contextmanager
def _opened(link: Ethernet | Udp) -> Iterator[tuple[socket.socket, Any]]:
    """A new socket. If setting it up fails, it is closed and the failure explained."""
    address: Any
    try:
        if isinstance(link, Ethernet):
            if not set(link.interfaces) <= set(_interfaces()):
                raise LinkError(f"{link}: no such interface; this host has {', '.join(_interfaces()[:20])}")
            family, kind, address = socket.AF_PACKET, socket.SOCK_RAW, (link.interface, 0)
        else:
            family, kind, _, _, address = socket.getaddrinfo(link.host, link.port, type=socket.SOCK_DGRAM)[0]
        with ExitStack() as on_failure:
            sock = on_failure.enter_context(socket.socket(family, kind, 0))
            sock.setblocking(False)
            yield sock, address
            on_failure.pop_all()
    except (socket.gaierror, UnicodeError):
        raise LinkError(f"{link}: the host is not an address, nor a name that resolves") from None
    except OSError as error:
        raise LinkError(f"{link}: {_CURES.get((type(link), error.errno or 0), error.strerror)}") from None


_CURES = {
    (Ethernet, errno.EPERM): "raw Ethernet needs CAP_NET_RAW: run as root, or grant it (AmbientCapabilities="
    "CAP_NET_RAW in systemd, --cap-add NET_RAW in a container), or use a udp:HOST:PORT link, which needs no privilege",
    (Udp, errno.EADDRINUSE): "the port is in use: stop the program that has it, or choose another",
    (Udp, errno.EACCES): "a port below 1024 needs CAP_NET_BIND_SERVICE: grant it, or choose a higher port",
    (Udp, errno.EADDRNOTAVAIL): "a subscriber listens on HOST, which must be an address of this host or multicast",
    (Udp, errno.ENODEV): "no interface has a route to this multicast group: add one with `ip route add`",
}


def _interfaces() -> list[str]:
    return [name for _, name in socket.if_nameindex()]


def _index(interface: str) -> int:
    """0 if there is none of that name."""
    try:
        return socket.if_nametoindex(interface)
    except OSError:
        return 0


# Classic BPF: (operation, instructions to skip if true, if false, operand).
_Program = list[tuple[int, int, int, int]]
_LOAD_32, _LOAD_16, _LOAD_8, _IF_EQUAL = 0x20, 0x28, 0x30, 0x15
_INTERFACE_INDEX = 0xFFFFF008
_KEEP, _DISCARD = (0x06, 0, 0, 0xFFFF), (0x06, 0, 0, 0)


def _only_ethertype(ethertype: int) -> _Program:
    """The kernel has already taken off the outer VLAN tag. An inner one, or an HSR tag, may remain."""
    return [
        (_LOAD_16, 0, 0, 12),
        (_IF_EQUAL, 0, 1, VLAN),
        (_LOAD_16, 0, 0, 16),
        (_IF_EQUAL, 0, 1, HSR),
        (_LOAD_16, 0, 0, 18),
        (_IF_EQUAL, 0, 1, ethertype),
        _KEEP,
        _DISCARD,
    ]


def _only_interfaces(one: int, other: int) -> _Program:
    """Goes on to the program that follows it."""
    return [(_LOAD_32, 0, 0, _INTERFACE_INDEX), (_IF_EQUAL, 2, 0, one), (_IF_EQUAL, 1, 0, other), _DISCARD]


def _all_but_session(session_id: int) -> _Program:
    """The id follows 8 octets of UDP and 2 of transport. Foreign datagrams pass, so that they get counted."""
    return [(_LOAD_8, 0, 0, 10), (_IF_EQUAL, 1, 0, session_id), _KEEP, _DISCARD]


def _attach(sock: socket.socket, program: _Program) -> None:
    code = ctypes.create_string_buffer(b"".join(struct.pack("HBBI", *step) for step in program))
    sock.setsockopt(socket.SOL_SOCKET, _SO_ATTACH_FILTER, struct.pack("HP", len(program), ctypes.addressof(code)))
