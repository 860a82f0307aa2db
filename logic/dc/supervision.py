"""Supervision of a DC terminal's sensors, where the reactor and the filter say how far the other channel must move."""

import numpy as np

from logic.core import sensors
from logic.core.readings import PERIOD_MS
from logic.core.sensors import Lone
from logic.core.supervision import BIN_MS, Supervision
from logic.line.arrays import Floats

_STEP_MS = 1.5
"""A change is judged after this: sooner than a converter's control can act, or a busbar unit detect a fault."""
_LEAD_MS = 4
"""Two periods of a converter's ripple."""
_CLEAR = 2
"""Times the noise, since the other quantity takes some of the time to move."""
_SAG_PU, _SAG_MS = 0.02, 80
"""A converter gives its whole load up to a fault only as its voltage falls, by more than the first: the commutation
drop of a light load. It is looked for over the second, which is two readings and the longest channel."""


class DcSupervision(Supervision):
    name, _balance = "supervision", 0.03

    def _windows(self) -> tuple[int, int, int]:
        width = max(1, self.history.samples(BIN_MS))
        return width, self.history.samples(_LEAD_MS) // width, self.history.samples(_STEP_MS)

    def _would_show(self, found: Lone) -> bool:
        line, surge_ohm = self.line, self.terminal.sections[0].aerial.surge_ohm
        end, base_ohm = line.ends[self.terminal.end], line.rated_kv / line.rated_ka
        reactor_ohm, filter_ohm = end.reactor_mh / _STEP_MS, 1e3 * _STEP_MS / max(end.filter_uf, 1e-9)
        if found.channel >= self._half:
            return found.peak_pu * min(surge_ohm, reactor_ohm, filter_ohm) / base_ohm > _CLEAR * found.noise_pu
        shows = found.peak_pu * base_ohm / max(surge_ohm, reactor_ohm) > _CLEAR * found.noise_pu
        return shows and not self._at_open_end_of_cable(found)

    def _lasts(self, found: Lone) -> bool:
        """A pole that is open here may lose its charge through a resistive fault, which the other pole hardly feels."""
        if found.channel < self._half and self._conductors[found.channel] in self.terminal.plant().isolated:
            before, now = (abs(self.history.levels(n)[found.channel]) for n in (self._before, self.history.n))
            if now < before:
                return False
        return super()._lasts(found)

    def _residuals(self) -> Floats:
        return np.asarray(np.abs(self.history.levels(self.history.n).reshape(2, -1).sum(axis=1)))

    def _no_voltage(self, conductor: int) -> None:
        """It may as well be the metallic return, on which the wave elements work."""
        self._sensors.unproven = self._conductors[conductor]

    def _dead_current(self, conductor: int, far_pu: float) -> bool:
        history, count = self.history, self.history.samples(PERIOD_MS)
        if not sensors.dead_current(history.levels(history.n), conductor, far_pu):
            return False
        runs = max(1, min(_SAG_MS // PERIOD_MS + 1, history.unbroken // count))
        voltages = np.abs(history.poles(history.n - runs * count + 1, runs, count)[0][conductor])
        return bool(history.unbroken < count or voltages[0] - voltages[-1] < _SAG_PU)
