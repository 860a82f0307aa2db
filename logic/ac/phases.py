"""Phase selection (Thomas 1990, 4.6), extended to two phases and earth.

His parameters (4.84) vanish for the phases that carry no fault current: S1–S3, the differences of two aerial
quantities, for the two sound phases of a fault to earth; S4–S6, one aerial quantity, for the sound phase of a fault
between two. With earth as well, the sound phase's aerial part is not zero, but cancels the ground mode S7.

He takes them at one instant, when a three-phase fault can look like any other. Here they are RMS values of the charge
that has flowed since the front, over long enough for such a fault to have turned.
"""

from typing import NamedTuple

import numpy as np

from logic.events import Poles
from logic.line.arrays import Floats
from logic.line.model import PHASES

_NO_DIFFERENCE = 0.17
"""Two phases are alike if their charges differ by less than this share of the largest. Found by trial."""
_NO_CURRENT = 0.14
"""A phase is sound if its charge is less than this share of the largest. Found by trial."""
_NO_VOLTAGE, _NO_VOLTAGE_DIFFERENCE = 0.15, 0.3
"""The same two limits for the voltages: of a sound phase, and between two that are alike. Found by trial."""
_EARTHED, _SOME_EARTH = 0.2, 0.05
"""The ground mode, over the largest charge, that proves a path to earth, and that hints at one. Found by trial."""
_SMOOTHING_PARTS = 5
"""The voltages are smoothed over one such part of the window. Found by trial."""
_PLAIN = 1 / 8
"""Within this share of its limit, a current decides alone: a strong source holds the voltages. Found by trial."""
_GROUND_SHARE = (0.5, 2.0)
"""How differently the ground mode and the aerial ones may divide between the two ends. Found by trial."""
_OTHERS = np.array([[0.0, -1, 1], [1, 0, -1], [-1, 1, 0]])
"""For each phase, the difference of the other two."""


class Selection(NamedTuple):
    phases: Poles
    values: dict[str, float]


def _sizes(rows: Floats) -> Floats:
    return np.asarray(np.sqrt(np.vecdot(rows, rows)))


def select(voltages: Floats, currents: Floats) -> Selection:
    """From the superimposed quantities of the three phases since the front."""
    charges, sums = np.cumsum(currents, axis=1), np.cumsum(voltages, axis=1)
    width = max(1, voltages.shape[1] // _SMOOTHING_PARTS)
    voltages = sums[:, width:] - sums[:, :-width]  # Smoothed, since a strong source leaves little but noise.
    ground = charges.mean(axis=0)
    aerial = charges - ground
    size = float(_sizes(aerial).max()) + 1e-12
    differences = _sizes(_OTHERS @ aerial) / size / np.sqrt(3)
    shares = np.clip(-(aerial @ ground) / (ground @ ground + 1e-24), *_GROUND_SHARE)
    left = _sizes(aerial + shares[:, None] * ground) / size
    earth = float(np.linalg.norm(ground)) / size
    values = {"difference": float(differences.min()), "difference_limit": _NO_DIFFERENCE, "earth": earth}
    values |= {"earth_limit": _EARTHED, "sound_phase": float(left.min()), "sound_phase_limit": _NO_CURRENT}
    apart = _sizes(_OTHERS @ voltages)
    values |= {"voltage_difference": float(apart[differences.argmin()] / apart.max())}
    values["voltage_difference_limit"] = _NO_VOLTAGE_DIFFERENCE
    confirmed = values["voltage_difference"] < _NO_VOLTAGE_DIFFERENCE
    alike = differences.min() < _NO_DIFFERENCE * (1 if confirmed else _PLAIN)
    # Two phases and earth can be alike for a moment too, but the ground mode then opposes the third.
    if alike and earth > _EARTHED / 2 and aerial[differences.argmin()] @ ground > 0:
        return Selection((PHASES[differences.argmin()],), values)
    # A phase whose voltage passes through zero draws little charge, but its voltage is lost all the same.
    moved = _sizes(voltages - voltages.mean(axis=0))
    values |= {"sound_voltage": float(moved[left.argmin()] / moved.max()), "sound_voltage_limit": _NO_VOLTAGE}
    between = left.min() < _NO_CURRENT and (values["sound_voltage"] < _NO_VOLTAGE or earth > _SOME_EARTH)
    if between or earth > _EARTHED or left.min() < _NO_CURRENT * _PLAIN:
        return Selection(tuple(phase for k, phase in enumerate(PHASES) if k != left.argmin()), values)
    return Selection(PHASES, values)
