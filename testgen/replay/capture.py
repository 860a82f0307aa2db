"""Replays the Sampled Values of a capture. Its GOOSE is left out, since that could operate plant."""

import time
from collections.abc import Callable, Iterator
from contextlib import closing
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ied.config.keys import keyring_of
from ied.files import InputError
from process_bus.ber import Malformed
from process_bus.frame import SIMULATED, EthernetEnvelope, Protocol, SessionEnvelope, past_tags
from process_bus.pcap import CaptureError, Packet, read_capture
from process_bus.sender import Sender
from process_bus.sv.decode import ABSENT, ASDU, MAX_ASDUS, parse
from process_bus.sv.grid import NS
from process_bus.values import Quality
from testgen.replay.player import FAULTLESS, Batch, Impairments, Outcome, Track, play

MAX_SAMPLES = 2_000_000
MAX_OCTETS = 1 << 29
MAX_SILENCE_S = 60
_BATCH = 256
_START_NS = 50_000_000


class _Capture(NamedTuple):
    time_ns: NDArray[np.int64]
    frames: list[bytes]
    asdus: NDArray[np.void]
    rows: NDArray[np.intp]
    """The frame of each ASDU."""
    skipped: int


def replay_capture(
    path: Path,
    link: str,
    impairments: Impairments = FAULTLESS,
    on_start: Callable[[int], None] | None = None,
    keys: Path | None = None,
) -> Outcome:
    """The shift is whole seconds, so that smpCnt stays true at any rate. The start may wait up to a second for it."""
    with closing(Sender(link, keyring_of(keys))) as sender:
        try:
            capture = _load(path, sender, impairments.simulated)
        except CaptureError as error:
            raise InputError(str(error)) from None
        shift_ns = -(-(time.time_ns() + _START_NS - int(capture.time_ns[0])) // NS) * NS
        random = np.random.default_rng(impairments.seed)
        track = Track(sender, _batches(capture, shift_ns, impairments, random), impairments, random)
        if on_start:
            on_start(shift_ns)
        worst_delay_ms = play([track])
        return Outcome(shift_ns, [sender.status() | {"skipped": capture.skipped}], worst_delay_ms)


def _load(path: Path, sender: Sender, simulated: bool) -> _Capture:
    envelopes: dict[int, EthernetEnvelope | SessionEnvelope] = {}
    scratch, table = np.zeros(MAX_ASDUS, ASDU), bytearray()
    scratch_octets = scratch.view(np.uint8).data
    frames: list[bytes] = []
    times, counts, skipped, octets = [], [], 0, 0
    for packet in read_capture(path):
        before = len(frames)
        for frame in _reframed(packet, sender, envelopes, simulated):
            if (
                len(frame) <= 2048
                and (count := parse(np.frombuffer(bytearray(frame), np.uint8), sender.routable, scratch)) > 0
            ):
                times.append(packet.time_ns)
                frames.append(frame)
                counts.append(count)
                table += scratch_octets[: count * ASDU.itemsize]
                octets += len(frame)
        skipped += len(frames) == before
        if len(table) > MAX_SAMPLES * ASDU.itemsize or octets > MAX_OCTETS:
            raise InputError(f"{path}: more than {MAX_SAMPLES} samples or {MAX_OCTETS >> 20} MiB; cut it with editcap")
    if not frames:
        raise InputError(f"{path}: none of its {skipped} packets is a sound frame of Sampled Values")
    if not 0 <= min(times) <= max(times) < NS << 32:
        raise InputError(f"{path}: its packet times are not between 1970 and 2106")
    time_ns = np.maximum.accumulate(np.array(times, np.int64))  # The order of the file is kept.
    if (silence_s := np.diff(time_ns).max(initial=0) / NS) > MAX_SILENCE_S:
        raise InputError(f"{path}: has a silence of {silence_s:.0f} s, and the limit is {MAX_SILENCE_S} s")
    asdus, rows = np.frombuffer(table, ASDU), np.repeat(np.arange(len(frames)), counts)
    last = asdus[np.cumsum(counts) - 1]
    if (stamped := last["time_at"] != ABSENT).any():  # refrTm is a better clock than the capturing host's.
        lag_ns = np.sort(time_ns[stamped] - last["time_ns"][stamped])
        time_ns -= lag_ns[len(lag_ns) // 2]
    return _Capture(time_ns, frames, asdus, rows, skipped)


def _reframed(
    packet: Packet, sender: Sender, envelopes: dict[int, EthernetEnvelope | SessionEnvelope], simulated: bool
) -> list[bytes]:
    """Ethernet to Ethernet keeps its addresses and tags. Anything else is wrapped anew."""
    ethertype, at = past_tags(frame := packet.frame)
    if not sender.routable and ethertype == Protocol.SV.ethertype and any(frame[:6]):
        reserved = int.from_bytes(frame[at + 4 : at + 6]) | SIMULATED
        return [frame[: at + 4] + reserved.to_bytes(2) + frame[at + 6 :] if simulated else frame]
    try:
        payloads = [p for p in packet.payloads() if p.protocol is Protocol.SV and len(p.apdu) <= 2048]
    except Malformed:
        return []
    for payload in payloads:
        if payload.appid not in envelopes:
            envelopes[payload.appid] = sender.envelope(Protocol.SV, payload.appid)
    return [envelopes[payload.appid].wrap(payload.apdu, simulated or payload.simulated) for payload in payloads]


def _batches(capture: _Capture, shift_ns: int, how: Impairments, random: np.random.Generator) -> Iterator[Batch]:
    width = max(map(len, capture.frames))
    for begin in range(0, len(capture.frames), _BATCH):
        chosen, time_ns = capture.frames[begin : begin + _BATCH], capture.time_ns[begin : begin + _BATCH]
        octets = np.frombuffer(bytearray().join(frame.ljust(width, b"\0") for frame in chosen), np.uint8)
        span = slice(*capture.rows.searchsorted([begin, begin + _BATCH]))
        asdus, rows = capture.asdus[span], capture.rows[span] - begin
        starts = rows * width

        stamped = asdus["time_at"] != ABSENT
        seconds_at = (starts + asdus["time_at"])[stamped, None] + np.arange(4)
        seconds = octets[seconds_at].view(">u4").astype(np.int64) + shift_ns // NS
        octets[seconds_at] = seconds.astype(">u4").view(np.uint8)

        unsynced = ~how.synced(time_ns[rows] - capture.time_ns[0]) & (asdus["synch_at"] != ABSENT)
        octets[(starts + asdus["synch_at"])[unsynced]] = 0
        for bad in np.flatnonzero(random.random(len(asdus)) < how.bad_quality):
            data_at = starts[bad] + asdus["data_at"][bad]  # Each channel is taken to end in a quality word.
            octets[data_at + 7 : data_at + asdus["data_size"][bad] : 8] |= int(Quality.INVALID)
        for asdu, start in zip(asdus, starts, strict=True) if how.test else ():
            data_at = start + asdu["data_at"]
            octets[data_at + 6 : data_at + asdu["data_size"] : 8] |= int(Quality.TEST) >> 8
        yield Batch(time_ns + shift_ns, octets.reshape(-1, width), np.array([len(frame) for frame in chosen]))
