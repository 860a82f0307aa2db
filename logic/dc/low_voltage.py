"""What the elements that watch a pole's low voltage share: they sleep until it falls, and work pole by pole."""

from typing import ClassVar

from logic.core.element import Element
from logic.core.kernels import LOW_VOLTAGE, STARTED
from logic.dc.history import DcHistory
from logic.line.model import POLES
from logic.sequences.machine import NEVER


class LowVoltageElement(Element):
    history: DcHistory
    needs_all_sensors = False
    look_ms: ClassVar[float]
    """Between its looks, each at the mean since the last."""

    def blocked(self) -> str | None:
        poles = [pole for pole in POLES if not self.terminal.sensors.trusts(pole)]
        return f"sensor has failed: blocked on {', '.join(poles)}" if poles else None

    def on_settings(self) -> None:
        self.on_detection(LOW_VOLTAGE)

    def on_detection(self, why: int) -> None:
        if why & (LOW_VOLTAGE | STARTED) and self.due == NEVER:
            self.due = self.history.n + self.history.samples(self.look_ms)
