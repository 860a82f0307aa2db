"""The wavelet boundary element (Shu, Tian and Dai): K_q of the aerial voltage, (5)–(6), above its threshold.

The reactor and filter strip the detail from whatever comes through them; `logic.line.boundary` has the equation and
derives the threshold. Alone, it takes lightning and switching on the line side of a reactor for a fault.
"""

import math

from logic.elements.base import FrontElement
from logic.kernels import U1
from logic.line import boundary


class Wavelet(FrontElement):
    name = "wavelet"

    def wait(self) -> int:
        return self.scanner.samples(self.settings.window_ms)

    def look(self) -> None:
        scanner = self.scanner
        lead = max(2, scanner.samples(boundary.LEAD_MS))
        first = self.front.middle - lead
        voltage = scanner.means(first, scanner.n - first + 1)[U1]
        # From the noise of the edge, which is half a difference of two means, to that of one sample of the voltage.
        noise = 3 * math.sqrt(scanner.rise) * self.front.edge_noise
        found = boundary.ratio(voltage - voltage[: lead // 2].mean(), self.context.rate_hz, noise)
        objections = {"too little detail: it came through a reactor": found <= self.settings.ratio}
        self.conclude(self.front.start, objections, "rich in detail", ratio=found, ratio_limit=self.settings.ratio)
