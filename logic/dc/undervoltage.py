"""Undervoltage (27) in stages, with blocking from the peer (Naidoo 2005, 2.1.4.4).

A stage runs while a pole's voltage is below its level and this end feeds current into that pole. Whatever is wrong in
a converter station lowers the voltage too, so the stages stand still while either station knows the cause to be its
own. With no peer to say so, they wait long enough for the far converter's own protection.
"""

from collections.abc import Iterator

from pydantic import Field

from logic.core.element import ElementSettings, setting
from logic.core.results import BackUpTrip, Result
from logic.core.terminal import Terminal
from logic.dc.low_voltage import LowVoltageElement
from logic.dc.readings import converter_blocked
from logic.line.model import POLES
from logic.line.schema import Table
from logic.sequences.line import State


class Stage(Table):
    below_pu: float = setting(None, 0.05, 0.95, "pole voltage")
    delay_ms: float = setting(None, 20, 60_000, "how long it must stay below")


class Undervoltage(LowVoltageElement):
    look_ms = 10

    class Settings(ElementSettings):
        stages: tuple[Stage, ...] = Field(
            (Stage(below_pu=0.25, delay_ms=150), Stage(below_pu=0.45, delay_ms=300), Stage(below_pu=0.6, delay_ms=700)),
            min_length=1,
            max_length=4,
            description="a deeper sag waits less",
        )
        alone_ms: float = setting(500, 0, 60_000, "extra delay when there is no channel")
        current_pu: float = setting(0.05, 0.01, 2, "least current that this end must feed")

    def __init__(self, terminal: Terminal) -> None:
        super().__init__(terminal)
        self._since: dict[tuple[str, int], int] = {}
        """By pole and stage."""
        self._told: dict[tuple[str, int], str] = {}
        """The mode in which each stage that still runs has operated."""

    def blocked(self) -> str | None:
        terminal = self.terminal
        if failed := super().blocked():
            return failed
        if (pole := terminal.sensors.unproven) and not converter_blocked(terminal, pole):
            channel = self.line.channels[self.line.conductors.index(pole)]
            return f"sensor {channel} reads nothing under load: it has failed, or {pole} is the metallic return"
        return None

    def forget(self) -> None:
        self._since.clear()

    def on_due(self) -> Iterator[Result]:
        history, terminal, settings = self.history, self.terminal, self.settings
        if history.low_voltage or history.direction or self._since:
            self.due = history.n + history.samples(self.look_ms)
        heard = terminal.channel.reading
        for pole, voltage, current in zip(POLES, *self.look() or ((), ()), strict=False):
            peer = heard if heard and pole not in heard.failed else None
            blocked = history.direction < 0 or converter_blocked(terminal, pole) or (peer and pole in peer.excused)
            serving = terminal.state(pole) in (State.IN_SERVICE, State.RECLAIM) and terminal.sensors.trusts(pole)
            serving &= pole != terminal.sensors.unproven
            running = serving and not blocked and current > settings.current_pu
            for number, stage in enumerate(settings.stages):
                if not running or voltage >= stage.below_pu:
                    self._since.pop((pole, number), None)
                    continue
                if (pole, number) not in self._since:
                    self._since[pole, number], self._told[pole, number] = history.n, ""
                delay_ms = stage.delay_ms + (0 if peer else settings.alone_ms)
                over = history.n - self._since[pole, number] >= history.samples(delay_ms)
                if over and self._told[pole, number] != settings.mode:
                    self._told[pole, number] = settings.mode
                    yield BackUpTrip((pole,), history.now_ns - round(delay_ms * 1e6))
                    why = f"{pole}: stage {number + 1} was low for {delay_ms:g} ms"
                    yield self.report("operated", why, None, voltage_pu=voltage, voltage_pu_limit=stage.below_pu)
                    break
