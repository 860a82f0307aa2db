import numpy as np
import pytest

from ied.offline.relays import LineRelays
from logic.events import PeerMessage
from logic.line.model import Section
from logic.location.travel import distance_km
from logic.settings import derive
from tests.waves import (
    LINE,
    both_ends,
    faults,
    findings,
    make_line,
    only,
    orders,
    play,
    pulse,
    relays,
    section,
    step,
    terminal,
    waves,
)

TWO_ENDED = {"double_ended", "permissive", "differential"}


@pytest.mark.parametrize(
    ("rectifier_s", "inverter_s", "his_km"),
    [
        (0.851180, 0.860660, 358.30),
        (0.853560, 0.858300, 1054.15),
        (0.855920, 0.855920, 1750.00),
        (0.858300, 0.853560, 2445.85),
        (0.860660, 0.851180, 3141.70),
    ],
)
def test_naidoo_tables_5_14_and_5_16(rectifier_s, inverter_s, his_km):
    his_line = [Section.model_validate(section(3500, aerial=(198.52, 293.608598)))]
    assert distance_km(his_line, (rectifier_s - inverter_s) * 1e9) == pytest.approx(his_km, abs=0.005)
    assert distance_km(his_line, (inverter_s - rectifier_s) * 1e9) == pytest.approx(3500 - his_km, abs=0.005)


@pytest.mark.parametrize(("km", "to_a_ms"), [(30, 0.1), (300, 1), (375, 1.5), (450, 2), (750, 3.2)])
def test_sections_of_different_velocity(km, to_a_ms):
    line = make_line(section(300, (250, 300)), section(150, (30, 150), kind="cable"), section(500, (250, 250)))
    assert distance_km(line.sections, (2 * to_a_ms - 4) * 1e6) == pytest.approx(km)


@pytest.mark.parametrize("km", [60.4, 333.33, 500, 871.9])
def test_it_locates_to_a_small_part_of_a_sample(km):
    events = play(both_ends(waves(km, at_ms=20.0037)))
    for end, truth in (("A", km), ("B", 1000 - km)):
        (fault,) = faults(events[end])
        assert fault.double_ended_km == pytest.approx(truth, abs=0.1)
        assert fault.confirmed
        assert "double_ended" in fault.operated


def test_two_ends_trip_on_a_fault_too_weak_for_one():
    blocks = both_ends(waves(400, ohm=3000), noise=2e-4)
    assert not orders(play(blocks, delay_ns=None)["A"])
    assert [o.reason for end in play(blocks).values() for o in orders(end)] == ["double_ended"] * 2


def test_lightning_is_located_and_does_not_trip():
    events = play(both_ends(waves(250, shape=pulse)))["A"]
    located, checked = findings(events, "double_ended")
    assert located.values["distance_km"] == pytest.approx(250, abs=0.3)
    assert checked.why == "the wave did not stay"
    assert not faults(events)


@pytest.mark.parametrize(("stroke_km", "stroke_ms"), [(950, 19), (50, 17), (700, 18.5)])
def test_a_stroke_close_in_time_is_not_paired_with_the_fault(stroke_km, stroke_ms):
    events = play(both_ends(waves(stroke_km, stroke_ms, shape=pulse), waves(200, at_ms=21)))
    assert faults(events["A"])[0].double_ended_km == pytest.approx(200, abs=0.3)
    assert faults(events["B"])[0].double_ended_km == pytest.approx(800, abs=0.3)


def test_two_faults_that_each_end_meets_in_another_order_are_not_mixed():
    events = play(both_ends(waves(100, ohm=5), waves(900, at_ms=20.5, ohm=200)))
    assert faults(events["A"])[0].double_ended_km == pytest.approx(100, abs=0.3)
    assert min(abs(faults(events["B"])[0].double_ended_km - km) for km in (100, 900)) < 0.3


def test_a_message_that_comes_after_the_next_fault_goes_to_its_own():
    blocks = both_ends(waves(200), waves(700, at_ms=130, pole="-", scale=0.9), ms=420, noise=3e-4)
    found = faults(play(blocks, delay_ns=140_000_000, **only("wavefront", "double_ended"))["A"])
    assert [f.faulted for f in found] == [("+",), ("-",)]
    assert [f.double_ended_km for f in found] == pytest.approx([200, 700], abs=0.2)


def test_a_message_older_than_the_wait_is_not_used():
    events = play(both_ends(waves(200), ms=90), delay_ns=40_000_000, double_ended={"wait_ms": 30})
    assert [(TWO_ENDED & set(f.operated), f.double_ended_km) for f in faults(events["A"])] == [(set(), None)]


def test_with_the_channel_cut_both_ends_trip():
    for events in play(both_ends(waves(300)), delay_ns=None).values():
        assert [(f.faulted, f.double_ended_km) for f in faults(events)] == [(("+",), None)]
        assert orders(events)[0].kind == "trip"


@pytest.mark.parametrize("lost", ["A", "B", "AB"])
def test_with_synchronism_lost_both_ends_trip_and_give_no_distance(lost):
    blocks = both_ends(waves(300))
    for end in lost:
        blocks[end].synced[1500:] = False
    for events in play(blocks).values():
        assert [(TWO_ENDED & set(f.operated), f.double_ended_km) for f in faults(events)] == [(set(), None)]


def test_a_peer_with_another_length_fails_equation_50():
    pair = LineRelays(LINE, {end: (96000, derive(LINE, end, 96000)) for end in "AB"}, None)
    longer = make_line(section(1060))
    peer = relays("B", line=longer)
    blocks = both_ends(waves(300))
    pair.feed({"A": blocks["A"]})
    peer.feed({"B": blocks["B"]})
    peer.relays["B"].receive([e for e in pair.events["A"] if isinstance(e, PeerMessage)][-1])
    pair.relays["A"].receive([e for e in peer.events["B"] if isinstance(e, PeerMessage)][-1])
    assert "same line file" in findings(pair.events["A"], "double_ended")[-1].why
    (fault,) = faults(pair.events["A"])
    assert not fault.confirmed
    assert "double_ended" not in fault.operated


def test_the_reach_of_equation_51():
    events = play(both_ends(waves(900)), double_ended={"reach_km": 800})
    assert ["double_ended" in faults(events[end])[0].operated for end in "AB"] == [False, True]


def test_the_peer_trips_an_end_that_saw_only_a_ramp_but_not_one_that_saw_nothing():
    at_b = terminal([waves(1000)["B"]])
    ramp = terminal([waves(1000, shape=lambda t: -np.expm1(-np.maximum(t, 0) / 2))["A"]])
    # These waves have no echoes, so their currents do not add up as a line's would.
    events = play({"A": ramp, "B": at_b}, differential={"mode": "off"})
    assert [(o.reason, o.poles) for o in orders(events["A"])] == [("permissive", ("+",))]
    assert not orders(play({"A": terminal(), "B": at_b})["A"])


def test_a_fault_that_the_peer_saw_does_not_trip_once_a_reverse_start_here_has_reset():
    def dip(t):
        return step(t) - step(t - 30)

    blocks = {
        "A": terminal([waves(300, at_ms=22, shape=pulse)["A"]], [waves(0, shape=dip)["A"]], ms=200),
        "B": terminal([waves(300)["B"]], ms=200, load=-0.9),
    }
    events = play(blocks, **only("wavefront", "double_ended", "permissive"))
    assert [f.why for f in findings(events["A"], "starter")] == ["reverse", "the voltage is steady again"]
    assert (bool(orders(events["B"])), orders(events["A"])) == (True, [])
