"""Places a fault from this end alone, and estimates its resistance, a little at a time so that no trip waits."""

import math
from collections.abc import Iterator

import numpy as np

from logic.core.element import Element, Front
from logic.core.kernels import HELD
from logic.core.results import FaultData, Result, Results
from logic.core.terminal import Terminal
from logic.dc.front import DcFront
from logic.dc.history import DcHistory
from logic.events import Location, Method, PeerMessage, Shape
from logic.location.monitor import nearest_tower
from logic.location.single import Found, SingleEnded, Waves
from logic.sequences.machine import NEVER

_PAUSE_MS, _PAUSES = 0.1, 80
"""The work of a step grows with the line, and so does the pause after it: by a travel time over this many."""
_LEAD_RISES, _LOOK_TRAVELS, _TRAIL_RISES = 4, 2.02, 14
"""The look runs from so many rise times before the front to so many after a round trip and 1 %. Found by trial."""
_LEAST_POINTS = 90
"""On a short line the look still holds the 64 points that the fit of a ringing takes, with some to spare."""
_MOST_HELD = 0.02
"""With more than this share of the samples missing or bad, it gives no place. Found by trial."""
_NEAR_LAG_RISES, _NEAR_STEP = 5, 0.6
"""A fault may be near if its ground mode lags by no more, or, between poles, its wave is larger. Found by trial."""
_LEVEL_BINS = 1.5
"""A front's level is the median of three bins, so it stands for the middle of them."""
_LEAST_VOLTAGE_PU, _LEAST_ARRIVED = 0.05, 0.01
"""Floors under the two divisors of k, for a dead line and for a wave that has all but died away."""


class Locator(Element):
    name = "single_ended"
    history: DcHistory

    def __init__(self, terminal: Terminal) -> None:
        super().__init__(terminal)
        self._work: Iterator[int | Result] = iter(())
        self._work_due = NEVER
        self._front: DcFront | None = None
        self._weighed_km: float | None = None
        self._reflection: float | None = None
        self._made = 0, 0
        self._prepare()

    def on_verdict(self, front: DcFront) -> Results:
        first = self._front is None or not self._same_fault(front)
        if (
            front.shape in (Shape.STEP, Shape.WEAK)
            and front.poles
            and first
            and (not front.echo or self._front is None)
        ):
            self._front, self._work, self._weighed_km, self._reflection = front, self._locate(front), None, None
            self._work_due = self.history.n
            return self.on_due()
        return None

    def on_message(self, message: PeerMessage) -> None:
        if self._unweighed_km() is not None:  # Later, since this message has just cost a fit.
            self.due = min(self.due, self.history.n + self.history.hold)

    def reset(self) -> None:
        self.due = self._work_due = NEVER

    def on_due(self) -> Iterator[Result]:
        if self.history.n >= self._work_due:
            self._work_due = NEVER
            for step in self._work:
                if isinstance(step, int):
                    self._work_due = self.history.n + step
                    break
                yield step
        self.due = self._work_due
        yield from self._weigh()

    def _same_fault(self, front: Front) -> bool:
        assert self._front is not None
        return front.middle - self._front.middle < self.history.samples(self.terminal.settings.front.settle_ms)

    def _prepare(self) -> None:
        history = self.history
        self._lead = _LEAD_RISES * history.rise // history.stride
        look = history.samples(_LOOK_TRAVELS * self.line.travel_ms) + _TRAIL_RISES * history.rise
        self._count = max(look, _LEAST_POINTS * history.stride)
        if self._made != (history.stride, self._count):
            self._made = history.stride, self._count
            step_ms = history.stride / history.per_ms
            self._single = SingleEnded(self.terminal.sections, step_ms, self._count // history.stride + self._lead)

    def _locate(self, front: DcFront) -> Iterator[int | Result]:
        """Yields how many samples to wait for, and what it finds."""
        history = self.history
        pause = max(1, history.samples(_PAUSE_MS + self.line.travel_ms / _PAUSES))
        self._prepare()
        yield max(pause, front.middle + self._count - history.n)
        stride, one, voltage = history.stride, len(front.poles) == 1, max(_LEAST_VOLTAGE_PU, front.voltage)
        first, count = front.middle - self._lead * stride, self._lead + self._count // stride
        if history.means(first, 1, count * stride)[HELD, 0] > _MOST_HELD:
            yield self.restrain("too many samples are missing")
            return
        incident, outgoing = front.waves(first, first + count * stride - 1, stride)
        falls = (wave / -voltage for wave in (incident, outgoing, front.ground_outgoing(first, count, stride)))
        noise = front.edge_noise * math.sqrt(history.rise / stride / 2) / voltage
        step, lag_ms = min(1.0, front.level / voltage), front.lag_ms if one else None
        waves = Waves(
            next(falls), next(falls), next(falls), self._lead, history.rise / stride, step, lag_ms, front.close, noise
        )
        method: Method = "ringing"
        yield pause
        # The tail of a far front can pass for ringing, so something else must say that the fault may be near.
        near = (front.lag_ms or 0) <= _NEAR_LAG_RISES * history.rise / history.per_ms if one else step > _NEAR_STEP
        found = self._single.ringing(waves) if near else None
        if found is None:
            method, search = "single_ended", self._single.reflections(waves)
            try:
                while True:
                    next(search)
                    yield pause
            except StopIteration as done:
                found = done.value
        yield pause
        yield from self._report(front, method, found)

    def _report(self, front: Front, method: Method, found: Found | None) -> Iterator[Result]:
        terminal = self.terminal
        if found is None:
            yield self.restrain("no reflection stands out from the noise and the echoes of junctions")
            return
        doubt_km = math.hypot(found.uncertainty_km, terminal.settings.location.line_share * found.km)
        tower = nearest_tower(self.line, terminal.end, found.km)
        yield FaultData(front.arrival_ns, Location(method, found.km, doubt_km, tower, found.candidates))
        why = "by its ringing" if method == "ringing" else "ambiguous" if found.candidates else "by its reflections"
        yield self.report("located", why, None, distance_km=found.km, uncertainty_km=doubt_km)
        self._reflection, self._weighed_km = found.reflection, None

    def _unweighed_km(self) -> float | None:
        """The best place of the fault, unless the resistance has been worked out for it."""
        fault = self._front and self.terminal.fault_of(self._front.arrival_ns)
        km = fault.locations[0].km if fault and fault.locations else None
        return None if km == self._weighed_km else km

    def _weigh(self) -> Iterator[Result]:
        """The resistance, from the size k of the first wave: k = Z1/(Z1 + Z0 + 4R), or Z1/(Z1 + R) between poles."""
        front, terminal, km = self._front, self.terminal, self._unweighed_km()
        if front is None or km is None:
            return
        self._weighed_km = km
        history, sections = self.history, terminal.sections
        arrived = self._single.arriving(km, (history.rise + _LEVEL_BINS * history.bin) / history.stride)
        k = self._reflection or front.level / max(_LEAST_VOLTAGE_PU, front.voltage) / max(arrived, _LEAST_ARRIVED)
        section = sections[int(np.searchsorted(np.cumsum([s.length_km for s in sections[:-1]]), km))]
        z1, z0 = section.aerial.surge_ohm, section.ground.surge_ohm
        ohm = (z1 / k - z1 - z0) / 4 if len(front.poles) == 1 else z1 / k - z1
        yield FaultData(front.arrival_ns, None, {"resistance_ohm": round(max(0.0, ohm), 1)})
