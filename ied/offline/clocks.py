"""Clocks that are whole seconds apart, as by a time zone, leap seconds, or a receiver that names the wrong pulse."""

from ied.offline.short import Wave
from logic.line.arrays import Times
from logic.line.model import EndName
from sv_ingest.block import Block

MAX_APART_S = 26 * 3600
"""The time zones span this much."""
_NS = 10**9
_LATE_NS = 20_000_000
"""A slow wave may stand out this much later at one end than at the other."""


def corrected(seconds: int) -> str:
    """The warning, when the clock of A is ahead by so many."""
    ahead, behind = "AB" if seconds > 0 else "BA"
    return f"the clock of {ahead} is {abs(seconds)} s ahead of that of {behind}, which was corrected"


def bring_together(
    blocks: dict[EndName, Block], starts_ns: dict[EndName, int], waves: dict[EndName, Wave | None], travel_ms: float
) -> list[str]:
    """Puts what each of the three has of B on the clock of A, and gives warnings."""
    shift_ns, warnings = align(blocks["A"].time_ns, blocks["B"].time_ns, waves["A"], wave := waves["B"], travel_ms)
    blocks["B"] = blocks["B"]._replace(time_ns=blocks["B"].time_ns + shift_ns)
    starts_ns["B"] += shift_ns
    waves["B"] = wave and wave._replace(time_ns=wave.time_ns + shift_ns)
    return warnings


def align(a: Times, b: Times, wave_a: Wave | None, wave_b: Wave | None, travel_ms: float) -> tuple[int, list[str]]:
    """The nanoseconds to add to the times of B, and warnings."""
    if seconds := _seconds_ahead(a, b, wave_a, wave_b, travel_ms):
        return seconds * _NS, [corrected(seconds)]
    apart_s = abs(int(a[0]) - int(b[0])) / _NS
    alone = f"the two records do not overlap in time, so each end decided alone; they start {apart_s:.3f} s apart"
    alone += "; check the dates, and the order of day and month" * (apart_s > MAX_APART_S)
    return 0, [] if overlap(a, b, travel_ms) else [alone]


def _seconds_ahead(a: Times, b: Times, wave_a: Wave | None, wave_b: Wave | None, travel_ms: float) -> int:
    """Of the clock of A. It is 0 unless whole seconds bring the two waves, or else the two records, together."""
    if wave_a and wave_b:
        seconds = round((apart_ns := wave_a.time_ns - wave_b.time_ns) / _NS)
        if abs(apart_ns - seconds * _NS) <= 1e6 * travel_ms + _LATE_NS:
            return seconds if abs(seconds) <= MAX_APART_S else 0
    seconds = round((int(a[len(a) // 2]) - int(b[len(b) // 2])) / _NS)
    fits = abs(seconds) <= MAX_APART_S and overlap(a, b, travel_ms, seconds) and not overlap(a, b, travel_ms)
    return seconds if fits else 0


def overlap(a: Times, b: Times, travel_ms: float, seconds: int = 0) -> bool:
    """Short records of one event may miss each other by the time that a wave takes along the line."""
    slack_ns, shift_ns = 1e6 * travel_ms, seconds * _NS
    after_ns, before_ns = int(b[0]) - int(a[-1]), int(a[0]) - int(b[-1])
    return after_ns + shift_ns <= slack_ns and before_ns - shift_ns <= slack_ns
