"""The directional element on incremental quantities (32). It tells the peer what it finds, and trips nothing itself.

A disturbance is the only source in the incremental network, so the energy E = ∫Δv·Δi·dt flows away from it. Behind this
end, it must have put at least ½·L·Δi² into the line, whatever lies beyond. Ahead, E is negative, or nothing beside a
very strong source. That holds for any passive network, series capacitors included, and at any angle.

Lightning and a capacitor's spark gap are ahead of both ends too. So a fault must also draw more charge than a pulse of
its height brings, and draw it with the voltage at midline, as a current through the line cannot at both ends.
"""

from collections.abc import Iterator

import numpy as np

from logic.ac import increments, phases
from logic.ac.front import AcFront, too_slow
from logic.ac.history import CURRENTS, VOLTAGES, AcHistory
from logic.ac.increments import LEAST_RATE_HZ
from logic.core.element import Element, ElementSettings, setting
from logic.core.kernels import HELD
from logic.core.readings import MOST_HELD
from logic.core.results import Result, ToPeer
from logic.core.terminal import Terminal
from logic.events import Direction

_FIRST_MS, _LOOK_MS = 1.0, 0.25
_WATCH_CYCLES = 0.45
"""The filter shows a disturbance truly for half a cycle."""
_LATEST_MS = 0.5
"""The present current is the mean over this."""
_BEHIND_SHARE = 0.3
"""Of the line's ½·L·Δi²: the boundary between the two directions, with room for the capacitance and the sensors."""
_PLAIN = 0.3
"""The least correlation of Δv and Δi for that. A weak end's voltage rings, and the sensors' skew makes energy of it."""
_BEHIND_PU = 0.04
"""The least current of a disturbance behind. It is well under the pickup with which the far end sees that ahead."""
_WITH_VOLTAGE = 0.1
"""The least mean voltage, per unit, that the current is drawn with."""
_KEY_CYCLES = 3
"""How long the peer is told of a fault ahead: enough for a weak end to see its voltage fall, and to answer."""


class Directional(Element):
    urgent = True
    history: AcHistory

    class Settings(ElementSettings):
        pickup_pu: float = setting(0.12, 0.08, 4, "least change of current, beyond what switching moves")
        reversal_ms: float = setting(150, 20, 1000, "after a disturbance behind, no fault ahead is told for this long")

    def __init__(self, terminal: Terminal) -> None:
        super().__init__(terminal)
        self._front: AcFront | None = None
        self._told, self._through, self._switched_pu = Direction(), False, 0.0
        self._surge_pu = terminal.sections[0].aerial.surge_ohm / self.history.loops.base_ohm

    def blocked(self) -> str | None:
        return too_slow(self.terminal.rate_hz, LEAST_RATE_HZ)

    def reset(self) -> None:
        self._front, self.due = None, self.history.n + 1

    def on_settings(self) -> None:
        if self._told != Direction():
            self.due = min(self.due, self.history.n + self.history.samples(self.settings.reversal_ms))

    def on_timed(self, front: AcFront) -> None:
        if not (self._front or self._told != Direction() or self.blocked()) and front.live:
            self._through, self._switched_pu = False, self._switched(front)
            self._front, self.due = front, max(self.history.n + 1, front.start + self.history.samples(_FIRST_MS))

    def on_due(self) -> Iterator[Result]:
        history, front = self.history, self._front
        if front is None:
            if self._told.forward:
                yield self.report("reset", "the peer is no longer told of a fault ahead")
            yield self._tell(Direction())
            return
        yield from self._judge(front)
        if self._told.reverse:
            self._front, self.due = None, history.n + history.samples(self.settings.reversal_ms)
        elif history.n - front.start < _WATCH_CYCLES * history.cycle and not (self._told.forward and front.shape):
            self.due = history.n + max(1, history.samples(_LOOK_MS))
        else:
            self._front, self.due = None, front.start + round(_KEY_CYCLES * history.cycle)

    def _judge(self, front: AcFront) -> Iterator[Result]:
        history, travel_ms = self.history, self.terminal.travel_ms
        first, count, width = increments.span(history, front.start, history.n)
        m, step_ms = history.means(first, count, width), width / history.per_ms
        if m[HELD].mean() > MOST_HELD:
            return
        # The aerial modes alone, which a second circuit hardly induces. Currents are times the surge impedance.
        voltages, currents = m[VOLTAGES[:2]], m[CURRENTS[:2]]
        latest = currents[:, -max(1, round(_LATEST_MS / step_ms)) :].mean(axis=1)
        size = float(np.hypot(*latest))
        energy, boundary = float(np.vdot(voltages, currents)) * step_ms, _BEHIND_SHARE * travel_ms / 2 * size**2
        values = {"energy": energy, "energy_limit": boundary, "current_pu": size / self._surge_pu}
        if energy > boundary:
            plain = energy > _PLAIN * float(np.linalg.norm(voltages) * np.linalg.norm(currents)) * step_ms
            if plain and size > _BEHIND_PU * self._surge_pu and not self._told.forward:
                yield self._tell(Direction(reverse=True))
                yield self.restrain("the disturbance is behind this end", **values)
            return
        pickup_pu = self.settings.pickup_pu + self._switched_pu
        if size < pickup_pu * self._surge_pu / 2 or self._through:
            return
        half = history.samples(travel_ms / 2)
        steady = history.steady_voltage(first - half, count, half, width)[:2]
        drawn_with = float(np.vdot(steady, currents) / np.hypot(*currents).sum())
        self._through = drawn_with < -_WITH_VOLTAGE / 2
        charge, pulse = increments.charges(voltages, currents, step_ms)
        flows_on = size >= pickup_pu * self._surge_pu and latest @ currents.sum(axis=1) >= 0
        if not flows_on or charge < pulse or drawn_with < _WITH_VOLTAGE:
            return
        named = phases.select(history.model.to_phases @ m[VOLTAGES], history.to_currents @ m[CURRENTS]).phases
        if named != self._told.forward:
            yield self._tell(Direction(named))
            values |= {"current_pu_limit": pickup_pu, "charge": charge, "charge_limit": pulse}
            yield self.report("started", f"{', '.join(named)}: a fault ahead", None, **values)

    def _switched(self, front: AcFront) -> float:
        """The most current that switching on the line moves: a reactor's, and the load's as a capacitor is bypassed."""
        loops = self.history.loops
        load_pu = np.abs(self.history.phasors(front.start).currents).max() if loops.capacitors else 0
        return float(loops.reactors_pu + 2 * load_pu * loops.capacitors / loops.z1.imag)

    def _tell(self, direction: Direction) -> ToPeer:
        self._told = direction
        return ToPeer(direction=direction)
