"""The phasors of a disturbance, before it and while it stands, each with what it may be wrong by.

They are least-squares fits of a sine and a ramp, tapered against the line's ringing. The window grows to two cycles and
then moves on, away from the transients of the fault and of a capacitor voltage transformer. The steadiest one counts.
"""

from functools import lru_cache

import numpy as np

from logic.ac.history import AcHistory
from logic.ac.phasors import sequences
from logic.core.kernels import HELD
from logic.events import FaultPhasors
from logic.line.arrays import Complexes, Floats

_POINTS = 32
"""In a cycle."""
_LEAD, _SKIPPED, _LONGEST = 0.2, 0.25, 2.0
"""In cycles: by how much the starter may be late, what is left out after it, and the longest window."""
_FIRST, _EVERY, _LAST = 1.35, 0.25, 5.0
"""When it looks, in cycles from the start. The second look is the first that counts."""
_DRIFT, _LEFT, _HARMONICS, _FLOOR_PU = 2.0, 0.3, 3.0, 0.001
"""A phasor's doubt: times its change since the last look, the RMS that its fit leaves, and its second and third
harmonics, which a saturated core makes; and at least. Found by trial."""
_UNSETTLED, _FALLEN = 2.0, 0.8
"""A breaker has opened, or the like, if the doubt grows by this factor, or the change falls to this share."""
_BALANCE_PU, _BALANCE, _LIVE_PU = 0.05, 0.25, 0.7
"""The negative sequence of a sound line is under the first and that share of the positive. A dead line carries no
current, and has under the third on some phase, whatever its neighbours induce."""
_MOST_HELD = 0.05


@lru_cache(64)
def _fit(count: int, turn: float) -> tuple[Floats, Floats, Floats, Complexes]:
    """For points that are `turn` radians apart: the basis, its inverse, the weights, and what picks the harmonics."""
    x = np.linspace(-1, 1, count + 2)[1:-1]
    angles, weights = turn * np.arange(count), np.cos(np.pi / 2 * x)
    basis = np.column_stack([np.cos(angles), -np.sin(angles), np.ones(count), x])
    inverse, weights = np.linalg.pinv(basis * np.sqrt(weights)[:, None]) * np.sqrt(weights), weights / weights.sum()
    return basis, inverse, weights, np.asarray(2 * weights[:, None] * np.exp(-1j * np.outer(angles, (2, 3))))


class Gatherer:
    """From the sample at which a disturbance starts. `look` wants to be called at `due`, until `done`."""

    def __init__(self, history: AcHistory) -> None:
        self._history, self._start, self.time_ns = history, history.n, history.now_ns
        self._width = max(1, round(history.cycle / _POINTS))
        self.due, self.done = self._start + round(_FIRST * history.cycle), False
        self.best: FaultPhasors | None = None
        self._before: Complexes | None = None
        self._latest: Complexes | None = None
        self._slip = self._middle = self._least = 0.0

    def from_sound_line(self) -> bool:
        """Whether the line was balanced or dead before. It is asked once, before the first look."""
        history, half = self._history, round(self._history.cycle / 2)
        last = self._start - round(_LEAD * history.cycle)
        cycles = min(_LONGEST, (history.unbroken - (history.n - last) - half) / history.cycle)
        if cycles < 1:
            return False
        (before, _, self._middle), (earlier, *_) = self._phasors(last, cycles), self._phasors(last - half, cycles)
        if np.abs(before[:3]).min() < _LIVE_PU and np.abs(before[3:]).max() < _BALANCE_PU:
            self._before = np.zeros(6, complex)
            return True
        self._before, self._slip = before, float(np.angle(np.vdot(earlier[:3], before[:3]))) / half
        each = (np.abs(sequences(part)) for part in (before[:3], before[3:]))
        return all(negative < _BALANCE_PU + _BALANCE * positive for _, positive, negative in each)

    def continues(self, earlier: "Gatherer") -> bool:
        """Whether the unbalance that came with an earlier disturbance still stood, as a fault's does until it trips."""
        if not earlier.best or self._before is None:
            return False
        was, became, now = (
            abs(sequences(np.array(x[3:]))[2]) for x in (earlier.best.before, earlier.best.during, self._before)
        )
        return became - was > _BALANCE_PU and now > (was + became) / 2

    def look(self) -> None:
        history, before = self._history, self._before
        assert before is not None
        age = (history.n - self._start) / history.cycle
        self.due, self.done = history.n + round(_EVERY * history.cycle), age >= _LAST
        during, left, middle = self._phasors(history.n, min(_LONGEST, age - _SKIPPED))
        during = during * np.exp(-1j * self._slip * (middle - self._middle))
        latest, self._latest = self._latest, during
        if history.means(self._start, 1, history.n - self._start)[HELD, 0] > _MOST_HELD:
            self.done = True
        elif latest is not None:
            doubts = np.sqrt((_DRIFT * np.abs(during - latest)) ** 2 + left**2 + _FLOOR_PU**2)
            size = self._size(during - before) + _FLOOR_PU
            doubt = self._size(doubts) / size
            if self.best and size < _FALLEN * self._size(self.best.during - before):
                self.done = True
            elif self.best is None or doubt < self._least:
                self._least = doubt
                self.best = FaultPhasors(self.time_ns, *(tuple(x.tolist()) for x in (before, during, doubts)))
            self.done |= doubt > _UNSETTLED * self._least

    def _size(self, channels: Complexes | Floats) -> float:
        """The currents are weighed as the voltage that they drop along the line."""
        return float(np.linalg.norm(channels * np.repeat([1, abs(self._history.loops.z1)], 3)))

    def _phasors(self, last: int, cycles: float) -> tuple[Complexes, Floats, float]:
        """With their angles at sample 0, the doubt that each fit leaves, and the middle of the window."""
        history, width = self._history, self._width
        count = int(cycles * history.cycle / width)
        first, turn = last + 1 - count * width, 2 * np.pi * width / history.cycle
        basis, inverse, weights, harmonics = _fit(count, turn)
        values = np.vstack(history.phases(first, count, width))
        found = values @ inverse.T
        rest = values - found @ basis.T
        left = np.hypot(_LEFT * np.sqrt(rest**2 @ weights), _HARMONICS * np.linalg.norm(rest @ harmonics, axis=1))
        # A mean of `width` samples is a little smaller than they are, and belongs to their middle.
        gain = np.sinc(width / history.cycle) / np.sinc(1 / history.cycle)
        back = np.exp(-2j * np.pi * ((first + (width - 1) / 2) / history.cycle % 1)) / gain
        return (found[:, 0] + 1j * found[:, 1]) * back, left, (first + last) / 2
