"""Voltage derivative protection (Naidoo 2005, 2.1.4.1), for each pole:

    ε = K1·dU/dt + K2·dI/dt > threshold          (1)

with K1 = −1 and K2 the surge impedance, which makes ε twice the fall of the incident wave whatever this end reflects.
dI/dt must be positive, into the line. Alone, it takes lightning for a fault, and misses a high resistance.
"""

from operator import sub

from logic.elements.base import FrontElement
from logic.kernels import U0, U1, ZI0, ZI1


class VoltageDerivative(FrontElement):
    name = "voltage_derivative"

    def wait(self) -> int:
        return 3 * self.scanner.rise

    def look(self) -> None:
        scanner, rise = self.scanner, self.scanner.rise
        # In plain numbers, which for so few is several times quicker. A verdict may be waiting.
        m, sign, poles = scanner.means(scanner.n - 6 * rise + 1, 6, rise).tolist(), scanner.sign, []
        for ground in (sign, -sign):
            voltages = [sign * u1 + ground * u0 for u1, u0 in zip(m[U1], m[U0], strict=True)]
            currents = [
                sign * zi1 / scanner.z1_pu + ground * zi0 / scanner.z0_pu
                for zi1, zi0 in zip(m[ZI1], m[ZI0], strict=True)
            ]
            sums = [scanner.z1_pu * i - u for u, i in zip(voltages, currents, strict=True)]
            poles.append((max(map(sub, sums[1:], sums)) * scanner.per_ms / rise, max(currents[-3:]) - currents[0]))
        (epsilon, rose), limit = max(poles), self.settings.pickup_pu_per_ms
        objections = {"the voltage fell too slowly": epsilon <= limit, "the current turned towards the yard": rose <= 0}
        values = {"epsilon_pu_per_ms": epsilon, "epsilon_pu_per_ms_limit": limit, "current_pu": rose}
        self.conclude(self.front.start, objections, "the voltage fell fast and the current rose", **values)
