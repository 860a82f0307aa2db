"""What the line differentials (87L) of AC and DC share."""

from logic.core.element import Element
from logic.core.readings import lumped
from logic.core.terminal import Terminal
from logic.events import Reading


class LineDifferential(Element):
    needs_all_sensors = False

    def __init__(self, terminal: Terminal, base_ohm: float) -> None:
        super().__init__(terminal)
        ohm, self._travel_ms = lumped(self.line, "aerial")
        self._surge_pu = ohm / base_ohm

    def blocked(self) -> str | None:
        own, channel = self.terminal.sensors.conductors()[1], self.terminal.channel
        if own:
            return f"sensor of the current has failed: blocked on {', '.join(own)}"
        if (peer := channel.reading) and peer.failed and not channel.trouble():
            return f"sensor of the peer's current has failed: blocked on {', '.join(peer.failed)}"
        return channel.trouble()

    def left_in_pu(self, own: Reading, peer: Reading, window_ms: float) -> float:
        """The most charging current that ends with a failed voltage sensor have left in a reading."""
        return ((not own.compensated) + (not peer.compensated)) * self.charging_pu(window_ms)

    def charging_pu(self, window_ms: float) -> float:
        """What an end takes off if the voltage turns right round within the window."""
        return min(1.0, self._travel_ms / window_ms) / self._surge_pu
