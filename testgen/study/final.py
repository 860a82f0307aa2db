"""The judge's word on each case, as columns, and what those add up to."""

from collections import Counter

from testgen.loop.judge import Ending, Flaw, judge
from testgen.loop.lockstep import ClosedLoop
from testgen.study.figures import Row, by_case, upper_bound

COLUMNS = "fault", "ending", "final", "why", "watched_s", "cleared_s", "alone"
_BETWEEN = "; "


def mark_final(loop: ClosedLoop, lasting: bool | None) -> dict[str, Row]:
    """By terminal. `lasting` is None in a case with no fault on a protected line."""
    judgement, rows = judge(loop), {}
    watched_s = round((loop.simulation.now_ns - loop.simulation.start_ns) / 1e9, 3)
    for name, terminal in loop.terminals.items():
        wrongs = [wrong for wrong in judgement.wrongs if wrong.terminal == name]
        rows[name] = {
            "fault": None if lasting is None else "lasting" if lasting else "passing",
            "ending": judgement.endings[terminal.link].value,
            "final": _BETWEEN.join(dict.fromkeys(wrong.flaw.value for wrong in wrongs)) or "right",
            "why": _BETWEEN.join(wrong.why for wrong in wrongs),
            "watched_s": watched_s,
        }
    return rows


def endings(rows: list[Row]) -> list[list[str]]:
    """A table with its heading. A fault counts by its own link, and another event by the link that fared worst."""
    counts: dict[str, Counter[str]] = {"passing": Counter(), "lasting": Counter(), "none": Counter()}
    for ends in by_case(rows):
        own = [row for row in ends if row["should_trip"]] or ends
        counts[ends[0]["fault"] or "none"][max((row["ending"] for row in own), key=list(Ending).index)] += 1
    lines = ([ending.value, *(str(own[ending]) for own in counts.values())] for ending in Ending)
    return [["Ending", "Passing faults", "Lasting faults", "Other events"], *lines]


def flaws(rows: list[Row]) -> list[list[str]]:
    """A table with its heading: in how many cases each flaw was found, at any terminal."""
    cases = [{flaw for row in ends for flaw in row["final"].split(_BETWEEN)} for ends in by_case(rows)]
    counts = {flaw.value: sum(flaw in found for found in cases) for flaw in Flaw}
    lines = ([flaw, str(count), f"{upper_bound(count, len(cases)):.3%}"] for flaw, count in counts.items())
    return [["Flaw", f"Cases, of {len(cases)}", "95 % bound"], *lines]


def short_watch(after_ms: float) -> str:
    return f"Short watch: each case stopped {after_ms:g} ms after its event. Reclosing and final state are not judged."
