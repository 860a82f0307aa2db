"""The history of a terminal's samples, and what the compiled detectors that watch them come in have seen."""

import math
from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from logic.core import kernels
from logic.core.kernels import UNSYNCED
from logic.core.port import Port, Step
from logic.core.settings import HOLD_BINS, LEAST_HOLD_RISES, Settings
from logic.line.arrays import Complexes, Floats
from logic.line.model import EndName, Line
from logic.sequences.line import Measured
from logic.sequences.machine import NEVER

LEAD_BINS = 16
"""How much quiet line before a front is looked at."""

_LEARN_MS, _FORGET_MS = 7, 50
"""The noise is known well enough after the first, and follows the line with the second as its time constant."""
_LONGEST_LATCH_MS = 2000
_KEPT_TRAVELS, _KEPT_MS = 3, 100
"""The history holds a round trip and a half, the longest window of any setting, and a cycle."""
SCOUT_MS = 3
"""How far a scout runs ahead. All but the furthest faults have had their verdict by then."""
_FREEZE_SAMPLES = 24
_EDGE_SHARE = 0.6
"""Of the least step, what may come within the rise time. Found by trial."""
_RISE_POINTS = 5
"""A front needs about so many points to be timed."""
_SMOOTH_PARTS, _SPAN_PARTS, BRIDGED_PARTS = 8, 3, 4
"""The starter sets means over an eighth of the hold a third of it apart. A gap of a quarter of it is bridged."""


class Signal(NamedTuple):
    weights: Floats
    """Of the columns, to give it per unit."""
    base: float
    """Volts or amperes in one per unit."""


class History(ABC):
    """Takes samples until one needs attention. Sample numbers count up from 0 and never go back."""

    def __init__(self, line: Line, end: EndName, rate_hz: float, dtypes: tuple[Any, Any], columns: int) -> None:
        self._channels = len(line.channels)
        self._line, self._section = line, line.sections_from(end)[0]
        self.per_ms = rate_hz / 1e3
        self.period_ns = 1e9 / rate_hz
        modes = self._section.aerial, self._section.ground
        self.z1_pu, self.z0_pu = (mode.surge_ohm * line.rated_ka / line.rated_kv for mode in modes)
        self._setup, self._states = np.zeros(1, dtypes[0]), np.zeros(1, dtypes[1])
        self._state: Any = self._states[0]
        self._state["n"], self._state["due"], self._state["longest_rest"] = -1, NEVER, kernels.STILL
        kept_ms = _KEPT_TRAVELS * line.travel_ms + _KEPT_MS + 1e3 / line.frequency_hz + SCOUT_MS
        size = 1 << self.samples(kept_ms).bit_length()
        self._sums, self._times = np.zeros((size, columns), np.uint64), np.zeros(size, np.int64)
        self._mean = np.zeros(columns)
        self.mean(0, 1)  # Compiled or loaded now.
        rated = [1e3 * (line.rated_kv if name[0] == "V" else line.rated_ka) for name in line.channels]
        self._setup["rated"][0, : len(rated)] = rated
        self._state["transform"][: len(rated), : len(rated)] = self._transform().T
        built = line.end(end)
        skew_us = built.current_sensor.lag_us - built.voltage_sensor.lag_us
        self._setup["skew"], self._setup["early"] = abs(skew_us) / 1e3 * self.per_ms, skew_us < 0
        self._waiting = np.zeros((1 << (int(self._setup["skew"][0]) + 1).bit_length(), kernels.MOST_CHANNELS))
        self.lag_ns = round(1e3 * built.lag_us)
        """By which the sensors hold back what the samples show."""
        self.signals = self._signals()
        self.to_channels = self._to_channels()
        """From the columns to the channels' changes, per unit."""
        # These are read very often, and a view gives them sooner than a record does.
        self._n, self._now_ns, self._due, self._direction, self._filled, self._learned = (
            self._states[name].data for name in ("n", "now_ns", "due", "direction", "filled", "learned")
        )
        self._lookback, self._learn = self._setup["lookback"].data, self._setup["learn"].data
        self._depth = size - 2 - self.samples(SCOUT_MS)  # A scout writes over the oldest.

    def _open_port(self, step: Step, fixed: dict[str, NDArray[Any]] | None = None, **changing: NDArray[Any]) -> None:
        """With the system's own arrays. A scout has a copy of those that are `changing`."""
        shared = (fixed or {}) | {"setup": self._setup, "sums": self._sums, "times": self._times}
        sizes = {"rows": len(self._times), "waiting_rows": len(self._waiting), "scout_samples": self.samples(SCOUT_MS)}
        self.port = Port(step, sizes, shared, changing | {"state": self._states, "waiting": self._waiting})
        """Takes the samples."""

    @property
    def n(self) -> int:
        """The number of the latest sample."""
        return self._n[0]

    @property
    def now_ns(self) -> int:
        return self._now_ns[0]

    @abstractmethod
    def _transform(self) -> Floats:
        """From the channels to the signals that the kernel keeps."""

    @abstractmethod
    def _signals(self) -> dict[str, Signal]:
        """What an element may ask for by name."""

    @abstractmethod
    def _to_channels(self) -> Floats: ...

    @abstractmethod
    def measured(self) -> Floats:
        """The channels as a meter would show them, in volts and amperes."""

    @abstractmethod
    def levels(self, last: int) -> Complexes:
        """The channels up to that sample, per unit: means on DC, and phasors on AC."""

    @abstractmethod
    def for_sequences(self) -> Measured: ...

    @abstractmethod
    def voltages_before_start(self) -> dict[str, float]: ...

    @abstractmethod
    def starter_values(self, settings: Settings) -> dict[str, float]:
        """What the starter started on."""

    def accepts(self, columns: int) -> bool:
        """Whether samples may come with so many values."""
        return columns == self._channels

    def tune(self, settings: Settings) -> None:
        """The history does not depend on the settings, so they can change between any two samples."""
        self.rise = max(2, self.samples(settings.front.rise_us / 1e3))
        self.hold = max(LEAST_HOLD_RISES * self.rise, self.samples(settings.front.hold_ms))
        self.bin = max(1, round(self.hold / HOLD_BINS))
        self.stride = max(1, round(self.rise / _RISE_POINTS))
        """Samples that are averaged into each point of a front that is located."""
        self.smooth, self.span = max(1, self.hold // _SMOOTH_PARTS), max(2, self.hold // _SPAN_PARTS)

    def _set(self, settings: Settings, filling: int, freeze_ms: float, **own: float) -> None:
        """`filling` is the samples that come before the signals mean anything."""
        front, around = settings.front, LEAST_HOLD_RISES * self.rise
        shared = {
            "channels": len(self._line.channels),
            "freeze": max(_FREEZE_SAMPLES, self.samples(freeze_ms)),
            "period_ns": self.period_ns,
            "edge_pu": _EDGE_SHARE * settings.double_ended.sensitivity * front.pickup_pu,
            "noise_factor": front.noise_factor,
            "z1_pu": self.z1_pu,
            "rise": self.rise,
            "smooth": self.smooth,
            "bridge": self.hold // BRIDGED_PARTS,
            "fill": filling + max(around, self.smooth + self.span),
            "lookback": filling + max(LEAD_BINS * self.bin, self.hold) + around,
            "learn": self.samples(_LEARN_MS),
            "forget": self.samples(_FORGET_MS),
            "reset": self.samples(settings.starter.reset_ms),
            "longest": self.samples(_LONGEST_LATCH_MS),
        }
        for name, value in (shared | own).items():
            self._setup[name] = value

    def stop_at(self, n: int) -> None:
        self._due[0] = n

    def samples(self, ms: float) -> int:
        return round(ms * self.per_ms)

    def time_ns(self, n: int) -> int:
        return int(self._times[n % len(self._times)])

    def means(self, first: int, count: int, width: int = 1) -> Floats:
        """Means of `count` runs of `width` samples from sample `first` on, of shape (column, run)."""
        means: Floats = kernels.means(self._sums, first, count, width)
        return means

    def mean(self, last: int, width: int) -> list[float]:
        """Of each column, over `width` samples up to sample `last`."""
        kernels.put_mean(self._sums, last, width, self._mean)
        values: list[float] = self._mean.tolist()
        return values

    def filtered(self, last: int, width: int, weights: Floats) -> list[float]:
        """Weighted sums of the means of runs up to sample `last`. `weights` are of shape (run, column, sum)."""
        kernels.put_filtered(self._sums, last, width, weights, sums := np.empty(weights.shape[2]))
        values: list[float] = sums.tolist()
        return values

    @property
    def armed(self) -> bool:
        return self._filled[0] >= self._lookback[0] and self._learned[0] >= self._learn[0]

    @property
    def why_unarmed(self) -> str | None:
        if len(frozen := self.frozen) > 1:
            return f"frozen or saturated: {', '.join(self._line.channels[k] for k in frozen)}"
        doubtful = self._state["held"] > 0 and self._state["filled"] == 0
        return None if self.armed else "bad quality" if doubtful else "collecting samples"

    @property
    def synced(self) -> bool:
        return not self.mean(self.n, 1)[UNSYNCED]

    @property
    def depth(self) -> int:
        """How many samples it holds at most."""
        return self._depth

    @property
    def unbroken(self) -> int:
        """How many it holds since the last gap."""
        return min(self._filled[0], self._depth)

    @property
    def jump_ms(self) -> float:
        """Of the time, at the last gap."""
        return int(self._state["jump_ns"]) / 1e6

    @property
    def frozen(self) -> list[int]:
        """The channels that rest at one value."""
        bits = int(self._state["frozen"])
        return [k for k in range(bits.bit_length()) if bits >> k & 1]

    @property
    def wild_samples(self) -> int:
        return int(self._state["wild"])

    @property
    def direction(self) -> int:
        """Of the starter while it is latched: 1 forward and −1 reverse. Else 0."""
        return self._direction[0]

    @property
    def edge_noise(self) -> float:
        """The RMS change of the incident wave within the rise time."""
        return math.sqrt(self._state["edge_var"])
