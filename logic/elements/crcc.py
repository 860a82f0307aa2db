"""Comparison of the rate of change of current (Dantas, 4.2–4.3).

From the first disturbance until the converter blocks, or for 2 ms, it takes the second derivative of each pole's
current. MaxInc is its first maximum and MaxRef the greatest after that. The fault is on this link if

    di/dt > 0 (4.15),   MaxInc > MaxRef,   MaxInc > MaxIncThr,

and there is overcurrent (4.1) or undervoltage (4.2). Alone, it takes lightning for a fault.
"""

import numpy as np

from logic.elements.base import Element
from logic.kernels import BLOCKED, DISTURBED
from logic.line.model import POLES
from logic.scan import Floats
from logic.sequences.machine import NEVER


class Crcc(Element):
    name = "crcc"
    urgent = True

    def blocked(self) -> str | None:
        return "the converter is blocked" if len(self.context.plant.blocked) == len(POLES) else None

    def notice(self, why: int) -> None:
        if why & BLOCKED and self.due != NEVER:
            # Blocking distorts the current, so it decides on what it has.
            self.due = NEVER
            self.look()
        elif why & DISTURBED and not self.blocked() and not self.context.trips.settling:
            self._start, self.due = self.scanner.n, self.scanner.n + self.scanner.samples(self.settings.window_ms)

    def look(self) -> None:
        scanner, start, settings = self.scanner, self._start, self.settings
        noise_factor = self.context.settings.front.noise_factor
        width = 2 * scanner.rise
        lead = scanner.hold // 3 + 3 * width
        voltages, currents = scanner.poles(start - lead, scanner.n - start + lead + 1)
        polarity = scanner.polarity[:, None]
        voltages, currents = _smooth(voltages * polarity, width), _smooth(currents * polarity, width)
        step_ms = width / scanner.per_ms
        slope = (currents[:, width:] - currents[:, :-width]) / step_ms
        curve = (slope[:, width:] - slope[:, :-width]) / step_ms
        # The starter's ΔI is a difference of two means as well, so its noise scales to that of the second derivative.
        noise = np.sqrt(3 * scanner.state["di_var"] * max(1, scanner.hold // 8) / width) / scanner.z1_pu / step_ms**2
        least = max(settings.incident_pu_per_ms2, min(noise_factor * noise, 0.5 * np.abs(curve).max()))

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
        objections = {f"{pole} pole: {why}": True for why in failed}
        self.conclude(start, objections, f"{pole} pole: the incident wave was the steepest", **values, **limits)


def _smooth(signals: Floats, width: int) -> Floats:
    sums = np.cumsum(signals, axis=1)
    return np.asarray((sums[:, width:] - sums[:, :-width]) / width)
