"""Voltage derivative protection (Naidoo 2005, 2.1.4.1), for each pole:

    ε = K1·dU/dt + K2·dI/dt > threshold          (1)

with K1 = −1 and K2 the surge impedance, which makes ε twice the fall of the incident wave whatever this end reflects.
dI/dt must be positive, into the line. Alone, it takes lightning for a fault, and misses a high resistance.
"""

import numpy as np

from logic.elements.base import FrontElement


class VoltageDerivative(FrontElement):
    name = "voltage_derivative"

    def wait(self) -> int:
        return 3 * self.scanner.rise

    def look(self) -> None:
        scanner, rise = self.scanner, self.scanner.rise
        voltages, currents = (x * scanner.polarity[:, None] for x in scanner.poles(scanner.n - 6 * rise + 1, 6, rise))
        sums = np.diff(scanner.z1_pu * currents - voltages) * scanner.per_ms / rise
        pole = int(sums.max(axis=1).argmax())
        epsilon, limit = float(sums[pole].max()), self.settings.pickup_pu_per_ms
        rose = float(currents[pole, -3:].max() - currents[pole, 0])
        objections = {"the voltage fell too slowly": epsilon <= limit, "the current turned towards the yard": rose <= 0}
        values = {"epsilon_pu_per_ms": epsilon, "epsilon_pu_per_ms_limit": limit, "current_pu": rose}
        self.conclude(self.front.start, objections, "the voltage fell fast and the current rose", **values)
