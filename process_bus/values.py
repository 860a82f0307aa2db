"""The values of a data set, and their encoding as MMS Data."""

import functools
import math
import struct
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from enum import IntFlag
from typing import Any, TypeAlias

from process_bus import ber
from process_bus.ber import Malformed

MAX_DEPTH = 8

# The quality octet of a time. Its low five bits say how many bits of the fraction are good.
CLOCK_FAILURE, CLOCK_NOT_SYNCHRONISED = 0x40, 0x20
TIME_GOOD = 20
"""Good to 2⁻²⁰ s, or 1 µs."""
TIME_UNSYNCHRONISED = CLOCK_NOT_SYNCHRONISED | 0x1F


class Unsigned(int):
    """An integer that is sent as unsigned."""


class Quality(IntFlag):
    """The 13 quality bits, numbered as in an SV quality word."""

    GOOD = 0
    RESERVED = 0x1
    """Some stacks use it for invalid."""
    INVALID = 0x2
    QUESTIONABLE = 0x3
    OVERFLOW = 0x4
    OLD_DATA = 0x80
    TEST = 0x800


UNUSABLE = int(Quality.QUESTIONABLE | Quality.TEST)
"""Protection must not act on a value with any of these bits."""


@dataclass(frozen=True, slots=True)
class BitString:
    bits: str
    """In the order sent: a closed breaker is "10"."""


@dataclass(frozen=True, slots=True)
class UtcTime:
    """Sent with a resolution of 2⁻²⁴ s, or 60 ns."""

    time_ns: int
    quality: int = TIME_GOOD

    @property
    def synced(self) -> bool:
        return not self.quality & (CLOCK_FAILURE | CLOCK_NOT_SYNCHRONISED)


@dataclass(frozen=True, slots=True)
class Opaque:
    """A member of a type that is carried but not interpreted."""

    tag: int
    content: bytes


Value: TypeAlias = "bool | int | float | str | bytes | BitString | UtcTime | Opaque | tuple[Value, ...] | list[Value]"
"""A tuple is a structure, and a list an array."""


def encode_time(time_ns: int, quality: int) -> bytes:
    return ((((time_ns << 24) + 500_000_000) // 1_000_000_000) << 8 | quality).to_bytes(8)


def decode_time(content: bytes) -> UtcTime:
    if len(content) != 8:
        raise Malformed("a time does not have 8 octets")
    return UtcTime((int.from_bytes(content[:7]) * 1_000_000_000 + (1 << 23)) >> 24, content[7])


def encode_values(values: Iterable[Value]) -> bytes:
    return b"".join(map(encode_value, values))


def encode_value(value: Value) -> bytes:
    return _ENCODERS.get(type(value), _encode_scalar)(value)


def decode_values(data: bytes, depth: int = 0) -> list[Value]:
    if depth > MAX_DEPTH:
        raise Malformed(f"structures are nested more than {MAX_DEPTH} deep")
    return [decode_value(tag, content, depth) for tag, content in ber.elements(data)]


def decode_value(tag: int, content: bytes, depth: int = 0) -> Value:
    if tag in (0xA1, 0xA2):
        members = decode_values(content, depth + 1)
        return members if tag == 0xA1 else tuple(members)
    if tag not in _DECODERS:
        return Opaque(tag, content)
    shortest, longest, decode = _DECODERS[tag]
    if not shortest <= len(content) <= longest:
        raise Malformed(f"a value with tag {tag:#x} has {len(content)} octets")
    return decode(content)


def _encode_scalar(value: Any) -> bytes:
    """numpy's scalars and integer enumerations stand for the plain value."""
    if isinstance(value, int):
        return ber.integer(0x85, int(value))
    if hasattr(value, "item"):
        return encode_values([value.item()])
    raise TypeError(f"a data set cannot hold a {type(value).__name__}")


def _encode_float(value: float) -> bytes:
    try:
        return b"\x87\x05\x08" + struct.pack(">f", value)
    except OverflowError:
        return _encode_float(math.copysign(math.inf, value))


def _decode_float(content: bytes) -> float:
    if len(content) not in (5, 9):
        raise Malformed("a float is neither 32 nor 64 bits")
    return float(struct.unpack(">f" if len(content) == 5 else ">d", content[1:])[0])


def _encode_bits(bits: str) -> bytes:
    unused = -len(bits) % 8
    return ber.element(0x84, bytes([unused]) + (int(bits or "0", 2) << unused).to_bytes((len(bits) + 7) // 8))


@functools.lru_cache(64)
def _decode_bits(content: bytes) -> BitString | Quality:
    size = 8 * (len(content) - 1) - content[0]
    if content[0] > 7 or size < 0:
        raise Malformed("a bit string has too many unused bits")
    bits = "".join(f"{octet:08b}" for octet in content[1:])[:size]
    return Quality(int(bits[::-1], 2)) if size == 13 else BitString(bits)


_ENCODERS: dict[type, Callable[[Any], bytes]] = {
    bool: (b"\x83\x01\x00", b"\x83\x01\x01").__getitem__,
    int: lambda value: ber.integer(0x85, value),
    Unsigned: lambda value: ber.integer(0x86, value),
    float: _encode_float,
    bytes: lambda value: ber.element(0x89, value),
    str: lambda value: ber.element(0x8A if value.isascii() else 0x90, value.encode()),
    Quality: functools.cache(lambda value: _encode_bits(f"{value:013b}"[:-14:-1])),
    BitString: lambda value: _encode_bits(value.bits),
    UtcTime: lambda value: b"\x91\x08" + encode_time(value.time_ns, value.quality),
    Opaque: lambda value: ber.element(value.tag, value.content),
    list: lambda value: ber.element(0xA1, encode_values(value)),
    tuple: lambda value: ber.element(0xA2, encode_values(value)),
}

# By tag: the fewest and most octets, and the decoder.
_DECODERS: dict[int, tuple[int, int, Callable[[bytes], Value]]] = {
    0x83: (1, 1, any),
    0x84: (1, 0xFFFF, _decode_bits),
    0x85: (1, 16, lambda content: int.from_bytes(content, signed=True)),
    0x86: (1, 16, lambda content: Unsigned(int.from_bytes(content))),
    0x87: (5, 9, _decode_float),
    0x89: (0, 0xFFFF, bytes),
    0x8A: (0, 0xFFFF, lambda content: content.decode("latin-1")),
    0x90: (0, 0xFFFF, lambda content: content.decode(errors="replace")),
    0x91: (8, 8, decode_time),
}
