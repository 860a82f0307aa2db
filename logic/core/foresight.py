"""Tells the compiled step in advance what a fault would trip, and holds the engine to a trip that it has given so."""

from collections.abc import Sequence

from logic.core.front import Front
from logic.core.history import History
from logic.core.port import ANSWERS
from logic.core.trips import TripLogic
from logic.events import Poles


class Foresight:
    def __init__(self, history: History, trips: TripLogic, conductors: Poles) -> None:
        self._history, self._trips, self._conductors = history, trips, conductors
        self.stale = True
        """Something has happened that may change the answers."""

    def renew(self, fronts: Sequence[Front], able: bool) -> None:
        """`fronts` are those that are being judged. With no answers, the step leaves a trip to the engine."""
        history, trips = self._history, self._trips
        if self.stale and not trips.settling():
            # Timing may put a front a rise time earlier.
            waves_ns = history.now_ns - history.lag_ns, *(front.arrival_ns for front in fronts)
            self.stale = not able or trips.fault_of(min(waves_ns) - round(history.rise * history.period_ns)) is not None
            for bits in range(ANSWERS):
                history.port.answers[bits] = 0 if self.stale else self._bits(trips.would_trip(self._poles(bits)))
        elif self.stale:
            history.port.forget_answers()

    def uphold(self, bits: int) -> None:
        """The engine has followed the step to its trip, and has all but always given the same by now.

        But another element may have tripped the other pole in between, which makes the front an echo. The verdict on it
        was sound all the same, and its order has gone out.
        """
        if poles := self._trips.would_trip(self._poles(bits)):
            self._trips.back_up("wavefront", poles, self._history.now_ns)

    def _poles(self, bits: int) -> Poles:
        return tuple(pole for k, pole in enumerate(self._conductors) if bits >> k & 1)

    def _bits(self, poles: Poles) -> int:
        return sum(1 << self._conductors.index(pole) for pole in poles)
