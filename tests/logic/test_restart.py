"""The sequence against a plant of a few lines: a pole is dead while retarded, and comes back if the fault has gone."""

import numpy as np
import pytest

from logic.events import Progress
from sv_ingest.block import Block
from tests.waves import START_NS, ms, orders, relays, terminal, waves

RATE = 10_000


class Bench:
    def __init__(self, **restart):
        self.pair = relays("A", rate=RATE, restart=restart, switch_onto_fault={"mode": "off"})
        self.events, self.now_ms, self.voltage = self.pair.events["A"], 0, 1.0

    def fault(self):
        block = terminal([waves(100, scale=self.voltage)["A"]], ms=30, rate=RATE, voltages=(self.voltage, -1))
        self.pair.feed({"A": block._replace(time_ns=block.time_ns + self.now_ms * 10**6)})
        self.now_ms, self.voltage = self.now_ms + 30, 0.0

    def run(self, duration_ms, holds_pu=0.0, valid=True):
        """The insulation holds any restart of up to `holds_pu`."""
        for _ in range(duration_ms // 2):
            last = orders(self.events)[-1]
            wanted = last.voltage_pu if last.kind == "reclose" and last.voltage_pu <= holds_pu else 0
            self.voltage += np.clip(wanted - self.voltage, -0.03, 0.03)
            times = START_NS + self.now_ms * 10**6 + np.arange(20) * 10**5
            values = np.tile([500e3 * self.voltage, -500e3, 1800, -1800], (20, 1))
            self.pair.feed({"A": Block(times, values, np.full(20, valid), np.ones(20, bool))})
            self.now_ms += 2

    @property
    def given(self):
        return [(o.kind, o.voltage_pu) if o.voltage_pu else o.kind for o in orders(self.events)]

    @property
    def states(self):
        return [e.state for e in self.events if isinstance(e, Progress)]


@pytest.mark.parametrize("reclaim_ms", [0, 300])
def test_a_passing_fault_is_restarted_once_and_reclaimed(reclaim_ms):
    bench = Bench(reclaim_ms=reclaim_ms)
    bench.fault()
    bench.run(700, holds_pu=1)
    assert bench.given == ["trip", ("reclose", 1)]
    assert bench.states == ["deionising", "restarting", "reclaim", "in_service"]
    trip, reclose = orders(bench.events)
    assert ms(reclose.time_ns) - ms(trip.time_ns) == pytest.approx(150, abs=0.1)


def test_a_lasting_fault_uses_every_restart_and_locks_out():
    bench = Bench()
    bench.fault()
    bench.run(2000)
    assert bench.given == ["trip", ("reclose", 1), "trip", ("reclose", 1), "trip", ("reclose", 0.7), "trip", "lockout"]
    assert np.diff([ms(o.time_ns) for o in orders(bench.events)]) == pytest.approx([150, 200, 200, 200, 250, 200, 0])
    assert {o.poles for o in orders(bench.events)} == {("+",)}


def test_weak_insulation_holds_at_reduced_voltage():
    bench = Bench(full_voltage=1, reduced_pu=0.8)
    bench.fault()
    bench.run(1000, holds_pu=0.8)
    assert bench.given == ["trip", ("reclose", 1), "trip", ("reclose", 0.8)]
    assert bench.states[-1] == "reclaim"


@pytest.mark.parametrize(("reclaim_ms", "last"), [(5000, "lockout"), (50, ("reclose", 1))])
def test_a_fault_within_the_reclaim_time_continues_the_count(reclaim_ms, last):
    bench = Bench(full_voltage=1, reduced_voltage=0, reclaim_ms=reclaim_ms)
    for _ in range(2):
        bench.fault()
        bench.run(400, holds_pu=1)
    assert bench.given == ["trip", ("reclose", 1), "trip", last]


def test_with_restart_off_a_trip_locks_out():
    bench = Bench(enabled=False)
    bench.fault()
    bench.run(400, holds_pu=1)
    assert bench.given == ["trip", "lockout"]


def test_it_never_recloses_on_bad_samples():
    bench = Bench()
    bench.fault()
    bench.run(300, holds_pu=1, valid=False)
    assert bench.given == ["trip", "lockout"]


@pytest.mark.parametrize("jump_ms", [1000, -1000])
def test_a_long_jump_of_time_locks_out(jump_ms):
    bench = Bench()
    bench.fault()
    bench.now_ms += jump_ms
    bench.run(300, holds_pu=1)
    assert bench.given == ["trip", "lockout"]


def test_a_short_step_of_the_clock_does_not_shorten_the_deionisation():
    bench = Bench()
    bench.fault()
    bench.now_ms += 40
    bench.run(300, holds_pu=1)
    trip, reclose = orders(bench.events)
    assert ms(reclose.time_ns) - ms(trip.time_ns) == pytest.approx(190, abs=0.1)
