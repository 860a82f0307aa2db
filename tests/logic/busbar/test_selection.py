"""Which link is taken for the faulted one, when the far end's word is late or the fault makes no wave."""

import pytest

from logic.busbar import TeleprotectionSignal
from logic.events import Order
from testgen.loop.grid import obey
from testgen.simulator import Lightning
from testgen.simulator.channel import Channel
from tests.grids import Run, fault
from tests.logic.busbar.test_unit import Station


@pytest.fixture(scope="module")
def on_l23():
    return Run("four-terminal", "full-bridge", [fault("L23", 20, "+-", 1)], 30)


@pytest.mark.parametrize("late_ms", [4, 18])
def test_a_disconnector_waits_for_a_slow_channels_blocking_signal(on_l23, late_ms):
    station = Station(on_l23, "full-bridge").play([0, heard := 96 * (20 + late_ms)])
    assert station.of("23")[-1].state == "selected"
    station.unit.hear("23", TeleprotectionSignal(behind=True))
    assert station.play([heard, 4800]).of("23")[-1].state == "in_service"
    assert not station.of("23", Order)


def test_but_not_if_the_far_end_then_finds_the_link_faulted(on_l23):
    station = Station(on_l23, "full-bridge").play([0, 96 * 24])
    station.unit.hear("23", TeleprotectionSignal(behind=True))
    station.play([96 * 24, 96 * 26]).unit.hear("23", TeleprotectionSignal(behind=True, faulted=("+", "-")))
    assert station.play([96 * 26, 4800]).of("23")[-1].state == "opening"


def selected(run):
    return {name for name in run.terminals if "selected" in run.states(name)}


@pytest.mark.parametrize(
    ("strategy", "km", "ohm", "onset_ms", "extra_ms"),
    [("full-bridge", 99, 800, 2.5, 0), ("full-bridge", 30, 20, 60, 15), ("dc-breaker", 50, 950, 10, 0)],
)
def test_an_earth_fault_that_makes_no_wave_is_found_by_the_charge_that_feeds_it(strategy, km, ohm, onset_ms, extra_ms):
    event = fault("L14", km, "-", ohm, onset_ms=onset_ms)
    assert selected(Run("four-terminal", strategy, [event], 80, Channel(extra_ms=extra_ms))) == {"14", "41"}


def test_strokes_that_shift_the_poles_are_no_earth_fault():
    flash = Lightning(link="L14", km=30, conductor="+", peak_ka=-4.5, tail_us=200, strokes=5, interval_ms=12)
    assert not selected(Run("four-terminal", None, [flash], 60))


def test_strokes_that_run_into_one_another_open_no_breaker():
    train = Lightning(link="L14", km=70, conductor="+", peak_ka=-2.3, tail_us=440, strokes=4, interval_ms=0.6)
    assert not selected(Run("four-terminal", None, [train], 40))


def flash(*more):
    strokes = {"tail_us": 176, "strokes": 4, "interval_ms": 0.66, "later_share": 0.9, "corona_pu": 1.8}
    run = Run("four-terminal", "full-bridge", [Lightning(link="L14", km=57, conductor="+", peak_ka=-4.5, **strokes)], 2)
    for bus in more:
        obey(run.simulation, bus, Order(0, "block", ("+", "-"), ""))
    run.loop.run(130)
    return run


def test_a_trip_that_the_far_end_overrules_stops_no_converter():
    run = flash()
    assert selected(run) == {"24"}
    assert not run.times("converter", "blocked")


def test_the_load_that_a_link_loses_when_the_converters_stop_is_no_fault_current():
    assert not selected(flash(*"1234")) & {"14", "41"}
