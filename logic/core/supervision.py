"""Watches the sensors and the plant's report: when to look, and at what. `sensors` has the physics."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import ClassVar

import numpy as np

from logic.core import plant, sensors
from logic.core.element import Element
from logic.core.kernels import EDGE, FROZEN
from logic.core.plant import PlantReport
from logic.core.sensors import Lone
from logic.core.terminal import Terminal
from logic.events import Poles, Reading
from logic.line.arrays import Floats
from logic.sequences.line import State
from logic.sequences.machine import NEVER

BIN_MS = 0.25
_REVIEW_MS = 25
"""Longer than the readings are apart."""
_DEAD_READINGS = 2
"""One could be the charge of a stroke, at an end that carries no load."""
_LASTING_PU = sensors.LEAST_VOLTAGE_PU, sensors.LEAST_CURRENT_PU


class Supervision(Element, ABC):
    needs_all_sensors = False
    _balance: ClassVar[float]
    """The share by which the conductors of a sound line, and their sensors, may fail to add up to nothing."""

    def __init__(self, terminal: Terminal, report: PlantReport, report_judged: Callable[[], None]) -> None:
        super().__init__(terminal)
        self._sensors, self._report, self._report_judged = terminal.sensors, report, report_judged
        self._conductors = self.line.conductors
        self._half = len(self._conductors)
        self._bin, self._lead, self._wait = self._windows()
        self._start = self._next_start = NEVER
        """The sample at which the change that is being watched was noticed."""
        self._agreed: list[bool | None] = [None] * self._half
        """Whether the peer's current has been ours since the last review."""
        self._explained = [False] * self._half
        """The current that is lost began with a disturbance."""
        self._unexplained = [0] * self._half
        self._new, self._review_due, self._plant_due, self.due = True, 0, NEVER, 0
        sensors.lone(self.history.means(0, 2), self.history.to_channels, 1)  # Compiled or loaded now.

    @abstractmethod
    def _windows(self) -> tuple[int, int, int]:
        """The samples in a bin, the bins before a change that show the noise, and the samples until it is judged."""

    @abstractmethod
    def _would_show(self, found: Lone) -> bool:
        """Whether a real change of that size would have shown on another channel."""

    @abstractmethod
    def _residuals(self) -> Floats:
        """The size of the sum of the voltages, and of the currents."""

    @abstractmethod
    def _no_voltage(self, conductor: int) -> None:
        """It has none at the start, under a balanced load."""

    @abstractmethod
    def _dead_current(self, conductor: int, far_pu: float) -> bool: ...

    def _suspects(self) -> Sequence[int]:
        """Channels that have not been found to have failed yet, but that the differential must not act on."""
        return ()

    def _harmless_pu(self, own: Reading, peer: Reading) -> float:
        """The most that a conductor may be losing with no fault."""
        return 0.0

    def _lasts(self, found: Lone) -> bool:
        return abs(found.last_pu) > self._least(found)

    def doubted(self) -> tuple[Poles, Poles]:
        """The conductors whose voltage, and whose current, cannot be trusted now."""
        return self._sensors.conductors(self._suspects())

    def lone(self, start: int) -> Lone | None:
        """The channel that alone has moved since just before that sample."""
        history = self.history
        count = self._lead + (history.n - start + history.rise) // self._bin + 1
        means = history.means(history.n + 1 - count * self._bin, count, self._bin)
        found = sensors.lone(means, history.to_channels, self._lead)
        return found if found and self._would_show(found) else None

    def plant_changed(self) -> None:
        self._plant_due = min(self._plant_due, self.history.n + 1)
        self._plan()

    def resume(self, failed: Sequence[str]) -> None:
        for k, channel in enumerate(self.line.channels):
            if channel in failed:
                self._sensors.fail(k, "it had failed before the relay started")

    def reset(self) -> None:
        self._start = self._next_start = NEVER
        self._plan()

    def on_detection(self, why: int) -> None:
        if why & FROZEN and len(frozen := self.history.frozen) == 1:
            self._sensors.fail(frozen[0], "it is frozen or saturated")
        if why & EDGE:
            if self._start == NEVER:
                self._start = self.history.n
            else:
                self._next_start = self.history.n
        self._plan()

    def compare(self, own: Reading, peer: Reading) -> None:
        slope, harmless_pu = self.terminal.settings.differential.slope, self._harmless_pu(own, peer)
        for k, pole in enumerate(self._conductors):
            here, there = own.currents[k], peer.currents[k]
            lost = abs(here + there) > sensors.LEAST_CURRENT_PU + slope * abs(there) + harmless_pu
            self._agreed[k] = None if pole in peer.failed else not lost and self._agreed[k] is not False
            if not lost or pole in peer.failed:
                self._explained[k], self._unexplained[k] = False, 0
            elif self.history.direction or (peer.disturbed and peer.knows_fast) or not self._in_service(pole):
                self._explained[k] = True
            elif self._explained[k] or own.fast:
                continue
            elif not self._dead_current(k, there):
                # The loss came first, so this current may yet fall to nothing because a fault takes the load.
                self._explained[k] = self._half == 2
            else:
                self._unexplained[k] += 1
                if self._unexplained[k] >= _DEAD_READINGS:
                    self._sensors.fail(k + self._half, "it reads nothing, while the far end's current flows")
                    self._plan()

    def on_due(self) -> None:
        history = self.history
        if history.n >= self._start + self._wait:
            self._judge()
            self._start, self._next_start = self._next_start, NEVER
        if history.n >= self._review_due:
            self._review_due = history.n + history.samples(_REVIEW_MS)
            if history.armed and self._reviewing:
                self._review()
        if history.n >= self._plant_due:
            self._plant_due = history.n + history.samples(plant.LOOK_MS) if self._report.wants_look else NEVER
            if history.armed:
                self._judge_report()
        self._plan()

    @property
    def _before(self) -> int:
        """The last sample before the change that is being watched."""
        return int(self._start - self._bin - self.history.rise)

    def _judge(self) -> None:
        if (found := self.lone(self._start)) and self._lasts(found) and found.channel not in self._sensors:
            before = self.history.levels(self._before)[found.channel]
            self._sensors.fail(found.channel, "it changed by itself, which nothing on the line can do", before)

    @property
    def _reviewing(self) -> bool:
        return bool(self._new or self._sensors or self._sensors.unproven)

    def _review(self) -> None:
        levels, unproven = self.history.levels(self.history.n), self._sensors.unproven
        if unproven and abs(levels[self._conductors.index(unproven)]) > sensors.LIVE_PU:
            self._sensors.unproven = None
        if self._new and not self.history.direction and (k := sensors.dead_voltage(levels, self._balance)) is not None:
            self._no_voltage(k)
        self._new = False
        limits = np.array(_LASTING_PU) / 2 + self._balance * np.abs(levels).reshape(2, -1).max(axis=1)
        self._sensors.review(levels, (self._residuals() < limits).tolist(), self.history.frozen, self._agreed)
        self._agreed = [None] * self._half

    def _judge_report(self) -> None:
        levels = self.history.levels(self.history.n)
        currents = zip(self._conductors, np.abs(levels[self._half :]).tolist(), strict=True)
        k = sensors.dead_voltage(levels, self._balance, sensors.RETURN_DROP_PU)
        returning = None if k is None else self._conductors[k]
        self._report.look({pole: pu * self._sensors.trusts(pole) for pole, pu in currents}, returning)
        self._report_judged()

    def _plan(self) -> None:
        review_due = self._review_due if self._reviewing else NEVER
        self.due = max(self.history.n + 1, min(self._start + self._wait, review_due, self._plant_due))

    def _least(self, found: Lone) -> float:
        return _LASTING_PU[found.channel >= self._half]

    def _in_service(self, pole: str) -> bool:
        believed = self.terminal.plant()
        serving = self.terminal.state(pole) in (State.IN_SERVICE, State.RECLAIM)
        return serving and pole not in believed.isolated + believed.blocked

    def _at_open_end_of_cable(self, found: Lone) -> bool:
        """There a voltage does move alone, since nothing couples it to the others."""
        if found.channel >= self._half or self.terminal.sections[0].kind != "cable":
            return False
        return sensors.null(self.history.levels(self.history.n)[found.channel + self._half])
