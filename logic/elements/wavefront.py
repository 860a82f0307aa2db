"""The wave-front element: a fault on the line is a steep fall of the incident aerial wave that stays.

Whatever lies beyond a reactor arrives as a ramp. Lightning and filter switching are steep too, but they move a
finite charge, so their wave goes away. The verdict on each front also supervises the other elements.
"""

import math
from typing import TYPE_CHECKING

import numpy as np

from logic.elements import poles
from logic.elements.base import Element
from logic.elements.front import Front
from logic.elements.shape import Measures, measure
from logic.events import Shape
from logic.kernels import HELD, U0, ZI0
from logic.scan import LEAD_BINS, Floats

if TYPE_CHECKING:
    from logic.context import Context

_STAYS = 0.65
"""The least late fall, over the early one."""
_SLOWEST_FILTER_MS = 2.5
"""A wave that may come from the far station must outlast the charging of a filter of Z·C up to this: about 8 µF."""
_COLLAPSED = 0.25
_MOST_HELD = 0.34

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
        self._far_lag_ms = 0.6 * context.line.ground_lag_ms - (scanner.rise + scanner.bin) / scanner.per_ms
        self._sign, self._stir = float(scanner.polarity[0]), float(scanner.state["stir"])
        self._blunt = False
        self.measures: Measures | None = None

    def values(self) -> dict[str, float]:
        values = dict(self._values)
        if m := self.measures:
            values |= {"early_pu": m.early, "late_pu": m.late, "late_pu_limit": _STAYS * m.early}
            values |= {"ground_pu": abs(m.ground), "ground_pu_limit": m.ground_least}
        return values

    def waves(self, first: int, last: int, width: int = 1) -> tuple[Floats, Floats]:
        incident, outgoing = self.scanner.waves(first, last, width)
        return incident * self._sign, outgoing * self._sign

    def ground_outgoing(self, first: int, count: int, width: int) -> Floats:
        """With the sign in which it adds to the aerial wave on a single faulted pole; else zeros."""
        m = self.scanner.means(first, count, width)
        return np.asarray((m[U0] + m[ZI0]) * (self._sign * (("+" in self.poles) - ("-" in self.poles)) / 2))

    def _verdict(self) -> Shape | None:
        scanner, first = self.scanner, self.measures is None
        bins = scanner.means(self._top, (scanner.n - self._top + 1) // scanner.bin, scanner.bin)
        self.measures = m = measure(self._lead, bins, self.settings.poles.ground_share, self.noise)
        self.due += scanner.bin
        if shape := self._judge(m, first):
            self.level, self.close, self.before = m.first, m.close, {"+": m.plus_before, "-": m.minus_before}
            self.voltage = min([abs(self.before[pole]) for pole in self.poles], default=m.voltage)
        return shape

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
        steepness = self.settings.front.steepness
        self._steepness = min(steepness * stretch, max(0.8, 1.3 * steepness))
        self._sharp_pu = self.settings.front.sharp_pu * stretch

    def _judge(self, m: Measures, first: bool) -> Shape | None:
        scanner, front = self.scanner, self.settings.front
        if m.held > _MOST_HELD:
            return Shape.DOUBTFUL
        if first:
            self._values["edge_pu_limit"] = least_edge = min(
                self._steepness * max(abs(m.early), abs(m.late)), self._sharp_pu
            )
            self._blunt = self.edge < least_edge
            if self.edge < 0.6 * least_edge:
                return Shape.RAMP
        elapsed_ms = (scanner.n - self.middle) / scanner.per_ms
        over = elapsed_ms >= front.watch_ms
        pickup = front.pickup_pu * max(m.voltage, 0.25)
        # What rings on after a pulse, this one or an earlier one, is in proportion to it.
        floor = max(self.noise, 2 * m.unrest, self._stir, min(0.15 * self.edge, 0.15 * m.voltage))
        self._values["early_pu_limit"] = least = max(pickup, floor)
        weakest = max(pickup * self.settings.double_ended.sensitivity, floor)
        if m.early < weakest:
            return Shape.PULSE

        selection = poles.select(m, elapsed_ms, scanner.bin / scanner.per_ms, self.settings.poles)
        forward = scanner.state["forward_at"] >= self.start - scanner.rise
        stays = m.late >= max(weakest, _STAYS * m.early)
        outlasted = over and stays and m.late >= least
        if selection and forward and m.early >= least and (outlasted or self._sure(m, selection, elapsed_ms, least)):
            self.poles, self.lag_ms = selection.poles, selection.lag_ms
            return Shape.WEAK if self._blunt else Shape.STEP
        if not over:
            return None
        if not stays:
            return Shape.PULSE
        self.poles, self.lag_ms = selection[:2] if selection else ((), None)
        return Shape.WEAK if forward else Shape.DOUBTFUL

    def _sure(self, m: Measures, selection: poles.Selection, elapsed_ms: float, least: float) -> bool:
        """Whether the wave has stayed long enough for all that could have caused it from where it came."""
        lag_ms, hold_ms = selection.lag_ms, self.settings.front.hold_ms
        if m.close or selection.at_once:
            # Next to a fault the wave rings. But the voltage is gone, or the filter empties into the fault.
            left = max({"+": m.plus_left, "-": m.minus_left}[pole] for pole in selection.poles)
            if m.mean > max((0.5 if left < _COLLAPSED else 1.1) * self.edge, 0.2 * m.voltage):
                return True
        near = m.close or selection.at_once or (lag_ms is not None and lag_ms <= self._far_lag_ms)
        if lag_ms is not None and elapsed_ms < lag_ms + hold_ms * (0.33 if near or lag_ms > 2 * hold_ms else 0.7):
            return False
        # The echoes of a stroke can fill both halves of the window, but only after a spike, and not evenly.
        even = 0.45 if elapsed_ms > 2.5 * hold_ms else 0.75
        if m.low < even * max(m.early, m.late) and min(m.early, m.late) < 0.75 * self.edge:
            return False
        if near:
            return m.late >= max(least, _STAYS * m.early)
        flat = max(_STAYS, math.exp(-elapsed_ms / 2 / _SLOWEST_FILTER_MS))
        return m.late >= max(least, flat * m.early) and m.last >= _STAYS * m.early and m.low > 0
