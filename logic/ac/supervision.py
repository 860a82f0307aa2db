"""Supervision of an AC terminal's sensors.

The differential is quicker than a sensor can be judged, so a channel that moves alone is suspect for a cycle first.
"""

from collections.abc import Sequence

import numpy as np

from logic.ac.history import CURRENTS, RAW_CURRENTS, AcHistory
from logic.ac.readings import induced
from logic.core import sensors
from logic.core.sensors import Lone
from logic.core.supervision import BIN_MS, Supervision
from logic.events import Reading
from logic.line.arrays import Floats
from logic.sequences.line import UNDER_WAY
from logic.sequences.machine import NEVER

_LEAST_BIN = 4
"""Samples, so that at a low rate the noise does not hide the little that a strong source lets the voltage move."""
_RATED_PU = 1.0
_SAME_LOAD, _LOST_SHARE = 0.08, 0.6
"""No current stays within the first throughout, on all three phases, while a voltage falls to the second of what it
was. The filter leaves nearly as much of a load that is 3 Hz off its frequency."""
_SIXTH = 6
"""Of a cycle: no current that flows has a null mean in two such windows on end."""

_SWING_SHARE = 1.5
"""A swing moves all three phases, and none by more than this many times the next."""
_SATURATED_SHARE = 0.35
"""Of the most that a core has lost: what noise, and a current that is changing, may add in the other direction."""


class AcSupervision(Supervision):
    name = "supervision"
    history: AcHistory
    _balance = 0.15
    """The phases of a line that is not transposed differ by up to this much."""

    def _windows(self) -> tuple[int, int, int]:
        cycle, width = round(self.history.cycle), max(_LEAST_BIN, self.history.samples(BIN_MS))
        return width, max(2, cycle // 2 // width), self.history.window + width

    def _suspects(self) -> Sequence[int]:
        found = self._start != NEVER and self.lone(self._start)
        return (found.channel,) if found else [k + self._half for k in self._open_phases()]

    def _judge(self) -> None:
        """One switch may take two or three voltages away. No fault does that and leaves the load as it was."""
        super()._judge()
        history, count = self.history, self._wait // self._bin
        (voltages, currents), left = history.phasors(self._before), history.phasors(history.n).voltages
        change = history.to_currents @ history.means(self._before + 1, count, self._bin)[CURRENTS]
        flows = np.abs(currents).min() > sensors.LEAST_CURRENT_PU
        if flows and np.abs(change).max() < _SAME_LOAD * np.abs(currents).max() + sensors.LEAST_CURRENT_PU / 2:
            for k in np.flatnonzero(np.abs(left) < _LOST_SHARE * np.abs(voltages) - sensors.LEAST_VOLTAGE_PU):
                self._sensors.fail(int(k), "its voltage has gone, while the load flows as before")

    def _residuals(self) -> Floats:
        """At their peaks, since an offset has no fundamental."""
        count = self._wait // self._bin
        phases = self.history.phases(self.history.n + 1 - count * self._bin, count, self._bin)
        return np.asarray(np.abs(np.sum(phases, axis=1)).max(axis=1))

    def _no_voltage(self, conductor: int) -> None:
        self._sensors.fail(conductor, "it reads nothing, under a balanced load")

    def _open_phases(self) -> list[int]:
        """A phase with no current among loaded ones, on a quiet line whose breaker is not known to be open."""
        history, width = self.history, max(1, round(self.history.cycle / _SIXTH))
        if history.direction or not history.armed:
            return []
        # Phasors are costly, and nearly always two means will do.
        recent = history.currents(history.n - 2 * width + 1, 2, width).tolist()
        if not any(abs(one) + abs(other) < 2 * sensors.LEAST_CURRENT_PU for one, other in recent):
            return []
        levels = history.levels(history.n)
        loaded = np.sort(np.abs(levels[self._half :]))[1] > 2 * sensors.LEAST_CURRENT_PU
        if not loaded or not all(map(self._in_service, self._conductors)):
            return []
        return [k for k in range(self._half) if sensors.dead_current(levels, k, 0.0)]

    def _harmless_pu(self, own: Reading, peer: Reading) -> float:
        """Twice the reactors' offset, since it holds a core saturated against as much alternating current."""
        lost = [here + there for here, there in zip(own.currents, peer.currents, strict=False)]
        return abs(induced(lost)) + 2 * self.history.loops.reactors_pu

    def _dead_current(self, conductor: int, far_pu: float) -> bool:
        return conductor in self._open_phases()

    def _would_show(self, found: Lone) -> bool:
        """The source's impedance is not known, so the peer must be undisturbed too."""
        peer = self.terminal.channel.reading
        switching = any(self.terminal.state(pole) in UNDER_WAY for pole in self._conductors)
        switching |= bool(self.terminal.plant().isolated)
        return not (switching or (peer and peer.disturbed) or self._at_open_end_of_cable(found))

    def _saturated(self, phase: int) -> bool:
        """A core gives way in one direction only, and then reads nothing. Any other failure changes both half waves."""
        history, count = self.history, max(2, round(self.history.cycle / 2 / self._bin))
        means = history.means(self._before + 1, 2 * count, self._bin)
        change, current = (history.to_currents[phase] @ means[columns] for columns in (CURRENTS, RAW_CURRENTS))
        change[count:] -= change[:count]  # The filter's first image.
        most = int(np.abs(change).argmax())
        one_way = (change * np.sign(change[most])).min() > -_SATURATED_SHARE * abs(change[most])
        was = current - change
        return bool(one_way and (np.abs(current) < np.abs(was) + _SATURATED_SHARE * abs(change[most])).all())

    def _reads_as_before(self, phase: int) -> bool:
        """In the second half cycle of the change. The filter cannot tell while it shows images of a switching."""
        history, count = self.history, max(2, round(self.history.cycle / 2 / self._bin))
        first = self._before + 1 + round(history.cycle) - count * self._bin
        now, earlier = (history.currents(first - ago, count, self._bin)[phase] for ago in (0, round(history.cycle)))
        return bool(np.abs(now - earlier).max() < sensors.LEAST_CURRENT_PU / 2)

    def _lasts(self, found: Lone) -> bool:
        """Beside a very strong source a fault may show in one current alone. More than the rating is taken for one."""
        history, (kind, phase) = self.history, divmod(found.channel, self._half)
        if kind and (self._saturated(phase) or self._reads_as_before(phase)):
            return False
        cycles = [history.levels(n) for n in (self._before, history.n)]
        # Against the next phase's voltage, which takes out the turn of a frequency that is off its nominal value.
        (before, after), (beside_before, beside_after) = (
            [x[kind * self._half + k] * np.exp(-1j * np.angle(x[(k + 1) % self._half])) for x in cycles]
            for k in (phase, (phase + 1) % self._half)
        )
        if kind and abs(after) - abs(before) > _RATED_PU:
            return sensors.by_ratio(before, after)
        least = self._least(found) + _SWING_SHARE * abs(beside_after - beside_before)
        return abs(after - before) > least or super()._lasts(found)
