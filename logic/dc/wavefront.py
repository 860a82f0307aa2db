"""The wave-front element: a fault on the line is a steep fall of the incident aerial wave that stays.

Whatever lies beyond a reactor arrives as a ramp. Lightning and filter switching are steep too, but they move a
finite charge, so their wave goes away. The verdict on each front also supervises the other elements.

Nothing but a fault is steep on a cable with no filter. There a large fall trips as soon as it has been timed.
"""

import math

from logic.core.element import Element, Front
from logic.core.kernels import HELD, U0, U1, ZI0, ZI1
from logic.core.results import Results, WaveTrip
from logic.core.terminal import Terminal
from logic.dc.front import DcFront, load_kernels
from logic.dc.history import DcHistory
from logic.dc.settings import NEVER_INSTANT_PU
from logic.events import Shape
from logic.line.boundary import through_ms
from logic.line.model import POLES
from logic.sequences.machine import NEVER

_LOOK_US, _LOOKS = 20, 3
"""The instant trip takes the median of three means of this, which one wild sample cannot move."""
_BEYOND_PU = 2.4
"""A fifth more than the largest step beyond the far reactor: from twice the rated voltage to nothing."""
_SOUND_SHARE = 0.3
"""A pole is sound if it has fallen by less than this share of the pickup. Between, the verdict decides."""
_IN_SERVICE_PU = 0.5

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

    history: DcHistory
    urgent = True

    def __init__(self, terminal: Terminal) -> None:
        super().__init__(terminal)
        load_kernels(self.history)
        self._through_ms, self._width = (
            through_ms(self.line, terminal.end),
            max(1, self.history.samples(_LOOK_US / 1e3)),
        )
        self._tripped: Front | None = None

    def on_timed(self, front: DcFront) -> Results:
        if self.terminal.settings.front.instant_pu >= NEVER_INSTANT_PU or front.shape or self.terminal.settling():
            return None
        self._ramp_pu = -_BEYOND_PU * math.expm1(-self.history.rise / self.history.per_ms / self._through_ms)
        if len(POLES) * front.edge < self._ramp_pu:
            return None
        self._front, due = front, front.middle + self.history.rise // 2 + _LOOKS * self._width
        if due > self.history.n:
            self.due = due
            return None
        return self.on_due()

    def on_due(self) -> Results:
        history, front, width, settings = self.history, self._front, self._width, self.terminal.settings.front
        limit = max(settings.instant_pu, 2 * front.noise) + front.recent_swing
        # In plain numbers, which for so few is several times quicker.
        lead = history.means(front.start - history.rise - history.hold, 1, history.hold)[:, 0].tolist()
        now = history.means(history.n + 1 - _LOOKS * width, _LOOKS, width).tolist()
        u1, u0, zi1, zi0 = ([x - lead[column] for x in now[column]] for column in (U1, U0, ZI1, ZI0))
        before, falls, faulted = {"+": lead[U0] + lead[U1], "-": lead[U0] - lead[U1]}, [], []
        least_rise = settings.noise_factor * history.current_noise * history.z1_pu
        for pole, side in zip(POLES, (1, -1), strict=True):
            sign = math.copysign(1, before[pole])
            fall = sorted(-sign * (ground + side * aerial) for aerial, ground in zip(u1, u0, strict=True))[1]
            rise = sorted(sign * (ground + side * aerial) for aerial, ground in zip(zi1, zi0, strict=True))[1]
            falls.append((fall + rise) / 2)
            # Voltage and current must both have moved, or it is a sensor.
            if falls[-1] > limit and min(fall - limit, rise - least_rise) > 0 and abs(before[pole]) > _IN_SERVICE_PU:
                faulted.append(pole)
        clear = sum(abs(fall) < _SOUND_SHARE * limit for fall in falls) + len(faulted) == len(POLES)
        # The edge is of the aerial wave, which is half that of a pole that is faulted alone.
        if (
            faulted
            and clear
            and len(POLES) * front.edge > len(faulted) * self._ramp_pu
            and not (any(now[HELD]) or lead[HELD])
        ):
            self._tripped, trip = front, WaveTrip(front.arrival_ns, tuple(faulted), before)
            return self.report("operated", "a large fall on a cable", trip, fall_pu=max(falls), fall_pu_limit=limit)
        worth_another = max(falls) > _SOUND_SHARE * limit and history.n + _LOOKS * width < front.due
        self.due = history.n + width if worth_another else NEVER
        return None

    def on_verdict(self, front: Front) -> Results:
        if front.echo or not front.shape or front is self._tripped:
            return None
        return self.report(
            "operated" if front.shape is Shape.STEP else "restrained", _WHY[front.shape], None, **front.values()
        )
