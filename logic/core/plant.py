"""The plant's report, as far as the currents bear it out.

A report that a converter is blocked holds elements back, and one that a pole is open can trip the others. So a wrong
one must not stand for ever, and an open pole that carries current is never believed.
"""

from collections.abc import Callable, Mapping

from logic.events import Plant, Poles

LOOK_MS = 50
_FLOWING_PU = 0.1
"""Well above any sensor's offset."""
_LONGEST_MS = 1500
"""A blocked thyristor bridge may carry the current in a bypass pair until the far end has stopped too."""


class PlantReport:
    def __init__(self, conductors: Poles, blocking_stops_current: bool) -> None:
        """A blocked VSC still feeds a fault through its diodes."""
        self._conductors, self._stops = conductors, blocking_stops_current
        self.reported = self.believed = Plant()
        self.doubt: str | None = None
        self._flowing_ms: dict[str, float] = {}

    @property
    def wants_look(self) -> bool:
        return bool(self.reported.isolated or (self._stops and self.reported.blocked))

    def take(self, plant: Plant) -> None:
        known = (tuple(pole for pole in self._conductors if pole in poles) for poles in (plant.blocked, plant.isolated))
        self.reported = Plant(*known)
        self._judge(self._flowing_ms.__contains__, 0)

    def look(self, currents_pu: Mapping[str, float], returning: str | None) -> None:
        """Every `LOOK_MS` while it wants one. The pole that is `returning` the other's current has no converter."""
        excused = returning if returning not in self.reported.isolated else None
        self._judge(lambda pole: currents_pu[pole] > _FLOWING_PU and pole != excused, LOOK_MS)

    def _judge(self, flowing: Callable[[str], bool], more_ms: float) -> None:
        blocked, isolated = self.reported.blocked, self.reported.isolated
        idle = (*isolated, *(blocked if self._stops else ()))
        self._flowing_ms = {pole: self._flowing_ms.get(pole, 0) + more_ms for pole in idle if flowing(pole)}
        wrong = [pole for pole, ms in self._flowing_ms.items() if ms > _LONGEST_MS]
        self.believed = Plant(
            tuple(pole for pole in blocked if not (self._stops and pole in wrong)),
            tuple(pole for pole in isolated if pole not in self._flowing_ms),
        )
        self.doubt = f"{', '.join(wrong)} carries current, but is reported blocked or open" if wrong else None
