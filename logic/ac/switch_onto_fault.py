"""Switch-onto-fault: for a short time after a phase has closed, the back-up does not wait.

A phase that is closed onto a fault shows no change that the fast elements could use, and may have no voltage to give a
direction. It trips if the impedance lies in zone 2, or if the closed phase draws more than its charging current while
the line is unbalanced. Either must outlast the phasors' window, in which a healthy closing looks like anything. It is
over before the far end follows, since the offset of the load then may saturate a core that the fault has magnetised.

After the relay's own reclose, the recloser decides what follows. A line that something else has energised onto a fault
is locked out, since an earthing that was left on will not blow away.
"""

from collections.abc import Iterator

from logic.ac import distance
from logic.ac.back_up import NO_CURRENT_PU, PhasorElement
from logic.ac.loops import LAG, Seen
from logic.core.element import ElementSettings, setting
from logic.core.results import BackUpTrip, LockOut, Result
from logic.core.terminal import Terminal
from logic.events import Poles
from logic.line.model import PHASES
from logic.sequences.line import State
from logic.sequences.machine import LONG_AGO, NEVER
from logic.sequences.recloser import DEAD_PU, unproven

_ELSEWHERE_MS = 300
"""For up to this long, a fault elsewhere may leave a weak end with neither voltage nor current."""
_NO_DIRECTION_PU = 0.1
"""With less voltage than this, a balanced fault is at the terminal."""


class AcSwitchOntoFault(PhasorElement):
    name = "switch_onto_fault"

    class Settings(ElementSettings):
        active_ms: float = setting(80, 50, 2000, "how long it is in service after a phase has closed")

    def __init__(self, terminal: Terminal) -> None:
        super().__init__(terminal)
        self._live_at = LONG_AGO
        self._unproven: Poles = PHASES
        self.forget()

    def forget(self) -> None:
        self.busy = self._by_hand = False
        self._open_at = dict.fromkeys(PHASES, LONG_AGO)
        """When each phase was last open, dead or being reclosed."""
        self._idle = [False] * len(PHASES)
        self._since, self._since_ns = NEVER, 0

    def look(self, seen: Seen) -> Iterator[Result]:
        history, closed = self.history, self._just_closed(seen)
        if self._by_hand and any(self.terminal.state(phase) is State.DEIONISING for phase in PHASES):
            self.forget()
            yield LockOut()  # Whichever element has tripped.
            return
        phases = self._faulted(seen, closed) if closed else ()
        self.busy = bool(phases)
        if not phases:
            self._since = NEVER
        elif self._since == NEVER:
            self._since, self._since_ns = history.n, history.now_ns
        elif history.n - self._since > history.window:
            values = {"current_pu": abs(seen.phasors.currents).max(), "voltage_pu": abs(seen.phasors.voltages).min()}
            why = f"{', '.join(phases)}: closed onto a fault"
            yield self.report("operated", why, BackUpTrip(phases, self._since_ns), **values)
            if self._by_hand:
                yield LockOut()
            self.forget()

    def _just_closed(self, seen: Seen) -> Poles:
        terminal, n = self.terminal, self.history.n
        states, isolated = [terminal.state(phase) for phase in PHASES], terminal.plant().isolated
        voltages, currents = (abs(each).tolist() for each in seen.phasors)
        if max(voltages) > DEAD_PU or max(currents) > NO_CURRENT_PU:
            self._live_at = n
        dead_line = n - self._live_at > self.history.samples(_ELSEWHERE_MS)
        live_pu = terminal.settings.restart.recovery_pu
        if State.RESTARTING not in states:
            self._unproven = unproven(isolated, dict(zip(PHASES, voltages, strict=True)), live_pu)
        if len(isolated) == len(PHASES):  # Reactors can resonate with a second circuit, but not in positive sequence.
            voltages = [min(pu, abs(seen.voltages[1])) for pu in voltages]
        idle = [dead_line or (phase in isolated and pu < live_pu) for phase, pu in zip(PHASES, voltages, strict=True)]
        leads = terminal.settings.restart.leading_end == terminal.end  # The other end closes onto a proven line.
        for phase, state, dead, was in zip(PHASES, states, idle, self._idle, strict=True):
            if dead or was or (leads and state is State.RESTARTING):
                self._open_at[phase] = n
        self._idle = idle
        since = n - self.history.samples(self.settings.active_ms) * (State.RECLAIM not in states)
        watched = self._unproven if State.RESTARTING in states else PHASES
        closed = tuple(phase for phase in watched if self._open_at[phase] >= since)
        energising = all(idle) and all(state is State.IN_SERVICE for state in states)
        self._by_hand = energising or (self._by_hand and len(closed) == len(PHASES))
        return closed

    def _faulted(self, seen: Seen, closed: Poles) -> Poles:
        loops, balanced = self.history.loops, len(seen.phases) == len(PHASES)
        if balanced:
            voltage = seen.voltages[1]
            ahead = abs(voltage) < _NO_DIRECTION_PU or (seen.currents[1] * (voltage * LAG).conjugate()).real > 0
        if not (ahead if balanced else seen.ahead) or self.open_phases():
            return ()
        z, drawing = distance.impedance(loops, seen, seen.phases), set(loops.drawing(seen.phasors)) & set(closed)
        near = z is not None and distance.zone_2(loops, self.terminal.settings.distance, z)
        if len(closed) == len(PHASES):
            return seen.phases if near or drawing else ()
        # Until the far end follows, the open phase there spoils the selection.
        return tuple(sorted(drawing))
