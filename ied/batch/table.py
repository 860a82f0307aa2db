"""The table of a batch: a row for each end of each case, and one for each case that could not be played."""

import csv
from collections.abc import Sequence
from pathlib import Path

from ied.batch.case import EndResult, Result
from sv_ingest.text import no_formula, printable

Row = dict[str, str | float | None]

_POLES = {"+": "positive", "-": "negative", "+-": "both"}
"""A spreadsheet would take the signs for a formula."""
_NUMBERS = "arrival_ms trip_ms operate_ms single_ended_km double_ended_km resistance_ohm".split()
_TRUTH = "should_trip verdict true_km single_ended_error_m double_ended_error_m".split()
_LONGEST_CELL = 4000


def element_names(results: Sequence[Result]) -> list[str]:
    """Those that were in service in any case."""
    ends = (end for result in results for end in result.ends)
    return list(dict.fromkeys(name for end in ends for name, mode in end.modes.items() if mode != "off"))


def rows_of(results: Sequence[Result]) -> list[Row]:
    """All have the same keys."""
    known = any(result.case.fault is not None or result.case.km is not None for result in results)
    own = ["case", "end", "trip", "faulted", "operated", *_NUMBERS, *(_TRUTH if known else ())]
    # An element may be called trip or arrival, and the list's columns anything.
    elements = {name: f"{name}_element_ms" if f"{name}_ms" in own else f"{name}_ms" for name in element_names(results)}
    own += [*elements.values(), "failed", "record", "warnings", "error"]
    notes = {key: f"list_{key}" if key in own else key for result in results for key in result.case.notes}
    columns, rows = [*own[:2], *notes.values(), *own[2:]], []
    for result in results:
        common: Row = {"case": result.case.name, "warnings": "; ".join(result.warnings), "error": result.error}
        common |= {notes[key]: note for key, note in result.case.notes.items()}
        for found in [_of_end(result, end, elements) for end in result.ends] or [{}]:
            row = common | found
            rows.append({key: None if row.get(key) == "" else row.get(key) for key in columns})
    return rows


def _of_end(result: Result, end: EndResult, elements: dict[str, str]) -> Row:
    case = result.case
    should = "" if case.fault is None else _poles(case.conductors) or ("yes" if case.fault else "none")
    row: Row = {"end": end.end, "trip": "yes" if end.trip else "no", "faulted": _poles(end.faulted), **end.numbers}
    row |= {"operated": " ".join(end.operated), "should_trip": should, "verdict": end.verdict}
    row |= {elements[name]: "operated" if ms is None else ms for name, ms in end.elements_ms.items()}
    failed = "; ".join(f"{name}: {why}" for name, why in end.failed.items())
    return row | {"failed": failed, "record": str(case.records[end.end])}


def _poles(conductors: Sequence[str]) -> str:
    return _POLES.get("".join(conductors), "".join(conductors))


def write_table(path: Path, rows: Sequence[Row]) -> None:
    with path.open("w", newline="", encoding="utf-8-sig") as file:
        csv.writer(file).writerows(map(_cell, cells) for cells in (rows[0], *(row.values() for row in rows)))


def _cell(value: str | float | None) -> str | float | None:
    if not isinstance(value, str):
        return value
    text = printable(value, _LONGEST_CELL)
    return text if text.removeprefix("-").replace(".", "", 1).isdecimal() else no_formula(text)
