"""What the line differentials (87L) of AC and DC share."""

from logic.core.element import Element
from logic.core.readings import lumped
from logic.core.terminal import Terminal
from logic.events import Reading


class LineDifferential(Element):
    needs_all_sensors = False

    def __init__(self, terminal: Terminal, window_ms: float, base_ohm: float) -> None:
        super().__init__(terminal)
        ohm, ms = lumped(self.line, "aerial")
        self._most_charging_pu = min(1.0, self.history.samples(ms) / self.history.samples(window_ms)) * base_ohm / ohm
        """One end's share of it in one reading, if the voltage turns right round within the window."""

    def blocked(self) -> str | None:
        own, channel = self.terminal.sensors.conductors()[1], self.terminal.channel
        if own:
            return f"sensor of the current has failed: blocked on {', '.join(own)}"
        if (peer := channel.reading) and peer.failed and not channel.trouble():
            return f"sensor of the peer's current has failed: blocked on {', '.join(peer.failed)}"
        return channel.trouble()

    def pickup_pu(self, own: Reading, peer: Reading) -> float:
        """Raised by the most charging current that an end with a failed voltage sensor has left in."""
        left_in = (not own.compensated) + (not peer.compensated)
        return float(self.settings.pickup_pu + left_in * self._most_charging_pu)
