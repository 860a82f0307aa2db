"""An AC study counts by what the breakers did."""

from collections import Counter

import pytest

from logic.events import Order
from testgen.loop.judge import Flaw, judge
from testgen.loop.lockstep import ClosedLoop
from testgen.shipped import CONFIG
from testgen.simulator import BusFault, Energisation, Fault, MergingUnit, Simulation, two_terminal
from testgen.study import clearing
from testgen.study.case import run_case
from testgen.study.plan import read_study
from tests.simulated import line, ms_of

ONE_END_ALONE = "wavefront", "incremental", "distance", "earth_fault", "switch_onto_fault"
STUDY = """
name = "x"
step_us = 50
plants = [{{ file = "{line}", rate_hz = 4000 }}]
{settings}
[[cases]]
name = "fault"
channel = false
events = [{{ kind = "fault", at_ms = 80, km = 100, conductors = "ab", ohm = 2 }}]
"""


def loop_of(*events, settings=None):
    simulation = Simulation(two_terminal(line("ac-200"), 0.3), events, MergingUnit(rate_hz=4000), step_us=50)
    return ClosedLoop(simulation, settings, channel=False)


def test_every_fault_elsewhere_is_cleared_and_every_kind_of_event_can_be_simulated():
    study = read_study(CONFIG / "studies/ac-security.toml", faults=60, others=140)
    drawn = [study.case(number) for number in range(study.size)]
    kinds = Counter(case.name for case in drawn)
    assert {"energised onto a fault", "energisation", "power-swing", "parallel-circuit"} <= set(kinds)
    elsewhere = [event for case in drawn[60:] for event in case.events if isinstance(event, Fault | BusFault)]
    assert len(elsewhere) > 60
    assert all(event.cleared_ms for event in elsewhere)
    for case in {key: each for each in drawn for key in (each.name, *each.conditions)}.values():
        values = Simulation(case.network, case.events, case.unit, step_us=25).advance(50)["A"].values
        assert abs(values[:, :3]).max() < 1.3 * 327e3


@pytest.mark.parametrize("protected", [True, False])
def test_a_fault_that_no_breaker_clears_is_watched_for_its_whole_time_and_counted(tmp_path, protected):
    settings = "".join(f'settings.{name}.mode = "off"\n' for name in ONE_END_ALONE if not protected)
    (tmp_path / "study.toml").write_text(STUDY.format(line=CONFIG / "lines/ac-200.toml", settings=settings))
    study = read_study(tmp_path / "study.toml")
    rows, loop = run_case(study.case(0), study.file, ())
    found = {name: (count, cases) for name, count, cases, *_ in clearing.tables(rows)[0]}
    assert found["No channel: not cleared in 1.5 s"] == ("0" if protected else "1", "1")
    if protected:
        for row in rows:  # A breaker takes 40 ms, and then waits for a current zero.
            assert 40 < 80 + 1e3 * row["cleared_s"] - ms_of(loop, loop.acts(row["terminal"])[0]) < 65
    else:
        assert rows[0]["watched_s"] >= 1.58


def test_a_run_waits_for_an_earth_fault_stage_whose_delay_has_grown():
    loop = loop_of(Fault(at_ms=80, km=100, conductors="a", ohm=450), settings={"restart": {"enabled": False}})
    assert loop.run_until_settled()
    trip = next(event for event in loop.events["A"] if isinstance(event, Order))
    assert (trip.reason, trip.time_ns - loop.simulation.start_ns > 1e9) == ("earth_fault", True)


def test_a_run_does_not_wait_for_that_stage_on_the_residual_current_of_a_load():
    loop = ClosedLoop(
        Simulation(two_terminal(line("ac-200")), (), MergingUnit(rate_hz=4000), step_us=50), channel=False
    )
    assert loop.run_until_settled()
    terminal, earth = loop.terminals["A"], loop.settings["A"].earth_fault
    residual_pu, positive_pu, _ = loop.levels.unbalance(terminal)
    assert residual_pu > earth.pickup_pu
    assert positive_pu == pytest.approx(loop.levels.now(terminal)["b"].current_pu, rel=0.15)
    assert earth.delay_ms < (loop.simulation.now_ns - loop.simulation.start_ns) / 1e6 < 2 * earth.delay_ms


def test_a_line_that_was_energised_onto_a_fault_may_not_reclose():
    loop = loop_of(Fault(at_ms=0, km=100, conductors="abc"), Energisation(at_ms=80))
    assert loop.run_until_settled()
    assert judge(loop).wrongs == ()  # B was never closed, and needs no lockout.
    loop.events["A"] = [
        event for event in loop.events["A"] if not (isinstance(event, Order) and event.kind == "lockout")
    ]
    loop.take("A", Order(loop.simulation.now_ns, "reclose", ("a", "b", "c"), "wrongly"))
    assert any("energised onto" in wrong.why for wrong in judge(loop).wrongs if wrong.flaw is Flaw.UNSAFE_CLOSE)


@pytest.mark.parametrize(
    ("draw", "case"),
    [
        ({"seed": 802, "faults": 1, "conditions": {"shunt_reactors": 1}}, 425),
        ({"seed": 701, "faults": 1}, 26),
        ({"seed": 2029, "faults": 140}, 100),
        *(({"seed": 2051}, case) for case in (9031, 2284, 11143, 70)),
        ({"seed": 2052}, 9995),
        *(({"seed": 2053, "faults": 1200}, case) for case in (2931, 4439)),
        *(({"seed": 2054, "faults": 0, "others": 40_000}, case) for case in (24698, 21110, 13529, 23273)),
        ({"seed": 2056}, 4415),
    ],
    ids=[
        "a direct current that is trapped in the reactors saturates a core",
        "a second circuit induces current in a phase with no load",
        "the far end still feeds the fault in a single-pole dead time",
        "the offset with which a load begins saturates a core",
        "the same after a reclose is no failed sensor",
        "a balanced fault nearby turns the current and leaves its size",
        "a clock that is behind puts no fault in the load before",
        "a fault on the second circuit takes the voltage and draws no current",
        "a capacitor voltage transformer distorts the ringing of a line that is energised",
        "a guessed ground mode puts the far busbar within reach",
        "the reactors' offset holds a core saturated, which is no failed sensor",
        "the offset from a second circuit's reclose saturates a core",
        "every core at one end is held saturated under a light load",
        "a dead second circuit resonates, and induces most in the nearest phase",
        "the reactors' offset saturates two cores in turn, long after the closing",
    ],
)
def test_cases_of_the_study_that_once_went_wrong(draw, case):
    study = read_study(CONFIG / "studies/ac-security.toml", **draw)
    rows, _ = run_case(study.case(case), study.file, ())
    assert {row["final"] for row in rows} == {"right"}


def test_the_following_end_does_not_take_a_resonating_dead_line_for_a_proven_one():
    study = read_study(CONFIG / "studies/ac-security.toml", seed=2052)
    rows, loop = run_case(study.case(2259), study.file, ())
    closed = {change.device for change in loop.simulation.changes if change.state == "closed"}
    assert closed == {"A"}
    assert {row["final"] for row in rows} == {"right"}
