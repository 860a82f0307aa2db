"""What a study's rows add up to."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
from scipy.stats import beta

Row = dict[str, Any]
"""One terminal of one case."""

OVERALL = "relay"
ERROR = "_raised"
"""It ends the name of the column that holds an outside element's error."""
_NOT_ELEMENTS = ("at_ms", "operate_ms", "second_pole_ms")
_NEAR_ENOUGH_M, _NEAR_ENOUGH_TIMES = 15_000, 3
"""A place misleads unless it, or a candidate, is this near the fault or within so many of its uncertainties."""


class Score(NamedTuple):
    """Counted by case: a fault is covered only if every end of its link acts, and any wrong end spoils an event."""

    name: str
    faults: int
    missed: int
    events: int
    """Cases in which some relay must not trip."""
    false: int
    times_ms: list[float]

    @property
    def false_bound(self) -> float | None:
        return upper_bound(self.false, self.events)


def upper_bound(failures: int, trials: int, confidence: float = 0.95) -> float | None:
    """The one-sided bound of Clopper and Pearson (1934) on the chance of a failure."""
    if not trials:
        return None
    return 1.0 if failures == trials else float(beta.ppf(confidence, failures + 1, trials - failures))


def elements(rows: Iterable[Row]) -> list[str]:
    return sorted({key[:-3] for row in rows for key in row if key.endswith("_ms") and key not in _NOT_ELEMENTS})


def element_errors(rows: list[Row]) -> list[str]:
    """A sentence for each element from outside that raised an error."""
    sentences = []
    for name in elements(rows):
        if cases := by_case(row for row in rows if row.get(name + ERROR)):
            first = cases[0][0]
            count = f"{len(cases):,} of {len(by_case(rows)):,} cases"
            sentences.append(f"{name} raised an error in {count}; in case {first['case']}, {first[name + ERROR]}")
    return sentences


def time_key(name: str) -> str:
    return "operate_ms" if name == OVERALL else f"{name}_ms"


def score(rows: list[Row], name: str = OVERALL) -> Score:
    """Of the whole relay, or of one element as it decided before the trip logic."""
    key = time_key(name)
    faults, events = by_case(r for r in rows if r["should_trip"]), by_case(r for r in rows if not r["should_trip"])
    covered: Callable[[Row], bool] = (
        (lambda row: row["verdict"] == "right") if name == OVERALL else (lambda row: row.get(key) is not None)
    )
    return Score(
        name,
        len(faults),
        sum(not all(map(covered, ends)) for ends in faults),
        len(events),
        sum(any(row.get(key) is not None for row in ends) for ends in events),
        [row[key] for ends in faults for row in ends if row.get(key) is not None],
    )


def spread(values: list[float], digits: int = 2) -> list[str]:
    """The median, the 95th percentile and the worst."""
    return [f"{value:.{digits}f}" for value in np.percentile(values, [50, 95, 100])] if values else ["", "", ""]


def summary(rows: list[Row]) -> list[list[str]]:
    """A table with its heading: the relay, then each element."""
    table = [["", "Faults", "Missed", "Other events", "Operated on", "95 % bound", "Median ms", "95 % ms", "Worst ms"]]
    for each in (score(rows, name) for name in (OVERALL, *elements(rows))):
        bound = "" if each.false_bound is None else f"{each.false_bound:.3%}"
        table.append([each.name, *map(str, each[1:5]), bound, *spread(each.times_ms)])
    return table


def location_summary(rows: list[Row]) -> list[list[str]]:
    table = [["Location", "Ends", "Located", "Median m", "95 % m", "Worst m", "Median ± m", "Covered", "Misleading"]]
    ends = [row for row in rows if row["should_trip"]]
    for key in location_keys(rows):
        errors = [abs(row[key]) for row in ends if row[key] is not None]
        method = key.removesuffix("_error_m")
        table.append([method, str(len(ends)), str(len(errors)), *spread(errors, 0), *_believable(ends, method)])
    return table


def _believable(ends: list[Row], method: str) -> list[str]:
    """The median uncertainty, the share of places within theirs, and how many would send a crew astray."""
    stated, error = f"{method}_uncertainty_m", f"{method}_nearest_m"
    pairs = [(abs(row[error]), row[stated]) for row in ends if row.get(stated) is not None]
    if not pairs:
        return ["", "", ""]
    errors_m, stated_m = np.array(pairs).T
    misleading = errors_m > np.maximum(_NEAR_ENOUGH_M, _NEAR_ENOUGH_TIMES * stated_m)
    return [f"{np.median(stated_m):.0f}", f"{np.mean(errors_m <= stated_m):.1%}", str(misleading.sum())]


def location_keys(rows: list[Row]) -> list[str]:
    return [key for key in rows[0] if key.endswith("_error_m")]


def by_case(rows: Iterable[Row]) -> list[list[Row]]:
    cases = defaultdict(list)
    for row in rows:
        cases[row["case"]].append(row)
    return list(cases.values())
