"""The wavelet boundary element (Shu, Tian and Dai): K_q of the aerial voltage, (5)–(6), above its threshold.

The reactor and filter strip the detail from whatever comes through them; `logic.line.boundary` has the equation and
derives the threshold. Alone, it takes lightning and switching on the line side of a reactor for a fault.
"""

import math
from typing import Any

from pydantic import Field

from logic.core.element import Basis, ElementSettings, Front, FrontElement, setting
from logic.core.kernels import U1
from logic.core.results import Results
from logic.dc.history import DcHistory
from logic.dc.settings import lcc_mode
from logic.line import boundary
from logic.line.model import other_end

_SAMPLE_NOISE = 3
"""From the noise of the edge, which is half a difference of two means, to that of a sample of the voltage, and more."""


class Wavelet(FrontElement):
    history: DcHistory

    class Settings(ElementSettings):
        window_ms: float = setting(2, 1, 10, "data after the front")
        ratio: float = Field(gt=0, le=100, description="pickup of the wavelet's detail over its approximation, K_q")

    @classmethod
    def derive(cls, basis: Basis) -> dict[str, Any]:
        line, end, rate_hz, front = basis
        far, surge_ohm = line.ends[other_end(end)], line.sections_from(end)[-1].aerial.surge_ohm
        return {"mode": lcc_mode(line), "ratio": boundary.threshold(far, surge_ohm, front.rise_us, rate_hz)}

    def wait(self) -> int:
        return self.history.samples(self.settings.window_ms)

    def on_front(self, front: Front) -> Results:
        history = self.history
        lead = max(2, history.samples(boundary.LEAD_MS))
        first = front.middle - lead
        voltage = history.means(first, history.n - first + 1)[U1]
        noise = _SAMPLE_NOISE * math.sqrt(history.rise) * front.edge_noise
        found = boundary.ratio(voltage - voltage[: lead // 2].mean(), self.terminal.rate_hz, noise)
        restraints = {"too little detail: it came through a reactor": found <= self.settings.ratio}
        return self.conclude(front.start, restraints, "rich in detail", ratio=found, ratio_limit=self.settings.ratio)
