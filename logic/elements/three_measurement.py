"""The wave protection with three measurements (Naidoo 2005, 2.1.4.2).

The pole-mode wave must have fallen from its value before the front by more than the threshold after 0.2, 0.5 and
0.7 ms. The first keeps out what comes through a reactor and the others a short stroke. Alone, it takes a long stroke
for a fault, and misses a high resistance.
"""

from logic.elements.base import FrontElement

_AFTER_MS = (0.2, 0.5, 0.7)
_LOOKS = [(ms, f"fall_{ms * 1e3:.0f}us_pu", f"the fall was too small after {ms} ms") for ms in _AFTER_MS]


class ThreeMeasurement(FrontElement):
    name = "three_measurement"

    def wait(self) -> int:
        return max(2, self.scanner.samples(_AFTER_MS[-1]))

    def look(self) -> None:
        scanner, middle, width, sign = self.scanner, self.front.middle, self.scanner.bin, self.scanner.sign

        def wave(last: int) -> float:
            return scanner.waves(last - width + 1, last, width, sign)[0].item()

        before, limit = wave(middle - scanner.rise), self.settings.pickup_pu
        falls = {name: before - wave(middle + max(1, scanner.samples(ms))) for ms, name, _ in _LOOKS}
        objections = {objection: falls[name] <= limit for _, name, objection in _LOOKS}
        limits = {f"{name}_limit": limit for name in falls}
        self.conclude(self.front.start, objections, "the wave was large all three times", **falls, **limits)
