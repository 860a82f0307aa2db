"""What a second bipole on the same towers does to a place.

The line model leaves that bipole out, and so has one aerial mode. Four conductors have three, each with a velocity of
its own, and a fault launches them in shares that depend on its conductor.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from logic.line.constants import STATED_AT, per_km
from logic.line.model import Section


class ModeSpread(NamedTuple):
    """As shares of the line file's travel time. Both are zero on a line that has its towers to itself."""

    ahead: float
    """Of the fastest aerial mode, which a first front is timed by."""
    behind: float
    """Of the slowest, which an echo may be timed by."""


def mode_spread(sections: Sequence[Section]) -> ModeSpread:
    s, ahead_ms, behind_ms = np.array([1j * STATED_AT]), 0.0, 0.0
    for section in (section for section in sections if section.twin):
        z, y = per_km(section, s)
        travels_ms = np.sort(np.sqrt(np.linalg.eigvals(z[0] @ y[0]) / s**2).real) * 1e3 * section.length_km
        ahead_ms += abs(section.travel_ms - travels_ms[0])
        behind_ms += abs(travels_ms[-2] - section.travel_ms)  # The slowest of all is the ground mode.
    travel_ms = sum(section.travel_ms for section in sections)
    return ModeSpread(float(ahead_ms / travel_ms), float(behind_ms / travel_ms))
