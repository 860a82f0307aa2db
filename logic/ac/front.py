"""The first front of a disturbance on a three-phase line: its time, its direction and its phases.

The aerial waves are taken along the axis of the front itself, which makes them the one wave that the DC side has.
A bus lets a front through unblunted, so a fault ahead is WEAK until `logic.ac.fit` has placed it on this line.
"""

from functools import cached_property, lru_cache

import numpy as np

from logic.ac import increments, phases
from logic.ac.fit import FaultFit, Found, Signals
from logic.ac.ground import SPOILT, Delay, GroundDelay
from logic.ac.history import CURRENTS, VOLTAGES, AcHistory
from logic.ac.phasors import Phasors, sequences
from logic.core.front import Front
from logic.core.kernels import HELD
from logic.core.terminal import Terminal
from logic.events import Shape
from logic.line.arrays import Floats
from logic.line.model import PHASES
from logic.sequences.line import State

LEAST_RATE_HZ = 25_600
"""The rate at which Thomas (1990) samples."""

# A number below that gives no other source was found by trial. A rise is the rise time of a front.
HEALTHY_PU = 0.7
"""The line was live if every phase, and their positive sequence, had this amplitude."""
_MOST_HELD = 0.1
"""With more than this share of the samples missing or bad, there is no verdict."""
NOISE_MARGIN = 2
"""A wave must be this many times the least level above noise."""
_INCIDENT_SHARE = 0.3
"""The incident wave gives the axis if it moved by this share of the outgoing one, which gives it otherwise."""
_LEVEL_RISES = 3
"""The level before the front is taken from this long before its middle."""
_STAYS = 0.2
"""A wave that has fallen below this share of its peak was a pulse."""
_LEAST_VOLTAGE_PU = 0.2
"""Nearer to a zero of the voltage than this, the first wave gives no k."""
_FIRST_WAVE_MS, _FIRST_WAVE_TO_EARTH_MS = (0.08, 0.16), (0.15, 0.3)
"""From when to when after the front its size is taken."""
_SETTLING_MS, _SETTLING_LAGS = 0.2, 2
"""The fit of a fault to earth starts after this, and so many times the ground mode's lag over the whole line."""
_GROUND_WINDOW_MS, _GROUND_WINDOW_LAGS = 0.15, 3
"""The ground mode is fitted for this long, and so many of those lags, which is as far as its search goes."""
_GROUND_NEAREST, _GROUND_FURTHEST, _GROUND_SLACK = 0.6, 2, 0.15
"""A fault lies between these multiples of the ground mode's distance, give or take this share of the line."""
_GROUND_MISFIT = 0.13
"""The most of the ground wave that a fault on this circuit leaves unexplained."""
_LEAST_LOST, _MORE_THAN_ALL = 0.85, 1.2
"""With no geometry the ground mode's speed is a guess, so the far end must seem to lose the first of its voltage. If
the guess could hide a fault on the far busbar, it must be the second: that loses all, and the surge impedance errs."""
_LEAST_K = 0.05
"""The fit divides by the first wave's k, so it is given no less."""
_MOST_LEFT = 0.5
"""The most of the later waves that the place of a fault between phases leaves unexplained."""
_LARGE = 0.75
"""The least k of such a fault: above the two thirds that a bus with two more lines passes."""
_K_AGREEMENT = 0.3
"""The fitted k must be within this share of the first wave's."""
_VOLTAGE_SHARE = 0.1
"""Of the current's front. A bus with eight more lines leaves more, and a capacitor voltage transformer may not."""
_LEAD_RISES, _BLUR_RISES = 4, 0.35
"""The fits begin this long before the front, and the waves are smoothed over this."""

_fault_fit, _ground_delay = lru_cache(16)(FaultFit), lru_cache(16)(GroundDelay)


class AcFront(Front):
    history: AcHistory

    def __init__(self, terminal: Terminal) -> None:
        super().__init__(terminal)
        self.axis = np.array([1.0, 0.0])
        """In the aerial plane, pointing so that the front is a fall."""
        self.found: Found | None = None
        self.one_k = False
        """The echoes of the place that was found are as large as the first wave says."""
        self.ground: Delay | None = None
        self._terminal = terminal
        self._early: dict[int, Delay] = {}
        """Of the phase that the front points to."""

    @cached_property
    def _phasors_before(self) -> Phasors:
        return self.history.phasors(self.middle - 2 * self.history.rise)

    @cached_property
    def live(self) -> bool:
        """The line was, before the front. What a second circuit induces in an open one is zero sequence."""
        voltages = self._phasors_before.voltages
        return bool(min(np.abs(voltages).min(), abs(sequences(voltages)[1])) >= HEALTHY_PU)

    @cached_property
    def open_ended(self) -> bool:
        """The far end may have been open. If it closes near a zero of the voltage, that makes a fault's wave."""
        return self.history.loops.open_ended(self._phasors_before)

    def waves(self, first: int, last: int, width: int = 1) -> tuple[Floats, Floats]:
        incident, outgoing = self.history.modal_waves(first, (last - first + 1) // width, width)
        return self.axis @ incident[:2], self.axis @ outgoing[:2]

    def _time(self) -> None:
        history, rise = self.history, self.history.rise
        waves = np.concatenate(history.modal_waves(self.start - 2 * rise, 4, rise), axis=0)[[0, 1, 3, 4]]
        change = waves[:, -1] - waves[:, 0]
        moved = change[:2] if np.hypot(*change[:2]) > _INCIDENT_SHARE * np.hypot(*change[2:]) else change[2:]
        self.axis = -moved / (np.hypot(*moved) + 1e-30)
        super()._time()
        self.shape = None  # With no front to go by, the direction is left to the energy.
        self._last = self.middle + history.samples(self.settings.front.watch_ms)
        self.due = (self.middle + self._last) // 2
        self.voltage = abs(float(self.axis @ history.steady_voltage(self.middle, 1, 0)[:2, 0]))
        incident = self.waves(self.middle - _LEVEL_RISES * rise, self.middle + 2 * rise - 1, rise)[0]
        self.level = float(incident[:2].mean() - incident[-1])
        self.sharp = self.edge > max(NOISE_MARGIN * self.noise, self.settings.front.pickup_pu) and self.level > 0

    def _prepare(self) -> None:
        """Halfway, what needs no later samples: one thread serves every terminal, and the verdict is long enough."""
        history = self.history
        if self.sharp and not too_slow(self._terminal.rate_hz):
            self._models = lead, _, delays = models(self._terminal)
            first, phase = self.middle - lead * history.stride, int(np.abs(history.earth_axes @ self.axis).argmax())
            if first + delays.count * history.stride <= history.n:
                self._early[phase] = delays.find(history.modal_waves(first, delays.count, history.stride)[0], phase)

    def _verdict(self) -> Shape | None:
        history, front = self.history, self.settings.front
        if self.due < self._last:
            self._prepare()
            self.due = self._last
            return None
        first = self.middle - 2 * history.rise
        m = history.means(first, (history.n - first + 1) // history.bin, history.bin)
        held = float(m[HELD].mean())
        m -= history.means(first - history.hold, 1, history.hold)
        voltages, currents = m[VOLTAGES[:2]], m[CURRENTS[:2]]
        # A source behind this end takes energy from a fault ahead, however it rings.
        sizes = float(np.linalg.norm(voltages)), float(np.linalg.norm(currents))
        energy = float((voltages * currents).sum() / (sizes[0] * sizes[1] + 1e-30))
        self.both_moved = min(sizes) > max(self.noise * 2, front.pickup_pu) * m.shape[1] ** 0.5
        incident = np.hypot(*(voltages - currents)) / 2
        late = float(np.hypot(*(voltages - currents)[:, -m.shape[1] // 2 :].mean(axis=1))) / 2
        least = max(front.pickup_pu, NOISE_MARGIN * self.noise, _STAYS * float(incident.max()))
        selection = phases.select(history.model.to_phases @ m[VOLTAGES], history.to_currents @ m[CURRENTS])
        self._values = {
            "edge_pu": self.edge,
            "energy": energy,
            "energy_limit": 0,
            "late_pu": late,
            "late_pu_limit": least,
        }
        # An open line may look live, while it rings with its reactors.
        closing = any(self._terminal.state(phase) is State.RESTARTING for phase in PHASES)
        if held > _MOST_HELD or closing or not self.live:
            return Shape.DOUBTFUL
        if energy >= 0:
            return Shape.REVERSE
        # On a long line a fault's wave rings through zero, and has no mean. A pulse is absent for most of the time.
        if max(late, float(np.median(incident[-m.shape[1] // 2 :]))) < least:
            return Shape.PULSE
        self._values |= selection.values
        self.poles, self.before = selection.phases, dict.fromkeys("abc", 1.0)
        charge, pulse = increments.charges(voltages, currents, history.bin / history.per_ms)
        self._values |= {"charge": charge, "charge_limit": pulse}
        placed = self.sharp and late >= least and self._inside() and self._voltage_shows_front()
        placed = placed and charge > pulse and not (self._terminal.channel.behind_peer or self.open_ended)
        return Shape.STEP if placed else Shape.WEAK

    def _voltage_shows_front(self) -> bool:
        """Without that the two waves cannot be told apart, and a fit to them is chance."""
        rise = self.history.rise
        m = self.history.means(self.middle + 1 - 2 * rise, 4, rise)
        voltage, current = (float(np.hypot(*(m[x[:2], 3] - m[x[:2], 0]))) for x in (VOLTAGES, CURRENTS))
        self._values |= {"voltage_share": voltage / (current + 1e-9), "voltage_share_limit": _VOLTAGE_SHARE}
        return voltage > _VOLTAGE_SHARE * current

    def loops(self) -> Floats:
        """Of the phases, the sums that the fault treats as a single-phase line's voltage: (4.10), (4.72)."""
        rows = np.eye(3)[["abc".index(phase) for phase in self.poles]]
        return (rows[:1] - rows[1:]) / np.sqrt(3) if len(rows) == 2 else rows

    def ohm(self, k: float) -> float:
        return fault_ohm(self.history.loop_ohms[self.poles], k)

    def _inside(self) -> bool:
        history, terminal, stride = self.history, self._terminal, self.history.stride
        if too_slow(terminal.rate_hz):
            return False
        axis = np.append(self.axis, 0) if len(self.poles) == 3 else self.loops()[0] @ history.model.to_phases
        lead, fit, delays = self._models
        first, count = self.middle - lead * stride, fit.count
        incident, outgoing = history.modal_waves(first, count, stride)
        # The voltage at midline, a quarter of a round trip earlier, stands for that at the fault.
        delay = history.samples(terminal.line.travel_ms / 2)
        steady = axis @ history.steady_voltage(first - delay, count, delay, stride)
        wave, earthed = axis[:2] @ incident[:2], axis[2] * (len(self.poles) == 1)
        # The wave of a fault to earth is not whole until the ground mode has come.
        span_ms = _FIRST_WAVE_TO_EARTH_MS if earthed else _FIRST_WAVE_MS
        settling_ms = _SETTLING_MS + _SETTLING_LAGS * terminal.line.ground_lag_ms if earthed else 0
        after = slice(*(lead + history.samples(ms) // stride for ms in span_ms))
        voltage = float(steady[after].mean())
        if abs(voltage) < _LEAST_VOLTAGE_PU:
            return False
        k = float(wave[: lead // 2].mean() - wave[after].mean()) / voltage
        signals = Signals(wave, axis[:2] @ outgoing[:2], earthed * incident[2], earthed * outgoing[2], steady, lead)
        thomas, length_km = self.settings.thomas, terminal.line.length_km
        reach_km, span_km = thomas.reach_share * length_km, (0.0, np.inf)
        if earthed:
            phase = "abc".index(self.poles[0])
            self.ground = ground = self._early.get(phase) or delays.find(incident, phase)
            # The earth's resistivity is not known well, and a second circuit hurries the ground mode.
            slack_km = _GROUND_SLACK * length_km
            span_km = _GROUND_NEAREST * ground.km - slack_km, _GROUND_FURTHEST * ground.km + slack_km
        found = fit.find(signals, min(max(k, _LEAST_K), 1.0), history.samples(settling_ms) // stride, span_km)
        self.found, self.one_k = found, abs(found.reflection - k) < _K_AGREEMENT * k
        self._values |= {"distance_km": found.km, "distance_km_limit": reach_km, "left": found.left}
        self._values |= {"first_k": k, "fitted_k": found.reflection}
        placed = found.km <= reach_km and self.ohm(k) < thomas.highest_ohm
        if earthed:
            # Such a fault lets most of a wave through, and the far bus's echoes leave much of the fit unexplained.
            self._values |= {"ground_km": ground.km, "ground_km_limit": reach_km}
            self._values |= {"ground_misfit": ground.misfit, "ground_misfit_limit": _GROUND_MISFIT}
            if not all(section.has_geometry for section in terminal.sections):
                lost = increments.at_reach(terminal, self, history.n, self.poles, 1.0).share_lost()
                least = _LEAST_LOST if _GROUND_FURTHEST * ground.km <= reach_km else _MORE_THAN_ALL
                self._values |= {"lost": lost, "lost_limit": least}
                placed &= lost > least
            return placed and ground.km <= reach_km and ground.misfit < _GROUND_MISFIT
        # A bus with two more lines passes two thirds of a wave and reflects the rest, which can fit a resistive fault.
        self._values |= {"left_limit": _MOST_LEFT, "first_k_limit": _LARGE}
        return placed and k > _LARGE and self.one_k and found.km >= thomas.nearest_km and found.left < _MOST_LEFT


def fault_ohm(loop_ohms: tuple[float, float], k: float) -> float:
    """(4.27), (4.75) and (4.8): the resistance whose first aerial wave is −k of the voltage."""
    aerial_ohm, whole_ohm = loop_ohms
    return float(aerial_ohm / max(k, 1e-3) - whole_ohm) / 2


def models(terminal: Terminal) -> tuple[int, FaultFit, GroundDelay]:
    """With the number of points before the front that they take. They are made once for each setting."""
    history, stride = terminal.history, terminal.history.stride
    lead, step_ms = _LEAD_RISES * history.rise // stride, stride / history.per_ms
    count = lead + history.samples(terminal.settings.front.watch_ms) // stride
    ground_ms = _GROUND_WINDOW_MS + _GROUND_WINDOW_LAGS * terminal.line.ground_lag_ms
    early = min(count, lead + history.samples(ground_ms) // stride + SPOILT)
    fit = _fault_fit(terminal.sections, step_ms, count, _BLUR_RISES * history.rise / history.per_ms)
    return lead, fit, _ground_delay(terminal.sections, step_ms, early)


def too_slow(rate_hz: float, least_hz: int = LEAST_RATE_HZ) -> str | None:
    what = "wave" if least_hz == LEAST_RATE_HZ else "incremental"
    why = f"the rate of {rate_hz:g} Hz is too low for the {what} elements, which need {least_hz}"
    return why if rate_hz < least_hz else None
