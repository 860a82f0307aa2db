"""The compiled receiver, given frames made by hand and a fake clock."""

import os
import random
import struct
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from process_bus.frame import Protocol, SessionEnvelope
from sv_ingest.stream import SvReceiver
from sv_ingest.streams.state import CAPACITY, MAX_HEARD
from tests.netns import ROOT
from tests.process_bus.wire import NS, SECOND, asdu, joined, sv_frame, time_of

MS = 10**6
RATES = [4000, 4800, 12_800, 14_400, 15_360, 96_000, 100_000, 1_000_000]


class Bench:
    """A merging unit whose frames take `lag_ns` to reach a receiver."""

    def __init__(self, rate=96_000, start=0, stamped=True, octets=2, set_rate=None, **options):
        self.receiver, self.rate, self.form = SvReceiver(), rate, {"stamped": stamped, "octets": octets}
        self.stream = self.receiver.subscribe("MU", set_rate or rate, [0], [1.0], **options)
        self.first, self.lag_ns, self.blocks = SECOND * rate + start, 300_000, []

    def send(self, *ks, at=None, simulated=False, **fields):
        """One frame of the samples `ks`, received when sample `at` would be."""
        frame = sv_frame(
            *(asdu(self.first + k, self.rate, **{"values": [k]} | self.form | fields) for k in ks), simulated=simulated
        )
        self.now_ns = time_of(self.first + (ks[-1] if at is None else at), self.rate) + self.lag_ns
        self.receiver.receive(frame, self.now_ns)
        return self.take()

    def run(self, ks, asdus=1):
        for at in range(0, len(ks), asdus):
            self.send(*ks[at : at + asdus])

    def wait(self, ns):
        self.receiver.expire(self.now_ns + ns)
        return self.take()

    def take(self):
        if block := self.stream.take():
            self.blocks.append([part.copy() for part in block])
        return block.values[:, 0].tolist() if block else []

    def check(self, ks, **counters):
        """Exactly these samples came out, valid and at their own times."""
        block = joined(self.blocks)
        assert block.values[:, 0].tolist() == list(ks)
        assert block.time_ns.tolist() == [time_of(self.first + k, self.rate) for k in ks]
        expected = {
            "samples": len(ks),
            "lost": 0,
            "invalid": 0,
            "restarts": 0,
            "dropped": {},
            "problem": None,
        } | counters
        assert {name: self.stream.status()[name] for name in expected} == expected


@given(st.sampled_from(RATES), st.booleans(), st.sampled_from([2, 3, 4]), st.integers(1, 24), st.data())
def test_any_stream_is_timed_from_any_moment(rate, stamped, octets, asdus, data):
    start = data.draw(st.sampled_from([rate - 40, 65_500, 30_440]) | st.integers(0, rate))
    bench = Bench(rate, start, stamped, octets)
    bench.lag_ns = data.draw(st.integers(-5 * MS, 2 * MS))
    bench.run(range(120), asdus)
    bench.check(range(120))


@pytest.mark.parametrize("clock_error_ms", [-140, 0, 140])
@pytest.mark.parametrize("start", [0, 30_000, 50_000, 90_000])
def test_a_16_bit_count_at_96_khz_is_followed_across_wraps_and_long_gaps(start, clock_error_ms):
    bench = Bench(start=start, stamped=False)
    bench.lag_ns = clock_error_ms * MS
    ks = [k for begin in (0, 5990, 15_500, 30_000, 65_500, 95_990, 200_000) for k in range(begin, begin + 60)]
    bench.run(ks, 4)
    bench.check(ks, lost=ks[-1] + 1 - len(ks))


@pytest.mark.parametrize(("rate", "clock_error_ms"), [(96_000, 250), (1_000_000, -45)])
def test_a_wrong_first_guess_at_the_wrap_is_put_right_when_the_second_turns(rate, clock_error_ms):
    bench = Bench(rate, rate - 400, stamped=False)
    bench.lag_ns = clock_error_ms * MS
    bench.run(range(400 + rate // 250), 16)
    block = joined(bench.blocks)
    assert block.time_ns[0] != time_of(bench.first, rate)
    assert block.time_ns[-1] == time_of(bench.first + int(block.values[-1, 0]), rate)


def test_a_free_running_stream_half_a_second_off_does_not_hop():
    bench = Bench(4000, stamped=False)
    for k in range(200):
        bench.lag_ns = 500 * MS + (k % 2 * 2 - 1) * 200_000
        bench.send(k)
    bench.check(range(200))


def test_data_in_order_never_waits_and_a_gap_waits_under_half_a_millisecond():
    bench = Bench()
    assert [bench.send(k) for k in (0, 1, 3, 4)] == [[0], [1], [], []]
    assert (bench.wait(300_000), bench.wait(400_000)) == ([], [3, 4])
    assert (bench.send(2, at=50), bench.send(5, at=50)) == ([], [5])
    bench.check([0, 1, 3, 4, 5], lost=1, dropped={"late": 1})


@given(st.sampled_from([4000, 96_000, 1_000_000]), st.booleans(), st.randoms(use_true_random=True))
def test_loss_duplicates_and_modest_reordering_are_told_apart(rate, stamped, rng):
    bench, reach = Bench(rate, rate - 100, stamped), min(rate * 0.00035, 60)
    kept = [0, *(k for k in range(1, 300) if rng.random() > 0.05), 300]
    twice = [k for k in kept if rng.random() < 0.1]
    for at, k in sorted((k + int(rng.random() * (reach + 1)) * (k > 0), k) for k in kept + twice):
        bench.send(k, at=at)
    bench.wait(MS)
    bench.check(kept, lost=301 - len(kept), dropped={"duplicate": len(twice)})


def test_a_loss_while_a_late_sender_catches_up_is_only_a_gap():
    bench, ks = Bench(), [k for k in range(1001) if k != 10]
    for at in range(0, 1000, 10):
        bench.send(*ks[at : at + 10], at=1000)
    bench.check(ks, lost=1)


@pytest.mark.parametrize("stamped", [True, False])
@pytest.mark.parametrize("away", [-20_000, -2000, 400, 9000])
def test_stray_frames_do_not_derail_a_stream(away, stamped):
    bench = Bench(start=40_000, stamped=stamped)
    for k in range(600):
        bench.send(k)
        if k == 50 or k >= 300:  # One, then a whole second stream.
            bench.send(k + away, at=k)
    bench.check(range(600), dropped={"out_of_time": 301})


def test_a_burst_of_replayed_frames_does_not_replace_a_live_stream():
    bench = Bench(4000)
    bench.run(range(10))
    for k in range(-9000, -8000):
        bench.send(k, at=10)
    bench.run(range(10, 20))
    bench.check(range(20), dropped={"out_of_time": 1000})


@pytest.mark.parametrize(("rate", "asdus"), [(4000, 1), (12_800, 8), (96_000, 1), (1_000_000, 16)])
@pytest.mark.parametrize("step_ms", [-3_600_000, -1000, -5, 5, 1000])
def test_a_stepped_clock_is_followed_within_3_ms(rate, asdus, step_ms):
    bench, step, count = Bench(rate), step_ms * rate // 1000, rate // 100 // asdus * asdus
    bench.run(range(count), asdus)
    for k in range(count, 2 * count, asdus):
        bench.send(*range(k + step, k + step + asdus), at=k + asdus - 1, values=[-1])
    block, status = joined(bench.blocks), bench.stream.status()
    assert 2 * count - len(block.time_ns) <= 0.003 * rate
    assert block.time_ns[-1] == time_of(bench.first + 2 * count + step - 1, rate)
    assert (status["restarts"], status["lost"], status["problem"]) == (1, 0, None)


def test_a_small_step_back_cannot_splice_two_waveforms_unseen():
    bench = Bench()
    bench.run(range(100))
    for k in range(100, 200):
        bench.send(k - 20, at=k, values=[k])
    block = joined(bench.blocks)
    assert block.values[~block.valid, 0].tolist() == [120]
    assert bench.stream.status()["dropped"] == {"conflict": 20}


def test_two_publishers_with_one_id_make_the_stream_invalid():
    bench = Bench()
    for k in range(50):
        bench.send(k)
        bench.send(k, values=[-1])
    assert not joined(bench.blocks).valid[1:].any()


def test_two_publishers_that_send_in_bursts_leave_it_invalid_between_them():
    bench = Bench()
    for first in range(0, 500, 100):
        for value in (1, -1):
            for k in range(first, first + 100):
                bench.send(k, at=first + 99, values=[value])
    assert not joined(bench.blocks).valid[200:].any()


@pytest.mark.parametrize(("stamped", "within_s"), [(True, 0.03), (False, 0.6)])
@pytest.mark.parametrize(("rate", "set_rate"), [(4000, 4800), (4800, 4000), (100_000, 96_000), (48_000, 96_000)])
def test_a_wrong_rate_is_noticed_and_named(rate, set_rate, stamped, within_s):
    bench, count = Bench(rate, stamped=stamped, set_rate=set_rate), int(rate * within_s)
    bench.run(range(count), 20)
    bench.blocks.clear()
    bench.run(range(count, count + 200), 20)
    assert not joined(bench.blocks).valid.any()
    words = bench.stream.status()["problem"].split()
    assert (float(words[5]), int(words[9])) == (pytest.approx(rate, rel=0.01), set_rate)


def test_a_stream_is_valid_again_once_its_rate_is_right():
    bench = Bench(4000, set_rate=4800)
    bench.run(range(400))
    bench.rate, bench.first = 4800, SECOND * 4800
    bench.run(range(480, 700))
    assert bench.stream.status()["problem"] is None


def test_stalls_and_bursts_are_not_a_wrong_rate():
    bench = Bench(4000, stamped=False)
    for k in range(0, 8000, 8):  # Every 170 ms, the sender stalls for 60 ms and then catches up.
        bench.send(*range(k, k + 8), at=max(k + 7, k // 680 * 680 + 240))
    bench.check(range(8000))


def test_a_sender_that_falls_behind_has_no_wrong_rate_once_its_count_has_restarted_rightly():
    bench = Bench(4000, 3990, stamped=False)
    for k in range(0, 3200, 8):
        bench.send(*range(k, k + 8), at=k + 7 + k // 10)
    bench.check(range(3200))


def test_quality_and_synchronism():
    bench = Bench()
    qualities = {0: True, 1: False, 2: False, 3: False, 0x800: False, 0x2000: True}
    for k, (quality, synch) in enumerate(zip(qualities, [0, 1, 2, 5, 2, 254], strict=True)):
        bench.send(k, quality=quality, synch=synch)
    block = joined(bench.blocks)
    assert (block.valid.tolist(), np.flatnonzero(block.synced).tolist()) == (list(qualities.values()), [2, 4])
    assert (bench.stream.status()["invalid"], bench.stream.status()["synchronised"]) == (4, False)


def test_an_auxiliary_channel_that_is_bad_reads_zero_and_leaves_the_sample_valid():
    receiver = SvReceiver()
    stream = receiver.subscribe("MU", 4000, [0, 1], [1.0, 1.0], auxiliary=1)
    for k, (first, second) in enumerate([(0, 0), (0, 1), (1, 0)]):
        frame = sv_frame(asdu(SECOND * 4000 + k, 4000, data=struct.pack(">iIiI", 5, first, 7, second)))
        receiver.receive(frame, time_of(SECOND * 4000 + k, 4000))
    block = stream.take()
    assert (block.values.tolist(), block.valid.tolist()) == ([[5, 7], [5, 0], [5, 7]], [True, True, False])


def test_floats_that_are_not_finite_are_invalid_zeros():
    bench = Bench(float32=True)
    for k, value in enumerate([-1.5, np.nan, np.inf]):
        bench.send(k, data=struct.pack(">fI", value, 0))
    block = joined(bench.blocks)
    assert (block.values[:, 0].tolist(), block.valid.tolist()) == ([-1.5, 0, 0], [True, False, False])


def test_the_status_says_why_nothing_is_received():
    bench = Bench(4000, stamped=False, conf_rev=1, appid=0x4000)
    assert bench.stream.status()["problem"] == "nothing has been received"
    bench.send(0, simulated=True)
    bench.send(0, conf_rev=2)
    bench.send(0, data=bytes(7))
    bench.receiver.receive(sv_frame(asdu(4500, 4800, stamped=False)), bench.now_ns)
    bench.receiver.receive(sv_frame(asdu(0, 4000), appid=0x4001), bench.now_ns)
    for k in range(100):
        bench.send(0, sv_id=b"M" * (3 + 2 * k))
    assert bench.stream.status()["problem"].endswith("simulated, conf_rev, too_few_channels, count_beyond_rate")
    status = bench.receiver.status()
    assert (status["dropped"], len(status["heard"])) == ({"not_subscribed": 101}, MAX_HEARD)
    assert status["heard"][0] == {"appid": 0x4001, "sv_id": "MU", "samples": 1}


def test_samples_that_are_never_taken_are_counted():
    bench = Bench()
    for k in range(0, CAPACITY + 64, 32):
        bench.receiver.receive(sv_frame(*(asdu(bench.first + k + n, 96_000) for n in range(32))), SECOND * NS)
    assert (len(bench.take()), bench.stream.status()["dropped"]) == (CAPACITY, {"not_taken": 64})


def fuzz():
    rng, receiver = random.Random(1), SvReceiver()
    streams = [receiver.subscribe("MU", rate, [3, 0], [1.0, 1.0], float32=rate == 4000) for rate in (4000, 96_000)]
    for k in range(30_000):
        index, routable = SECOND * 96_000 + 2 * k, rng.random() < 0.5
        frame = sv_frame(*(asdu(index + n, 96_000, [k] * 4, stamped=k % 900 < 600, octets=2 + k % 3) for n in (0, 1)))
        frame = bytearray(SessionEnvelope(Protocol.SV, 0x4000).wrap(frame[22:]) if routable else frame)
        for _ in range(rng.randrange(4)):
            frame[rng.randrange(len(frame))] = rng.choice([0, 0x7F, 0x81, 0x84, 0xFF, rng.randrange(256)])
        receiver.receive(frame[: rng.randrange(5 * len(frame))], time_of(index, 96_000), routable)
        for stream in streams:
            block = stream.take()
            assert block is None or np.isfinite(block.values).all()
    assert receiver.status()["dropped"]["malformed"] > 5000
    assert streams[1].status()["samples"] > 5000


def test_no_damaged_frame_reads_out_of_bounds(tmp_path):
    """Compiled afresh with bounds checks on, under which a stray index raises."""
    env = os.environ | {"NUMBA_BOUNDSCHECK": "1", "NUMBA_OPT": "0", "NUMBA_CACHE_DIR": str(tmp_path)}
    command = [sys.executable, "-c", "from tests.sv_ingest.test_stream import fuzz; fuzz()"]
    done = subprocess.run(command, cwd=ROOT, env=env, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
