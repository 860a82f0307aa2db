"""The one-terminal element of França et al. (2023): the fault is on the line if the first two waves come

    2 ≤ k_F2 − k_F1 < ⌊2·d·f_s/c⌋          (40)

samples apart. The second wave of anything outside has run the line twice, and no wave outruns light.

He gives no detector. This one takes a wave to be a peak in the curvature of the incident aerial wave, which this
end's filter cannot ring, standing clear of the noise and of the tail of the wave before. Alone, it takes lightning
for a fault.
"""

import math

from logic.elements.base import FrontElement
from logic.events import Shape
from logic.line.zones import LIGHT_KM_PER_S
from logic.location.correlate import increments


class OneTerminal(FrontElement):
    name = "one_terminal"
    urgent = False

    def wait(self) -> int:
        self._searched = 0
        return 3 * self.scanner.rise

    def look(self) -> None:
        scanner, front = self.scanner, self.front
        most = math.floor(2 * self.context.line.length_km * self.context.rate_hz / LIGHT_KM_PER_S)
        second = self._second_wave()
        if second is None and scanner.n - front.middle < most + 3 * scanner.rise:
            self.due = scanner.n + max(2, scanner.hold // 6 if scanner.rise == 2 else scanner.hold // 2)
            return
        apart = most if second is None else second
        objections = {
            "the first change was no incident wave": front.shape in (Shape.RAMP, Shape.REVERSE),
            "the second wave took a round trip of the line, or never came": apart >= most,
        }
        self.conclude(
            front.start, objections, "the second wave came from within the line", apart=apart, apart_limit=most
        )

    def _second_wave(self) -> int | None:
        """How many samples after the first."""
        scanner, front = self.scanner, self.front
        width = max(1, scanner.rise // 2)
        begin = max(2, 2 * width, self._searched)
        margin = 7 * width
        first = front.middle + begin - margin
        steps = increments(scanner.waves(first, scanner.n)[0], width).tolist()
        # Element k of `steps` is the change that is centred on sample first + k + width.
        least = max(self.settings.share * front.edge, 2 * front.noise * math.sqrt(scanner.rise / width))
        for k in range(margin - width, len(steps) - width):
            here = steps[k]
            earlier, later = steps[k - 2 * width], steps[k + width]
            stands_out = abs(here - earlier) > least and abs(here) > max(
                least, 0.3 * max(map(abs, steps[k - 3 * width : k - width]))
            )
            if (
                stands_out
                and (here - earlier) * here > 0
                and abs(here) >= max(abs(later), abs(steps[k + 1]), abs(steps[k - 1]))
            ):
                return first + k + width - 1 - front.middle
        self._searched = max(begin, first + len(steps) - front.middle)
        return None
