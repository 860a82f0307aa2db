"""The difference of the two ends' clocks, from the load.

On a quiet line, what enters at one end leaves at the other. Each reading's three phases make a space vector, and
clocks that are δ apart turn the two vectors by ω·δ. A fault makes the angle wobble, or the sizes differ.
"""

import cmath
import math
from collections import deque

from logic.ac.phasors import TURNS
from logic.core.channel import NOTICED_MS
from logic.events import Reading

_LEAST_LOAD_PU = 0.3
_READINGS, _ALIKE, _SAME_SIZE = 3, 0.05, 0.15
"""So many ratios in a row must agree to within the second, and be within the third of one in size."""


class Clocks:
    def __init__(self, frequency_hz: float) -> None:
        self._rad_per_ms = 2e-3 * math.pi * frequency_hz
        self._ratios: deque[complex] = deque(maxlen=_READINGS)
        self.apart_ms: float | None = None
        """Not known while there is too little load."""

    def compare(self, own: Reading, peer: Reading) -> None:
        """Readings of a quiet line."""
        here, there = (2 / 3 * complex(TURNS.conj() @ reading.currents[:3]) for reading in (own, peer))
        if min(abs(here), abs(there)) < _LEAST_LOAD_PU:
            self._ratios.clear()
            self.apart_ms = None
            return
        self._ratios.append(ratio := -there / here)
        apart_ms = abs(cmath.phase(ratio)) / self._rad_per_ms
        steady = len(self._ratios) == _READINGS and all(abs(each - ratio) < _ALIKE for each in self._ratios)
        # One reading is enough to show that they agree.
        if (steady or (self.apart_ms is None and apart_ms < NOTICED_MS)) and abs(abs(ratio) - 1) < _SAME_SIZE:
            self.apart_ms = apart_ms
