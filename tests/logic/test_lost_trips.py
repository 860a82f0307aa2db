"""A fault is cleared whichever one thing has failed, and nothing that a user or a peer may send stops the engine."""

import math
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ied.datasets import peer
from logic.ac.double_ended import AcDoubleEnded
from logic.core.double_ended import DoubleEnded
from logic.events import Arrival, Finding, Order, PeerMessage, Plant, Reading, Shape
from logic.relay import Relay
from logic.settings import SYSTEMS, derive, model_of
from testgen.simulator import Fault, MergingUnit, Simulation
from tests.bench import SLOWEST_MS, Bench, network
from tests.waves import START_NS, only, orders, relays, terminal, waves


def test_a_report_that_the_converter_is_blocked_does_not_hold_undervoltage_back_for_ever():
    pair = relays("A", rate=4000, **only("undervoltage"))
    pair.relays["A"].feedback(Plant(blocked=("+",)))
    pair.feed({"A": terminal(ms=2400, rate=4000, voltages=(0.22, -1))})
    assert [(o.kind, o.poles) for o in orders(pair.events["A"])][:1] == [("trip", ("+",))]


def test_a_metallic_return_whose_converter_is_blocked_is_left_in_service():
    pair = relays("A", rate=4000)
    pair.relays["A"].feedback(Plant(blocked=("-",)))
    pair.feed({"A": terminal(ms=3000, rate=4000, voltages=(1, -0.06))})
    assert (orders(pair.events["A"]), pair.relays["A"].status()["plant_doubt"]) == ([], None)


@pytest.mark.parametrize("name", ["lcc-900", "vsc-cable"])
@pytest.mark.parametrize("channel", [True, False])
def test_a_fault_that_began_in_a_gap_is_cleared(name, channel):
    bench = Bench(name, Fault(at_ms=50, km=100, conductors="+-", ohm=2), channel=channel, rate_hz=10_000).run(40)
    bench.invalid("A")
    bench.run(40).spoil.clear()
    assert bench.run(SLOWEST_MS).orders("A")[0][0] == "trip"


@pytest.mark.parametrize(
    ("name", "element", "change"),
    [
        ("lcc-900", "differential", {"mode": "alarm"}),
        ("lcc-900", "differential", {"mode": "off"}),
        ("lcc-900", "differential", {"delay_ms": 5000, "fast_pickup_pu": 100}),
        ("lcc-900", "undervoltage", {"mode": "alarm"}),
        ("lcc-900", "undervoltage", {"mode": "off"}),
        ("ac-200", "differential", {"mode": "alarm"}),
        ("ac-200", "differential", {"mode": "off"}),
    ],
)
@pytest.mark.parametrize("at_ms", [60, 65])
def test_a_standing_fault_is_tripped_once_the_settings_allow_it(name, element, change, at_ms):
    conductor, ohm = ("a", 200) if name == "ac-200" else ("+", 5)
    fault = Fault(at_ms=at_ms, km=100, conductors=conductor, ohm=ohm)
    bench = Bench(name, fault, rate_hz=4000, settings=only(element) | {element: change}).run(2400)
    assert bench.all_orders() == {}
    bench.retune({element: {}})
    assert bench.run(250).orders("A")[:1] == [("trip", conductor)]


def broken(*_):
    raise RuntimeError("broken on purpose")


@pytest.mark.parametrize("hook", ["on_detection", "on_timed", "on_verdict", "on_message", "on_readings", "reset"])
@pytest.mark.parametrize(("name", "conductor"), [("lcc-900", "+"), ("ac-200", "a")])
def test_an_element_that_raises_is_shown_as_failed_and_the_others_trip(name, conductor, hook, monkeypatch):
    monkeypatch.setattr(AcDoubleEnded if name == "ac-200" else DoubleEnded, hook, broken)
    bench = Bench(name, Fault(at_ms=100, km=100, conductors=conductor, ohm=10)).run(10)
    bench.invalid("A")
    bench.run(10).spoil.clear()
    bench.until(130)
    assert bench.orders("A") == [("trip", conductor)]
    assert "broken on purpose" in bench.findings("double_ended", "failed")[0].why
    if hook in ("on_verdict", "on_message", "on_readings"):
        assert bench.relays["A"].status()["elements"]["double_ended"]["blocked"].startswith("failed: ")


@pytest.mark.parametrize(("name", "conductor"), [("lcc-900", "+"), ("ac-200", "a")])
def test_if_no_front_can_be_judged_the_back_ups_trip(name, conductor, monkeypatch):
    monkeypatch.setattr("logic.core.front.Front.look", broken)
    bench = Bench(name, Fault(at_ms=60, km=100, conductors=conductor, ohm=10)).run(220)
    assert bench.orders("A")[:1] == [("trip", conductor)]
    assert bench.relays["A"].status()["elements"]["wavefront"]["blocked"].startswith("failed: ")


def test_the_callers_own_error_is_not_swallowed():
    def emit(event):
        if isinstance(event, Finding) and event.element == "wavefront":
            broken()

    line = network("lcc-900").links[0].line
    with pytest.raises(RuntimeError):
        Relay(line, "A", 96_000, derive(line, "A", 96_000), emit).feed(*terminal([waves(300)["A"]]))


def test_thomas_trips_with_a_window_too_long_for_the_watch():
    changes = {"thomas": {"long_ms": 2}, "wavefront": {"mode": "alarm"}}
    fault = Fault(at_ms=60, link="line", km=140, conductors="ab", ohm=10)
    bench = Bench("thomas-single", fault, rate_hz=96_000, channel=False, settings=changes).run(80)
    assert (bench.findings(outcome="failed"), bench.orders("A")) == ([], [("trip", "abc")])


def test_a_voltage_that_a_bolted_fault_leaves_on_one_count_does_not_disarm_the_relay():
    grid = network("ac-200")
    line, fault = grid.links[0].line, Fault(at_ms=80, km=0, conductors="abc", ohm=0)
    block = Simulation(grid, [fault], MergingUnit(rate_hz=20_000)).advance(2400)["A"]
    block.values[1620:, :3] = 40.0
    relay = Relay(line, "A", 20_000, derive(line, "A", 20_000), lambda event: None)
    relay.feed(*block)
    assert (relay.status()["armed"], relay.failed_sensors) == (True, ())


RECORDS = {}


def faulted(name, rate_hz):
    if (name, rate_hz) not in RECORDS:
        grid = network(name)
        line = grid.links[0].line
        faults = [Fault(at_ms=60 + 30 * k, km=70, conductors=c, ohm=5) for k, c in enumerate(line.conductors[:2])]
        RECORDS[name, rate_hz] = line, Simulation(grid, faults, MergingUnit(rate_hz=rate_hz)).advance(rate_hz // 4)
    return RECORDS[name, rate_hz]


def value_of(field):
    limits = {key: getattr(rule, key) for rule in field.metadata for key in ("ge", "gt", "le") if hasattr(rule, key)}
    if field.annotation in (float, int):
        low, high = limits.get("ge", limits.get("gt", 0) + 1e-9), limits["le"]
        between = st.integers(low, high) if field.annotation is int else st.floats(low, high)
        return st.sampled_from([low, high]) | between
    return st.booleans() if field.annotation is bool else st.sampled_from(field.annotation.__args__)


KEYS = [
    (g, k, f)
    for system in SYSTEMS
    for g, group in model_of(system).model_fields.items()
    for k, f in group.annotation.model_fields.items()
]
CHANGES = st.one_of([st.tuples(st.just(g), st.just(k), value_of(f)) for g, k, f in KEYS if k != "stages"])
LINES = st.sampled_from(["lcc-400", "vsc-mixed", "ac-200"])


@settings(max_examples=75)
@given(LINES, st.sampled_from([4000, 25_600, 96_000]), st.lists(CHANGES, min_size=8, max_size=40), st.integers(0, 100))
def test_no_valid_settings_make_an_element_fail(name, rate_hz, changes, at_ms):
    line, blocks = faulted(name, rate_hz)
    overrides, valid = {}, None
    for group, key, value in changes:
        with suppress(ValueError):
            valid = derive(line, "A", rate_hz, tried := overrides | {group: overrides.get(group, {}) | {key: value}})
            overrides = tried
    pair, cut = relays(line=line, rate=rate_hz), at_ms * rate_hz // 1000
    pair.feed({end: block.cut(0, cut) for end, block in blocks.items()})
    for relay in pair.relays.values() if valid else ():
        relay.retune(valid)
    pair.feed({end: block.cut(cut, rate_hz) for end, block in blocks.items()})
    assert not [e for own in pair.events.values() for e in own if isinstance(e, Finding) and e.outcome == "failed"]


CONDUCTORS = st.lists(st.sampled_from("+-abc"), unique=True, max_size=3).map(tuple)
WAVE = st.sampled_from([0.0, 6e4, -6e4, 1e-7]) | st.floats(-2, 2)
NUMBER = st.sampled_from([0.0, 3e38, -3e38]) | st.floats(-3000, 3000)


@st.composite
def messages(draw, near_ns):
    def arrival():
        count, step_ns = draw(st.integers(8, 64)), draw(st.sampled_from([500.0, 1e9 / 96e3, 1e9 / 25600, 1e6]))
        time_ns, first_ns = (
            near_ns + draw(st.integers(-(10**6), 10**6)),
            -draw(st.integers(1, int(count * step_ns) - 1)),
        )
        b, f = (
            tuple(draw(st.lists(WAVE, min_size=count, max_size=count) | WAVE.map(lambda x: [x] * count))) for _ in "bf"
        )
        shape, pair = (
            draw(st.sampled_from([Shape.STEP, Shape.WEAK, Shape.PULSE])),
            draw(st.sampled_from([None, near_ns])),
        )
        return Arrival(time_ns, True, shape, draw(CONDUCTORS), first_ns, step_ns, b, f, pair, draw(NUMBER))

    time_ns = near_ns + draw(st.sampled_from([0, 10**7, 15 * 10**6, -(10**9), 10**17]))
    reading = Reading(time_ns, True, draw(st.tuples(*[NUMBER] * 3)), draw(CONDUCTORS), draw(CONDUCTORS))
    return peer.unpack(peer.pack(PeerMessage(0, tuple(arrival() for _ in range(draw(st.integers(0, 3)))), reading)))


@settings(max_examples=75)
@given(LINES, st.data())
def test_no_message_of_a_peer_or_a_plant_makes_an_element_fail(name, data):
    line, blocks = faulted(name, 25_600)
    events, block = [], blocks["A"]
    relay = Relay(line, "A", 25_600, derive(line, "A", 25_600), events.append)
    for start, stop in (0, 1530), (1530, 1800), (1800, 2200), (2200, 3000):
        relay.feed(*block.cut(start, stop))
        relay.receive(data.draw(messages(int(block.time_ns[1542]))))
        relay.feedback(Plant(data.draw(CONDUCTORS), data.draw(CONDUCTORS)))
    relay.feed(*block.cut(3000, 6000))
    assert not [e for e in events if isinstance(e, Finding) and e.outcome == "failed"]
    assert all(set(e.poles) <= set(line.conductors) for e in events if isinstance(e, Order))
    assert relay.status()["armed"]


@pytest.mark.parametrize("currents", [(), (1.0,), (math.nan, 0.0)])
def test_a_reading_that_cannot_be_of_this_line_is_not_heard(currents):
    pair = relays("A")
    pair.feed({"A": terminal(ms=60)})
    pair.relays["A"].receive(PeerMessage(0, (), Reading(START_NS + 40 * 10**6, True, currents, ())))
    assert pair.relays["A"].status()["elements"]["differential"]["blocked"] == "nothing has been heard from the peer"
    assert np.isfinite(pair.relays["A"].status()["noise_pu"])


@pytest.mark.parametrize(("behind_ms", "period_ms"), [(50, 2), (150, 20)])
def test_a_relay_that_is_behind_spares_itself_readings_and_still_clears_a_fault(behind_ms, period_ms):
    bench = Bench("lcc-900", Fault(at_ms=50, km=100, conductors="+", ohm=20))
    bench.relays["A"].run_live(lambda: behind_ms)
    messages = [event for event in bench.run(300).events["A"] if isinstance(event, PeerMessage)]
    sent_ms = sorted({bench.ms(message.reading.time_ns) for message in messages})
    assert set(np.diff([ms for ms in sent_ms if 55 < ms < 105])) == {period_ms}
    assert bench.orders("A")[:2] == [("trip", "+"), ("reclose", "+")]
