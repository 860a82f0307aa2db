"""Misses and wrong orders by the conditions that the cases drew, and by the state of the channel."""

from collections.abc import Iterable

from testgen.loop.judge import Flaw
from testgen.study.conditions import Conditions
from testgen.study.figures import Row, by_case, score, spread

BETWEEN = "; "
_FIGURES = ["Faults", "Missed", "Other events", "Tripped on", "Wrong orders", "Other flaws", "Median ms", "Worst ms"]
_FIGURES += ["Median m", "Worst m"]
_WRONG_ORDERS = {Flaw.WRONG_ORDER.value, Flaw.UNSAFE_CLOSE.value}
_CHANNELS = {"up": "direct", "slow": "slow", "cut": "cut or none"}


def by_channel(rows: list[Row]) -> list[list[str]]:
    """A table with its heading."""
    return _table("Channel", ((name, [r for r in rows if r["channel"] == state]) for state, name in _CHANNELS.items()))


def by_condition(rows: list[Row], channel: bool) -> list[list[str]]:
    """Of the cases with a channel, or of those without. A case counts under each condition that it drew."""
    drew = [(row, row["conditions"].split(BETWEEN)) for row in rows if (row["channel"] != "cut") == channel]
    groups = [("none", [row for row, names in drew if set(names) <= {"", "cut_channel"}])]
    groups += [(name, [row for row, names in drew if name in names]) for name in Conditions.model_fields]
    return _table("With the channel" if channel else "With no channel", groups)


def tables(rows: list[Row]) -> list[list[list[str]]]:
    """Those that have something to tell."""
    drawn = any(row["conditions"] for row in rows)
    found = [by_channel(rows), *([by_condition(rows, True), by_condition(rows, False)] if drawn else [])]
    return [table for table in found if len(table) > 1]


def _table(title: str, groups: Iterable[tuple[str, list[Row]]]) -> list[list[str]]:
    return [[title, *_FIGURES], *([name, *_figures(rows)] for name, rows in groups if rows)]


def _figures(rows: list[Row]) -> list[str]:
    overall = score(rows)
    flaws = [
        {f for row in ends for f in row.get("final", "right").split(BETWEEN)} - {"right"} for ends in by_case(rows)
    ]
    judged = [sum(bool(found & _WRONG_ORDERS) for found in flaws), sum(bool(found - _WRONG_ORDERS) for found in flaws)]
    errors_m = [abs(row["double_ended_error_m"]) for row in rows if row["double_ended_error_m"] is not None]
    counts = [*map(str, overall[1:5]), *(str(count) if "final" in rows[0] else "" for count in judged)]
    return [*counts, *spread(overall.times_ms)[::2], *spread(errors_m, 0)[::2]]
