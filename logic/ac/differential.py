"""Line current differential (87L) by phase, on the readings of `logic.core.readings`.

With the charging current taken off, q_A + q_B is the fault current itself, on whatever phases, at whatever angle and
wherever on the line. A series capacitor adds nothing to it. A phase operates when

    |q_A + q_B| > pickup + slope·(the largest |q_A − q_B|/2 of any phase)

in the first and the last of three readings in a row, or in three of four. A stroke's charge falls within two.
"""

from collections import deque
from collections.abc import Iterator

import numpy as np

from logic.ac.readings import WINDOW_MS
from logic.core.differential import LineDifferential
from logic.core.element import ElementSettings, setting
from logic.core.results import BackUpTrip, FastReadings, Result
from logic.core.terminal import Terminal
from logic.events import Reading
from logic.line.arrays import Floats
from logic.line.model import PHASES

_FAULTED_SHARE = 0.15
"""A phase is named if it loses this share of what the worst one does. Found by trial."""
_KEPT = 4
"""Readings, for the rule of three in four."""
_LONGEST_GAP_NS = 2 * WINDOW_MS * 10**6
"""Readings are still in a row if one between them is missing."""
_STROKE_NS = 2 * WINDOW_MS * 10**6
"""From the first reading to the third, which a stroke's charge does not reach."""


class AcDifferential(LineDifferential):
    name = "differential"

    class Settings(ElementSettings):
        pickup_pu: float = setting(0.15, 0.01, 4, "pickup of the current that is lost along the line")
        slope: float = setting(0.15, 0, 1, "restraint: added to the pickup, as a share of the through current")

    def __init__(self, terminal: Terminal) -> None:
        super().__init__(terminal, terminal.history.volts / terminal.history.amps)
        self._seen: deque[tuple[int, Floats, float]] = deque(maxlen=_KEPT)
        """Readings in a row: the time, the current lost by phase, and the limit."""
        self._told_ns = 0

    def on_readings(self, own: Reading, peer: Reading) -> Iterator[Result]:
        settings = self.settings
        here, there = np.array(own.currents), np.array(peer.currents)
        sound = np.array([phase not in own.failed + peer.failed for phase in PHASES])
        # For a cycle after a trip it goes on, to name any phase that the fault has yet to show.
        fault = self.terminal.fault_of(own.time_ns)
        naming = fault is not None and own.time_ns - (fault.trip_ns or 0) < 10**9 / self.line.frequency_hz
        lost = np.abs(here + there) * [naming or self.terminal.can_trip(phase) for phase in PHASES] * sound
        pickup_pu = settings.pickup_pu + self.left_in_pu(own, peer, WINDOW_MS)
        limit = pickup_pu + settings.slope * float((np.abs(here - there) * sound).max()) / 2
        if lost.max() > limit:
            yield FastReadings()  # A fault that stands is no disturbance any more.
        if self._seen and not 0 < own.time_ns - self._seen[-1][0] <= _LONGEST_GAP_NS:
            self._seen.clear()
        self._seen.append((own.time_ns, lost, limit))
        over = [(time_ns, each) for time_ns, each, least in self._seen if each.max() > least]
        if not over or lost.max() <= limit or own.time_ns - over[0][0] < _STROKE_NS:
            return
        # The first reading holds the front, which the modes carry to the two ends in different shares.
        most = np.max([each for time_ns, each, _ in self._seen if time_ns > over[0][0]], axis=0)
        phases = tuple(p for p, x in zip(PHASES, most, strict=True) if x > max(pickup_pu, _FAULTED_SHARE * most.max()))
        fresh = abs(own.time_ns - self._told_ns) > _KEPT * WINDOW_MS * 10**6
        self._told_ns = own.time_ns
        missed = settings.mode == "trip" and any(map(self.terminal.can_trip, phases))
        if fresh or missed or (fault and not set(phases) <= set(fault.faulted)):
            yield BackUpTrip(phases, over[0][0])
            why = f"{', '.join(phases)}: current is lost along the line"
            yield self.report("operated", why, None, lost_pu=float(lost.max()), lost_pu_limit=limit)
