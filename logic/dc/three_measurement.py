"""The wave protection with three measurements (Naidoo 2005, 2.1.4.2).

The pole-mode wave must have fallen from its value before the front by more than the threshold after 0.2, 0.5 and
0.7 ms. The first keeps out what comes through a reactor and the others a short stroke. Alone, it takes a long stroke
for a fault, and misses a high resistance.
"""

import math
from typing import Any

from pydantic import Field

from logic.core.element import Basis, ElementSettings, Front, FrontElement
from logic.core.results import Results
from logic.dc.history import DcHistory
from logic.dc.settings import lcc_mode
from logic.line.boundary import through_ms

_AFTER_MS = (0.2, 0.5, 0.7)
_LOOKS = [(ms, f"fall_{ms * 1e3:.0f}us_pu", f"the fall was too small after {ms} ms") for ms in _AFTER_MS]
_MARGIN = 1.2
"""Over what a short circuit beyond the far reactor can give by the first measurement."""


class ThreeMeasurement(FrontElement):
    history: DcHistory

    class Settings(ElementSettings):
        pickup_pu: float = Field(gt=0, le=4, description="least fall of the wave after 0.2, 0.5 and 0.7 ms")

    @classmethod
    def derive(cls, basis: Basis) -> dict[str, Any]:
        beyond_pu = -math.expm1(-_AFTER_MS[0] / through_ms(basis.line, basis.end))
        return {"mode": lcc_mode(basis.line), "pickup_pu": max(basis.front.pickup_pu, _MARGIN * beyond_pu)}

    def wait(self) -> int:
        return max(2, self.history.samples(_AFTER_MS[-1]))

    def on_front(self, front: Front) -> Results:
        history, middle, width, sign = self.history, front.middle, self.history.bin, self.history.sign

        def wave(last: int) -> float:
            return history.waves(last - width + 1, last, width, sign)[0].item()

        before, limit = wave(middle - history.rise), self.settings.pickup_pu
        falls = {name: before - wave(middle + max(1, history.samples(ms))) for ms, name, _ in _LOOKS}
        restraints = {restraint: falls[name] <= limit for _, name, restraint in _LOOKS}
        limits = {f"{name}_limit": limit for name in falls}
        return self.conclude(front.start, restraints, "the wave was large all three times", **falls, **limits)
