"""The wave-front element of an AC line: a fault ahead that the fit has placed on the line. It tells where."""

from typing import TYPE_CHECKING

from logic.ac.front import AcFront, models, too_slow
from logic.elements.base import Element
from logic.elements.front import Front
from logic.events import Location, Shape
from logic.location.monitor import nearest_tower

if TYPE_CHECKING:
    from logic.context import Context

_WHY = {
    Shape.STEP: "the waves fit a fault on the line",
    Shape.WEAK: "a fault ahead, which one end cannot place on the line",
    Shape.PULSE: "the wave went away: lightning or switching",
    Shape.REVERSE: "the energy came from behind this end",
    Shape.DOUBTFUL: "samples are missing, or the line was not live before",
}


class AcWavefront(Element):
    name = "wavefront"

    def __init__(self, context: "Context") -> None:
        super().__init__(context)
        if not self.blocked():
            models(context)  # Now, not in the middle of a fault.

    def blocked(self) -> str | None:
        return too_slow(self.context.rate_hz)

    def judged(self, front: Front) -> None:
        assert isinstance(front, AcFront)
        assert front.shape is not None
        context, found = self.context, front.found
        phases = f": {', '.join(front.poles)}" if front.poles else ""
        self.tell(
            "operated" if front.shape is Shape.STEP else "restrained", _WHY[front.shape] + phases, **front.values()
        )
        if found and front.shape is Shape.STEP:
            tower = nearest_tower(context.line, context.end, found.km)
            # Nearer than this, the reflections fall within the first front.
            blind_km = (nearest_km := context.settings.thomas.nearest_km) * (found.km < nearest_km)
            place = Location("single_ended", found.km, max(found.doubt_km, blind_km), tower)
            context.trips.locate(
                front.arrival_ns, place, resistance_ohm=round(max(0.0, front.ohm(found.reflection)), 1)
            )
