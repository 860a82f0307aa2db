"""The fit of a wave to a fault, against the lattice diagram and the equation of a stroke's tail."""

import numpy as np
import pytest

from logic.dc.passive import misfit

BINS = np.arange(24)


@pytest.mark.parametrize("reflection", [1, -0.6])
@pytest.mark.parametrize("round_trip", [3, 8, 30])
@pytest.mark.parametrize("share", [0.05, 0.35])
def test_a_lattice_fits(share, round_trip, reflection):
    # The terminal sends back `reflection` of both modes, and the ground mode is 1.5 times the aerial one.
    echo = -share * reflection * 2.5
    fall = share * (1 - echo ** (BINS // round_trip + 1)) / (1 - echo)
    assert misfit(fall, 2.5 * reflection * fall, 1.0, 0.5, 0.0, 0.0) < 0.01


def test_a_tail_leaves_its_own_spread():
    fall = 0.2 * 0.5 ** (BINS / 16)
    level = fall[6:].mean()
    expected = np.sqrt(np.mean((fall - level) ** 2)) / level
    assert misfit(fall, 0 * fall, 1.0, 0.5, 0.0, 0.0) == pytest.approx(expected, rel=0.05)


def test_no_fault_launches_more_than_its_share():
    assert misfit(np.full(24, 0.6), np.zeros(24), 1.0, 0.4, 0.0, 0.0) == pytest.approx(0.5)


def test_an_echo_cannot_come_before_the_ground_mode_allows():
    fall = np.where(BINS < 8, 0.3, 0.3 * (1 - 0.75))
    sent = np.full(24, 0.75)
    assert misfit(fall, sent, 1.0, 0.5, 0.0, 0.0) < 0.02 < 0.2 < misfit(fall, sent, 1.0, 0.5, 20.0, 0.0)
