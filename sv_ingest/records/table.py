"""Records that are a table of text with a time column: CSV, and the exports of PSCAD, EMTP and Simulink."""

import csv
import re
from array import array
from collections import Counter
from contextlib import suppress
from decimal import Decimal
from pathlib import Path

import numpy as np

from sv_ingest.records import cells
from sv_ingest.records.record import MAX_CHANNELS, MAX_TEXT_BYTES, MAX_VALUES, Channel, Record, RecordError, read_file
from sv_ingest.records.timebase import Floats, find_rate
from sv_ingest.text import decode, printable

MAX_LINE = 1 << 18
MAX_HEAD_LINES = 1000

_SPACES = " "
_DELIMITERS = ("\t", ";", "|", ",", _SPACES)
_SAMPLED_LINES = 64
_COMMENT = re.compile(r"\s*(#(?![A-Z][A-Z/0]+[!?]?[,;\t])|%|//|!|\*)")
"""But not the #DIV/0! of a spreadsheet."""
_TIME_NAME = re.compile(r"(t|tout|time|timestamp|time stamp|domain|x-axis|seconds|zeit|temps|tiempo|tempo|时间|время)")
_UNIT = rf"[kKmM]?[VA]|k[va]|p\.?u\.?|volts?|amps?|amperes?|{'|'.join(cells.TIME_UNITS_NS)}"
_WITH_UNIT = (
    re.compile(r"(.+?) *[(\[{] ?([^()\[\]{}]{1,12}?) ?[)\]}]"),
    re.compile(rf"(.+?)(?: in |[ _/,]+)({_UNIT})"),
)
_EXACT_S = 1e5
"""Up to here a float of seconds is good to well under a nanosecond."""


def read_table(path: Path) -> Record:
    text, code_page = decode(read_file(path, MAX_TEXT_BYTES))
    if "\0" in text[:4096]:
        raise RecordError(f"{path}: not COMTRADE, a capture, SCL or a table of text; unpack it, or export it as CSV")
    try:
        table = _Table(text.split("\n"))
        del text
        origin_ns, time_s, values = table.read()
        start_s, rate_hz, uneven_s = find_rate(time_s)
    except (ValueError, csv.Error) as error:
        raise RecordError(f"{path}: {error}") from None
    if not abs(start_ns := origin_ns + round(start_s * 1e9)) < 7e18:
        raise RecordError(
            f"{path}: its first time, {start_ns / 1e9:g} s, is out of range; name the unit, as in 't [ns]'"
        )
    values[np.isinf(values)] = np.nan
    channels = tuple(Channel(*table.labels[c], values[:, k].copy()) for k, c in enumerate(table.columns))
    notes = table.notes + [f"its text is not UTF-8, and was read as {code_page}"] * bool(code_page)
    if rate_hz < 1000 and not table.labels[table.time][1]:
        notes.append("its times are taken for seconds; if they are not, head their column as in 'time [ms]'")
    return Record(path, start_ns, rate_hz, channels, time_s=uneven_s, form="table of text", notes=tuple(notes))


class _Table:
    """The layout is taken from lines spread over the file, where titles and footers are too few to mislead."""

    def __init__(self, lines: list[str]) -> None:
        self._lines = lines
        self.notes: list[str] = []
        if max(map(len, lines)) > MAX_LINE:
            raise ValueError(f"a line has over {MAX_LINE} characters; each sample needs a line of its own")
        filled = [line for line in lines if line.strip(' \t,;|"') and not _COMMENT.match(line)]
        sampled = filled[:: max(len(filled) // _SAMPLED_LINES, 1)]
        self._delimiter = max(_DELIMITERS, key=lambda d: sum(sum(map(cells.is_value, _split(x, d))) for x in sampled))
        split = (_split(line, self._delimiter) for line in sampled)
        rows = [row for row in split if sum(map(cells.is_value, row)) >= max(2, sum(map(bool, row)) / 3)]
        if len(rows) < 2:
            raise ValueError(
                "is empty"
                if not filled
                else "not COMTRADE, a capture or SCL, nor a table with two or more rows of a time and values"
            )
        self._width = Counter(map(len, rows)).most_common(1)[0][0]
        if self._width > MAX_CHANNELS or self._width * len(filled) > MAX_VALUES:
            raise ValueError(f"has over {MAX_CHANNELS} columns or {MAX_VALUES} values, which are the limits")
        rows = [row for row in rows if len(row) == self._width]
        numeric = [
            c
            for c, column in enumerate(zip(*rows, strict=True))
            if sum(map(cells.is_value, column)) > sum(not cells.is_value(x) and not cells.is_missing(x) for x in column)
        ]
        self._mark = cells.decimal_mark(cell for row in rows for cell in row)
        self._first = self._first_row(numeric)
        self.labels = self._labels(numeric)
        self.time = self._time_column(numeric)
        self.columns = [c for c in numeric if c != self.time]
        words = [name for c, (name, _) in enumerate(self.labels) if c not in numeric and any(row[c] for row in rows)]
        self.notes += [f"columns that do not hold numbers were left out: {', '.join(words[:12])}"] * bool(words)

    def _first_row(self, numeric: list[int]) -> int:
        for number, line in enumerate(self._lines[:MAX_HEAD_LINES] if len(numeric) > 1 else []):
            row = _split(line, self._delimiter)
            values = [cells.is_value(row[c]) for c in numeric if c < len(row)]
            missing = sum(cells.is_missing(row[c]) for c in numeric if c < len(row))
            # Channels can be numbered, but then the time is still named.
            heading = _COMMENT.match(line) or any(_TIME_NAME.fullmatch(_label(cell)[0].lower()) for cell in row[:2])
            if (
                not heading
                and any(values)
                and (2 * sum(values) > len(numeric) or sum(values) + missing == len(numeric))
            ):
                return number
        raise ValueError(f"no row of a time and values in its first {MAX_HEAD_LINES} lines")

    def _labels(self, numeric: list[int]) -> list[tuple[str, str]]:
        """Each column's name and unit, from the nearest lines above the numbers that have a cell for each."""
        names, units = [""] * self._width, [""] * self._width
        for number in reversed(range(self._first)):
            row = _split(self._lines[number].lstrip("#%/!* "), self._delimiter, heading=True)
            if sum(map(bool, row)) < 2 or not any(re.search(r"\w", cell) for cell in row):
                continue
            if len(row) <= numeric[-1] or any(row[self._width :]):
                if self._delimiter == _SPACES or _COMMENT.match(self._lines[number]):
                    continue
                raise ValueError(f"line {number + 1}: {len(row)} headings, over rows of {self._width} cells")
            row = (row + names)[: self._width]
            bare = [cell.strip("()[]- ") for cell in row]
            if not any(units) and 2 * sum(bool(re.fullmatch(_UNIT, cell)) for cell in bare) > sum(map(bool, bare)):
                units = bare
            else:
                names = row
                break
        return [
            (name or f"column {c}", printable(below) or unit)
            for c, ((name, unit), below) in enumerate(zip(map(_label, names), units, strict=True), 1)
        ]

    def _time_column(self, numeric: list[int]) -> int:
        named = [c for c in numeric if _TIME_NAME.fullmatch(self.labels[c][0].lower())]
        named = named or [c for c in numeric if self.labels[c][1].lower() in cells.TIME_UNITS_NS]
        named = named or [c for c in numeric if "time" in self.labels[c][0].lower()]
        column = (named or numeric)[0]
        name, unit = self.labels[column]
        if unit and unit.lower() not in cells.TIME_UNITS_NS:
            raise ValueError(f"needs a time column in s, ms, us or ns, but {name} is in {unit!r}")
        if not named and not name.startswith("column "):
            self.notes.append(f"no column is named time, so {name} is taken for the time in seconds")
        self._unit_ns = cells.TIME_UNITS_NS[unit.lower() or "s"]
        return column

    def read(self) -> tuple[int, Floats, Floats]:
        """An origin, the times from it, and the values of the other columns."""
        with suppress(ValueError):
            return self._read_plain()
        return self._read_cell_by_cell()

    def _read_plain(self) -> tuple[int, Floats, Floats]:
        """Ten times as fast. It gives up on anything that would need a message."""
        lines = self._lines[self._first :]
        if self._mark == "," and self._delimiter != ",":
            lines = [line.replace(".", "?").replace(",", ".") for line in lines]
        delimiter = None if self._delimiter == _SPACES else self._delimiter
        table = np.loadtxt(lines, delimiter=delimiter, comments=None, quotechar='"', ndmin=2)
        if table.shape[1] != self._width:
            raise ValueError
        time_s = table[:, self.time] * (self._unit_ns / 1e9)
        if not np.abs(time_s).max() < _EXACT_S or (np.diff(time_s) < 0).any():
            raise ValueError
        return 0, time_s, table[:, self.columns]

    def _read_cell_by_cell(self) -> tuple[int, Floats, Floats]:
        heading = set(self._lines[: self._first])
        body = [
            (number, line)
            for number, line in enumerate(self._lines[self._first :], self._first + 1)
            if line.strip(' \t,;|"') and line not in heading and not _COMMENT.match(line)
        ]
        needed = max(self.time, *self.columns) + 1
        footer = None
        while len(body) > 2 and not (
            len(row := _split(body[-1][1], self._delimiter)) >= needed and cells.is_value(row[self.time])
        ):
            footer = body.pop()[0]
        self.notes += [f"from line {footer} on it holds no whole sample, and was not read"] * bool(footer)
        if not body:
            raise ValueError("holds only headings and comments")
        times, values, origin_ns, last_ns = array("d"), array("d"), None, Decimal("-Infinity")
        for number, line in body:
            row, column = _split(line, self._delimiter), self.time
            if len(row) < needed or any(row[self._width :]):
                raise ValueError(f"line {number}: {len(row)} cells, where other rows have {self._width}")
            try:
                time_ns = cells.time_ns(row[column], self._mark, self._unit_ns)
                if time_ns < last_ns:
                    raise ValueError(f"the time goes back to {row[column]}; a time column must rise from row to row")
                if abs(time_ns) > 1e30:
                    raise ValueError(f"{row[column]} is too large for a time")
                for column in self.columns:
                    values.append(cells.number(row[column], self._mark))
            except ValueError as error:
                raise ValueError(f"line {number}, {self.labels[column][0]}: {error}") from None
            if origin_ns is None:
                origin_ns = int(time_ns) // 10**9 * 10**9 if abs(time_ns) > _EXACT_S * 1e9 else 0
            times.append(float((time_ns - origin_ns) / 10**9))
            last_ns = time_ns
        return origin_ns or 0, np.array(times), np.array(values).reshape(len(times), -1)


def _label(heading: str) -> tuple[str, str]:
    """The name and the unit. But V(p) is a node's voltage, and IP_A is more likely of end A than in amperes."""
    name = printable(heading)
    parts = next(filter(None, (form.fullmatch(name) for form in _WITH_UNIT)), None)
    if parts and not re.fullmatch(r"[IVUivu]\(.*\)|.*_A", name):
        return parts[1], parts[2]
    return name, ""


def _split(line: str, delimiter: str, heading: bool = False) -> list[str]:
    if delimiter == _SPACES:
        # In a heading, a unit in brackets belongs to the name before it.
        row = re.findall(r'"[^"]*"|[^\s(\[]\S* [(\[]\S+|\S+', line) if heading else line.split()
    else:
        row = (
            next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
            if '"' in line
            else line.split(delimiter)
        )
    return [cells.clean(cell) for cell in row]
