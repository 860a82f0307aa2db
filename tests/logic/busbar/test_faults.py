"""The faults as a station lists them."""

import pytest

from logic.busbar import TeleprotectionSignal
from logic.events import Fault, Order
from testgen.simulator import BusFault
from tests.grids import Run, fault
from tests.logic.busbar.test_unit import Station

OFF = {name: {"mode": "off"} for name in ("wavefront", "crcc", "double_ended", "permissive", "differential")}


def listed(run):
    """Each fault as last known, by terminal."""
    return {name: list({f.number: f for f in own}.values()) for name, own in run.loop.grid.faults.items() if own}


@pytest.mark.parametrize("strategy", ["dc-breaker", "full-bridge", "ac-breaker"])
def test_a_trip_that_is_given_is_listed_with_its_place(strategy):
    faults = listed(Run("four-terminal", strategy, [fault("L24", 40, "+-", 5)], 30))
    assert {name for name, own in faults.items() if any(f.trip_ns for f in own)} == {"24", "42"}
    (found,) = faults["24"]
    assert (found.overruled, found.busbar) == (None, False)
    assert found.double_ended_km == pytest.approx(40, abs=1)


@pytest.fixture(scope="module")
def on_l23():
    return Run("four-terminal", None, [fault("L23", 20, "+-", 1)], 10)


@pytest.mark.parametrize("strategy", ["dc-breaker", "full-bridge", "ac-breaker"])
def test_a_trip_that_the_far_end_blocks_is_never_listed_as_one(on_l23, strategy):
    station = Station(on_l23, strategy).play([0, 1900])
    station.unit.hear("23", TeleprotectionSignal(behind=True))
    faults = station.play([1900, 2100]).of("23", Fault)
    assert {(f.trip_ns, f.overruled) for f in faults} == {(None, "the far end saw the disturbance behind it")}


def test_nor_is_one_that_is_blocked_while_the_link_waits_to_open(on_l23):
    station = Station(on_l23, "full-bridge").play([0, 2040])
    assert station.of("23")[-1].state == "selected"
    station.unit.hear("23", TeleprotectionSignal(behind=True))
    assert {(f.trip_ns, bool(f.overruled)) for f in station.of("23", Fault)} == {(None, True)}


def test_an_overruled_fault_becomes_a_trip_when_the_differential_trips_it(on_l23):
    station = Station(on_l23).play([0, 1900])
    station.unit.hear("23", TeleprotectionSignal(behind=True))
    station.play([1900, 2100]).unit.take("23", Order(station.unit.now_ns, "trip", ("+", "-"), "differential"))
    first, *_, last = station.play([2100, 2200]).of("23", Fault)
    assert (last.number, last.overruled, last.trip_ns) == (first.number, None, station.of("23", Order)[0].time_ns)


def test_a_fault_that_only_the_comparison_finds_is_listed():
    faults = listed(Run("four-terminal", None, [fault("L24", 75, "+", 10)], 20, relays=OFF))
    assert set(faults) == {"24", "42"}
    for (found,) in faults.values():
        assert (found.operated[0], found.faulted, bool(found.trip_ns)) == ("comparison", ("+",), True)


def test_what_the_relay_finds_after_the_comparison_is_the_same_fault():
    late = {name: mode for name, mode in OFF.items() if name != "differential"}
    (found,) = listed(Run("four-terminal", None, [fault("L24", 75, "+-", 1)], 30, relays=late))["24"]
    assert found.operated[:2] == ("comparison", "differential")


def test_each_terminal_lists_a_busbar_fault():
    faults = listed(Run("four-terminal", None, [BusFault(bus="1", conductors="-")], 20))
    trips = {name: [(f.busbar, f.faulted, f.operated) for f in own if f.trip_ns] for name, own in faults.items()}
    expected = [(True, ("-",), ("busbar_differential",))]
    assert {name: own for name, own in trips.items() if own} == {"12": expected, "14": expected}


def test_new_settings_leave_no_gap_and_another_plant_is_refused():
    run = Run("four-terminal", None, [BusFault(bus="2", conductors="+-")], 10)
    plain, retuned, off = (Station(run).play([0, 1970]) for _ in range(3))
    retuned.unit.retune(retuned.unit.settings.model_copy(update={"dead_ms": 200, "quiet_ms": 20}))
    off.unit.retune(off.unit.settings.model_copy(update={"differential": "off"}))
    assert retuned.play([1970, 2880]).of("21", Fault) == plain.play([1970, 2880]).of("21", Fault) != []
    assert not off.play([1970, 2880]).of("21", Fault)
    with pytest.raises(ValueError, match="strategy: this follows from the plant"):
        plain.unit.retune(plain.unit.settings.model_copy(update={"strategy": "full-bridge"}))
