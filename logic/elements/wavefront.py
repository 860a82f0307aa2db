"""The wave-front element: a fault on the line is a steep fall of the incident aerial wave that stays.

Whatever lies beyond a reactor arrives as a ramp. Lightning and filter switching are steep too, but they move a
finite charge, so their wave goes away. The verdict on each front also supervises the other elements.
"""

import math
from typing import TYPE_CHECKING

import numpy as np

from logic.elements import poles
from logic.elements.base import Element
from logic.elements.shape import Measures, measure
from logic.events import Arrival, Poles, Shape
from logic.location.correlate import increments, peak_between
from logic.scan import HELD, LEAD_BINS, U1, UNSYNCED, ZI1

if TYPE_CHECKING:
    from logic.context import Context

_STAYS = 0.65
"""The least late fall, over the early one."""
_SLOWEST_FILTER_MS = 2.5
"""A wave that may come from the far station must outlast the charging of a filter of Z·C up to this: about 8 µF."""
_COLLAPSED = 0.25
_MOST_HELD = 0.34
_SENT_BEFORE, _SENT_AFTER = 12, 28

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

    def judged(self, front: "Front") -> None:
        if not front.echo and front.shape:
            self.tell("operated" if front.shape is Shape.STEP else "restrained", _WHY[front.shape], **front.values())


class Front:
    """One front, from the sample that noticed it to the verdict. `look` wants to be called at sample `due`."""

    def __init__(self, context: "Context") -> None:
        scanner, line, settings = context.scanner, context.line, context.settings
        self._scanner, self._settings = scanner, settings
        self._far_lag_ms = 0.6 * line.ground_lag_ms - (scanner.rise + scanner.bin) / scanner.per_ms
        self.start = scanner.n
        self.arrival_ns = scanner.now_ns
        self.due = self.start + 2 * scanner.rise
        self.shape: Shape | None = None
        self.poles: Poles = ()
        self.measures: Measures | None = None
        self.edge_noise = math.sqrt(scanner.state["edge_var"])
        self.noise = 0.5 * settings.front.noise_factor * self.edge_noise
        self.voltage_var = float(scanner.state["du_var"])
        self.echo = False
        """It came while the line rang from a known fault."""
        self.lag_ms: float | None = None
        """Of the ground mode."""
        self._stir = float(scanner.state["stir"])
        self._top = 0
        self._blunt = False
        self._values: dict[str, float] = {}

    def look(self) -> None:
        if not self._top:
            self._time()
            return
        scanner = self._scanner
        count = (scanner.n - self._top + 1) // scanner.bin
        bins = scanner.means(self._top, count, scanner.bin)
        first = self.measures is None
        self.measures = measure(self._lead, bins, self._settings.poles.ground_share, self.noise)
        self.shape = self._judge(self.measures, first)
        self.due += scanner.bin

    def abandon(self) -> None:
        self.shape = Shape.DOUBTFUL

    @property
    def timed(self) -> bool:
        return self._top > 0

    @property
    def before(self) -> dict[str, float]:
        """The poles' voltages."""
        assert self.measures is not None
        return {"+": self.measures.plus_before, "-": self.measures.minus_before}

    @property
    def level(self) -> float:
        """The size of the first wave, just after its front."""
        assert self.measures is not None
        return self.measures.first

    def values(self) -> dict[str, float]:
        values = dict(self._values)
        if m := self.measures:
            values |= {"early_pu": m.early, "late_pu": m.late, "late_pu_limit": _STAYS * m.early}
            values |= {"ground_pu": abs(m.ground), "ground_pu_limit": m.ground_least}
        return values

    def arrival(self) -> Arrival:
        """The front as the far station needs it."""
        assert self.shape is not None
        scanner = self._scanner
        width = scanner.stride
        before = min(_SENT_BEFORE, 3 * scanner.rise // width + 2)
        first = self.middle - before * width
        m = scanner.means(first, before + min(_SENT_AFTER, (scanner.hold - 2 * scanner.bin) // width), width)
        incident, outgoing = (0.5 * (m[U1] + sign * m[ZI1]) for sign in (-1, 1))
        return Arrival(
            self.arrival_ns,
            not (m[UNSYNCED].any() or m[HELD, before // 2 : before + before // 2].any()),
            self.shape,
            self.poles,
            scanner.time_ns(first) + round((width - 1) / 2 * scanner.period_ns) - self.arrival_ns,
            width * scanner.period_ns,
            tuple((incident - incident[0]).tolist()),
            tuple((outgoing - outgoing[0]).tolist()),
        )

    def _time(self) -> None:
        """Finds the middle of the front as the first peak of a differentiator-smoother, between samples."""
        scanner, rise = self._scanner, self._scanner.rise
        # Element 1 of each belongs to the sample that noticed the front.
        incident, outgoing = (increments(wave, rise) for wave in scanner.waves(self.start - 2 * rise, scanner.n))
        self.edge, reverse = float(np.abs(incident).max()), float(np.abs(outgoing).max())
        edges = incident * np.sign(incident[1])
        peak = 1
        while peak < 2 * rise and (edges[peak + 1] > edges[peak] or edges[peak] < 0.5 * edges.max()):
            peak += 1
        between = peak_between(edges, peak) - peak
        self.middle = self.start - 1 + peak - rise
        self.arrival_ns = scanner.time_ns(self.middle) + round((0.5 + between) * scanner.period_ns)

        self._top = self.middle + rise
        foot = min(self.start - 1, self.middle) - rise // 2
        self._lead = scanner.means(foot - LEAD_BINS * scanner.bin, LEAD_BINS, scanner.bin)
        self.due = max(scanner.n + 1, self._top - 1 + (scanner.hold - rise) // scanner.bin * scanner.bin)
        # A bridged gap packs a longer stretch of a ramp into one edge, so more steepness is asked of it.
        gap = float(scanner.means(self.start - scanner.hold // 4 - rise, 1, scanner.hold // 4 + 3 * rise)[HELD, 0])
        stretch = 1 + gap * (scanner.hold // 4 + 3 * rise) / rise
        steepness = self._settings.front.steepness
        self._steepness = min(steepness * stretch, max(0.8, 1.3 * steepness))
        self._sharp_pu = self._settings.front.sharp_pu * stretch
        self._values = {"edge_pu": self.edge, "outgoing_edge_pu": reverse}
        if self.edge < 0.5 * reverse:
            self.shape = Shape.REVERSE

    def _judge(self, m: Measures, first: bool) -> Shape | None:
        scanner, front = self._scanner, self._settings.front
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
        weakest = max(pickup * self._settings.double_ended.sensitivity, floor)
        if m.early < weakest:
            return Shape.PULSE

        selection = poles.select(m, elapsed_ms, scanner.bin / scanner.per_ms, self._settings.poles)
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
        lag_ms, hold_ms = selection.lag_ms, self._settings.front.hold_ms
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
