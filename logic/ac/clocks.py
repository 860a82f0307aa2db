"""The difference of the two ends' clocks, from the load.

On a quiet line, what enters at one end leaves at the other. With clocks that are δ apart, on every phase

    −q_B = q_A·cos ωδ + (dq_A/dt)/ω·sin ωδ,

which one reading's three phases solve. A fault makes the solution wobble, or the two terms' squares not add up to one.
"""

import cmath
import math
from collections import deque
from collections.abc import Sequence
from operator import mul

from logic.events import Reading

_LEAST_LOAD_PU = 0.3
"""Below it, an error in the charging current would count for too much."""
_READINGS, _ALIKE, _SAME_SIZE = 3, 0.05, 0.15
"""So many solutions in a row must agree to within the second, and be within the third of one in size."""


def _dot(one: Sequence[float], other: Sequence[float]) -> float:
    return float(sum(map(mul, one, other)))


class Clocks:
    def __init__(self, frequency_hz: float, slew_ms: float) -> None:
        """A reading's slew is taken over `slew_ms`."""
        self._rad_per_ms = 2e-3 * math.pi * frequency_hz
        self._slew_ms, self._turn = slew_ms, self._rad_per_ms * slew_ms
        self._turns: deque[complex] = deque(maxlen=_READINGS)
        self._sure = False
        self.apart_ms: float | None = None
        """Not known while there is too little load."""

    def compare(self, own: Reading, peer: Reading) -> None:
        """Readings of a quiet line. The first gives an answer, which stands only if the next ones bear it out."""
        here, there, cos, sin = own.currents, peer.currents, math.cos(self._turn), math.sin(self._turn)
        ahead = [(q * (cos - 1) + self._slew_ms * slew) / sin for q, slew in zip(here, own.slew, strict=True)]
        a, b, c = _dot(here, here), _dot(here, ahead), _dot(ahead, ahead)
        if a * c - b * b < (1.5 * _LEAST_LOAD_PU**2) ** 2:  # For a balanced load, a = c = 1.5·I² and b = 0.
            self._turns.clear()
            self._sure, self.apart_ms = False, None
            return
        x, y = -_dot(there, here), -_dot(there, ahead)
        self._turns.append(turn := complex(c * x - b * y, a * y - b * x) / (a * c - b * b))
        if all(abs(each - turn) < _ALIKE for each in self._turns) and abs(abs(turn) - 1) < _SAME_SIZE:
            self._sure, self.apart_ms = len(self._turns) == _READINGS, abs(cmath.phase(turn)) / self._rad_per_ms
        elif not self._sure:
            self.apart_ms = None
