"""Permissive transfer trip: the peer is sure of a fault, and the starter here saw it ahead.

It covers the end that gets no clear front, as when the fault is right at the far station's filter. Both clocks must
be good, because only the time tells a new message from an old one.
"""

from logic.events import Arrival, Finding, Shape

NAME = "permissive"


def decide(peer: Arrival, now_ns: int, forward_ns: int, travel_ms: float, wait_ms: float) -> Finding | None:
    """`forward_ns` is when the starter last saw something ahead."""
    if peer.shape is not Shape.STEP or not peer.timed or not 0 <= now_ns - peer.time_ns <= wait_ms * 1e6:
        return None
    if forward_ns < peer.time_ns - (travel_ms + 1) * 1e6:
        return None
    values = {"age_ms": (now_ns - peer.time_ns) / 1e6}
    return Finding(now_ns, NAME, "operated", "the peer saw a fault, and the starter here is forward", values)
