"""Location by both ends on an AC line, where a fault beyond a bus sends as sharp a front as one on the line."""

from logic.ac.front import too_slow
from logic.core.double_ended import DoubleEnded
from logic.core.front import Front
from logic.core.results import Results


class AcDoubleEnded(DoubleEnded):
    name = "double_ended"
    never_trips = "on AC it only locates, and leaves the trip to the differential"

    def blocked(self) -> str | None:
        return too_slow(self.terminal.rate_hz) or super().blocked()

    def on_verdict(self, front: Front) -> Results:
        return None if too_slow(self.terminal.rate_hz) else super().on_verdict(front)
