"""The history of a three-phase terminal: its modes as they are, and their superimposed parts.

Thomas's filter (figure 2.1, after Johns and Walker) takes the last cycle off, and then adds the result of half a cycle
before. What the first stage leaves of a wave that is off its nominal frequency, the second cancels:

    Δx(t) = x(t) − x(t − T) + x(t − T/2) − x(t − 3T/2).

It shows a fault truly for half a cycle, and then its images, so the wave elements look only at a first disturbance.
"""

import cmath
import math
from itertools import combinations

import numpy as np

from logic.ac import kernels
from logic.ac.kernels import BUSBAR, COLUMNS, FILTER_CYCLES, RAW, U2, ZI2
from logic.ac.loops import Loops, Seen
from logic.ac.phasors import TURNS, Phasors, fourier, sequences
from logic.core.history import History, Signal
from logic.core.kernels import U0, U1, ZI0, ZI1
from logic.core.settings import Settings
from logic.line.arrays import Complexes, Floats
from logic.line.model import AC_CHANNELS, PHASES, EndName, Line
from logic.line.modes import phase_model
from logic.sequences.line import Measured, Synchronism

VOLTAGES, CURRENTS = [U1, U2, U0], [ZI1, ZI2, ZI0]
RAW_VOLTAGES, RAW_CURRENTS = [RAW, RAW + 4, RAW + 2], [RAW + 1, RAW + 5, RAW + 3]
_RMS_POINTS = 64
_FREEZE_MS = 1
"""Sooner than the differential could trip on it."""
_LEVEL_PICKUPS = 2
"""With no front, the starter waits for the change to reach so many times the pickup."""
_SLIP_MS = 60
"""Over this, a slip of 0.2 Hz turns the angle by 4°."""


class AcHistory(History):
    """Per unit of the peak rated voltage to earth, and of the peak rated current."""

    def __init__(self, line: Line, end: EndName, rate_hz: float, settings: Settings) -> None:
        self.model = phase_model(line.sections_from(end)[0])
        self.volts, self.amps = line.rated_kv * 1e3 * math.sqrt(2 / 3), line.rated_ka * 1e3 * math.sqrt(2)
        self.cycle = rate_hz / line.frequency_hz
        self.to_currents = np.linalg.solve(self.model.surge_ohm, self.model.to_phases) * self.volts / self.amps
        """From the modes of Z·i to the phase currents."""
        launched = np.linalg.solve(self.model.to_phases, self.model.surge_ohm)[:2]
        self.earth_axes = (launched / np.hypot(*launched)).T
        """The aerial axis along which a fault to earth on each phase launches its front."""
        loops = [poles for count in (1, 2) for poles in combinations(PHASES, count)]
        self.loop_ohms: dict[tuple[str, ...], tuple[float, float]] = {poles: self._loop_ohms(poles) for poles in loops}
        """The surge impedance of each faulted loop: its aerial part, and all of it."""
        self.loop_ohms[PHASES] = (line.sections_from(end)[0].aerial.surge_ohm,) * 2
        self._has_busbar = False
        """The samples come with the busbar's voltage of phase a."""
        self._width, self._fundamental = fourier(self.cycle)
        self.window = self._width * len(self._fundamental)
        """The samples that a phasor is taken from: a cycle and a sixteenth."""
        self._to_phases = np.zeros((len(AC_CHANNELS) + 1, COLUMNS))
        """From the columns to the six channels as they are, and the busbar."""
        self._to_phases[:3, RAW_VOLTAGES], self._to_phases[3:6, RAW_CURRENTS] = self.model.to_phases, self.to_currents
        self._to_phases[6, BUSBAR] = 1
        self.loops = Loops(line)
        self._seen: tuple[int, Seen] | None = None
        super().__init__(line, end, rate_hz, (kernels.SETUP, kernels.STATE), COLUMNS)
        self._open_port(kernels.step())
        self.tune(settings)

    def tune(self, settings: Settings) -> None:
        super().tune(settings)
        filling, level_pu = math.ceil(FILTER_CYCLES * self.cycle) + 2, _LEVEL_PICKUPS * settings.front.pickup_pu
        self._set(settings, filling, _FREEZE_MS, cycle=self.cycle, level_pu=level_pu, per_volt=1 / self.volts)

    def accepts(self, columns: int) -> bool:
        self._has_busbar = columns == len(AC_CHANNELS) + 1
        return self._has_busbar or super().accepts(columns)

    def starter_values(self, settings: Settings) -> dict[str, float]:
        """It starts on the size of the change, and the sign of this gives the direction."""
        return {"product_pu": -float(self._state["product"]), "product_pu_limit": 0.0}

    def _loop_ohms(self, poles: tuple[str, ...]) -> tuple[float, float]:
        loop, model = np.zeros(3), self.model
        loop[[PHASES.index(phase) for phase in poles]] = (1, -1)[: len(poles)]
        launched = np.linalg.solve(model.to_phases, model.surge_ohm @ loop)
        return float((loop @ model.to_phases)[:2] @ launched[:2]), float(loop @ model.surge_ohm @ loop)

    def _transform(self) -> Floats:
        to_modes, rows = np.linalg.inv(self.model.to_phases) / self.volts, np.zeros((6, 6))
        rows[[0, 4, 2], :3], rows[[1, 5, 3], 3:] = to_modes, to_modes @ self.model.surge_ohm
        return rows

    def _signals(self) -> dict[str, Signal]:
        columns, signals = np.eye(COLUMNS), {}
        for prefix, voltages, currents in ("", RAW_VOLTAGES, RAW_CURRENTS), ("d", VOLTAGES, CURRENTS):
            rows = *(self.model.to_phases @ columns[voltages]), *(self.to_currents @ columns[currents])
            for name, weights in zip(AC_CHANNELS, rows, strict=True):
                signals[prefix + name] = Signal(weights, self.volts if name[0] == "V" else self.amps)
        for suffix, voltage, current in zip(("", "2", "0"), columns[VOLTAGES], columns[CURRENTS], strict=True):
            signals[f"incident{suffix}"] = Signal((voltage - current) / 2, self.volts)
            signals[f"outgoing{suffix}"] = Signal((voltage + current) / 2, self.volts)
        return signals

    def _to_channels(self) -> Floats:
        return np.array([self.signals[f"d{name}"].weights for name in AC_CHANNELS])

    def currents(self, first: int, count: int, width: int = 1) -> Floats:
        """Not superimposed."""
        return np.asarray(self._to_phases[3:6].dot(self.means(first, count, width)))

    def phases(self, first: int, count: int, width: int = 1) -> tuple[Floats, Floats]:
        """Voltages and currents, not superimposed."""
        channels = self._to_phases.dot(self.means(first, count, width))
        return channels[:3], channels[3:6]

    def amplitudes(self, last: int) -> tuple[Floats, ...]:
        """Of each phase's voltage and current, from their RMS over the cycle up to sample `last`."""
        width = max(1, round(self.cycle / _RMS_POINTS))
        count = round(self.cycle / width)
        return tuple(np.sqrt(2 * (x * x).mean(axis=1)) for x in self.phases(last - count * width + 1, count, width))

    def measured(self) -> Floats:
        voltages, currents = self.amplitudes(self.n)
        return np.append(voltages * self.volts, currents * self.amps) / math.sqrt(2)

    def levels(self, last: int) -> Complexes:
        return self._phasors(last)[:6]

    def phasors(self, last: int) -> Phasors:
        """Over the `window` up to that sample. Their angles are those at sample 0, at the nominal frequency."""
        found = self._phasors(last)
        return Phasors(found[:3], found[3:6])

    def seen(self) -> Seen:
        """What the latest phasors say of a fault."""
        if not self._seen or self._seen[0] != self.n:
            self._seen = self.n, self.loops.see(self.phasors(self.n))
        return self._seen[1]

    def for_sequences(self) -> Measured:
        """By the fundamental, since an open phase keeps its trapped charge."""
        now = self._phasors(self.n)
        voltages = dict(zip(PHASES, np.abs(now[:3]).tolist(), strict=True))
        drawing = self.loops.drawing(Phasors(now[:3], now[3:6]))
        measured = Measured(voltages, None, drawing, abs(sequences(now[:3])[1]))
        if not self._has_busbar:
            return measured
        earlier = self._phasors(self.n - self.samples(_SLIP_MS))
        k = int(np.abs(now[:3]).argmax())  # Phase a may be the one that the far end has open.
        across, before = (phasors[k] * (phasors[6] * TURNS[k]).conjugate() for phasors in (now, earlier))
        slip_hz = abs(np.angle(across * before.conjugate())) / (2 * np.pi) / (_SLIP_MS / 1e3)
        busbar_pu, angle_deg = abs(now[6]), abs(np.angle(across, deg=True))
        return measured._replace(synchronism=Synchronism(busbar_pu, abs(abs(now[k]) - busbar_pu), angle_deg, slip_hz))

    def _phasors(self, last: int) -> Complexes:
        """Of the six channels and the busbar."""
        count, first = len(self._fundamental), last - self.window + 1
        channels = self._to_phases.dot(self.means(first, count, self._width))
        return np.asarray(channels.dot(self._fundamental) * cmath.exp(-2j * math.pi * (first / self.cycle % 1)))

    def voltages_before_start(self) -> dict[str, float]:
        return dict.fromkeys("abc", 1.0)

    def modal_waves(self, first: int, count: int, width: int = 1, raw: bool = False) -> tuple[Floats, Floats]:
        """The incident and the outgoing waves (2.40)–(2.41), of the two aerial axes and the ground mode."""
        m = self.means(first, count, width)
        voltages, currents = (m[RAW_VOLTAGES], m[RAW_CURRENTS]) if raw else (m[VOLTAGES], m[CURRENTS])
        return (voltages - currents) / 2, (voltages + currents) / 2

    def steady_voltage(self, first: int, count: int, delay: int, width: int = 1) -> Floats:
        """The modal voltages `delay` samples down the line, had nothing happened: (2.51) by waves, a cycle earlier."""
        first -= round(self.cycle)
        later, earlier = self.means(first + delay, count, width), self.means(first - delay, count, width)
        return np.asarray(((later + earlier)[RAW_VOLTAGES] + (earlier - later)[RAW_CURRENTS]) / 2)
