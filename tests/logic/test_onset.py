import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from logic.location.onset import find_onset

RATE = 1_250_000
TIME_S = np.arange(30_000) / RATE
AT_S = 0.0180003


def ringing(at_s, height, ring_hz=120e3):
    after_s = np.maximum(TIME_S - at_s, 0)
    return height * np.sin(2 * np.pi * ring_hz * after_s) * np.exp(-after_s / 30e-6)


def noise(seed=0):
    return np.random.default_rng(seed).normal(size=len(TIME_S))


@settings(max_examples=20)
@given(st.floats(0.003, 0.022), st.floats(50, 1e5), st.floats(30e3, 300e3), st.sampled_from([-1e-9, 1, 1e200]))
def test_a_ringing_clipped_front_is_timed_beside_dead_channels(at_s, height, ring_hz, gain):
    live = gain * np.clip(np.rint(ringing(at_s, height, ring_hz) + noise()), -2047, 2047)
    dead = [np.zeros_like(live), np.full_like(live, np.nan), 1e3 * noise(1)]
    onset = find_onset([live, *dead], RATE)
    assert onset.first_s == onset.largest_s == pytest.approx(at_s, abs=max(2e-6, onset.blur_s))


@pytest.mark.parametrize("earlier_s", [50e-6, 700e-6, 12e-3])
@pytest.mark.parametrize("share", [0.03, 0.25])
def test_a_small_front_before_a_larger_is_the_first(earlier_s, share):
    onset = find_onset([ringing(AT_S - earlier_s, 3000 * share) + ringing(AT_S, 3000) + noise()], RATE)
    assert (onset.first_s, onset.largest_s) == pytest.approx((AT_S - earlier_s, AT_S), abs=2e-6)


def test_commutations_wrong_samples_and_gaps_are_not_fronts():
    signal = sum(ringing(at_s, 150) for at_s in np.arange(0.001, 0.024, 1 / 600)) + ringing(AT_S, 3000) + noise() + 900
    signal[5000], signal[9000:9100] = 30_000, np.nan
    assert find_onset([signal], RATE).first_s == pytest.approx(AT_S, abs=2e-6)


def test_a_step_that_one_sample_does_not_show_is_found_by_longer_means():
    onset = find_onset([6.0 * (TIME_S > AT_S) + noise()], RATE)
    assert onset.blur_s > 4 / RATE
    assert onset.first_s == pytest.approx(AT_S, abs=onset.blur_s / 4)


def test_noise_is_never_a_front():
    assert not any(find_onset([noise(seed)[: 100 + 40 * seed]], RATE) for seed in range(100))


@pytest.mark.parametrize("signal", [noise(), np.sin(2 * np.pi * 50 * TIME_S), np.ones(99), np.ones(3)], ids=range(4))
def test_no_front(signal):
    assert find_onset([signal], RATE) is None
