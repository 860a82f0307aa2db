"""The restart sequence of one pole of a DC line (Naidoo 2005, 2.1.6).

A trip retards the converter. After the de-ionisation time it is restarted, at full and then at reduced voltage, and
each restart is judged by whether the voltage comes back.
"""

from collections.abc import Mapping

from pydantic import Field

from logic.events import Poles
from logic.line.schema import setting
from logic.sequences.line import LOCK_OUT, WAITS, Cause, Inputs, Measured, Sequence, SequenceSettings, State, table
from logic.sequences.machine import Clock, Row

TABLE = table(
    WAITS,
    Row(State.DEIONISING, Cause.FORBIDDEN, State.LOCKED_OUT, LOCK_OUT),
    Row(State.DEIONISING, Cause.PERMITTED, State.RESTARTING, ("reclose",)),
)
_LIVE_PU = 0.5
"""A pole at less than this before the fault was not in service, and says nothing of the voltage to come back to."""


class RestartSettings(SequenceSettings):
    enabled: bool = Field(description="false locks out at the first trip")
    full_voltage: int = setting(2, 0, 4, "restarts at full voltage")
    reduced_voltage: int = setting(1, 0, 4, "restarts at reduced voltage that follow them")
    reduced_pu: float = setting(0.7, 0.3, 1, "the reduced voltage")
    deionisation_ms: float = setting(150, 20, 5000, "dead time, from the retard to the first restart")
    steady_ms: float = setting(None, 2, 1000, "how long the voltage must stay up after a restart")


class Restart(Sequence):
    dead_look_ms = 10  # It then only has to notice that the samples are doubtful.

    def __init__(self, pole: str, inputs: Inputs, clock: Clock, retards: bool) -> None:
        """A converter that `retards` clears the fault with its switch closed."""
        causes = {Cause.FORBIDDEN: self._forbidden, Cause.PERMITTED: lambda: self._dead_time_over() and self._restart()}
        super().__init__((pole,), inputs, clock, TABLE, causes)
        self._pole, self._retards, self._before_pu = pole, retards, -1.0 if pole == "-" else 1.0

    def trip(self, poles: Poles, element: str, before_pu: Mapping[str, float]) -> None:
        if self.state is State.IN_SERVICE and abs(before_pu[self._pole]) > _LIVE_PU:
            self._before_pu = before_pu[self._pole]
        super().trip(poles, element, before_pu)

    def _voltages(self) -> tuple[float, ...]:
        s = self._inputs.settings()
        return (1.0,) * s.full_voltage + (s.reduced_pu,) * s.reduced_voltage if s.enabled else ()

    def _up(self, measured: Measured) -> bool:
        wanted_pu = self.settings.recovery_pu * min(self.voltage_pu, abs(self._before_pu))
        return bool(measured.voltages[self._pole] * (1 if self._before_pu >= 0 else -1) >= wanted_pu)

    def _forbidden(self) -> str | None:
        if self._retards and self._pole in self._inputs.isolated():
            return "the pole has been isolated"
        return super()._forbidden()
