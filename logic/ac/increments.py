"""The incremental quantities of a disturbance, from just before its start, and what they were at a point on the line.

The change of voltage at a point τ away follows from this end's waves, Δv = b(t + τ) + f(t − τ), if the line is sound up
to there. A fault beyond that point can at most take away the voltage that was there. One before it makes Δv larger, by
the drop of a current that never flowed so far. Both are compared as integrals over time: a line rings about its mean,
and the integral of a voltage has no zero near the start, at whatever angle the fault begins.
"""

from typing import NamedTuple

import numpy as np

from logic.ac.history import AcHistory
from logic.core.front import Front
from logic.core.terminal import Terminal
from logic.events import Poles
from logic.line.arrays import Floats
from logic.line.model import PHASES

LEAST_RATE_HZ = 4_000
"""Four samples in the first millisecond, from which the direction is taken."""
_POINT_MS = 0.125
"""Samples are averaged over this: short beside a quarter of the fastest ringing that carries any energy."""
_PULSE_MS = 1.5
"""A stroke with a tail of 500 µs brings as much charge as its wave would in this time."""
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


def charges(voltages: Floats, currents: Floats, step_ms: float) -> tuple[float, float]:
    """Of the aerial modes: the charge that has flowed, and the most that a stroke with so high a wave brings."""
    return float(np.hypot(*currents.sum(axis=1))) * step_ms, _PULSE_MS * float(
        np.hypot(*(voltages - currents)).max()
    ) / 2


class AtReach(NamedTuple):
    """By loop and time, in per unit times ms."""

    lost: Floats
    """The integral of −Δv."""
    had: Floats
    """That of the voltage which would have been there."""
    drop: Floats
    """That of the drop which the change of current makes along the whole line's inductance."""
    in_capacitors: Floats
    """The part of `lost` that is in series capacitors, and so is not there if their gaps have fired."""

    def margin(self) -> float:
        """The share of the line by which the fault lies before the point, on the loop that had most.

        lost − had = margin·L·Δi − R·∫Δi, by least squares, so the fault's resistance does not count.
        """
        loop = int(np.vecdot(self.had, self.had).argmax())
        terms = np.column_stack([self.drop[loop], np.cumsum(self.drop[loop])])
        return float(np.linalg.lstsq(terms, self.lost[loop] - self.had[loop])[0][0])

    def share_lost(self) -> float:
        """By least squares, on the loop that had most."""
        loop = int(np.vecdot(self.had, self.had).argmax())
        return float(self.lost[loop] @ self.had[loop] / (self.had[loop] @ self.had[loop] + 1e-12))


def loops_of(phases: Poles) -> Floats:
    """Of the phases, the sums that a fault on these shorts."""
    rows = np.eye(3)[[PHASES.index(phase) for phase in phases]]
    return rows if len(rows) == 1 else ((rows - np.roll(rows, 1, axis=0)) / np.sqrt(3))[: 2 * len(rows) - 3]


def at_reach(terminal: Terminal, front: Front, last: int, phases: Poles, share: float) -> AtReach:
    """At that share of the line, from the samples up to `last`."""
    history: AcHistory = terminal.history
    loops, sections, rad = history.loops, terminal.sections, 2 * np.pi / history.cycle
    aerial, ground = (
        history.samples(share * sum(s.length_km / getattr(s, mode).km_per_ms for s in sections))
        for mode in ("aerial", "ground")
    )
    began = min(front.middle, front.start) + 1 - aerial  # For a fault at the point itself.
    first, count, width = span(history, began, last - ground, 0)
    step_ms, delays = width / history.per_ms, ((aerial, slice(2)), (ground, slice(2, 3)))
    incident, outgoing = (
        np.vstack([history.modal_waves(first + way * delay, count, width)[wave][modes] for delay, modes in delays])
        for wave, way in enumerate((1, -1))
    )
    change, currents = history.model.to_phases @ (outgoing + incident), history.to_currents @ (outgoing - incident)
    # As if each series capacitor lay before the point, with its gap unfired.
    in_capacitors = loops.capacitors * np.cumsum(np.cumsum(currents, axis=1), axis=1) * rad * width * step_ms
    earth = currents.mean(axis=0)

    def flux(x1: float, x0: float) -> Floats:
        return np.asarray((x1 * currents + (x0 - x1) * earth) / rad / history.per_ms)

    drop = flux(loops.z1.imag, loops.z0.imag)
    # The waves went a whole number of samples, and a front meets less inductance in the earth than the current does.
    short = (
        share * drop
        - flux(aerial * sections[0].aerial.surge_ohm, ground * sections[0].ground.surge_ohm) * rad / loops.base_ohm
    )
    steady = history.model.to_phases @ history.steady_voltage(first, count, aerial, width)
    steady *= np.clip((first - began) / width + np.arange(1, count + 1), 0, 1)
    rows = loops_of(phases)
    lost, had = short + in_capacitors - np.cumsum(change, axis=1) * step_ms, np.cumsum(steady, axis=1) * step_ms
    return AtReach(rows @ lost, rows @ had, rows @ drop, rows @ in_capacitors)
