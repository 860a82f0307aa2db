import numpy as np
import pytest

from logic.ac.phasors import TURNS, fourier, sequences


@pytest.mark.parametrize("cycle", [16, 1000 / 60, 80, 10_000 / 60, 1920])
@pytest.mark.parametrize("angle", [0, 1, 2.5])
def test_a_fully_offset_current_with_a_harmonic_gives_its_fundamental(cycle, angle):
    width, weights = fourier(cycle)
    turns = 2 * np.pi * np.arange(width * len(weights)) / cycle
    current = np.cos(turns + angle) + np.exp(-turns / 15) + 0.05 * np.cos(3 * turns)  # X/R = 15
    assert weights @ current.reshape(-1, width).mean(axis=1) == pytest.approx(np.exp(1j * angle), abs=0.02)


def test_symmetrical_components():
    assert sequences(2 + 3j * TURNS + 5 * TURNS.conj()) == pytest.approx([2, 3j, 5])
