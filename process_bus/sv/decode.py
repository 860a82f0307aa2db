"""The compiled SV parser. It copies nothing: it says where in a frame the parts of each ASDU are.

Every read is preceded by a check against the end of what holds it, since compiled code has no other.
"""

import sys
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import njit, types
from numba.extending import intrinsic
from numpy.typing import NDArray

from process_bus.frame import HSR, SIMULATED, TRANSPORT, VLAN, Protocol
from process_bus.sv.grid import NS

kernel = njit(cache=True, error_model="numpy", _nrt=False, nogil=True)
"""For code that allocates nothing, and so can do without the atomic reference counts of arrays."""
small_kernel = njit(error_model="numpy", _nrt=False, forceinline=True)
"""For what is done several times for each sample, and costs less than a call with an array."""

Octets: TypeAlias = NDArray[np.uint8]
Record: TypeAlias = Any
"""One element of a structured array, whose fields compiled code reads as attributes."""

ABSENT = -1
ASDU = np.dtype(
    [
        ("appid", "i8"),
        ("simulated", "?"),
        ("id_at", "i8"),
        ("id_size", "i8"),
        ("count", "i8"),
        ("conf_rev", "i8"),
        ("time_at", "i8"),  # of refrTm, or ABSENT
        ("time_ns", "i8"),  # 0 if there is none
        ("synch_at", "i8"),  # of smpSynch, or ABSENT
        ("synch", "i8"),
        ("data_at", "i8"),
        ("data_size", "i8"),
    ],
    align=True,
)
MAX_ASDUS = 256
"""More than fit in a frame of 2048 octets."""
MALFORMED, FOREIGN = -1, -2

_ETHERTYPE, _SESSION_ID, _PAYLOAD_TAG = Protocol.SV.ethertype, Protocol.SV.session_id, Protocol.SV.payload_tag


@kernel
def parse(frame: Octets, routable: bool, asdus: NDArray[np.void]) -> int:
    """Fills `asdus` and returns how many there are, or MALFORMED or FOREIGN. A frame is taken whole or not at all."""
    return int(_session(frame, asdus) if routable else _ethernet(frame, asdus))


def _reader(octets: int) -> Any:
    @intrinsic
    def read(_: Any, frame: Any, at: Any) -> Any:
        def build(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
            first = builder.gep(context.make_array(frame)(context, builder, arguments[0]).data, [arguments[1]])
            word = builder.load(builder.bitcast(first, ir.IntType(8 * octets).as_pointer()), align=1)
            return builder.zext(
                builder.bswap(word) if octets > 1 and sys.byteorder == "little" else word, ir.IntType(64)
            )

        return types.int64(frame, types.intp), build

    return read


_read_1, _read_2, _read_4 = map(_reader, (1, 2, 4))


@small_kernel
def number(frame: Octets, at: int, size: int) -> int:
    """Big-endian and unsigned. The usual sizes take one instruction."""
    if size == 2 or size == 4:
        return int(_read_4(frame, at) if size == 4 else _read_2(frame, at))
    value = 0
    for k in range(at, at + size):
        value = value << 8 | _read_1(frame, k)
    return value


@kernel
def _ethernet(frame: Octets, asdus: NDArray[np.void]) -> int:
    at, ethertype = 8, VLAN
    while ethertype in (VLAN, HSR):
        at += 4 if ethertype == VLAN else 6
        if at + 2 > len(frame):
            return MALFORMED
        ethertype = number(frame, at, 2)
    if ethertype != _ETHERTYPE:
        return FOREIGN
    at += 2
    if at + 8 > len(frame):
        return MALFORMED
    end = at + number(frame, at + 2, 2)
    if end > len(frame):
        return MALFORMED
    return int(parse_pdu(frame, at + 8, end, number(frame, at, 2), number(frame, at + 4, 2) & SIMULATED != 0, asdus, 0))


@kernel
def _session(frame: Octets, asdus: NDArray[np.void]) -> int:
    """Reads the layout that `frame.unwrap_session` explains."""
    if len(frame) < 32 or number(frame, 0, 2) != TRANSPORT or frame[2] != _SESSION_ID:
        return FOREIGN
    version = number(frame, 14, 2)
    at = 32 if version == 1 else 31 + number(frame, 26, 1)
    if not 1 <= version <= 2 or at > len(frame):
        return MALFORMED
    end = at + number(frame, at - 4, 4)
    if not at < end <= len(frame):
        return MALFORMED
    found = 0
    while at < end and found != MALFORMED:
        tag, _, stop = _element(frame, at + 6, end)
        if tag == MALFORMED or frame[at] != _PAYLOAD_TAG:
            return MALFORMED
        found = parse_pdu(frame, at + 6, stop, number(frame, at + 2, 2), frame[at + 1] != 0, asdus, found)
        at = stop
    return found


@kernel
def parse_pdu(
    frame: Octets, at: int, end: int, appid: int, simulated: bool, asdus: NDArray[np.void], found: int
) -> int:
    """Adds the ASDUs of the message at `at` to the `found` already in `asdus`, and returns the sum or MALFORMED."""
    tag, at, end = _element(frame, at, end)
    if tag != 0x60:
        return MALFORMED
    tag, start, at = _element(frame, at, end)
    if tag != 0x80 or not 1 <= at - start <= 4:
        return MALFORMED
    expected = found + number(frame, start, at - start)
    while tag != 0xA2:  # An optional security field may come first.
        tag, start, at = _element(frame, at, end)
        if tag == MALFORMED:
            return MALFORMED
    at, end = start, at
    if at == end:
        return MALFORMED
    while at < end:
        tag, start, at = _element(frame, at, end)
        if tag != 0x30 or found == len(asdus) or not _asdu(frame, start, at, asdus[found]):
            return MALFORMED
        asdu: Record = asdus[found]
        asdu.appid, asdu.simulated = appid, simulated
        found += 1
    return found if found == expected else MALFORMED


@small_kernel
def _asdu(frame: Octets, at: int, end: int, asdu: Record) -> bool:
    """datSet, smpRate, smpMod, gmIdentity and whatever a later edition adds are stepped over."""
    asdu.id_at = asdu.count = asdu.conf_rev = asdu.time_at = asdu.synch_at = asdu.data_at = ABSENT
    asdu.synch = asdu.time_ns = 0
    while at < end:
        tag, start, at = _element(frame, at, end)
        size = at - start
        if tag == 0x80:
            asdu.id_at, asdu.id_size = start, size
        elif tag == 0x82 and 1 <= size <= 4:
            asdu.count = number(frame, start, size)
        elif tag == 0x83 and 1 <= size <= 5:
            asdu.conf_rev = number(frame, start, size)
        elif tag == 0x84 and size == 8:
            asdu.time_at = start
            asdu.time_ns = number(frame, start, 4) * NS + (((number(frame, start + 4, 4) >> 8) * NS + (1 << 23)) >> 24)
        elif tag == 0x85 and 1 <= size <= 4:
            asdu.synch_at, asdu.synch = at - 1, number(frame, start, size)
        elif tag == 0x87:
            asdu.data_at, asdu.data_size = start, size
        elif tag == MALFORMED or 0x82 <= tag <= 0x85:
            return False
    return bool(asdu.id_at != ABSENT and asdu.count != ABSENT and asdu.data_at != ABSENT)


@small_kernel
def _element(frame: Octets, at: int, end: int) -> tuple[int, int, int]:
    """The tag of the BER element at `at`, or MALFORMED, and where its content starts and ends."""
    if at + 2 > end:
        return MALFORMED, end, end
    size, start = number(frame, at + 1, 1), at + 2
    if size & 0x80:
        octets = size & 0x7F
        if not 1 <= octets <= 4 or start + octets > end:
            return MALFORMED, end, end
        size, start = number(frame, start, octets), start + octets
    if start + size > end:
        return MALFORMED, end, end
    return number(frame, at, 1), start, start + size
