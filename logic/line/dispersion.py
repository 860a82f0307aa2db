"""How a section spreads and weakens a wave, beyond delaying it."""

from functools import lru_cache

import numpy as np

from logic.line.arrays import Complexes
from logic.line.constants import STATED_AT, propagation
from logic.line.model import Cable, Conductor, Section

_TYPICAL: dict[str, dict[str, object]] = {
    "overhead": {
        "conductors": tuple(
            Conductor(x_m=x, height_m=25, radius_m=0.018, dc_ohm_per_km=0.04, bundle=4, spacing_m=0.45) for x in (-9, 9)
        )
    },
    "cable": {
        "cable": Cable(
            core_radius_m=0.025,
            core_ohm_m=1.7e-8,
            insulation_radius_m=0.047,
            permittivity=2.4,
            sheath_radius_m=0.05,
            sheath_ohm_m=2.1e-7,
        )
    },
}


def dispersion(section: Section, s: Complexes, ground: bool = False) -> Complexes:
    """γ(s) per km, less the delay at 10 kHz, for which the line file's velocity is the authority.

    A section with no geometry is taken to be a typical one.
    """
    return _dispersion(section, np.asarray(s, complex).tobytes(), ground).copy()


@lru_cache(64)
def _dispersion(section: Section, frequencies: bytes, ground: bool) -> Complexes:
    """Kept, since every relay of a line asks for the same when it is built."""
    s = np.frombuffer(frequencies, complex)
    if not section.has_geometry:
        section = section.model_copy(update=_TYPICAL[section.kind])
    gamma = propagation(section, np.append(s, 1j * STATED_AT), ground, transposed=False)
    return np.asarray(gamma[:-1] - s * gamma[-1].imag / STATED_AT)
