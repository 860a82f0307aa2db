"""Places a fault from this end alone, and estimates its resistance, a little at a time so that no trip waits."""

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from logic.elements.base import Element
from logic.elements.front import Front
from logic.elements.wavefront import DcFront
from logic.events import Location, Method, PeerMessage, Shape
from logic.kernels import HELD
from logic.location.monitor import nearest_tower
from logic.location.single import Found, SingleEnded, Waves
from logic.sequences.machine import NEVER

if TYPE_CHECKING:
    from logic.context import Context

_PAUSE_MS, _PAUSES = 0.1, 80
"""The work of a step grows with the line, and so does the pause after it: by a travel time over this many."""


class Locator(Element):
    name = "single_ended"

    def __init__(self, context: "Context") -> None:
        super().__init__(context)
        self._work: Iterator[int] = iter(())
        self._work_due = NEVER
        self._front: DcFront | None = None
        self._weighed_km: float | None = None
        self._reflection: float | None = None
        self._made = 0, 0
        self._prepare()

    def judged(self, front: Front) -> None:
        assert isinstance(front, DcFront)
        first = self._front is None or not self._same_fault(front)
        if (
            front.shape in (Shape.STEP, Shape.WEAK)
            and front.poles
            and first
            and (not front.echo or self._front is None)
        ):
            self._front, self._work, self._weighed_km, self._reflection = front, self._locate(front), None, None
            self._work_due = self.scanner.n
            self.look()

    def receive(self, message: PeerMessage) -> None:
        if self._unweighed_km() is not None:  # Later, since this message has just cost a fit.
            self.due = min(self.due, self.scanner.n + self.scanner.hold)

    def abandon(self) -> None:
        self.due = self._work_due = NEVER

    def look(self) -> None:
        if self.scanner.n >= self._work_due:
            self._work_due = NEVER
            if wait := next(self._work, 0):
                self._work_due = self.scanner.n + wait
        self.due = self._work_due
        self._weigh()

    def _same_fault(self, front: Front) -> bool:
        assert self._front is not None
        return front.middle - self._front.middle < self.scanner.samples(self.context.settings.front.settle_ms)

    def _prepare(self) -> None:
        scanner = self.scanner
        self._lead = 4 * scanner.rise // scanner.stride
        self._count = max(scanner.samples(2.02 * self.context.line.travel_ms) + 14 * scanner.rise, 90 * scanner.stride)
        if self._made != (scanner.stride, self._count):
            self._made = scanner.stride, self._count
            step_ms = scanner.stride / scanner.per_ms
            self._single = SingleEnded(self.context.sections, step_ms, self._count // scanner.stride + self._lead)

    def _locate(self, front: DcFront) -> Iterator[int]:
        """Yields how many samples to wait for."""
        scanner = self.scanner
        pause = max(1, scanner.samples(_PAUSE_MS + self.context.line.travel_ms / _PAUSES))
        self._prepare()
        yield max(pause, front.middle + self._count - scanner.n)
        stride, one, voltage = scanner.stride, len(front.poles) == 1, max(0.05, front.voltage)
        first, count = front.middle - self._lead * stride, self._lead + self._count // stride
        if scanner.means(first, 1, count * stride)[HELD, 0] > 0.02:
            self.tell("restrained", "too many samples are missing")
            return
        incident, outgoing = front.waves(first, first + count * stride - 1, stride)
        falls = (wave / -voltage for wave in (incident, outgoing, front.ground_outgoing(first, count, stride)))
        noise = front.edge_noise * math.sqrt(scanner.rise / stride / 2) / voltage
        step, lag_ms = min(1.0, front.level / voltage), front.lag_ms if one else None
        waves = Waves(
            next(falls), next(falls), next(falls), self._lead, scanner.rise / stride, step, lag_ms, front.close, noise
        )
        method: Method = "ringing"
        yield pause
        # The tail of a far front can pass for ringing, so something else must say that the fault may be near.
        near = (front.lag_ms or 0) <= 5 * scanner.rise / scanner.per_ms if one else step > 0.6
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
        self._report(front, method, found)

    def _report(self, front: Front, method: Method, found: Found | None) -> None:
        context = self.context
        if found is None:
            self.tell("restrained", "no reflection stands out from the noise and the echoes of junctions")
            return
        doubt_km = math.hypot(found.uncertainty_km, context.settings.location.line_share * found.km)
        tower = nearest_tower(context.line, context.end, found.km)
        context.trips.locate(front.arrival_ns, Location(method, found.km, doubt_km, tower, found.candidates))
        why = "by its ringing" if method == "ringing" else "ambiguous" if found.candidates else "by its reflections"
        self.tell("located", why, distance_km=found.km, uncertainty_km=doubt_km)
        self._reflection, self._weighed_km = found.reflection, None

    def _unweighed_km(self) -> float | None:
        """The best place of the fault, unless the resistance has been worked out for it."""
        fault = self._front and self.context.trips.fault_of(self._front.arrival_ns)
        km = fault.locations[0].km if fault and fault.locations else None
        return None if km == self._weighed_km else km

    def _weigh(self) -> None:
        """The resistance, from the size k of the first wave: k = Z1/(Z1 + Z0 + 4R), or Z1/(Z1 + R) between poles."""
        front, context, km = self._front, self.context, self._unweighed_km()
        if front is None or km is None:
            return
        self._weighed_km = km
        scanner, sections = self.scanner, context.sections
        arrived = self._single.arriving(km, (scanner.rise + 1.5 * scanner.bin) / scanner.stride)
        k = self._reflection or front.level / max(0.05, front.voltage) / max(arrived, 0.01)
        section = sections[int(np.searchsorted(np.cumsum([s.length_km for s in sections[:-1]]), km))]
        z1, z0 = section.aerial.surge_ohm, section.ground.surge_ohm
        ohm = (z1 / k - z1 - z0) / 4 if len(front.poles) == 1 else z1 / k - z1
        context.trips.amend(front.arrival_ns, resistance_ohm=round(max(0.0, ohm), 1))
