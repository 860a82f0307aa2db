"""The elements on phasors, with no channel."""

import numpy as np
import pytest

from ied.analyze import play
from logic.ac.loops import Loops
from logic.ac.phasors import TURNS, Phasors
from logic.events import Order
from testgen.shipped import CONFIG
from testgen.simulator import BusFault, Energisation, MergingUnit, Operation, PowerSwing, Simulation
from testgen.simulator.channel import NONE
from testgen.study.as_built import GUESSED_GROUND, rough
from testgen.study.case import run_case
from testgen.study.plan import read_study
from tests.bench import Bench, network
from tests.logic.test_ac import DOUBLE, MIDDLE, SINGLE, fault
from tests.logic.test_ac_scheme import with_sources
from tests.simulated import line
from tests.waves import only

LOOPS = Loops(line("ac-200"))


def alone(*events, ms, grid=SINGLE, channel=False, **options):
    return Bench(grid, *events, rate_hz=4000, channel=channel, **options).run(ms, 5)


def reasons(bench, end):
    return [(e.kind, "".join(e.poles), e.reason) for e in bench.events[end] if isinstance(e, Order)]


@pytest.mark.parametrize("ohm_pu", [0, 0.3])
@pytest.mark.parametrize("phases", ["a", "b", "c", "ab", "bc", "ac", "abg", "bcg", "acg"])
def test_the_phases_and_the_loop_of_a_fault_on_a_radial_line(phases, ohm_pu):
    """Solved from the phase impedance matrices, with no symmetrical components."""
    source, way = (z1 * np.eye(3) + (z0 - z1) / 3 for z1, z0 in ((0.1j, 0.15j), (0.6 * LOOPS.z1, 0.6 * LOOPS.z0)))
    paths = np.eye(3)[["abc".index(p) for p in phases.removesuffix("g")]]
    paths = paths[:1] - paths[1:] if len(phases) == 2 else paths
    currents = paths.T @ np.linalg.solve(paths @ (source + way) @ paths.T + ohm_pu * np.eye(len(paths)), paths @ TURNS)
    seen = LOOPS.see(Phasors(TURNS - source @ currents, currents))
    assert ("".join(seen.phases), seen.ahead) == (phases.removesuffix("g"), True)
    if not ohm_pu:
        assert np.divide(*LOOPS.loop(seen, seen.phases)) == pytest.approx(0.6 * LOOPS.z1)


@pytest.mark.parametrize("at_ms", [60, 61.5, 63, 64.5, 66, 67.5, 69])
def test_the_incremental_element_trips_a_near_fault_at_every_angle(at_ms):
    bench = alone(fault(30, "a", at_ms, ohm=1), ms=80, settings=only("incremental"))
    assert bench.all_orders() == {"A": [("trip", "a")]}


def test_a_fault_at_one_end_is_in_zone_1_there_and_in_zone_2_at_the_other():
    bench = alone(fault(190, "abc", ohm=0.1), ms=460, settings=only("distance"))
    assert bench.times("B", "trip") == [pytest.approx(83, abs=5)]
    assert bench.times("A", "trip") == [pytest.approx(425, abs=15)]


def test_a_resistive_fault_is_cleared_one_end_after_the_other():
    bench = alone(
        fault(195, "b", ohm=100), ms=1400, grid=with_sources(SINGLE, 2, 2, 50, 50), settings=only("earth_fault")
    )
    assert [reasons(bench, end)[0] for end in "AB"] == [("trip", "b", "earth_fault")] * 2
    assert bench.times("B", "trip")[0] < bench.times("A", "trip")[0]


def test_a_fault_between_phases_beyond_the_load_blinder_is_cleared_by_its_negative_sequence():
    bench = alone(fault(100, "bc", ohm=250), ms=700)
    assert [reasons(bench, end) for end in "AB"] == [[("trip", "abc", "earth_fault")]] * 2


@pytest.mark.parametrize(("name", "phases"), [("thomas-ends", "ab"), ("thomas-middle", "c")])
def test_capacitors_that_are_bypassed_on_some_phases_under_load_trip_nothing(name, phases):
    grid = with_sources(network(name), 50, 50, 50, 50)
    gaps = (f"line.capacitor{k}" for k in range(len(grid.terminals[0].line.series_capacitors)))
    closing = (Operation(at_ms=60, device=gap, action="close", conductors=phases) for gap in gaps)
    assert alone(*closing, ms=700, grid=grid).all_orders() == {}


@pytest.mark.parametrize(("mode", "why"), [("trip", "switch_onto_fault"), ("off", "the fault is still there")])
def test_a_reclose_onto_a_fault_that_leaves_the_voltage_up_locks_out(mode, why):
    settings = {"switch_onto_fault": {"mode": mode}, "restart": {"deionisation_ms": 100}}
    bench = alone(fault(100, "a"), ms=420, grid=with_sources(SINGLE, 50, 50, 50, 50), settings=settings)
    assert reasons(bench, "A")[2:] == [("trip", "abc", why), ("lockout", "abc", why)]


@pytest.mark.parametrize(
    ("faults", "last"),
    [
        ((), []),
        ((fault(1, "abc", 0, ohm=0.1),), [("lockout", "abc")]),
        ((fault(199, "c", 0, ohm=80),), [("lockout", "abc")]),
    ],
)
def test_a_line_that_is_energised_onto_a_fault_locks_out(faults, last):
    bench = alone(*faults, Energisation(at_ms=60, link="line", scatter_ms=5), ms=130)
    assert bench.orders("A")[-1:] == last


def test_the_clearing_of_a_balanced_fault_that_draws_no_more_than_a_load_is_beyond_the_incremental_element():
    grid = with_sources(network("thomas-ends"), 22.7, 25.1, 1.7, 13.7)
    told = (k.model_copy(update={"relay_line": rough(k.line, 0.15, 0, GUESSED_GROUND[0])}) for k in grid.links)
    event = fault(150.8, "abc", 67.47, link="beyond", ohm=3.2, cleared_ms=(226.4, 104.9))
    bench = alone(event, ms=320, grid=grid.model_copy(update={"links": tuple(told)}))
    assert "flowed before" in bench.findings("incremental", "restrained")[-1].why
    assert bench.all_orders() == {}


def test_the_earth_current_that_a_resonating_second_circuit_induces_trips_nothing():
    grid = with_sources(network("thomas-double", ends={"A": {"shunt_mvar": 83.4}}), 2.2, 26, 0.24, angles=0.09)
    assert alone(fault(49, "bc", 69, circuit=2, ohm=4.7, cleared_ms=(105, 197)), ms=1400, grid=grid).all_orders() == {}


def test_a_line_that_resonates_until_it_is_energised_onto_a_fault_locks_out():
    reactors = {end: {"shunt_mvar": 39.4} for end in "AB"}
    grid = with_sources(network("thomas-double", ends=reactors), 10.7, 7.4, 1.8, 7.5, angles=-0.93)
    events = fault(179, "ac", 0, ohm=0.5), Energisation(at_ms=65, link="line", scatter_ms=2)
    assert alone(*events, ms=130, grid=grid, channel=True).orders("A")[-1] == ("lockout", "abc")


def test_a_weak_end_that_a_fault_on_the_other_circuit_leaves_without_voltage_is_not_taken_for_dead():
    event = fault(4, "b", 66, circuit=2, ohm=1, cleared_ms=(97, 41))
    assert alone(event, ms=220, grid=with_sources(DOUBLE, 19, 29, 0.6)).all_orders() == {}


@pytest.mark.parametrize(
    ("grid", "swing_deg", "swing_hz"),
    [
        (with_sources(DOUBLE, 21, 41, 11, 8, angles=0.47), -63, 0.77),
        (with_sources(SINGLE, 29.4, 27.7, 26, 3, angles=-0.29), -110, 0.95),  # It first passes through no load.
    ],
)
def test_a_swing_that_turns_round_inside_zone_2_trips_nothing(grid, swing_deg, swing_hz):
    swing = PowerSwing(at_ms=76, buses=("2", "3"), swing_deg=swing_deg, swing_hz=swing_hz, duration_ms=1000 / swing_hz)
    bench = alone(swing, ms=1100, grid=grid)
    assert bench.findings("distance", "started")
    assert bench.all_orders() == {}


def test_a_slipped_pole_passes_through_zone_2_and_trips_nothing():
    swing = PowerSwing(at_ms=60, buses=("2", "3"), swing_deg=-360, swing_hz=0.25, duration_ms=2000)
    bench = alone(swing, ms=1500, settings={"distance": {"zone2_ms": 200}})
    assert bench.findings("distance", "started")
    assert bench.all_orders() == {}


@pytest.mark.parametrize(("remote", "orders"), [(False, []), (True, [("trip", "abc")])])
def test_zone_2_backs_up_the_far_busbar_only_if_asked_to_while_the_channel_is_up(remote, orders):
    event = BusFault(at_ms=60, bus="2", conductors="ab")
    bench = alone(event, ms=460, channel=True, settings={"distance": {"remote_back_up": remote}})
    assert (bench.orders("A"), bench.orders("B")) == (orders, [])


def test_the_loss_of_all_three_voltages_is_no_fault():
    bench = alone(ms=80)
    bench.spoil["A"] = lambda block: block._replace(values=block.values * [1e-3, 1e-3, 1e-3, 1, 1, 1])
    assert (bench.run(420, 5).all_orders(), bench.relays["A"].failed_sensors) == ({}, ("VA", "VB", "VC"))


def test_a_fault_that_turns_a_current_and_leaves_its_size_is_no_loss_of_voltage():
    grid = with_sources(MIDDLE, 6.26, 6.57, 0.326, angles=0.96)
    weak = grid.buses[2].model_copy(update={"source": grid.buses[2].source.model_copy(update={"surge_ohm": 1418})})
    grid = grid.model_copy(update={"buses": (*grid.buses[:2], weak)})
    bench = Bench(grid, fault(36.44, "c", 70.94, link="behind", ohm=3.74), rate_hz=12_800).run(110)
    assert bench.findings("starter", "started")
    assert not bench.findings("supervision", "started")


@pytest.mark.parametrize("rate_hz", [1000, 1200, 2400])
def test_a_record_of_an_ordinary_relay_is_judged_by_phasors_and_by_the_differential(rate_hz):
    def analysed(event, channel=True):
        blocks = Simulation(SINGLE, [event], MergingUnit(rate_hz=rate_hz), step_us=25).advance(round(0.16 * rate_hz))
        return play(line("ac-200"), blocks["A"].values, blocks["B"].values, rate_hz=rate_hz, channel=channel).ends

    for channel, element in (True, "differential"), (False, "distance"):
        inside = analysed(fault(60, "c", 100, ohm=2), channel)["A"]
        assert (inside.faulted, inside.operated[0]) == (("c",), element)
        assert not any(end.trip for end in analysed(fault(5, "c", 100, link="beyond", ohm=2), channel).values())


def drawn(seed, faults, others, number):
    """A case of the security study, with no channel, watched to its end."""
    study = read_study(CONFIG / "studies/ac-security.toml", faults=faults, others=others, seed=seed)
    return run_case(study.case(number)._replace(channel=NONE), study.file, study.elements.kinds)[0]


def test_a_weak_end_finds_the_direction_of_a_balanced_fault_once_its_memory_has_gone():
    assert max(row["cleared_s"] for row in drawn(911, 420, 0, 311)) < 0.6


@pytest.mark.parametrize("number", [412, 852])
def test_a_dead_second_circuit_that_resonates_with_its_reactors_is_no_earth_fault(number):
    assert [(row["event"], row["final"]) for row in drawn(912, 0, 950, number)] == [("parallel-circuit", "right")] * 2


def test_the_following_end_waits_for_a_leading_one_that_zone_2_has_tripped():
    assert [row["final"] for row in drawn(911, 420, 0, 31)] == ["right"] * 2


@pytest.mark.parametrize(("number", "event"), [(32, "power-swing"), (618, "next-line")])
def test_a_swing_that_turns_in_zone_2_and_a_long_dead_time_on_the_next_line_are_waited_out(number, event):
    assert [(row["event"], row["final"]) for row in drawn(914, 0, 1200, number)] == [(event, "right")] * 2


def test_the_following_end_that_closes_across_a_wide_angle_is_no_fault():
    assert [row["final"] for row in drawn(913, 520, 0, 304)] == ["right"] * 2


@pytest.mark.parametrize(
    ("number", "event"),
    [(5632, "bus-fault"), (9280, "energisation"), (6922, "power-swing")],
    ids=["both capacitors' gaps fire", "the far end closes near a zero", "a core saturates in a swing"],
)
def test_what_looks_like_a_fault_or_a_failed_sensor_from_one_end(number, event):
    assert [(row["event"], row["final"]) for row in drawn(2050, 2800, 10_000, number)] == [(event, "right")] * 2


def test_a_fault_and_then_a_long_dead_time_on_the_second_circuit_are_waited_out():
    assert [(row["event"], row["final"]) for row in drawn(2053, 1200, 4600, 4906)] == [
        ("parallel-circuit", "right")
    ] * 2


def test_a_weak_end_opens_three_poles_for_three_phases_that_float_together():
    assert max(row["cleared_s"] for row in drawn(2053, 1200, 0, 758)) < 0.6


def test_a_weak_end_clears_an_arc_that_sputters():
    assert max(row["cleared_s"] for row in drawn(2050, 2800, 0, 1248)) < 0.6


def test_a_near_fault_on_a_line_with_no_load_is_within_the_incremental_element():
    bench = alone(Operation(at_ms=0, device="B", action="open"), fault(10, "a", 303, ohm=1), ms=315)
    assert reasons(bench, "A") == [("trip", "a", "incremental")]


@pytest.mark.parametrize(("km", "load", "first"), [(194, -1, "B"), (6, 1, "A")])
def test_one_open_pole_must_not_hide_a_resistive_fault_from_the_far_end(km, load, first):
    grid = network("thomas-ends")
    turned = (b.source and b.source.model_copy(update={"angle_deg": -load * b.source.angle_deg}) for b in grid.buses)
    buses = tuple(bus.model_copy(update={"source": source}) for bus, source in zip(grid.buses, turned, strict=True))
    bench = alone(fault(km, "a", ohm=75, lasting=False), ms=2200, grid=grid.model_copy(update={"buses": buses}))
    assert [order[:2] for order in reasons(bench, first)] == [("trip", "a"), ("trip", "bc"), ("reclose", "abc")]
    assert max(bench.times(end, "trip")[0] for end in "AB") < 1200
    assert [bench.closed(end) for end in "AB"] == ["abc"] * 2
