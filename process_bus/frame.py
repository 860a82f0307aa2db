"""What surrounds a GOOSE or SV message: an Ethernet frame, or a routable session frame in a UDP datagram."""

import re
import struct
from enum import Enum
from typing import NamedTuple

from process_bus import ber
from process_bus.ber import Malformed

VLAN, HSR = 0x8100, 0x892F
SIMULATED = 0x8000
"""In the first reserved word of the Ethernet form."""
TRANSPORT = 0x0140
"""The connectionless transport header, with which each datagram starts."""
SPDU_NUMBER_AT = 10
MAX_APDU = 1400
"""Fits a 1500-octet MTU under IPv4, UDP, the session header and a signature."""

_OUTER_VLAN = 0x88A8
_ETHERNET = struct.Struct(">HHHH")  # APPID, length, two reserved words
# Transport, session id, header length, common header's tag and length, SPDU length, SPDU number, version,
# 8 octets that say "no cipher, no signature", key id, payload length;
# then the payload's tag, simulation flag, APPID and length.
_SESSION = struct.Struct(">HBBBBIIH8xIIBBHH")
_UNUSED_KEY_ID = 0x100
"""Wireshark 4.0 reads every header as one of version 2. It takes this for a vector of one octet, and stays in step."""


class Protocol(Enum):
    GOOSE = (0x88B8, 0xA1, 0x81, 0x01)
    SV = (0x88BA, 0xA2, 0x82, 0x04)

    def __init__(self, ethertype: int, session_id: int, payload_tag: int, mac_group: int) -> None:
        self.ethertype, self.session_id, self.payload_tag = ethertype, session_id, payload_tag
        self.mac_group = mac_group


class Payload(NamedTuple):
    protocol: Protocol
    appid: int
    simulated: bool
    apdu: bytes


def destination(protocol: Protocol, appid: int, mac: str | None) -> bytes:
    if mac is None:
        # The recommended addresses end in 00-00 to 01-FF.
        return bytes((0x01, 0x0C, 0xCD, protocol.mac_group)) + (appid & 0x1FF).to_bytes(2)
    if not re.fullmatch("[0-9A-Fa-f]{2}([-:][0-9A-Fa-f]{2}){5}", mac):
        raise ValueError(f"{mac!r} is not a MAC address such as 01-0C-CD-01-00-01")
    return bytes.fromhex(re.sub("[-:]", "", mac))


class EthernetEnvelope:
    def __init__(
        self, protocol: Protocol, appid: int, source: bytes, mac: str | None, vlan: int | None, priority: int
    ) -> None:
        if not (0 <= (vlan or 0) <= 4094 and 0 <= priority <= 7):
            raise ValueError(f"the VLAN must be 0 to 4094 and the priority 0 to 7, not {vlan} and {priority}")
        tag = b"" if vlan is None else struct.pack(">HH", VLAN, priority << 13 | vlan)
        self._head = destination(protocol, appid, mac) + source + tag + protocol.ethertype.to_bytes(2)
        self._appid = appid

    def wrap(self, apdu: bytes, simulated: bool = False) -> bytes:
        return self._head + _ETHERNET.pack(self._appid, 8 + len(apdu), SIMULATED * simulated, 0) + apdu


class SessionEnvelope:
    """Version 1 of the session protocol, since libiec61850 takes version 2 only with a key, as `signing` adds."""

    def __init__(self, protocol: Protocol, appid: int) -> None:
        self._id, self._tag, self._appid = protocol.session_id, protocol.payload_tag, appid
        self.number = 0

    def wrap(self, apdu: bytes, simulated: bool = False) -> bytes:
        size, number = len(apdu), self.number & 0xFFFFFFFF
        self.number = number + 1
        # Each length counts the octets that follow it: to the end of the header, or of the payload.
        head = (TRANSPORT, self._id, 24, 0x80, 22, 28 + size, number, 1, _UNUSED_KEY_ID, 6 + size)
        return _SESSION.pack(*head, self._tag, simulated, self._appid, size) + apdu


_BY_ETHERTYPE = {protocol.ethertype: protocol for protocol in Protocol}
_BY_PAYLOAD_TAG = {protocol.payload_tag: protocol for protocol in Protocol}


def past_tags(frame: bytes) -> tuple[int, int]:
    """A frame's EtherType, and where its payload starts."""
    at = 12
    while (ethertype := int.from_bytes(frame[at : at + 2])) in (VLAN, _OUTER_VLAN, HSR):
        at += 6 if ethertype == HSR else 4
    return ethertype, at + 2


def unwrap_ethernet(frame: bytes) -> list[Payload]:
    """The message in a frame, or none if it is of another protocol."""
    ethertype, at = past_tags(frame)
    if ethertype not in _BY_ETHERTYPE:
        return []
    if at + 8 > len(frame):
        raise Malformed("the header is cut short")
    appid, length, reserved, _ = _ETHERNET.unpack_from(frame, at)
    if not 8 <= length <= len(frame) - at:
        raise Malformed("the header's length does not fit the frame")
    return [Payload(_BY_ETHERTYPE[ethertype], appid, bool(reserved & SIMULATED), frame[at + 8 : at + length])]


def unwrap_session(datagram: bytes) -> list[Payload]:
    """The messages in a datagram, or none if it is of another protocol. `signing` checks its signature."""
    if len(datagram) < 32 or int.from_bytes(datagram[:2]) != TRANSPORT or datagram[2] not in (0xA1, 0xA2):
        return []
    # Stacks disagree on the header's lengths, so its size is taken from the version.
    version = int.from_bytes(datagram[14:16])
    if version not in (1, 2):
        raise Malformed(f"session version {version} is unknown")
    at = 32 if version == 1 else 31 + datagram[26]
    end = at + int.from_bytes(datagram[at - 4 : at])
    if not at < end <= len(datagram):
        raise Malformed("the payload's length does not fit the datagram")
    datagram, payloads = datagram[:end], []
    while at < end:
        # Some stacks count the APDU's length field in that length, so the APDU's own is used.
        _, _, stop = ber.read(datagram, at + 6)
        if datagram[at] not in _BY_PAYLOAD_TAG:
            raise Malformed("a payload is neither GOOSE nor SV")
        appid = int.from_bytes(datagram[at + 2 : at + 4])
        payloads.append(Payload(_BY_PAYLOAD_TAG[datagram[at]], appid, datagram[at + 1] != 0, datagram[at + 6 : stop]))
        at = stop
    return payloads


def identifier(what: str, text: str) -> bytes:
    """The octets of a name such as svID or gocbRef."""
    if not (0 < len(text) <= 129 and text.isascii() and text.isprintable()):
        raise ValueError(f"{what} must be 1 to 129 printable ASCII characters, not {text[:140]!r}")
    return text.encode()
