"""The wave-front element: a fault on the line is a steep fall of the incident aerial wave that stays.

Whatever lies beyond a reactor arrives as a ramp. Lightning and filter switching are steep too, but they move a
finite charge, so their wave goes away. The verdict on each front also supervises the other elements.
"""

from logic.core.element import Element, Front
from logic.core.results import Results
from logic.core.terminal import Terminal
from logic.dc.front import load_kernels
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

    def __init__(self, terminal: Terminal) -> None:
        super().__init__(terminal)
        load_kernels(self.history)

    def on_verdict(self, front: Front) -> Results:
        if front.echo or not front.shape:
            return None
        return self.report(
            "operated" if front.shape is Shape.STEP else "restrained", _WHY[front.shape], None, **front.values()
        )
