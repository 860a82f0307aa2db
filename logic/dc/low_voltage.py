"""What the elements that watch a pole's low voltage share: they sleep until it falls, and work pole by pole."""

from typing import ClassVar

from logic.core.element import Element
from logic.core.kernels import LOW_VOLTAGE, STARTED
from logic.dc.history import DcHistory
from logic.line.model import POLES
from logic.sequences.machine import NEVER

_BRIDGED_MS = 30
"""A voltage that is low on both sides of a gap this short was low throughout: no converter is so quick."""


class LowVoltageElement(Element):
    history: DcHistory
    needs_all_sensors = False
    look_ms: ClassVar[float]
    """Between its looks, each at the mean since the last."""

    _looked_ns = 0

    def forget(self) -> None:
        """Starts its timers again."""
        raise NotImplementedError

    def reset(self) -> None:
        self.on_settings()

    def look(self) -> tuple[list[float], list[float]] | None:
        """Each pole's voltage and current, with its sign in service. None while the samples are in doubt."""
        history, count = self.history, self.history.samples(self.look_ms)
        if not history.armed or history.unbroken < count:
            return None
        if abs(history.now_ns - self._looked_ns) > (self.look_ms + _BRIDGED_MS) * 1e6:
            self.forget()
        self._looked_ns = history.now_ns
        sign, (voltages, currents) = history.sign, history.pole_means(history.n, count)
        return [sign * voltages[0], -sign * voltages[1]], [sign * currents[0], -sign * currents[1]]

    def blocked(self) -> str | None:
        poles = [pole for pole in POLES if not self.terminal.sensors.trusts(pole)]
        return f"sensor has failed: blocked on {', '.join(poles)}" if poles else None

    def on_settings(self) -> None:
        self.on_detection(LOW_VOLTAGE)

    def on_detection(self, why: int) -> None:
        if why & (LOW_VOLTAGE | STARTED) and self.due == NEVER:
            self.due = self.history.n + self.history.samples(self.look_ms)
