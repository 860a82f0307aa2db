"""Places a fault from this end alone, and estimates its resistance."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from logic.core.element import Element, Front
from logic.core.kernels import HELD
from logic.core.results import Analysis, FaultData, Result, Results
from logic.core.terminal import Terminal
from logic.dc.front import DcFront
from logic.dc.history import DcHistory
from logic.events import Fault, Location, Shape
from logic.line.model import other_end
from logic.location.bands import OneBand
from logic.location.monitor import nearest_tower
from logic.location.single import LEAST_RISES, SingleEnded
from logic.location.twin import mode_spread
from logic.location.waves import Found, Waves
from logic.sequences.machine import NEVER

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


class Locator(Element):
    name = "single_ended"
    history: DcHistory

    def __init__(self, terminal: Terminal) -> None:
        super().__init__(terminal)
        self._front: DcFront | None = None
        self._weighed_km: float | None = None
        self._reflection: float | None = None
        self._apart_km = 0.0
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
            self._front, self._weighed_km, self._reflection = front, None, None
            self._prepare()
            self.due = max(self.history.n + 1, front.middle + self._count)
            return self._revise()
        return None

    def on_fault(self) -> Results:
        return self._revise()

    def on_end(self) -> Results:
        """On the samples that there are."""
        waiting, self.due = self.due != NEVER, NEVER
        return self.on_due() if waiting else None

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
            self._single = SingleEnded.shared(
                self.terminal.sections,
                self.line.end(other_end(self.terminal.end)).reactor_mh,
                stride / history.per_ms,
                self._count // stride + self._lead,
                (history.rise + _LEVEL_BINS * history.bin) / stride,
                self._lead,
                history.rise / stride,
            )
            self._band = OneBand(self.line.end(self.terminal.end), 1e3 * history.per_ms, stride / history.per_ms)

    def on_due(self) -> Result:
        history, front = self.history, self._front
        assert front is not None
        stride, one, voltage = history.stride, len(front.poles) == 1, max(_LEAST_VOLTAGE_PU, front.voltage)
        after = min(self._count, history.n - front.middle)
        first, count = front.middle - self._lead * stride, self._lead + after // stride
        cut = f"the record ends {after / history.per_ms:.2f} ms after the first front" if after < self._count else ""
        if after < LEAST_RISES * history.rise:
            return self.restrain(f"{cut}, before any echo can be told from it")
        if history.means(first, 1, count * stride)[HELD, 0] > _MOST_HELD:
            return self.restrain("too many samples are missing")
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
        return Analysis(partial(self._single.locate, waves), partial(self._report, front, cut))

    def _report(self, front: Front, cut: str, found: Found | str) -> Iterator[Result]:
        if isinstance(found, str):
            yield self.restrain(f"{cut}, and {found}" if cut else found)
            return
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
        if front is self._front:
            self._reflection, self._weighed_km = found.reflection, None
            yield from self._revise()

    def _revise(self) -> Iterator[Result]:
        yield from self._compare()
        yield from self._weigh()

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
            told_km, self._apart_km = self._apart_km, apart_km
            if apart_km != told_km:
                limit_km = both.uncertainty_km / _BEYOND_ECHO
                yield self.report("located", why, None, apart_km=apart_km, apart_km_limit=limit_km)

    def _weigh(self) -> Iterator[Result]:
        """The resistance, from the size k of the first wave: k = Z1/(Z1 + Z0 + 4R), or Z1/(Z1 + R) between poles."""
        front, fault, sections = self._front, self._fault(), self.terminal.sections
        if not (front and fault and fault.locations) or (km := fault.locations[0].km) == self._weighed_km:
            return
        self._weighed_km = km
        k = self._reflection or self._single.launched(km, front.level / max(_LEAST_VOLTAGE_PU, front.voltage))
        section = sections[int(np.searchsorted(np.cumsum([s.length_km for s in sections[:-1]]), km))]
        z1, z0 = section.aerial.surge_ohm, section.ground.surge_ohm
        ohm = (z1 / k - z1 - z0) / 4 if len(front.poles) == 1 else z1 / k - z1
        yield FaultData(front.arrival_ns, None, {"resistance_ohm": round(max(0.0, ohm), 1)})
