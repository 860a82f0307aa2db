"""Reads a list of cases: a CSV file, as a script or a spreadsheet saves it."""

import csv
import io
import math
import re
from collections.abc import Sequence
from pathlib import Path

from ied.batch.case import MOST_CASES, Case
from ied.files import InputError
from logic.events import Poles
from logic.line.model import EndName
from sv_ingest.records import cells
from sv_ingest.text import decode, printable, read_bytes

MAX_BYTES = 1 << 25
MOST_COLUMNS = 100
_MOST_TITLE_ROWS = 50
_DELIMITERS = ",;\t|"
_HEADINGS = {
    "a": r"(end|record|file)? ?a( (end|record|file))?",
    "b": r"(end|record|file)? ?b( (end|record|file))?",
    "case": r"case|name|case name",
    "line": r"line|line file",
    "fault": r"fault|faulted|should trip",
    "km": r"(fault |true |distance )?km",
}
_ENDS: dict[str, EndName] = {"a": "A", "b": "B"}
_POLES = {"positive": "+", "pos": "+", "p": "+", "negative": "-", "neg": "-", "both": "+-", "pn": "+-", "-+": "+-"}
_NO_FAULT, _SOME_FAULT = ("no", "none", "false", "0", "external"), ("yes", "true", "1", "internal")

Rows = list[tuple[int, list[str]]]
"""Each with its line number."""


def read_cases(path: Path) -> list[Case]:
    """A row that is wrong becomes a case with an error. A list that is wrong as a whole raises InputError."""
    try:
        text, code_page = decode(read_bytes(path, MAX_BYTES))
        heading, rows = _table(text)
        keys = _keys(heading)
        tables = [(number, row, dict(zip(keys, row, strict=False))) for number, row in rows]
        mark = cells.decimal_mark(cells.clean(table.get("km", "")) for _, _, table in tables)
    except (ValueError, csv.Error) as error:
        raise InputError(f"{path}: {error}") from None
    cases = []
    for number, row, table in tables:
        name = table.get("case") or table.get("a") or table.get("b") or f"line {number}"
        try:
            if any(row[len(keys) :]):
                raise ValueError(f"{len(row)} cells, under {len(keys)} headings")
            cases.append(_case(name, table, path.parent, mark, code_page))
        except ValueError as error:
            cases.append(Case(name, {}, error=printable(f"{path}: line {number}: {error}", 1000)))
    return cases


def _table(text: str) -> tuple[list[str], Rows]:
    """The heading is the first row that names a column a or b, and it shows the separator."""
    if "\0" in text[:4096]:
        raise ValueError("is neither a folder nor text; save a workbook as CSV")
    if not text.strip():
        raise ValueError("is empty")
    lines = text.split("\n")
    for at, line in enumerate(lines[:_MOST_TITLE_ROWS]):
        splits = {d: next(csv.reader([line.lstrip("# ")], delimiter=d, skipinitialspace=True)) for d in _DELIMITERS}
        named = {d: [_key(cell) for cell in row] for d, row in splits.items()}
        if fitting := [d for d in _DELIMITERS if _ENDS.keys() & named[d]]:
            delimiter = max(fitting, key=lambda d: len(splits[d]))
            heading = [_trim(cell) for cell in splits[delimiter]]
            if len(heading) == 1:  # With no separator to see, a comma may be part of a name.
                delimiter = "\t"
            return heading, _rows("\n".join(lines[at + 1 :]), at + 1, delimiter, heading)
    raise ValueError(
        "no heading names a column a or b, for the records of ends A and B; "
        "if this file is itself a record, give it with --a or --b"
    )


def _rows(text: str, lines_above: int, delimiter: str, heading: list[str]) -> Rows:
    reader, rows = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True), Rows()
    number = lines_above + 1
    for raw in reader:
        row = [_trim(cell) for cell in raw]
        if raw and "\n" in raw[-1] and text.count('"') % 2:  # It would swallow the rows below.
            raise ValueError(f"line {number}: a quotation mark is not closed")
        comment = bool(row) and row[0].startswith("#") and not any(row[1:])
        if any(row) and row != heading and not comment:
            rows.append((number, row))
        if len(rows) > MOST_CASES:
            raise ValueError(f"lists over {MOST_CASES:,} cases, which is the limit")
        number = lines_above + reader.line_num + 1
    if not rows:
        raise ValueError("lists no case below its heading")
    return rows


def _trim(cell: str) -> str:
    """Without padding, and the marks that make a spreadsheet take it as text."""
    cell = cell.strip().strip("\u200b\u200e\u200f\ufeff").strip()
    return re.sub(r"""^="(.*)"$|^'(.*?)'?$""", r"\1\2", cell).strip()


def _key(heading: str) -> str | None:
    words = " ".join(re.findall(r"[^\W_]+", cells.clean(heading).lower()))
    return next((key for key, pattern in _HEADINGS.items() if re.fullmatch(pattern, words)), None)


def _keys(heading: Sequence[str]) -> list[str]:
    if len(heading) > MOST_COLUMNS:
        raise ValueError(f"has over {MOST_COLUMNS} columns, which is the limit")
    keys = [_key(cell) or printable(cell) or f"column {k}" for k, cell in enumerate(heading, 1)]
    if twice := [key for k, key in enumerate(keys) if key in keys[:k]]:
        raise ValueError(f"two columns are headed {twice[0]}")
    return keys


def _case(name: str, table: dict[str, str], folder: Path, mark: str, code_page: str | None) -> Case:
    paths = {key: _path(folder, table[key], code_page) for key in (*_ENDS, "line") if table.get(key)}
    if not (records := {end: paths[key] for key, end in _ENDS.items() if key in paths}):
        raise ValueError("names no record under a or b")
    try:
        km = cells.number(cells.clean(table.get("km", "")).removesuffix("km").strip(), mark)
    except ValueError as error:
        raise ValueError(f"km: {error}") from None
    if km < 0 or math.isinf(km):
        raise ValueError(f"km: {km:g} is no distance from A")
    fault, conductors = _fault(table.get("fault", ""))
    notes = {key: cell for key, cell in table.items() if key not in _HEADINGS and cell}
    guessed = code_page and not "".join(table.values()).isascii()
    warning = f"the list is not UTF-8, and was read as {code_page}" if guessed else ""
    return Case(name, records, paths.get("line"), fault, conductors, None if math.isnan(km) else km, notes, warning)


def _path(folder: Path, cell: str, code_page: str | None) -> Path:
    """From the list's folder. One that was written on Windows has backslashes."""
    path = folder / cell.replace("\\", "/")
    if code_page and not cell.isascii() and not path.exists():
        raise ValueError(f"there is no {cell}, as it reads in {code_page}; save the list as UTF-8")
    return path


def _fault(cell: str) -> tuple[bool | None, Poles]:
    word = re.sub(r"[\s/&,]|\band\b", "", cells.clean(cell).lower()).replace("−", "-").replace("–", "-")
    if not word or word in ("na", "nan", "null", "#na", "?", "unknown"):
        return None, ()
    if word in (*_NO_FAULT, *_SOME_FAULT):
        return word in _SOME_FAULT, ()
    if named := re.fullmatch(r"(\+-|\+|-)|([abc]{1,3})-?[gen]?", _POLES.get(word, word)):
        return True, tuple(sorted(set(named[1] or named[2])))
    raise ValueError(f"fault: {cell!r} is not none, yes, positive, negative, both, or phases such as ab")
