"""The lines of a table as cells, and the names and units above its numbers."""

import csv
import re
from collections.abc import Iterator, Sequence

from sv_ingest.records import cells
from sv_ingest.text import printable

Label = tuple[str, str]
"""A name and a unit."""

SPACES = " "
DELIMITERS = ("\t", ";", "|", ",", SPACES)
COMMENT = re.compile(r"\s*(#(?![A-Z][A-Z/0]+[!?]?[,;\t])|%|//|!|\*)")
"""But not the #DIV/0! of a spreadsheet."""

_TIME_NAME = re.compile(r"(t|tout|time|timestamp|time stamp|domain|x-axis|seconds|zeit|temps|tiempo|tempo|时间|время)")
_UNIT = rf"[kKmM]?[VA]|k[va]|p\.?u\.?|volts?|amps?|amperes?|{'|'.join(cells.TIME_UNITS_NS)}"
_WITH_UNIT = (
    re.compile(r"(.+?) *[(\[{] ?([^()\[\]{}]{1,12}?) ?[)\]}]"),
    re.compile(rf"(.+?)(?: in |[ _/,]+)({_UNIT})"),
)
_RUN_TOGETHER = re.compile(r"(?<=[EeDd][+-]\d\d)(?=-\d?\.)")
"""In fields of fixed width, a minus can take the place of the space."""


def split(line: str, delimiter: str) -> list[str]:
    if delimiter == SPACES:
        row = _RUN_TOGETHER.sub(" ", line).split()
    elif '"' in line:
        row = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    else:
        row = line.split(delimiter)
    return [cells.clean(cell) for cell in row]


def label(heading: str) -> Label:
    """But V(p) is a node's voltage, and IP_A is more likely of end A than in amperes."""
    name = printable(heading)
    parts = next(filter(None, (form.fullmatch(name) for form in _WITH_UNIT)), None)
    if parts and not re.fullmatch(r"[IVUivu]\(.*\)|.*_A", name):
        return parts[1], parts[2]
    return name, ""


def names_time(heading: str) -> bool:
    return bool(_TIME_NAME.fullmatch(label(heading)[0].lower()))


def read_labels(above: Sequence[str], delimiter: str, least: int, width: int) -> tuple[list[Label], list[str]]:
    """Each column's, from the nearest lines above the numbers that have from `least` to `width` cells; and notes.

    Raises ValueError for headings that do not fit the rows.
    """
    names, units, notes = [""] * width, [""] * width, []
    passed: list[int] = []
    for number, line in reversed(list(enumerate(above, 1))):
        rows = list(_readings(line.lstrip("#%/!* "), delimiter))
        if max(sum(map(bool, row)) for row in rows) < 2 or not re.search(r"\w", line) or line.startswith("sep="):
            continue
        # Some way of splitting fits many a title, so the others must show a time or units.
        fitting = [row for row in rows if len(row) >= least and not any(row[width:])]
        sure = [row for row in fitting if names_time(row[0]) or _are_units(row)]
        own = rows[0] in fitting and (delimiter != SPACES or not sure)
        row = rows[0] if own else next(iter(sure), None)
        if row is None:
            count = sum(map(bool, rows[0]))
            if (
                delimiter != SPACES
                and not COMMENT.match(line)
                and (names_time(rows[0][0]) or count >= max(3, least / 2))
            ):
                raise ValueError(f"line {number}: {len(rows[0])} headings, over rows of {width} cells")
            passed.append(number)
            continue
        if row is not rows[0]:
            notes.append(f"line {number} is not split as its rows are, and was read as {' | '.join(row[:12])}")
        row = (row + [""] * width)[:width]
        if not any(units) and _are_units(row):
            units = [cell.strip("()[]- ") for cell in row]
        else:
            names = row
            break
    if passed and not any(names):
        notes.append(f"line {passed[0]} has no heading for each of the {width} columns, so they are numbered")
    labels = [
        (name or f"column {c}", printable(below) or unit)
        for c, ((name, unit), below) in enumerate(zip(map(label, names), units, strict=True), 1)
    ]
    return labels, [printable(note, 400) for note in notes]


def _are_units(row: list[str]) -> bool:
    bare = [cell.strip("()[]- ") for cell in row]
    return 2 * sum(bool(re.fullmatch(_UNIT, cell)) for cell in bare) > sum(map(bool, bare))


def _readings(line: str, delimiter: str) -> Iterator[list[str]]:
    """The ways to split a heading, and first that of the rows. Programs write the two with different code."""
    for each in dict.fromkeys((delimiter, *DELIMITERS)):
        if each == SPACES:
            # A unit in brackets belongs to the name before it.
            row = [cells.clean(cell) for cell in re.findall(r'"[^"]*"|[^\s(\[]\S* [(\[]\S+|\S+', line)] or [""]
        else:
            row = split(line, each)
        yield row
        # Names may hold single spaces, or the separator within brackets, or have it before their unit.
        apart = r"\s{2,}|\t" if each == SPACES else rf"{re.escape(each)}(?![^(\[]{{0,40}}[)\]])"
        yield [cells.clean(cell) for cell in re.split(apart, line.strip(" "))]
        joined: list[str] = []
        for cell in row:
            if joined and re.fullmatch(_UNIT, cell) and not label(joined[-1])[1]:
                joined[-1] += f" [{cell}]"
            else:
                joined.append(cell)
        yield joined
