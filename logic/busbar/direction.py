"""Where a disturbance came from, by the sign and size of each link's change of current (Dantas, 4.3.2).

His sign rule, di/dt > 0, takes the voltage to be falling. Lightning may raise it, so the sign is read against the
voltage's: a wave comes in along a link if ∫Δu·Δi < 0 there, over both poles. For a fault the two rules are one.

A sensor that is late or clips can turn that sign for a stroke's short pulse. But a reactor only ever takes from a wave.
So a link whose voltage has moved far more than the busbar's is where the wave came in, whatever the sign.
"""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from logic.busbar.earth_fault import LEAST_EARTH_PU, earth_current_pu
from logic.busbar.inputs import FromUnit
from logic.busbar.meter import ROW_MS, SPAN_MS, Meter
from logic.events import Finding
from logic.sequences.machine import LONG_AGO

LOOK_MS = 0.3
"""Three rows. A relay on a cable may trip sooner, so a link that has been told to open is still looked at."""
NOTICED_APART_MS = 10
"""Beyond its travel, by which one end may notice a slow fault before the other."""
_FIRST_SHARE = 0.1
"""The sign of ∫Δu·Δi is read when it first reaches this share of its peak. Found by trial."""
_LEAD = 2
"""A wave from the busbar moves a link's voltage by less than the busbar's own. This allows for a rough reactor."""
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
        self.began_ns = self._borne_out_ns = LONG_AGO
        self.measured = False
        """The potential link is known from the wave, not from a neighbour's signal."""
        self.from_busbar = False
        """The wave left along every link."""
        self._reverse: set[str] = set()
        self._looking = self._fresh = self._blind = False
        self._told: str | None = None
        """Whose signal came while the wave was being measured."""

    @property
    def before_ns(self) -> int:
        """A time that the disturbance had yet to reach."""
        return self.began_ns - round((SPAN_MS + ROW_MS) * 1e6)

    def disturbed(self) -> None:
        """The first wave of a disturbance has come."""
        if not self._looking:
            self.began_ns, self._looking, self.potential, self._reverse = self._clock.now_ns, True, None, set()
            self.from_busbar = False

    def shifted(self) -> None:
        """The mid-point of a monopole's poles has moved. The earth currents say why, unless a wave has just said it."""
        now_ns = self._clock.now_ns
        earth_pu = {name: earth_current_pu(meter, now_ns) for name, own in self._meters().items() for meter in own}
        name = max(earth_pu, key=earth_pu.__getitem__, default=None)
        if name is None or earth_pu[name] < LEAST_EARTH_PU or self._looking:
            return
        if self.ahead(name):
            self._borne_out_ns = now_ns
        elif not self.potential or self._clock.passed(self.began_ns, NOTICED_APART_MS):
            self.potential, self.began_ns = name, now_ns
            self._reverse = {each for each, pu in earth_pu.items() if pu < -LEAST_EARTH_PU}
            self._fresh, self.measured, self.from_busbar = True, True, False
            why, values = "the potential link: it feeds an earth fault", {"earth_pu": earth_pu[name]}
            self._unit.emit(name, Finding(self._unit.time_ns(), "busbar", "started", why, values))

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

    def leads(self, name: str) -> bool:
        """Since the disturbance began, its voltage has moved far more than any other link's, and than the busbar's."""
        own, others = [0.0], [0.0]
        for each, meters in self._meters().items():
            for meter in meters:
                rows = meter.rows(self.before_ns, self._clock.now_ns)
                moved = [rows[:, :2]] if each == name else [rows[:, :2], meter.busbar(rows)]
                (own if each == name else others).extend(np.abs(u - rows[0, :2]).max(initial=0) for u in moved)
        return bool(np.max(own) > _LEAD * np.max(others))

    def step(self) -> None:
        if self._looking:
            if self._clock.passed(self.began_ns, LOOK_MS):
                self._looking, self._fresh, self.measured = False, True, True
                self._pick()
        elif self._fresh and self._at_rest() and not self._recent():
            self.potential, self._fresh = None, False

    def _recent(self) -> bool:
        return not self._clock.passed(max(self.began_ns, self._borne_out_ns), self._unit.settings.memory_ms)

    def _counts(self) -> bool:
        """A grid with DC breakers runs on, so there an old direction must not hold back the trip of a new fault."""
        return self._recent() or (self._fresh and self._unit.settings.strategy != "dc-breaker")

    def _pick(self) -> None:
        inflow: dict[str, float] = {}
        rise_pu: dict[str, float] = {}
        for name, meters in self._meters().items():
            power = 0.0
            for meter in meters:
                u, i, ui = np.hsplit(meter.rows(self.before_ns, self._clock.now_ns), (2, 4))
                # Δu·Δi from the mean of u·i, since a stroke's pulse is shorter than a row.
                power = power + ui[:, 0] - u @ i[0] - i @ u[0] + u[0] @ i[0]
                rise_pu[name] = float(np.abs(i - i[0]).max(initial=rise_pu.get(name, 0.0)))
            # A reactor gives back what it took from a pulse, so the way that the integral first went decides.
            energy = -np.cumsum(power)
            inflow[name] = float(energy[np.argmax(np.abs(energy) >= _FIRST_SHARE * np.abs(energy).max())])
        if len(rise_pu) > 1:  # Only another link can show the busbar's voltage.
            inflow = {name: abs(energy) if self.leads(name) else energy for name, energy in inflow.items()}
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
