"""An incremental-quantity distance element, for near faults at any angle. `increments` has the physics.

With ψ the integral over time since the fault began, at the reach point, it operates when

    −Δψ·sign(ψ) > margin·max|ψ| + floor.

The margin covers the overshoot of a ringing line, and shortens the reach as the source behind this end gets weaker.
"""

import numpy as np

from logic.ac import increments
from logic.ac.front import HEALTHY_PU, AcFront, too_slow
from logic.ac.history import CURRENTS, AcHistory
from logic.ac.increments import LEAST_RATE_HZ
from logic.ac.loops import DRAWN_PU, unbalanced
from logic.ac.phasors import sequences
from logic.core.element import Element, ElementSettings, setting
from logic.core.results import Results, WaveTrip
from logic.events import Shape

_FLOOR_PU_MS = 0.5
"""What keeps the limit up while the voltage is near a zero. Found by trial."""
_LEAST_CURRENT_PU = 0.2
"""An end that feeds nothing sees only the voltage, which closing a breaker can change as much."""
_CLOSING_PU = 1.0
"""A far end that closes brings its own voltage, at any angle. So much more may be lost while it could be open."""
_MOST_LOAD_PU = 2.0
"""More than this is no load."""
_LOOK_MS = 0.5
_WATCH_CYCLES = 0.4
"""It gives up before the filter's first image, and before a series capacitor beyond the line has charged."""


class Incremental(Element):
    urgent = True
    history: AcHistory

    class Settings(ElementSettings):
        reach_share: float = setting(0.85, 0.1, 0.95, "reach, as a share of the line")
        margin: float = setting(1.4, 1.05, 3, "the change at the reach point must be this many times its voltage")

    def blocked(self) -> str | None:
        return too_slow(self.terminal.rate_hz, LEAST_RATE_HZ)

    def on_verdict(self, front: AcFront) -> Results:
        if front.shape in (Shape.STEP, Shape.WEAK) and not self.blocked():
            voltages, currents = self.history.phasors(front.start - self.history.rise)
            at_reach = sequences(voltages - self.settings.reach_share * self.history.loops.z1 * currents)[1]
            heavy = np.abs(currents).max() > _MOST_LOAD_PU or abs(at_reach) < HEALTHY_PU
            if heavy or unbalanced(sequences(currents), DRAWN_PU / 3):
                return self.restrain("a fault's current flowed before, whose clearing can change the voltage as much")
            self._front = front
            return self.on_due()
        return None

    def on_due(self) -> Results:
        history, front = self.history, self._front
        if self.terminal.channel.behind_peer:
            return self.restrain("the fault is behind the peer")
        fall, limit = self._fall()
        fed_pu = np.abs(
            history.to_currents @ history.means(history.n + 1 - history.hold, 1, history.hold)[CURRENTS]
        ).max()
        values = {"lost_pu_ms": fall, "lost_pu_ms_limit": limit}
        if fall > limit and fed_pu > _LEAST_CURRENT_PU:
            trip = WaveTrip(front.arrival_ns, front.poles, front.before)
            return self.report("operated", "more voltage was lost at the reach point than it had", trip, **values)
        if history.n - front.start < _WATCH_CYCLES * history.cycle:
            self.due = history.n + max(1, history.samples(_LOOK_MS))
            return None
        return self.restrain("the fault is beyond the reach", **values)

    def _fall(self) -> tuple[float, float]:
        """−Δψ·sign(ψ) and its limit, on the loop that has lost most. A capacitor's gap may have fired, or not."""
        front = self._front
        found = increments.at_reach(self.terminal, front, self.history.n, front.poles, self.settings.reach_share)
        sign = np.sign(found.had[:, -1])
        falls = found.lost[:, -1] * sign - np.maximum(0, found.in_capacitors[:, -1] * sign)
        limits = self.settings.margin * np.abs(found.had).max(axis=1) + _FLOOR_PU_MS
        limits += front.open_ended * _CLOSING_PU * (self.history.n - front.start) / self.history.per_ms
        loop = int((falls - limits).argmax())
        return float(falls[loop]), float(limits[loop])
