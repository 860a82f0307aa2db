"""The one-terminal element of França et al. (2023): the fault is on the line if the first two waves come

    2 ≤ k_F2 − k_F1 < ⌊2·d·f_s/c⌋          (40)

samples apart. The second wave of anything outside has run the line twice, and no wave outruns light.

He gives no detector. This one takes a wave to be a peak in the curvature of the incident aerial wave, which this
end's filter cannot ring, standing clear of the noise and of the tail of the wave before. Alone, it takes lightning
for a fault.
"""

import math
from typing import Any

from logic.core.element import Basis, ElementSettings, Front, FrontElement, setting
from logic.core.results import Results
from logic.dc.history import DcHistory
from logic.dc.settings import lcc_mode
from logic.events import Shape
from logic.line.zones import LIGHT_KM_PER_S, least_rate_hz
from logic.location.correlate import increments

_WAVE_RISES = 3
"""A wave can be judged so many rise times after it came. Found by trial."""
_LOOKS, _LOOKS_AT_LOW_RATE = 2, 6
"""How often in a hold it looks for the second wave: more often where a rise is only two samples. Found by trial."""
_MARGIN_WIDTHS = 7
"""The search reads so many widths of a change before its start, for the tail of the wave before. Found by trial."""
_NOISE_MARGIN, _TAIL_SHARE, _TAIL_WIDTHS = 2, 0.3, 3
"""A wave must be this many times the noise, and this share of the tail up to so many widths back. Found by trial."""


class OneTerminal(FrontElement):
    urgent = False
    history: DcHistory

    class Settings(ElementSettings):
        share: float = setting(0.02, 0.005, 1, "least size of the second wave, over the first")

    @classmethod
    def derive(cls, basis: Basis) -> dict[str, Any]:
        return {
            "mode": lcc_mode(basis.line, overhead_only=True) if basis.rate_hz >= least_rate_hz(basis.line) else "off"
        }

    @classmethod
    def check(cls, basis: Basis, settings: Any) -> None:
        if settings.mode != "off" and basis.rate_hz < (least_hz := least_rate_hz(basis.line)):
            raise ValueError(f"one_terminal needs {least_hz:.0f} Hz or more on this line, by França's (41)")

    def wait(self) -> int:
        self._searched = 0
        return _WAVE_RISES * self.history.rise

    def on_front(self, front: Front) -> Results:
        history = self.history
        most = math.floor(2 * self.line.length_km * self.terminal.rate_hz / LIGHT_KM_PER_S)
        second = self._second_wave()
        if second is None and history.n - front.middle < most + _WAVE_RISES * history.rise:
            looks = _LOOKS_AT_LOW_RATE if history.rise == 2 else _LOOKS
            self.due = history.n + max(2, history.hold // looks)
            return None
        apart = most if second is None else second
        restraints = {
            "the first change was no incident wave": front.shape in (Shape.RAMP, Shape.REVERSE),
            "the second wave took a round trip of the line, or never came": apart >= most,
        }
        return self.conclude(
            front.start, restraints, "the second wave came from within the line", apart=apart, apart_limit=most
        )

    def _second_wave(self) -> int | None:
        """How many samples after the first."""
        history, front = self.history, self.front
        width = max(1, history.rise // 2)
        begin = max(2, 2 * width, self._searched)
        margin = _MARGIN_WIDTHS * width
        first = front.middle + begin - margin
        steps = increments(history.waves(first, history.n)[0], width).tolist()
        # Element k of `steps` is the change that is centred on sample first + k + width.
        least = max(self.settings.share * front.edge, _NOISE_MARGIN * front.noise * math.sqrt(history.rise / width))
        for k in range(margin - width, len(steps) - width):
            here = steps[k]
            earlier, later = steps[k - 2 * width], steps[k + width]
            if not (abs(here - earlier) > least and (here - earlier) * here > 0):
                continue
            tail = max(map(abs, steps[k - _TAIL_WIDTHS * width : k - width]))
            stands_out = abs(here) > max(least, _TAIL_SHARE * tail)
            if stands_out and abs(here) >= max(abs(later), abs(steps[k + 1]), abs(steps[k - 1])):
                return first + k + width - 1 - front.middle
        self._searched = max(begin, first + len(steps) - front.middle)
        return None
