"""Records that are a table of text with a time column: CSV, and the exports of PSCAD, EMTP and Simulink."""

import csv
import math
from array import array
from collections import Counter
from contextlib import suppress
from decimal import Decimal
from itertools import pairwise
from pathlib import Path

import numpy as np

from sv_ingest.records import cells
from sv_ingest.records.headings import COMMENT, DELIMITERS, SPACES, names_time, read_labels, split
from sv_ingest.records.record import MAX_CHANNELS, MAX_TEXT_BYTES, MAX_VALUES, Channel, Record, RecordError, read_file
from sv_ingest.records.timebase import DOUBTFUL_RATE_HZ, Floats, find_rate
from sv_ingest.text import decode

MAX_LINE = 1 << 18
MAX_HEAD_LINES = 1000

_SAMPLED_LINES = 64
_EXACT_S = 1e5
"""Up to here a float of seconds is good to well under a nanosecond."""


def read_table(path: Path, described: bool = False) -> Record:
    """A `described` table has no headings, and its first line may be any text, numbers included."""
    text, code_page = decode(read_file(path, MAX_TEXT_BYTES))
    if "\0" in text[:4096]:
        raise RecordError(f"{path}: not COMTRADE, a capture, SCL or a table of text; unpack it, or export it as CSV")
    try:
        table = _Table(text.split("\n"), described)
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
    if others := [c.name for c in channels if names_time(c.name) and not _same_steps(c.values, time_s)]:
        table.notes.append(f"it has more time columns, such as {others[0]}, but all channels are timed by the first")
    empty = [channel.name for channel in channels if np.isnan(channel.values).all()]
    notes = table.notes + [f"columns with no value at all: {', '.join(empty[:12])}"] * bool(empty)
    notes += [f"its text is not UTF-8, and was read as {code_page}"] * bool(code_page)
    if rate_hz < DOUBTFUL_RATE_HZ and not table.labels[table.time][1]:
        notes.append("its times are taken for seconds; if they are not, head their column as in 'time [ms]'")
    return Record(path, start_ns, rate_hz, channels, time_s=uneven_s, form="table of text", notes=tuple(notes))


class _Table:
    """The layout is taken from lines spread over the file, where titles and footers are too few to mislead."""

    def __init__(self, lines: list[str], described: bool) -> None:
        self._lines = lines
        if max(map(len, lines)) > MAX_LINE:
            raise ValueError(f"a line has over {MAX_LINE} characters; each sample needs a line of its own")
        filled = [line for line in lines if line.strip(' \t,;|"') and not COMMENT.match(line)]
        sampled = filled[:: max(len(filled) // _SAMPLED_LINES, 1)]
        self._delimiter = _delimiter_of(sampled)
        rows = [split(line, self._delimiter) for line in sampled]
        rows = [row for row in rows if sum(map(cells.is_value, row)) >= max(2, sum(map(bool, row)) / 3)]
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
        if described and not _is_sample(split(lines[0], self._delimiter), self._width):
            lines[0] = ""
        self._first = self._first_row(numeric)
        above = [] if described else lines[: self._first]
        self.labels, self.notes = read_labels(above, self._delimiter, numeric[-1] + 1, self._width)
        if self._delimiter == SPACES and self._is_title(rows, numeric):
            self.labels = read_labels([], SPACES, 0, self._width)[0]
            self.notes = ["the line above its numbers is taken for a title, so the columns are numbered"]
        self.time = self._time_column(numeric)
        if described:
            self.notes.clear()
        # A column that is empty in these rows may not be in all, and its channel must not vanish.
        blank = [c for c, column in enumerate(zip(*rows, strict=True)) if all(map(cells.is_missing, column))]
        blank = [c for c in blank if any(row[c] for row in rows) or self.labels[c][0] != f"column {c + 1}"]
        self.columns = [c for c in sorted(numeric + blank) if c != self.time]
        self._needed, self._blank = numeric[-1] + 1, set(blank)
        words = [
            name for c, (name, _) in enumerate(self.labels) if c not in numeric + blank and any(r[c] for r in rows)
        ]
        self.notes += [f"columns that do not hold numbers were left out: {', '.join(words[:12])}"] * bool(words)

    def _is_title(self, rows: list[list[str]], numeric: list[int]) -> bool:
        """Its words happen to be as many as the columns, and "time" stands over one that does not rise."""

        def rises(column: int) -> bool:
            times = []
            for row in rows:
                with suppress(ValueError):
                    times.append(cells.time_ns(row[column], self._mark, 1))
            return sum(later > earlier for earlier, later in pairwise(times)) > 0.8 * (len(times) - 1)

        named = [c for c in numeric if "time" in self.labels[c][0].lower() or names_time(self.labels[c][0])]
        return bool(named) and not any(map(rises, named)) and rises(numeric[0])

    def _first_row(self, numeric: list[int]) -> int:
        for number, line in enumerate(self._lines[:MAX_HEAD_LINES] if len(numeric) > 1 else []):
            row = split(line, self._delimiter)
            values = [cells.is_value(row[c]) for c in numeric if c < len(row)]
            missing = sum(cells.is_missing(row[c]) for c in numeric if c < len(row))
            # Channels can be numbered, but then the time is still named.
            heading = COMMENT.match(line) or any(map(names_time, row[:2]))
            if (
                not heading
                and any(values)
                and (2 * sum(values) > len(numeric) or sum(values) + missing == len(numeric))
            ):
                return number
        raise ValueError(f"no row of a time and values in its first {MAX_HEAD_LINES} lines")

    def _time_column(self, numeric: list[int]) -> int:
        named = [c for c in numeric if names_time(self.labels[c][0])]
        named = named or [c for c in numeric if self.labels[c][1].lower() in cells.TIME_UNITS_NS]
        named = named or [c for c in numeric if "time" in self.labels[c][0].lower()]
        column = (named or numeric)[0]
        name, unit = self.labels[column]
        if unit and unit.lower() not in cells.TIME_UNITS_NS:
            raise ValueError(f"needs a time column in s, ms, us or ns, but {name} is in {unit!r}")
        if not named:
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
        delimiter = None if self._delimiter == SPACES else self._delimiter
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
            if line.strip(' \t,;|"') and line not in heading and not COMMENT.match(line)
        ]
        needed, footer = self._needed, None
        while len(body) > 2 and not (
            len(row := split(body[-1][1], self._delimiter)) >= needed and cells.is_value(row[self.time])
        ):
            footer = body.pop()[0]
        self.notes += [f"from line {footer} on it holds no whole sample, and was not read"] * bool(footer)
        if not body:
            raise ValueError("holds only headings and comments")
        times, values, origin_ns, last_ns = array("d"), array("d"), None, Decimal("-Infinity")
        for number, line in body:
            row, column = split(line, self._delimiter), self.time
            if len(row) < needed or any(row[self._width :]):
                raise ValueError(f"line {number}: {len(row)} cells, where other rows have {self._width}")
            try:
                time_ns = cells.time_ns(row[column], self._mark, self._unit_ns)
                if time_ns < last_ns:
                    raise ValueError(f"the time goes back to {row[column]}; a time column must rise from row to row")
                if abs(time_ns) > 1e30:
                    raise ValueError(f"{row[column]} is too large for a time")
                for column in self.columns:
                    # A remark here and there in an empty column spoils nothing.
                    absent = column in self._blank and not (column < len(row) and cells.is_value(row[column]))
                    values.append(math.nan if absent else cells.number(row[column], self._mark))
            except ValueError as error:
                raise ValueError(f"line {number}, {self.labels[column][0]}: {error}") from None
            if origin_ns is None:
                origin_ns = int(time_ns) // 10**9 * 10**9 if abs(time_ns) > _EXACT_S * 1e9 else 0
            times.append(float((time_ns - origin_ns) / 10**9))
            last_ns = time_ns
        return origin_ns or 0, np.array(times), np.array(values).reshape(len(times), -1)


def _same_steps(times: Floats, time_s: Floats) -> bool:
    """In whatever unit."""
    with np.errstate(all="ignore"):
        return bool(
            np.allclose(times * (np.ptp(time_s) / np.ptp(times)), time_s, 0, 1e-3 * np.ptp(time_s) / len(times))
        )


def _delimiter_of(lines: list[str]) -> str:
    """That which gives the most numbers. But between tabs or semicolons, a space may only mark thousands."""
    rows = {delimiter: [split(line, delimiter) for line in lines] for delimiter in DELIMITERS}
    for delimiter in "\t;|":
        if 2 * sum(sum(map(bool, row)) > 1 and _is_sample(row, len(row)) for row in rows[delimiter]) > len(lines):
            return delimiter
    return max(DELIMITERS, key=lambda delimiter: sum(cells.is_value(cell) for row in rows[delimiter] for cell in row))


def _is_sample(row: list[str], width: int) -> bool:
    return len(row) == width and all(cells.is_value(cell) or cells.is_missing(cell) for cell in row)
