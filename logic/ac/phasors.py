"""The fundamental of each channel, by a Fourier filter over one cycle that rejects a decaying offset.

Within a cycle the offset is nearly a ramp. A mean over a whole cycle holds no harmonic, so two such means a short time
apart give the ramp's slope, and its share of the fundamental is taken off.
"""

from typing import NamedTuple

import numpy as np

from logic.line.arrays import Complexes

_POINTS, _EXTRA_POINTS = 32, 2
"""In a cycle, and between the two means."""
TURNS = np.exp(-2j * np.pi / 3 * np.arange(3))
"""Phases a, b and c of a positive sequence."""
_TO_SEQUENCES = np.array([np.ones(3), TURNS.conj(), TURNS]) / 3


class Phasors(NamedTuple):
    """Of phases a, b and c, per unit."""

    voltages: Complexes
    currents: Complexes


def sequences(phases: Complexes) -> list[complex]:
    """Zero, positive and negative, of phase a."""
    return list(_TO_SEQUENCES.dot(phases).tolist())


def fourier(cycle: float) -> tuple[int, Complexes]:
    """For so many samples a cycle: the samples in a point, and the weights that give the phasor at the first sample."""
    width = max(1, round(cycle / _POINTS))
    count = round(cycle / width)
    extra = max(1, round(count * _EXTRA_POINTS / _POINTS))
    points = np.arange(count + extra)
    angles = 2 * np.pi / cycle * (width * points + (width - 1) / 2)
    waves = np.column_stack([np.cos(angles), -np.sin(angles), np.ones(len(points))])
    fit = np.hstack([np.zeros((3, extra)), np.linalg.pinv(waves[extra:])])
    earlier = np.hstack([np.linalg.pinv(waves[:count]), np.zeros((3, extra))])
    weights, slope = fit[0] + 1j * fit[1], fit[2] - earlier[2]
    return width, weights - (weights @ points) / (slope @ points) * slope
