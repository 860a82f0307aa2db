"""The search of Thomas (1990) for the trough of a correlation that is a fault's. `thomas` gives the method."""

import math
from bisect import bisect_left
from itertools import accumulate
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np

from logic.ac.front import NOISE_MARGIN, AcFront, fault_ohm
from logic.ac.history import RAW_CURRENTS, RAW_VOLTAGES
from logic.core.terminal import Terminal
from logic.line.arrays import Floats
from logic.location.correlate import correlate, increments, peak_between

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
_ROUND_TRIP = (0.97, 1.03)
"""The far bus's wave is looked for between these shares of a round trip."""
_EXTERNAL_SHARE = 0.5
"""After a round trip, an external fault returns at least this share of k times what this end reflected."""
_MOST_PASSED, _LEAST_REFLECTED = 1.3, 0.7
"""At midline the fault passes 1 − k and reflects −k at once. These are the margins on the two."""


class Trough(NamedTuple):
    km: float
    first_ohm: float
    second_ohm: float
    round_trip: float
    """The gain of the wave after a round trip, over what an external fault would give at the least."""
    midline: bool


class TroughSearch:
    """It takes what it needs of the terminal's samples, so that `run` can be left to another process."""

    def __init__(self, terminal: Terminal, front: AcFront) -> None:
        history, line = terminal.history, terminal.line
        self._settings, self._length_km = SimpleNamespace(**vars(terminal.settings.thomas)), line.length_km
        self._rise, self._cycle, self._per_ms = history.rise, history.cycle, history.per_ms
        self._km_per_lag = line.length_km / sum(s.travel_ms for s in terminal.sections) / history.per_ms / 2
        self._width = max(2, history.samples(_CHANGE_MS))
        self._lead = lead = 2 * self._width + history.rise
        self._waves = history.modal_waves(front.middle - lead, history.n - front.middle + lead + 1)
        self._axes, self._phases = front.loops() @ history.model.to_phases, len(front.poles)
        self._loop_ohms = history.loop_ohms[front.poles]
        self._least_pu = max(NOISE_MARGIN * front.noise, terminal.settings.front.pickup_pu)
        capacitors = sorted((line.from_a_km(terminal.end, c.km), c.ohm) for c in line.series_capacitors)
        self._capacitor_kms = [km for km, _ in capacitors]
        self._passed = [0.0, *accumulate(ohm / terminal.sections[0].aerial.surge_ohm for _, ohm in capacitors)]
        # The samples of a round trip up to the front: a cycle earlier, and a quarter of a cycle before that.
        self._bin, count = history.bin, math.ceil(line.length_km / self._km_per_lag) + history.bin + 1
        first = front.middle - history.bin // 2 - round(history.cycle) + history.bin - count
        self._earlier = np.array([history.means(first - ago, count) for ago in (0, round(history.cycle / 4))])

    def run(self) -> list[Trough]:
        """One for each loop that has one. Of three phases, two must agree."""
        found = list(filter(None, map(self._trough, self._axes)))
        if self._phases == 3:
            return [a for a in found if sum(abs(a.km - b.km) < _SAME_PLACE * self._length_km for b in found) >= 2]
        return found

    def _trough(self, axis: Floats) -> Trough | None:
        settings, length_km = self._settings, self._length_km
        rise, width, lead = self._rise, self._width, self._lead
        incident, outgoing = (axis[:2] @ wave[:2] for wave in self._waves)
        first = float(incident[lead + width : lead + width + rise].mean() - incident[: lead - rise].mean())
        if abs(first) < self._least_pu:
            return None
        if self._phases == 1:
            outgoing = (
                outgoing + 0.5 * self._waves[1][2]
            )  # (4.39): the fault turns the ground mode into an aerial wave too.
        later, left = increments(incident, width), increments(outgoing, width)
        later[: lead + rise] = 0
        round_trip = length_km / self._km_per_lag
        soonest, latest = (round(share * round_trip) for share in _ROUND_TRIP)
        found = []
        for window_ms in settings.short_ms, settings.long_ms:
            template = left[: lead + round(window_ms * self._per_ms)]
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
                voltage = self._steady(axis, lag)
                k = -first / voltage.real if abs(voltage.real) > math.sin(_LEAST_ANGLE_RAD) * abs(voltage) else 0.0
                first_ohm, second_ohm = (fault_ohm(self._loop_ohms, x) for x in (k, -float(gains[lag])))
                if not -settings.agreement_ohm <= first_ohm <= settings.highest_ohm:
                    continue
                agree = abs(first_ohm - second_ohm) < max(settings.agreement_ohm, settings.agreement_share * first_ohm)
                midline = abs(km / length_km - 0.5) < _MIDLINE
                # With no trough of its own, the fault must at least not have let a wave through as a bus would.
                hidden = midline and gains[lag] < _MOST_PASSED * (1 - k) - _LEAST_REFLECTED * k
                if (agree or hidden) and (not midline or self._in_phase(incident[lead:], voltage, lag)):
                    external = _EXTERNAL_SHARE * reflected * k
                    found.append(Trough(km, first_ohm, second_ohm, back / external, not agree))
        return min(found, key=lambda t: (t.midline, abs(t.first_ohm - t.second_ohm)), default=None)

    def _steady(self, axis: Floats, lag: int) -> complex:
        """The phasor of the voltage at the fault when it began, by (2.51) and, past a series capacitor, (5.8)."""
        stops = (self._earlier.shape[2] - ago for ago in (0, lag // 2, lag // 2 * 2))
        means = np.array([[1, 1j] @ self._earlier[:, :, stop - self._bin : stop].mean(axis=2) for stop in stops])
        (back, _, out), (back_zi, zi, out_zi) = means[:, RAW_VOLTAGES] @ axis, means[:, RAW_CURRENTS] @ axis
        share = self._passed[bisect_left(self._capacitor_kms, lag * self._km_per_lag)]
        return complex((back + out + out_zi - back_zi) / 2 + 1j * share * zi)

    def _in_phase(self, wave: Floats, voltage: complex, lag: int) -> bool:
        """(5.56)–(5.58): until the next wave comes, the first one follows the voltage that the fault took away."""
        n = np.arange(2 * self._rise, max(2 * self._rise + _LEAST_GRADIENT_SAMPLES, round(_GRADIENT_SHARE * lag)))
        turns = np.exp(2j * np.pi * n / self._cycle)
        centred = n - n.mean()
        slope, level = centred @ wave[n] / (centred @ centred), wave[n].mean()
        seen = complex(-level, slope * self._cycle / (2 * np.pi))
        return bool(abs(np.angle(seen / (voltage * turns.mean()))) < _ANGLE_RAD)
