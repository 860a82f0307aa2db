"""Places along the line: the nearest tower, and how events gather."""

import math
from collections.abc import Iterable

from logic.line.model import EndName, Line


def nearest_tower(line: Line, end: EndName, km: float) -> str | None:
    """Of a place `km` from `end`."""
    from_a_km = line.from_a_km(end, km)
    return min(line.towers, key=lambda tower: abs(tower.km - from_a_km)).name if line.towers else None


def count_along(line_length_km: float, kms: Iterable[float], stretch_km: float) -> list[int]:
    """How many of the places lie in each stretch of the line, from the end that they are measured from."""
    counts = [0] * max(1, math.ceil(line_length_km / stretch_km))
    for km in kms:
        counts[min(max(int(km / stretch_km), 0), len(counts) - 1)] += 1
    return counts
