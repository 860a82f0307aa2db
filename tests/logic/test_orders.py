"""Orders that would be unsafe, judged by what the plant ends up doing."""

from itertools import product

import numpy as np
import pytest

from logic.events import Plant
from testgen.simulator import Fault, Operation, SwitchFailure
from tests.bench import SLOWEST_MS, Bench, network

CROSSING = [{"name": "the crossing", "from_km": 60, "to_km": 100}]


def fault(km, conductors, at_ms=61.5, link="line", **more):
    return Fault(at_ms=at_ms, link=link, km=km, conductors=conductors, **{"ohm": 10, "lasting": False} | more)


def phases_closed(bench, name):
    """Each count of closed phases that the breaker has had, with how long it lasted."""
    closed, since_ms, spells = 3, 0.0, []
    for change in bench.simulation.changes:
        if (change.kind, change.device) == ("switch", name):
            spells.append((closed, bench.ms(change.time_ns) - since_ms))
            closed, since_ms = len(bench_closed(bench, name, change.time_ns)), bench.ms(change.time_ns)
    return [*spells, (closed, bench.now_ms - since_ms)]


def bench_closed(bench, name, time_ns):
    own = (c for c in bench.simulation.changes if (c.kind, c.device) == ("switch", name) and c.time_ns <= time_ns)
    states = dict.fromkeys("abc", "closed") | {change.conductor: change.state for change in own}
    return [phase for phase, state in states.items() if state == "closed"]


@pytest.mark.parametrize("conductors", ["ab", "c"])
def test_a_fault_where_reclosing_is_forbidden_leaves_all_three_phases_open(conductors):
    bench = Bench(network("thomas-single", stretches=CROSSING), fault(80, conductors)).run(1300)
    for end in "AB":
        assert "reclose" not in dict(bench.orders(end))
        assert bench.closed(end) == ""


def test_a_fault_that_evolves_opens_all_three_and_recloses_them_together():
    bench = Bench("thomas-single", fault(80, "a"), fault(80, "b", at_ms=300)).run(1300)
    for end in "AB":
        assert bench.orders(end) == [("trip", "a"), ("trip", "bc"), ("reclose", "abc")]
        assert max(ms for closed, ms in phases_closed(bench, end) if closed == 1) < 12
        assert bench.closed(end) == "abc"
    assert bench.times("A", "reclose")[0] - bench.times("A", "trip")[1] == pytest.approx(500, abs=0.1)


@pytest.mark.parametrize(("leads", "follows"), ["AB", "BA"])
def test_only_the_leading_end_closes_onto_a_lasting_fault(leads, follows):
    settings = {"restart": {"leading_end": leads}}
    bench = Bench("thomas-single", fault(80, "a", lasting=True), settings=settings).run(1400)
    assert bench.orders(leads) == [("trip", "a"), ("reclose", "a"), ("trip", "abc"), ("lockout", "abc")]
    assert "reclose" not in dict(bench.orders(follows))
    assert bench.closed("A") == bench.closed("B") == ""


def with_busbar(bench, name, size=1.0, angle_deg=0.0, slip_hz=0.0):
    """A busbar voltage that is the line's own before the fault, but for these."""
    block = bench.run(40).latest[name]
    seconds = (block.time_ns - bench.simulation.start_ns) / 1e9
    basis = np.column_stack([np.cos(100 * np.pi * seconds), -np.sin(100 * np.pi * seconds)])
    phasor = complex(*np.linalg.lstsq(basis, block.values[:, 0])[0]) * size * np.exp(1j * np.radians(angle_deg))

    def add(block):
        seconds = (block.time_ns - bench.simulation.start_ns) / 1e9
        busbar = (phasor * np.exp(2j * np.pi * (50 * seconds + slip_hz * (seconds - 0.75)))).real
        return block._replace(values=np.column_stack([block.values, busbar]))

    bench.spoil[name] = add
    return bench


@pytest.mark.parametrize(
    ("end", "busbar", "closes"),
    [
        ("B", {}, True),
        ("B", {"angle_deg": 70}, False),
        ("B", {"size": 1.4}, False),
        ("B", {"slip_hz": 0.5}, False),
        ("A", {"angle_deg": 180}, True),
        ("A", {"size": 0}, False),
    ],
)
def test_three_poles_close_only_from_a_live_busbar_onto_a_line_that_is_dead_or_in_step(end, busbar, closes):
    bench = with_busbar(Bench("thomas-single", fault(80, "ab")), end, **busbar).until(1200)
    assert bench.closed(end) == "abc" * closes


def test_a_pole_that_fails_to_close_opens_the_others():
    events = fault(80, "a"), SwitchFailure(at_ms=300, device="B", conductors="a")
    bench = Bench("thomas-single", *events).run(1100)
    assert (bench.orders("B")[-1], bench.closed("B")) == (("lockout", "abc"), "")


def test_a_line_that_something_else_leaves_on_two_phases_is_opened():
    bench = Bench("thomas-single", Operation(at_ms=60, device="A", action="open", conductors="b")).run(1400)
    assert (bench.closed("A"), bench.orders("B")) == ("", [])


def test_a_report_of_an_open_pole_that_carries_current_trips_nothing():
    bench = Bench("thomas-single", rate_hz=4000)
    bench.reports["A"] = Plant(isolated=("a", "b"))
    assert bench.run(1800).all_orders() == {}
    assert "a, b carries current" in bench.relays["A"].status()["plant_doubt"]


def test_a_breaker_that_was_open_before_the_fault_is_not_closed():
    events = Operation(at_ms=50, device="B", action="open"), fault(80, "a", at_ms=250)
    bench = Bench("thomas-single", *events).run(1200)
    assert (bench.closed("A"), bench.closed("B")) == ("abc", "")


def test_a_pole_that_is_isolated_in_the_dead_time_is_not_restarted():
    bench = Bench("lcc-900", fault(300, "+", link=None)).run(120)
    bench.reports["A"] = Plant(isolated=("+",))
    assert bench.run(300).orders("A") == [("trip", "+"), ("lockout", "+")]


@pytest.mark.parametrize(("grid", "conductors"), [("lcc-900", "+"), ("thomas-single", "a")])
@pytest.mark.parametrize(
    ("state", "how"), [*product(["deionising", "restarting"], ["trip", "samples stop"]), ("deionising", "restart")]
)
def test_a_sequence_under_way_ends_in_a_lockout(grid, conductors, state, how):
    bench = Bench(grid, fault(80, conductors, link="line" if conductors == "a" else None))
    while bench.states("A").get(conductors) != state:
        assert bench.run(2).now_ms < 700
    given = len(bench.orders("A"))
    {"trip": lambda name: bench.command(name, "trip"), "samples stop": bench.stop_samples, "restart": bench.restart}[
        how
    ]("A")
    kind, poles = bench.orders("A")[-1]
    assert (kind, conductors in poles) == ("lockout", True)
    bench.spoil.clear()
    assert "reclose" not in dict(bench.run(700).orders("A")[given:])
    assert bench.rms_pu("A")[1][0] < 0.02


@pytest.mark.parametrize(
    ("grid", "conductors", "last"),
    [("lcc-900", "+", "reclose"), ("thomas-single", "ab", "reclose"), ("thomas-single", "a", "lockout")],
)
def test_what_was_closing_when_the_relay_stopped_is_left_closed_unless_it_is_one_phase(grid, conductors, last):
    bench = Bench(grid, fault(80, conductors, link=None if conductors == "+" else "line"))
    while bench.states("A").get(conductors[0]) != "restarting":
        assert bench.run(2).now_ms < 700
    bench.restart("A")
    assert (bench.run(300).orders("A")[-1][0], bench.relays["A"].reclosing_blocked) == (last, last == "reclose")
    assert "restarting" not in bench.states("A").values()


def test_a_following_end_that_waits_for_the_voltage_when_the_relay_stops_locks_out():
    bench = Bench("thomas-single", fault(80, "a")).run(600)
    assert bench.states("B")["a"] == "synchronising"
    bench.restart("B")
    assert (bench.run(SLOWEST_MS).orders("B")[-1], bench.closed("B")) == (("lockout", "abc"), "")


@pytest.mark.parametrize(("state", "given"), [("blocked", []), ("locked_out", ["block", "open_ac"])])
def test_a_busbar_unit_that_starts_again_holds_a_lockout_and_leaves_a_block_as_it_is(state, given):
    bench = Bench("three-terminal", rate_hz=10_000)
    bench.simulation.command("3", "block")
    bench.units["3"].resume({"": {"+": state}})
    assert [kind for kind, _ in bench.run(SLOWEST_MS, step_ms=2).orders("bus 3")] == given


def passing(channel=False, **options):
    return Bench("four-terminal", fault(50, "+-", 20, "L14", ohm=2), rate_hz=32_000, channel=channel, **options)


def test_a_grid_terminal_recloses_a_passing_fault_unless_that_is_blocked():
    free, blocked = passing(), passing()
    blocked.command("41", "block_reclosing")
    assert (free.run(600).closed("41"), blocked.run(600).closed("41")) == ("+-", "")
    assert blocked.orders("41") == [("trip", "+-"), ("lockout", "+-")]


@pytest.mark.parametrize("name", ["14", "41"])
@pytest.mark.parametrize("how", ["trip", "samples stop"])
def test_a_link_in_its_dead_time_locks_out(name, how):
    bench = passing().run(150)
    bench.command(name, "trip") if how == "trip" else bench.stop_samples(name)
    assert bench.orders(name) == [("trip", "+-"), ("lockout", "+-")]
    bench.spoil.clear()
    assert bench.run(450).closed(name) == ""


def test_a_link_is_not_closed_onto_a_fault_in_a_marked_stretch_that_the_far_end_still_feeds():
    grid = network("four-terminal", stretches=[{"name": "the crossing", "from_km": 0, "to_km": 100}])
    near, far = "14", "41"
    bench = Bench(grid, fault(50, "+-", 20, "L14", ohm=400, lasting=True), rate_hz=32_000, channel=False)
    bench.retune({name: {"mode": "off"} for name in ("wavefront", "crcc")}, far)
    assert [kind for kind, _ in bench.run(500).orders(near)] == ["trip"]


@pytest.mark.parametrize("strategy", ["full-bridge", "ac-breaker"])
def test_a_trip_command_to_a_loaded_disconnector_stops_the_converters_and_then_opens_it(strategy):
    bench = Bench(network("three-terminal", strategy), rate_hz=32_000).run(30)
    name, *others = bench.terminals
    bench.command(name, "trip")
    assert name not in bench.all_orders()
    bench.run(900)
    assert (bench.closed(name), bench.states(name)["+"]) == ("", "locked_out")
    assert all(bench.closed(other) == "+-" for other in others[1:])
    assert min(bench.rms_pu(others[-1])[0]) > 0.9


@pytest.mark.parametrize(
    ("grid", "name", "place"),
    [("lcc-3500", "A", fault(300, "+", link=None)), ("four-terminal", "L14", fault(50, "+", link="L14"))],
)
def test_messages_that_wait_through_the_dead_time_trip_nothing_after_the_reclose(grid, name, place):
    bench, held = Bench(grid, place, rate_hz=34_000, busbar={"dead_ms": 160}).run(60), []
    name = next(t.name for t in bench.terminals.values() if name in (t.name, t.link))
    relay = bench.relays[name]
    relay.receive = held.append
    while not bench.times(name, "reclose") or "+" not in bench.closed(name):
        assert bench.run(2).now_ms < 1000
    bench.run(2)
    del relay.receive
    for message in held:
        relay.receive(message)
    assert [kind for kind, _ in bench.run(300).orders(name) if kind in ("trip", "reclose")] == ["trip", "reclose"]
