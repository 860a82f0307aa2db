"""Voltage level protection in stages, with blocking from the peer (Naidoo 2005, 2.1.4.4).

A stage runs while a pole's voltage is below its level and this end feeds current into that pole. Whatever is wrong in
a converter station lowers the voltage too, so the stages stand still while either station knows the cause to be its
own. With no peer to say so, they wait long enough for the far converter's own protection.
"""

from typing import TYPE_CHECKING

from logic.elements.base import Element
from logic.kernels import LOW_VOLTAGE, STARTED
from logic.sequences.line import State
from logic.sequences.machine import NEVER

if TYPE_CHECKING:
    from logic.context import Context

_LOOK_MS = 10


class Undervoltage(Element):
    name = "undervoltage"
    needs_waves = False

    def __init__(self, context: "Context") -> None:
        super().__init__(context)
        self._since: dict[tuple[str, int], int] = {}
        """By pole and stage."""
        self._told: dict[tuple[str, int], str] = {}
        """The mode in which each stage that still runs has operated."""

    def blocked(self) -> str | None:
        context = self.context
        if poles := [pole for pole in context.line.conductors if not context.supervision.trusts(pole)]:
            return f"sensor has failed: blocked on {', '.join(poles)}"
        if (pole := context.supervision.unproven) and not context.excuses(pole):
            channel = context.line.channels[context.line.conductors.index(pole)]
            return f"sensor {channel} reads nothing under load: it has failed, or {pole} is the metallic return"
        return None

    def abandon(self) -> None:
        self._since.clear()
        self.wake()

    def wake(self) -> None:
        self.notice(LOW_VOLTAGE)

    def notice(self, why: int) -> None:
        if why & (LOW_VOLTAGE | STARTED) and self.due == NEVER:
            self.due = self.scanner.n + self.scanner.samples(_LOOK_MS)

    def look(self) -> None:
        scanner, context, settings = self.scanner, self.context, self.settings
        count = scanner.samples(_LOOK_MS)
        voltages, currents = (x[:, 0] * scanner.polarity for x in scanner.poles(scanner.n - count + 1, 1, count))
        if scanner.state["low"] or scanner.state["direction"] or self._since:
            self.due = scanner.n + count
        heard = context.peer.reading if context.peer_alive else None
        for pole, voltage, current in zip("+-", voltages.tolist(), currents.tolist(), strict=True):
            peer = heard if heard and pole not in heard.failed else None
            excused = scanner.state["direction"] < 0 or context.excuses(pole) or (peer and pole in peer.excused)
            serving = context.orders.state(pole) in (State.IN_SERVICE, State.RECLAIM) and context.supervision.trusts(
                pole
            )
            serving &= pole != context.supervision.unproven
            running = scanner.armed and serving and not excused and current > settings.current_pu
            for number, stage in enumerate(settings.stages):
                if not running or voltage >= stage.below_pu:
                    self._since.pop((pole, number), None)
                    continue
                if (pole, number) not in self._since:
                    self._since[pole, number], self._told[pole, number] = scanner.n, ""
                delay_ms = stage.delay_ms + (0 if peer else settings.alone_ms)
                over = scanner.n - self._since[pole, number] >= scanner.samples(delay_ms)
                if over and self._told[pole, number] != settings.mode:
                    self._told[pole, number] = settings.mode
                    context.trips.back_up(self.name, (pole,), scanner.now_ns - round(delay_ms * 1e6))
                    why = f"{pole}: stage {number + 1} was low for {delay_ms:g} ms"
                    self.tell("operated", why, voltage_pu=voltage, voltage_pu_limit=stage.below_pu)
                    break
