"""What a batch adds up to, as tables of text with a heading."""

from collections.abc import Callable, Sequence

import numpy as np

from ied.batch.case import EndResult, Result
from ied.batch.table import element_names

Table = list[list[str]]

RELAY = "the relay"
"""No element's name has a space."""


def operate_times(results: Sequence[Result]) -> dict[str, list[float]]:
    """In ms after the first wave, on faults: those that the list gives, or else those that the relay tripped."""
    ends = [end for end, fault in _ends(results) if fault]
    times = {RELAY: [end.numbers["operate_ms"] for end in ends]}
    times |= {name: [end.elements_ms.get(name) for end in ends] for name in element_names(results)}
    return {name: [ms for ms in found if ms is not None] for name, found in times.items()}


def elements(results: Sequence[Result]) -> Table:
    """Counted by end. An element counts only where it was in service."""
    ends, times = _ends(results), operate_times(results)

    def row(name: str, mode: str, acted: Callable[[EndResult], bool], own: list[tuple[EndResult, bool]]) -> list[str]:
        faults, others = ([acted(end) for end, fault in own if fault == wanted] for wanted in (True, False))
        spread = [f"{ms:.2f}" for ms in np.percentile(times[name], [50, 95])] if times[name] else ["", ""]
        errors = sum(name in end.failed for end, _ in own)
        return [name, mode, *(f"{sum(x):,} of {len(x):,}" for x in (faults, others)), *spread, f"{errors:,}"]

    table = [["Element", "Mode", "On faults", "On others", "Median ms", "95 % ms", "Errors"]]
    table.append(row(RELAY, "", lambda end: end.trip, ends))
    for name in element_names(results):
        own = [(end, fault) for end, fault in ends if end.modes.get(name, "off") != "off"]
        mode = ", ".join(dict.fromkeys(end.modes[name] for end, _ in own))
        table.append(row(name, mode, _operated(name), own))
    return table


def basis(results: Sequence[Result]) -> str:
    """What the comparison takes for a fault."""
    played = [result.case for result in results if result.ends]
    unknown = sum(case.fault is None for case in played)
    if not unknown:
        return "A fault is a case that the list calls one."
    if unknown < len(played):
        return (
            f"A fault is a case that the list calls one. In the {unknown:,} with no answer, it is an end that tripped."
        )
    return "No answers were given, so a fault is an end at which the relay tripped. That shows agreement, not truth."


def location(results: Sequence[Result]) -> Table:
    """Only the heading, if no fault's distance is known."""
    ends = [end for end, fault in _ends(results) if fault and end.numbers["true_km"] is not None]
    table = [["Location", "Located", "Median m", "95 % m", "Worst m"]]
    for method in ("double_ended", "single_ended") if ends else ():
        errors = [abs(m) for end in ends if (m := end.numbers[f"{method}_error_m"]) is not None]
        spread = [f"{m:,.0f}" for m in np.percentile(errors, [50, 95, 100])] if errors else ["", "", ""]
        table.append([method, f"{len(errors):,} of {len(ends):,}", *spread])
    return table


def headline(results: Sequence[Result]) -> str:
    played = [result for result in results if result.ends]
    tripped = sum(any(end.trip for end in result.ends) for result in played)
    text = f"Cases played: {len(played):,} of {len(results):,}. With a trip: {tripped:,}."
    if known := [result for result in played if result.case.fault is not None]:
        wrong = sum(any(end.verdict != "right" for end in result.ends) for result in known)
        text += f" Wrong: {wrong:,} of {len(known):,} with a known answer."
    if warned := sum(bool(result.warnings) for result in played):
        text += f" With warnings: {warned:,}."
    return text


def _ends(results: Sequence[Result]) -> list[tuple[EndResult, bool]]:
    """Each with whether it counts as a fault."""
    return [(end, end.trip if x.case.fault is None else x.case.fault) for x in results for end in x.ends]


def _operated(name: str) -> Callable[[EndResult], bool]:
    return lambda end: name in end.elements_ms
