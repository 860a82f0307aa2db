"""Each of the judge's verdicts is provoked. The relays' elements are off, and the test gives the orders for them."""

import pytest

from logic.events import Finding, Order, Plant
from testgen.loop.judge import Flaw, judge
from testgen.loop.lockstep import ClosedLoop
from testgen.simulator import BusFault, Fault, MergingUnit, Simulation, SwitchFailure, two_terminal
from tests.grids import network
from tests.simulated import ends_right, judged, line
from tests.waves import only

SILENT = only()
CROSSING = [{"name": "the crossing", "from_km": 60, "to_km": 100}]
LCC, AC = line("lcc-400"), line("ac-200")
LASTING = Fault(at_ms=60, km=80, conductors="+", ohm=5)
PASSING = LASTING.model_copy(update={"lasting": False})
ON_A = Fault(at_ms=61, km=80, conductors="a", ohm=5, lasting=False)


def start(plant, *events, settings=SILENT, channel=True):
    grid = two_terminal(plant, 0.5) if hasattr(plant, "sections") else plant
    return ClosedLoop(Simulation(grid, events, MergingUnit(rate_hz=10_000)), settings, channel)


def play(loop, *script):
    """Each line is a time in ms, the terminals, the order and its conductors."""
    simulation = loop.simulation
    for at_ms, terminals, kind, poles in script:
        loop.run(at_ms - (simulation.now_ns - simulation.start_ns) / 1e6)
        for terminal in terminals:
            loop.take(terminal, Order(simulation.now_ns, kind, tuple(poles), "the test"))
    return loop


def wrongs(loop, flaw):
    return [f"{wrong.terminal}: {wrong.why}" for wrong in judged(loop).wrongs if wrong.flaw is flaw]


TRIP, RECLOSE, LOCKOUT = (65, "AB", "trip", "+"), (300, "AB", "reclose", "+"), (70, "AB", "lockout", "+")


@pytest.mark.parametrize(
    ("events", "script", "ending", "flaws"),
    [
        ([], [], "in service", set()),
        ([PASSING], [TRIP, RECLOSE], "restored", set()),
        ([LASTING], [TRIP, LOCKOUT], "locked out", set()),
        ([LASTING], [], "feeding the fault", {Flaw.NOT_CLEARED}),
        ([LASTING], [TRIP, RECLOSE], "feeding the fault", {Flaw.NOT_CLEARED}),
        ([LASTING], [TRIP], "out of service", {Flaw.NOT_LOCKED_OUT}),
        ([LASTING], [TRIP, (70, "A", "lockout", "+")], "out of service", {Flaw.NOT_LOCKED_OUT}),
        ([PASSING], [TRIP, LOCKOUT], "locked out", {Flaw.NOT_RESTORED}),
        ([PASSING], [TRIP, (300, "A", "reclose", "+")], "out of service", {Flaw.NOT_RESTORED}),
        ([], [TRIP, RECLOSE], "restored", {Flaw.WRONG_ORDER}),
        ([PASSING], [(40, "AB", "trip", "+"), RECLOSE], "restored", {Flaw.WRONG_ORDER}),
        ([PASSING], [(65, "AB", "trip", "+-"), (300, "AB", "reclose", "+-")], "restored", {Flaw.WRONG_ORDER}),
        ([PASSING], [TRIP, RECLOSE, (450, "AB", "trip", "+"), (600, *RECLOSE[1:])], "restored", {Flaw.WRONG_ORDER}),
        ([PASSING], [TRIP, LOCKOUT, RECLOSE], "restored", {Flaw.UNSAFE_CLOSE}),
    ],
)
def test_an_lcc_line(events, script, ending, flaws):
    judgement = judged(play(start(LCC, *events), *script))
    assert (judgement.endings, judgement.flaws) == ({"lcc-400": ending}, flaws)


@pytest.mark.parametrize(
    ("plant", "settings", "why"),
    [
        (line("lcc-400", stretches=CROSSING), {}, "the fault was in the crossing"),
        (LCC, {"restart": {"enabled": False}}, "reclosing is disabled"),
    ],
)
def test_where_reclosing_is_forbidden_a_passing_fault_must_lock_out(plant, settings, why):
    assert ends_right(play(start(plant, PASSING, settings=SILENT | settings), TRIP, LOCKOUT)) == "locked out"
    loop = play(start(plant, PASSING, settings=SILENT | settings), TRIP, RECLOSE)
    assert wrongs(loop, Flaw.UNSAFE_CLOSE) == [f"{end}: reclose + at 300.0 ms (the test): {why}" for end in "AB"]


def test_a_close_while_an_operator_has_blocked_reclosing_is_unsafe():
    loop = start(LCC, PASSING)
    loop.command("B", "block_reclosing")
    play(loop, TRIP, RECLOSE)
    assert wrongs(loop, Flaw.UNSAFE_CLOSE) == ["B: reclose + at 300.0 ms (the test): reclosing was blocked"]


def test_an_operator_may_trip_a_sound_line_and_end_its_lockout():
    loop = start(LCC, settings={})
    for kind in "trip", "reclose":
        loop.run(200)
        for end in "AB":
            loop.command(end, kind, "+")
    assert ends_right(loop) == "restored"


@pytest.mark.parametrize(("channel", "at_ms", "count"), [(False, 700, 0), (False, 100, 1), (True, 700, 1)])
def test_only_a_late_trip_with_no_channel_may_back_up_a_fault_beyond_the_line(channel, at_ms, count):
    loop = play(start(LCC, BusFault(bus="B", conductors="+"), channel=channel), (at_ms, "A", "trip", "+"))
    assert len(wrongs(loop, Flaw.WRONG_ORDER)) == count


def test_a_line_that_is_closed_but_has_no_voltage_is_not_restored():
    loop = play(start(LCC, PASSING), TRIP, RECLOSE)
    loop.simulation.command("A", "open-ac", "+")
    assert wrongs(loop, Flaw.NOT_RESTORED)[0].startswith("A: +: its voltage is 0.")


def test_a_line_that_is_live_but_carries_no_load_is_not_restored():
    grid = network("thomas-single")
    beyond = [bus.model_copy(update={"source": None}) if bus.name == "2" else bus for bus in grid.buses]
    onward = grid.links[1].B.model_copy(update={"terminal": "onward", "measured": False})
    last = grid.links[2].model_copy(update={"A": onward})
    grid = grid.model_copy(update={"buses": tuple(beyond), "links": (*grid.links[:2], last)})
    loop = play(start(grid, ON_A.model_copy(update={"link": "line"})), (65, "AB", "trip", "abc"))
    loop.simulation.command("onward", "open")
    play(loop, (565, "AB", "reclose", "abc"))
    assert wrongs(loop, Flaw.NOT_RESTORED)[0].startswith("A: a: its current is 0.")


@pytest.mark.parametrize(
    ("script", "why"),
    [
        ([(65, "AB", "trip", "a"), (565, "AB", "reclose", "a")], None),
        ([(65, "AB", "trip", "abc"), (565, "AB", "reclose", "abc")], None),
        ([(65, "AB", "trip", "a"), (565, "A", "reclose", "a"), (1900, "B", "reclose", "a")], "B: left on b and c"),
        ([(65, "AB", "trip", "abc"), (565, "A", "reclose", "a"), (805, "AB", "reclose", "abc")], "A: left on a for"),
        ([(65, "AB", "trip", "abc"), (70, "A", "lockout", "ab"), (565, "AB", "reclose", "abc")], "it was locked out"),
    ],
)
def test_an_ac_line(script, why, monkeypatch):
    # Told of the open poles, the relays would end their discordance themselves.
    monkeypatch.setattr("testgen.loop.lockstep.plant_report", lambda simulation, terminal: Plant())
    endings, found = judged(play(start(AC, ON_A), *script))
    assert endings == {AC.name: "restored"}
    assert [(w.flaw, why in f"{w.terminal}: {w.why}") for w in found] == [(Flaw.UNSAFE_CLOSE, True)] * bool(why)


def test_an_ac_line_is_still_fed_from_the_end_that_did_not_open():
    loop = play(start(AC, ON_A), (65, "A", "lockout", "abc"))
    assert wrongs(loop, Flaw.NOT_CLEARED) == ["B: bus B still feeds the fault on a"]


def test_a_breaker_that_has_failed_clears_nothing_whatever_it_was_told():
    loop = play(start(AC, ON_A, SwitchFailure(device="A")), (65, "AB", "lockout", "abc"))
    assert wrongs(loop, Flaw.NOT_CLEARED) == ["A: bus A still feeds the fault on a"]


def test_in_a_grid_a_sound_link_must_stay_and_a_cable_must_not_be_tried():
    loop = start(network("four-terminal"), Fault(link="L24", km=75, conductors="+-", lasting=False), settings={})
    play(loop, (200, ["14"], "trip", "+-"), (300, ["24"], "reclose", "+-"))
    assert wrongs(loop, Flaw.WRONG_ORDER) == ["14: trip +- at 200.0 ms (the test): the line was sound"]
    assert wrongs(loop, Flaw.NOT_RESTORED) == [f"14: {pole}: its switch is open" for pole in "+-"]
    assert wrongs(loop, Flaw.UNSAFE_CLOSE) == ["24: reclose +- at 300.0 ms (the test): the fault was in the cable"]


def test_a_station_must_not_stop_with_no_fault():
    loop = start(network("four-terminal"))
    loop.run(20)
    loop.grid.take("3", None, Order(loop.simulation.now_ns, "block", ("+", "-"), "the test"))
    loop.run(1)
    assert (Flaw.WRONG_ORDER, "32") in [wrong[:2] for wrong in judge(loop).wrongs]


def test_a_run_that_reaches_its_bound_is_unfinished():
    loop = start(LCC, LASTING, settings={})
    assert not loop.run_until_settled(limit_ms=100)
    assert judge(loop) == (
        {"lcc-400": "unfinished"},
        tuple((Flaw.UNFINISHED, end, "the sequence is in deionising") for end in "AB"),
    )


@pytest.mark.parametrize(
    ("element", "outcome", "flaws"),
    [
        ("supervision", "started", {Flaw.FALSE_ALARM}),
        ("supervision", "reset", set()),
        ("guard", "operated", {Flaw.REFUSED}),
    ],
)
def test_the_relays_own_complaints_are_counted(element, outcome, flaws):
    loop = start(LCC)
    loop.take("A", Finding(loop.simulation.now_ns, element, outcome, "the test"))
    assert judged(loop).flaws == flaws
