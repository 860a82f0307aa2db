"""Summaries of a capture, and of what is on a link now."""

import math
import select
import time
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ied.commands.inspect.documents import stamp
from ied.files import InputError
from process_bus.ber import Malformed
from process_bus.frame import unwrap_ethernet, unwrap_session
from process_bus.goose.tally import ControlBlock
from process_bus.link import Listener, Udp, checked_link
from process_bus.values import BitString, Opaque, Quality, UtcTime, Value
from sv_ingest.records.survey import MAX_SV_OCTETS, Survey, survey_capture

if TYPE_CHECKING:
    from sv_ingest.streams.recover import Stream

MAX_SECONDS = 30


def of_capture(path: Path) -> dict[str, Any]:
    return {"kind": "capture", **_summary(*survey_capture(path))}


def of_link(spec: str, seconds: float) -> dict[str, Any]:
    if not 0 < seconds <= MAX_SECONDS:
        raise InputError(f"--seconds must be above 0 and at most {MAX_SECONDS}, not {seconds:g}")
    listener, survey = Listener(checked_link(spec), None), Survey()
    with closing(listener.socket):
        packets = _listen(listener, seconds)
        if overflows := listener.overflows():
            survey.notes.append(f"this host dropped {overflows} packets, so some of the loss is not the network's")
    unwrap = unwrap_session if isinstance(listener.link, Udp) else unwrap_ethernet
    try:
        for time_ns, packet in packets:
            try:
                payloads = unwrap(packet)
            except Malformed:
                payloads = None
            survey.take(time_ns, payloads)
        return {"kind": "link", "link": spec, **_summary(survey, survey.streams())}
    except ValueError as error:
        raise InputError(f"{spec}: {error}") from None


def _listen(listener: Listener, seconds: float) -> list[tuple[int, bytes]]:
    """Nothing is decoded until the end, so as to keep up. The times are the kernel's, in case we still do not."""
    from process_bus.buffers import Datagrams

    batch = Datagrams(listener, 256)
    batch.reserve(1 << 16)
    frames, headers, stamps, _ = batch.arrays
    packets: list[tuple[int, bytes]] = []
    octets, end_s = 0, time.monotonic() + seconds
    while (left_s := end_s - time.monotonic()) > 0 and octets < MAX_SV_OCTETS // 2:
        if not (count := batch.waiting()):
            select.select([listener.socket], [], [], left_s)
            time.sleep(0.001)  # Lets a batch gather.
            continue
        sizes, times_ns = headers["octets"][:count].tolist(), (stamps["second"] * 10**9 + stamps["ns"]).tolist()
        packets += [(times_ns[k], frames[k, :size].tobytes()) for k, size in enumerate(sizes)]
        octets += sum(sizes) + 128 * count  # With what Python adds to each.
    return packets


def _summary(survey: Survey, streams: list["Stream"]) -> dict[str, Any]:
    if survey.malformed:
        survey.notes.append(f"{survey.malformed} SV or GOOSE frames are malformed, or cut by the capture's snap length")
    survey.notes += [stream.layout_doubt for stream in streams if stream.layout.doubt]
    if not streams and not survey.goose:
        survey.notes.append(f"no Sampled Values or GOOSE among {survey.packets} packets")
    for block in survey.goose.values():
        if count := block.changed_within_state:
            survey.notes.append(
                f"{block.last.gocb_ref}: values changed within a state, in {count} messages, which a station drops"
            )
    return {
        "start": stamp(survey.first_ns),
        "duration_ms": round((survey.last_ns - (survey.first_ns or 0)) / 1e6, 6),
        "packets": survey.packets,
        "other_packets": survey.other,
        "malformed": survey.malformed,
        "sv": [_stream(stream) for stream in streams],
        "goose": [_block(block) for block in survey.goose.values()],
        "warnings": survey.notes,
    }


def _stream(stream: "Stream") -> dict[str, Any]:
    samples, lost, gaps = stream.counts()
    kinds = {"none": stream.synch == 0, "local": (stream.synch != 0) & (stream.synch != 2), "global": stream.synch == 2}
    return {
        "sv_id": stream.sv_id,
        "appid": stream.appid,
        "rate_hz": stream.rate_hz,
        "channels": len(stream.layout.floats),
        "layout": stream.layout.short,
        "frames": stream.frames,
        "samples": samples,
        "lost": lost,
        "gaps": gaps,
        "duplicates": len(stream.index) - samples,
        "restarts": len(stream.restarts),
        "invalid": int((~stream.layout.read(stream.octets)[1].all(axis=1)).sum()),
        "synchronism": [name for name, rows in kinds.items() if rows.any()],
        "timed_by": stream.clock,
        "conf_rev": stream.conf_rev,
        "simulated": stream.simulated,
    }


def _block(block: ControlBlock) -> dict[str, Any]:
    last = block.last
    return {
        "gocb_ref": last.gocb_ref,
        "appid": block.appid,
        "frames": block.frames,
        "states": block.states,
        "missed": block.missed,
        "out_of_order": block.out_of_order,
        "duplicates": block.duplicates,
        "restarts": block.restarts,
        "expiries": block.expiries,
        "st_num": last.st_num,
        "sq_num": last.sq_num,
        "changed": stamp(last.t.time_ns),
        "synchronised": last.t.synced,
        "conf_rev": last.conf_rev,
        "simulated": block.simulated,
        "needs_commissioning": last.nds_com,
        "values": _plain(last.values),
    }


def _plain(value: Value) -> Any:
    match value:
        case tuple() | list():
            return [_plain(member) for member in value]
        case Quality():
            return f"q={int(value):#06x}" if value else "good"
        case BitString():
            return value.bits
        case UtcTime():
            return stamp(value.time_ns)
        case Opaque():
            return value.content.hex()
        case bytes():
            return value.hex()
        case float() if not math.isfinite(value):
            return str(value)
    return value
