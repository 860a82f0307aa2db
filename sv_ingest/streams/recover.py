"""Recovers SV streams of which nothing is known: their rate, their data set and the time of each sample."""

from array import array
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from process_bus.sv.decode import ABSENT, ASDU, MALFORMED, MAX_ASDUS, Octets, Record, parse_pdu
from process_bus.sv.grid import MAX_RATE_HZ, MIN_RATE_HZ, NS, sample_index
from sv_ingest.streams.compiled import kernel
from sv_ingest.streams.layout import LETTERS, Layout, guess
from sv_ingest.streams.timing import AGREE_NS, nearest
from sv_ingest.text import printable

Integers = NDArray[np.int64]

MAX_SAMPLES = 4_000_000
MAX_STREAMS = 256

USUAL_HZ = (4000, 4800, 5760, 12_000, 12_800, 14_400, 15_360, 96_000, 100_000)
_WRAP = 1 << 16
_MESSAGE = np.dtype([("end", "i8"), ("received_ns", "i8"), ("appid", "i8"), ("simulated", "i8")])
_TAG = np.dtype([("stream", "i8"), ("received_ns", "i8"), ("first", "?")], align=True)


@dataclass(frozen=True)
class Stream:
    """Its arrays have a row for each sample, in the order received."""

    sv_id: str
    appid: int
    simulated: bool
    conf_rev: int
    frames: int
    rate_hz: int | None
    clock: str | None
    """What ties the samples to UTC: refrTm's second, or smpCnt with the receiver's. None if only the receiver does."""
    index: Integers
    """On the sample grid."""
    restarts: Integers
    """The rows at which the stream's time jumps while the receiver's does not."""
    octets: Octets
    """Of the data set."""
    layout: Layout
    synch: Integers

    @property
    def layout_doubt(self) -> str:
        return (
            f"the layout of stream {self.sv_id} cannot be told for sure from its data: {self.layout.doubt}. It is read "
            f"as {self.layout.short}; to state it, name the record as in 'FILE#{self.sv_id}=iq' ({LETTERS})"
        )

    def counts(self) -> tuple[int, int, int]:
        """How many different samples there are, how many are lost, and in how many gaps."""
        runs = [np.diff(np.sort(run)) for run in np.split(self.index, self.restarts)]
        steps = np.concatenate(runs)
        return len(runs) + int((steps > 0).sum()), int((steps[steps > 1] - 1).sum()), int((steps > 1).sum())


def recover(octets: bytearray, messages: "array[int]") -> tuple[list[Stream], int]:
    """The streams in messages laid end to end, and the number of malformed messages. Raises ValueError."""
    # Each ASDU holds the tag of its data at least once.
    data, room = np.frombuffer(octets, np.uint8), min(octets.count(0x87), MAX_SAMPLES) + MAX_ASDUS
    asdus, tags = np.zeros(room, ASDU), np.zeros(room, _TAG)
    found, malformed = _parse_all(data, np.frombuffer(messages, _MESSAGE), asdus, tags)
    if found > MAX_SAMPLES:
        raise ValueError(f"more than {MAX_SAMPLES} samples; take a shorter part")
    _, firsts, which = np.unique(tags["stream"][:found], return_index=True, return_inverse=True)
    if len(firsts) > MAX_STREAMS:
        raise ValueError(f"more than {MAX_STREAMS} streams")
    rows = (np.flatnonzero(which == number) for number in firsts.argsort())
    return [_stream(data, asdus[chosen], tags[chosen]) for chosen in rows], malformed


@kernel
def _parse_all(
    data: Octets, messages: NDArray[np.void], asdus: NDArray[np.void], tags: NDArray[np.void]
) -> tuple[int, int]:
    found = malformed = start = 0
    for m in range(len(messages)):
        message: Record = messages[m]
        total = parse_pdu(data, start, message.end, message.appid, message.simulated != 0, asdus, found)
        start = message.end
        malformed += total == MALFORMED
        for k in range(found, total):
            asdu: Record = asdus[k]
            tag: Record = tags[k]
            digest = asdu.data_size << 17 | asdu.appid << 1 | message.simulated
            for at in range(asdu.id_at, asdu.id_at + asdu.id_size):
                digest = digest * 0x100000001B3 ^ int(data[at])
            tag.stream, tag.received_ns, tag.first = digest, message.received_ns, k == found
        found = max(found, total)
        if found > MAX_SAMPLES:
            break
    return found, malformed


def _stream(data: Octets, asdus: NDArray[np.void], tags: NDArray[np.void]) -> Stream:
    first, received_ns = asdus[0], tags["received_ns"].copy()
    rate_hz, clock, index = _timeline(asdus, received_ns)
    jumps = np.abs(np.diff(index) - np.diff(received_ns) / NS * (rate_hz or 0)) > (rate_hz or _WRAP) / 2
    octets = sliding_window_view(data, first["data_size"])[asdus["data_at"]]
    return Stream(
        sv_id=printable(data[first["id_at"] : first["id_at"] + first["id_size"]].tobytes().decode("latin-1")),
        appid=int(first["appid"]),
        simulated=bool(first["simulated"]),
        conf_rev=int(first["conf_rev"]),
        frames=int(tags["first"].sum()),
        rate_hz=rate_hz,
        clock=clock,
        index=index,
        restarts=np.flatnonzero(jumps) + 1,
        octets=octets,
        layout=guess(octets),
        synch=asdus["synch"].copy(),
    )


def _timeline(asdus: NDArray[np.void], received_ns: Integers) -> tuple[int | None, str | None, Integers]:
    count, stamps_ns = asdus["count"].copy(), asdus["time_ns"]
    steps = np.diff(count)
    onward = (steps > 0) & (steps < 256)
    # Some merging units put the time of their last synchronisation in refrTm, or one time for the whole frame.
    if (asdus["time_at"] != ABSENT).all() and onward.any():
        periods_ns = np.diff(stamps_ns)[onward] / steps[onward]
        even = np.abs(periods_ns - np.median(periods_ns)) < 0.25 * np.median(periods_ns)
        if even.mean() > 0.9:
            span_ns = float(np.diff(stamps_ns)[onward][even].sum(dtype=float))
            measured_hz = steps[onward][even].sum() * float(NS) / span_ns
            # Each run of even steps adds the rounding of two stamps, 60 ns each.
            doubt = 120 * (1 + np.sqrt(len(steps) - even.sum())) / span_ns
            if rate_hz := _round_rate(measured_hz, doubt):
                counted = _by_count_and_stamp(count, stamps_ns, rate_hz)
                return rate_hz, "refrTm", sample_index(stamps_ns, rate_hz) if counted is None else counted

    top = int(count.max()) + 1
    wraps = (steps < -top / 2) & (top > 16)
    near = (np.abs(steps) < 256) & ~wraps
    span_ns = float(np.diff(received_ns)[near].sum(dtype=float))
    measured_hz = steps[near].sum() * float(NS) / span_ns if span_ns > 0 else 0.0
    rate_hz = _round_rate(measured_hz, 0.015)
    if wraps.any() and top < 0.99 * _WRAP and (top in USUAL_HZ or (top % 100 == 0 and 0.9 < measured_hz / top < 1.1)):
        rate_hz = top  # The count restarts each second, and is a better witness than the receiver's clock.
    each_second = rate_hz and top <= rate_hz and (not wraps.any() or top >= 0.9 * (rate_hz % _WRAP))
    if rate_hz and rate_hz >= MIN_RATE_HZ and each_second:
        if (counted := _by_count_and_stamp(count, stamps_ns, rate_hz)) is not None:
            return rate_hz, "refrTm", counted
        return rate_hz, "smpCnt", _best_unwrapping(count, received_ns, rate_hz)
    # A count that runs free, or restarts each cycle, or a stream too short or too slow to tell.
    index, period = np.empty_like(count), top if wraps.any() else max(top, _WRAP) * 2
    _unwrap(count, received_ns, period, (rate_hz or 0) / NS, int(count[0]), index)
    return rate_hz, None, index - index[0] + sample_index(int(received_ns[0]), rate_hz or 0)


def _by_count_and_stamp(count: Integers, stamps_ns: Integers, rate_hz: int) -> Integers | None:
    """As on a live link, the count places each sample, and a refrTm that agrees with it only picks the second."""
    if not stamps_ns.all() or count.max() >= rate_hz or stamps_ns.min() == stamps_ns.max():
        return None
    index, stamped = np.empty_like(count), sample_index(stamps_ns, rate_hz)
    _unwrap(count, stamps_ns.copy(), rate_hz, rate_hz / NS, nearest(int(count[0]), rate_hz, int(stamped[0])), index)
    return index if (np.abs(index - stamped) <= rate_hz * AGREE_NS // NS).mean() > 0.9 else None


def _round_rate(measured_hz: float, doubt: float) -> int | None:
    """A usual rate within the doubt, or else the roundest number that is."""
    if not 1 <= measured_hz <= MAX_RATE_HZ * (1 + doubt):
        return None
    usual = min(USUAL_HZ, key=lambda rate: abs(rate - measured_hz))
    rounded = (round(measured_hz, digits) for digits in range(-6, 0))
    return round(next((r for r in (usual, *rounded) if abs(r / measured_hz - 1) <= doubt), measured_hz)) or None


def _best_unwrapping(count: Integers, received_ns: Integers, rate_hz: int) -> Integers:
    """Above 65,536 Hz the first count fits several samples of a second. The right one leaves no false gap."""
    host = sample_index(int(received_ns[0]), rate_hz)
    starts = [
        (host - k + rate_hz // 2) // rate_hz * rate_hz + k
        for k in range(int(count[0]), rate_hz, _WRAP if count.max() < _WRAP else rate_hz)
    ]

    def unwrapped(start: int) -> Integers:
        index = np.empty_like(count)
        _unwrap(count, received_ns, rate_hz, rate_hz / NS, start, index)
        return index

    nearest_first = sorted(starts, key=lambda start: abs(start - host))
    return min(map(unwrapped, nearest_first), key=lambda index: np.abs(np.diff(index)).sum())


@kernel
def _unwrap(count: Integers, received_ns: Integers, period: int, per_ns: float, start: int, index: Integers) -> None:
    index[0] = start
    for k in range(1, len(count)):
        index[k] = nearest(count[k], period, index[k - 1] + int((received_ns[k] - received_ns[k - 1]) * per_ns))
