"""The invariants of the orders, on a simulated plant, under any mix of faults, commands and failures.

For a long run, set INVARIANT_RUNS to the number of runs on each kind of line.
"""

import os
from collections import Counter
from contextlib import suppress
from itertools import accumulate

import pytest
from hypothesis import HealthCheck, Phase, seed, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, rule, run_state_machine_as_test

from logic.busbar import link
from logic.core.guard import Guard, ThreePhaseGuard
from logic.events import Order, Plant
from logic.sequences import grid, recloser, restart
from logic.sequences.line import Cause, State
from testgen.simulator import Fault
from tests.bench import Bench, network

RUNS = int(os.environ.get("INVARIANT_RUNS", 0))
CROSSING = {"name": "the crossing", "from_km": 60, "to_km": 80}
FIRST_MS = 80
CHANGES = [
    {},
    {"restart": {"enabled": False}},
    {"restart": {"deionisation_ms": 130, "single_pole": False}},
    {"restart": {"full_voltage": 2, "reclaim_ms": 100}},
    {"front": {"noise_factor": 8}, "differential": {"delay_ms": 200}},
]
numbers = st.integers(0, 10**6)
seen = Counter()


def pick(options, number):
    """Hypothesis favours small numbers, and every option should come up."""
    return list(options)[number * 2654435761 % 2**32 // 2**8 % len(options)]


class Station(RuleBasedStateMachine):
    """It keeps its own account of what has been ordered, and reads the outcome from the plant."""

    link, strategies, faults, rate_hz, settle_ms = None, [None], (), 25_600, 2000

    @initialize(n=st.lists(numbers, min_size=13, max_size=13))
    def start(self, n):
        marked = pick([[], [CROSSING]], n[0])
        times = accumulate([FIRST_MS + pick([3, 300], n[1]), *(pick([31.7, 240, 620], k) for k in n[2:4])])
        self.staged = [
            Fault(
                at_ms=at_ms, link=self.link, km=pick([30, 70], a), ohm=5, conductors=pick(self.faults, b), lasting=last
            )
            for at_ms, a, b, last in zip(
                times, n[4:7], n[7:10], [False, False, pick([True, False], n[10])], strict=True
            )
        ][pick([0, 1, 2], n[11]) :]
        self.forbidden = [fault for fault in self.staged if marked and fault.km == 70]
        plant = network(self.name, pick(self.strategies, n[12]), stretches=marked)
        self.bench = bench = Bench(plant, *self.staged, rate_hz=self.rate_hz, settings=self.overrides)
        self.ends = [t.name for t in bench.terminals.values() if self.link in (None, t.link)]
        self.standing = {(name, pole): None for name, t in bench.terminals.items() for pole in t.line.conductors}
        self.read = dict.fromkeys(bench.terminals, 0)
        self.locked, self.blocked, self.blind, self.must_open, self.tripped_ms = set(), set(), set(), {}, {}
        self.commanded, self.excused, self.failed, self.was_cut = None, False, None, False
        bench.run(FIRST_MS)

    def end(self, number):
        return pick(self.ends, number)

    def run(self, ms):
        self.bench.run(ms, self.step_ms)
        self.account()

    def account(self):
        """Invariants 1, 4 and 6, order by order."""
        bench = self.bench
        for name, events in ((name, bench.events[name]) for name in bench.terminals):
            fresh, self.read[name] = events[self.read[name] :], len(events)
            for order in (event for event in fresh if isinstance(event, Order)):
                seen[self.name, order.kind] += 1
                at_ms, keys = (
                    bench.ms(order.time_ns) if order.time_ns else bench.now_ms,
                    {(name, pole) for pole in order.poles},
                )
                if order.kind == "reclose":
                    assert name not in self.blocked | self.blind
                    if self.commanded != (name, "reclose"):
                        assert not keys & self.locked
                        assert name not in self.must_open
                        self.check_place(name, order)
                    self.locked -= keys
                elif order.kind == "lockout":
                    self.locked |= keys
                elif order.kind == "trip":
                    assert self.excused or at_ms > self.staged[0].at_ms, "a trip with no fault"
                    self.tripped_ms |= dict.fromkeys(keys, at_ms)
                if order.kind in ("trip", "reclose", "lockout", "release"):
                    self.standing |= dict.fromkeys(keys, (order.kind, at_ms))

    def check_place(self, name, order):
        for pole in order.poles if name in self.ends else ():
            since = [f for f in self.staged if 0 <= self.tripped_ms.get((name, pole), -1) - f.at_ms < 10]
            assert not (
                since and since[-1] in self.forbidden and pole in since[-1].conductors and self.opened_for(name)
            )

    def opened_for(self, name):
        return True

    @rule(n=numbers)
    def wait(self, n):
        self.run(pick([4, 20, 60, 150, 350], n))

    @rule(n=numbers)
    def meet_the_next_fault(self, n):
        ahead = [fault.at_ms - self.bench.now_ms for fault in self.staged if fault.at_ms > self.bench.now_ms]
        self.run(min(ahead, default=0) + pick([6, 60, 160, 330], n))

    @rule(n=numbers, k=numbers)
    def command(self, n, k):
        name, kind = self.end(n), pick(["trip", "reclose", "reclose", "reset_lockout", "block", "block", "allow"], k)
        kind += "_reclosing" * (kind in ("block", "allow"))
        self.commanded, self.excused = (name, kind), self.excused or kind == "trip"
        with suppress(*[ValueError] * (kind != "trip")):
            self.bench.command(name, kind)
            own = {key for key in self.standing if key[0] == name}
            self.blocked = (
                self.blocked | {name} if "block" in kind else self.blocked - {name} if "allow" in kind else self.blocked
            )
            if kind == "trip":
                self.must_open.setdefault(name, self.bench.now_ms)
            elif kind in ("reclose", "reset_lockout"):
                self.must_open.pop(name, None)
            if kind == "reset_lockout":
                self.standing |= dict.fromkeys(own & self.locked)
                self.locked -= own
        self.account()
        self.commanded = None

    @rule(n=numbers, k=numbers)
    def command_during_the_next_sequence(self, n, k):
        self.meet_the_next_fault(n + k)
        self.command(n, k)
        self.run(320)

    @rule(n=numbers, k=numbers)
    def change_settings(self, n, k):
        self.bench.retune(pick(CHANGES, k), self.end(n))

    @rule(n=numbers, k=numbers)
    def lose_samples(self, n, k):
        name, ms, before = self.end(n), pick([4, 30, 120, 300], k), dict(self.bench.spoil)
        self.bench.invalid(name)
        self.run(2)
        self.blind.add(name)
        assert not self.bench.relays[name].status()["armed"]
        if ms == 300:
            self.bench.stop_samples(name)
            self.account()
            states = self.bench.states(name)
            for (own, pole), standing in self.standing.items():  # Invariant 3.
                assert (
                    own != name or not standing or standing[0] != "reclose" or states[pole] in ("reclaim", "in_service")
                )
        self.run(ms)
        self.bench.spoil = before
        self.blind.clear()

    @rule(n=numbers, k=numbers, how=numbers)
    def fail_a_sensor(self, n, k, how):
        """One, on a line that is quiet and in service, and so invariant 7 too."""
        bench, name = self.bench, self.end(n)
        if self.failed or self.excused or bench.now_ms > self.staged[0].at_ms - 110:
            return
        self.run(70)
        self.failed = pick(bench.terminals[name].line.channels, k)
        bench.fail(name, self.failed, pick(["noise", "frozen", -1, 3], how))
        self.run(30)
        seen[self.name, "sensor"] += 1
        assert list(bench.relays[name].status()["sensors"]) == [self.failed]

    @rule(n=numbers)
    def silence_the_plant_or_hear_it(self, n):
        self.bench.reports = {} if self.bench.reports else {self.end(n): Plant()}

    @rule(n=numbers)
    def spoil_the_channel(self, n):
        def garble(values):
            """Whole members are lost. A frame with wrong bits fails its checksum."""
            k = pick(range(len(values)), n + len(self.bench.events[self.ends[0]]))
            return [*values[:k], None, *values[k + 1 :]] if k % 2 else values

        self.bench.channel, self.bench.garble = pick([(False, None), (True, garble), (True, None)], n)
        self.was_cut |= not self.bench.channel

    @rule(n=numbers)
    def restart(self, n):
        self.bench.restart(self.end(n))
        self.account()
        self.run(50)

    @invariant()
    def no_sequence_asks_for_what_the_guard_must_refuse(self):
        assert self.bench.findings("guard") == self.bench.findings(outcome="failed") == []

    @invariant()
    def a_trip_command_is_obeyed(self):
        for name, since_ms in self.must_open.items():
            if self.bench.now_ms - since_ms >= self.obeyed_ms and name not in self.bench.reports:
                # With no channel the far converters cannot be stopped, and may keep a disconnector loaded.
                waiting = self.was_cut and self.bench.states(name).get("+") in ("opening", "stuck")
                assert waiting or all(key in self.locked for key in self.standing if key[0] == name), name

    def teardown(self):
        """Invariant 5: with the failures mended, and the lockouts standing, no lasting fault is left fed."""
        if not hasattr(self, "bench") or not self.staged[-1].lasting or self.failed:
            return
        bench, fault = self.bench, self.staged[-1]
        bench.channel, bench.garble, bench.reports = True, None, {}
        self.run(max(0, fault.at_ms - bench.now_ms) + self.settle_ms)
        seen[self.name, "cleared"] += 1
        self.check_phases()
        for name in self.ends:
            currents = bench.rms_pu(name)[1]
            for pole in fault.conductors:
                assert currents[bench.terminals[name].line.conductors.index(pole)] < 0.05

    def check_phases(self):
        pass


class Lcc(Station):
    name, faults, step_ms, obeyed_ms, overrides = "lcc-400", ["+", "-", "+-"], 2, 0, {}


class Ac(Station):
    name, link, faults, step_ms, obeyed_ms = "thomas-single", "line", ["a", "a", "b", "c", "bc", "abc"], 2, 0
    overrides, settle_ms = {"restart": {"deionisation_ms": 200, "follow_ms": 250}}, 900

    @invariant()
    def check_phases(self):
        """Invariant 2."""
        for name in self.ends:
            own = [standing for key, standing in self.standing.items() if key[0] == name]
            opened = [standing[1] for standing in own if standing and standing[0] in ("trip", "lockout")]
            assert len(opened) != 2
            assert len(opened) != 1 or self.bench.now_ms - opened[0] < 460


class Grid(Station):
    name, link, faults, step_ms, obeyed_ms, overrides = "four-terminal", "L14", ["+", "+-"], 1, 300, {}
    strategies, rate_hz, settle_ms = ["dc-breaker", "dc-breaker", "full-bridge", "ac-breaker"], 32_000, 900

    def opened_for(self, name):
        return self.bench.network.strategy == "dc-breaker"


def explore(machine, runs):
    limits = {"max_examples": runs, "stateful_step_count": 16, "suppress_health_check": list(HealthCheck)}
    chosen = settings(derandomize=False, phases=[Phase.generate], report_multiple_bugs=False, **limits)
    run_state_machine_as_test(seed(RUNS)(machine), settings=chosen)


@pytest.mark.parametrize(("machine", "runs"), [(Lcc, 14), (Ac, 12), (Grid, 8)])
def test_the_invariants_hold(machine, runs):
    explore(machine, RUNS or runs)
    print({kind: count for (name, kind), count in seen.items() if name == machine.name})
    assert all(seen[machine.name, kind] for kind in ("trip", "reclose", "lockout", "cleared")), seen


def play(station, *steps):
    for name, *arguments in steps:
        getattr(station, name)(*arguments)
        station.no_sequence_asks_for_what_the_guard_must_refuse()
        station.a_trip_command_is_obeyed()
        station.check_phases()


def without(table, state, cause):
    return table._replace(rows=tuple(row for row in table.rows if (row.state, row.cause) != (state, cause)))


@pytest.mark.parametrize(
    ("machine", "owner", "name", "broken"),
    [
        (Lcc, Guard, "restraint", lambda *_, **__: None),
        (Lcc, restart, "TABLE", without(restart.TABLE, State.DEIONISING, Cause.FORBIDDEN)),
        (Ac, ThreePhaseGuard, "restraint", lambda *_, **__: None),
    ],
)
def test_breaking_the_guard_or_a_row_is_found(machine, owner, name, broken, monkeypatch):
    monkeypatch.setattr(owner, name, broken)
    with pytest.raises(AssertionError):
        explore(machine, 60)


def test_a_following_end_that_would_wait_for_ever_is_found(monkeypatch):
    """This and the next replay what a longer search found."""
    monkeypatch.setattr(recloser, "TABLE", without(recloser.TABLE, State.SYNCHRONISING, Cause.TIME))
    station = Ac()
    station.start(n=[283, 213, 548339, 1639, 265, 124416, 49792, 22, 3380, 96055, 2715, 11503, 16504])
    station.change_settings(k=3513, n=2321)
    with pytest.raises(AssertionError):
        play(station, ("command_during_the_next_sequence", 318, 518))


def test_an_open_link_that_ignores_a_trip_command_is_found(monkeypatch):
    monkeypatch.setattr(link, "LINK", {k: without(t, grid.State.OPEN, grid.Cause.FINAL) for k, t in grid.LINK.items()})
    station = Grid()
    station.start(n=[1626, 4997, 2720, 1016, 1848, 335, 810, 329, 500, 2868, 15, 3156, 258])
    station.change_settings(k=104708, n=225861)
    play(station, ("command_during_the_next_sequence", 1667, 27))
    with pytest.raises(AssertionError):
        play(
            station,
            ("silence_the_plant_or_hear_it", 621),
            ("command", 3241, 301),
            ("silence_the_plant_or_hear_it", 223),
            ("command", 14395, 35000),
            ("command_during_the_next_sequence", 262144, 0),
        )
