from functools import partial
from itertools import pairwise

import numpy as np
import pytest

from ied.files import read_line
from logic.busbar import Busbar, BusbarSettings, Feeder
from logic.events import Finding, Order, Progress
from logic.relay import Relay
from logic.settings import derive
from testgen.loop.grid import positions
from testgen.shipped import CONFIG
from testgen.simulator import BusFault
from tests.grids import Run, fault

NAMES = "21", "23", "24"


@pytest.fixture(scope="module")
def run():
    return Run("four-terminal", None, [fault("L12", 150, "+", 2)], 400)


class Station:
    """Bus 2 on its own, with no channel. It hears of its plant only at the start."""

    def __init__(self, run, strategy="dc-breaker", names=NAMES):
        self.events, feeders = [], []
        for name in names:
            _, line, end, *_ = run.terminals[name]
            relay = Relay(
                line, end, 96_000, derive(line, end, 96_000), partial(lambda n, e: self.unit.take(n, e), name)
            )
            feeders.append(Feeder(name, line, end, 96_000, relay))
        self.unit = Busbar(
            feeders, BusbarSettings(strategy=strategy), lambda *e: self.events.append(e), lambda *_: None
        )
        self.blocks = {name: run.records[name]._make(part.copy() for part in run.records[name]) for name in names}

    def play(self, cuts, names=NAMES):
        for first, stop in pairwise(cuts):
            self.unit.feed({name: self.blocks[name].cut(first, stop) for name in names})
        return self

    def of(self, name, kind=Order | Progress):
        return [event for own, event in self.events if own == name and isinstance(event, kind)]


@pytest.mark.parametrize("strategy", ["dc-breaker", "full-bridge", "ac-breaker"])
def test_the_answer_does_not_depend_on_the_blocks(run, strategy):
    size = len(run.records["21"].time_ns)
    whole = Station(run, strategy).play([0, size])
    cuts = np.unique([0, *range(1900, 2300), *np.random.default_rng(1).integers(0, size, 300), size])
    pieces = Station(run, strategy).play(cuts)
    assert whole.of("21")
    assert whole.of(None)
    for name in *NAMES, None:
        assert pieces.of(name) == whole.of(name)


def test_terminals_may_come_in_turn(run):
    together, in_turn = Station(run).play([0, 9600]), Station(run)
    for first in range(0, 9600, 96):
        for name in NAMES:
            in_turn.play([first, first + 96], [name])
    assert in_turn.of("21", Order) == together.of("21", Order) != []


def test_a_silent_terminal_does_not_delay_a_trip(run):
    station = Station(run).play([0, 960]).play([960, 4000], ["21", "23"])
    assert station.of("21", Order)[0] == Station(run).play([0, 4000]).of("21", Order)[0]


@pytest.mark.parametrize("step_s", [-3600, 3600])
def test_a_stepped_clock_neither_stops_nor_shortens_a_wait(run, step_s):
    station, at = Station(run), 96 * 23
    for block in station.blocks.values():
        block.time_ns[at:] += step_s * 10**9
    station.unit.feed({name: block.cut(0, 96) for name, block in station.blocks.items()})
    start = type(run.simulation)(run.simulation.network)
    station.unit.feedback(positions(start, run.buses[1], [run.terminals[name] for name in NAMES]))
    opening, stuck = (e for e in station.play([96, 96 * 70]).of("21", Progress)[2:6:2])
    assert (opening.state, stuck.state) == ("opening", "stuck")
    assert (stuck.time_ns - step_s * 10**9 - opening.time_ns) / 1e6 == pytest.approx(35, abs=0.1)


def test_one_failed_voltage_sensor_stops_nothing(run):
    station = Station(run, "ac-breaker")
    station.blocks["23"].values[1500:, :2] = 0
    assert not [event for _, event in station.play([0, 1900]).events if isinstance(event, Order)]


def on_busbar(station):
    return [event for event in station.of("21", Finding) if event.element == "busbar_differential"]


@pytest.fixture(scope="module")
def busbar_fault():
    return Run("four-terminal", None, [BusFault(bus="2", conductors="+-", ohm=5)], 10)


@pytest.mark.parametrize("gain", [0.9, 1.1])
def test_unequal_gains_neither_hide_a_busbar_fault_nor_feign_one(run, busbar_fault, gain):
    for case in run, busbar_fault:
        station = Station(case)
        station.blocks["21"].values[:, 2:] *= gain
        station.blocks["23"].values[:, 2:] /= gain
        assert len(on_busbar(station.play([0, 2880]))) == (case is busbar_fault)


def test_the_busbar_differential_does_not_depend_on_the_blocks(busbar_fault):
    whole, pieces = Station(busbar_fault).play([0, 2880]), Station(busbar_fault).play(range(0, 2881, 5))
    assert on_busbar(whole) == on_busbar(pieces) != []


@pytest.mark.parametrize("failure", ["silent", "invalid", "open", "jumps"])
def test_a_fault_on_a_link_that_cannot_be_measured_is_not_put_on_the_busbar(failure):
    station = Station(Run("four-terminal", None, [fault("L23", 1, "+-", 0.1)], 20, selection="crcc"))
    block = station.blocks["23"]
    if failure == "invalid":
        block.valid[1900:] = False
    elif failure != "silent":
        block.values[1900:, 2] = 0 if failure == "open" else -20e3
    station.play([0, 1900]).play([1900, 3840], ["21", "24"] if failure == "silent" else NAMES)
    assert not on_busbar(station)


@pytest.mark.parametrize("channel", range(4))
@pytest.mark.parametrize("reads", [0, -20e3, 20e3])
def test_one_failed_sensor_is_no_fault_on_a_busbar_with_one_link(run, channel, reads):
    station = Station(run, names=["32"])
    station.blocks["32"].values[1200:, channel] = reads
    assert not [event for _, event in station.play([0, 1900], ["32"]).events if isinstance(event, Order)]


@pytest.mark.parametrize("strategy", ["dc-breaker", "full-bridge"])
@pytest.mark.parametrize("bus", "134")
def test_a_converter_that_blocks_is_no_busbar_fault(strategy, bus):
    run = Run("four-terminal", strategy, [], 0)
    run.simulation.command(bus, "block")
    run.loop.run(30)
    assert not [
        e for own in run.loop.events.values() for e in own if getattr(e, "element", "") == "busbar_differential"
    ]
    assert run.times("converter", "blocked", bus)


def test_switch_onto_fault_is_heeded_only_for_a_link_that_has_just_been_closed(run):
    station = Station(run)
    station.unit.resume({"23": {"+": "open"}})
    station.play([0, 1500]).unit.command("23", "reclose")
    for name in "23", "24":
        station.unit.take(name, Order(station.unit.now_ns, "trip", ("+",), "switch_onto_fault"))
    station.play([1500, 1900])
    assert station.of("23", Order)[-1].reason == "switch_onto_fault"
    assert not station.of("24", Order)
    assert station.of("24", Finding)[-1].why == "switch_onto_fault operated, but the link has not just been closed"


def test_a_trip_that_comes_before_the_direction_is_known_leaves_its_link_the_potential_one():
    station = Station(Run("four-terminal", None, [fault("L23", 1, "+-", 0.1)], 10))
    station.unit.take("23", Order(int(station.blocks["23"].time_ns[1935]), "trip", ("+", "-"), "wavefront"))
    station.play([0, 2400])
    assert station.unit.direction.potential == "23"
    assert not on_busbar(station)


def test_a_breaker_obeys_a_trip_command(run):
    station = Station(run).play([0, 1900])
    station.unit.command("23", "trip", "+", "by Ada")
    assert [(o.kind, o.poles, o.reason) for o in station.of("23", Order)] == [("trip", ("+", "-"), "by Ada")]
    with pytest.raises(ValueError, match="reclose does not apply: the state is opening"):
        station.unit.command("23", "reclose")


@pytest.mark.parametrize(
    ("files", "why"),
    [(["lcc-400"], "protects VSC links"), (["vsc-cable", "grids/bipole-cable-200"], "differ in system or rated_kv")],
)
def test_lines_that_cannot_share_a_unit_are_refused(files, why):
    with pytest.raises(ValueError, match=why):
        BusbarSettings(strategy="dc-breaker").check([read_line(CONFIG / "lines" / f"{file}.toml") for file in files])


def test_after_a_restart_an_open_link_is_locked_out_and_a_locked_out_busbar_stays_so(run):
    station = Station(run)
    station.unit.resume({"23": {"+": "open"}, "24": {"+": "in_service"}})
    station.play([0, 1900])
    assert [(name, e.kind) for name, e in station.events if isinstance(e, Order)] == [("23", "lockout")]
    station = Station(run)
    station.unit.resume({"": {"+": "locked_out"}})
    assert [order.kind for order in station.play([0, 1900]).of(None, Order)] == ["block", "open_ac"]


@pytest.mark.parametrize(("strategy", "bus"), [("dc-breaker", "1"), ("dc-breaker", "3"), ("full-bridge", "2")])
def test_a_busbar_fault_that_leaves_the_voltage_up_is_found_by_its_step(strategy, bus):
    run = Run("four-terminal", strategy, [BusFault(bus=bus, conductors="+-", ohm=300)], 2)
    found = {n for n, own in run.loop.events.items() if any("rose faster" in getattr(e, "why", "") for e in own)}
    assert found == {name for name, terminal in run.terminals.items() if terminal.bay.bus == bus}


def test_a_discharge_circuit_that_closes_is_no_busbar_fault():
    run = Run("four-terminal", None, [], 0)
    run.simulation.command("2.discharge", "close", "+")
    run.loop.run(15)
    assert run.times("switch", "closed", "2.discharge")
    assert not [e for e in run.loop.events["21"] if "rose faster" in getattr(e, "why", "")]
