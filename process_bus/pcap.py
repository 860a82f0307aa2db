"""Capture files, pcap and pcapng, plain or packed, read a packet at a time."""

import bz2
import gzip
import lzma
import re
import struct
import zlib
from collections.abc import Iterable, Iterator
from io import BufferedIOBase, BufferedReader
from pathlib import Path
from typing import NamedTuple

from process_bus.frame import Payload, past_tags, unwrap_ethernet, unwrap_session

MAX_PACKET = 1 << 18
MAX_BLOCK = 1 << 24
MAX_INTERFACES = 1024
MAX_UNPACKED = 1 << 30

_NS = 1_000_000_000
# The first four octets give the byte order, the nanoseconds in a unit of the time's fraction, and the octets by which
# a patched tcpdump lengthens each packet's header.
_PCAP = {
    magic[::direction]: (order, unit_ns, more)
    for magic, unit_ns, more in (
        (b"\xa1\xb2\xc3\xd4", 1000, 0),
        (b"\xa1\xb2\x3c\x4d", 1, 0),
        (b"\xa1\xb2\xcd\x34", 1000, 8),
    )
    for order, direction in ((">", 1), ("<", -1))
}
_UNPACKING_ERRORS = OSError, zlib.error, lzma.LZMAError
_SECTION = b"\x0a\x0d\x0d\x0a"
_SECTION_ORDER = {b"\x4d\x3c\x2b\x1a": "<", b"\x1a\x2b\x3c\x4d": ">"}
_INTERFACE, _OLD_PACKET, _SIMPLE_PACKET, _PACKET = 1, 2, 3, 6
_ETHERNET, _COOKED, _WITH_PREAMBLE, _COOKED_2 = 1, 113, 274, 276
_IP_AT = {0: 4, 108: 4, 101: 0, 228: 0, 229: 0}
"""Where the IP header starts, for the link types of loopback devices and tunnels."""
_KNOWN_LINKS = _ETHERNET, _COOKED, _WITH_PREAMBLE, _COOKED_2, *_IP_AT
_INNER_FRAME = re.compile(rb"\x88(?:\xb8.{8}\x61|\xba.{8}\x60)(?=...)", re.DOTALL)
_INNER_SESSION = re.compile(rb"\x01\x40[\xa1\xa2].\x80.{9}\0[\x01\x02]", re.DOTALL)
_ICMP_AT = {0x0800: (9, b"\x01"), 0x86DD: (6, b"\x3a")}


class CaptureError(ValueError):
    """A capture that cannot be read. The message names the file, the place and the cause."""


class CutShort(CaptureError):
    """The file ends within a packet, as when the capturing program was killed. Those before it are sound."""


class Packet(NamedTuple):
    time_ns: int
    frame: bytes
    """Ethernet. Packets of other links are given a header with no addresses."""

    def payloads(self) -> list[Payload]:
        """The GOOSE and SV messages in it, plain or routable, in whatever wrapping. Raises `Malformed`."""
        return self.plain_payloads() or self.wrapped_payloads()

    def plain_payloads(self) -> list[Payload]:
        return unwrap_ethernet(self.frame) or unwrap_session(_udp_payload(self.frame))

    def wrapped_payloads(self) -> list[Payload]:
        """Those inside a tunnel, a mirror's header or an unknown tag, of which there are too many to know each.

        A message is known by its EtherType, its tag, and two lengths that agree; a routable one by its header.
        """
        frame, (ethertype, at) = self.frame, past_tags(self.frame)
        if (icmp := _ICMP_AT.get(ethertype)) and frame.startswith(icmp[1], at + icmp[0]):
            return []  # An error quotes the datagram that caused it.
        found = []
        for inner in _INNER_FRAME.finditer(frame):
            start, at = inner.span()
            octets = frame[at] & 0x7F if frame[at] & 0x80 else 0
            size = int.from_bytes(frame[at + 1 : at + 1 + octets]) if octets else frame[at]
            if (length := int.from_bytes(frame[start + 4 : start + 6])) == 10 + octets + size:
                found += unwrap_ethernet(bytes(12) + frame[start : start + 2 + length])
        session = None if found else _INNER_SESSION.search(frame)
        return unwrap_session(frame[session.start() :]) if session else found


class _Interface(NamedTuple):
    link_type: int
    units_per_s: int
    offset_s: int


def is_capture(path: Path) -> bool:
    try:
        if not path.is_file():  # Looking into a pipe would use up what it holds.
            return False
        with path.open("rb") as packed:
            return _unpacked(packed).read(4) in (*_PCAP, _SECTION)
    except (*_UNPACKING_ERRORS, EOFError):
        return False


def read_capture(path: Path) -> Iterator[Packet]:
    try:
        with path.open("rb") as packed:
            file = _unpacked(packed)
            magic = file.read(4)
            if magic not in (*_PCAP, _SECTION):
                raise CaptureError(f"{path}: neither pcap nor pcapng")
            try:
                yield from _pcapng(file) if magic == _SECTION else _pcap(file, *_PCAP[magic])
            except (CaptureError, struct.error) as error:
                cause = error if isinstance(error, CaptureError) else "a block is too short for its kind"
                kind = CutShort if isinstance(error, CutShort) else CaptureError
                raise kind(f"{path}: near octet {file.tell()}: {cause}") from None
    except EOFError:
        raise CutShort(f"{path}: the file is cut short") from None
    except _UNPACKING_ERRORS as error:
        raise CaptureError(f"{path}: {getattr(error, 'strerror', None) or f'cannot be unpacked: {error}'}") from None


def _unpacked(file: BufferedReader) -> BufferedIOBase:
    head = file.peek(6)
    if head.startswith(b"\x1f\x8b"):
        return gzip.GzipFile(fileobj=file)
    return bz2.BZ2File(file) if head.startswith(b"BZh") else lzma.LZMAFile(file) if head[1:5] == b"7zXZ" else file


def write_pcap(path: Path, packets: Iterable[Packet]) -> None:
    with path.open("wb") as file:
        file.write(struct.pack("<IHH8xII", 0xA1B23C4D, 2, 4, MAX_PACKET, _ETHERNET))
        for time_ns, frame in packets:
            file.write(struct.pack("<4I", *divmod(time_ns, _NS), len(frame), len(frame)) + frame)


def _pcap(file: BufferedIOBase, order: str, unit_ns: int, more: int) -> Iterator[Packet]:
    link_type = struct.unpack(order + "16xI", _read(file, 20))[0] & 0xFFFF
    understood = link_type in _KNOWN_LINKS
    while first := file.read(1):
        second, fraction, size, _ = struct.unpack_from(order + "4I", first + _read(file, 15 + more))
        if size > MAX_PACKET:
            raise CaptureError(f"a packet claims {size} octets, and the limit is {MAX_PACKET}")
        frame = _as_ethernet(link_type, _read(file, size))
        understood = understood or bool(_INNER_FRAME.search(frame) or _INNER_SESSION.search(frame))
        yield Packet(second * _NS + fraction * unit_ns, frame)
    if not understood:
        raise CaptureError(f"link type {link_type} is not Ethernet or IP, and no SV or GOOSE is found inside it")


def _pcapng(file: BufferedIOBase) -> Iterator[Packet]:
    order, kind = "<", _SECTION
    interfaces: list[_Interface] = []
    while kind:
        head = _read(file, 8)  # The length, and the first word of the body or else the closing length.
        if kind == _SECTION:
            if head[4:] not in _SECTION_ORDER:
                raise CaptureError("a section has no byte-order mark")
            order, interfaces = _SECTION_ORDER[head[4:]], []
        number, size = struct.unpack(order + "II", kind + head[:4])
        if not 12 <= size <= MAX_BLOCK or size % 4:
            raise CaptureError(f"a block claims {size} octets, not a multiple of 4 from 12 to {MAX_BLOCK}")
        body = (head[4:] + _read(file, size - 12))[:-4]
        if number == _INTERFACE:
            if len(interfaces) == MAX_INTERFACES:
                raise CaptureError(f"more than {MAX_INTERFACES} interfaces")
            interfaces.append(_interface(body, order))
        elif number in (_PACKET, _OLD_PACKET):
            which, high, low, size = struct.unpack_from(order + ("4I4x" if number == _PACKET else "H2x3I4x"), body)
            if which >= len(interfaces) or size > len(body) - 20:
                raise CaptureError("a packet is longer than its block, or from an interface that is not described")
            link_type, units_per_s, offset_s = interfaces[which]
            time_ns = (high << 32 | low) * _NS // units_per_s + offset_s * _NS
            yield Packet(time_ns, _as_ethernet(link_type, body[20 : 20 + size]))
        elif number == _SIMPLE_PACKET:
            raise CaptureError("its packets have no times")
        kind = file.read(4)


def _interface(body: bytes, order: str) -> _Interface:
    units_per_s, offset_s, at = 1_000_000, 0, 8
    while at + 4 <= len(body):
        option, size = struct.unpack_from(order + "HH", body, at)
        if option == 9:  # if_tsresol
            (power,) = struct.unpack_from("B", body, at + 4)
            units_per_s = (2 if power & 0x80 else 10) ** (power & 0x7F)
        elif option == 14:  # if_tsoffset
            (offset_s,) = struct.unpack_from(order + "q", body, at + 4)
        at += 4 + size + -size % 4
    return _Interface(struct.unpack_from(order + "H", body)[0], units_per_s, offset_s)


def _read(file: BufferedIOBase, size: int) -> bytes:
    if not isinstance(file, BufferedReader) and file.tell() > MAX_UNPACKED:
        raise CaptureError(f"it unpacks to over {MAX_UNPACKED >> 20} MiB, which is the limit")
    octets = file.read(size)
    if len(octets) < size:
        raise CutShort("the file is cut short")
    return octets


def _as_ethernet(link_type: int, packet: bytes) -> bytes:
    if link_type == _ETHERNET:
        return packet
    if link_type == _WITH_PREAMBLE:  # A tap may have lost some of it. One octet ends it.
        return packet.lstrip(b"\x55")[1:]
    if link_type == _COOKED:
        return bytes(12) + packet[14:]
    if link_type == _COOKED_2:
        return bytes(12) + packet[:2] + packet[20:]
    if link_type in _IP_AT and (ip := packet[_IP_AT[link_type] :]):
        return bytes(12) + (b"\x86\xdd" if ip[0] >> 4 == 6 else b"\x08\x00") + ip
    return bytes(14) + packet


def _udp_payload(frame: bytes) -> bytes:
    ethertype, at = past_tags(frame)
    ip = frame[at:]
    if len(ip) >= 28 and ethertype == 0x0800 and ip[9] == 17 and not int.from_bytes(ip[6:8]) & 0x1FFF:
        return ip[4 * (ip[0] & 0x0F) + 8 :]
    return ip[48:] if len(ip) >= 48 and ethertype == 0x86DD and ip[6] == 17 else b""
