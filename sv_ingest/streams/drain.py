"""The compiled loop that takes frames from the kernel's memory to their streams."""

import math
import socket
import time
from functools import cache
from typing import Any

import numpy as np
from numba import carray, njit, types
from numba.cpython.unsafe.numbers import trailing_zeros
from numba.extending import intrinsic
from numpy.typing import NDArray

from process_bus.buffers import FILLED, RING_HEADER, SLOT
from process_bus.prp import SUFFIX, TRAILER
from process_bus.sv.decode import (
    ABSENT,
    ASDU,
    FOREIGN,
    MALFORMED,
    MAX_ASDUS,
    Octets,
    Record,
    number,
    parse,
    small_kernel,
)
from process_bus.sv.grid import NS
from process_bus.values import CLOCK_FAILURE, CLOCK_NOT_SYNCHRONISED, TIME_GOOD
from sv_ingest.streams.compiled import c_function, kernel
from sv_ingest.streams.senders import compare_followed, compare_other, is_followed
from sv_ingest.streams.sequence import admit, expire, forget
from sv_ingest.streams.state import (
    ANY,
    BY_HOST,
    FRAMES_PER_POLL,
    GLOBAL,
    HEARD,
    HOLDOVER,
    LINK,
    MAX_HEARD,
    MAX_ID,
    MAX_STREAMS,
    PRP_SLOTS,
    SAMPLES_PER_POLL,
    STREAM,
)
from sv_ingest.streams.timing import follow, place

_HOLDOVER_MS = 10
"""A clock drifts by nanoseconds in this time, and libiec61850 leaves stray flags in some ASDUs of a frame."""
_FNV_PRIME = 0x100000001B3
_TRUNCATED = int(socket.MSG_TRUNC)

Records = NDArray[np.void]

RING_PORT = np.dtype(
    [(name, "i8") for name in "frames slots cursor link streams heard asdus taken holding second ns".split()]
)
"""The addresses of a ring and of its receiver's arrays; what the last drain did; and room for a struct timespec."""
_TIME_AT = RING_PORT.fields["second"][1]  # type: ignore[index]
_clock_gettime = types.ExternalFunction("clock_gettime", types.intc(types.intc, types.uintp))


@intrinsic
def _memory(_: Any, address: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], context.get_value_type(types.voidptr))

    return types.voidptr(address), emit


@intrinsic
def _fence(_: Any) -> Any:
    """Orders reads of a slot between the kernel's handing it over and our handing it back. It is free on x86."""

    def emit(context: Any, builder: Any, *_: Any) -> Any:
        builder.fence("acq_rel")
        return context.get_dummy_value()

    return types.none(), emit


@cache
def ring_drain() -> Any:
    """Compiled or loaded when it is first wanted. It takes the address of a RING_PORT."""
    return c_function(_drain_ring, RING_PORT)


def _drain_ring(ports: Any) -> None:
    records = carray(ports, 1)
    port: Record = records[0]
    frames, headers = (
        carray(_memory(port.frames), (port.slots, SLOT), np.uint8),
        carray(_memory(port.frames), port.slots, RING_HEADER),
    )
    cursor, link = carray(_memory(port.cursor), 1, np.int64), carray(_memory(port.link), 1, LINK)[0]
    streams, heard = carray(_memory(port.streams), MAX_STREAMS, STREAM), carray(_memory(port.heard), MAX_HEARD, HEARD)
    asdus = carray(_memory(port.asdus), MAX_ASDUS, ASDU)
    # The clock is read first, so that a pause after the last frame does not count as time waited for the next.
    _clock_gettime(time.CLOCK_REALTIME, records.ctypes.data + np.uintp(_TIME_AT))
    port.taken, port.holding = _take_slots(
        frames, headers, cursor, link, streams, heard, asdus, port.second * NS + port.ns
    )


@njit(error_model="numpy", _nrt=False)
def _take_slots(
    frames: Octets,
    headers: Records,
    cursor: NDArray[np.int64],
    link: Record,
    streams: Records,
    heard: Records,
    asdus: Records,
    now_ns: int,
) -> tuple[int, bool]:
    taken = samples = 0
    while headers[cursor[0]].status & FILLED:
        _fence()
        header: Record = headers[cursor[0]]
        received_ns = int(header.second) * NS + int(header.ns)
        if taken == FRAMES_PER_POLL or samples >= SAMPLES_PER_POLL:
            now_ns = received_ns  # What a stream waits for may be among the frames left.
            break
        frame = frames[cursor[0]][header.frame_at : header.frame_at + header.kept]
        if not (link.paired and _second_copy(link, frame, int(header.interface == link.lan_b))):
            cut = header.kept < header.octets
            samples += take_frame(frame, False, 0, cut, received_ns, link, streams, heard, asdus)
        _fence()
        header.status = 0
        cursor[0] = (cursor[0] + 1) % len(headers)
        taken += 1
    return taken, expire_all(link, streams, now_ns)


@kernel
def _second_copy(link: Record, frame: Octets, path: int) -> bool:
    """As `prp.Duplicates`. Of two frames that want one slot a copy gets by, and the sequence drops it."""
    link.path_frames[path] += 1
    if len(frame) < TRAILER or number(frame, len(frame) - 2, 2) != SUFFIX:
        return False
    digest = 1
    for k in range(len(frame) - 4):
        digest = (digest ^ int(frame[k])) * _FNV_PRIME
    slot = (number(frame, len(frame) - TRAILER, 2) + 97 * number(frame, 9, 3)) % PRP_SLOTS
    second = link.first_copies[slot] == digest << 1 | (1 - path)
    link.first_copies[slot] = 0 if second else digest << 1 | path
    return bool(second)


@kernel
def drain_datagrams(
    frames: Octets,
    headers: Records,
    stamps: Records,
    senders: NDArray[np.int64],
    links: Records,
    streams: Records,
    heard: Records,
    asdus: Records,
    waiting: int,
    now_ns: int,
) -> tuple[int, bool]:
    """The number of frames taken, and whether a stream holds samples back."""
    link: Record = links[0]
    for k in range(waiting):
        received_ns = stamps[k].second * NS + stamps[k].ns
        cut = headers[k].flags & _TRUNCATED != 0
        sender = 0
        for word in senders[k]:
            sender = (sender ^ word) * _FNV_PRIME
        take_frame(frames[k][: headers[k].octets], True, sender, cut, received_ns, link, streams, heard, asdus)
        if k == len(headers) - 1:
            now_ns = received_ns  # What a stream waits for may be in the next batch.
    return waiting, expire_all(link, streams, now_ns)


@kernel
def expire_all(link: Record, streams: Records, now_ns: int) -> bool:
    holding = False
    for k in range(link.streams):
        expire(streams[k], now_ns)
        holding |= streams[k].held > 0
    return holding


@kernel
def take_frame(
    frame: Octets,
    routable: bool,
    sender: int,
    cut: bool,
    received_ns: int,
    link: Record,
    streams: Records,
    heard: Records,
    asdus: Records,
) -> int:
    """Returns the number of ASDUs. `sender` is that of a datagram; an Ethernet frame names its own."""
    link.frames += 1
    if cut:
        link.oversized += 1
        return 0
    found: int = parse(frame, routable, asdus)
    link.malformed += found == MALFORMED
    link.foreign += found == FOREIGN
    sender, wanted = sender if routable or found <= 0 else number(frame, 6, 6), 0
    for a in range(found):
        asdu: Record = asdus[a]
        if a == 0 or not _same_stream(frame, asdu, asdus[a - 1]):
            wanted = 0  # A bit for each stream.
            for k in range(link.streams):
                s: Record = streams[k]
                if s.appid in (ANY, asdu.appid) and s.id_size == asdu.id_size and _same_id(s, frame, asdu):
                    wanted |= 1 << k
        left = wanted
        while left:
            _take_sample(streams[trailing_zeros(left)], frame, asdu, sender, received_ns, a == 0)
            left &= left - 1
        if not wanted:
            link.not_subscribed += 1
            _note_heard(link, heard, frame, asdu)
    return max(found, 0)


@small_kernel
def _take_sample(s: Record, frame: Octets, asdu: Record, sender: int, received_ns: int, starts_frame: bool) -> None:
    if asdu.simulated and s.await_twin and not s.on_twin:
        s.on_twin = True
        forget(s)
    if asdu.simulated != s.on_twin:
        s.simulated += asdu.simulated
        s.not_simulated += s.on_twin
    elif s.expected_conf_rev not in (ANY, asdu.conf_rev):
        s.conf_rev += 1
    elif asdu.data_size < s.data_size:
        s.too_few_channels += 1
    elif not is_followed(s, sender, received_ns):
        compare_other(s, sender, place(s, asdu, received_ns), _digest(s, frame, asdu))
    else:
        index = follow(s, asdu, received_ns)
        if index == ABSENT:
            s.count_beyond_rate += 1
            return
        _read_channels(s, frame, asdu)
        compare_followed(s, index)
        expire(s, received_ns)
        admit(s, index, received_ns, starts_frame)


@small_kernel
def _read_channels(s: Record, frame: Octets, asdu: Record) -> None:
    s.good, s.synch, s.digest = True, asdu.synch, _digest(s, frame, asdu)
    stamped = asdu.time_ns != 0 and s.timed_by != BY_HOST  # Otherwise refrTm is not of the sampling clock.
    if s.synch == GLOBAL and stamped and _in_holdover(s, number(frame, asdu.time_at + 7, 1)):
        s.synch = HOLDOVER
    for k in range(s.channels):
        at = asdu.data_at + s.offsets[k]
        word = number(frame, at, 4)
        value = float(np.uint32(word).view(np.float32)) if s.floats else float(np.int32(word))
        finite = math.isfinite(value)
        good = finite and not (s.has_quality and number(frame, at + 4, 4) & s.unusable)
        if k < s.needed:
            s.good &= good
        if not (good or (finite and k < s.needed)):  # What is not finite would stay in every filter that it met.
            value = 0.0
        s.sample[k] = value * s.scales[k]


@small_kernel
def _digest(s: Record, frame: Octets, asdu: Record) -> int:
    digest = 0
    for k in range(s.channels):
        digest = (digest ^ number(frame, asdu.data_at + s.offsets[k], 4)) * _FNV_PRIME
    return digest


@small_kernel
def _in_holdover(s: Record, quality: int) -> bool:
    """smpSynch stays global for a while after the source is lost, but the quality of refrTm tells at once.

    Some devices state a poor accuracy whatever their state, so only a fall from their own best counts.
    """
    accuracy = quality & 0x1F
    if accuracy <= 24:  # Above that it is not stated.
        s.best_accuracy = max(s.best_accuracy, min(accuracy, TIME_GOOD))
    poor = quality & (CLOCK_FAILURE | CLOCK_NOT_SYNCHRONISED) != 0 or accuracy < s.best_accuracy
    s.poor_times = s.poor_times + 1 if poor else 0
    return bool(s.poor_times * 1000 > _HOLDOVER_MS * s.rate_hz)


@small_kernel
def _same_stream(frame: Octets, one: Record, other: Record) -> bool:
    if one.appid != other.appid or one.id_size != other.id_size:
        return False
    differences = 0
    for k in range(one.id_size):
        differences |= number(frame, one.id_at + k, 1) ^ number(frame, other.id_at + k, 1)
    return differences == 0


@kernel
def _same_id(known: Record, frame: Octets, asdu: Record) -> bool:
    differences = 0
    for k in range(known.id_size):
        differences |= known.sv_id[k] ^ frame[asdu.id_at + k]
    return differences == 0


@kernel
def _note_heard(link: Record, heard: Records, frame: Octets, asdu: Record) -> None:
    size = min(asdu.id_size, MAX_ID)
    for k in range(link.heard):
        if heard[k].appid == asdu.appid and heard[k].id_size == size and _same_id(heard[k], frame, asdu):
            heard[k].samples += 1
            return
    if link.heard < len(heard):
        entry: Record = heard[link.heard]
        entry.appid, entry.id_size, entry.samples = asdu.appid, size, 1
        for k in range(size):
            entry.sv_id[k] = frame[asdu.id_at + k]
        link.heard += 1
