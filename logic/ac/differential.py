"""Line current differential (87L) by phase, on the readings of `logic.core.readings`.

With the charging current taken off, q_A + q_B is the fault current itself, on whatever phases, at whatever angle and
wherever on the line. A series capacitor adds nothing to it. A phase is over its limit when

    |q_A + q_B| > pickup + R + C + √((slope·T)² + (δ·dq/dt)²),

where R is the shunt reactors' current, C the charging current that a capacitor voltage transformer may distort,
and T the largest |q_A − q_B|/2 of any phase. The last term is what clocks that are δ apart make of a current.

The fast stage operates when a phase is over in the first and the last of three or four readings. A stroke's charge
falls within two. Two will do once a directional element has ruled a stroke out. The stage needs a disturbance, and
stands back for a fault elsewhere, which may saturate a current transformer. That takes a few milliseconds, and by then
an end has seen the fault behind it, or current has begun to pass through.

The secure stage is always in service. It operates when the lost current has passed the limit with both signs, and in
both half waves. A reactor's offset has one sign. An offset saturates a core in one half wave only, though the two ends'
cores may do so in turn, which gives both signs. To saturate both ways takes a heavy current, so for a fault elsewhere
the limit rises steeply with that.

A swing saturates a core with no warning. But a core can only lose current. So while more than any load passes through,
neither stage counts a reading in which no end shows more than has passed, and the two ends do not both feed the line.
"""

import math
from collections import deque
from collections.abc import Iterator, Sequence
from operator import sub
from typing import NamedTuple

import numpy as np

from logic.ac.history import VOLTAGES, AcHistory
from logic.ac.readings import WINDOW_MS, induced
from logic.core.differential import LineDifferential
from logic.core.element import ElementSettings, setting
from logic.core.results import BackUpTrip, FastReadings, Result
from logic.core.terminal import Terminal
from logic.events import Reading
from logic.line.arrays import Floats
from logic.line.model import PHASES
from logic.sequences.machine import LONG_AGO

_FAULTED_SHARE = 0.15
"""A phase is named if it loses this share of what the worst one does. Found by trial."""
_FAST_NS = 3 * WINDOW_MS * 10**6
"""From the first of four readings to the last."""
_STROKE_NS = 2 * WINDOW_MS * 10**6
"""From the first reading to the third, which a stroke's charge does not reach."""
_SECURE_CYCLES, _LEAST_SECURE_CYCLES = 1.25, 0.75
"""The secure stage looks back over the first, and the lost current must have lasted for the second."""
_HEAVY_PU, _HEAVY_SLOPE = 2.0, 0.9
"""No protection core saturates both ways below the first. Of the current above it, the second may be lost."""
_JUMP_PU, _JUMP_LOST = 0.25, 0.5
"""A disturbance is elsewhere if a through current passes its former peak by the first, and less than the second of that
is lost. The offset with which a mere load begins can saturate a core, and a smaller one could not lose the pickup."""
_OFFSET_PU = 0.05
"""A direct current saturates a core in time, which then loses a cycle's charge of it at once. With less than this,
that is under the pickup for the three readings of the fast stage."""
_ELSEWHERE_MS, _STILL_THERE_PU = 200, 1.5
"""A core recovers within the first, once it loses nothing and the through current has fallen below the second."""
_PEAK_MISSED, _SATURATED = 1.1, 0.2
"""Of the peak that has passed: what the next reading may reach, and what a saturated core may show the wrong way."""
_KEYED_MS = 0.5
"""The difference of the clocks that is allowed for on a phase with a fault ahead, if none could be measured."""
_MEASURED_MS = 0.2
"""The doubt in a measured difference of the clocks."""
_VOLTAGE_POINTS = 8
"""The change of voltage is taken at so many points of the last two windows."""


class _Compared(NamedTuple):
    """One pair of readings, by phase. Every reading makes one, and three floats are quicker than an array."""

    time_ns: int
    whole: Sequence[float]
    """What is lost, before a second circuit's part has been taken off."""
    there: Sequence[float]
    lost: Sequence[float]
    through: Sequence[float]
    slew: Sequence[float]
    passed: Sequence[float]
    """What both ends agree has entered at one and left at the other."""
    counts: Sequence[bool]
    """No core that the passing current has saturated could have lost it."""


def _in_both_half_waves(entering: Floats, leaving: Floats) -> Floats:
    """By phase, the lesser of what is lost from the positive and from the negative parts of the two currents.

    A fault that both ends feed alike has half of its current in each part, so each may stand for twice as much.
    """
    parts = (np.abs(half(entering, 0) - half(leaving, 0)) for half in (np.maximum, np.minimum))
    return np.asarray(np.min([np.minimum(np.abs(entering - leaving), 2 * part).max(axis=0) for part in parts], axis=0))


class AcDifferential(LineDifferential):
    name = "differential"
    history: AcHistory

    class Settings(ElementSettings):
        pickup_pu: float = setting(0.15, 0.01, 4, "pickup of the current that is lost along the line")
        slope: float = setting(0.15, 0, 1, "restraint: added to the pickup, as a share of the through current")
        clock_ms: float = setting(2, 0.2, 3, "the most that the two clocks may differ; beyond it, it is blocked")

    def __init__(self, terminal: Terminal) -> None:
        super().__init__(terminal, terminal.history.volts / terminal.history.amps)
        self._cycle_ns = 10**9 / self.line.frequency_hz
        self._kept: deque[_Compared] = deque()
        self._over: deque[tuple[int, Floats]] = deque()
        """The fast stage's: the time, and the current lost by each phase that was over its limit."""
        self._told_ns, self._elsewhere_at = 0, LONG_AGO

    def blocked(self) -> str | None:
        return super().blocked() or self._clocks_too_far_apart()

    def on_readings(self, own: Reading, peer: Reading) -> Iterator[Result]:
        if self._clocks_too_far_apart():
            return
        now = self._keep(own, peer)
        pickup_pu = self.settings.pickup_pu + self.left_in_pu(own, peer, WINDOW_MS)
        losing = max(map(abs, now.lost)) > pickup_pu
        elsewhere = self._elsewhere(now, losing)
        if not losing:
            return
        fault = self.terminal.fault_of(own.time_ns)
        # For a cycle after a trip it goes on, to name any phase that the fault has yet to show.
        naming = fault is not None and own.time_ns - (fault.trip_ns or 0) < self._cycle_ns
        live = np.array([naming or self.terminal.can_trip(phase) for phase in PHASES])
        if not (np.abs(now.lost) * live > pickup_pu).any():
            return
        yield FastReadings()  # A fault that stands is no disturbance any more.
        apart_ms = self.terminal.channel.apart_ms
        clock_ms = self.settings.clock_ms if apart_ms is None else apart_ms + _MEASURED_MS
        # The reactors' offset counts as lost, and it can hold a core saturated against a light load.
        pickup_pu, found = pickup_pu + self.history.loops.reactors_pu + self._distorted_pu(), None
        if self.history.direction and not elsewhere:
            found = self._fast(now, live, pickup_pu, clock_ms)
        if found := found or self._secure(live, pickup_pu, clock_ms, elsewhere):
            since_ns, lost, limits = found
            phases = tuple(p for p, x in zip(PHASES, lost, strict=True) if x > _FAULTED_SHARE * lost.max())
            fresh, self._told_ns = abs(own.time_ns - self._told_ns) > self._cycle_ns, own.time_ns
            missed = self.settings.mode == "trip" and any(map(self.terminal.can_trip, phases))
            if fresh or missed or (fault and not set(phases) <= set(fault.faulted)):
                values = {"lost_pu": lost.max(), "lost_pu_limit": limits[lost.argmax()]}
                why = f"{', '.join(phases)}: current is lost along the line"
                yield self.report("operated", why, BackUpTrip(phases, since_ns), **values)

    def _clocks_too_far_apart(self) -> str | None:
        too_far = (self.terminal.channel.apart_ms or 0) > self.settings.clock_ms + _MEASURED_MS
        return "the two ends' clocks are too far apart" if too_far else None

    def _keep(self, own: Reading, peer: Reading) -> _Compared:
        kept, failed = self._kept, own.failed + peer.failed
        pairs = [(0.0, 0.0) if p in failed else (own.currents[k], peer.currents[k]) for k, p in enumerate(PHASES)]
        whole, phases = [here + there for here, there in pairs], []
        common = induced(whole)
        last = kept[-1].there if kept and own.time_ns - kept[-1].time_ns == WINDOW_MS * 10**6 else None
        while kept and not 0 < own.time_ns - kept[0].time_ns <= _SECURE_CYCLES * self._cycle_ns:
            kept.popleft()
        for k, (here, there) in enumerate(pairs):
            here -= min(common, whole[k], key=abs)
            # The peer's clock may be the earlier.
            slew = max(abs(own.slew[k]), abs(there - last[k]) / WINDOW_MS if last else 0)
            least, most = sorted((abs(here), abs(there)))
            passed = least * (here * there < 0)
            peak = max([passed] + [each.passed[k] for each in kept])
            counts = peak < _STILL_THERE_PU or most > _PEAK_MISSED * peak or least - passed > _SATURATED * peak
            phases.append((there, here + there, abs(here - there) / 2, slew, passed, counts))
        kept.append(_Compared(own.time_ns, whole, *zip(*phases, strict=True)))
        return kept[-1]

    def _elsewhere(self, now: _Compared, losing: bool) -> bool:
        history, channel = self.history, self.terminal.channel
        lately = history.n - self._elsewhere_at < history.samples(_ELSEWHERE_MS)
        behind = channel.told.direction.reverse or channel.message.direction.reverse
        still = lately and (losing or max(now.through) > _STILL_THERE_PU)
        if behind or still or self._jumped(now) or self._offset(now):
            self._elsewhere_at, lately = history.n, True
        return lately

    def _jumped(self, now: _Compared) -> bool:
        first, rad_per_ms = self._kept[0], 2e6 * math.pi / self._cycle_ns
        peaks = (math.hypot(q, slew / rad_per_ms) for q, slew in zip(first.through, first.slew, strict=True))
        jump = max(map(sub, now.through, peaks))
        return jump > _JUMP_PU and all(max(map(abs, each.lost)) < _JUMP_LOST * jump for each in self._kept)

    def _offset(self, now: _Compared) -> bool:
        """A direct current flows at this end, as after a reclose nearby, while no alternating one is lost."""
        history, lost = self.history, zip(*(each.lost for each in self._kept), strict=True)
        if not history.armed or any(max(phase) - min(phase) > 2 * self.settings.pickup_pu for phase in lost):
            return False
        # Two cycles that overlap by half leave little of a load that is off its frequency.
        half, last = round(history.cycle / 2), history.n - history.samples((history.now_ns - now.time_ns) / 1e6)
        offsets = history.currents(last + 1 - 3 * half, 3, half) @ (0.25, 0.5, 0.25)
        compared = np.array(now.through) > 0  # Not a phase whose sensor is in doubt.
        return bool((np.abs(offsets) * compared > _OFFSET_PU).any())

    def _fast(
        self, now: _Compared, live: Floats, pickup_pu: float, clock_ms: float
    ) -> tuple[int, Floats, Floats] | None:
        slew = np.max([each.slew for each in self._kept if now.time_ns - each.time_ns <= WINDOW_MS * 10**6], axis=0)
        channel = self.terminal.channel
        ahead = channel.told.direction.forward + channel.message.direction.forward
        # With a fault ahead of one end and nothing behind the other, the direction bears out what the clocks might not.
        slew *= [clock_ms if channel.apart_ms or phase not in ahead else _KEYED_MS for phase in PHASES]
        limits = pickup_pu + np.hypot(self.settings.slope * max(now.through), slew)
        lost, over = np.minimum(np.abs(now.lost), self._alternating_pu()) * live * now.counts, self._over
        if not (lost > limits).any():
            return None
        while over and not 0 < now.time_ns - over[0][0] <= _FAST_NS:
            over.popleft()
        over.append((now.time_ns, lost * (lost > limits)))
        # On one phase: two cores may each lose a little, a few milliseconds apart.
        since_ns = next(time_ns for time_ns, each in over if (each * over[-1][1]).any())
        if now.time_ns - since_ns < (WINDOW_MS * 10**6 if ahead else _STROKE_NS):
            return None
        # The first reading holds the front, which the modes carry to the two ends in different shares.
        return over[0][0], np.max([each for _, each in over][1:], axis=0), limits

    def _alternating_pu(self) -> Floats:
        """What is lost now, less any direct current: one that is trapped in the reactors flows on for seconds."""
        lost, kept = np.array([each.whole for each in self._kept]), self._kept
        lasted = kept[-1].time_ns - kept[0].time_ns >= _LEAST_SECURE_CYCLES * self._cycle_ns
        return np.asarray(np.abs(lost[-1] - lasted * np.clip(0, lost.min(axis=0), lost.max(axis=0))))

    def _distorted_pu(self) -> float:
        """The charging current of the change of voltage, which a capacitor voltage transformer distorts."""
        history = self.history
        width = max(1, history.samples(2 * WINDOW_MS / _VOLTAGE_POINTS))
        change = history.means(history.n + 1 - _VOLTAGE_POINTS * width, _VOLTAGE_POINTS, width)[VOLTAGES]
        return self.charging_pu(WINDOW_MS) * float(np.abs(history.model.to_phases @ change).max())

    def _secure(
        self, live: Floats, pickup_pu: float, clock_ms: float, elsewhere: bool
    ) -> tuple[int, Floats, Floats] | None:
        times, _, there, lost, through, slew, _, counts = map(np.array, zip(*self._kept, strict=True))
        least, most = np.sort(np.abs([lost - there, there]).max(axis=1), axis=0)
        # Clocks can only shift what both ends carry, but a saturated core may show little of that.
        passing = 1 if elsewhere else least / (most + 1e-9)
        limits = pickup_pu + np.hypot(self.settings.slope * through.max(), clock_ms * slew.max(axis=0) * passing)
        limits += elsewhere * _HEAVY_SLOPE * np.maximum(0, most - _HEAVY_PU)
        lost, there = lost * counts, there * counts
        both_signs = np.minimum(lost.max(axis=0), -lost.min(axis=0))
        both_ways = np.minimum(both_signs, _in_both_half_waves(lost - there, -there)) * live
        if not (faulted := both_ways > limits).any():
            return None
        over = times[(np.abs(lost) > limits)[:, faulted].any(axis=1)]
        lasted = over[-1] - over[0] >= _LEAST_SECURE_CYCLES * self._cycle_ns
        return (int(over[0]), both_ways * faulted, limits) if lasted else None
