"""The wave-front element of an AC line: a fault ahead that the fit has placed on the line. It tells where."""

from collections.abc import Iterator

import numpy as np

from logic.ac.front import AcFront, models, too_slow
from logic.core.element import Element
from logic.core.results import FaultData, Result
from logic.core.terminal import Terminal
from logic.events import Location, Shape
from logic.location.correlate import first_peak, increments
from logic.location.monitor import nearest_tower

_WHY = {
    Shape.STEP: "the waves fit a fault on the line",
    Shape.WEAK: "a fault ahead, which one end cannot place on the line",
    Shape.PULSE: "the wave went away: lightning or switching",
    Shape.REVERSE: "the energy came from behind this end",
    Shape.DOUBTFUL: "samples are missing, or the line was not in service before",
}


class AcWavefront(Element):
    name = "wavefront"

    def __init__(self, terminal: Terminal) -> None:
        super().__init__(terminal)
        first_peak(increments(np.zeros(6), 1), np.zeros(5), 1)  # These now, not in the middle of a fault.
        if not self.blocked():
            models(terminal)

    def blocked(self) -> str | None:
        return too_slow(self.terminal.rate_hz)

    def on_verdict(self, front: AcFront) -> Iterator[Result]:
        if self.blocked():
            return
        assert front.shape is not None
        terminal, found = self.terminal, front.found
        phases = f": {', '.join(front.poles)}" if front.poles else ""
        yield self.report(
            "operated" if front.shape is Shape.STEP else "restrained",
            _WHY[front.shape] + phases,
            None,
            **front.values(),
        )
        if found and front.shape is Shape.STEP and front.one_k:
            tower = nearest_tower(self.line, terminal.end, found.km)
            # Nearer than this, the reflections fall within the first front.
            blind_km = (nearest_km := terminal.settings.thomas.nearest_km) * (found.km < nearest_km)
            place = Location("single_ended", found.km, max(found.doubt_km, blind_km), tower)
            yield FaultData(
                front.arrival_ns, place, {"resistance_ohm": round(max(0.0, front.ohm(found.reflection)), 1)}
            )
