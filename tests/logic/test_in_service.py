"""DC lines as they are built: the fast differential, shared towers, long strokes, cables and real sensors."""

import numpy as np
import pytest

from ied.datasets import peer
from logic.events import Fault as Found
from logic.events import PeerMessage
from logic.line.midpoint import BLUR_DELAY_MS, midpoint_filter
from logic.line.model import Line
from logic.line.neighbour import induced_step_pu
from testgen.simulator import BusFault, CommutationFailure, Fault, Lightning, two_terminal
from tests.bench import Bench, network
from tests.simulated import line as line_named
from tests.waves import both_ends, faults, make_line, ms, only, orders, play, section, terminal, waves


@pytest.mark.parametrize("name", ["lcc-1500", "vsc-cable", "vsc-mixed"])
def test_the_two_ends_filters_pass_a_steady_current_and_take_off_the_lines_whole_capacitance(name):
    sections = network(name).links[0].line.sections
    ends = [midpoint_filter(own, "aerial", 2, 0.5, 160) for own in (sections, sections[::-1])]
    ago_s = np.arange(160)[::-1] * 0.5e-3
    assert [(current.sum(), voltage.sum()) for current, voltage in ends] == [pytest.approx((1, 0), abs=1e-9)] * 2
    farads = sum(s.length_km * 1e-3 / s.aerial.km_per_ms / s.aerial.surge_ohm for s in sections)
    # A voltage that has risen by 1 V/s draws C amperes. The tail that is cut off holds a little of that.
    assert sum(voltage @ ago_s for _, voltage in ends) == pytest.approx(farads, rel=0.15)
    assert abs(ends[0][0][-round(BLUR_DELAY_MS / 0.5) + 1 :]).max() < 0.05


@pytest.mark.parametrize(
    "event",
    [
        BusFault(at_ms=50, bus="B", conductors="+"),
        BusFault(at_ms=50, bus="A", conductors="+-"),
        CommutationFailure(at_ms=50),
        Lightning(at_ms=50, km=150, conductor="+", peak_ka=-8, tail_us=500),
    ],
)
@pytest.mark.parametrize("name", ["lcc-400", "lcc-3500"])
def test_the_fast_stage_restrains_at_a_third_of_its_pickup_for_all_else(name, event):
    settings = only("differential") | {"differential": {"fast_pickup_pu": 0.07}}
    assert Bench(name, event, settings=settings).run(250).all_orders() == {}


@pytest.mark.parametrize(("name", "ohm"), [("lcc-900", 5), ("lcc-900", 300), ("lcc-3500", 100)])
def test_the_fast_stage_alone_trips_the_right_pole_within_12_ms_and_the_channel(name, ohm):
    bench = Bench(name, Fault(at_ms=50, km=120, conductors="-", ohm=ohm), settings=only("differential")).run(130, 1)
    line = bench.terminals["A"].line
    assert [bench.orders(end)[0] for end in "AB"] == [("trip", "-")] * 2
    assert max(bench.times(end, "trip")[0] for end in "AB") - 50 < 12 + line.travel_ms + 2 * (
        1.5 + 0.005 * line.length_km
    )


@pytest.mark.parametrize(("later_ms", "ohm"), [(3, 5), (20, 5), (0, 150)])
def test_the_second_pole_is_tripped_too(later_ms, ohm):
    events = Fault(at_ms=50, km=400, conductors="+", ohm=5), Fault(at_ms=50 + later_ms, km=400, conductors="-", ohm=ohm)
    bench = Bench("lcc-900", *events).run(50 + later_ms + 30, 1)
    assert [bench.orders(end) for end in "AB"] == [[("trip", "+"), ("trip", "-")]] * 2


def test_the_end_whose_differential_is_slower_follows_the_other():
    bench = Bench("lcc-400", Fault(km=200, conductors="+", ohm=900, onset_ms=50))
    bench.retune({"differential": {"fast_pickup_pu": 100}})
    bench.retune({"differential": {"fast_pickup_pu": 100, "delay_ms": 1000}}, "B")
    bench.run(300)
    assert bench.all_orders() == {"A": [("trip", "+")], "B": [("trip", "+")]}
    assert 0 < bench.times("B", "trip")[0] - bench.times("A", "trip")[0] < 8


def test_an_end_that_saw_only_the_second_pole_follows_its_peer_on_the_first():
    faults = Fault(at_ms=50, km=208, conductors="-", ohm=900), Fault(at_ms=52, km=208, conductors="+", ohm=6)
    bench = Bench("lcc-2900", *faults, rate_hz=10_000).run(150)
    assert [sorted(bench.orders(end)) for end in "AB"] == [[("trip", "+"), ("trip", "-")]] * 2


def test_a_flash_of_many_coulombs_does_not_trip_the_differential():
    flash = Lightning(km=1400, conductor="+", peak_ka=-10, tail_us=400, strokes=4, interval_ms=0.6, later_share=0.8)
    assert Bench("lcc-3500", flash, settings=only("differential")).run(120).all_orders() == {}


def test_a_fault_that_creeps_in_at_reversed_polarity_is_restored():
    plant = two_terminal(line_named("lcc-400"), reversed_polarity=True, poles=("-",))
    bench = Bench(plant, Fault(km=9, conductors="-", ohm=870, onset_ms=100, lasting=False)).run(800, 5)
    assert bench.all_orders() == {end: [("trip", "-"), ("reclose", "-")] for end in "AB"}


def test_an_operators_trip_at_one_end_is_not_followed():
    bench = Bench("lcc-400").run(100)
    bench.command("A", "trip")
    assert bench.run(100).orders("B") == []


def test_gaps_in_the_samples_do_not_keep_a_restart_on_its_fault():
    bench = Bench("lcc-400", Fault(km=200, conductors="+", ohm=2), channel=False).run(150)
    bench.spoil["A"] = lambda block: None if round(bench.now_ms) % 20 < 2 else block
    bench.run(150)
    assert bench.times("A", "trip")[1] - bench.times("A", "reclose")[0] < 100


def test_a_peer_that_knows_no_fast_readings_is_sent_none_and_the_slow_stage_trips():
    def as_released(values):
        at = list(peer.READING).index("stVal") - len(peer.READING) - 1
        return [*values[:at], values[at] & 0b11111, *values[at + 1 :]]

    bench = Bench("lcc-900", Fault(at_ms=50, km=300, conductors="+", ohm=200), settings=only("differential"))
    bench.garble = as_released
    bench.run(220)
    sent = [e.reading for e in bench.events["A"] if isinstance(e, PeerMessage) and e.reading.timed]
    assert not any(reading.fast or reading.time_ns % (20 * 10**6) for reading in sent)
    assert 120 < bench.times("A", "trip")[0] - 50 < 170


@pytest.mark.parametrize(("channel", "within_ms"), [(True, 40), (False, 55)])
def test_a_restart_onto_a_lasting_fault_is_short(channel, within_ms):
    bench = Bench("lcc-900", Fault(km=300, conductors="+", ohm=2), channel=channel).run(260, 1)
    assert bench.times("A", "trip")[1] - bench.times("A", "reclose")[0] < within_ms


@pytest.mark.parametrize("peak_ka", [-1, -6, -15])
@pytest.mark.parametrize("km", [0, 4, 40, 200])
def test_a_stroke_with_a_long_tail_does_not_trip_even_beside_a_stations_filter(km, peak_ka):
    stroke = Lightning(km=km, conductor="+", peak_ka=peak_ka, tail_us=500)
    assert Bench("lcc-400", stroke, rate_hz=96_000).run(70).all_orders() == {}


@pytest.mark.parametrize("channel", [True, False])
@pytest.mark.parametrize(("km", "strokes", "interval_ms"), [(5, 3, 0.4), (190, 2, 1.3), (180, 4, 0.86), (118, 5, 4)])
def test_long_strokes_that_follow_each_other_do_not_trip(km, strokes, interval_ms, channel):
    flash = {"strokes": strokes, "interval_ms": interval_ms, "later_share": 0.8}
    stroke = Lightning(km=km, conductor="+", peak_ka=-4, tail_us=450, **flash)
    assert Bench("lcc-400", stroke, rate_hz=48_000, channel=channel).run(90).all_orders() == {}


@pytest.mark.parametrize("conductors", ["+", "-", "+-"])
@pytest.mark.parametrize("km", [30, 170])
def test_a_solid_fault_on_a_cable_trips_within_0_3_ms_and_is_still_placed(conductors, km):
    bench = Bench("vsc-cable", Fault(km=km, conductors=conductors), rate_hz=96_000).run(40, 1)
    found = [event for event in bench.events["A"] if isinstance(event, Found)][-1]
    assert (found.number, found.faulted) == (1, tuple(conductors))
    assert (found.trip_ns - found.arrival_ns) / 1e6 < 0.3
    assert (found.double_ended_km, found.single_ended_km) == pytest.approx((km, km), abs=1.5)


def twin(x_m=(-8, -10, 10, 8), height_m=(33, 18, 18, 33)):
    wire = {"radius_m": 0.02, "dc_ohm_per_km": 0.03, "bundle": 6, "spacing_m": 0.45}
    wires = [wire | {"x_m": x, "height_m": height} for x, height in zip(x_m, height_m, strict=True)]
    return make_line(section(1000) | {"conductors": wires, "earth_ohm_m": 0.1})


def test_a_neighbours_step_is_what_the_images_of_the_conductors_give():
    wires = twin().sections[0].conductors
    x, h = np.array([(wire.x_m, wire.height_m) for wire in wires]).T
    direct = np.hypot(x[:, None] - x, h[:, None] - h) + np.eye(4) * (6 * 0.02 * 0.45**5) ** (1 / 6)
    z = np.log(np.hypot(x[:, None] - x, h[:, None] + h) / direct)
    plus, minus = z[:2, 2:] @ np.linalg.solve(z[2:, 2:], [1, -1])
    assert induced_step_pu(twin().sections[0]) == pytest.approx(abs(plus - minus) / 2, rel=0.05)


@pytest.mark.parametrize(
    ("times", "paired", "after_ms"), [(1, False, None), (1, True, None), (2, False, 5), (4, False, 0.8)]
)
def test_on_shared_towers_the_size_of_a_step_sets_the_haste(times, paired, after_ms):
    line = twin()
    fault = waves(300, ohm=0, scale=times * induced_step_pu(line.sections[0]) * 650 / 250)
    blocks = both_ends(fault) if paired else {"A": terminal([fault["A"]])}
    tripped = orders(play(blocks, line=line, differential={"mode": "off"})["A"])
    assert [ms(order.time_ns) - 21 for order in tripped] == ([pytest.approx(after_ms, abs=0.3)] if after_ms else [])


def test_stated_delays_change_neither_the_arrival_nor_the_place():
    blocks, line = both_ends(waves(300)), make_line(section(1000))
    samples = {"A": (0, 24), "B": (48, 6)}
    late = {}
    for end, (voltage, current) in samples.items():
        values = blocks[end].values
        late[end] = (
            blocks[end]
            ._replace(values=np.hstack([np.roll(values[:, :2], voltage, 0), np.roll(values[:, 2:], current, 0)]))
            .cut(48, 10**6)
        )
    ends = {
        end: {
            "reactor_mh": 300,
            **{
                f"{kind}_sensor": {"delay_us": count / 0.096}
                for kind, count in zip(("voltage", "current"), own, strict=True)
            },
        }
        for end, own in samples.items()
    }
    stated = Line.model_validate(line.model_dump() | {"ends": ends})
    for true, found in zip(*(faults(events["A"]) for events in (play(blocks), play(late, line=stated))), strict=True):
        assert found.arrival_ns == pytest.approx(true.arrival_ns, abs=100)
        assert found.double_ended_km == pytest.approx(true.double_ended_km, abs=0.02)
