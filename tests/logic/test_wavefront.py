import numpy as np
import pytest

from logic.dc.history import DcHistory
from logic.settings import derive
from sv_ingest.block import Block
from tests.waves import LINE, faults, findings, ms, only, orders, play, pulse, relays, step, terminal, waves


def alone(block, **options):
    return play({"A": block}, **options)["A"]


def test_modal_signals_follow_naidoo_29_to_32():
    block = terminal(noise=0, ms=1)
    block.values[:] = [400e3, -300e3, 1500, -500]
    scanner = DcHistory(LINE, "A", 96000, derive(LINE, "A", 96000))
    scanner.port.point(*block)
    scanner.port.step()
    u1, zi1, u0, zi0 = scanner.means(10, 1, 20)[:4, 0] * 500e3
    assert (u1, u0, zi1 / 250, zi0 / 400) == pytest.approx((350e3, 50e3, 1000, 500))


@pytest.mark.parametrize("km", [3, 100, 500, 990])
@pytest.mark.parametrize(("pole", "ohm"), [("+", 0.1), ("-", 50), ("+", 400), ("-", 1000), ("+-", 1)])
def test_a_fault_trips_its_poles_about_a_millisecond_after_the_wave(km, pole, ohm):
    events = alone(terminal([waves(km, pole=pole, ohm=ohm)["A"]], ms=40))
    (fault,) = faults(events)
    assert fault.faulted == tuple(pole) == orders(events)[0].poles
    assert ms(fault.arrival_ns) == pytest.approx(20 + km / 297, abs=0.015)
    assert 0.5 < ms(fault.trip_ns) - (20 + km / 297) < 1 + 0.0008 * km


@pytest.mark.parametrize("rate", [4000, 10_000, 48_000, 250_000, 1_000_000])
def test_every_rate_trips_a_fault_and_not_lightning(rate):
    fault, stroke = (terminal([waves(400, shape=shape)["A"]], ms=35, rate=rate) for shape in (step, pulse))
    assert [f.faulted for f in faults(alone(fault, rate=rate))] == [("+",)]
    assert not faults(alone(stroke, rate=rate))


def test_a_resistive_fault_between_the_poles_waits_for_the_ground_mode_to_fail_to_come():
    (fault,) = faults(alone(terminal([waves(100, pole="+-", ohm=400)["A"]])))
    assert fault.faulted == ("+", "-")
    assert ms(fault.trip_ns) - 20.34 > 1000 / 265 - 1000 / 297


def test_reversed_polarity_names_the_same_conductor():
    assert faults(alone(terminal([waves(300, pole="-", scale=-1)["A"]], voltages=(-1, 1))))[0].faulted == ("-",)


def test_one_pole_in_service_at_reduced_voltage():
    assert faults(alone(terminal([waves(900, scale=0.5)["A"]], voltages=(0.5, 0))))[0].faulted == ("+",)


def through_reactor(t):
    return -np.expm1(-np.maximum(t, 0) / (300 / 250))


def filter_swing(t):
    return step(t) * np.exp(-np.maximum(t, 0) / 0.6) * np.cos(2 * np.pi * 0.3 * t)


@pytest.mark.parametrize(
    ("wave", "why"),
    [
        (waves(10, shape=pulse, scale=3), "went away"),
        (waves(700, shape=pulse, scale=-2), "went away"),
        (waves(1000, shape=filter_swing), "went away"),
        (waves(1000, shape=through_reactor, pole="+-", ohm=0, scale=2), "ramp"),
    ],
)
def test_what_is_not_a_line_fault_starts_forward_and_is_restrained(wave, why):
    events = alone(terminal([wave["A"]]))
    assert findings(events, "starter")[0].why == "forward"
    assert why in findings(events, "wavefront")[0].why
    assert not orders(events)


def test_a_step_from_behind_starts_in_reverse():
    events = alone(terminal(outgoing=[waves(0)["A"]]))
    assert findings(events, "starter")[0].why == "reverse"
    assert not orders(events)


def test_the_starter_stays_latched_until_the_voltage_has_been_back_for_its_time():
    def dip(t):
        return step(t) - step(t - 30)

    started, reset = findings(alone(terminal(outgoing=[waves(0, shape=dip)["A"]], ms=100)), "starter")
    assert (started.outcome, reset.outcome) == ("started", "reset")
    assert ms(reset.time_ns) == pytest.approx(20 + 30 + 20, abs=1)


def test_a_fault_soon_after_lightning_trips():
    block = terminal([waves(200, shape=pulse, scale=2)["A"], waves(600, at_ms=22, pole="-")["A"]])
    assert [f.faulted for f in faults(alone(block))] == [("-",)]


@pytest.mark.parametrize("channel", range(4))
@pytest.mark.parametrize("factor", [0, -1, 4])
def test_one_channel_that_jumps_by_itself_does_not_trip(channel, factor):
    block = terminal()
    block.values[2000:, channel] *= factor
    assert not orders(alone(block))


@pytest.mark.parametrize("wild", [-2e6, 2e7, np.nan, np.inf])
def test_a_wild_sample_neither_trips_nor_blinds(wild):
    block = terminal([waves(300, at_ms=30)["A"]])
    block.values[2000] = wild
    (fault,) = faults(alone(block))
    assert ms(fault.arrival_ns) > 30


def without(block, first, count):
    return Block(*(np.delete(column, slice(first, first + count), axis=0) for column in block))


@pytest.mark.parametrize("count", [1, 8, 19, 40, 200])
def test_no_gap_turns_a_ramp_into_a_step(count):
    ramp = terminal([waves(1000, shape=through_reactor, pole="+-", ohm=0, scale=2)["A"]], ms=35)
    for first in range(2243 - count, 2300, max(5, count // 5)):
        assert not orders(alone(without(ramp, first, count))), first


@pytest.mark.parametrize("first", range(1990, 2090, 10))
def test_a_lost_frame_does_not_stop_a_trip(first):
    assert faults(alone(without(terminal([waves(300)["A"]], ms=30), first, 8)))[0].faulted == ("+",)


def test_bad_quality_blocks_and_says_so_and_then_protection_returns():
    block = terminal([waves(300)["A"], waves(300, at_ms=50, pole="-")["A"]], ms=70)
    block.valid[1800:3000] = False
    pair = relays("A")
    pair.feed({"A": block.cut(0, 2900)})
    assert pair.relays["A"].status()["blocked"] == "bad quality"
    assert not orders(pair.events["A"])
    pair.feed({"A": block.cut(2900, 9999)})
    assert [f.faulted for f in faults(pair.events["A"])] == [("-",)]


@pytest.mark.parametrize("rate", [4000, 96000])
def test_it_arms_within_15_ms(rate):
    pair = relays("A", rate=rate)
    assert not pair.relays["A"].status()["armed"]
    pair.feed({"A": terminal(ms=15, rate=rate)})
    assert pair.relays["A"].status()["armed"]


def test_alarm_mode_reports_a_fault_and_gives_no_order():
    events = alone(terminal([waves(300)["A"]]), **only() | {"wavefront": {"mode": "alarm"}})
    assert [(f.operated, f.trip_ns) for f in faults(events)] == [(("wavefront",), None)]
    assert not orders(events)
