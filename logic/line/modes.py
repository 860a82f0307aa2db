"""The modes of a line, as real constants."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from logic.line.constants import STATED_AT, per_km, propagation
from logic.line.model import EndName, Line, Section


def aerial_waves(line: Line, end: EndName, values: NDArray[np.float64]) -> tuple[NDArray[np.float64], ...]:
    """The incident and the outgoing wave between the first two conductors, in volts."""
    count = len(line.conductors)
    voltage, current = (values[:, k] - values[:, k + 1] for k in (0, count))
    surge_ohm = line.sections_from(end)[0].aerial.surge_ohm
    return (voltage - surge_ohm * current) / 4, (voltage + surge_ohm * current) / 4


class PhaseModel(NamedTuple):
    """A three-phase section at 10 kHz, with real constants, as Thomas (2.38)–(2.41) has it."""

    to_phases: NDArray[np.float64]
    """Its columns are two aerial axes and the ground mode, scaled so that a balanced set keeps its amplitude."""
    surge_ohm: NDArray[np.float64]
    aerial_scale: float
    """The aerial velocity of the untransposed line, over that of the same line transposed."""


@lru_cache(64)
def phase_model(section: Section) -> PhaseModel:
    """From the geometry. Without one the section is taken as transposed; of two circuits, the first is measured."""
    clarke = np.array([[1, 0, 1], [-0.5, np.sqrt(0.75), 1], [-0.5, -np.sqrt(0.75), 1]])
    z1, z0 = section.aerial.surge_ohm, section.ground.surge_ohm
    if not section.conductors:
        return PhaseModel(clarke, z1 * np.eye(3) + (z0 - z1) / 3, 1.0)
    s = np.array([1j * STATED_AT])
    z, y = (matrix[0] for matrix in per_km(section, s))
    squares, vectors = np.linalg.eig(z @ y)
    gammas = s * np.sqrt(squares / s**2)
    surge = (vectors @ np.diag(1 / gammas) @ np.linalg.inv(vectors) @ z).real[:3, :3]
    scale = float(propagation(section, s)[0].imag / propagation(section, s, transposed=False)[0].imag)
    if len(z) > 3:
        return PhaseModel(clarke, surge, scale)
    # The slow mode is not quite the sum of the phases, and what the sum leaves would blunt the aerial fronts.
    slowest = int(gammas.imag.argmax())
    ground, picker = vectors[:, slowest], np.linalg.inv(vectors)[slowest]
    ground, picker = (ground / ground.mean()).real, (picker * ground.mean()).real
    aerial = clarke[:, :2] - np.outer(ground, picker @ clarke[:, :2])
    return PhaseModel(np.column_stack([aerial, ground]), surge, scale)


def wave_sections(line: Line, end: EndName) -> tuple[Section, ...]:
    """The sections from one end, with the velocity at which aerial fronts really travel."""
    sections = line.sections_from(end)
    if line.system != "ac":
        return sections
    speeds = (
        s.aerial.model_copy(update={"km_per_ms": s.aerial.km_per_ms * phase_model(s).aerial_scale}) for s in sections
    )
    return tuple(s.model_copy(update={"aerial": aerial}) for s, aerial in zip(sections, speeds, strict=True))
