"""The incremental quantities of a disturbance, from just before its start, and what they were at a point on the line.

The change of voltage at a point τ away follows from this end's waves, Δv = b(t + τ) + f(t − τ), if the line is sound up
to there. A fault beyond that point can at most take away the voltage that was there. One before it makes Δv larger, by
the drop of a current that never flowed so far. Both are compared as integrals over time: a line rings about its mean,
and the integral of a voltage has no zero near the start, at whatever angle the fault begins.
"""

from typing import NamedTuple

import numpy as np

from logic.ac.history import CURRENTS, AcHistory
from logic.core.terminal import Terminal
from logic.events import Poles
from logic.line.arrays import Floats
from logic.line.model import PHASES

LEAST_RATE_HZ = 4_000
"""Four samples in the first millisecond, from which the direction is taken."""
_POINT_MS = 0.125
"""Samples are averaged over this: short beside a quarter of the fastest ringing that carries any energy."""
_LEAD_MS = 0.5
"""Near a zero of the voltage, a bolted fault takes about this long to reach the starter's pickup."""


class Span(NamedTuple):
    """The arguments of `History.means`."""

    first: int
    points: int
    width: int


def span(history: AcHistory, start: int, last: int, lead_ms: float = _LEAD_MS) -> Span:
    width = max(1, history.samples(_POINT_MS))
    count = max(1, (last - start + history.samples(lead_ms) + history.rise) // width)
    return Span(last + 1 - count * width, count, width)


class AtReach(NamedTuple):
    """By loop and time, in per unit times ms."""

    lost: Floats
    """The integral of −Δv."""
    had: Floats
    """That of the voltage which would have been there."""

    def share_lost(self) -> float:
        """By least squares, on the loop that had most."""
        loop = int(np.vecdot(self.had, self.had).argmax())
        return float(self.lost[loop] @ self.had[loop] / (self.had[loop] @ self.had[loop] + 1e-12))


def loops_of(phases: Poles) -> Floats:
    """Of the phases, the sums that a fault on these shorts."""
    rows = np.eye(3)[[PHASES.index(phase) for phase in phases]]
    return rows if len(rows) == 1 else ((rows - np.roll(rows, 1, axis=0)) / np.sqrt(3))[: 2 * len(rows) - 3]


def at_reach(terminal: Terminal, start: int, last: int, phases: Poles, share: float) -> AtReach:
    """At that share of the line, from the samples up to `last`."""
    history: AcHistory = terminal.history
    aerial, ground = (
        history.samples(share * sum(s.length_km / getattr(s, mode).km_per_ms for s in terminal.sections))
        for mode in ("aerial", "ground")
    )
    # The wave that started it passed the point, or would have, one travel time before it came here.
    first, count, width = span(history, start - aerial, last - ground, 0)
    step_ms = width / history.per_ms
    aerials, grounds = (
        history.modal_waves(first + delay, count, width)[0] + history.modal_waves(first - delay, count, width)[1]
        for delay in (aerial, ground)
    )
    change = history.model.to_phases @ np.vstack([aerials[:2], grounds[2:]])
    if capacitors := history.loops.capacitors:  # As if each lay before the point, with its gap unfired.
        charge = np.cumsum(history.to_currents @ history.means(first, count, width)[CURRENTS], axis=1)
        change -= capacitors * charge * 2 * np.pi * width / history.cycle
    steady = history.model.to_phases @ history.steady_voltage(first, count, aerial, width)
    rows = loops_of(phases)
    return AtReach(-np.cumsum(rows @ change, axis=1) * step_ms, np.cumsum(rows @ steady, axis=1) * step_ms)
