from itertools import pairwise

import numpy as np
import pytest

from logic.ac.history import VOLTAGES, AcHistory
from logic.events import Order
from logic.settings import derive
from sv_ingest.block import Block
from testgen.shipped import CONFIG
from testgen.simulator import BusFault, Fault, Lightning, Operation, Simulation, read_network
from tests.simulated import fault_at, finding_at, line, ms_of, orders_at, run
from tests.waves import START_NS, only, relays

SINGLE, MIDDLE, ENDS, DOUBLE = (
    read_network(CONFIG / f"networks/thomas-{n}.toml") for n in ("single", "middle", "ends", "double")
)


def fault(km, conductors, at_ms=60, link="line", **more):
    return Fault(at_ms=at_ms, link=link, km=km, conductors=conductors, **{"ohm": 10} | more)


def steady(hz, ms=120):
    t = np.arange(ms * 96) / 96e3
    phases = np.cos(2 * np.pi * hz * t[:, None] - np.arange(3) * 2 * np.pi / 3)
    good = np.ones(len(t), bool)
    return Block(START_NS + np.rint(t * 1e9).astype(np.int64), np.hstack([326.6e3 * phases, 0 * phases]), good, good)


@pytest.mark.parametrize(("nominal", "hz"), [(50, 50), (60, 60), (50, 49), (60, 61.5), (50, 53)])
def test_the_two_stage_filter_leaves_what_its_transfer_function_says(nominal, hz):
    ac = line("ac-200", frequency_hz=nominal)
    history, block = AcHistory(ac, "A", 96000, derive(ac, "A", 96000)), steady(hz)
    history.port.point(*block)
    history.port.step()
    assert (history.n + 1, history.port.why) == (len(block.time_ns), 0)
    left = np.abs(history.model.to_phases @ history.means(6000, 4000)[VOLTAGES]).max()
    assert left == pytest.approx(abs(4 * np.sin(np.pi * hz / nominal) * np.cos(np.pi * hz / nominal / 2)), abs=1e-4)


@pytest.mark.parametrize(
    ("conductors", "earthed"), [("a", True), ("c", True), ("ab", False), ("ac", True), ("abc", False)]
)
@pytest.mark.parametrize("km", [55, 140])
def test_one_end_trips_within_5_ms_on_the_right_phases(conductors, earthed, km):
    loop = run(
        SINGLE, fault(km, conductors, at_ms=61.5 if "a" in conductors else 63, earthed=earthed), ms=72, channel=False
    )
    found = fault_at(loop, "A")
    assert found.faulted == tuple(conductors)
    assert (found.trip_ns - found.arrival_ns) / 1e6 < 5
    assert found.single_ended_km == pytest.approx(km, abs=1.5)


@pytest.mark.parametrize("network", [SINGLE, MIDDLE, ENDS, DOUBLE])
@pytest.mark.parametrize("event", [fault(3, "a"), fault(197, "bc", at_ms=64), fault(120, "a", at_ms=65.3, ohm=300)])
def test_two_ends_cover_the_ends_and_voltage_zero(network, event):
    loop = run(network, event, ms=85, rate_hz=25_600)
    assert [fault_at(loop, end).faulted for end in "AB"] == [event.conductors] * 2


def test_both_ends_locate():
    assert fault_at(run(SINGLE, fault(77.7, "ab"), ms=75), "B").double_ended_km == pytest.approx(122.3, abs=0.3)


def test_the_incremental_element_covers_a_near_fault_at_voltage_zero():
    loop = run(SINGLE, fault(15, "a", at_ms=65, ohm=2), ms=75, channel=False, settings=only("incremental"))
    assert orders_at(loop, "A") == [("trip", "a")]


@pytest.mark.parametrize(
    ("network", "event"),
    [
        (SINGLE, fault(40, "a", link="beyond")),
        (SINGLE, fault(70, "bc", link="beyond", at_ms=65)),
        (SINGLE, fault(95, "abc", link="behind", ohm=1)),
        (SINGLE, BusFault(at_ms=60, bus="2", conductors="a")),
        (SINGLE, Lightning(at_ms=60, link="line", km=90, conductor="b")),
        (DOUBLE, fault(100, "a", circuit=2)),
        (MIDDLE, Operation(at_ms=65, device="line.capacitor0", action="close", conductors="a")),
    ],
)
def test_nothing_else_trips(network, event):
    loop = run(network, event, ms=130)
    assert orders_at(loop, "A") == orders_at(loop, "B") == []


def test_thomas_finds_his_two_resistances():
    values = finding_at(run(SINGLE, fault(140, "ab"), ms=70, rate_hz=25_600), "A", "thomas", "operated").values
    assert values["distance_km"] == pytest.approx(140, abs=6)
    assert (values["first_ohm"], values["second_ohm"]) == pytest.approx((10, 10), abs=30)


def test_thomas_alone_trips_as_soon_as_the_wave_front_would():
    together, alone = (
        run(SINGLE, fault(140, "ab"), ms=70, channel=False, settings={"wavefront": {"mode": mode}})
        for mode in ("trip", "alarm")
    )
    reasons = [e.reason for loop in (together, alone) for e in loop.events["A"] if isinstance(e, Order)]
    assert reasons == ["wavefront", "thomas"]
    assert fault_at(alone, "A").trip_ns == fault_at(together, "A").trip_ns
    assert finding_at(alone, "A", "thomas", "operated") == finding_at(together, "A", "thomas", "operated")


QUICK = {"restart": {"deionisation_ms": 200}}


@pytest.mark.parametrize(
    ("event", "settings", "expected"),
    [
        (fault(80, "a", lasting=False), QUICK, [("trip", "a"), ("reclose", "a")]),
        (fault(80, "ab", lasting=False), QUICK, [("trip", "abc"), ("reclose", "abc")]),
        (
            fault(80, "a", lasting=False),
            {"restart": {"single_pole": False, **QUICK["restart"]}},
            [("trip", "abc"), ("reclose", "abc")],
        ),
    ],
)
def test_autoreclose(event, settings, expected):
    loop = run(SINGLE, event, ms=620, settings=settings, rate_hz=25_600)
    assert orders_at(loop, "A") == orders_at(loop, "B") == expected


def test_a_series_capacitor_drops_its_voltage_until_its_gap_fires():
    loop = run(ENDS, fault(30, "a", ohm=0.1), ms=90, settings=only(), rate_hz=96_000, keep=True)
    sparks = [c for c in loop.simulation.changes if c.device == "line.capacitor0"]
    assert [(c.conductor, c.state) for c in sparks] == [("a", "burning")]
    current = loop.records()["A"].values[: round(ms_of(loop, sparks[0]) * 96), 3]
    charge_v = (np.cumsum(current) - np.cumsum(current)[:1920].mean())[-1] / 96_000 * 2 * np.pi * 50 * 19
    assert abs(charge_v) == pytest.approx(2.5 * 19 * 1414, rel=0.03)


def test_block_size_changes_nothing():
    blocks, ac = Simulation(SINGLE, [fault(90, "b", at_ms=63)]).advance(8000), line("ac-200")
    whole, cut = relays(line=ac), relays(line=ac)
    whole.feed(blocks)
    for start, stop in pairwise([0, *sorted(np.random.default_rng(0).choice(8000, 900, replace=False)), 8000]):
        cut.feed({end: block.cut(start, stop) for end, block in blocks.items()})
    assert len(whole.events["A"]) > 10
    assert cut.events == whole.events
