"""Places a fault from this end alone, and estimates its resistance, a little at a time so that no trip waits."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache

import numpy as np

from logic.core.element import Element, Front
from logic.core.kernels import HELD
from logic.core.results import FaultData, Result, Results
from logic.core.terminal import Terminal
from logic.dc.front import DcFront
from logic.dc.history import DcHistory
from logic.events import Fault, Location, PeerMessage, Shape
from logic.line.model import Section, other_end
from logic.location.bands import OneBand
from logic.location.monitor import nearest_tower
from logic.location.single import LEAST_RISES, SingleEnded
from logic.location.twin import mode_spread
from logic.location.waves import Found, Waves
from logic.sequences.machine import NEVER

_PAUSE_MS = 0.1
"""After each step of the work, so that the samples that came meanwhile are judged first. Found by trial."""
_LEAD_RISES, _LOOK_TRAVELS, _TRAIL_RISES = 4, 2.02, 14
"""The look runs from so many rise times before the front to so many after a round trip and 1 %. Found by trial."""
_LEAST_POINTS = 90
"""On a short line the look still holds the 64 points that the fit of a ringing takes, with some to spare."""
_MOST_HELD = 0.02
"""With more than this share of the samples missing or bad, it gives no place. Found by trial."""
_LEVEL_BINS = 1.5
"""A front's level is the median of three bins, so it stands for the middle of them."""
_USUAL_SHARE = 0.2
"""Of its uncertainty, which is a worst case: a place by one end is as a rule this near the truth. Found by trial."""
_FURTHEST_ECHO_KM, _BEYOND_ECHO = 20, 1.25
"""Clocks that are 130 µs apart move a place so far; an echo from further off is taken to be the wrong one. The
uncertainty reaches this many times as far as the echo's place, which has an error too."""
_LEAST_VOLTAGE_PU = 0.05
"""A floor under the divisor of k, for a dead line."""


@lru_cache(64)
def _single_ended(
    sections: tuple[Section, ...], far_mh: float, step_ms: float, count: int, level_after: float, lead: int, rise: float
) -> SingleEnded:
    """It keeps nothing of a fault, so relays on like lines share one. A study makes thousands."""
    single = SingleEnded(sections, far_mh, step_ms, count, level_after)
    single.load_kernels(lead, rise)
    return single


class Locator(Element):
    name = "single_ended"
    history: DcHistory

    def __init__(self, terminal: Terminal) -> None:
        super().__init__(terminal)
        self._work: Iterator[int | Result] = iter(())
        self._work_due = NEVER
        self._front: DcFront | None = None
        self._weighed_km: float | None = None
        self._reflection: float | None = None
        self._made, self._mode_share = (0, 0, 0), mode_spread(terminal.sections).behind
        self._prepare()

    def on_verdict(self, front: DcFront) -> Results:
        first = self._front is None or not self._same_fault(front)
        if (
            front.shape in (Shape.STEP, Shape.WEAK)
            and front.poles
            and first
            and (not front.echo or self._front is None)
        ):
            self._front, self._work, self._weighed_km, self._reflection = front, self._locate(front), None, None
            self._work_due = self.history.n
            return self.on_due()
        return None

    def on_message(self, message: PeerMessage) -> None:
        if self._unweighed_km() is not None or self._doubted():  # Later, since this message has just cost a fit.
            self.due = min(self.due, self.history.n + self.history.hold)

    def on_end(self) -> Iterator[Result]:
        """No trip is waiting any more, so the rest of the work is done at once, on the samples that there are."""
        if self._work_due != NEVER:
            self.due = self._work_due = NEVER
            yield from (step for step in self._work if not isinstance(step, int))
        yield from self._compare()
        yield from self._weigh()

    def reset(self) -> None:
        self.due = self._work_due = NEVER

    def on_due(self) -> Iterator[Result]:
        if self.history.n >= self._work_due:
            self._work_due = NEVER
            for step in self._work:
                if isinstance(step, int):
                    self._work_due = self.history.n + step
                    break
                yield step
        self.due = self._work_due
        yield from self._compare()
        yield from self._weigh()

    def _same_fault(self, front: Front) -> bool:
        assert self._front is not None
        return front.middle - self._front.middle < self.history.samples(self.terminal.settings.front.settle_ms)

    def _prepare(self) -> None:
        history = self.history
        self._lead = _LEAD_RISES * history.rise // history.stride
        look = history.samples(_LOOK_TRAVELS * self.line.travel_ms) + _TRAIL_RISES * history.rise
        self._count = max(look, _LEAST_POINTS * history.stride)
        if self._made != (made := (history.rise, history.bin, self._count)):
            self._made, stride = made, history.stride
            self._single = _single_ended(
                self.terminal.sections,
                self.line.end(other_end(self.terminal.end)).reactor_mh,
                stride / history.per_ms,
                self._count // stride + self._lead,
                (history.rise + _LEVEL_BINS * history.bin) / stride,
                self._lead,
                history.rise / stride,
            )
            self._band = OneBand(self.line.end(self.terminal.end), 1e3 * history.per_ms, stride / history.per_ms)

    def _locate(self, front: DcFront) -> Iterator[int | Result]:
        """Yields how many samples to wait for, and what it finds."""
        history, pause = self.history, max(1, self.history.samples(_PAUSE_MS))
        self._prepare()
        yield max(pause, front.middle + self._count - history.n)
        stride, one, voltage = history.stride, len(front.poles) == 1, max(_LEAST_VOLTAGE_PU, front.voltage)
        after = min(self._count, history.n - front.middle)
        first, count = front.middle - self._lead * stride, self._lead + after // stride
        cut = f"the record ends {after / history.per_ms:.2f} ms after the first front" if after < self._count else ""
        if after < LEAST_RISES * history.rise:
            yield self.restrain(f"{cut}, before any echo can be told from it")
            return
        if history.means(first, 1, count * stride)[HELD, 0] > _MOST_HELD:
            yield self.restrain("too many samples are missing")
            return
        incident, outgoing = self._band.waves(*front.waves(first, first + count * stride - 1, stride))
        waves = Waves(
            incident / -voltage,
            outgoing / -voltage,
            front.ground_outgoing(first, count, stride) / -voltage,
            self._lead,
            history.rise / stride,
            min(1.0, front.level / voltage),
            one,
            front.lag_ms if one else None,
            front.edge_noise * math.sqrt(history.rise / stride / 2) / voltage,
        )
        search = self._single.locate(waves)
        try:
            while True:
                yield pause
                next(search)
        except StopIteration as done:
            found: Found | str = done.value
        yield pause
        if isinstance(found, str):
            yield self.restrain(f"{cut}, and {found}" if cut else found)
        else:
            yield from self._report(front, found)

    def _report(self, front: Front, found: Found) -> Iterator[Result]:
        terminal = self.terminal
        # A place that rests on the far end's echo is measured from there.
        furthest_km = max(found.km, self.line.length_km - found.km) if found.method != "ringing" else found.km
        share = math.hypot(terminal.settings.location.line_share, self._mode_share)
        doubt_km = math.hypot(found.uncertainty_km, share * furthest_km)
        tower = nearest_tower(self.line, terminal.end, found.km)
        yield FaultData(front.arrival_ns, Location(found.method, found.km, doubt_km, tower, found.candidates))
        by = "by its ringing" if found.method == "ringing" else "by its reflections"
        values = {"distance_km": found.km, "uncertainty_km": doubt_km, "explained": found.explained}
        yield self.report("located", "ambiguous" if found.candidates else by, None, **values)
        self._reflection, self._weighed_km = found.reflection, None

    def _fault(self) -> Fault | None:
        return self.terminal.fault_of(self._front.arrival_ns) if self._front else None

    def _doubted(self) -> tuple[int, Location, float] | None:
        """The fault's time, its place by both ends, and how far from that the echoes put it, if that is too far.

        A clock that is off, or a sensor that is late, moves the place by both ends and may leave their fit perfect. The
        time from a front to its echo depends on neither.
        """
        fault = self._fault()
        if not fault or fault.arrival_ns is None or fault.double_ended_km is None or fault.single_ended_km is None:
            return None
        both, alone = fault.locations
        apart_km = min(abs(km - both.km) for km, _ in ((alone.km, 1.0), *alone.candidates))
        telling = _USUAL_SHARE * alone.uncertainty_km < apart_km < _FURTHEST_ECHO_KM
        return (fault.arrival_ns, both, apart_km) if telling and _BEYOND_ECHO * apart_km > both.uncertainty_km else None

    def _compare(self) -> Iterator[Result]:
        if doubted := self._doubted():
            arrival_ns, both, apart_km = doubted
            yield FaultData(arrival_ns, replace(both, uncertainty_km=_BEYOND_ECHO * apart_km))
            why = "the echoes and the two ends' times differ, so the uncertainty covers both places"
            yield self.report(
                "located", why, None, apart_km=apart_km, apart_km_limit=both.uncertainty_km / _BEYOND_ECHO
            )

    def _unweighed_km(self) -> float | None:
        """The best place of the fault, unless the resistance has been worked out for it."""
        fault = self._fault()
        km = fault.locations[0].km if fault and fault.locations else None
        return None if km == self._weighed_km else km

    def _weigh(self) -> Iterator[Result]:
        """The resistance, from the size k of the first wave: k = Z1/(Z1 + Z0 + 4R), or Z1/(Z1 + R) between poles."""
        front, terminal, km = self._front, self.terminal, self._unweighed_km()
        if front is None or km is None:
            return
        self._weighed_km = km
        sections = terminal.sections
        k = self._reflection or self._single.launched(km, front.level / max(_LEAST_VOLTAGE_PU, front.voltage))
        section = sections[int(np.searchsorted(np.cumsum([s.length_km for s in sections[:-1]]), km))]
        z1, z0 = section.aerial.surge_ohm, section.ground.surge_ohm
        ohm = (z1 / k - z1 - z0) / 4 if len(front.poles) == 1 else z1 / k - z1
        yield FaultData(front.arrival_ns, None, {"resistance_ohm": round(max(0.0, ohm), 1)})
