"""The merging unit, the clock, and independence from how a run is cut."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from testgen.simulator import Fault, Lightning, MergingUnit, Simulation, two_terminal

EVENTS = Lightning(at_ms=0.3, km=40, conductor="-"), Fault(at_ms=1.004, km=3, conductors="+", lasting=False)


@settings(max_examples=15)
@given(st.lists(st.integers(0, 300), max_size=12))
def test_the_result_does_not_depend_on_the_cuts(line, cuts):
    def record(cuts):
        unit = MergingUnit(clock_offset_us={"B": -30})
        simulation, blocks = Simulation(two_terminal(line("vsc-mixed")), EVENTS, unit, seed=7), []
        for _ in range(3):
            blocks += [simulation.advance(int(count))["A"] for count in np.diff([0, *sorted(cuts), 300])]
            simulation.order("A", "trip", "+-")
        return [np.concatenate(field).tolist() for field in zip(*blocks, strict=True)], simulation.changes

    assert record(cuts) == record([])


@pytest.mark.parametrize("rate_hz", [4800, 25_600, 96_000, 1_000_000])
def test_samples_lie_on_the_grid_of_the_second(line, rate_hz):
    second_ns = 1_800_000_000 * 10**9
    grid = [second_ns + round(k * 1e9 / rate_hz) for k in range(rate_hz - 5, rate_hz)]
    grid += [second_ns + 10**9 + round(k * 1e9 / rate_hz) for k in range(6)]
    for start_ns in grid[0], grid[0] - 500, grid[1], grid[2]:
        simulation = Simulation(two_terminal(line("vsc-cable")), [], MergingUnit(rate_hz=rate_hz), start_ns=start_ns)
        expected = [time_ns for time_ns in grid if time_ns >= start_ns]
        assert simulation.now_ns == expected[0]
        assert simulation.advance(len(expected) - 1)["B"].time_ns.tolist() == expected[:-1]
        assert simulation.now_ns == expected[-1]


def test_noise_gain_and_counts(line, exact):
    network = two_terminal(line("lcc-3500"), ripple=False)

    def values(seed=0, **fields):
        return Simulation(network, [], exact().model_copy(update=fields), seed).advance(4000)["A"].values

    true = values()
    noise = (values(noise_pu=0.01) - true) / [500e3, 500e3, 1e3, 1e3]
    assert np.cov(noise.T) == pytest.approx(1e-4 * np.eye(4), abs=1e-5)
    assert not np.array_equal(values(1, noise_pu=0.01), values(2, noise_pu=0.01))

    gain = values(gain_error=0.05) / true - 1
    assert np.ptp(gain, axis=0) == pytest.approx(0, abs=1e-9)
    assert 0.005 < np.ptp(gain[0]) < 0.1

    counts = values(bits=12, noise_pu=0.01)[:, 0] / (4 * 500e3 / 2047)
    assert counts == pytest.approx(np.rint(counts), abs=1e-6)
    assert values(bits=12, noise_pu=0.5, voltage_range_pu=1.2)[:, 0].max() == pytest.approx(600e3)


@pytest.mark.parametrize("bandwidth_hz", [100, 6000])
def test_the_sensor_is_a_butterworth_filter(line, exact, bandwidth_hz):
    def phasor(bandwidth_hz):
        block = Simulation(two_terminal(line("ac-200")), [], exact(4000, bandwidth_hz=bandwidth_hz)).advance(80)["A"]
        return np.fft.rfft(block.values[:, 0])[1]

    x = 50j / bandwidth_hz
    assert phasor(bandwidth_hz) / phasor(1e7) == pytest.approx(1 / (1 + np.sqrt(2) * x + x**2), abs=1e-4)


@pytest.mark.parametrize("offset_us", [-1000, -0.4, 0.7, 250])
def test_a_clock_that_is_ahead_sees_everything_later(line, exact, offset_us):
    def record(later_us, **offsets):
        fault = Fault(at_ms=2 + later_us * 1e-3, km=1200, conductors="+")
        return Simulation(
            two_terminal(line("lcc-1500"), ripple=False), [fault], exact(clock_offset_us=offsets)
        ).advance(900)

    skewed = record(0, B=offset_us)
    assert skewed["A"].values == pytest.approx(record(0)["A"].values, abs=1e-3)
    assert skewed["B"].values == pytest.approx(record(offset_us)["B"].values, abs=1500)
    assert np.abs(skewed["B"].values - record(0)["B"].values).max() > 5000


def test_a_case_can_be_sent_to_another_process(line):
    case = two_terminal(line("lcc-1500")), EVENTS, MergingUnit()
    assert pickle.loads(pickle.dumps(case)) == case
