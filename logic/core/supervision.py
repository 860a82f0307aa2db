"""Watches the sensors and the plant's report: when to look, and what a failure blocks. `sensors` has the physics."""

from typing import TYPE_CHECKING

import numpy as np

from logic.ac.scanner import AcScanner
from logic.core import plant, sensors
from logic.core.sensors import Lone, Sensors
from logic.elements.base import Element
from logic.events import Poles, Reading
from logic.kernels import EDGE, FROZEN
from logic.line.model import POLES
from logic.scan import Floats
from logic.sequences.line import UNDER_WAY, State
from logic.sequences.machine import NEVER

if TYPE_CHECKING:
    from logic.context import Context

_REVIEW_MS = 25
"""Longer than the readings are apart."""
_BIN_MS = 0.25
_STEP_MS = 1.5
"""On DC a change is judged after this: sooner than a converter's control can act, or a busbar unit detect a fault."""
_DC_LEAD_MS = 4
"""Two periods of a converter's ripple."""
_LEAST_AC_BIN = 4
"""Samples, so that at a low rate the noise does not hide the little that a strong source lets the voltage move."""
_CLEAR = 2
"""Times the noise, since the other quantity takes some of the time to move."""
_RATED_PU = 1.0
_LASTING_PU = sensors.LEAST_VOLTAGE_PU, sensors.LEAST_CURRENT_PU


class Supervision(Element):
    name = "supervision"
    needs_waves = False
    _balance = 0.03
    """The share by which the conductors of a sound line, and their sensors, may fail to add up to nothing."""

    def __init__(self, context: "Context") -> None:
        super().__init__(context)
        self.sensors = Sensors(context.line.channels, self._changed)
        self._conductors = context.line.conductors
        self._half = len(self._conductors)
        self._bin = max(1, self.scanner.samples(_BIN_MS))
        self._lead = self.scanner.samples(_DC_LEAD_MS) // self._bin
        self._wait = self.scanner.samples(_STEP_MS)
        self._start = self._next_start = NEVER
        """The sample at which the change that is being watched was noticed."""
        self._agreed: list[bool | None] = [None] * self._half
        """Whether the peer's current has been ours since the last review."""
        self._explained = [False] * self._half
        """The current that is lost began with a disturbance."""
        self.unproven: str | None = None
        """A pole that has carried its share of the load since the start, with no voltage."""
        self._new, self._review_due, self._plant_due, self.due = True, 0, NEVER, 0
        sensors.lone(self.scanner.means(0, 2), self.scanner.to_channels, 1)  # Compiled or loaded now.

    @property
    def _reviewing(self) -> bool:
        return bool(self._new or self.sensors or self.unproven)

    def doubted(self, suspects: bool = True) -> tuple[Poles, Poles]:
        """The conductors whose voltage, and whose current, cannot be trusted now."""
        more = self._suspects() if suspects else ()
        if not (more or self.sensors):
            return (), ()
        bad = [k in self.sensors or k in more for k in range(2 * self._half)]
        voltages, currents = (
            tuple(p for p, x in zip(self._conductors, bad[at:], strict=False) if x) for at in (0, self._half)
        )
        return voltages, currents

    def trusts(self, pole: str) -> bool:
        k = self._conductors.index(pole)
        return k not in self.sensors and k + self._half not in self.sensors

    def lone(self, start: int) -> Lone | None:
        """The channel that alone has moved since just before that sample."""
        scanner = self.scanner
        count = self._lead + (scanner.n - start + scanner.rise) // self._bin + 1
        means = scanner.means(scanner.n + 1 - count * self._bin, count, self._bin)
        found = sensors.lone(means, scanner.to_channels, self._lead)
        return found if found and self._would_show(found) else None

    def plant_changed(self) -> None:
        self._plant_due = min(self._plant_due, self.scanner.n + 1)
        self._plan()

    def resume(self, channel: str) -> None:
        self.sensors.fail(self.context.line.channels.index(channel), "it had failed before the relay started")

    def abandon(self) -> None:
        self._start = self._next_start = NEVER
        self._plan()

    def notice(self, why: int) -> None:
        if why & FROZEN and (frozen := int(self.scanner.state["frozen"])).bit_count() == 1:
            self.sensors.fail(frozen.bit_length() - 1, "it is frozen or saturated")
        if why & EDGE:
            if self._start == NEVER:
                self._start = self.scanner.n
            else:
                self._next_start = self.scanner.n
        self._plan()

    def compare(self, own: Reading, peer: Reading) -> None:
        scanner, context = self.scanner, self.context
        for k, pole in enumerate(self._conductors):
            here, there = own.currents[k], peer.currents[k]
            lost = abs(here + there) > sensors.LEAST_CURRENT_PU + context.settings.differential.slope * abs(there)
            self._agreed[k] = None if pole in peer.failed else not lost and self._agreed[k] is not False
            if not lost or pole in peer.failed:
                self._explained[k] = False
            elif scanner.state["direction"] or not self._in_service(pole):
                self._explained[k] = True
            elif not self._explained[k] and self._dead_current(k, there):
                self.sensors.fail(k + self._half, "it reads nothing, while the far end's current flows")
                self._plan()

    def look(self) -> None:
        scanner, report = self.scanner, self.context.report
        if scanner.n >= self._start + self._wait:
            if (found := self.lone(self._start)) and self._lasts(found) and found.channel not in self.sensors:
                before = scanner.levels(self._start - self._bin - scanner.rise)[found.channel]
                self.sensors.fail(found.channel, "it changed by itself, which nothing on the line can do", before)
            self._start, self._next_start = self._next_start, NEVER
        if scanner.n >= self._review_due:
            self._review_due = scanner.n + scanner.samples(_REVIEW_MS)
            if scanner.armed and self._reviewing:
                self._review()
        if scanner.n >= self._plant_due:
            self._plant_due = scanner.n + scanner.samples(plant.LOOK_MS) if report.wants_look else NEVER
            if scanner.armed:
                levels = scanner.levels(scanner.n)
                currents = zip(self._conductors, np.abs(levels[self._half :]).tolist(), strict=True)
                k = sensors.dead_voltage(levels, self._balance, sensors.RETURN_DROP_PU)
                report.look({p: i * self.trusts(p) for p, i in currents}, None if k is None else self._conductors[k])
                self.context.orders.look()
        self._plan()

    def _review(self) -> None:
        levels = self.scanner.levels(self.scanner.n)
        if (
            self._new
            and not self.scanner.state["direction"]
            and (k := sensors.dead_voltage(levels, self._balance)) is not None
        ):
            self._no_voltage(k)
        if self.unproven and abs(levels[self._conductors.index(self.unproven)]) > sensors.LIVE_PU:
            self.unproven = None
        self._new = False
        frozen = int(self.scanner.state["frozen"])
        least = sensors.LEAST_VOLTAGE_PU / 2, sensors.LEAST_CURRENT_PU / 2
        limits = least + self._balance * np.abs(levels).reshape(2, -1).max(axis=1)
        self.sensors.review(levels, (self._residuals() < limits).tolist(), frozen, self._agreed)
        self._agreed = [None] * self._half

    def _no_voltage(self, conductor: int) -> None:
        """On DC it may as well be the metallic return, on which the wave elements work."""
        self.unproven = self._conductors[conductor]

    def _residuals(self) -> Floats:
        """The size of the sum of the voltages, and of the currents."""
        return np.asarray(np.abs(self.scanner.levels(self.scanner.n).reshape(2, -1).sum(axis=1)))

    def _plan(self) -> None:
        review_due = self._review_due if self._reviewing else NEVER
        self.due = max(self.scanner.n + 1, min(self._start + self._wait, review_due, self._plant_due))
        self.due = min(self.due, NEVER)

    def _changed(self, channel: str, why: str | None) -> None:
        self.context.sensors_changed = True
        self.tell("started" if why else "reset", f"{channel}: {why or 'it reads right again'}")

    def _in_service(self, pole: str) -> bool:
        believed = self.context.plant
        serving = self.context.orders.state(pole) in (State.IN_SERVICE, State.RECLAIM)
        return serving and pole not in believed.isolated + believed.blocked

    def _suspects(self) -> tuple[int, ...]:
        """Channels that have not been found to have failed yet, but that the peer must not act on."""
        return ()

    def _dead_current(self, conductor: int, far_pu: float) -> bool:
        return sensors.dead_current(self.scanner.levels(self.scanner.n), conductor, far_pu)

    def _at_open_end_of_cable(self, found: Lone) -> bool:
        """There a voltage does move alone, since nothing couples it to the others."""
        if found.channel >= self._half or self.context.sections[0].kind != "cable":
            return False
        return sensors.null(self.scanner.levels(self.scanner.n)[found.channel + self._half])

    def _would_show(self, found: Lone) -> bool:
        """Whether a real change of that size would have moved the other quantity past its noise."""
        line, surge_ohm = self.context.line, self.context.sections[0].aerial.surge_ohm
        end, base_ohm = line.ends[self.context.end], line.rated_kv / line.rated_ka
        reactor_ohm, filter_ohm = end.reactor_mh / _STEP_MS, 1e3 * _STEP_MS / max(end.filter_uf, 1e-9)
        if found.channel >= len(POLES):
            return found.peak_pu * min(surge_ohm, reactor_ohm, filter_ohm) / base_ohm > _CLEAR * found.noise_pu
        shows = found.peak_pu * base_ohm / max(surge_ohm, reactor_ohm) > _CLEAR * found.noise_pu
        return shows and not self._at_open_end_of_cable(found)

    def _lasts(self, found: Lone) -> bool:
        return abs(found.last_pu) > _LASTING_PU[found.channel >= self._half]


class AcSupervision(Supervision):
    """The differential is quicker than a sensor can be judged, so a channel is suspect for a cycle first."""

    scanner: AcScanner
    _balance = 0.15
    """The phases of a line that is not transposed differ by up to this much."""

    def __init__(self, context: "Context") -> None:
        super().__init__(context)
        self._wait = round(self.scanner.per_ms * 1e3 / context.line.frequency_hz)
        self._bin = max(self._bin, _LEAST_AC_BIN)
        self._lead = max(2, self._wait // 2 // self._bin)
        self._wait += self._bin + self.scanner.rise

    def _suspects(self) -> tuple[int, ...]:
        found = self._start != NEVER and self.lone(self._start)
        return (found.channel,) if found else tuple(k + self._half for k in self._open_phases())

    def _residuals(self) -> Floats:
        """At their peaks, since an offset has no fundamental."""
        count = self._wait // self._bin
        phases = self.scanner.phases(self.scanner.n + 1 - count * self._bin, count, self._bin)
        return np.asarray(np.abs(np.sum(phases, axis=1)).max(axis=1))

    def _no_voltage(self, conductor: int) -> None:
        self.sensors.fail(conductor, "it reads nothing, under a balanced load")

    def _open_phases(self) -> list[int]:
        """A phase with no current among loaded ones, on a quiet line whose breaker is not known to be open."""
        if self.scanner.state["direction"] or not self.scanner.armed:
            return []
        levels = self.scanner.levels(self.scanner.n)
        loaded = np.sort(np.abs(levels[self._half :]))[1] > 2 * sensors.LEAST_CURRENT_PU
        if not loaded or not all(map(self._in_service, self._conductors)):
            return []
        return [k for k in range(self._half) if sensors.dead_current(levels, k, 0.0)]

    def _dead_current(self, conductor: int, far_pu: float) -> bool:
        return conductor in self._open_phases()

    def _would_show(self, found: Lone) -> bool:
        """The source's impedance is not known, so the peer must be undisturbed too."""
        peer = self.context.peer.reading if self.context.peer_alive else None
        switching = any(self.context.orders.state(pole) in UNDER_WAY for pole in self._conductors)
        return not (switching or (peer and peer.excused) or self._at_open_end_of_cable(found))

    def _lasts(self, found: Lone) -> bool:
        """Beside a very strong source a fault may show in one current alone. More than the rating is taken for one."""
        scanner = self.scanner
        cycles = (scanner.levels(n) for n in (self._start - self._bin - scanner.rise, scanner.n))
        # Against the next phase's voltage, which takes out the turn of a frequency that is off its nominal value.
        before, after = (x[found.channel] * np.exp(-1j * np.angle(x[(found.channel + 1) % self._half])) for x in cycles)
        if found.channel >= self._half and abs(after) - abs(before) > _RATED_PU:
            return sensors.by_ratio(before, after)
        return abs(after - before) > _LASTING_PU[found.channel >= self._half] or super()._lasts(found)
