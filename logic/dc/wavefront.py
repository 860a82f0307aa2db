"""The wave-front element: a fault on the line is a steep fall of the incident aerial wave that stays.

Whatever lies beyond a reactor arrives as a ramp. Lightning and filter switching are steep too, but they move a
finite charge, so their wave goes away. The verdict on each front also supervises the other elements.

Nothing but a fault is steep on a cable with no filter. There a large fall trips at once: see `logic.dc.instant`.
"""

from collections.abc import Iterator

from logic.core.element import Element, Front
from logic.core.results import Result, Results, WaveTrip
from logic.core.terminal import Terminal
from logic.dc.front import DcFront, load_kernels
from logic.dc.history import DcHistory
from logic.events import Shape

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
        self._fronts: list[DcFront] = []
        """Those that may yet trip at once."""
        self._tripped: Front | None = None

    def reset(self) -> None:
        super().reset()
        self._fronts.clear()

    def on_timed(self, front: DcFront) -> Results:
        if self.terminal.settling():
            return None
        self._fronts.append(front)
        return self.on_due()

    def on_due(self) -> Iterator[Result]:
        fronts, self._fronts = self._fronts, []
        for front in fronts:
            due, poles, before, fall_pu, limit_pu = front.instant
            if poles:
                self._tripped, trip = front, WaveTrip(front.arrival_ns, poles, before)
                yield self.report("operated", "a large fall on a cable", trip, fall_pu=fall_pu, fall_pu_limit=limit_pu)
            elif due:
                self._fronts.append(front)
                self.due = min(self.due, due)

    def on_verdict(self, front: Front) -> Results:
        if front.echo or not front.shape or front is self._tripped:
            return None
        return self.report(
            "operated" if front.shape is Shape.STEP else "restrained", _WHY[front.shape], None, **front.values()
        )
