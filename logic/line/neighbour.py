"""What a fault on a second bipole induces in a line on the same towers.

A fault takes the voltage V off its own conductors, and so launches the currents Z_ff⁻¹·V. With Z the matrix of surge
impedances, those put Z_of·Z_ff⁻¹·V on the others. It is a step that stays, like a fault's, but its aerial part is
small: only the difference of its couplings to this line's two poles.
"""

from functools import lru_cache

import numpy as np

from logic.line.constants import per_km
from logic.line.model import Section

_FAULTS = ([2], [1.0]), ([3], [1.0]), ([2, 3], [1.0, -1.0])
"""On either of its poles, and on both."""


@lru_cache(64)
def induced_step_pu(section: Section) -> float:
    """The largest aerial wave, for a neighbour of the same voltage. It is 0 where there is none."""
    if not section.twin:
        return 0.0
    s = np.array([2e4j * np.pi])
    z, y = (matrix[0] for matrix in per_km(section, s))
    squares, vectors = np.linalg.eig(z @ y)
    surge = (vectors @ np.diag(1 / (s * np.sqrt(squares / s**2))) @ np.linalg.inv(vectors) @ z).real
    waves = (surge[:2, own] @ np.linalg.solve(surge[np.ix_(own, own)], volts) for own, volts in _FAULTS)
    return max(float(abs(plus - minus)) / 2 for plus, minus in waves)
