"""On veth: tshark and libiec61850 read our frames, and we read libiec61850's."""

import socket
import time

import numpy as np
import pytest

from process_bus.goose import BitString, GooseInput, GooseOutput, Quality, Unsigned, UtcTime
from process_bus.pcap import Packet, write_pcap
from process_bus.sv import SvOutput
from sv_ingest.stream import SvInput
from tests import libiec61850, netns
from tests.netns import until
from tests.process_bus.wire import NS, SECOND, Collector, dissect, stamp_ns, tap, tapped, time_of

NOW = SECOND * NS + 250_000_000
GOCB = "A/LLN0$GO$Orders"
VALUES = [True, -129, Unsigned(200), 1.5, "pole +", b"\x01\xff" * 70, (BitString("10"), Quality.TEST, UtcTime(NOW))]
# Rate, ASDUs a frame, VLAN, and the first sample's place in its second. Each crosses a wrap of the count.
STREAMS = [(96_000, 1, None, 65_520), (96_000, 8, 5, 95_980), (4000, 1, 0, 3990), (1_000_000, 16, None, 999_990)]
COUNTS = np.random.default_rng(1).integers(-(2**31) + 1, 2**31, (32, 4))
SCALES = [0.001, 0.001, 0.01, 0.01]
VALID, SYNCED = np.arange(32) != 7, np.arange(32) < 20


def publish_ours():
    watch, local, seen = tap("pb0"), tap("lo"), {}
    for number, (rate, asdus, vlan, first) in enumerate(STREAMS):
        peer = libiec61850.SvSubscriber("pb1", 0x4000 + number)
        output = SvOutput("eth:pb0", f"MU{number}", rate, 0x4000 + number, asdus, vlan=vlan, conf_rev=7)
        for part in (slice(0, 5), slice(5, 32)):
            start_ns = time_of(SECOND * rate + first + part.start, rate)
            output.publish(start_ns, COUNTS[part] * SCALES, VALID[part], SYNCED[part])
        until(lambda peer=peer: len(peer.poll()) >= 32)
        seen[number] = peer.received
    peer = libiec61850.GooseSubscriber("pb1", GOCB)
    for link in ("eth:pb0", "udp:127.0.0.1:102"):
        output = GooseOutput(link, 0x0101, GOCB, "A/LLN0$Set", "orders", 3, vlan=12, priority=6)
        output.publish(VALUES, NOW, synced=True)
        output.tick(output.tick(NOW))
    until(lambda: len(peer.poll()) >= 2)
    SvOutput("udp:127.0.0.1:102", "MU", 4800, asdus=2).publish(NOW, COUNTS[:4] * SCALES)
    return seen, peer.received, tapped(watch), [p for p in tapped(local) if p.frame[23] == socket.IPPROTO_UDP]


@pytest.fixture(scope="module")
def ours():
    return dict(zip(("sv", "goose", "ethernet", "udp"), netns.run(publish_ours), strict=True))


def check_samples(number, samples):
    rate, _, _, first = STREAMS[number]
    indices = [SECOND * rate + first + k for k in range(32)]
    assert [s["count"] for s in samples] == [index % rate % 65536 for index in indices]
    assert max(abs(s["time_ns"] - time_of(i, rate)) for s, i in zip(samples, indices, strict=True)) <= 32
    assert [s["values"] for s in samples] == COUNTS.tolist()
    assert [s["quality"] for s in samples] == [[0 if good else 2] * 4 for good in VALID]
    assert [s["synch"] for s in samples] == (2 * SYNCED).tolist()
    assert {(s["sv_id"], s["conf_rev"]) for s in samples} == {(f"MU{number}", 7)}


@pytest.mark.parametrize("number", range(len(STREAMS)))
def test_libiec61850_reads_our_sv(ours, number):
    check_samples(number, ours["sv"][number])


def test_tshark_reads_our_sv(ours, tool, tmp_path):
    write_pcap(tmp_path / "x.pcap", ours["ethernet"])
    fields = "svID smpCnt confRev refrTm smpSynch meas_value meas_quality".split()
    frames = dissect(tool("tshark"), tmp_path / "x.pcap", "sv", "vlan.id", "_ws.expert", *(f"sv.{f}" for f in fields))
    for number, (_, asdus, vlan, _) in enumerate(STREAMS):
        mine = [frame for frame in frames if frame["sv.svID"][0] == f"MU{number}"]
        assert [(f["vlan.id"], f["_ws.expert"]) for f in mine] == [([] if vlan is None else [str(vlan)], [])] * (
            32 // asdus
        )
        samples = [
            {
                "sv_id": frame["sv.svID"][k],
                "count": int(frame["sv.smpCnt"][k]),
                "conf_rev": int(frame["sv.confRev"][k]),
                "time_ns": stamp_ns(frame["sv.refrTm"][k]),
                "synch": int(frame["sv.smpSynch"][k]),
                "values": [int(value) for value in frame["sv.meas_value"][4 * k : 4 * k + 4]],
                "quality": [int(word, 16) for word in frame["sv.meas_quality"][4 * k : 4 * k + 4]],
            }
            for frame in mine
            for k in range(asdus)
        ]
        check_samples(number, samples)


def test_libiec61850_reads_our_goose(ours):
    assert [(m["StNum"], m["SqNum"]) for m in ours["goose"]] == [(1, 0), (1, 1)]
    for message in ours["goose"]:
        assert (message["valid"], message["ConfRev"], message["t_ms"]) == (True, 3, NOW // 10**6)
        assert (
            message["values"]
            == f"{{true,-129,200,1.500000,pole +,{'01ff' * 70},{{10,0000000000010,20260921141320.250Z}}}}"
        )


@pytest.mark.parametrize("link", ["ethernet", "udp"])
def test_tshark_reads_our_goose(ours, tool, tmp_path, link):
    expected = {
        "goose.gocbRef": [GOCB],
        "goose.datSet": ["A/LLN0$Set"],
        "goose.goID": ["orders"],
        "goose.t": ["Sep 21, 2026 14:13:20.250000000 UTC"],
        "goose.stNum": ["1"],
        "goose.confRev": ["3"],
        "goose.numDatSetEntries": ["7"],
        "goose.boolean": ["1"],
        "goose.integer": ["-129"],
        "goose.unsigned": ["200"],
        "goose.float_value": ["1.5"],
        "goose.visible_string": ["pole +"],
        "goose.octet_string": ["01ff" * 70],
        "goose.bit_string": ["80", "0010"],
        "_ws.expert": [],
    }
    if link == "ethernet":
        expected |= {
            "eth.dst": ["01:0c:cd:01:01:01"],
            "vlan.id": ["12"],
            "vlan.priority": ["6"],
            "goose.appid": ["0x0101"],
        }
    else:
        expected |= {"rgoose.appid": ["0x0101"], "rgoose.version": ["0x0001"], "rgoose.hmac": []}
    write_pcap(tmp_path / "x.pcap", ours[link])
    frames = dissect(tool("tshark"), tmp_path / "x.pcap", "goose.gocbRef", *expected, "goose.sqNum")
    assert frames == [expected | {"goose.sqNum": [number]} for number in "01"]


def test_tshark_reads_the_session_header_of_our_routable_sv(ours, tool, tmp_path):
    """tshark 4.0 knows the session protocol under the id of GOOSE only, so that one octet is changed."""
    datagrams = [frame for _, frame in ours["udp"] if frame[44] == 0xA2]
    write_pcap(tmp_path / "x.pcap", [Packet(NOW, frame[:44] + b"\xa1" + frame[45:]) for frame in datagrams])
    fields = [f"rgoose.{field}" for field in ("spdu_num", "pdu_tag", "appid", "spdu_len", "payload_len")]
    frames = dissect(tool("tshark"), tmp_path / "x.pcap", "rgoose.spdu_num", *fields)
    size = len(datagrams[0]) - 42
    assert [[cell[0] for cell in frame.values()] for frame in frames] == [
        [number, "0x82", "0x4000", str(size - 10), str(size - 32)] for number in "01"
    ]


THEIR_STREAMS = {
    "9-2LE": (4000, "eth:pb0", {}),
    "every optional field": (12_800, "eth:pb0", {"asdus": 8, "vlan": 7, "optional": True}),
    "96 kHz with no refrTm": (96_000, "eth:pb0", {"vlan": 0}),
    "floats": (4800, "eth:pb0", {"asdus": 2, "floats": True, "optional": True}),
    "routable": (14_400, "udp:127.0.0.1:102", {"asdus": 6, "optional": True}),
}


def receive_theirs():
    seen = {}
    for name, (rate, link, options) in THEIR_STREAMS.items():
        source, floats, asdus = (
            SvInput(link.replace("eth:pb0", "eth:pb1")),
            "floats" in options,
            options.get("asdus", 1),
        )
        stream = source.subscribe("THEIRS", rate, [2, 0], [0.5, 2.0], 0x4001, float32=floats, quality=not floats)
        collector, peer = Collector(source, stream), libiec61850.SvPublisher(link, "THEIRS", 3, **options)
        first = time.time_ns() * rate // NS
        samples = [((first + k) % rate % 65536, time_of(first + k, rate), [k, 0, -k], k == 9) for k in range(24)]
        for k in range(0, 24, asdus):
            peer.publish(samples[k : k + asdus])
        until(lambda collector=collector, asdus=asdus: collector.poll() >= 24 // asdus)
        seen[name] = [sample[1] for sample in samples], *collector.all()
        source.close()
    for link, vlan in (("eth:pb0", None), ("eth:pb0", 9), ("udp:127.0.0.1:102", None)):
        source, states = GooseInput(link.replace("eth:pb0", "eth:pb1")), []
        subscription, peer = (
            source.subscribe(0x0202, 4, gocb_ref=GOCB),
            libiec61850.GoosePublisher(link, 0x0202, GOCB, vlan),
        )
        peer.publish([True, -70000, 0.25, "one"])
        peer.publish([True, -70000, 0.25, "one"], change=False)
        peer.publish([False, 5, -2.0, "two"])
        peer.set("Simulation", True)
        peer.publish([True, 0, 0.0, "test"])
        until(lambda s=source, states=states: states.extend(s.poll(NOW)) or s.status()["frames"] == 4)
        seen[link, vlan] = [message.values for _, message in states], subscription.status(NOW)
        source.close()
    return seen


@pytest.fixture(scope="module")
def theirs():
    return netns.run(receive_theirs)


@pytest.mark.parametrize("name", THEIR_STREAMS)
def test_we_read_the_sv_of_libiec61850(theirs, name):
    times, block = theirs[name]
    if "refrTm" in name:  # The host's clock picks among the wraps of the count, and a long stall can mislead it.
        assert (block.time_ns[0] - times[0]) % NS in {
            0,
            *(time_of(k, 96_000) + e for k in (30_464, 65_536) for e in (-1, 0, 1)),
        }
    else:
        assert (block.time_ns % NS).tolist() == [t % NS for t in times]
    assert block.values.tolist() == [[-0.5 * k, 2.0 * k] for k in range(24)]
    assert block.valid.tolist() == [k != 9 or name == "floats" for k in range(24)]
    assert block.synced.all()


@pytest.mark.parametrize("how", [("eth:pb0", None), ("eth:pb0", 9), ("udp:127.0.0.1:102", None)])
def test_we_read_the_goose_of_libiec61850(theirs, how):
    states, status = theirs[how]
    assert states == [(True, -70000, 0.25, "one"), (False, 5, -2.0, "two")]
    assert (status["frames"], status["alive"], status["dropped"]) == (3, True, {"simulated": 1})
