"""How well the waves that a place would send account for those that came.

With m the measured and r the unexplained fronts, as mean squares over each rise time, and σ² what noise and the
first front's tail leave there anyway, the evidence for a place is

    Σ ln((σ² + m²)/(σ² + r²)).

So a small echo that is explained counts nearly as much as a large one, one stray wave cannot outvote the rest, and a
wave that should have come and did not counts against the place.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import njit

from logic.line.arrays import Complexes, Floats
from logic.location.waves import Waves

# Each of these was found by trial. A rise is the rise time of a front.
_LEAST_BLUR, _BLURS_PER_RISE = 0.8, 3
"""Fronts are smoothed over a third of a rise, but over no less than so many samples."""
_SLOW_RISES, _SLOW_RISES_IN_CABLE = 2.5, 1.2
"""Their mean over so long is taken off. In a cable each front has a long tail, which lies under the next."""
_FIRST_RISES = 1.0
"""The first front lasts so long after its middle, and fades out over as long again."""
_TAIL_SHARE, _LEAST_SHARE = 0.1, 0.002
"""Of the first front: what unknown sensors and losses leave a rise after it, and what no model explains at any time."""
_LEAK_SHARE = 0.05
"""Of Z·i, what shows as an incident wave if the surge impedance is 10 % out."""
_MODEL_SHARE = 0.05
"""Of a wave's power, what even the right place leaves unexplained."""
_FULL_EVIDENCE = -math.log(_MODEL_SHARE)
"""What a rise gives once its wave is explained."""
_LEAST_GAIN, _MOST_GAIN = 0.6, 1.6
"""The fault's own waves count within these multiples of what its first front gives."""
_ECHO_RISES, _CLEAR_NOISES = 4, 8
"""One echo is timed over so long either side of its middle, if it stands so far above the noise."""
_FAR_STIFFNESS, _MIX_STIFFNESS = 2.0, 0.3
"""The evidence lost by a far end that reflects nothing of a steep front, and by one unlike this end."""


class Weighed(NamedTuple):
    evidence: float
    fitted: Floats
    """The fronts that the place accounts for."""


class Evidence:
    def __init__(self, waves: Waves, cable: bool = False) -> None:
        rise, blur = waves.rise, max(_LEAST_BLUR, waves.rise / _BLURS_PER_RISE)
        reach = math.ceil(3 * blur)
        bell = np.exp(-0.5 * (np.arange(-reach, reach + 1) / blur) ** 2)
        bell /= bell.sum()
        self.moves = np.array([np.convolve(np.diff(wave), bell)[reach:-reach] for wave in waves[:3]])
        """The smoothed increments of the incident, the outgoing and the outgoing ground wave."""
        self.count = self.moves.shape[1] - reach
        self.rises = (np.arange(self.count) - waves.front) / rise
        """The time of each sample after the first front."""
        self.later = np.clip(self.rises / _FIRST_RISES - 1, 0, 1)
        self._slow, self._width = 1 / ((_SLOW_RISES_IN_CABLE if cable else _SLOW_RISES) * rise), max(2, round(rise))
        self.seen = self.fronts(self.moves[0])
        first = float(np.abs(self.moves[0, : waves.front + self._width]).max())
        noise = waves.noise**2 * float((np.diff(bell) ** 2).sum())
        self.floor = noise + first**2 * (_LEAST_SHARE**2 + _TAIL_SHARE**2 / np.maximum(self.rises, 1) ** 3) + 1e-20
        self.floor += _LEAK_SHARE**2 * self._power(self.fronts(self.moves[1] - self.moves[0]))
        power = self._power(self.seen)
        self._floor = self.floor + _MODEL_SHARE * power
        self._weights = 1 / (self.floor + power) / self._width

    def _power(self, wave: Floats) -> Floats:
        width = self._width
        return np.convolve(wave**2, np.full(2 * width + 1, 1 / (2 * width + 1)))[width:-width]

    def fronts(self, moves: Floats) -> Floats:
        """Without the first front, and without what filters and converters add, which is slower."""
        found: Floats = _fronts(moves, self.later, self._slow)
        return found

    def fronts_band(self, size: int) -> Complexes:
        """What `fronts` does to a later wave, in a transform of that size."""
        change = 1 - np.exp(-2j * np.pi * np.fft.rfftfreq(size))
        return np.asarray(change / (change + self._slow * (1 - change)))

    def weigh(self, expected: Floats) -> Weighed:
        """`expected` has the increments for each of the far ends that `Echoes` tries."""
        return Weighed(*_weigh(expected, self.seen, self.later, self._slow, self._weights, self._floor, self._width))

    def explained(self, fitted: Floats, known: Floats) -> float:
        """The share of the power above the noise in the later fronts, beyond those that are `known` anyway."""
        before, after = (float(((self.seen - wave) ** 2 / self.floor).sum()) for wave in (known, fitted))
        return min(1.0, max(0.0, (before - after) / max(before - self.count, before / 2, 1e-30)))

    def shift(self, fitted: Floats, slope: Floats, lag_rises: float) -> float | None:
        """How far the one echo at that lag asks the place to move, whatever its size. None if noise hides it."""
        near = np.abs(self.rises - lag_rises) <= _ECHO_RISES
        wave, slope = fitted[near], slope[near]
        if (wave**2 / self.floor[near]).sum() < _CLEAR_NOISES**2:
            return None
        gain, moved, _ = np.linalg.lstsq(np.column_stack([wave, slope, np.ones(len(wave))]), self.seen[near])[
            0
        ].tolist()
        return float(moved / gain) if gain > 1 / _MOST_GAIN**2 else None

    def doubt(self, fitted: Floats, slope: Floats) -> float:
        """How far what is unexplained could move the place, if all of it pulled one way.

        `slope` is the change in the fitted fronts for each unit that the place moves.
        """
        pull = self._weights * np.abs(slope)
        return float(pull @ np.abs(self.seen - fitted) / (pull @ np.abs(slope) + 1e-30))


@njit(cache=True)
def _fronts(moves: Floats, later: Floats, slow: float) -> Floats:
    fronts, mean = np.empty(len(later)), 0.0
    for n in range(len(later)):
        fronts[n] = moves[n] * later[n] - mean
        mean += slow * fronts[n]
    return fronts


@njit(cache=True, error_model="numpy")
def _weigh(
    expected: Floats, seen: Floats, later: Floats, slow: float, weights: Floats, floor: Floats, width: int
) -> tuple[float, Floats]:
    """Fits three gains: of the waves that never met the far end, of those that did, and of its unlikeness to this."""
    own, bare, like = (
        _fronts(expected[0], later, slow),
        _fronts(expected[1], later, slow),
        _fronts(expected[2], later, slow),
    )
    normal, along = np.zeros((3, 3)), np.zeros(3)
    for n in range(len(seen)):
        parts = own[n], like[n] - own[n], bare[n] - like[n]
        for row in range(3):
            along[row] += weights[n] * parts[row] * seen[n]
            for column in range(3):
                normal[row, column] += weights[n] * parts[row] * parts[column]
    gain, far, mix = 1.0, 1.0, 0.0
    far_pull, mix_pull = _FAR_STIFFNESS / _FULL_EVIDENCE, _MIX_STIFFNESS / _FULL_EVIDENCE
    for _ in range(8):
        far = (along[1] + far_pull - normal[1, 0] * gain - normal[1, 2] * mix) / (normal[1, 1] + far_pull)
        far = min(max(far, -_MOST_GAIN), _MOST_GAIN)
        mix = (along[2] - normal[2, 0] * gain - normal[2, 1] * far) / (normal[2, 2] + mix_pull)
        gain = (along[0] - normal[0, 1] * far - normal[0, 2] * mix) / (normal[0, 0] + 1e-30)
        gain = min(max(gain, _LEAST_GAIN), _MOST_GAIN)
    fitted = gain * own + far * (like - own) + mix * (bare - like)
    evidence = -_FAR_STIFFNESS * (far - 1) ** 2 - _MIX_STIFFNESS * mix**2
    for begin in range(0, len(seen), width):
        before = after = 0.0
        for n in range(begin, min(len(seen), begin + width)):
            before += floor[n] + seen[n] ** 2
            after += floor[n] + (seen[n] - fitted[n]) ** 2
        evidence += math.log(before / after)
    return evidence, fitted
