"""The data set that goes to the far station. A change of layout must raise the confRev of the control block."""

import math
import struct
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

from logic.core.double_ended import SENT
from logic.events import Arrival, Direction, FaultPhasors, PeerMessage, Poles, Reading, Shape
from logic.line.model import Line
from process_bus.goose import Quality, Unsigned, Value

_SHAPES = {1: Shape.STEP, 2: Shape.WEAK, 3: Shape.PULSE}
_CODES = {shape: code for code, shape in _SHAPES.items()}
_CONDUCTORS = "+-abc"
"""From the lowest bit of a set up."""
_FAILED_SHIFT, _UNCOMPENSATED, _TIMED = 8, 1 << 16, 1 << 17
"""A reading's stVal also tells of failed sensors. Such a reading is sent as not timed, which stops the differential of
a peer that does not know these bits, and the last bit says what it really is."""
_DISTURBED, _KNOWS_FAST, _FAST = 1 << 18, 1 << 19, 1 << 20
"""More of its bits. A fast reading is sent only to a peer that has set the second."""
_FORWARD_SHIFT, _REVERSE = 21, 1 << 26
"""And the direction, which a peer that does not know it leaves unread."""
_PHASORS, _DOUBTS = struct.Struct(">12f"), struct.Struct(">6f")
_SENT_ENOUGH_NS = 20 * 10**6
"""A fault's phasors go in an empty front, which a peer that does not know them leaves unread. If none is empty, they
take the place of the oldest, unless that came this long after their disturbance began."""
_REMEMBERED = 128
"""Every message repeats its fronts, so those of a whole station are converted once."""
_OCTETS = 64
"""The longest string of octets that a data model can declare, so a wave takes two."""
_WHEN: dict[str, Value] = {"seconds": Unsigned(0), "nanoseconds": Unsigned(0), "timed": False}
FRONT: dict[str, Value] = {
    "stVal": 0,
    **_WHEN,
    "conductors": 0,
    "firstNs": 0,
    "stepNs": 0.0,
    **dict.fromkeys(("incident1", "incident2", "outgoing1", "outgoing2"), b""),
    "paired": False,
    "pairedNs": 0,
    "distancekm": 0.0,
}
_MARKS = "lengthkm", "travelms", "ratedkV", "ratedkA"
_UNMARKED = (0.0,) * len(_MARKS)
_SAME_LINE = 0.005
READING: dict[str, Value] = {**_WHEN, "stVal": 0, **dict.fromkeys(("current1", "current2", "current3", *_MARKS), 0.0)}
"""The members by their names in the data model, as they are when empty. stVal is the shape, or the excused."""
_NO_ARRIVAL, _NO_READING = tuple(FRONT.values()), tuple(READING.values())
_EMPTY = (*_NO_ARRIVAL * SENT, *_NO_READING, Quality.GOOD)
_TYPES = [type(value) for value in _EMPTY]
_READING_AT = SENT * len(FRONT)
MEMBERS = len(_EMPTY)


def marks_of(line: Line) -> tuple[float, ...]:
    """What both ends must agree on, for their times and their per-unit values to be compared."""
    return float(line.length_km), float(line.travel_ms), float(line.rated_kv), float(line.rated_ka)


def of_another_line(values: Sequence[Any], marks: tuple[float, ...]) -> bool:
    theirs = tuple(values[-1 - len(marks) : -1])
    return theirs != _UNMARKED and not all(abs(x / own - 1) <= _SAME_LINE for x, own in zip(theirs, marks, strict=True))


def pack(
    message: PeerMessage | None = None, quality: Quality = Quality.GOOD, marks: tuple[float, ...] = _UNMARKED
) -> list[Value]:
    values: list[Value] = []
    arrivals, phasors = (message.arrivals, message.phasors) if message else ((), None)
    if phasors and len(arrivals) == SENT and arrivals[0].time_ns < phasors.time_ns + _SENT_ENOUGH_NS:
        arrivals = arrivals[1:]
    for a in arrivals:
        values += _members(a)
    if phasors and len(arrivals) < SENT:
        values += _packed(phasors)
    values += _EMPTY[len(values) : -1 - len(marks)]
    if message and (r := message.reading):
        doubts = _bits(r.failed) << _FAILED_SHIFT | _UNCOMPENSATED * (not r.compensated)
        bits = _bits(r.excused) | doubts | _TIMED * bool(doubts and r.timed)
        bits |= (_KNOWS_FAST | _DISTURBED * r.disturbed | _FAST * r.fast) * r.knows_fast
        bits |= _bits(message.direction.forward) << _FORWARD_SHIFT | _REVERSE * message.direction.reverse
        values[_READING_AT:] = [*_split(r.time_ns), r.timed and not doubts, bits, *(*r.currents, 0.0)[:3]]
    return [*values, *marks, quality]


@lru_cache(_REMEMBERED)
def _members(a: Arrival) -> tuple[Value, ...]:
    values: list[Value] = [_CODES[a.shape], *_split(a.time_ns), a.timed, _bits(a.poles), a.first_ns, a.step_ns]
    for wave in a.incident, a.outgoing:
        octets = struct.pack(f">{len(wave)}e", *wave)
        values += [octets[:_OCTETS], octets[_OCTETS:]]
    return *values, a.paired_ns is not None, (a.paired_ns or a.time_ns) - a.time_ns, a.distance_km or 0.0


def unpack(values: Sequence[Any]) -> PeerMessage:
    """Raises ValueError for anything that a relay would not have sent."""
    if list(map(type, values)) != _TYPES:
        raise ValueError("the members have the wrong types")
    arrivals, phasors = _fronts(tuple(values[:_READING_AT]))
    seconds, nanoseconds, timed, bits, *currents = values[_READING_AT : -1 - len(_MARKS)]
    if not math.isfinite(sum(currents)):
        raise ValueError("a current is out of range")
    marks = _named(bits), _named(bits >> _FAILED_SHIFT), not bits & _UNCOMPENSATED
    more = bool(bits & _DISTURBED), bool(bits & _KNOWS_FAST), bool(bits & _FAST)
    timed |= bool(bits & _TIMED)
    reading = Reading(_join(seconds, nanoseconds), timed, tuple(currents), *marks, *more) if seconds else None
    direction = Direction(_named(bits >> _FORWARD_SHIFT), bool(bits & _REVERSE))
    return PeerMessage(0, arrivals, reading, direction, phasors)


@lru_cache(_REMEMBERED)
def _fronts(values: tuple[Any, ...]) -> tuple[tuple[Arrival, ...], FaultPhasors | None]:
    fronts = [values[at : at + len(FRONT)] for at in range(0, _READING_AT, len(FRONT))]
    empty = (dict(zip(FRONT, front, strict=True)) for front in fronts if not front[0])
    return tuple(_arrival(*front) for front in fronts if front[0]), _phasors(next(empty, FRONT))


def _packed(phasors: FaultPhasors) -> list[Value]:
    before, during = (
        _PHASORS.pack(*(x for z in each for x in (z.real, z.imag))) for each in (phasors.before, phasors.during)
    )
    front = FRONT | dict(zip(("seconds", "nanoseconds"), _split(phasors.time_ns), strict=True))
    return list(
        (front | {"incident1": before, "incident2": during, "outgoing1": _DOUBTS.pack(*phasors.doubts)}).values()
    )


def _phasors(front: dict[str, Any]) -> FaultPhasors | None:
    octets = front["incident1"], front["incident2"], front["outgoing1"]
    if tuple(map(len, octets)) != (_PHASORS.size, _PHASORS.size, _DOUBTS.size):
        return None
    *parts, doubts = _PHASORS.unpack(octets[0]), _PHASORS.unpack(octets[1]), _DOUBTS.unpack(octets[2])
    if not math.isfinite(sum(map(sum, (*parts, doubts)))):
        raise ValueError("a phasor is out of range")
    before, during = (tuple(map(complex, each[::2], each[1::2])) for each in parts)
    return FaultPhasors(_join(front["seconds"], front["nanoseconds"]), before, during, doubts)


def _arrival(*values: Any) -> Arrival:
    code, seconds, nanoseconds, timed, poles, first_ns, step_ns, *halves, paired, paired_ns, km = values
    incident, outgoing = b"".join(halves[:2]), b"".join(halves[2:])
    if code not in _SHAPES or not math.isfinite(km):
        raise ValueError("a shape or a distance is out of range")
    if len(incident) != len(outgoing) or len(incident) % 2 or not 16 <= len(incident) <= 128:
        raise ValueError("a front must have 8 to 64 samples")
    b, f = (struct.unpack(f">{len(wave) // 2}e", wave) for wave in (incident, outgoing))
    if not (500 <= step_ns <= 1e6 and 0 < -first_ns < len(b) * step_ns and math.isfinite(sum(b) + sum(f))):
        raise ValueError("a front's samples are out of range")
    time_ns = _join(seconds, nanoseconds)
    pair = (time_ns + paired_ns, km) if paired else (None, None)
    return Arrival(time_ns, timed, _SHAPES[code], _named(poles), first_ns, step_ns, b, f, *pair)


def _split(time_ns: int) -> list[Value]:
    """A UtcTime would round to 60 ns, which is 9 m."""
    return [Unsigned(part) for part in divmod(time_ns, 10**9)]


def _join(seconds: int, nanoseconds: int) -> int:
    if seconds >> 32 or nanoseconds >= 10**9:
        raise ValueError("a time is out of range")
    return seconds * 10**9 + nanoseconds


def _bits(conductors: Poles) -> int:
    return sum(1 << _CONDUCTORS.index(name) for name in conductors)


@lru_cache(_REMEMBERED)
def _named(bits: int) -> Poles:
    return tuple(name for k, name in enumerate(_CONDUCTORS) if bits >> k & 1)
