"""The two-ended scheme: current differential by phase, on the readings of `logic.readings`.

With the charging current taken off, q_A + q_B is the fault current itself, on whatever phases, at whatever angle and
wherever on the line. A series capacitor adds nothing to it. A phase operates when

    |q_A + q_B| > pickup + slope·(the largest |q_A − q_B|/2 of any phase)

in the first and the last of three readings in a row, or in three of four. A stroke's charge falls within two.
"""

from collections import deque
from typing import TYPE_CHECKING

import numpy as np

from logic.elements.differential import Comparison
from logic.events import Reading
from logic.line.model import PHASES
from logic.readings import AC_WINDOW_MS
from logic.scan import Floats

if TYPE_CHECKING:
    from logic.context import Context

_FAULTED_SHARE = 0.15
_KEPT = 4


class AcDifferential(Comparison):
    name = "differential"

    def __init__(self, context: "Context") -> None:
        super().__init__(context)
        self._seen: deque[tuple[int, Floats, float]] = deque(maxlen=_KEPT)
        """Readings in a row: the time, the current lost by phase, and the limit."""
        self._told_ns = 0

    def compare(self, own: Reading, peer: Reading) -> None:
        settings, trips = self.settings, self.context.trips
        here, there = np.array(own.currents), np.array(peer.currents)
        sound = np.array([phase not in own.failed + peer.failed for phase in PHASES])
        # For a cycle after a trip it goes on, to name any phase that the fault has yet to show.
        fault = trips.fault_of(own.time_ns)
        naming = fault is not None and own.time_ns - (fault.trip_ns or 0) < 10**9 / self.context.line.frequency_hz
        lost = np.abs(here + there) * [naming or self.context.orders.can_trip(phase) for phase in PHASES] * sound
        pickup_pu = self.pickup_pu(own, peer)
        limit = pickup_pu + settings.slope * float((np.abs(here - there) * sound).max()) / 2
        if lost.max() > limit:
            self.context.readings.hurry()  # A fault that stands is no disturbance any more.
        if self._seen and not 0 < own.time_ns - self._seen[-1][0] <= 2 * AC_WINDOW_MS * 10**6:
            self._seen.clear()
        self._seen.append((own.time_ns, lost, limit))
        over = [(time_ns, each) for time_ns, each, least in self._seen if each.max() > least]
        if not over or lost.max() <= limit or own.time_ns - over[0][0] < 2 * AC_WINDOW_MS * 10**6:
            return
        # The first reading holds the front, which the modes carry to the two ends in different shares.
        most = np.max([each for time_ns, each, _ in self._seen if time_ns > over[0][0]], axis=0)
        phases = tuple(p for p, x in zip(PHASES, most, strict=True) if x > max(pickup_pu, _FAULTED_SHARE * most.max()))
        fresh = abs(own.time_ns - self._told_ns) > _KEPT * AC_WINDOW_MS * 10**6
        self._told_ns = own.time_ns
        missed = settings.mode == "trip" and any(map(self.context.orders.can_trip, phases))
        if fresh or missed or (fault and not set(phases) <= set(fault.faulted)):
            trips.back_up(self.name, phases, over[0][0])
            why = f"{', '.join(phases)}: current is lost along the line"
            self.tell("operated", why, lost_pu=float(lost.max()), lost_pu_limit=limit)
