"""The cases of Dantas's thesis, by its section numbers, and what the busbar unit does beyond them."""

import numpy as np
import pytest

from logic.events import Fault
from testgen.loop.judge import Flaw
from testgen.shipped import CONFIG
from testgen.simulator import AcSag, BusFault, Lightning, SwitchFailure
from testgen.study.case import run_case
from testgen.study.plan import read_study
from tests.grids import Run, fault
from tests.simulated import judged

BOTH = "+-"
L12, L24 = {"12": BOTH, "21": BOTH}, {"24": BOTH, "42": BOTH}
BRIEF = {"give_up_ms": 600}
"""For the large grid, where it is costly to wait 3 s for the following end to give up."""


def only_out(run, link, wrongly_tripped):
    """The final state is right, though on the way to it some of these terminals may have opened a sound link."""
    endings, wrongs = judged(run.loop)
    assert {name for name, ending in endings.items() if ending not in ("in service", "restored")} == {link}
    assert {wrong[:2] for wrong in wrongs} <= {(Flaw.WRONG_ORDER, name) for name in wrongly_tripped}


def restored(run, out, stopped=()):
    """The rest of the grid is back in the time that it has run, and is so still when every sequence has ended."""

    def back():
        return run.open, run.stopped, run.live

    assert back() == (out, set(stopped), set(run.terminals) - set(out))
    assert run.ends_right() == {run.terminals[name].link: "locked out" for name in out}
    assert back() == (out, set(stopped), set(run.terminals) - set(out))


def test_4_3_1_crcc_tells_the_faulted_link_from_the_next_within_2_ms():
    run = Run("three-terminal", None, [fault("L12", 100, BOTH, 5)], 200)
    assert run.potential == {"12", "21", "32"}
    assert [run.first(name, "crcc").outcome for name in ("12", "21")] == ["operated"] * 2
    assert "MaxInc is below MaxRef" in run.first("32", "crcc").why
    for name in L12:
        assert 0 < run.ms(run.first(name, "crcc").time_ns) - 100 / 192.26 < 2
    restored(run, L12, stopped="1")  # Converter 1 has no other link.
    assert run.operated("open") == set(L12)
    located = [event for event in run.loop.events["12"] if isinstance(event, Fault)][-1]
    assert located.double_ended_km == pytest.approx(100, abs=0.5)


def test_5_3_1_progressive_strategy_between_the_poles():
    run = Run("four-terminal", "ac-breaker", [fault("L12", 170, BOTH, 0.1)], 1000)
    restored(run, L12)
    assert run.potential == {"12", "21", "32", "42"}
    assert run.operated("open") == set(run.terminals)
    assert not run.operated("closed", ".earth")
    assert max(run.times("converter", "blocked")) < 3
    assert all(50 < ms < 54 for ms in run.times("ac-breaker", "open"))
    # Link 14 is back before the faulted link is cut off, and a rectifier is fed before an inverter.
    assert max(run.times("switch", "closed", "41")) < min(run.times("switch", "open", "21"))
    closing = {bus: run.times("ac-breaker", "closed", bus)[0] for bus in "1234"}
    assert max(closing["2"], closing["4"]) < min(closing["1"], closing["3"])


def test_5_3_2_progressive_strategy_to_earth():
    run = Run("four-terminal", "ac-breaker", [fault("L24", 75, "+", 10)], 600)
    restored(run, L24)
    assert run.potential == {"14", "24", "32", "42"}
    assert run.operated("closed", ".earth") == {"12", "21", "23", "41"}
    for name in "14", "32":
        assert [order.reason for order in run.orders(name) if order.kind == "reclose"] == [
            "far end discharged the link"
        ]
    assert max(run.times("converter", "running")) < 300


def test_5_4_1_a_disconnector_that_fails_takes_its_station_out():
    run = Run("four-terminal", "ac-breaker", [fault("L12", 170, BOTH, 0.1), SwitchFailure(device="12")], 2050)
    assert run.open == {"14": BOTH, "21": BOTH}
    assert run.stopped == {"1"}
    assert run.simulation.state("ac-breaker", "1", "+") == "open"
    assert {"23", "32", "24", "42"} <= run.live
    assert run.states("12")[-1] == "stuck"
    assert run.ends_right() == {"L12": "locked out", "L14": "out of service"}


def test_6_5_1_full_bridges_between_the_poles():
    run = Run("four-terminal", "full-bridge", [fault("L12", 20, BOTH, 0.1)], 500)
    restored(run, L12)
    assert run.potential == {"12", "21", "32", "41"}
    assert run.operated("open") == set(L12)
    assert not run.times("converter", "bypassed")
    assert min("1234", key=lambda bus: run.times("converter", "running", bus)[0]) == "2"


def test_6_5_2_full_bridges_discharge_the_healthy_pole_within_the_peak_current():
    run = Run("four-terminal", "full-bridge", [fault("L24", 75, "+", 10)], 500)
    restored(run, L24)
    assert run.operated("open") == set(L24)
    first, last = (round(96 * (20 + pick(run.times("converter", "bypassed")))) for pick in (min, max))
    assert np.abs(run.records["21"].values[first - 10, 1]) > 150e3
    assert np.abs(run.records["21"].values[last + 96 * 40 :][:960, :2]).max() < 20e3
    for names in ("12", "14"), ("21", "23", "24"), ("32",), ("41", "42"):
        assert np.abs(sum(run.records[name].values[first : last + 960, 2:] for name in names)).max() < 4000
    assert len(run.times("converter", "bypassed", "2")) > 2  # It was suspended, and resumed.


def test_7_3_1_dc_breakers_between_the_poles_of_a_double_circuit():
    run = Run("cigre-b4", None, [fault("L14", 200, BOTH, 10)], 550, **BRIEF)
    restored(run, {"14": BOTH, "41": BOTH})
    assert run.operated("open") == {"14", "41"}
    assert not run.times("converter", "blocked", "6")
    assert run.operated("closed") == {"14"}  # One end tried the overhead line, once.


def test_7_3_2_dc_breakers_to_earth_on_the_cable_of_a_mixed_link():
    run = Run("cigre-b4", None, [fault("L78", 150, "+", 0.1)], 450)
    restored(run, {"78": BOTH, "87": BOTH})
    assert run.operated("open") == {"78", "87"}
    assert not run.operated("closed")
    assert {bus.name for bus in run.buses if run.times("converter", "blocked", bus.name)} == set("6789")
    discharges = {(c.device, c.conductor) for c in run.simulation.changes if c.device.endswith("discharge")}
    assert discharges == {("7.discharge", "-"), ("8.discharge", "-")}
    assert {run.simulation.state("switch", *each) for each in discharges} == {"open"}


def test_a_discharge_circuit_does_not_hunt_between_the_poles():
    run = Run("cigre-b4", None, [fault("L89", 167, "+", 17)], 130)
    assert max(run.times("switch", "closed", "8.discharge")) < 80


def test_a_1_nothing_opens_behind_a_switching_busbar_even_with_no_channel():
    run = Run("cigre-b4", None, [fault("L412", 100, BOTH, 100)], 290, channel=False, **BRIEF)
    assert (run.stopped, run.live) == (set(), set(run.terminals) - {"412", "124"})
    assert run.operated("open") == {"412", "124"}
    assert [run.first(name, "crcc").outcome for name in ("512", "513")] == ["operated"] * 2
    # With no channel, bus 1 takes the trial of L412 for a fault on L14 and L15. Their voltage recloses them.
    only_out(run, "L412", wrongly_tripped={"14", "15"})


def test_a_1_as_published_crcc_opens_a_healthy_link_and_its_voltage_recloses_it():
    run = Run("cigre-b4", None, [fault("L412", 100, BOTH, 100)], 130, False, selection="crcc", **BRIEF)
    assert run.operated("open") & {"512", "513"}
    assert run.open == {"412": BOTH, "124": BOTH}
    only_out(run, "L412", wrongly_tripped=set(run.terminals) - {"412", "124"})
    assert Flaw.WRONG_ORDER in judged(run.loop).flaws


def test_a_2_only_the_faulted_pole_of_a_bipole_opens():
    run = Run("cigre-b4", None, [fault("L12", 200, "+", 0.1)], 400)
    restored(run, {"12": "+", "21": "+"})
    assert not [change for change in run.simulation.changes if change.conductor == "-" and change.kind == "switch"]
    plus_u, minus_u, plus_i, minus_i = run.final_pu("12")
    assert (plus_u, minus_u, plus_i) == pytest.approx((0, -1, 0), abs=0.05)
    assert abs(minus_i) > 0.1


def test_a_wave_that_comes_round_the_mesh_first_does_not_hold_back_the_trip():
    """By L14 and L412, overhead, it reaches bus 12 half a millisecond before it does along the cable."""
    run = Run("cigre-b4", None, [fault("L112", 19, "+", 0.2)], 30)
    assert "121" not in run.potential
    assert run.open == {"112": "+", "121": "+"}
    assert run.ends_right() == {"L112": "locked out"}


@pytest.mark.parametrize(
    ("seed", "case"),
    [(1, 60), (1, 207), (1, 2), (1, 386), (2, 11)],
    ids=[
        "a DC transformer draws current from its busbar",
        "a slow channel's blocking signal is waited for",
        "a small front follows a wave from the busbar",
        "a late current turns the sign of a stroke",
        "the channel is cut while the far end is clearing",
    ],
)
def test_cases_of_the_study_that_once_went_wrong(seed, case):
    study = read_study(CONFIG / "studies/grids.toml", seed=seed)
    file = study.file.model_copy(update={} if seed == 2 else {"watch": "short", "after_ms": 25})
    rows, _ = run_case(study.case(case), file, ())
    # With no channel a flashover may be left to the remote back-up, which a short watch does not wait for.
    judged = [row for row in rows if not (row["should_trip"] and row["channel"] == "cut")]
    assert {row["verdict"] for row in judged} | {row.get("final", "right") for row in rows} == {"right"}


def test_an_open_pole_that_loses_its_charge_through_a_resistive_fault_is_no_failed_sensor():
    study = read_study(CONFIG / "studies/grids.toml", seed=2046)
    rows, _ = run_case(study.case(3), study.file, ())
    assert {(row["ohm"] > 900, row["final"]) for row in rows} == {(True, "right")}


def test_a_failed_breaker_is_backed_up_by_the_rest_of_its_station():
    run = Run("four-terminal", None, [fault("L12", 50, BOTH, 1), SwitchFailure(device="12")], 400)
    assert run.open == {"14": BOTH, "21": BOTH}
    assert run.stopped == {"1"}
    assert {"23", "32", "24", "42"} <= run.live
    assert max(run.times("switch", "open", "14")) < 60
    # With no source left, the current only freewheels through the converter.
    assert abs(run.final_pu("12")[2]) < 0.02 * np.abs(run.records["12"].values[:, 2]).max() / 2e3
    assert run.ends_right() == {"L12": "locked out", "L14": "out of service"}


@pytest.mark.parametrize("strategy", ["dc-breaker", "full-bridge", "ac-breaker"])
@pytest.mark.parametrize("lasting", [False, True])
def test_an_overhead_link_is_tried_once(strategy, lasting):
    run = Run(
        "four-terminal",
        strategy,
        [fault("L14", 50, "+", 10, lasting=lasting)],
        400 if strategy == "dc-breaker" else 750,
    )
    assert run.open == ({"14": BOTH, "41": BOTH} if lasting else {})
    assert run.ends_right() == ({"L14": "locked out"} if lasting else {})
    assert not run.stopped
    assert len(run.times("switch", "closed", "14")) == 2  # Once for each pole.


@pytest.mark.parametrize("relays", ["trip", "off"])
def test_a_cable_is_never_tried(relays):
    """With the relays' elements off, the comparison of directions finds the link, but not the place."""
    modes = {name: {"mode": relays} for name in ("wavefront", "crcc", "double_ended", "permissive", "differential")}
    run = Run("four-terminal", None, [fault("L24", 75, "+", 10, lasting=False)], 350, relays=modes)
    assert run.open == L24
    assert run.ends_right() == {"L24": "locked out"}
    assert not run.operated("closed")


@pytest.mark.parametrize("strategy", ["dc-breaker", "full-bridge", "ac-breaker"])
def test_a_grid_is_restored_with_no_channel(strategy):
    restored(Run("four-terminal", strategy, [fault("L24", 30, "-", 2)], 500, channel=False), L24)


@pytest.mark.parametrize("strategy", ["dc-breaker", "full-bridge", "ac-breaker"])
@pytest.mark.parametrize(
    "event", [Lightning(link="L14", km=30, conductor="+", peak_ka=-12), AcSag(bus="3", retained_pu=0.2)]
)
def test_what_is_no_fault_moves_nothing(strategy, event):
    run = Run("four-terminal", strategy, [event], 60)
    assert run.ends_right() == {}
    assert not run.simulation.changes


@pytest.mark.parametrize(
    ("strategy", "bus", "conductors", "ohm", "channel"),
    [
        ("dc-breaker", "3", BOTH, 1, True),
        ("dc-breaker", "1", BOTH, 10, False),
        ("dc-breaker", "4", "-", 50, True),
        ("full-bridge", "1", "+", 1, True),
        ("full-bridge", "3", BOTH, 1, True),
    ],
)
def test_a_busbar_fault_locks_its_station_out_and_opens_nothing_else(strategy, bus, conductors, ohm, channel):
    run = Run("four-terminal", strategy, [BusFault(bus=bus, conductors=conductors, ohm=ohm)], 10, channel)
    own = {name for name, terminal in run.terminals.items() if terminal.bay.bus == bus}
    assert all(run.ms(run.first(name, "busbar_differential").time_ns) < 4 for name in own)
    assert set(run.ends_right()) == {run.terminals[name].link for name in own}
    assert run.operated("open") == set(run.open) == own
    assert (run.stopped, run.simulation.state("ac-breaker", bus, "+")) == ({bus}, "open")
    assert run.live == set(run.terminals)
    with pytest.raises(ValueError, match="the station is locked out"):
        run.loop.command(min(own), "reclose")


def test_a_monopoles_busbar_fault_to_earth_is_found_while_its_voltage_stands():
    run = Run("four-terminal", None, [BusFault(bus="2", conductors="-", ohm=250)], 25)
    assert "to earth" in run.first("21", "busbar_differential").why
    assert set(run.open) == {"21", "23", "24"}


def test_ac_breakers_restore_the_rest_after_a_busbar_fault():
    run = Run("four-terminal", "ac-breaker", [BusFault(bus="4", conductors=BOTH)], 10, **BRIEF)
    assert set(run.ends_right()) == {"L14", "L24"}
    assert (run.stopped, run.live) == ({"4"}, {"12", "21", "23", "32"})


def test_a_fault_on_one_pole_of_a_switching_busbar_leaves_the_other_in_service():
    run = Run("cigre-b4", None, [BusFault(bus="12", conductors="+")], 30)
    assert run.open == dict.fromkeys(("121", "124", "125", "135"), "+")


def test_with_no_differential_a_busbar_fault_is_left_to_the_remote_back_up():
    run = Run("four-terminal", None, [BusFault(bus="3", conductors=BOTH)], 800, differential="alarm")
    assert run.ms(run.first("32", "busbar_differential").time_ns) < 2
    assert min(run.times("switch", "open")) > 50
    only_out(run, "L23", wrongly_tripped={"42"})
    assert "23" in run.open
    assert {"12", "21", "14", "41", "24", "42"} <= run.live
