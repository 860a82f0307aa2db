"""Streams of which nothing is known beforehand, read from captures."""

import struct

import numpy as np
import pytest

from ied.commands.inspect.command import summarise
from process_bus.frame import Protocol, SessionEnvelope
from process_bus.pcap import Packet, write_pcap
from sv_ingest.formats import read_record
from sv_ingest.records.record import RecordError
from tests.process_bus.wire import SECOND, asdu, sv_frame, time_of

ARP = bytes(12) + b"\x08\x06" + bytes(46)


def packets(indices, rate, per_frame=1, late_ns=700_000, **options):
    random = np.random.default_rng(0)
    for k in range(0, len(indices), per_frame):
        chosen = [int(index) for index in indices[k : k + per_frame]]
        frame = sv_frame(*(asdu(index, rate, [index % 10**6] * 4, **options) for index in chosen))
        yield Packet(time_of(chosen[-1], rate) + late_ns + int(random.integers(20_000)), frame)


@pytest.mark.parametrize("stamped", [True, False])
@pytest.mark.parametrize(
    ("rate", "per_frame", "start_s", "late_ms"),
    [(4800, 2, 0.9, 1), (12_800, 8, 0.1, 1), (50_000, 1, 0.99, 1), (96_000, 1, 0.67, 1), (96_000, 4, 0.99, -200)],
)
def test_rate_time_and_loss_are_recovered(tmp_path, rate, per_frame, start_s, late_ms, stamped):
    first = SECOND * rate + int(start_s * rate)
    indices = first + np.r_[:800, 816:2400]
    sent = list(packets(indices, rate, per_frame, late_ms * 10**6, stamped=stamped))
    sent[20:22] = sent[21], sent[20], sent[20], Packet(sent[20].time_ns, ARP)
    write_pcap(tmp_path / "c", sent)
    record = read_record(tmp_path / "c")
    block = record.block(["IP", "VP"])
    assert (record.rate_hz, record.start_ns, record.synced) == (rate, time_of(first, rate), True)
    np.testing.assert_array_equal(np.flatnonzero(block.valid) + first, indices)
    np.testing.assert_allclose(block.values[block.valid], indices[:, None] % 10**6 * [0.001, 0.01])
    (stream,) = summarise(str(tmp_path / "c"))["sv"]
    assert [stream[key] for key in ("samples", "lost", "gaps", "duplicates")] == [2384, 16, 1, per_frame]


@pytest.mark.parametrize("period", [80, 65_536])
def test_a_count_that_does_not_restart_each_second_gives_no_utc(tmp_path, period):
    frames = (sv_frame(asdu(k % period, 10**6, [k] * 4, stamped=False)) for k in range(65_000, 66_000))
    write_pcap(tmp_path / "c", (Packet(time_of(SECOND * 4000 + k, 4000), frame) for k, frame in enumerate(frames)))
    record = read_record(tmp_path / "c")
    assert (record.rate_hz, record.synced) == (4000, False)
    np.testing.assert_array_equal(record.channels[0].values, np.arange(65_000, 66_000))


def test_floats_with_no_quality_over_udp_in_a_file_cut_short(tmp_path):
    envelope, sent = SessionEnvelope(Protocol.SV, 0x4000), []
    for k in range(SECOND * 4000, SECOND * 4000 + 100):
        datagram = envelope.wrap(sv_frame(asdu(k, 4000, data=struct.pack(">4f", 2e3, -2e3, 5e5, -5e5)))[22:])
        ip = b"\x45" + bytes(8) + b"\x11" + bytes(18) + datagram
        sent.append(Packet(time_of(k, 4000), bytes(12) + b"\x08\x00" + ip))
    write_pcap(tmp_path / "c", sent)
    (tmp_path / "c").write_bytes((tmp_path / "c").read_bytes()[:-9])
    record = read_record(tmp_path / "c")
    assert record.block(["VP", "IN"]).values.tolist() == [[5e5, -2e3]] * 99
    assert record.notes[0] == "the file is cut short after packet 99"


def test_one_of_several_streams_is_chosen_by_name(tmp_path):
    indices = SECOND * 4000 + np.arange(100)
    write_pcap(tmp_path / "c", sorted([*packets(indices, 4000, sv_id=b"A"), *packets(indices[:60], 4000, sv_id=b"B")]))
    with pytest.raises(RecordError, match=r"holds the streams .*A \(APPID 0x4000\).* as in '.*c#[AB]'"):
        read_record(tmp_path / "c")
    assert [read_record(tmp_path / name).samples for name in ("c#A", "c#B")] == [100, 60]


def test_bad_quality_and_rival_versions_of_a_sample_are_not_used(tmp_path):
    indices = SECOND * 4000 + np.arange(100)
    sent = list(packets(indices, 4000))
    sent[5] = next(packets(indices[5:6], 4000, quality=0x800))
    sent.insert(10, Packet(sent[9].time_ns, sv_frame(asdu(int(indices[9]), 4000, [1] * 4))))
    write_pcap(tmp_path / "c", sent)
    assert np.flatnonzero(~read_record(tmp_path / "c").block(["IP"]).valid).tolist() == [5, 9]


def test_a_step_of_the_clock_is_not_a_loss(tmp_path):
    indices = SECOND * 4000 + np.r_[:100, 400_100:400_300]
    sent = packets(indices, 4000)
    write_pcap(tmp_path / "c", (Packet(time_of(SECOND * 4000 + k, 4000), p.frame) for k, p in enumerate(sent)))
    (stream,) = summarise(str(tmp_path / "c"))["sv"]
    assert (stream["lost"], stream["restarts"], read_record(tmp_path / "c").samples) == (0, 1, 200)
