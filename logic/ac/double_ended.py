"""Location by both ends on an AC line, where a fault beyond a bus sends as sharp a front as one on the line."""

import math
from collections import deque
from collections.abc import Callable
from functools import partial

import numpy as np

from logic.ac.aerial_modes import AerialModes
from logic.ac.front import AcFront, too_slow
from logic.core.double_ended import SENT, DoubleEnded
from logic.core.results import Results
from logic.core.terminal import Terminal
from logic.events import Arrival
from logic.line.arrays import Floats
from logic.location.fit import Fit
from logic.location.travel import distance_km

_MIX_SHARE = 0.005
"""With no geometry, a front may be of either aerial mode, and their velocities lie up to this far from their mean."""


class AcDoubleEnded(DoubleEnded):
    name = "double_ended"
    never_trips = "on AC it only locates, and leaves the trip to the differential"

    def __init__(self, terminal: Terminal) -> None:
        super().__init__(terminal)
        self._axes: deque[tuple[int, Floats]] = deque(maxlen=2 * SENT)
        self._modes: dict[float, AerialModes] = {}
        # Of the sections whose modes are known, the longest stands for all.
        self._known = np.array([[bool(section.conductors)] for section in terminal.sections])
        self._tower = max(terminal.sections, key=lambda s: s.length_km * bool(s.conductors))
        self._speed_share = math.hypot(self._speed_share, _MIX_SHARE * (not self._known.all()))
        if self._known.any() and not too_slow(terminal.rate_hz):
            self._modes_at(self._step_ns)  # Now, not in the middle of a fault.

    def blocked(self) -> str | None:
        return too_slow(self.terminal.rate_hz) or super().blocked()

    def on_verdict(self, front: AcFront) -> Results:  # type: ignore[override]
        if too_slow(self.terminal.rate_hz):
            return None
        if front.for_peer:
            self._axes.append((front.arrival_ns, front.axis))
        return super().on_verdict(front)

    def _restraint(self, fit: Fit) -> str | None:
        return self.terminal.channel.clocks_doubt or super()._restraint(fit)

    def _modes_at(self, step_ns: float) -> AerialModes:
        if step_ns not in self._modes:
            self._modes = {step_ns: AerialModes(self._tower, self._fitter(step_ns).frequencies)}
        return self._modes[step_ns]

    def _fit(self, own: Arrival, peer: Arrival) -> Callable[[], Fit]:
        if (axis := dict(self._axes).get(own.time_ns)) is None or not self._known.any():
            return super()._fit(own, peer)
        length_km = self.line.length_km
        km = min(max(distance_km(self.terminal.sections, own.time_ns - peer.time_ns), 0.0), length_km)
        excess = self._modes_at(own.step_ns).excess(axis, km, length_km - km)
        return partial(self._fitter(own.step_ns).fit, own, peer, self._known * excess)
