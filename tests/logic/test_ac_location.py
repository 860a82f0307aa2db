"""Location on AC lines, against the simulator and a short line's own equations."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from ied.analyze import play
from ied.datasets import peer
from ied.views import show, summarise
from logic.events import Arrival, FaultPhasors, PeerMessage, Shape
from logic.line.model import Line
from logic.location.impedance import ImpedanceLocator
from testgen.loop.lockstep import ClosedLoop
from testgen.simulator import Fault, MergingUnit, Simulation, two_terminal
from tests.simulated import fault_at, finding_at, line, run

CVT = {"voltage": {"cvt": {"suppressor": "active", "burden_pu": 0.1}}}


@cache
def short_line(km, ohm):
    """A fault from phase a to earth on 50 km with next to no capacitance, by its sequence networks, per unit."""
    data = {"r_ohm_per_km": 0.03, "x_ohm_per_km": 0.4, "b_us_per_km": 0.2}
    modes = {key: {"surge_ohm": 400, "km_per_ms": 290} for key in ("aerial", "ground")}
    section = {"kind": "overhead", "length_km": 50, "positive": data, "zero": data | {"x_ohm_per_km": 1.2}} | modes
    plant = Line(name="x", system="ac", rated_kv=110, rated_ka=1, sections=[section])
    base, turn = 110 / np.sqrt(3), np.exp(2j * np.pi / 3)
    z = np.array([0.03 + 1.2j, 0.03 + 0.4j, 0.03 + 0.4j]) / base
    sources, lengths = np.array([0.02 + 0.2j, 0.03 + 0.25j]), (km, 50 - km)
    near, far = (source + z * length for source, length in zip(sources, lengths, strict=True))
    load = 0.5
    fault = (1 - load * z[1] * km) / ((near * far / (near + far)).sum() + 3 * ohm / base)
    to_phases = np.array([[1, 1, 1], [1, turn**2, turn], [1, turn, turn**2]])
    ends = []
    for source, other, volts, amps in (sources[0], far, 1, load), (sources[1], near, 1 - load * z[1] * 50, -load):
        before = np.concatenate([to_phases[:, 1] * volts, to_phases[:, 1] * amps])
        added = to_phases @ (fault * other / (near + far))
        ends.append(
            FaultPhasors(0, tuple(before), tuple(before + np.concatenate([-source * added, added])), (0.0,) * 6)
        )
    return plant, *ends


@pytest.mark.parametrize("km", [3, 21, 45])
def test_both_ends_find_the_place_and_the_resistance_whatever_the_clocks(km):
    plant, a, b = short_line(km, 40)
    turned = replace(b, before=tuple(np.multiply(b.before, 1j**1.7)), during=tuple(np.multiply(b.during, 1j**1.7)))
    place = ImpedanceLocator(plant, "A").by_both_ends(a, turned)
    assert (place.kms, place.ohm) == (pytest.approx((km,), abs=0.05), pytest.approx(40, rel=0.01))


def test_one_end_is_less_sure_as_the_resistance_grows_and_at_last_says_nothing():
    low, high, highest = (ImpedanceLocator(p, "A").by_one_end(a) for p, a, _ in map(short_line, [30] * 3, (0, 10, 300)))
    assert low.kms == pytest.approx((30,), abs=0.05)
    assert abs(high.kms[0] - 30) < high.doubt_km > 1.1 * low.doubt_km
    assert isinstance(highest, str)


def test_a_reversed_current_at_the_far_end_gives_no_place():
    plant, a, b = short_line(20, 5)
    signs = np.repeat([1, -1], 3)
    wrong = replace(b, before=tuple(signs * b.before), during=tuple(signs * b.during))
    assert "polarity" in ImpedanceLocator(plant, "A").by_both_ends(a, wrong)


@pytest.mark.parametrize(("conductors", "km", "apart_s"), [("b", 61, 0.0), ("ac", 150, 0.013), ("abc", 110, 431.7)])
def test_records_of_1_khz_with_capacitor_transformers_and_unlike_clocks(conductors, km, apart_s):
    plant = line("ac-200", ends={"A": {"shunt_mvar": 50}})
    unit = MergingUnit(rate_hz=1000, sensors={"A": CVT, "B": CVT})
    fault = Fault(at_ms=123, km=km, conductors=conductors, ohm=5)
    blocks = Simulation(two_terminal(plant), [fault], unit, step_us=25).advance(650)
    a, b = (dict(zip(plant.channels, blocks[end].values.T, strict=True)) for end in "AB")
    starts_ns, settings = (0, round(apart_s * 1e9)), {"differential": {"mode": "off"}}  # That needs one clock.
    both, alone = play(plant, a, b, rate_hz=1000, start_ns=starts_ns, settings=settings), play(plant, a, rate_hz=1000)
    for place, method, most_km in (
        (both.ends["A"].locations[0], "double_ended", 5),
        (alone.ends["A"].locations[0], "single_ended", 20),
    ):
        assert (place.method, place.by) == (method, "impedance")
        assert abs(place.km - km) < place.uncertainty_km < most_km


@pytest.mark.parametrize(("clock_us", "by"), [(0, "waves"), (300, "impedance")])
def test_the_phasors_overrule_the_waves_only_if_a_clock_has_jumped(clock_us, by, capsys):
    unit = MergingUnit(rate_hz=48_000, clock_offset_us={"B": clock_us})
    loop = ClosedLoop(Simulation(two_terminal(line("ac-200")), [Fault(at_ms=60, km=80, conductors="a", ohm=10)], unit))
    loop.run(180)
    for end, km in ("A", 80), ("B", 120):
        place = fault_at(loop, end).locations[0]
        assert (place.method, place.by) == ("double_ended", by)
        assert abs(place.km - km) < place.uncertainty_km
        assert finding_at(loop, end, "impedance_location", "located")
    show({"ends": {"A": summarise(loop.events["A"], 0)}, "warnings": []}, as_json=False)
    assert ("A, by the impedance from both ends" in capsys.readouterr().out) == (by == "impedance")


@pytest.mark.parametrize("fronts", [0, 3, 4])
def test_phasors_travel_in_a_front_whose_shape_says_that_it_is_empty(fronts):
    """Release 0.1 reads no member of such a front."""
    phasors = FaultPhasors(10**18, (1j,) * 6, (0.5 - 2j,) * 6, (0.25,) * 6)
    arrivals = tuple(
        Arrival(10**18 + k, True, Shape.STEP, ("a",), -2000, 1e3, (0.0,) * 8, (0.0,) * 8) for k in range(fronts)
    )
    values = peer.pack(PeerMessage(0, arrivals, phasors=phasors))
    assert peer.unpack(values) == PeerMessage(0, arrivals[-3:], phasors=phasors)
    assert values[min(fronts, 3) * len(peer.FRONT)] == 0
    assert peer.unpack(peer.pack(PeerMessage(0, arrivals))).phasors is None


@pytest.mark.parametrize(("conductors", "km"), [("b", 290), ("ac", 290), ("ab", 30)])
def test_waves_place_a_fault_on_a_long_line_with_its_phases_side_by_side(conductors, km):
    """These launch the fast mode, the slow one and both."""
    at_ms = {"b": 55.6, "ac": 59.7, "ab": 56.9}[conductors]  # At the loop's peak.
    loop = run(line("ac-310-flat"), Fault(at_ms=at_ms, km=km, conductors=conductors, ohm=10), ms=72, load_pu=0.2)
    assert fault_at(loop, "A").double_ended_km == pytest.approx(km, abs=0.1)
    assert fault_at(loop, "B").double_ended_km == pytest.approx(310 - km, abs=0.1)
