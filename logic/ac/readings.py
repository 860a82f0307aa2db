"""An AC terminal's readings, each of 2 ms. Every ninth is sent, and every one while either end is disturbed."""

from collections.abc import Callable
from typing import Any

from logic.ac.history import RAW_CURRENTS, RAW_VOLTAGES
from logic.core.kernels import STARTED
from logic.core.readings import FAST_MS, PERIOD_MS, Readings
from logic.core.terminal import Terminal
from logic.events import PeerMessage, Poles

WINDOW_MS = FAST_MS
_QUIET_PERIOD_MS = 18
"""No multiple of half a cycle, at which every reading could fall on a zero of the fault current."""


class AcReadings(Readings):
    name, window = "readings", WINDOW_MS

    def __init__(self, terminal: Terminal, doubted: Callable[[], tuple[Poles, Poles]]) -> None:
        super().__init__(terminal, doubted)
        self._columns = list(zip(RAW_VOLTAGES, RAW_CURRENTS, ("aerial", "aerial", "ground"), strict=True))
        self._to_conductors = self.history.to_currents
        self._asked_until = self._hurried_until = 0

    def hurry(self) -> None:
        self._hurried_until = self.history.n + self.history.samples(PERIOD_MS)
        self._plan()

    def on_detection(self, why: int) -> None:
        if why & STARTED:
            self._plan()

    def on_message(self, message: PeerMessage) -> None:
        if message.reading and message.reading.disturbed:
            self._asked_until = self.history.n + self.history.samples(PERIOD_MS)
            self._plan()
        super().on_message(message)

    @property
    def _disturbed(self) -> bool:
        return bool(self.history.direction or self.history.n < self._hurried_until)

    def _period_ms(self) -> int:
        return WINDOW_MS if self._disturbed or self.history.n < self._asked_until else _QUIET_PERIOD_MS

    def _marks(self, currents: tuple[float, ...]) -> dict[str, Any]:
        return {"excused": (), "disturbed": self._disturbed}
