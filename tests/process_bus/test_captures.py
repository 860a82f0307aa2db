"""Captures of other people's devices decode as tshark decodes them."""

import struct
import subprocess
from decimal import Decimal

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from process_bus.goose import BitString, Quality, Unsigned, UtcTime
from process_bus.goose.codec import decode
from process_bus.goose.subscriber import Subscriber
from process_bus.pcap import CaptureError, Packet, read_capture, write_pcap
from process_bus.sv.decode import ASDU, MAX_ASDUS, parse
from process_bus.values import encode_values
from sv_ingest.stream import SvReceiver
from tests.process_bus.wire import NS, asdu, dissect, joined, stamp_ns, sv_frame

SV = {"sv-4800-vlan.pcap": 0, "sv-bad-quality.pcap": 0, "sv-gap.pcap": 7, "sv-one-frame.pcap": 0}
GOOSE = ["goose-rtds.pcapng", "goose-sel.pcap"]


def test_no_capture_is_left_out(shared):
    assert {path.name for path in (shared / "real/captures").iterdir()} == {*SV, *GOOSE}


@pytest.mark.parametrize(("name", "lost"), SV.items())
def test_sv(shared, tool, name, lost):
    path = shared / "real/captures" / name
    fields = [f"sv.{field}" for field in "appid svID smpCnt confRev smpSynch meas_value meas_quality".split()]
    theirs, packets = dissect(tool("tshark"), path, "sv", "frame.time_epoch", *fields), list(read_capture(path))
    assert [p.time_ns for p in packets] == [Decimal(frame["frame.time_epoch"][0]) * NS for frame in theirs]

    receiver, asdus, blocks = SvReceiver(), np.zeros(MAX_ASDUS, ASDU), []
    stream = receiver.subscribe(theirs[0]["sv.svID"][0], 4800, range(8), [1.0] * 8)
    counts = [int(frame["sv.smpCnt"][0]) for frame in theirs]
    for packet, frame, count in zip(packets, theirs, counts, strict=True):
        assert parse(np.frombuffer(bytearray(packet.frame), np.uint8), False, asdus) == 1
        expected = tuple(int(frame[f"sv.{field}"][0], 0) for field in ("appid", "smpCnt", "confRev", "smpSynch"))
        assert tuple(asdus[0][field] for field in ("appid", "count", "conf_rev", "synch")) == expected
        # The two short streams were made by a script at 90 frames a second, which is rightly refused as a wrong rate.
        receiver.receive(
            packet.frame, packet.time_ns if len(packets) > 100 else packets[0].time_ns + count * NS // 4800
        )
        if block := stream.take():
            blocks.append([part.copy() for part in block])

    block = joined(blocks)
    assert np.rint(block.time_ns % NS * 4800 / NS).tolist() == counts
    assert block.values.tolist() == [[int(value) for value in frame["sv.meas_value"]] for frame in theirs]
    assert block.valid.tolist() == [not any(int(q, 16) & 0x803 for q in frame["sv.meas_quality"]) for frame in theirs]
    assert block.synced.tolist() == [frame["sv.smpSynch"] == ["2"] for frame in theirs]
    status = stream.status()
    assert (status["lost"], status["restarts"], status["dropped"], receiver.status()["dropped"]) == (lost, 0, {}, {})


def leaves(values):
    for value in values:
        yield from leaves(value) if isinstance(value, tuple | list) else [value]


@pytest.mark.parametrize("name", GOOSE)
def test_goose(shared, tool, name):
    path = shared / "real/captures" / name
    texts = {"gocbRef": "gocb_ref", "datSet": "dataset", "goID": "go_id"}
    numbers = {"timeAllowedtoLive": "ttl_ms", "stNum": "st_num", "sqNum": "sq_num", "confRev": "conf_rev"}
    kinds = "boolean integer unsigned float_value bit_string utc_time".split()
    fields = [*texts, *numbers, *kinds, "appid", "t", "numDatSetEntries"]
    theirs = dissect(tool("tshark"), path, "goose", "frame.time_epoch", *(f"goose.{field}" for field in fields))
    subscriber, subscriptions, states = Subscriber(), {}, []
    for packet, frame in zip(read_capture(path), theirs, strict=True):
        frame = {field.split(".")[1]: cells for field, cells in frame.items()}
        (payload,) = packet.payloads()
        message = decode(payload.apdu)
        assert (packet.time_ns, payload.appid) == (Decimal(frame["time_epoch"][0]) * NS, int(frame["appid"][0], 16))
        for field, ours in (texts | numbers).items():
            assert [str(getattr(message, ours))] == (frame[field] or [""])
        assert len(message.values) == int(frame["numDatSetEntries"][0])

        def of(*types, message=message):
            return [value for value in leaves(message.values) if type(value) in types]

        assert len(list(leaves(message.values))) == sum(len(frame[kind]) for kind in kinds)
        for kind, python in (("boolean", bool), ("integer", int), ("unsigned", Unsigned), ("float_value", float)):
            assert of(python) == pytest.approx([float(cell) for cell in frame[kind]], rel=1e-5)
        assert [encode_values([bits])[3:].hex() for bits in of(BitString, Quality)] == frame["bit_string"]
        for ours, text in zip([message.t, *of(UtcTime)], frame["t"] + frame["utc_time"], strict=True):
            assert abs(ours.time_ns - stamp_ns(text)) <= 1

        if message.gocb_ref not in subscriptions:
            subscriptions[message.gocb_ref] = subscriber.subscribe(payload.appid, None, None, message.gocb_ref)
        states += [(new.gocb_ref, new.st_num) for _, new in subscriber.receive(payload, packet.time_ns)]
    assert states == list(dict.fromkeys((f["goose.gocbRef"][0], int(f["goose.stNum"][0])) for f in theirs))


PACKETS = [Packet(1_790_000_000_123_456_789 + k, sv_frame(asdu(k, 4000))) for k in range(3)]


@pytest.fixture(scope="module")
def files(tool, tmp_path_factory):
    """One capture, in each form that editcap writes."""
    folder = tmp_path_factory.mktemp("captures")
    write_pcap(folder / "ours", PACKETS)
    for form in ("pcap", "nsecpcap", "pcapng"):
        subprocess.run([tool("editcap"), "-F", form, folder / "ours", folder / form], check=True)
    return folder


@pytest.mark.parametrize(("form", "unit_ns"), [("pcap", 1000), ("nsecpcap", 1), ("pcapng", 1)])
def test_forms_of_file(files, form, unit_ns):
    assert list(read_capture(files / form)) == [(time_ns // unit_ns * unit_ns, frame) for time_ns, frame in PACKETS]


def test_big_endian_capture_from_the_any_device(tmp_path):
    cooked = bytes(14) + PACKETS[0].frame[12:]
    head = struct.pack(">IHH8xII4I", 0xA1B2C3D4, 2, 4, 65535, 113, 5, 7, len(cooked), len(cooked))
    (tmp_path / "x").write_bytes(head + cooked)
    (packet,) = read_capture(tmp_path / "x")
    assert (packet.time_ns, packet.payloads()) == (5 * NS + 7000, PACKETS[0].payloads())


@pytest.mark.parametrize(
    ("form", "spoil", "cause"),
    [
        ("pcap", lambda data: data[:32] + b"\xff" * 4 + data[36:], "claims 4294967295 octets"),
        ("pcap", lambda data: data[:20] + b"\x69\0\0\0" + data[24:].replace(b"\xba", b"\0"), "link type 105"),
        ("pcap", lambda data: data[:-1], "cut short"),
        ("pcapng", lambda data: data[:4] + b"\xfc\xff\xff\xff" + data[8:], "claims 4294967292 octets"),
        ("pcapng", lambda data: b"text", "neither pcap nor pcapng"),
    ],
)
def test_a_bad_file_is_refused_with_its_cause(files, tmp_path, form, spoil, cause):
    (tmp_path / "x").write_bytes(spoil((files / form).read_bytes()))
    with pytest.raises(CaptureError, match=f"x: .*{cause}"):
        list(read_capture(tmp_path / "x"))


@given(st.sampled_from(["pcap", "pcapng"]), st.lists(st.tuples(st.integers(0, 999), st.integers(0, 255)), max_size=6))
def test_a_damaged_file_is_read_or_refused(files, form, changes):
    data = bytearray((files / form).read_bytes())
    for at, octet in changes:
        data[at % len(data)] = octet
    (files / "damaged").write_bytes(data)
    try:
        assert sum(len(packet.frame) for packet in read_capture(files / "damaged")) < len(data)
    except CaptureError:
        assert changes
