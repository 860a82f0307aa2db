"""The travelling-wave distance element of Thomas (1990), chapters 2–5.

A fault reflects what reaches it by the same factor k with which it launched the first wave. So k is found twice:

    k₁ = −V₁/v_f,  from the first wave and the steady voltage at the fault          (2.19)
    k₂ = −V_i2/V_r1,  from a trough of the correlation with the outgoing wave       (2.20)

A trough is the fault's if the two give the same resistance, within 60 Ω or 60 % (4.17)–(4.18), and its time gives the
distance. An external fault can do that at special angles, so each kind of fault has a guard:

    one phase     the ground mode's delay must not put it far beyond the trough     (4.46)
    two phases    there must be no strong wave after a round trip of the line       (2.36)
    three phases  two of the three must agree, and the round trip is checked too    (4.3.2)

At midline the far bus's wave hides the fault's. There the first wave's gradient must show the phase of the line's
voltage (5.58), which also keeps out a series capacitor's gap, whose voltage is a quarter cycle off.

It assumes buses that reflect a front as a front. Where one reflects through its inductance instead, this element alone
both misses and overreaches.
"""

import math
from collections.abc import Generator, Iterator
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from logic.ac.front import NOISE_MARGIN, AcFront, too_slow
from logic.ac.ground import FURTHEST
from logic.ac.history import AcHistory
from logic.core.element import Basis, Element, ElementSettings, setting
from logic.core.results import Conclusion, Results
from logic.core.terminal import Terminal
from logic.events import Shape
from logic.line.arrays import Floats
from logic.location.correlate import correlate, increments, peak_between

_PAUSE_MS = 0.75
"""Between two correlations: longer than one takes."""

# A number below that gives no other source was found by trial.
_ANGLE_RAD = math.pi / 5
"""How far the phase by the gradient, (5.58), may be from that of the line's voltage."""
_GRADIENT_SHARE, _LEAST_GRADIENT_SAMPLES = 0.75, 3
"""The gradient is taken up to this share of the time to the next wave, over no fewer samples than these."""
_MIDLINE = 0.12
"""The half width of the middle, as a share of the line."""
_CHANGE_MS = 0.06
"""The waves are correlated as changes over this long."""
_TROUGHS = 3
"""So many of the deepest are tried, and midline."""
_LEAST_ANGLE_RAD = math.pi / 12
"""Nearer to a zero of the voltage than this, the first wave gives no k. It is Thomas's limit, in chapter 4."""
_SAME_PLACE = 0.1
"""Two phases agree if their troughs are within this share of the line."""
_GROUND_BEYOND = 0.45
"""The ground mode may put the fault this share of the line beyond the trough. It stands for the error in (4.46)."""
_ROUND_TRIP = (0.97, 1.03)
"""The far bus's wave is looked for between these shares of a round trip."""
_EXTERNAL_SHARE = 0.5
"""After a round trip, an external fault returns at least this share of k times what this end reflected."""
_MOST_PASSED, _LEAST_REFLECTED = 1.3, 0.7
"""At midline the fault passes 1 − k and reflects −k at once. These are the margins on the two."""


class _Trough(NamedTuple):
    km: float
    first_ohm: float
    second_ohm: float
    round_trip: float
    """The gain of the wave after a round trip, over what an external fault would give at the least."""
    midline: bool


class Thomas(Element):
    history: AcHistory

    class Settings(ElementSettings):
        short_ms: float = setting(0.32, 0.1, 2, "the short correlation window, which resolves near reflections")
        long_ms: float = setting(0.84, 0.1, 4, "the long one, which sees further through the noise")
        nearest_km: float = setting(
            25, 15, 200, "the start of its zone: nearer reflections fall within the first front"
        )
        reach_share: float = setting(0.86, 0.3, 0.95, "reach of the wave elements, as a share of the line")
        highest_ohm: float = setting(None, 1, 2000, "the highest fault resistance that they trip on")
        agreement_ohm: float = setting(60, 1, 500, "the two estimates of the resistance may differ by this")
        agreement_share: float = setting(0.6, 0.05, 1, "or by this share, which counts for high resistances")

    @classmethod
    def derive(cls, basis: Basis) -> dict[str, Any]:
        return {"highest_ohm": basis.line.sections_from(basis.end)[0].aerial.surge_ohm}

    def __init__(self, terminal: Terminal) -> None:
        super().__init__(terminal)
        line = self.line
        self._work: Iterator[Conclusion | None] = iter(())
        self._km_per_lag = line.length_km / sum(s.travel_ms for s in terminal.sections) / self.history.per_ms / 2

    def blocked(self) -> str | None:
        return too_slow(self.terminal.rate_hz)

    def on_verdict(self, front: AcFront) -> Results:
        if front.shape not in (Shape.STEP, Shape.WEAK) or self.blocked():
            return None
        self._work = self._weigh(front, self.history.n)
        if front.shape is Shape.STEP and self.terminal.settings.wavefront.mode != "trip":
            return list(filter(None, self._work))  # The trip is waiting for it.
        return self.on_due()

    def on_due(self) -> Results:
        for conclusion in self._work:
            if conclusion is None:
                self.due = self.history.n + self.history.samples(_PAUSE_MS)
            return conclusion
        return None

    def _weigh(self, front: AcFront, last: int) -> Iterator[Conclusion | None]:
        """On the samples up to `last`. It yields before each correlation, so that no other terminal's trip waits."""
        found = []
        for axis in front.loops() @ self.history.model.to_phases:
            if trough := (yield from self._trough(front, axis, last)):
                found.append(trough)
        if len(front.poles) == 3:
            same_km = _SAME_PLACE * self.line.length_km
            found = [a for a in found if sum(abs(a.km - b.km) < same_km for b in found) >= 2]
        if not found:
            yield self.restrain("no trough on which the two resistances agree" if front.sharp else "no clear front")
            return
        best, line = found[0], self.line
        values = {"distance_km": best.km, "distance_km_limit": self.settings.reach_share * line.length_km}
        values |= {"first_ohm": best.first_ohm, "second_ohm": best.second_ohm}
        if len(front.poles) == 1:
            values |= {
                "ground_km": front.ground.km if front.ground else FURTHEST * line.length_km,
                "ground_km_limit": best.km + _GROUND_BEYOND * line.length_km,
            }
            restraints = {"the ground mode came from further away": values["ground_km"] > values["ground_km_limit"]}
        else:
            values |= {"round_trip": max(trough.round_trip for trough in found), "round_trip_limit": 1}
            restraints = {"a strong wave came back from the far bus": values["round_trip"] > 1}
        why = "at midline, by the gradient" if best.midline else "the two resistances agree"
        yield self.conclude(front.start, restraints, why, **values)

    def _trough(self, front: AcFront, axis: Floats, last: int) -> Generator[None, None, _Trough | None]:
        yield None
        history, settings, length_km = self.history, self.settings, self.line.length_km
        rise, width = history.rise, max(2, history.samples(_CHANGE_MS))
        lead = 2 * width + rise
        modal = history.modal_waves(front.middle - lead, last - front.middle + lead + 1)
        incident, outgoing = (axis[:2] @ wave[:2] for wave in modal)
        first = float(incident[lead + width : lead + width + rise].mean() - incident[: lead - rise].mean())
        if abs(first) < max(NOISE_MARGIN * front.noise, self.terminal.settings.front.pickup_pu):
            return None
        if len(front.poles) == 1:
            outgoing = outgoing + 0.5 * modal[1][2]  # (4.39): the fault turns the ground mode into an aerial wave too.
        later, left = increments(incident, width), increments(outgoing, width)
        later[: lead + rise] = 0
        round_trip = length_km / self._km_per_lag
        soonest, latest = (round(share * round_trip) for share in _ROUND_TRIP)
        found, steady = [], cache(partial(self._steady, front, axis))
        for second, window_ms in enumerate((settings.short_ms, settings.long_ms)):
            if second:
                yield None
            template = left[: lead + history.samples(window_ms)]
            gains = correlate(template, later) / (template.var() + 1e-30)
            reflected = min(1.0, float(np.abs(outgoing[: len(template)]).max()) / abs(first))
            if len(gains) <= soonest:
                continue  # The window is too long to have been watched for a round trip, which its guard needs.
            back = -float(gains[soonest : latest + 1].min())
            begin, stop = (
                round(km / self._km_per_lag) for km in (settings.nearest_km, settings.reach_share * length_km)
            )
            inner = gains[begin - 1 : stop + 2]
            lags = begin + np.flatnonzero((inner[1:-1] < inner[:-2]) & (inner[1:-1] <= inner[2:]) & (inner[1:-1] < 0))
            for lag in [*sorted(lags.tolist(), key=gains.__getitem__)[:_TROUGHS], round(round_trip / 2)]:
                km = peak_between(-gains, lag) * self._km_per_lag
                voltage = steady(lag)
                k = -first / voltage.real if abs(voltage.real) > math.sin(_LEAST_ANGLE_RAD) * abs(voltage) else 0.0
                first_ohm, second_ohm = front.ohm(k), front.ohm(-float(gains[lag]))
                if not -settings.agreement_ohm <= first_ohm <= settings.highest_ohm:
                    continue
                agree = abs(first_ohm - second_ohm) < max(settings.agreement_ohm, settings.agreement_share * first_ohm)
                midline = abs(km / length_km - 0.5) < _MIDLINE
                # With no trough of its own, the fault must at least not have let a wave through as a bus would.
                hidden = midline and gains[lag] < _MOST_PASSED * (1 - k) - _LEAST_REFLECTED * k
                if (agree or hidden) and (not midline or self._in_phase(incident[lead:], voltage, lag)):
                    external = _EXTERNAL_SHARE * reflected * k
                    found.append(_Trough(km, first_ohm, second_ohm, back / external, not agree))
        return min(found, key=lambda t: (t.midline, abs(t.first_ohm - t.second_ohm)), default=None)

    def _steady(self, front: AcFront, axis: Floats, lag: int) -> complex:
        """The phasor of the voltage at the fault when it began, less the drop of series capacitors on the way (5.8)."""
        history, terminal, delay = self.history, self.terminal, lag // 2
        quarter, width = round(history.cycle / 4), history.bin
        at = front.middle - delay - width // 2
        now, earlier = (float(axis @ history.steady_voltage(n, 1, delay, width)[:, 0]) for n in (at, at - quarter))
        passed = (
            c for c in self.line.series_capacitors if self.line.from_a_km(terminal.end, c.km) < lag * self._km_per_lag
        )
        share = sum(capacitor.ohm for capacitor in passed) / terminal.sections[0].aerial.surge_ohm
        if not share:
            return complex(now, earlier)
        waves = [history.modal_waves(n - round(history.cycle), 1, width, raw=True) for n in (at, at - quarter)]
        current = complex(*(float(axis @ (outgoing - incident)[:, 0]) for incident, outgoing in waves))
        return complex(now, earlier) + 1j * share * current

    def _in_phase(self, wave: Floats, voltage: complex, lag: int) -> bool:
        """(5.56)–(5.58): until the next wave comes, the first one follows the voltage that the fault took away."""
        history = self.history
        n = np.arange(2 * history.rise, max(2 * history.rise + _LEAST_GRADIENT_SAMPLES, round(_GRADIENT_SHARE * lag)))
        turns = np.exp(2j * np.pi * n / history.cycle)
        centred = n - n.mean()
        slope, level = centred @ wave[n] / (centred @ centred), wave[n].mean()
        seen = complex(-level, slope * history.cycle / (2 * np.pi))
        return bool(abs(np.angle(seen / (voltage * turns.mean()))) < _ANGLE_RAD)
