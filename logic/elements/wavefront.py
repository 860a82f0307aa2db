"""The wave-front element: a fault on the line is a steep fall of the incident aerial wave that stays.

Whatever lies beyond a reactor arrives as a ramp. Lightning and filter switching are steep too, but they move a
finite charge, so their wave goes away. The verdict on each front also supervises the other elements.
"""

import math
from typing import TYPE_CHECKING

import numpy as np

from logic.elements.base import Element
from logic.elements.front import Front
from logic.elements.shape import Measures, measure
from logic.elements.verdict import FAULTED, SHAPES, STAYS, Given, judge
from logic.events import Shape
from logic.kernels import HELD, U0, ZI0
from logic.scan import LEAD_BINS, Floats, Scanner

if TYPE_CHECKING:
    from logic.context import Context

_WHY = {
    Shape.STEP: "a steep front that stayed",
    Shape.WEAK: "a steep front that stayed, but too small or unclear for one end alone",
    Shape.PULSE: "the wave went away: lightning or switching",
    Shape.RAMP: "the wave is a ramp: its cause is beyond a reactor",
    Shape.REVERSE: "the outgoing wave moved first: its cause is behind this end",
    Shape.DOUBTFUL: "the samples are incomplete, or voltage and current did not move together",
}


class Wavefront(Element):
    """The trip logic hears the verdict on every front, whatever this element's mode. This tells the user."""

    name = "wavefront"

    def judged(self, front: Front) -> None:
        if not front.echo and front.shape:
            self.tell("operated" if front.shape is Shape.STEP else "restrained", _WHY[front.shape], **front.values())


class DcFront(Front):
    def __init__(self, context: "Context") -> None:
        super().__init__(context)
        scanner = self.scanner
        self._far_lag_ms = 0.6 * context.ground_lag_ms - (scanner.rise + scanner.bin) / scanner.per_ms
        self._sign, self._stir = scanner.sign, float(scanner.state["stir"])
        self._least_edge = self._least = math.nan
        self._measured: tuple[float, ...] = ()

    @property
    def measures(self) -> Measures | None:
        return Measures._make(self._measured) if self._measured else None

    def values(self) -> dict[str, float]:
        limits = {"edge_pu_limit": self._least_edge, "early_pu_limit": self._least}
        values = self._values | {name: limit for name, limit in limits.items() if not math.isnan(limit)}
        if m := self.measures:
            values |= {"early_pu": m.early, "late_pu": m.late, "late_pu_limit": STAYS * m.early}
            values |= {"ground_pu": abs(m.ground), "ground_pu_limit": m.ground_least}
        return values

    def waves(self, first: int, last: int, width: int = 1) -> tuple[Floats, Floats]:
        return self.scanner.waves(first, last, width, self._sign)

    def ground_outgoing(self, first: int, count: int, width: int) -> Floats:
        """With the sign in which it adds to the aerial wave on a single faulted pole; else zeros."""
        m = self.scanner.means(first, count, width)
        return np.asarray((m[U0] + m[ZI0]) * (self._sign * (("+" in self.poles) - ("-" in self.poles)) / 2))

    def _verdict(self) -> Shape | None:
        scanner = self.scanner
        bins = scanner.means(self._top, (scanner.n - self._top + 1) // scanner.bin, scanner.bin)
        self._measured = measure(self._lead, bins, self.settings.poles.ground_share, self.noise)
        self.due += scanner.bin
        forward = int(scanner.state["forward_at"]) >= self.start - scanner.rise
        shape, faulted, lag_ms, self._least_edge, self._least = judge(
            self._measured, self._given, (scanner.n - self.middle) / scanner.per_ms, forward, self._least_edge
        )
        if shape:
            m = Measures._make(self._measured)
            self.poles, self.lag_ms = FAULTED[faulted], None if math.isnan(lag_ms) else lag_ms
            self.level, self.close, self.before = m.first, m.close, {"+": m.plus_before, "-": m.minus_before}
            self.voltage = min(map(abs, map(self.before.__getitem__, self.poles)), default=m.voltage)
        return SHAPES[shape]

    def _time(self) -> None:
        super()._time()
        scanner, rise = self.scanner, self.scanner.rise
        self._top = self.middle + rise
        foot = min(self.start - 1, self.middle) - rise // 2
        self._lead = scanner.means(foot - LEAD_BINS * scanner.bin, LEAD_BINS, scanner.bin)
        self.due = max(scanner.n + 1, self._top - 1 + (scanner.hold - rise) // scanner.bin * scanner.bin)
        # A bridged gap packs a longer stretch of a ramp into one edge, so more steepness is asked of it.
        gap = float(scanner.means(self.start - scanner.hold // 4 - rise, 1, scanner.hold // 4 + 3 * rise)[HELD, 0])
        stretch = 1 + gap * (scanner.hold // 4 + 3 * rise) / rise
        settings, front = self.settings, self.settings.front
        given = Given(
            edge=self.edge,
            noise=self.noise,
            stir=self._stir,
            steepness=min(front.steepness * stretch, max(0.8, 1.3 * front.steepness)),
            sharp_pu=front.sharp_pu * stretch,
            pickup_pu=front.pickup_pu,
            sensitivity=settings.double_ended.sensitivity,
            ground_share=settings.poles.ground_share,
            bin_ms=scanner.bin / scanner.per_ms,
            hold_ms=front.hold_ms,
            watch_ms=front.watch_ms,
            wait_ms=settings.poles.wait_ms,
            far_lag_ms=self._far_lag_ms,
        )
        self._given = tuple(map(float, given))  # One type, so that `judge` is never compiled again.


def load_kernels(scanner: Scanner) -> None:
    """Now, not in the middle of a fault."""
    measured = measure(scanner.means(0, 8), scanner.means(0, 8), 0.0, 0.0)
    judge(measured, (0.0,) * len(Given._fields), 0.0, False, 0.0)
