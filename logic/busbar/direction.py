"""Where a disturbance came from, by the sign and size of each link's change of current (Dantas, 4.3.2).

His sign rule, di/dt > 0, takes the voltage to be falling. Lightning may raise it, so the sign is read against the
voltage's: a wave comes in along a link if ∫Δu·Δi < 0 there, over both poles. For a fault the two rules are one.
"""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from logic.busbar.inputs import FromUnit
from logic.busbar.meter import ROW_MS, SPAN_MS, Meter
from logic.events import Finding
from logic.sequences.machine import LONG_AGO

LOOK_MS = 0.3
"""Three rows. A relay on a cable may trip sooner, so a link that has been told to open is still looked at."""
_FIRST_SHARE = 0.1
"""The sign of ∫Δu·Δi is read when it first reaches this share of its peak. Found by trial."""
_PERMISSION_MS = 500
"""For so long a relay may act on what its peer took for a fault."""


class Direction:
    def __init__(
        self, unit: FromUnit, meters: Callable[[], Mapping[str, Sequence[Meter]]], at_rest: Callable[[], bool]
    ) -> None:
        """`meters` gives each terminal's, of its conducting poles. `at_rest`: no sequence needs the direction."""
        self._unit, self._clock, self._meters, self._at_rest = unit, unit.clock, meters, at_rest
        self.potential: str | None = None
        """The terminal of the one link that may be faulted: (4.15), and the largest change."""
        self.began_ns = LONG_AGO
        self.measured = False
        """The potential link is known from the wave, not from a neighbour's signal."""
        self.from_busbar = False
        """The wave left along every link."""
        self._reverse: set[str] = set()
        self._looking = self._fresh = self._blind = False
        self._told: str | None = None
        """Whose signal came while the wave was being measured."""

    def disturbed(self) -> None:
        """The first wave of a disturbance has come."""
        if not self._looking:
            self.began_ns, self._looking, self.potential, self._reverse = self._clock.now_ns, True, None, set()
            self.from_busbar = False

    def told(self, name: str) -> None:
        """A neighbour's signal of a fault has come, perhaps before any wave that could be measured."""
        if self._looking:
            self._told = name
        elif not (self._fresh and (self.potential or self._blind)):
            self.potential, self._reverse, self.began_ns = name, set(), self._clock.now_ns
            self._fresh, self.measured, self.from_busbar = True, False, False

    def ahead(self, name: str) -> bool:
        return self.potential == name and self.measured and self._counts()

    def behind(self, name: str, element: str = "") -> bool:
        """(4.16)."""
        if name not in self._reverse:
            return False
        return not self._clock.passed(self.began_ns, _PERMISSION_MS) if element == "permissive" else self._counts()

    def step(self) -> None:
        if self._looking:
            if self._clock.passed(self.began_ns, LOOK_MS):
                self._looking, self._fresh, self.measured = False, True, True
                self._pick()
        elif self._fresh and self._at_rest() and not self._recent():
            self.potential, self._fresh = None, False

    def _recent(self) -> bool:
        return not self._clock.passed(self.began_ns, self._unit.settings.memory_ms)

    def _counts(self) -> bool:
        """A grid with DC breakers runs on, so there an old direction must not hold back the trip of a new fault."""
        return self._recent() or (self._fresh and self._unit.settings.strategy != "dc-breaker")

    def _pick(self) -> None:
        first_ns, now_ns = self.began_ns - round((SPAN_MS + ROW_MS) * 1e6), self._clock.now_ns
        inflow: dict[str, float] = {}
        rise_pu: dict[str, float] = {}
        for name, meters in self._meters().items():
            power = 0.0
            for meter in meters:
                u, i, ui = np.hsplit(meter.rows(first_ns, now_ns), (2, 4))
                # Δu·Δi from the mean of u·i, since a stroke's pulse is shorter than a row.
                power = power + ui[:, 0] - u @ i[0] - i @ u[0] + u[0] @ i[0]
                rise_pu[name] = float(np.abs(i - i[0]).max(initial=rise_pu.get(name, 0.0)))
            # A reactor gives back what it took from a pulse, so the way that the integral first went decides.
            energy = -np.cumsum(power)
            inflow[name] = float(energy[np.argmax(np.abs(energy) >= _FIRST_SHARE * np.abs(energy).max())])
        self._reverse = {name for name, energy in inflow.items() if energy < 0 and rise_pu[name] > 0}
        forward = [name for name, energy in inflow.items() if energy > 0]
        # A link whose samples were doubtful may be the one.
        self._blind = blind = bool(np.isnan(sum(rise_pu.values())))
        self.from_busbar = bool(self._reverse) and not (forward or blind)
        self.potential = max(forward, key=rise_pu.__getitem__) if forward and not blind else None
        if self.potential:
            why, values = "the potential link: its current changed the most", {"change_pu": rise_pu[self.potential]}
            self._unit.emit(self.potential, Finding(self._unit.time_ns(), "busbar", "started", why, values))
        elif self._told and not blind:
            self.potential, self.measured, self._reverse = self._told, False, set()
        self._told = None
