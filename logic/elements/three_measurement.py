"""The wave protection with three measurements (Naidoo 2005, 2.1.4.2).

The pole-mode wave must have fallen from its value before the front by more than the threshold after 0.2, 0.5 and
0.7 ms. The first keeps out what comes through a reactor and the others a short stroke. Alone, it takes a long stroke
for a fault, and misses a high resistance.
"""

from logic.elements.base import FrontElement
from logic.kernels import U1, ZI1

_AFTER_MS = (0.2, 0.5, 0.7)


class ThreeMeasurement(FrontElement):
    name = "three_measurement"

    def wait(self) -> int:
        return max(2, self.scanner.samples(_AFTER_MS[-1]))

    def look(self) -> None:
        scanner, middle, width = self.scanner, self.front.middle, self.scanner.bin

        def wave(last: int) -> float:
            means = scanner.means(last - width + 1, 1, width)[:, 0]
            return float(scanner.polarity[0] * (means[U1] - means[ZI1]) / 2)

        before, limit = wave(middle - scanner.rise), self.settings.pickup_pu
        falls = {f"fall_{ms * 1e3:.0f}us_pu": before - wave(middle + max(1, scanner.samples(ms))) for ms in _AFTER_MS}
        objections = {
            f"the fall was too small after {ms} ms": x <= limit for ms, x in zip(_AFTER_MS, falls.values(), strict=True)
        }
        limits = {f"{name}_limit": limit for name in falls}
        self.conclude(self.front.start, objections, "the wave was large all three times", **falls, **limits)
