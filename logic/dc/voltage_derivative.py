"""Voltage derivative protection (Naidoo 2005, 2.1.4.1), for each pole:

    ε = K1·dU/dt + K2·dI/dt > threshold          (1)

with K1 = −1 and K2 the surge impedance, which makes ε twice the fall of the incident wave whatever this end reflects.
dI/dt must be positive, into the line. Alone, it takes lightning for a fault, and misses a high resistance.
"""

from operator import sub
from typing import Any

from pydantic import Field

from logic.core.element import Basis, ElementSettings, Front, FrontElement
from logic.core.kernels import U0, U1, ZI0, ZI1
from logic.core.results import Results
from logic.dc.history import DcHistory
from logic.dc.settings import lcc_mode
from logic.line.boundary import through_ms

_MARGIN = 1.2
"""Over what a short circuit beyond the far reactor can give, once doubled at this end."""
_RISES = 3
"""It looks for the steepest change within so many rise times on either side of the front."""


class VoltageDerivative(FrontElement):
    history: DcHistory

    class Settings(ElementSettings):
        pickup_pu_per_ms: float = Field(gt=0, le=1000, description="pickup of ε = −dU/dt + Z·dI/dt, Naidoo (1)")

    @classmethod
    def derive(cls, basis: Basis) -> dict[str, Any]:
        pickup = min(1000, 2 * _MARGIN / through_ms(basis.line, basis.end))
        return {"mode": lcc_mode(basis.line), "pickup_pu_per_ms": pickup}

    def wait(self) -> int:
        return _RISES * self.history.rise

    def on_front(self, front: Front) -> Results:
        history, rise = self.history, self.history.rise
        # In plain numbers, which for so few is several times quicker.
        m, sign, poles = history.means(history.n - 2 * _RISES * rise + 1, 2 * _RISES, rise).tolist(), history.sign, []
        for ground in (sign, -sign):
            voltages = [sign * u1 + ground * u0 for u1, u0 in zip(m[U1], m[U0], strict=True)]
            currents = [
                sign * zi1 / history.z1_pu + ground * zi0 / history.z0_pu
                for zi1, zi0 in zip(m[ZI1], m[ZI0], strict=True)
            ]
            sums = [history.z1_pu * i - u for u, i in zip(voltages, currents, strict=True)]
            poles.append((max(map(sub, sums[1:], sums)) * history.per_ms / rise, max(currents[-_RISES:]) - currents[0]))
        (epsilon, rose), limit = max(poles), self.settings.pickup_pu_per_ms
        restraints = {"the voltage fell too slowly": epsilon <= limit, "the current turned towards the yard": rose <= 0}
        values = {"epsilon_pu_per_ms": epsilon, "epsilon_pu_per_ms_limit": limit, "current_pu": rose}
        return self.conclude(front.start, restraints, "the voltage fell fast and the current rose", **values)
