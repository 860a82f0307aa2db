"""The GOOSE message and its octets."""

from bisect import bisect
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import lru_cache

from process_bus import ber
from process_bus.ber import Malformed
from process_bus.frame import MAX_APDU, identifier
from process_bus.values import UtcTime, Value, decode_time, decode_value, decode_values

_PDU = 0x61
_GOCB_REF, _TTL, _DATASET, _GO_ID, _T, _ST_NUM, _SQ_NUM, _SIMULATION, _CONF_REV, _NDS_COM, _ENTRIES = range(0x80, 0x8B)
_ALL_DATA = 0xAB


@dataclass(frozen=True, slots=True)
class Message:
    gocb_ref: str
    ttl_ms: int
    """Time allowed to live."""
    dataset: str
    go_id: str
    t: UtcTime
    """When the state changed."""
    st_num: int
    sq_num: int
    simulation: bool
    conf_rev: int
    nds_com: bool
    values: tuple[Value, ...]
    data: bytes = field(repr=False)
    """The values as they were sent. Unlike them it compares exactly, NaN included."""


class Encoder:
    """Encodes the messages of one control block, whose constant fields are encoded once."""

    def __init__(self, gocb_ref: str, dataset: str, go_id: str, conf_rev: int, simulated: bool = False) -> None:
        if not 0 <= conf_rev <= 0xFFFFFFFF:
            raise ValueError(f"confRev is 0 to 4294967295, not {conf_rev}")
        self._reference = ber.element(_GOCB_REF, identifier("gocbRef", gocb_ref))
        names = ber.element(_DATASET, identifier("datSet", dataset)) + ber.element(_GO_ID, identifier("goID", go_id))
        self._names = names + ber.header(_T, 8)
        flags = {_SIMULATION: int(simulated), _CONF_REV: conf_rev, _NDS_COM: 0}
        self._flags = b"".join(ber.integer(tag, value) for tag, value in flags.items())
        # 40 octets cover the headers and the four numbers at their longest, so a state that fits once always fits.
        self.room = MAX_APDU - len(self._reference + self._names + self._flags) - 40
        self._constant = lru_cache(32)(self._around)

    def heads(self, ttl_ms: int, st_num: int, sq_num: int, members: int, size: int) -> tuple[bytes, bytes]:
        """What comes before the 8 octets of the time, and between them and the `size` octets of the values."""
        before, after = self._constant(ttl_ms, members, size)
        between = ber.integer(_ST_NUM, st_num) + ber.integer(_SQ_NUM, sq_num) + after
        return ber.header(_PDU, len(before) + 8 + len(between) + size) + before, between

    def _around(self, ttl_ms: int, members: int, size: int) -> tuple[bytes, bytes]:
        """The fields before the time, and those after the two counters."""
        if size > self.room:
            raise ValueError(f"the data set takes {size} octets, and a frame has room for {self.room}")
        before = self._reference + ber.integer(_TTL, ttl_ms) + self._names
        return before, self._flags + ber.integer(_ENTRIES, members) + ber.header(_ALL_DATA, size)


class DataDecoder:
    """Of one control block. Most messages repeat the last, or change its end, so it decodes from the first change."""

    def __init__(self) -> None:
        self._data, self._values, self._ends = b"", tuple[Value, ...](), [0]

    def decode(self, data: bytes) -> tuple[Value, ...]:
        if data != self._data:
            size = min(len(data), len(self._data))
            changes = int.from_bytes(data[:size]) ^ int.from_bytes(self._data[:size])
            kept = bisect(self._ends, size - (changes.bit_length() + 7) // 8) - 1
            values, ends = [], self._ends[: kept + 1]
            while ends[-1] < len(data):
                tag, start, end = ber.read(data, ends[-1])
                values.append(decode_value(tag, data[start:end]))
                ends.append(end)
            self._data, self._values, self._ends = data, (*self._values[:kept], *values), ends
        return self._values


def decode(apdu: bytes, values_of: Callable[[bytes], Sequence[Value]] = decode_values) -> Message:
    tag, start, end = ber.read(apdu, 0)
    if tag != _PDU:
        raise Malformed("not a GOOSE message")
    fields = dict(ber.elements(apdu[start:end]))
    try:
        values = tuple(values_of(fields[_ALL_DATA]))
        if len(values) != _number(fields[_ENTRIES]):
            raise Malformed("numDatSetEntries is not the number of values")
        return Message(
            gocb_ref=fields[_GOCB_REF].decode("latin-1"),
            ttl_ms=_number(fields[_TTL]),
            dataset=fields[_DATASET].decode("latin-1"),
            go_id=fields.get(_GO_ID, b"").decode("latin-1"),
            t=decode_time(fields[_T]),
            st_num=_number(fields[_ST_NUM]),
            sq_num=_number(fields[_SQ_NUM]),
            simulation=any(fields.get(_SIMULATION, b"")),
            conf_rev=_number(fields[_CONF_REV]),
            nds_com=any(fields.get(_NDS_COM, b"")),
            values=values,
            data=fields[_ALL_DATA],
        )
    except KeyError as error:
        raise Malformed(f"the field with tag {error.args[0]:#x} is missing") from None


def _number(content: bytes) -> int:
    """Read as unsigned, since some devices leave out the leading zero."""
    number = int.from_bytes(content)
    if not content or number > 0xFFFFFFFF:
        raise Malformed("a number is empty or has more than 32 bits")
    return number
