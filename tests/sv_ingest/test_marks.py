"""Simulated twins, test data, and clocks that cannot be trusted."""

from contextlib import closing

import numpy as np
import pytest

from process_bus.sv import SvOutput
from process_bus.values import CLOCK_NOT_SYNCHRONISED, TIME_GOOD
from sv_ingest.stream import SvReceiver
from testgen.stations import free_ports

RATE_HZ, START_NS, STEP_NS = 4000, 1_800_000_000 * 10**9, 250_000
TIME_QUALITY_AT = -14


class Bus:
    def __init__(self):
        self.receiver, self.count = SvReceiver(), 0
        self.stream = self.receiver.subscribe("MU", RATE_HZ, [0], [1.0], step_doubt_s=1)

    def send(self, *sources, count=20, off_ns=0, time_quality=TIME_GOOD):
        """Each source is the marks of a publisher, whose value is its place among them. Returns the block."""
        streams = []
        for level, marks in enumerate(sources or [{}]):
            with closing(SvOutput(f"udp:127.0.0.1:{free_ports(1)[0]}", "MU", RATE_HZ, scales=[1.0], **marks)) as output:
                streams.append(output.encode(START_NS + self.count * STEP_NS + off_ns, np.full((count, 1), level)))
                streams[-1][:, TIME_QUALITY_AT] = time_quality
        for frames in zip(*streams, strict=True):
            self.count += 1
            for frame in frames:
                self.receiver.receive(frame.tobytes(), START_NS + self.count * STEP_NS, routable=True)
        return self.stream.take()


def test_a_stream_switches_to_its_twin_only_while_asked_and_never_mixes_them():
    bus, both = Bus(), ({}, {"simulated": True})
    assert bus.send(*both).values[:, 0].tolist() == [0] * 20
    bus.stream.await_twin(True)
    assert (len(bus.send().values), bus.stream.simulated) == (20, False)
    assert (bus.send(*both).values[:, 0].tolist(), bus.stream.simulated) == ([1] * 20, True)
    assert bus.send() is None
    bus.stream.await_twin(False)
    assert bus.send(*both).values[:, 0].tolist() == [0] * 20
    assert bus.stream.status()["dropped"] == {"simulated": 40, "not_simulated": 39}


def test_test_data_is_valid_only_while_asked():
    bus = Bus()
    for wanted in False, True, False:
        bus.stream.accept_test(wanted)
        assert bus.send({"test": True}).valid.tolist() == [wanted] * 20


@pytest.mark.parametrize("off_ns", [10**9, -(10**9), 5_000_000, -5_000_000, 250_000, -250_000])
def test_a_stepped_clock_is_not_synced_until_it_has_settled(off_ns):
    bus = Bus()
    assert bus.send(count=100).synced.all()
    block = bus.send({"simulated": True}, {}, count=100, off_ns=off_ns)  # The real one's level is now 1.
    assert len(block.synced) > 50
    assert not block.synced.any()
    assert bus.stream.status()["clock"] == "stepped"
    assert bus.send(count=RATE_HZ, off_ns=off_ns).synced[[0, -1]].tolist() == [False, True]


def test_lost_samples_are_no_step():
    bus = Bus()
    for lost in range(12):
        bus.count += lost
        assert bus.send().synced.all()


def test_a_late_sender_that_skips_what_it_missed_is_no_step():
    bus = Bus()
    bus.send()
    bus.count += 2000
    bus.send(off_ns=-2000 * STEP_NS)
    assert bus.send(count=100).synced.all()
    assert bus.stream.status()["restarts"] == 1


def test_nor_is_one_that_catches_up_in_two_skips():
    bus = Bus()
    bus.send()
    bus.count += 2000
    for late in 2000, 1000, 0:
        assert bus.send(count=100, off_ns=-late * STEP_NS).synced.all()
    assert bus.stream.status()["restarts"] == 2


@pytest.mark.parametrize("time_quality", [CLOCK_NOT_SYNCHRONISED | TIME_GOOD, 14])
def test_holdover_is_noticed_though_smpsynch_stays_global(time_quality):
    bus = Bus()
    assert bus.send().synced.all()
    assert bus.send(count=40, time_quality=time_quality).synced.all()
    block = bus.send(time_quality=time_quality)
    assert (block.valid.all(), block.synced.any(), bus.stream.status()["clock"]) == (True, False, "holdover")
    assert bus.send().synced.all()
