"""A section of an AC line at its own frequency: as stated, from its geometry, or estimated from its waves."""

import math
from functools import lru_cache

import numpy as np

from logic.line.arrays import Complexes
from logic.line.constants import STATED_AT, per_km, propagation
from logic.line.model import Line, Section
from logic.line.sequence import SequenceData

_SKIN = 1.02
"""The aerial inductance at the power frequency, over that at 10 kHz."""
_EARTH_MH_PER_KM, _EARTH_OHM_PER_KM_HZ = 1.1, 3e-3
"""What the zero sequence gains below 10 kHz, as the current sinks into the earth; and Carson's resistance, 3·ωμ₀/8."""
_ALUMINIUM_OHM_KA_PER_KM = 0.028
"""At 1 A/mm²."""
_KNOWN_DOUBTS, _ESTIMATE_DOUBTS, _CABLE_DOUBTS = (0.04, 0.15), (0.18, 0.5), (0.5, 1.0)
"""In positive and zero sequence. The earth is never known well, and a cable's impedance rests on how it is bonded."""
_MUTUAL_DOUBT = 0.6
"""Z₀m/Z₀ of a second circuit on the towers, whose current is not measured, and may be as large either way."""


@lru_cache(64)
def _geometric(section: Section, frequency_hz: float) -> tuple[Complexes, Complexes]:
    """Stretched, as sag stretches a line, until its aerial velocity is the line file's."""
    z, y = (matrix[0] for matrix in per_km(section, np.array([2j * np.pi * frequency_hz]), 3))
    stretch = STATED_AT * 1e-3 / propagation(section, np.array([1j * STATED_AT]))[0].imag / section.aerial.km_per_ms
    return z[:3, :3] * stretch, y[:3, :3] * stretch


def sequence_data(line: Line, section: Section) -> tuple[SequenceData, SequenceData]:
    """Positive and zero. Of a double circuit, those of the first, with no current in the other."""
    if section.positive and section.zero:
        return section.positive, section.zero
    if section.has_geometry:
        z, y = _geometric(section, line.frequency_hz)
        return _data(*((3 * np.trace(m) - m.sum()) / 6 for m in (z, y))), _data(z.sum() / 3, y.sum() / 3)
    s, ohm = 2e-3j * math.pi * line.frequency_hz, _ALUMINIUM_OHM_KA_PER_KM / line.rated_ka
    earth = _EARTH_OHM_PER_KM_HZ * line.frequency_hz + s * _EARTH_MH_PER_KM * (section.kind == "overhead")
    positive, zero = (
        _data(ohm + more + s * _SKIN * mode.surge_ohm / mode.km_per_ms, s / (mode.surge_ohm * mode.km_per_ms))
        for mode, more in ((section.aerial, 0), (section.ground, earth))
    )
    return positive, zero


def phase_matrices(line: Line, section: Section) -> tuple[Complexes, Complexes]:
    """Z in Ω/km and Y in S/km. Only a geometry can make the phases unlike."""
    if section.conductors and not section.positive:
        return _geometric(section, line.frequency_hz)
    positive, zero = sequence_data(line, section)
    z1, y1 = positive.ohm_per_km, positive.siemens_per_km
    return z1 * np.eye(3) + (zero.ohm_per_km - z1) / 3, y1 * np.eye(3) + (zero.siemens_per_km - y1) / 3


def doubts(line: Line) -> tuple[float, float]:
    """The shares by which the positive and the zero sequence impedance of the whole line may be wrong."""
    found = np.zeros(2)
    for section in line.sections:
        known = section.positive or section.conductors
        positive, zero = _KNOWN_DOUBTS if known else _CABLE_DOUBTS if section.kind == "cable" else _ESTIMATE_DOUBTS
        zero = math.hypot(zero, _MUTUAL_DOUBT * (len(section.conductors) > 3))
        found += np.array([positive, zero]) * section.length_km / line.length_km
    return float(found[0]), float(found[1])


def _data(ohm: complex, siemens: complex) -> SequenceData:
    values = float(ohm.real), float(ohm.imag), float(siemens.imag) * 1e6
    return SequenceData.model_construct(None, **dict(zip(SequenceData.model_fields, values, strict=True)))
