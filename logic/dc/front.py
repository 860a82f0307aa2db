"""A front on a DC line, from its timing to the verdict on its shape."""

import math

import numpy as np

from logic.core.front import Front
from logic.core.history import BRIDGED_PARTS, LEAD_BINS
from logic.core.kernels import HELD, U0, ZI0
from logic.core.terminal import Terminal
from logic.dc.history import DcHistory
from logic.dc.shape import Measures, measure
from logic.dc.verdict import FAULTED, SHAPES, STAYS, SURELY_OWN, Given, judge
from logic.events import Shape
from logic.line.arrays import Floats
from logic.location.correlate import increments

_FAR_SHARE, _STATION_SHARE = 0.6, 0.85
"""Of the whole line's lag of the ground mode: what lags more may come from near the far station, or beside it."""
_LEAST_LAG = 0.07
"""Of the travel time. A line file with no geometry has a guessed ground mode, and the true one may lag this little."""
_STEEPEST, _GAP_STEEPER = 0.8, 1.3
"""The most steepness that is asked across a gap, or this many times the setting. No real front has more."""


class DcFront(Front):
    history: DcHistory

    def __init__(self, terminal: Terminal) -> None:
        super().__init__(terminal)
        history = self.history
        lag_ms, unseen_ms = terminal.ground_lag_ms, (history.rise + history.bin) / history.per_ms
        if not all(section.has_geometry for section in terminal.sections):
            lag_ms = min(lag_ms, _LEAST_LAG * terminal.travel_ms)
        self._far_lag_ms, self._station_lag_ms = _FAR_SHARE * lag_ms - unseen_ms, _STATION_SHARE * lag_ms - unseen_ms
        if not terminal.line.filtered:
            self._station_lag_ms = math.inf
        self._sign, self.recent_swing = history.sign, history.recent_swing
        self._junction = len({section.kind for section in terminal.sections}) > 1
        self._channel = terminal.channel
        self._first_level = self._least_edge = self._least = self._most_misfit = self._lag = math.nan
        self._measured: tuple[float, ...] = ()

    @property
    def measures(self) -> Measures | None:
        return Measures._make(self._measured) if self._measured else None

    def values(self) -> dict[str, float]:
        limits = {"edge_pu_limit": self._least_edge, "early_pu_limit": self._least}
        if self.measures and math.isfinite(self._most_misfit + self.measures.misfit):
            limits |= {"misfit": self.measures.misfit, "misfit_limit": self._most_misfit}
        values = self._values | {name: limit for name, limit in limits.items() if not math.isnan(limit)}
        if m := self.measures:
            values |= {"early_pu": m.early, "late_pu": m.late, "late_pu_limit": STAYS * m.early}
            values |= {"ground_pu": abs(m.ground), "ground_pu_limit": m.ground_least}
        return values

    def waves(self, first: int, last: int, width: int = 1) -> tuple[Floats, Floats]:
        return self.history.waves(first, last, width, self._sign)

    def ground_outgoing(self, first: int, count: int, width: int) -> Floats:
        """With the sign in which it adds to the aerial wave on a single faulted pole; else zeros."""
        m = self.history.means(first, count, width)
        return np.asarray((m[U0] + m[ZI0]) * (self._sign * (("+" in self.poles) - ("-" in self.poles)) / 2))

    def _verdict(self) -> Shape | None:
        history = self.history
        bins = history.means(self._top, (history.n - self._top + 1) // history.bin, history.bin)
        self._measured = measure(self._lead, bins, *self._to_measure)
        self.due += history.bin
        forward = history.forward_at >= self.start - history.rise
        shape, faulted, self._lag, self._first_level, self._least_edge, self._least, self._most_misfit = judge(
            self._measured, self._given, (history.n - self.middle) / history.per_ms, forward, self._first_level
        )
        if shape:
            plus, minus, *_, both_moved = self._measured
            self.poles, self.before, self.both_moved = FAULTED[faulted], {"+": plus, "-": minus}, bool(both_moved)
        return SHAPES[shape]

    def complete(self) -> None:
        if m := self.measures:
            self.level, self.close, self.lag_ms = m.first, m.close, None if math.isnan(self._lag) else self._lag
            induced = min(m.early, m.late) < SURELY_OWN * self.settings.front.neighbour_pu * m.voltage
            self.in_doubt = induced or m.misfit > self._most_misfit
            self.voltage = min(map(abs, map(self.before.__getitem__, self.poles)), default=m.voltage)

    def _time(self) -> None:
        super()._time()
        history, rise = self.history, self.history.rise
        self._top = self.middle + rise
        foot = min(self.start - 1, self.middle) - rise // 2
        self._lead = history.means(foot - LEAD_BINS * history.bin, LEAD_BINS, history.bin)
        self.due = max(history.n + 1, self._top - 1 + (history.hold - rise) // history.bin * history.bin)
        # A bridged gap packs a longer stretch of a ramp into one edge, so more steepness is asked of it.
        bridged = history.hold // BRIDGED_PARTS
        gap = float(history.means(self.start - bridged - rise, 1, bridged + 3 * rise)[HELD, 0])
        stretch = 1 + gap * (bridged + 3 * rise) / rise
        settings, front = self.settings, self.settings.front
        given = Given(
            edge=self.edge,
            noise=self.noise,
            recent_swing=self.recent_swing,
            steepness=min(front.steepness * stretch, max(_STEEPEST, _GAP_STEEPER * front.steepness)),
            sharp_pu=front.sharp_pu * stretch,
            pickup_pu=front.pickup_pu,
            sensitivity=settings.double_ended.sensitivity,
            ground_share=settings.poles.ground_share,
            bin_ms=history.bin / history.per_ms,
            hold_ms=front.hold_ms,
            watch_ms=front.watch_ms,
            wait_ms=settings.poles.wait_ms,
            far_lag_ms=self._far_lag_ms,
            station_lag_ms=self._station_lag_ms,
            ramp_pu=front.ramp_pu * stretch,
            stroke_ms=front.stroke_ms,
            misfit=front.misfit,
            neighbour_pu=front.neighbour_pu,
            junction=self._junction,
            alone=bool(self._channel.trouble()),
        )
        self._given = tuple(map(float, given))  # One type, so that `judge` is never compiled again.
        aerial_share = history.z1_pu / (history.z1_pu + history.z0_pu)
        self._to_measure = settings.poles.ground_share, self.noise, aerial_share, rise / history.bin


def load_kernels(history: DcHistory) -> None:
    """Now, not in the middle of a fault."""
    measured = measure(history.means(0, 8), history.means(0, 8), 0.0, 0.0, 0.0, 0.0)
    judge(measured, (0.0,) * len(Given._fields), 0.0, False, 0.0)
    increments(history.waves(0, 7)[0], 1)
