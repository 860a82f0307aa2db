"""An incremental-quantity distance element, for the near faults and those at voltage zero that make no usable wave.

The change of voltage at the reach point follows from this end's waves, Δv = b(t + τ) + f(t − τ). A fault beyond that
point can at most take away the voltage that was there. One before it makes Δv larger, by the drop of a current that
never flowed so far. So it operates when, for a whole millisecond,

    −Δv·sign(v) > margin·max|v| + floor.

The margin covers the overshoot of a ringing line, and shortens the reach as the source behind this end gets weaker.
A series capacitor charges and turns the voltage round, so with one the element gives up sooner.
"""

import numpy as np

from logic.ac.front import AcFront
from logic.ac.scanner import AcScanner
from logic.elements.base import Element
from logic.elements.front import Front
from logic.events import Shape

_LASTING_MS = 1.0
_FLOOR_PU = 0.1


class Incremental(Element):
    name = "incremental"
    urgent = True
    scanner: AcScanner

    def judged(self, front: Front) -> None:
        if isinstance(front, AcFront) and front.shape in (Shape.STEP, Shape.WEAK):
            self._front = front
            self.look()

    def look(self) -> None:
        scanner, front, sections = self.scanner, self._front, self.context.sections
        loops = front.loops()
        loops = (
            (loops - np.roll(loops, 1, axis=0)) / np.sqrt(3) if len(loops) == 3 else loops
        ) @ scanner.model.to_phases
        aerial, ground = (
            scanner.samples(self.settings.reach_share * sum(s.length_km / getattr(s, mode).km_per_ms for s in sections))
            for mode in ("aerial", "ground")
        )
        width, count = scanner.bin, max(2, scanner.samples(_LASTING_MS) // scanner.bin)
        first = scanner.n - ground - count * width + 1
        changes = [
            scanner.modal_waves(first + delay, count, width)[0] + scanner.modal_waves(first - delay, count, width)[1]
            for delay in (aerial, ground)
        ]
        change = loops @ np.vstack([changes[0][:2], changes[1][2:]])
        steady = loops @ scanner.steady_voltage(first, count, aerial, width)
        falls = (-change * np.sign(steady.mean(axis=1, keepdims=True))).min(axis=1)
        limits = self.settings.margin * np.abs(steady).max(axis=1) + _FLOOR_PU
        # Near a zero of the voltage, the change still holds the current that has built up: that is no measure of reach.
        growing = np.abs(steady[:, -1]) > 0.8 * np.abs(steady[:, 0])
        loop = int(np.where(growing, falls - limits, -np.inf).argmax())
        values = {"change_pu": float(falls[loop]), "change_pu_limit": float(limits[loop])}
        if growing[loop] and falls[loop] > limits[loop]:
            self.context.trips.operate(self.name, front.arrival_ns, front.poles, front.before)
            self.tell("operated", "more voltage was lost at the reach point than it had", **values)
        elif scanner.n - front.start < (0.2 if self.context.line.series_capacitors else 0.3) * scanner.cycle:
            self.due = scanner.n + count * width // 4 + 1
        else:
            self.tell("restrained", "the fault is beyond the reach", **values)
