"""Switch-onto-fault: a pole that is restarted or started up takes current, and its voltage does not follow.

A fault that is already there makes no front. But a sound line is a capacitance, which any current charges within
milliseconds, while a fault holds the voltage at its own resistance's drop. So the element is armed from the moment
that a dead pole is fed until that is live, and operates when this end has fed it for `delay_ms` and the voltage is
still low and no longer rising. It stands still while the peer says that it is the one that takes the current.
"""

from collections.abc import Iterator

from logic.core.element import ElementSettings, setting
from logic.core.results import BackUpTrip, Result
from logic.core.terminal import Terminal
from logic.dc.low_voltage import LowVoltageElement
from logic.dc.readings import converter_blocked
from logic.line.model import POLES
from logic.sequences.line import State
from logic.sequences.machine import LONG_AGO, NEVER

_DEAD_PU, _IDLE_PU, _DEAD_MS = 0.1, 0.03, 500
"""A pole is dead when it has had less voltage and current than this for longer than any fault outside lasts."""
_LIVE_PU = 0.6
"""It is in service above this, which is under any reduced voltage."""
_ARMED_MS = 1000
"""After the current has begun. Later the other elements have a steady line to work on."""
_INDUCED_SHARE = 0.7
"""An idle pole that is earthed at both ends carries up to half of any change in the other's current."""
_RISING_PU = 0.05
"""Within the delay. A converter that ramps its voltage over up to half a second raises it by more."""


class _Pole:
    def __init__(self) -> None:
        self.dead_since, self.fed_from = LONG_AGO, NEVER
        self.armed = False
        self.other_pu = 0.0
        """The other pole's current when this one was last dead."""
        self.low: list[tuple[int, float]] = []
        """The looks in a row at which it was fed at a low voltage."""


class SwitchOntoFault(LowVoltageElement):
    look_ms = 5

    class Settings(ElementSettings):
        below_pu: float = setting(0.25, 0.05, 0.5, "the pole's voltage stays below this")
        current_pu: float = setting(0.08, 0.04, 2, "least current that this end must feed")
        delay_ms: float = setting(25, 10, 1000, "for how long, beyond a round trip of the line")

    def __init__(self, terminal: Terminal) -> None:
        super().__init__(terminal)
        self._poles = {pole: _Pole() for pole in POLES}

    def forget(self) -> None:
        for own in self._poles.values():
            own.low.clear()

    def on_due(self) -> Iterator[Result]:
        history, count = self.history, self.history.samples(self.look_ms)
        if history.low_voltage or not history.armed or any(own.armed for own in self._poles.values()):
            self.due = history.n + count
        if seen := self.look():
            voltages, currents = seen
            for k, pole in enumerate(POLES):
                if self._arm(pole, abs(voltages[k]), abs(currents[k]), currents[1 - k]):
                    yield from self._judge(pole, voltages[k], currents[k], currents[1 - k])

    def _arm(self, pole: str, voltage: float, current: float, other_pu: float) -> bool:
        own, history = self._poles[pole], self.history
        dead = voltage < _DEAD_PU and current < _IDLE_PU
        own.other_pu = other_pu if dead else own.other_pu
        own.dead_since = min(own.dead_since, history.n) if dead else NEVER
        if history.n - own.dead_since >= history.samples(_DEAD_MS) or self.terminal.state(pole) is State.DEIONISING:
            own.armed, own.fed_from = True, NEVER
        elif own.armed:
            own.fed_from = own.fed_from if dead else min(own.fed_from, history.n)
            own.armed = voltage < _LIVE_PU and history.n - own.fed_from < history.samples(_ARMED_MS)
        if not own.armed:
            own.low.clear()
        return own.armed

    def _judge(self, pole: str, voltage: float, current: float, other_pu: float) -> Iterator[Result]:
        terminal, history, settings, low = self.terminal, self.history, self.settings, self._poles[pole].low
        peer = terminal.channel.reading
        elsewhere = converter_blocked(terminal, pole) or (peer and pole in peer.excused)
        induced = current < _INDUCED_SHARE * abs(other_pu - self._poles[pole].other_pu)
        elsewhere = elsewhere or (induced and terminal.state(pole) is not State.RESTARTING)
        able = terminal.can_trip(pole) and terminal.sensors.trusts(pole) and not elsewhere
        if not (able and current > settings.current_pu and abs(voltage) < settings.below_pu):
            low.clear()
            return
        low.append((history.n, voltage))
        delay_ms = settings.delay_ms + 2 * terminal.travel_ms
        while len(low) > 1 and history.n - low[1][0] >= history.samples(delay_ms):
            del low[0]
        if history.n - low[0][0] >= history.samples(delay_ms) and (rise_pu := voltage - low[0][1]) < _RISING_PU:
            self._poles[pole].armed = False
            values = {"voltage_pu": voltage, "voltage_pu_limit": settings.below_pu}
            values |= {"rise_pu": rise_pu, "rise_pu_limit": _RISING_PU, "current_pu": current}
            trip = BackUpTrip((pole,), history.now_ns - round(delay_ms * 1e6))
            yield self.report(
                "operated", f"{pole}: it was fed for {delay_ms:.0f} ms, and took no voltage", trip, **values
            )
