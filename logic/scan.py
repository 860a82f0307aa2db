"""The history of a terminal's samples, and the compiled detectors that watch them come in."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from logic import kernels
from logic.kernels import AC_COLUMNS, DC_COLUMNS, U0, U1, UNSYNCED, ZI0, ZI1
from logic.line.model import EndName, Line
from logic.sequences.line import Measured
from logic.sequences.machine import NEVER
from logic.settings import Settings

Floats = NDArray[np.float64]

LEAD_BINS = 16
"""How much quiet line before a front is looked at."""

_POLARITIES = np.array([1.0, -1.0]), np.array([-1.0, 1.0])
_LEARN_MS = 7
_LEVEL_MS = 5
"""Three periods of a converter's ripple."""
_FORGET_MS = 50
_LONGEST_LATCH_MS = 2000
_LONGEST_WINDOWS_MS = 100
_FREEZE_SAMPLES, _FREEZE_MS = 24, (5, 1)
"""On DC and on AC: sooner than a differential element could trip on it."""


class Scanner:
    """Takes samples until one needs attention. Sample numbers count up from 0 and never go back."""

    def __init__(self, line: Line, end: EndName, rate_hz: float, settings: Settings) -> None:
        self._line, self._section = line, line.sections_from(end)[0]
        self.per_ms = rate_hz / 1e3
        self.period_ns = 1e9 / rate_hz
        modes = self._section.aerial, self._section.ground
        self.z1_pu, self.z0_pu = (mode.surge_ohm * line.rated_ka / line.rated_kv for mode in modes)
        self._setup, self._state = np.zeros(1, kernels.SETUP), np.zeros(1, kernels.STATE)
        self._state["n"] = -1
        self._state["due"], self._state["longest_rest"] = NEVER, kernels.STILL
        for name in ("edge_at", "forward_at", "disturbed_at"):
            self._state[name] = -(1 << 40)
        self.state: Any = self._state[0]
        size = 1 << self.samples(3 * line.travel_ms + _LONGEST_WINDOWS_MS + 1e3 / line.frequency_hz).bit_length()
        self._sums, self._times = (
            np.zeros((size, AC_COLUMNS if line.system == "ac" else DC_COLUMNS), np.uint64),
            np.zeros(size, np.int64),
        )
        if line.system == "lcc-bipole" and 45 < line.frequency_hz < 65:
            self._setup["ripple"] = self.samples(1e3 / (12 * line.frequency_hz))
        self._template = np.zeros((max(1, self._setup["ripple"][0]), 4))
        rated = [1e3 * (line.rated_kv if name[0] == "V" else line.rated_ka) for name in line.channels]
        self._setup["rated"][0, : len(rated)] = rated
        self._setup["freeze"] = max(_FREEZE_SAMPLES, self.samples(_FREEZE_MS[line.system == "ac"]))
        self._setup["channels"], self._setup["per_volt"] = len(rated), 1 / (rated[0] * math.sqrt(2 / 3))
        self.to_channels = self._to_channels()
        """From the columns of the history to the channels, per unit."""
        transform = self._transform()
        self.state["transform"][: len(transform), : len(transform)] = transform
        self.n, self.now_ns = -1, 0
        """The number and the time of the latest sample."""
        self.depth = size - 2
        """How many samples the history holds."""
        self.tune(settings)

    def _transform(self) -> Floats:
        """From the channels to the signals."""
        z1, z0 = self._section.aerial.surge_ohm, self._section.ground.surge_ohm
        rows = np.array([[1, -1, 0, 0], [0, 0, z1, -z1], [1, 1, 0, 0], [0, 0, z0, z0]], float)
        return np.asarray(rows / (2e3 * self._line.rated_kv))

    def _to_channels(self) -> Floats:
        rows = np.zeros((4, DC_COLUMNS))
        rows[:2, [U1, U0]], rows[2:, [ZI1, ZI0]] = (
            [[1, 1], [-1, 1]],
            np.array([[1, 1], [-1, 1]]) / [self.z1_pu, self.z0_pu],
        )
        return rows

    def tune(self, settings: Settings) -> None:
        """The history does not depend on the settings, so they can change between any two samples."""
        front, crcc, line = settings.front, settings.crcc, self._line
        self.rise = max(2, self.samples(front.rise_us / 1e3))
        self.hold = max(4 * self.rise, self.samples(front.hold_ms))
        self.bin = max(1, round(self.hold / 12))
        self.stride = max(1, round(self.rise / 5))
        """Samples that are averaged into each point of a front that is located."""
        smooth, span = max(1, self.hold // 8), max(2, self.hold // 3)
        cycle = 1e3 * self.per_ms / line.frequency_hz if line.system == "ac" else 0
        filling = math.ceil(1.5 * cycle) + 2 if cycle else 0
        for name, value in {
            "cycle": cycle,
            "level_pu": 2 * front.pickup_pu,
            "period_ns": self.period_ns,
            "ripple_ns": 1e9 / (12 * line.frequency_hz),
            "z1_over_z0": self.z1_pu / self.z0_pu,
            "edge_pu": 0.6 * settings.double_ended.sensitivity * front.pickup_pu,
            "decay": math.exp(-4 / self.hold),
            "fade": math.exp(-1 / self.samples(front.memory_ms)),
            "half": self.hold // 2,
            "noise_factor": front.noise_factor,
            "product": settings.starter.pickup_pu * self.z1_pu,
            "reset_pu": settings.starter.reset_pu,
            "overcurrent": crcc.overcurrent_pu * self.z1_pu,
            "low_pu": max(stage.below_pu for stage in settings.undervoltage.stages),
            "z1_pu": self.z1_pu,
            "undervoltage": crcc.undervoltage_pu,
            "derivative": crcc.derivative_pu_per_ms * self.z1_pu * span / self.per_ms,
            "rise": self.rise,
            "smooth": smooth,
            "span": span,
            "bridge": self.hold // 4,
            "fill": filling + max(4 * self.rise, smooth + span),
            "lookback": filling + max(LEAD_BINS * self.bin, self.hold) + 4 * self.rise,
            "learn": self.samples(_LEARN_MS),
            "forget": self.samples(_FORGET_MS),
            "reset": self.samples(settings.starter.reset_ms),
            "longest": self.samples(_LONGEST_LATCH_MS),
            "quiet": self.samples(5 * crcc.window_ms),
        }.items():
            self._setup[name] = value

    def samples(self, ms: float) -> int:
        return round(ms * self.per_ms)

    @property
    def armed(self) -> bool:
        setup, state = self._setup[0], self.state
        return bool(state["filled"] >= setup["lookback"] and state["learned"] >= setup["learn"])

    @property
    def synced(self) -> bool:
        return not self.means(self.n, 1)[UNSYNCED, 0]

    @property
    def polarity(self) -> Floats:
        """The sign of each pole's voltage in service. An LCC line reverses it to reverse the power."""
        return _POLARITIES[self.state["reversed"]]

    @property
    def sign(self) -> float:
        """The polarity of the + pole."""
        return -1.0 if self.state["reversed"] else 1.0

    def measured(self) -> Floats:
        """The channels' means over the last few milliseconds, in volts and amperes."""
        count = self.samples(10)
        voltages, currents = self.poles(self.n - count + 1, 1, count)
        return np.append(voltages * self._line.rated_kv, currents * self._line.rated_ka) * 1e3

    def levels(self, last: int) -> NDArray[np.complex128]:
        """The channels up to that sample, per unit: means on DC, and phasors on AC."""
        count = self.samples(_LEVEL_MS)
        return np.asarray(self.to_channels @ self.means(last - count + 1, 1, count)[:, 0], complex)

    def for_sequences(self) -> Measured:
        plus, minus = (self.to_channels[:2] @ self.means(self.n - self.hold + 1, 1, self.hold)[:, 0]).tolist()
        return Measured({"+": plus, "-": minus})

    def waves(self, first: int, last: int, width: int = 1, sign: float = 1.0) -> tuple[Floats, Floats]:
        """The incident and the outgoing aerial wave, as means of `width` samples."""
        waves: tuple[Floats, Floats] = kernels.waves(self._sums, first, (last - first + 1) // width, width, sign)
        return waves

    def voltages_before_start(self) -> dict[str, float]:
        return {"+": float(self.state["plus_before"]), "-": float(self.state["minus_before"])}

    def time_ns(self, n: int) -> int:
        return int(self._times[n % len(self._times)])

    def run(
        self, time_ns: NDArray[np.int64], values: Floats, valid: NDArray[np.bool_], synced: NDArray[np.bool_], at: int
    ) -> tuple[int, int]:
        """Takes samples from `at` on. Gives where to go on from, and why it stopped: 0 at the end of the block."""
        at, why, self.n, self.now_ns = kernels.scan(
            self._setup, self._state, self._sums, self._times, self._template, time_ns, values, valid, synced, at
        )
        return at, why

    def means(self, first: int, count: int, width: int = 1) -> Floats:
        """Means of `count` runs of `width` samples from sample `first` on, of shape (column, run)."""
        means: Floats = kernels.means(self._sums, first, count, width)
        return means

    def poles(self, first: int, count: int, width: int = 1) -> tuple[Floats, Floats]:
        """The same means as voltages and currents of the + and the − pole, per unit."""
        m = self.means(first, count, width)
        i0, i1 = m[ZI0] / self.z0_pu, m[ZI1] / self.z1_pu
        return np.array([m[U0] + m[U1], m[U0] - m[U1]]), np.array([i0 + i1, i0 - i1])
