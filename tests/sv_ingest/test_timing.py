"""The time of each sample, whatever a merging unit puts in refrTm and whatever the host's clock shows."""

import random

import numpy as np
import pytest

from process_bus.pcap import Packet, write_pcap
from process_bus.sv import grid
from sv_ingest.records.survey import survey_capture
from sv_ingest.stream import SvReceiver
from sv_ingest.streams import timing
from tests.process_bus.wire import NS, SECOND, STAMPS, asdu, joined, sv_frame, time_of

MS = 10**6


def receive(rate, ks, stamp="exact", asdus=8, host_ns=0, stall=range(0), count=None, synch=2, **options):
    """The samples `ks` of SECOND. Gives each one's error in ns, the block, and the status."""
    receiver, rng, blocks, sent_ns = SvReceiver(), random.Random(1), [], 0
    stream = receiver.subscribe("MU", rate, [0], [1.0], step_doubt_s=10, **options)
    for at in range(0, len(ks), asdus):
        times_ns = {k: time_of(SECOND * rate + k, rate) for k in ks[at : at + asdus]}
        due_ns = time_of(SECOND * rate + stall.stop, rate) if ks[at] in stall else max(times_ns.values())
        sent_ns, parts = max(sent_ns + 3000, due_ns + rng.randrange(50_000, 300_000)), []
        for k, own_ns in times_ns.items():
            odd = {"stamp_ns": STAMPS[stamp](own_ns, times_ns[ks[at]], sent_ns)} if stamp else {"stamped": False}
            parts.append(asdu(SECOND * rate + k, rate, [k], synch=synch, **odd, **{"count": count(k)} if count else {}))
        receiver.receive(sv_frame(*parts), sent_ns + host_ns)
        if block := stream.take():
            blocks.append([part.copy() for part in block])
    block = joined(blocks)
    true_ns = [time_of(SECOND * rate + int(k), rate) for k in block.values[:, 0]]
    return block.time_ns - np.array(true_ns), block, stream.status()


def assert_sound(block, status, ks):
    assert block.values[:, 0].tolist() == list(ks)
    assert (block.valid.all(), block.synced.all()) == (True, True)
    assert (status["lost"], status["restarts"], status["dropped"], status["problem"]) == (0, 0, {}, None)


@pytest.mark.parametrize("stamp", STAMPS)
@pytest.mark.parametrize(
    ("rate", "asdus", "ks"),
    [(4000, 1, range(3000, 5200)), (14_400, 6, range(12_000, 15_000)), (96_000, 8, range(95_000, 97_000))],
)
def test_the_count_times_a_sample_whatever_refrtm_holds(rate, asdus, ks, stamp):
    errors_ns, block, status = receive(rate, ks, stamp, asdus)
    assert not errors_ns.any()
    assert_sound(block, status, ks)


@pytest.mark.parametrize("stamp", ["exact", "once a frame", "in milliseconds", "at sending", "20 µs late"])
@pytest.mark.parametrize("host_ms", [37_000, 400, -400])
def test_a_coarse_stamp_gives_the_second_and_the_wrap_even_through_a_stall(stamp, host_ms):
    ks = range(1000, 9000)
    errors_ns, block, status = receive(96_000, ks, stamp, 16, host_ms * MS, stall=range(2000, 7760))
    assert (errors_ns.any(), status["timed_by"]) == (False, "smpCnt and refrTm")
    assert_sound(block, status, ks)


@pytest.mark.parametrize("stamp", [None, "zero"])
@pytest.mark.parametrize("host_ms", [400, -400, 200, -200])
@pytest.mark.parametrize("known_at", [30_464, 96_000])
def test_a_host_under_half_a_second_off_settles_on_the_right_second_with_no_doubt(known_at, host_ms, stamp):
    """Up to 30,463 a count of 16 bits fits two samples of a second."""
    ks = range(known_at - 400, known_at + 400)
    errors_ns, block, status = receive(96_000, ks, stamp, host_ns=host_ms * MS)
    assert (errors_ns[400:].any(), status["timed_by"]) == (False, "smpCnt and host")
    assert_sound(block, status, ks)


def test_a_first_frame_that_was_held_up_does_not_leave_the_stream_in_the_wrong_second():
    ks = range(3000, 4400)
    errors_ns, block, status = receive(4000, ks, None, host_ns=400 * MS, stall=range(3000, 3600))
    assert (errors_ns[0], errors_ns[1000:].any()) == (NS, False)
    assert_sound(block, status, ks)


@pytest.mark.parametrize("stamp", [None, "zero", "exact"])
def test_a_host_on_tai_can_be_allowed_for(stamp):
    assert not receive(4000, range(100), stamp, host_ns=37 * NS, host_ahead_s=37)[0].any()


def test_a_frozen_stamp_that_meets_the_count_at_first_is_found_out():
    errors_ns, block, status = receive(4000, range(8000), "frozen")
    assert not errors_ns[100:].any()
    assert_sound(block, status, range(8000))


@pytest.mark.parametrize(
    ("rate", "count"),
    [(4000, lambda k: k + 9000), (4000, lambda k: k % 80), (4000, lambda k: k - 900), (96_000, lambda k: k + 40_000)],
)
def test_a_count_that_runs_free_leaves_the_time_to_each_samples_own_stamp(rate, count):
    ks = range(1000, 2000)
    errors_ns, block, status = receive(rate, ks, asdus=1, count=count)
    assert (errors_ns[10:].any(), status["timed_by"]) == (False, "refrTm")
    assert_sound(block, status, ks)


@pytest.mark.parametrize(("synch", "synced"), [(0, False), (1, True), (2, True), (77, True)])
def test_a_local_clock_counts_only_when_it_is_said_to_be_shared(synch, synced):
    assert receive(4000, range(8), synch=synch, shared_clock=True)[1].synced.tolist() == [synced] * 8
    assert receive(4000, range(8), synch=synch)[1].synced.tolist() == [synch == 2] * 8


@pytest.mark.parametrize("stamp", STAMPS)
def test_a_capture_is_timed_by_the_count_too(stamp, tmp_path):
    rate, packets = 96_000, []
    for first in range(SECOND * rate + 40_000, SECOND * rate + 44_000, 8):
        sent_ns = time_of(first + 7, rate) + 150_000 + first % 7 * 9000
        stamps = {k: STAMPS[stamp](time_of(k, rate), time_of(first, rate), sent_ns) for k in range(first, first + 8)}
        packets.append(Packet(sent_ns, sv_frame(*(asdu(k, rate, stamp_ns=x) for k, x in stamps.items()))))
    write_pcap(tmp_path / "x.pcap", packets)
    (stream,) = survey_capture(tmp_path / "x.pcap")[1]
    assert (stream.index - SECOND * rate).tolist() == list(range(40_000, 44_000))


@pytest.mark.parametrize("rate_hz", [1000, 4800, 96000, 1_999_999, 2_000_000])
def test_dividing_by_floats_gives_the_grids_times(rate_hz):
    edges = [second * rate_hz + k for second in (0, 1_800_000_000, 2**32 - 1) for k in (-1, 0, 1)]
    for index in [*edges, *np.random.default_rng(1).integers(0, 2**32 * rate_hz, 2000).tolist()]:
        assert timing.sample_time_ns(index, rate_hz) == grid.sample_time_ns(index, rate_hz)
