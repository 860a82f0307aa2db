"""A DC terminal's readings: the mean of each 20 ms, and a blocking signal for the peer's undervoltage element."""

from collections.abc import Callable
from typing import Any

import numpy as np

from logic.core.kernels import U0, U1, ZI0, ZI1
from logic.core.readings import PERIOD_MS, Readings
from logic.core.terminal import Terminal
from logic.events import Poles


def converter_blocked(terminal: Terminal, pole: str) -> bool:
    """Whether the plant's report explains a low voltage. A blocked VSC does not: it goes on feeding a fault."""
    return pole in terminal.plant().blocked and terminal.line.line_commutated


class DcReadings(Readings):
    name, window = "readings", PERIOD_MS

    def __init__(self, terminal: Terminal, doubted: Callable[[], tuple[Poles, Poles]]) -> None:
        super().__init__(terminal, doubted)
        self._columns = (U1, ZI1, "aerial"), (U0, ZI0, "ground")
        self._to_conductors = np.array([[1, 1], [-1, 1]]) / [self.history.z1_pu, self.history.z0_pu]

    def _marks(self, currents: tuple[float, ...]) -> dict[str, Any]:
        """A pole that takes current from the line at a low voltage has lost that voltage in this station."""
        least, behind = self.terminal.settings.undervoltage.current_pu, self.history.direction < 0
        signed = zip(self.line.conductors, currents, self.history.polarity.tolist(), strict=True)
        own = (p for p, i, sign in signed if i * sign < -least or behind or converter_blocked(self.terminal, p))
        return {"excused": tuple(own)}
