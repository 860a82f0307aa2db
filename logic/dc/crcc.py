"""Comparison of the rate of change of current (Dantas, 4.2–4.3).

From the first disturbance until the converter blocks, or for 2 ms, it takes the second derivative of each pole's
current. MaxInc is its first maximum and MaxRef the greatest after that. The fault is on this link if

    di/dt > 0 (4.15),   MaxInc > MaxRef,   MaxInc > MaxIncThr,

and there is overcurrent (4.1) or undervoltage (4.2). Alone, it takes lightning for a fault.
"""

from typing import Any

import numpy as np
from pydantic import Field

from logic.core.element import Basis, Element, ElementSettings, setting
from logic.core.kernels import BLOCKED, DISTURBED
from logic.core.results import Results
from logic.dc.detectors import DetectorSettings
from logic.dc.history import DcHistory
from logic.line.arrays import Floats
from logic.line.model import POLES
from logic.sequences.machine import NEVER

_GRID_WINDOW_MS = 1.8
"""A grid needs its verdict within 2 ms of the wave, which comes a little before the start."""
_WIDTH_RISES = 2
"""The currents are smoothed, and each derivative is taken, over so many rise times. Found by trial."""
_LEAD_PARTS = 3
"""The wave is looked for from one such part of the hold before the start. Found by trial."""
_ONSET_SHARE = 0.5
"""Noise may raise the threshold of the onset to no more than this share of the largest d²i/dt². Found by trial."""


class Crcc(Element):
    urgent = True
    history: DcHistory

    class Settings(DetectorSettings, ElementSettings):
        incident_pu_per_ms2: float = Field(0.2, gt=0, le=1000, description="least d²i/dt² of the first wave, MaxInc")
        window_ms: float = setting(2, 0.5, 10, "it decides then, unless the converter blocks first")

    @classmethod
    def derive(cls, basis: Basis) -> dict[str, Any]:
        return {} if basis.line.line_commutated else {"window_ms": _GRID_WINDOW_MS}

    def blocked(self) -> str | None:
        return "the converter is blocked" if len(self.terminal.plant().blocked) == len(POLES) else None

    def on_detection(self, why: int) -> Results:
        if why & BLOCKED and self.due != NEVER:
            # Blocking distorts the current, so it decides on what it has.
            self.due = NEVER
            return self.on_due()
        if why & DISTURBED and not self.blocked() and not self.terminal.settling():
            self._start, self.due = self.history.n, self.history.n + self.history.samples(self.settings.window_ms)
        return None

    def on_due(self) -> Results:
        history, start, settings = self.history, self._start, self.settings
        noise_factor = self.terminal.settings.front.noise_factor
        width = _WIDTH_RISES * history.rise
        lead = history.hold // _LEAD_PARTS + 3 * width  # The smoothing and the two derivatives take a width each.
        voltages, currents = history.poles(start - lead, history.n - start + lead + 1)
        polarity = history.polarity[:, None]
        voltages, currents = _smooth(voltages * polarity, width), _smooth(currents * polarity, width)
        step_ms = width / history.per_ms
        slope = (currents[:, width:] - currents[:, :-width]) / step_ms
        curve = (slope[:, width:] - slope[:, :-width]) / step_ms
        # The starter's ΔI is a difference of two means as well, so its noise scales to that of the second derivative.
        noise = history.current_noise * np.sqrt(3 * history.smooth / width) / step_ms**2
        least = max(settings.incident_pu_per_ms2, min(noise_factor * noise, _ONSET_SHARE * np.abs(curve).max()))

        verdicts = []
        for k, pole in enumerate(POLES):
            moved = np.flatnonzero(np.abs(curve[k]) > least)
            onset = int(moved[0]) if len(moved) else int(np.abs(curve[k]).argmax())
            peak = onset
            while peak + 1 < curve.shape[1] and curve[k, peak + 1] >= curve[k, peak]:
                peak += 1
            values = {
                "slope_pu_per_ms": float(slope[k, onset + width]),
                "max_inc_pu_per_ms2": float(curve[k, peak]),
                "max_ref_pu_per_ms2": float(curve[k, peak + width :].max(initial=0)),
                "current_pu": float(np.abs(currents[k]).max()),
                "voltage_pu": float(voltages[k].min()),
            }
            slope_pu, max_inc, max_ref, current, voltage = values.values()
            checks = {
                "neither overcurrent nor undervoltage": current > settings.overcurrent_pu
                or voltage < settings.undervoltage_pu,
                "the current turned towards the busbar": slope_pu > 0,
                "MaxInc is below its threshold": max_inc > settings.incident_pu_per_ms2,
                "MaxInc is below MaxRef": max_inc > max_ref,
            }
            verdicts.append(([why for why, passed in checks.items() if not passed], voltage, pole, values))
        failed, _, pole, values = min(verdicts, key=lambda verdict: (len(verdict[0]), verdict[1]))
        limits = {
            "max_inc_pu_per_ms2_limit": max(settings.incident_pu_per_ms2, values["max_ref_pu_per_ms2"]),
            "current_pu_limit": settings.overcurrent_pu,
            "voltage_pu_limit": settings.undervoltage_pu,
        }
        restraints = {f"{pole} pole: {why}": True for why in failed}
        return self.conclude(start, restraints, f"{pole} pole: the incident wave was the steepest", **values, **limits)


def _smooth(signals: Floats, width: int) -> Floats:
    sums = np.cumsum(signals, axis=1)
    return np.asarray((sums[:, width:] - sums[:, :-width]) / width)
