"""The recloser of an AC line: one dead time for all three phases.

A first fault on one phase opens that pole. Any other opens all three, and so does a fault on a second phase in the
dead time, which then begins again. One end leads, and closes onto the dead line. The other follows once the line has
held its voltage, so a lasting fault is closed onto only once. Where a busbar voltage is given, three poles close only
from a live busbar, onto a line that is dead or in synchronism with it.

With no channel the far end may not have seen a resistive fault, and then holds up the voltage of the pole that has
opened here. That pole hides the fault from it, since the load on the other two balances the fault's current. So all
three open, and the dead time begins again when the far end has opened too.
"""

import math
from collections.abc import Mapping

from pydantic import Field

from logic.events import Poles
from logic.line.model import PHASES, EndName
from logic.line.schema import setting
from logic.sequences.line import (
    LOCK_OUT,
    WAITS,
    Cause,
    Inputs,
    Measured,
    Sequence,
    SequenceSettings,
    State,
    table,
)
from logic.sequences.machine import NEVER, Clock, Row

_DEAD = State.DEIONISING, State.SYNCHRONISING
TABLE = table(
    {**WAITS, State.SYNCHRONISING: lambda sequence: sequence.settings.follow_ms},
    *(Row(state, Cause.EVOLVED, State.DEIONISING, ("trip",)) for state in _DEAD),
    Row(State.DEIONISING, Cause.FED, State.DEIONISING, ("trip",)),
    *(Row(state, Cause.CLEARED, State.DEIONISING) for state in _DEAD),
    *(Row(state, Cause.FORBIDDEN, State.LOCKED_OUT, LOCK_OUT) for state in _DEAD),
    *(Row(state, Cause.PERMITTED, State.RESTARTING, ("reclose",)) for state in _DEAD),
    Row(State.DEIONISING, Cause.TIME, State.SYNCHRONISING),
    Row(State.SYNCHRONISING, Cause.TIME, State.LOCKED_OUT, LOCK_OUT),
    *(Row(state, Cause.DISCORDANT, State.LOCKED_OUT, LOCK_OUT) for state in (State.IN_SERVICE, State.RECLAIM)),
)
_PROVEN_MS = 100
"""The leading end's protection and breaker take up to about 80 ms over a fault that is still there."""
_FAR_END_MS = 120
"""The same, and a slow channel: by then a far end that has seen the fault has opened."""
DEAD_PU = 0.3
"""A line that is open at both ends takes up to about 0.2 per unit from its neighbours."""
_POLE_SPREAD_MS = 100
"""The poles of a sound breaker move, and say so, well within this of each other."""


class RecloserSettings(SequenceSettings):
    enabled: bool = Field(True, description="false locks out at the first trip")
    single_pole: bool = Field(True, description="open only the faulted phase of a fault on one")
    full_voltage: int = setting(1, 0, 4, "reclosing shots; any after the first is three-pole")
    deionisation_ms: float = setting(500, 20, 5000, "dead time")
    steady_ms: float = setting(60, 2, 1000, "how long the voltage must stay up after a reclose")
    leading_end: EndName = Field("A", description="the end that closes first; set it alike at both")
    follow_ms: float = setting(700, 150, 5000, "the longest wait after the dead time, for voltage or synchronism")
    """With no channel, the leading end may trip 0.5 s later, in zone 2, and must then prove the line."""
    angle_deg: float = setting(30, 1, 80, "synchronism check: most angle between line and busbar")
    difference_pu: float = setting(0.2, 0.01, 0.5, "synchronism check: greatest difference of voltage")
    slip_hz: float = setting(0.2, 0.01, 2, "synchronism check: greatest slip frequency")


def unproven(opened: Poles, voltages: Mapping[str, float], live_pu: float) -> Poles:
    """The phases on which a current after closing is a fault's. Two that the far end has kept closed take the load."""
    dead = tuple(phase for phase, pu in voltages.items() if pu < live_pu)
    return dead if len(dead) == 1 and len(opened) == len(PHASES) else PHASES


class Recloser(Sequence):
    def __init__(self, end: EndName, inputs: Inputs, clock: Clock) -> None:
        causes = {
            Cause.EVOLVED: lambda: self._element,
            Cause.FED: self._still_fed,
            Cause.CLEARED: self._no_longer_fed,
            Cause.FORBIDDEN: self._forbidden,
            Cause.PERMITTED: lambda: self._permitted() and self._restart(),
            Cause.DISCORDANT: self._discordant,
        }
        super().__init__(PHASES, inputs, clock, TABLE, causes)
        self._end, self._unequal_ns = end, NEVER
        self._lowest_pu = self._fed_pu = 0.0
        """The lowest voltage since the trip, and what it stays above if the far end holds it up."""
        self._fed = False
        """It has stayed up for so long that the far end must be waited for."""
        self._unproven: Poles = PHASES

    @property
    def longest_ms(self) -> float:
        return super().longest_ms + float(self.settings.follow_ms)

    def can_trip(self, pole: str) -> bool:
        return pole not in self.opened if self.state in _DEAD else super().can_trip(pole)

    def opens(self, poles: Poles) -> Poles:
        """One pole only for a first fault on one phase, which it expects to close again."""
        first = len(poles) == 1 and self.state is State.IN_SERVICE and not self._inputs.isolated()
        single = first and self._inputs.settings().single_pole and self._voltages() and not self._inputs.restraint(())
        return poles if single else tuple(filter(self.can_trip, PHASES))

    def trip(self, poles: Poles, element: str, before_pu: Mapping[str, float]) -> None:
        self.opened = poles if self.state is State.IN_SERVICE else PHASES
        # A line that is open on three poles may ring with its reactors, but a fault then halves a voltage at least.
        self._fed_pu = DEAD_PU if len(self.opened) == 1 else self._inputs.settings().recovery_pu
        self._lowest_pu, self._fed = math.inf, False
        super().trip(poles, element, before_pu)

    def refusal(self) -> str | None:
        measured = self._inputs.measure()
        return measured and self._unsynchronised(measured)

    def plan(self) -> None:
        super().plan()
        self._discordant()

    def _voltages(self) -> tuple[float, ...]:
        settings = self._inputs.settings()
        return (1.0,) * settings.full_voltage if settings.enabled else ()

    def _up(self, measured: Measured) -> bool:
        """The far end may be what holds the voltage up, so the breaker must say that it has closed too."""
        stuck = self.state is State.RESTARTING and self._inputs.isolated()
        lowest_pu = min(measured.voltages.values())
        self._lowest_pu = min(self._lowest_pu, lowest_pu)
        # A second circuit can make a dead line resonate with its reactors on all three phases, but in zero sequence.
        live = min(lowest_pu, measured.positive_pu) >= self.settings.recovery_pu
        return live and not (stuck or self._feeds(measured))

    def _still_fed(self) -> bool:
        if self._fed or not self._measured or self._lowest_pu < self._fed_pu:
            return False
        return self.machine.lasted(_FAR_END_MS) and set(self.opened) <= set(self._inputs.isolated())

    def _no_longer_fed(self) -> bool:
        return self._fed and self._lowest_pu < self._fed_pu

    def _moved(self, row: Row[State]) -> None:
        self._fed = row.cause is Cause.FED or (self._fed and row.to is State.SYNCHRONISING)
        if row.cause is Cause.FED:
            self.opened = PHASES
        if row.to is State.RESTARTING:
            voltages = self._measured.voltages if self._measured else {}
            self._unproven = unproven(self.opened, voltages, self.settings.recovery_pu)
        super()._moved(row)

    def _feeds(self, measured: Measured | None) -> bool:
        """A strong source holds the voltage up over a fault that is still there."""
        proving = self.state is State.RESTARTING and self._end == self.settings.leading_end
        return proving and measured is not None and bool({*measured.drawing} & {*self.opened} & {*self._unproven})

    def _fault(self) -> str | None:
        if (why := super()._fault()) and not self._element:
            why, self.opened = "the fault is still there" if self._feeds(self._measured) else why, PHASES
            return "the breaker did not close" if self._inputs.isolated() else why
        return why

    def _permitted(self) -> bool:
        if not (self._measured and self._dead_time_over()):
            return False
        if self._fed and not (self.state is State.SYNCHRONISING and self.machine.overdue()):
            return False  # A fault that the far end has not found by then has probably gone.
        if self._end != self.settings.leading_end and not self._steady(_PROVEN_MS):
            return False
        # Two phases that stayed closed have kept the two ends in step.
        return len(self.opened) == 1 or not self._unsynchronised(self._measured)

    def _unsynchronised(self, measured: Measured) -> str | None:
        across, settings = measured.synchronism, self._inputs.settings()
        if across is None:
            return None
        if across.busbar_pu < settings.recovery_pu:
            return "the busbar is not live"
        if max(measured.voltages.values()) < DEAD_PU:
            return None
        matched = (
            across.difference_pu <= settings.difference_pu
            and across.angle_deg <= settings.angle_deg
            and across.slip_hz <= settings.slip_hz
        )
        return None if matched else "the line is neither dead nor in synchronism with the busbar"

    def _discordant(self) -> bool:
        """Something else has opened one or two poles. One may be another relay's single-pole trip, so it has time."""
        count = len(self._inputs.isolated())
        if count in (0, len(PHASES)) or self.state not in (State.IN_SERVICE, State.RECLAIM):
            self._unequal_ns = NEVER
            return False
        self._unequal_ns, settings = min(self._unequal_ns, self._clock.now_ns), self._inputs.settings()
        wait_ms = settings.deionisation_ms + settings.follow_ms if count == 1 else _POLE_SPREAD_MS
        return self._clock.passed(self._unequal_ns, wait_ms)
