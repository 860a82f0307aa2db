"""Comparison of the rate of change of current (Dantas, 4.2–4.3).

From the first disturbance until the converter blocks, or for 2 ms, it takes the second derivative of each pole's
current. MaxInc is its first maximum and MaxRef the greatest after that. The fault is on this link if

    di/dt > 0 (4.15),   MaxInc > MaxRef,   MaxInc > MaxIncThr,

and there is overcurrent (4.1) or undervoltage (4.2). Alone, it takes lightning for a fault.
"""

import numpy as np

from logic.events import Finding
from logic.line.model import POLES
from logic.scan import Floats, Scanner
from logic.settings import CrccSettings

NAME = "crcc"


def decide(scanner: Scanner, start: int, settings: CrccSettings, noise_factor: float) -> Finding:
    """Judges the samples from `start`, where a detector picked up, to the latest."""
    width = 2 * scanner.rise
    lead = scanner.hold // 3 + 3 * width
    voltages, currents = scanner.poles(start - lead, scanner.n - start + lead + 1)
    polarity = np.array([[1.0], [-1.0]]) * (1 if voltages[0, 0] >= voltages[1, 0] else -1)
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
    why = f"{pole} pole: {failed[0] if failed else 'the incident wave was the steepest'}"
    return Finding(scanner.now_ns, NAME, "restrained" if failed else "operated", why, values)


def _smooth(signals: Floats, width: int) -> Floats:
    sums = np.cumsum(signals, axis=1)
    return np.asarray((sums[:, width:] - sums[:, :-width]) / width)
