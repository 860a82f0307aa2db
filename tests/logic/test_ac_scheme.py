"""The elements that need the channel: the permissive scheme, and the differential in the conditions of service."""

from dataclasses import replace

import numpy as np
import pytest

from ied.datasets import peer
from ied.offline.relays import LineRelays, channel_delay_ns
from logic.events import Direction, PeerMessage, Reading
from logic.settings import derive
from testgen.loop.lockstep import ClosedLoop
from testgen.simulator import BusFault, Energisation, Lightning, MergingUnit, Operation, PowerSwing, Simulation
from testgen.study.as_built import GUESSED_GROUND, rough
from tests.bench import Bench, network
from tests.logic.test_ac import DOUBLE, MIDDLE, SINGLE, fault
from tests.waves import findings, only, orders

SCHEME = only("directional", "permissive")
REACTORS = {end: {"shunt_mvar": 50} for end in "AB"}


def with_sources(grid, *ka, angles=1.0):
    sources = [
        b.source.model_copy(update={"short_circuit_ka": k, "angle_deg": b.source.angle_deg * angles})
        for b, k in zip(grid.buses, ka, strict=False)
    ]
    buses = tuple(b.model_copy(update={"source": s}) for b, s in zip(grid.buses, sources, strict=False))
    links = tuple(k for k in grid.links if {k.A.bus, k.B.bus} <= {b.name for b in buses})
    return grid.model_copy(update={"buses": buses, "links": links})


def played(grid, *events, ms=110, settings=None, rate_hz=4000, wire=lambda message: message, **unit):
    """In open loop. Every message crosses the wire."""
    simulation = Simulation(grid, events, MergingUnit(rate_hz=rate_hz, **unit), step_us=25)
    line = grid.relay_line(grid.terminals[0])
    pair = LineRelays(
        line, {end: (rate_hz, derive(line, end, rate_hz, settings)) for end in "AB"}, channel_delay_ns(line)
    )
    for relay in pair.relays.values():
        relay.receive = lambda message, receive=relay.receive: receive(wire(peer.unpack(peer.pack(message))))
    pair.feed(simulation.advance(round(ms * rate_hz / 1e3)))
    pair.trips = {
        end: [("".join(o.poles), (o.time_ns - simulation.start_ns) / 1e6) for o in orders(events)]
        for end, events in pair.events.items()
    }
    return pair


def tripped(pair):
    return ["".join(poles for poles, _ in pair.trips[end]) for end in "AB"]


@pytest.mark.parametrize("at_ms", [60, 62.5, 65, 67.5])
@pytest.mark.parametrize(("km", "conductors", "opens"), [(2, "a", "a"), (198, "bc", "abc")])
def test_the_scheme_trips_both_ends_within_half_a_cycle_at_any_angle_whatever_the_clocks(at_ms, km, conductors, opens):
    pair = played(SINGLE, fault(km, conductors, at_ms), ms=at_ms + 10, settings=SCHEME, clock_offset_us={"B": 900})
    assert tripped(pair) == [opens, opens]


def test_an_end_with_no_source_trips_on_its_voltage_and_echoes():
    radial, event = with_sources(SINGLE, 15, 15, 0.1), fault(150, "a", ohm=1)
    pair = played(radial, event, settings=SCHEME | {"directional": {"pickup_pu": 1}})
    assert tripped(pair) == ["a", "a"]
    assert "feeds none" in findings(pair.events["B"], "permissive")[0].why
    assert pair.trips["B"][0][1] < pair.trips["A"][0][1]


def test_a_current_that_turns_round_as_the_other_circuit_is_cleared_trips_nothing():
    event = fault(180, "abc", circuit=2, ohm=1, cleared_ms=(160, 80))
    pair = played(with_sources(DOUBLE, 40, 40, 3, 3), event, ms=300)
    assert tripped(pair) == ["", ""]
    assert [len(findings(pair.events[end], "directional")) > 0 for end in "AB"] == [True, True]


@pytest.mark.parametrize(
    ("grid", "event"),
    [
        (SINGLE, Lightning(at_ms=65, link="line", km=90, conductor="b", peak_ka=-3, tail_us=400)),
        (with_sources(SINGLE, 2, 2, 2, 2), Lightning(at_ms=60, link="line", km=20, conductor="a", tail_us=200)),
        (with_sources(MIDDLE, 40, 40, 40, 40), Operation(at_ms=63, device="line.capacitor0", action="close")),
    ],
)
def test_what_is_ahead_of_both_ends_and_is_no_fault_trips_nothing(grid, event):
    assert tripped(played(grid, event, rate_hz=10_000)) == ["", ""]


@pytest.mark.parametrize("told", [True, False])
@pytest.mark.parametrize("conductors", ["a", "abc"])
def test_a_core_that_saturates_on_a_fault_elsewhere_trips_nothing(conductors, told):
    """Also with a peer of release 0.1, which tells of no direction."""
    core = {"B": {"current": {"core": {"knee_pu": 5, "remanence": 0.6}}}}
    event, wire = (
        BusFault(at_ms=65, bus="2", conductors=conductors),
        lambda m: m if told else replace(m, direction=Direction()),
    )
    assert tripped(played(SINGLE, event, ms=200, sensors=core, wire=wire)) == ["", ""]


def test_a_fault_on_the_line_is_tripped_while_one_elsewhere_stands():
    pair = played(SINGLE, fault(60, "a", link="beyond"), fault(100, "b", at_ms=90), ms=130)
    assert tripped(pair) == ["b", "b"]


@pytest.mark.parametrize(("offset_us", "blocked"), [(0, False), (600, False), (-1500, False), (4000, True)])
def test_clocks_that_differ_are_noticed_and_trip_nothing(offset_us, blocked):
    clocks = {"B": offset_us}
    assert tripped(played(SINGLE, fault(10, "ab", 110, link="beyond"), ms=170, clock_offset_us=clocks)) == ["", ""]
    pair = played(SINGLE, ms=130, clock_offset_us=clocks)
    found, status = findings(pair.events["A"], "readings"), pair.relays["A"].status()
    assert [each.values["apart_ms"] for each in found] == pytest.approx(
        [abs(offset_us) / 1e3] * bool(offset_us), abs=0.1
    )
    assert (bool(status["clocks_doubt"]), bool(status["elements"]["differential"]["blocked"])) == (
        bool(offset_us),
        blocked,
    )


def test_a_failed_current_sensor_does_not_leave_the_peer_told_of_a_fault_ahead():
    bench = Bench(SINGLE, rate_hz=4000).run(80)
    bench.fail("A", "IB", 3)
    told = [e.direction.forward for e in bench.run(140).events["A"] if isinstance(e, PeerMessage)]
    assert (any(told), told[-1], bench.all_orders()) == (True, (), {})


def test_the_reactors_current_is_not_lost():
    pair = played(network("thomas-single", ends=REACTORS), ms=100)
    last = [[e.reading for e in pair.events[end] if isinstance(e, PeerMessage)][-1] for end in "AB"]
    assert np.abs(np.add(*(reading.currents for reading in last))).max() < 0.015  # They take 0.14 per unit.
    assert tripped(played(network("thomas-single", ends=REACTORS), fault(100, "b", ohm=200))) == ["b", "b"]


def test_the_direction_leaves_what_release_0_1_reads_as_it_was():
    reading = Reading(10**18, True, (1.0, 2.0, 3.0), (), disturbed=True)
    plain, keyed = (peer.pack(PeerMessage(0, (), reading, d)) for d in (Direction(), Direction(("a", "c"), True)))
    assert peer.unpack(keyed).direction == Direction(("a", "c"), True)
    assert [(a ^ b) & 0xFF for a, b in zip(plain, keyed, strict=True) if a != b] == [0]


def cores(**ends):
    return {end: {"current": {"core": {"knee_pu": pu, "remanence": left}}} for end, (pu, left) in ends.items()}


def test_two_cores_that_saturate_in_turn_in_the_same_half_wave_trip_nothing():
    event = fault(47.76, "abc", 61.94, link="behind", ohm=0.24)
    grid, sensors = with_sources(SINGLE, 2.9, 6.8, 1.6, 33, angles=-1.06), cores(A=(5.7, -0.33), B=(14, 0.02))
    told = (k.model_copy(update={"relay_line": rough(k.line, -0.15, 0, GUESSED_GROUND[0])}) for k in grid.links)
    grid = grid.model_copy(update={"links": tuple(told)})
    assert tripped(played(grid, event, ms=140, sensors=sensors, clock_offset_us={"B": -612})) == ["", ""]


@pytest.mark.parametrize(("knee_pu", "remanence", "swing_deg"), [(5.5, -0.5, -140), (5, 0, -170)])
def test_a_core_that_a_swing_saturates_one_way_or_both_trips_nothing(knee_pu, remanence, swing_deg):
    swing = PowerSwing(at_ms=69, buses=("2", "3"), swing_deg=swing_deg, swing_hz=0.8, duration_ms=1250)
    grid = with_sources(MIDDLE, 45, 45, 36, 3, angles=0.3)
    assert tripped(played(grid, swing, ms=600, sensors=cores(A=(knee_pu, remanence)))) == ["", ""]


def test_a_resistive_fault_under_twice_the_rated_load_is_tripped_by_the_differential():
    grid = with_sources(SINGLE, 15, 15, 15, 15, angles=2.5)
    pair = played(grid, fault(190, "b", 90, ohm=200), ms=130, settings=only("differential"))
    assert tripped(pair) == ["b", "b"]


def test_a_reclose_onto_a_line_that_resonates_with_the_other_circuit_trips_nothing():
    grid = with_sources(network("thomas-double", ends={"A": {"shunt_mvar": 83.6}}), 3.9, 38, 1.7, 17.5, angles=1.135)
    cvt = {"A": {"voltage": {"cvt": {"suppressor": "active", "burden_pu": 0.1}}}}
    event, unit = fault(84, "ac", 75.65, ohm=1.1, lasting=False), MergingUnit(rate_hz=4800, sensors=cvt)
    loop = ClosedLoop(Simulation(grid, [event], unit, step_us=25))
    loop.watch(600)
    assert min(level.voltage_pu for level in loop.levels.now(loop.terminals["A"]).values()) > 1
    assert [order.kind for order in loop.acts("B")] == ["trip"]
    loop.watch(260)
    assert [[order.kind for order in loop.acts(end)] for end in "AB"] == [["trip", "reclose"]] * 2


def test_an_open_line_that_resonates_with_the_other_circuit_is_not_live():
    grid = with_sources(network("thomas-double", ends={"B": {"shunt_mvar": 77.1}}), 5, 6, 26, 13, angles=-1.14)
    pair = played(grid, Energisation(at_ms=67.7, link="line", scatter_ms=1.8), ms=80, rate_hz=25_600)
    assert "not in service" in findings(pair.events["A"], "wavefront")[0].why


def test_the_current_that_an_open_second_circuit_draws_as_it_resonates_is_not_lost():
    reactors = {end: {"shunt_mvar": 40.2} for end in "AB"}
    grid = with_sources(network("thomas-double", ends=reactors), 5.5, 1.9, 0.4, angles=-0.13)
    pair = played(grid, fault(66, "ab", 79, circuit=2, earthed=True, cleared_ms=(48, 100)), ms=1100)
    assert tripped(pair) == ["", ""]


def test_a_core_that_a_reactors_offset_saturates_has_not_failed():
    grid = with_sources(network("thomas-single", ends=REACTORS), 7, 7, 3, 17)
    pair = played(grid, Energisation(at_ms=79.4, link="line"), ms=300, sensors=cores(A=(12, 0.68)))
    assert len(findings(pair.events["A"], "starter")) > 2  # It has saturated, long after the closing.
    assert (findings(pair.events["A"], "supervision"), tripped(pair)) == ([], ["", ""])


@pytest.mark.parametrize("late_ms", [5, 13])
def test_records_whose_times_are_far_apart_are_noticed_before_an_early_fault(late_ms):
    a, b = (
        Simulation(SINGLE, [fault(20, "a", link="beyond")], MergingUnit(rate_hz=1000), step_us=50).advance(150).values()
    )
    line = SINGLE.relay_line(SINGLE.terminals[0])
    pair = LineRelays(line, {end: (1000, derive(line, end, 1000)) for end in "AB"}, channel_delay_ns(line))
    pair.feed({"A": a, "B": b._replace(time_ns=b.time_ns + late_ms * 10**6)})
    for end, events in pair.events.items():
        assert (orders(events), bool(pair.relays[end].status()["clocks_doubt"])) == ([], True)
