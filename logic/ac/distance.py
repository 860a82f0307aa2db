"""Distance protection (21) on phasors, for phase and earth faults, with power-swing blocking (68).

Only the loop of the faulted phases is measured. Each zone is a quadrilateral, whose sides run along the line's
impedance and keep the load out. Load tilts a fault's resistance, so zone 1's top leans down and zone 2's up.

Zone 1 trips at once, but only if the first quarter cycle bears it out. A series capacitor beyond the line
makes a fault there look near, but takes half a cycle to charge, and a swing makes no incremental voltage at all.

Zone 2 trips after its delay. A fault's impedance stands still and a swing's moves on, so for a balanced fault the delay
begins again whenever it has moved. One that crept into the zone, or lies far from the line, must stand for longer.
"""

from collections import deque
from collections.abc import Iterator
from itertools import combinations
from typing import Any

from pydantic import Field

from logic.ac import increments
from logic.ac.back_up import NO_CURRENT_PU, DelayedElement
from logic.ac.front import AcFront
from logic.ac.loops import LAG, SENSOR_ERROR_PU, Loops, Seen
from logic.ac.phasors import TURNS, sequences
from logic.core.element import Basis, ElementSettings, setting
from logic.core.results import BackUpTrip, Result
from logic.core.terminal import Terminal
from logic.events import Poles, Shape
from logic.line.model import PHASES
from logic.sequences.machine import LONG_AGO, NEVER

_LEAST_CURRENT_PU = 0.15
"""Of a loop whose impedance is worth measuring."""
_TILT = 0.25
"""14°: about the angle between the two ends' currents in a fault at full load."""
_LOAD_PU = 0.4
"""The resistance that 1.5 times the rated current shows, at 0.8 of the voltage and 40° behind it."""
_SUPERVISED_CYCLES, _LEAST_LOST = 0.25, 0.3
"""The incremental quantities place the fault over the first, if the reach point lost the second of its voltage."""
_NEARER = 0.18
"""Of the line. A capacitor that brings a fault from beyond into zone 1 moves it by 0.3 after that quarter cycle."""
_TRANSIENT = 0.08
"""Of the fall of voltage, what ringing and a capacitor voltage transformer leave in the phasor. Found by trial."""
_ZONE_1_CYCLES = 3
"""After the disturbance began. By then another line's breaker may have opened."""
_MEMORY_CYCLES, _POLARISING_PU = 2, 0.5
"""A balanced fault's direction is taken against the voltage of so long before, if that was this high."""
_MOVED_SHARE = 0.15
"""Of the line's impedance and its own. A swing of 0.3 Hz moves further than this within the delay."""
_MOVED_PU = 0.1
"""Such a swing also moves the voltage by three times this. The sputtering arc that a weak source feeds does not."""
_ENTRY_CYCLES, _ENTRY_SHARE, _CREPT_DELAYS = 2, 0.5, 3
"""One that has not lately moved by this share within so many cycles has crept in, and waits so many delays."""
_ARCS_SHARE = 0.5
"""Of the load blinder. A swing that turns back does so further from the line than this, and arcs lie nearer."""
_GRADING_MS = 100
"""With a pole open here, the far end may still feed the fault, which the sound phases see too. Its own zone 2 began no
later, and is given a breaker's time and the phasors' window more."""


def zone_2(loops: Loops, settings: Any, z: complex) -> bool:
    """Whatever the direction."""
    return _within(loops, settings, z, settings.zone2_share * loops.z1.imag, _TILT)


def _resistance(loops: Loops, z: complex) -> float:
    """Beyond the line's own."""
    return z.real - z.imag * loops.z1.real / loops.z1.imag


def _within(loops: Loops, settings: Any, z: complex, reach: float, tilt: float) -> bool:
    side, resistance = settings.resistance_ohm / loops.base_ohm, _resistance(loops, z)
    top = reach + tilt * max(0.0, resistance)
    return -side / 2 - loops.capacitors < z.imag < top and -side / 2 < resistance < side


def impedance(loops: Loops, seen: Seen, phases: Poles) -> complex | None:
    voltage, current = loops.loop(seen, phases)
    return complex(voltage / current) if abs(current) > _LEAST_CURRENT_PU else None


class Distance(DelayedElement):
    class Settings(ElementSettings):
        zone1_share: float = setting(0.8, 0, 0.95, "reach of zone 1, as a share of the line, less capacitors")
        zone2_share: float = setting(1.3, 1.05, 10, "reach of zone 2, as a share of the line")
        zone2_ms: float = setting(350, 50, 5000, "delay of zone 2: longer than the next line's breaker-failure time")
        resistance_ohm: float = setting(None, 0.01, 1e6, "load blinder: the zones' reach to the right of the line")
        remote_back_up: bool = Field(False, description="zone 2 trips even if the peer shows the fault to be beyond it")

    @classmethod
    def derive(cls, basis: Basis) -> dict[str, Any]:
        return {"resistance_ohm": round(_LOAD_PU * Loops(basis.line).base_ohm, 2)}

    def __init__(self, terminal: Terminal) -> None:
        super().__init__(terminal)
        self._loops = self.history.loops
        self.forget()

    def forget(self) -> None:
        self._front: AcFront | None = None
        """The disturbance that zone 1 may yet trip on."""
        self._ahead = self.busy = self._told = False
        self._since, self._since_ns, self._stood = NEVER, 0, 0j
        self._jumped = self._within_at = LONG_AGO
        self._path: deque[tuple[int, complex | None]] = deque()

    def on_verdict(self, front: AcFront) -> None:
        if front.shape in (Shape.STEP, Shape.WEAK) and not self._front:
            self._front = front

    def plan(self) -> None:
        """Zone 1 looks as soon as the phasors hold nothing but the fault."""
        super().plan()
        if self._front and (filled := self._front.start + self.history.window) > self.history.n:
            self.due = min(self.due, filled)

    def look(self, seen: Seen) -> Iterator[Result]:
        opened = self.open_phases()
        self._follow(impedance(self._loops, seen, PHASES), bool(opened))
        phases, z = self._with_a_phase_open(seen, opened) if opened else self._faulted_loop(seen)
        if self._front:
            yield from self._zone_1(self._front, phases, z)
        current_pu = float(abs(seen.phasors.currents).max())
        if z is not None and not self.passes_through(current_pu):
            self._within_at = self.history.n
            yield from self._zone_2(self.lately(phases), z, current_pu, len(phases) == len(PHASES) or bool(opened))
        elif self.history.n - self._within_at > self.history.window:  # An arc that strikes again spoils one window.
            if self._told:
                yield self.report("reset", "the impedance has left zone 2")
            self._since, self._told = NEVER, False
        self.busy = z is not None or self._front is not None or self._since != NEVER

    def _follow(self, z: complex | None, opened: bool) -> None:
        """Notes when the positive-sequence impedance last jumped: into the zone, or with a front.

        Far outside the zone, a swing moves it as quickly.
        """
        # By time, since a quiet line is looked at less often.
        while len(self._path) > 1 and self.history.n - self._path[1][0] >= _ENTRY_CYCLES * self.history.cycle:
            self._path.popleft()
        before = self._path[0][1] if self._path else None
        size = abs(self._loops.z1) + abs(z or 0)
        if z is not None:
            moved = before is None or abs(z - before) > _ENTRY_SHARE * size
            if opened or (moved and (self._front or zone_2(self._loops, self.settings, z))):
                self._jumped = self.history.n
        self._path.append((self.history.n, z))

    def _faulted_loop(self, seen: Seen) -> tuple[Poles, complex | None]:
        """Its impedance only if that is ahead and within zone 2."""
        z = impedance(self._loops, seen, seen.phases)
        if z is None or not zone_2(self._loops, self.settings, z):
            self._ahead = False
        elif len(seen.phases) < len(PHASES):
            self._ahead = seen.ahead
        elif voltage := self._polarising(seen):  # With none, the direction stays as it was.
            self._ahead = (seen.currents[1] * (voltage * LAG).conjugate()).real > 0
        elif abs(seen.voltages[1]) > SENSOR_ERROR_PU and min(z.real, z.imag) > 0:
            return seen.phases, z  # A weak end may have lost its memory to the unbalance of the far poles' opening.
        return seen.phases, z if self._ahead else None

    def _with_a_phase_open(self, seen: Seen, opened: Poles) -> tuple[Poles, complex | None]:
        """The open phase unbalances the line, so each loop of the others is tried, against the positive sequence."""
        currents = dict(zip(PHASES, seen.phasors.currents.tolist(), strict=True))
        if len(opened) == 1 and abs(currents[opened[0]]) < NO_CURRENT_PU:
            ahead = (seen.phasors.currents * (seen.voltages[1] * TURNS * LAG).conj()).real > _LEAST_CURRENT_PU
            feeding = [phase for phase, forward in zip(PHASES, ahead, strict=True) if forward]
            for phases in (*combinations(feeding, 1), *combinations(feeding, 2)):
                z = impedance(self._loops, seen, phases)
                if z is not None and zone_2(self._loops, self.settings, z):
                    return phases, z
        return (), None

    def _polarising(self, seen: Seen) -> complex | None:
        history = self.history
        ago = min(round(_MEMORY_CYCLES * history.cycle), history.unbroken - history.window)
        voltages = sequences(history.phasors(history.n - ago).voltages)[1], seen.voltages[1]
        return next((voltage for voltage in voltages if abs(voltage) > _POLARISING_PU), None)

    def _zone_1(self, front: AcFront, phases: Poles, z: complex | None) -> Iterator[Result]:
        history, loops, share = self.history, self._loops, self.settings.zone1_share
        if history.n - front.start > _ZONE_1_CYCLES * history.cycle or self.terminal.channel.behind_peer:
            self._front = None
            return
        agreed = phases == front.poles or min(len(phases), len(front.poles)) > 1
        if history.n - front.start < history.window or z is None or not agreed:
            return
        before = loops.see(history.phasors(front.start))
        (voltage, current), (voltage_before, current_before) = (loops.loop(x, phases) for x in (history.seen(), before))
        reach = share * loops.z1.imag - loops.capacitors - _TRANSIENT * abs(voltage - voltage_before) / abs(current)
        # With no change of current, it is the voltage sensors that have failed.
        if reach <= 0 or abs(current - current_before) < _LEAST_CURRENT_PU:
            return
        if _within(loops, self.settings, z, reach, -_TILT):
            self._front, last = None, front.start + round(_SUPERVISED_CYCLES * history.cycle)
            at_reach = increments.at_reach(self.terminal, front, last, phases, share)
            early, lost = share - at_reach.margin(), at_reach.share_lost()
            limit = min(share, (z.imag + loops.capacitors) / loops.z1.imag + _NEARER)
            values = {"early_share": early, "early_share_limit": limit, "lost": lost, "lost_limit": _LEAST_LOST}
            values |= self._values(z, reach)
            if early < limit and lost > _LEAST_LOST:
                trip = BackUpTrip(phases, front.arrival_ns)
                yield self.report("operated", f"{', '.join(phases)}: in zone 1", trip, **values)
            else:
                yield self.restrain("in zone 1, but at first it lay further away", **values)

    def _zone_2(self, phases: Poles, z: complex, current_pu: float, swings: bool) -> Iterator[Result]:
        history, still = self.history, max(_MOVED_SHARE * (abs(self._loops.z1) + abs(z)), _MOVED_PU / current_pu)
        if self._since == NEVER or (swings and abs(z - self._stood) > still):
            self._since, self._since_ns, self._stood = history.n, history.now_ns, z
        crept = swings and self._since - self._jumped > history.samples(self.settings.zone2_ms)
        far_out = _resistance(self._loops, z) * self._loops.base_ohm > _ARCS_SHARE * self.settings.resistance_ohm
        crept |= far_out and len(phases) == len(PHASES)
        delay_ms = self.settings.zone2_ms * (_CREPT_DELAYS if crept else 1) + _GRADING_MS * bool(self.open_phases())
        stood_ms = (history.n - self._since) / history.per_ms
        values = self._values(z, self.settings.zone2_share * self._loops.z1.imag)
        values |= {"stood_ms": stood_ms, "stood_ms_limit": delay_ms}
        if stood_ms >= delay_ms:
            self._since, self._told = NEVER, False
            trip = BackUpTrip(phases, self._since_ns)
            yield self.report("operated", f"{', '.join(phases)}: it has stood in zone 2", trip, **values)
        elif not self._told and stood_ms * history.per_ms > history.window and not self.terminal.settling():
            self._told = True
            yield self.report("started", f"{', '.join(phases)}: in zone 2", None, **values)

    def _values(self, z: complex, reach: float) -> dict[str, float]:
        ohm = self._loops.base_ohm
        values = {"reactance_ohm": z.imag * ohm, "reactance_ohm_limit": reach * ohm}
        return values | {"resistance_ohm": z.real * ohm, "resistance_ohm_limit": self.settings.resistance_ohm}
