"""The lead-in and tail cannot be told from the record's own steady samples."""

import numpy as np
import pytest

from sv_ingest.records.comtrade import read_comtrade
from testgen.replay.steady import Extended, steady_loop


def waves(rate, hz, count, noise=0.0):
    t = np.arange(count)[:, None] / rate
    return np.sin(2 * np.pi * hz * t + [0, 2.1, 4.2]) + noise * np.random.default_rng(0).standard_normal((count, 3))


@pytest.mark.parametrize(("rate", "hz"), [(96_000, 50), (96_000, 60), (100_000, 60), (4000, 50), (10_000, 49.9)])
def test_an_alternating_wave_goes_on_in_phase(rate, hz):
    extended = Extended(waves(rate, hz, int(0.06 * rate), 1e-4), rate)
    cycles = len(extended.loop) * hz / rate
    assert cycles == pytest.approx(round(cycles), abs=0.005)
    values = extended[np.arange(-rate // 2, rate // 20)]
    assert np.abs(np.diff(values, 2, axis=0)).max() < 1.1 * (2 * np.pi * hz / rate) ** 2 + 1.5e-3


def test_less_than_a_cycle_is_enough_for_direct_current():
    values = 100 + waves(96_000, 600, 2000, 0.01)
    values[700:] -= 50
    loop = steady_loop(values, 96_000)
    assert len(loop) in (320, 480)
    assert loop.min() > 98.9


def test_a_pulse_that_has_passed_is_not_repeated():
    values = 100 + waves(96_000, 600, 9000, 0.01)
    values[1000:1020] += 5
    assert steady_loop(values, 96_000).max() < 101.1


def test_the_tail_returns_to_the_steady_state_without_a_step():
    values = 100 + waves(96_000, 600, 4000, 0.01)
    values[3000:] -= 100
    extended = Extended(values, 96_000)
    assert np.array_equal(extended[np.arange(4000)], values)
    tail = extended[np.arange(3990, 20_000)]
    assert np.abs(np.diff(tail, axis=0)).max() < 0.15
    assert tail[-1600:].mean() == pytest.approx(100, abs=0.01)


@pytest.mark.parametrize(("count", "cause"), [(100, "only 100 samples"), (1200, "do not repeat")])
def test_too_little_is_refused(count, cause):
    with pytest.raises(ValueError, match=cause):
        steady_loop(waves(96_000, 50, count, 1e-4), 96_000)


def test_no_reference_record_gains_a_step_or_changes_its_noise(shared):
    paths = sorted((shared / "reference").glob("*/*.cfg"))
    assert len(paths) > 100
    for path in paths:
        record = read_comtrade(path)
        values, rate = record.block(record.names).values, int(record.rate_hz)
        loop = steady_loop(values, rate)
        own, seam = np.diff(values[: len(loop)], 2, axis=0), np.diff([*loop[-2:], *values[:2]], 2, axis=0)
        assert (np.abs(seam) < 5 * own.std(axis=0)).all(), path
        assert np.diff(loop, 2, axis=0).std(axis=0) == pytest.approx(own.std(axis=0), rel=1e-6), path
        # Every event comes after the first 15 ms, and any of it in the loop would widen the spread.
        steady = values[: rate // 50 if "VA" in record.names else rate * 15 // 1000]
        assert (loop.std(axis=0) < 1.25 * steady.std(axis=0)).all(), path
