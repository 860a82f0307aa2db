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
from logic.ac.history import AcHistory
from logic.core.element import Element, ElementSettings, setting
from logic.core.results import Results, WaveTrip
from logic.events import Shape

_LASTING_MS, _LOOKS = 1.0, 4
"""How long the change must last, and how often it is looked at in that time. Found by trial."""
_FLOOR_PU = 0.1
"""What keeps the limit up at a zero of the voltage. Found by trial."""
_NOT_FALLING = 0.8
"""A loop counts while its voltage keeps this share of its size through that time. Found by trial."""
_WATCH_CYCLES, _COMPENSATED_WATCH_CYCLES = 0.3, 0.2
"""When it gives up: without a series capacitor, and with one. Found by trial."""


class Incremental(Element):
    urgent = True
    history: AcHistory

    class Settings(ElementSettings):
        reach_share: float = setting(0.85, 0.1, 0.95, "reach, as a share of the line")
        margin: float = setting(1.4, 1.05, 3, "the change at the reach point must be this many times its voltage")

    def on_verdict(self, front: AcFront) -> Results:
        if front.shape in (Shape.STEP, Shape.WEAK):
            self._front = front
            return self.on_due()
        return None

    def on_due(self) -> Results:
        history, front, sections = self.history, self._front, self.terminal.sections
        loops = front.loops()
        loops = (
            (loops - np.roll(loops, 1, axis=0)) / np.sqrt(3) if len(loops) == 3 else loops
        ) @ history.model.to_phases
        aerial, ground = (
            history.samples(self.settings.reach_share * sum(s.length_km / getattr(s, mode).km_per_ms for s in sections))
            for mode in ("aerial", "ground")
        )
        width, count = history.bin, max(2, history.samples(_LASTING_MS) // history.bin)
        first = history.n - ground - count * width + 1
        changes = [
            history.modal_waves(first + delay, count, width)[0] + history.modal_waves(first - delay, count, width)[1]
            for delay in (aerial, ground)
        ]
        change = loops @ np.vstack([changes[0][:2], changes[1][2:]])
        steady = loops @ history.steady_voltage(first, count, aerial, width)
        falls = (-change * np.sign(steady.mean(axis=1, keepdims=True))).min(axis=1)
        limits = self.settings.margin * np.abs(steady).max(axis=1) + _FLOOR_PU
        # Near a zero of the voltage, the change still holds the current that has built up: that is no measure of reach.
        growing = np.abs(steady[:, -1]) > _NOT_FALLING * np.abs(steady[:, 0])
        loop = int(np.where(growing, falls - limits, -np.inf).argmax())
        values = {"change_pu": float(falls[loop]), "change_pu_limit": float(limits[loop])}
        if growing[loop] and falls[loop] > limits[loop]:
            trip = WaveTrip(front.arrival_ns, front.poles, front.before)
            return self.report("operated", "more voltage was lost at the reach point than it had", trip, **values)
        cycles = _COMPENSATED_WATCH_CYCLES if self.line.series_capacitors else _WATCH_CYCLES
        if history.n - front.start < cycles * history.cycle:
            self.due = history.n + count * width // _LOOKS + 1
            return None
        return self.restrain("the fault is beyond the reach", **values)
