"""A front on a DC line, from its timing to the verdict on its shape."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from logic.core.front import Front
from logic.core.history import BRIDGED_PARTS, LEAD_BINS
from logic.core.kernels import HELD, U0, ZI0
from logic.core.terminal import Terminal
from logic.dc.history import DcHistory
from logic.dc.shape import Measures
from logic.dc.step import UNSEEN
from logic.dc.verdict import FAULTED, SHAPES, STAYS, SURELY_OWN, Given
from logic.events import Poles, Shape
from logic.line.arrays import Floats
from logic.location.correlate import increments
from logic.sequences.machine import NEVER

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
        self._watched: Any = None
        """Its record among the history's fronts, from its timing to the verdict, and then a copy."""

    @property
    def wanted_at(self) -> int:
        return NEVER if self.timed else self.due

    @property
    def measures(self) -> Measures | None:
        return (
            Measures._make(self._watched["measures"].item())
            if self._watched is not None and self._watched["looks"]
            else None
        )

    def prime(self, would_trip: Callable[[Poles], Poles]) -> bool:
        if not self.timed:
            return bool(would_trip(FAULTED[-1]))
        self._watched["trips"] = trips = [FAULTED.index(poles and would_trip(poles)) for poles in FAULTED]
        return any(trips)

    def abandon(self) -> None:
        super().abandon()
        self._release()

    def values(self) -> dict[str, float]:
        if not (m := self.measures):
            return self._values
        least_edge, least, most_misfit = (float(self._watched[x]) for x in ("least_edge", "least", "most_misfit"))
        limits = {"edge_pu_limit": least_edge, "early_pu_limit": least}
        if math.isfinite(most_misfit + m.misfit):
            limits |= {"misfit": m.misfit, "misfit_limit": most_misfit}
        values = self._values | {name: limit for name, limit in limits.items() if not math.isnan(limit)}
        values |= {"early_pu": m.early, "late_pu": m.late, "late_pu_limit": STAYS * m.early}
        return values | {"ground_pu": abs(m.ground), "ground_pu_limit": m.ground_least}

    def waves(self, first: int, last: int, width: int = 1) -> tuple[Floats, Floats]:
        return self.history.waves(first, last, width, self._sign)

    def ground_outgoing(self, first: int, count: int, width: int) -> Floats:
        """With the sign in which it adds to the aerial wave on a single faulted pole; else zeros."""
        m = self.history.means(first, count, width)
        return np.asarray((m[U0] + m[ZI0]) * (self._sign * (("+" in self.poles) - ("-" in self.poles)) / 2))

    def _verdict(self) -> Shape | None:
        """The compiled step has looked at it."""
        if shape := SHAPES[self._watched["shape"]]:
            m, self.poles = self._watched["measures"], FAULTED[self._watched["faulted"]]
            self.before = {"+": float(m["plus_before"]), "-": float(m["minus_before"])}
            self.both_moved = bool(m["both_moved"])
            self._release()
        return shape

    def _release(self) -> None:
        if (record := self._watched) is not None:
            self._watched = record.copy()
            record["due"] = record["start"] = 0

    def complete(self) -> None:
        if m := self.measures:
            lag_ms = float(self._watched["lag_ms"])
            self.level, self.close, self.lag_ms = m.first, m.close, None if math.isnan(lag_ms) else lag_ms
            induced = min(m.early, m.late) < SURELY_OWN * self.settings.front.neighbour_pu * m.voltage
            self.in_doubt = induced or m.misfit > float(self._watched["most_misfit"])
            self.voltage = min(map(abs, map(self.before.__getitem__, self.poles)), default=m.voltage)

    def _time(self) -> None:
        super()._time()
        history, rise = self.history, self.history.rise
        top, foot = self.middle + rise, min(self.start - 1, self.middle) - rise // 2
        self.due = max(history.n + 1, top - 1 + (history.hold - rise) // history.bin * history.bin)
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
            aerial_share=history.z1_pu / (history.z1_pu + history.z0_pu),
            rise_bins=rise / history.bin,
            junction=self._junction,
            alone=bool(self._channel.trouble()),
        )
        free = history.fronts["start"].tolist().index(0)
        where = self.due, self.start, self.middle, foot - LEAD_BINS * history.bin, top, LEAD_BINS, history.bin
        history.fronts[free] = (*where, history.per_ms, given, *UNSEEN)
        self._watched = history.fronts[free]
        if self.shape:  # It came from behind.
            self._release()


def load_kernels(history: DcHistory) -> None:
    """Now, not in the middle of a fault."""
    increments(history.waves(0, 7)[0], 1)
