"""The history of a DC terminal: its aerial and ground modes, less the converter's ripple."""

import math
from typing import Any

import numpy as np

from logic.core.history import History, Signal
from logic.core.kernels import MOST_FRONTS, SHARED_COLUMNS, U0, U1, ZI0, ZI1
from logic.core.settings import Settings
from logic.dc import kernels, watched
from logic.dc.step import step
from logic.line.arrays import Complexes, Floats
from logic.line.model import DC_CHANNELS, EndName, Line
from logic.sequences.line import Measured

_POLARITIES = np.array([1.0, -1.0]), np.array([-1.0, 1.0])
_PULSES = 12
_MAINS_HZ = 45, 65
_LEVEL_MS, _METER_MS = 5, 10
"""Three periods of a converter's ripple, and six."""
_FREEZE_MS = 5
"""Sooner than the differential could trip on it."""
_ENVELOPE_FADES = 4
"""Times within the hold that the memory of a front's edge falls to 1/e."""
_QUIET_WINDOWS = 5
"""For so many of CRCC's windows the line must have been quiet, for a disturbance to be a new one."""
_LONG_AGO = -(1 << 40)


class DcHistory(History):
    def __init__(self, line: Line, end: EndName, rate_hz: float, settings: Settings) -> None:
        super().__init__(line, end, rate_hz, (kernels.SETUP, kernels.STATE), SHARED_COLUMNS)
        for name in ("edge_at", "forward_at", "disturbed_at"):
            self._state[name] = _LONG_AGO
        if line.line_commutated and _MAINS_HZ[0] < line.frequency_hz < _MAINS_HZ[1]:
            self._setup["ripple"] = self.samples(1e3 / (_PULSES * line.frequency_hz))
        self._template = np.zeros((max(1, self._setup["ripple"][0]), kernels.SIGNALS))
        self._fronts, self._unseen, self._end = np.zeros(MOST_FRONTS, watched.FRONT), np.zeros(1, watched.FRONT), end
        self._open_port(step(), {"unseen": self._unseen}, template=self._template, fronts=self._fronts)
        self.tune(settings)

    def _transform(self) -> Floats:
        z1, z0 = self._section.aerial.surge_ohm, self._section.ground.surge_ohm
        rows = np.array([[1, -1, 0, 0], [0, 0, z1, -z1], [1, 1, 0, 0], [0, 0, z0, z0]], float)
        return np.asarray(rows / (2e3 * self._line.rated_kv))

    def _signals(self) -> dict[str, Signal]:
        u1, zi1, u0, zi0 = np.eye(SHARED_COLUMNS)[[U1, ZI1, U0, ZI0]]
        i1, i0 = zi1 / self.z1_pu, zi0 / self.z0_pu
        voltages = {"VP": u0 + u1, "VN": u0 - u1, "u1": u1, "u0": u0, "incident": (u1 - zi1) / 2}
        voltages |= {"outgoing": (u1 + zi1) / 2, "incident0": (u0 - zi0) / 2, "outgoing0": (u0 + zi0) / 2}
        currents = {"IP": i0 + i1, "IN": i0 - i1, "i1": i1, "i0": i0}
        bases = (voltages, 1e3 * self._line.rated_kv), (currents, 1e3 * self._line.rated_ka)
        return {name: Signal(weights, base) for own, base in bases for name, weights in own.items()}

    def _to_channels(self) -> Floats:
        return np.array([self.signals[name].weights for name in DC_CHANNELS])

    def tune(self, settings: Settings) -> None:
        super().tune(settings)
        self._unseen[:], crcc = watched.unseen(self, self._line, self._end, settings), settings.crcc
        self._set(
            settings,
            0,
            _FREEZE_MS,
            ripple_ns=1e9 / (_PULSES * self._line.frequency_hz),
            z1_over_z0=self.z1_pu / self.z0_pu,
            decay=math.exp(-_ENVELOPE_FADES / self.hold),
            fade=math.exp(-1 / self.samples(settings.front.memory_ms)),
            half=self.hold // 2,
            span=self.span,
            product=settings.starter.pickup_pu * self.z1_pu,
            reset_pu=settings.starter.reset_pu,
            overcurrent=crcc.overcurrent_pu * self.z1_pu,
            low_pu=max(stage.below_pu for stage in settings.undervoltage.stages),
            undervoltage=crcc.undervoltage_pu,
            derivative=crcc.derivative_pu_per_ms * self.z1_pu * self.span / self.per_ms,
            quiet=self.samples(_QUIET_WINDOWS * crcc.window_ms),
        )

    def open_front(self) -> Any:
        """Has the compiled step watch an edge at the latest sample, and gives its record."""
        return self._fronts[watched.open_front(self._setup, self._states, self._fronts, self._unseen)]

    @property
    def polarity(self) -> Floats:
        """The sign of each pole's voltage in service. An LCC line reverses it to reverse the power."""
        return _POLARITIES[self._state["reversed"]]

    @property
    def sign(self) -> float:
        """The polarity of the + pole."""
        return -1.0 if self._state["reversed"] else 1.0

    @property
    def forward_at(self) -> int:
        """The latest sample at which the starter's product was forward, whichever way it has latched."""
        return int(self._state["forward_at"])

    @property
    def forward_ns(self) -> int:
        return int(self._state["forward_ns"])

    @property
    def recent_swing(self) -> float:
        """The most that either aerial wave has moved of late, fading with `front.memory_ms`."""
        return float(self._state["recent_swing"])

    @property
    def current_noise(self) -> float:
        """The RMS of the starter's ΔI, per unit."""
        return math.sqrt(self._state["di_var"]) / self.z1_pu

    @property
    def low_voltage(self) -> bool:
        """A pole is below the highest undervoltage stage."""
        return bool(self._state["low"])

    def measured(self) -> Floats:
        count = self.samples(_METER_MS)
        voltages, currents = self.poles(self.n - count + 1, 1, count)
        return np.append(voltages * self._line.rated_kv, currents * self._line.rated_ka) * 1e3

    def levels(self, last: int) -> Complexes:
        count = self.samples(_LEVEL_MS)
        return np.asarray(self.to_channels @ self.means(last - count + 1, 1, count)[:, 0], complex)

    def for_sequences(self) -> Measured:
        plus, minus = self.pole_means(self.n, self.hold)[0]
        return Measured({"+": plus, "-": minus})

    def voltages_before_start(self) -> dict[str, float]:
        if not self.direction:  # A fault that crept in has left them much as they were.
            return dict(self.for_sequences().voltages)
        return {"+": float(self._state["plus_before"]), "-": float(self._state["minus_before"])}

    def starter_values(self, settings: Settings) -> dict[str, float]:
        return {"product_pu": -float(self._state["product"]), "product_pu_limit": settings.starter.pickup_pu}

    def waves(self, first: int, last: int, width: int = 1, sign: float = 1.0) -> tuple[Floats, Floats]:
        """The incident and the outgoing aerial wave, as means of `width` samples."""
        waves: tuple[Floats, Floats] = kernels.waves(self._sums, first, (last - first + 1) // width, width, sign)
        return waves

    def poles(self, first: int, count: int, width: int = 1) -> tuple[Floats, Floats]:
        """Means as voltages and currents of the + and the − pole, per unit."""
        m = self.means(first, count, width)
        i0, i1 = m[ZI0] / self.z0_pu, m[ZI1] / self.z1_pu
        return np.array([m[U0] + m[U1], m[U0] - m[U1]]), np.array([i0 + i1, i0 - i1])

    def pole_means(self, last: int, width: int) -> tuple[tuple[float, float], tuple[float, float]]:
        """The same for one run, up to sample `last`."""
        m = self.mean(last, width)
        i0, i1 = m[ZI0] / self.z0_pu, m[ZI1] / self.z1_pu
        return (m[U0] + m[U1], m[U0] - m[U1]), (i0 + i1, i0 - i1)
