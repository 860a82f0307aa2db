"""Distance from two arrival times (Naidoo 2005, (47)–(48)), over sections of any velocity.

On one section, D_A = (ℓ + v·(τ_a − τ_b))/2. On several, the same holds for travel times: the wave took
(T + τ_a − τ_b)/2 to reach A, where T is the time from end to end.
"""

from collections.abc import Sequence

from logic.line.model import Section


def distance_km(sections: Sequence[Section], later_ns: float) -> float:
    """From the end where the sections begin, at which the wave came `later_ns` after it came to the other.

    The result lies outside the line if the times cannot belong to one event on it.
    """
    left_ms = (sum(section.travel_ms for section in sections) + later_ns / 1e6) / 2
    km = 0.0
    for section in sections[:-1]:
        if left_ms <= section.travel_ms:
            return km + left_ms * section.aerial.km_per_ms
        km, left_ms = km + section.length_km, left_ms - section.travel_ms
    return km + left_ms * sections[-1].aerial.km_per_ms
