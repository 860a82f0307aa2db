"""The rows of a COMTRADE data file. Damage that shifts values into other channels must never pass."""

import math
import re
from collections import Counter
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sv_ingest.records.comtrade_cfg import FORMS, Config
from sv_ingest.records.record import MAX_TEXT_BYTES, RecordError
from sv_ingest.records.timebase import Floats
from sv_ingest.text import decode

_BLANK_FIELD = re.compile(r",[ \t]*(?=,|$)")
_FROM_SPREADSHEET = str.maketrans(";\t", ",,", '"')
_NO_STAMP = 0xFFFFFFFF
_PADDING = b"\0\x1a\xff \r\n"
_WITNESSES = 8
"""So many rows after a jump of the sample numbers must count on, for it not to be damage."""
_MOST_JUMPS = 100_000


class Rows(NamedTuple):
    numbers: Floats
    stamps: Floats
    counts: NDArray[Any]
    """Of shape (sample, channel)."""
    damaged: NDArray[np.bool_] | None = None


def binary_rows(path: Path, data: bytes, cfg: Config) -> Rows:
    analog, status = (FORMS[cfg.form], (len(cfg.analogs),)), ("<u2", (-(-cfg.status_channels // 16),))
    row = np.dtype([("number", "<u4"), ("stamp", "<u4"), ("analog", *analog), ("status", *status)])
    rows, announced = np.frombuffer(data, row, len(data) // row.itemsize), cfg.rates[-1][1]
    if not len(rows):
        return Rows(np.empty(0), np.empty(0), rows["analog"])
    numbers, stamps = rows["number"].astype(np.int64), rows["stamp"].astype(np.int64)
    whole = not data[len(rows) * row.itemsize :].strip(b"\x1a\r\n")
    sound = _in_place(numbers, stamps, whole)
    count = len(sound) - int(sound[::-1].argmax())
    if len(rows) > announced > 0 and np.ptp(numbers[:announced]) == 0:  # With no numbers, padding looks like rows.
        count = min(count, announced)
    rest, following = data[count * row.itemsize :], int(2 * numbers[count - 1] - numbers[max(count - 2, 0)])
    cut_short = count == len(rows) != announced and (following % 2**32).to_bytes(4, "little").startswith(rest[:4])
    stray = not (whole or (cut_short and numbers.any())) if count == len(rows) else bool(rest.strip(_PADDING))
    unplaced = count == len(rows) == announced and not numbers.any()
    if stray and (unplaced or 2 * count <= min(len(rows), announced or len(rows))):
        raise RecordError(
            f"{path}: is not rows of {row.itemsize} octets, as {cfg.form} with {len(cfg.analogs)} analog and "
            f"{cfg.status_channels} status channels would be: the sample numbers break at row {count + 1}; "
            f"check the format and the counts in {cfg.path.name}, and that the file was not copied as text"
        )
    # Octets that were added or lost show only in the next row's number.
    damaged = ~(sound[:count] & np.append(sound[1:count], not stray or len(rows) > count == announced))
    if not sound[:count].all():
        cfg.notes.append(
            f"the sample numbers break at row {sound.argmin() + 1}, so {damaged.sum()} damaged rows count as missing"
        )
    if stray and (count < announced or damaged[-1]):
        cfg.notes.append(
            f"the sample numbers break at row {count + 1}, as when octets are added or lost, "
            f"so nothing from there on was read, and row {count} counts as missing"
        )
    kept = sound[:count]
    times = np.where(stamps == _NO_STAMP, math.nan, stamps)[:count][kept]
    times[1:] += 2.0**32 * np.cumsum(np.diff(times) < -(2.0**31))
    if not damaged.any():
        return Rows(numbers[:count].astype(np.float64), times, rows["analog"][:count])
    at = np.arange(count)
    bridged = (np.interp(at, at[kept], known) for known in (numbers[:count][kept], times))
    return Rows(next(bridged), next(bridged), rows["analog"][:count], damaged)


def _in_place(numbers: NDArray[np.int64], stamps: NDArray[np.int64], whole: bool) -> NDArray[np.bool_]:
    """The rows that begin where they should, by their sample numbers. Some recorders leave those at 0.

    Then the time stamps must do, unless the file is a `whole` number of rows.
    """
    steps, ticks = np.diff(numbers), np.diff(stamps) % 2**32
    pace = int(np.sort(ticks[:_WITNESSES])[len(ticks[:_WITNESSES]) // 2]) if len(ticks) else 0
    if not steps[:2].any():
        follows = (steps == 0) & (whole | (np.abs(ticks - pace) <= min(1, pace // 2)))
        return np.logical_and.accumulate(np.append(True, follows))
    for jumps, row in enumerate(np.flatnonzero(steps != 1) + 1):
        # The numbers of a sound file jump where it lost samples, wrapped round, or began its next rate.
        after = slice(row, row + _WITNESSES)
        if jumps > _MOST_JUMPS or not _runs_on(steps[after], ticks[after], pace):
            offsets = numbers - np.arange(len(numbers))
            return np.append(np.ones(row, bool), offsets[row:] == offsets[row - 1])
    return np.ones(len(numbers), bool)


def _runs_on(steps: NDArray[np.int64], ticks: NDArray[np.int64], pace: int) -> bool:
    """The numbers count, and the time stamps step evenly, as they did before."""
    even = len(steps) > 2 and np.median(np.abs(ticks - np.median(ticks))) <= 1 and (not pace or np.median(ticks) > 0)
    return bool(even and steps[0] == 1 and np.median(steps) == 1)


def ascii_rows(path: Path, data: bytes, cfg: Config, lines_before: int) -> Rows:
    if len(data) > MAX_TEXT_BYTES:
        raise RecordError(f"{path}: larger than the limit of {MAX_TEXT_BYTES >> 20} MiB for text")
    text = decode(data)[0].rstrip("\x1a\0 \t\n")
    if "\0" in text:
        raise RecordError(f"{path}: is binary, but {cfg.path.name} says ASCII")
    if re.match(r'"?\d+"?[;\t]|"', text) and "." not in text:  # A spreadsheet's, in which a point may mark thousands.
        text = text.translate(_FROM_SPREADSHEET)
    lines, width = text.split("\n") if text else [], 2 + len(cfg.analogs)
    if len(lines) > 1 and lines[-1].count(",") < lines[0].rstrip(", \t").count(","):
        if lines[-1].count(",") < width:
            lines.pop()  # A copy that was cut short, perhaps within a number.
        else:
            lines[-1] += "," * (lines[0].count(",") - lines[-1].count(","))
    _check_fields(path, lines, cfg, lines_before)
    table = np.empty((0, width))
    for blanks in (False, True) if lines else ():
        rows = (_BLANK_FIELD.sub(",nan", line) for line in lines if line.strip(", \t")) if blanks else lines
        with suppress(ValueError):
            if any(line.strip(", \t") for line in lines):
                table = np.loadtxt(rows, delimiter=",", usecols=range(width), ndmin=2, comments=None)
            return Rows(table[:, 0], table[:, 1], table[:, 2:])
    for number, line in enumerate(lines, lines_before + 1):
        if line.strip(", \t") and (cause := _fault_in(line, width)):
            raise RecordError(f"{path}: line {number}: {cause}")
    raise RecordError(f"{path}: holds no samples")


def _check_fields(path: Path, lines: list[str], cfg: Config, lines_before: int) -> None:
    """A row that has lost a field would have its status taken for its last analog value."""
    expected = 2 + len(cfg.analogs) + cfg.status_channels
    usual = Counter(line.count(",") + 1 for line in lines[:100] if line.strip(", \t")).most_common(1)
    least = min(expected, usual[0][0]) if usual else 0
    for number, line in enumerate(lines, lines_before + 1):
        fields = line.count(",") + 1
        if fields != expected and line.strip(", \t"):
            fields = max(min(fields, expected), line.rstrip(", \t").count(",") + 1)
            if not least <= fields <= expected:
                raise RecordError(f"{path}: line {number}: {fields} fields, expected {expected}")
    if 2 + len(cfg.analogs) < least < expected:
        cfg.notes.append(f"its rows have {least} fields, not {expected}; those that lack are taken for status channels")


def _fault_in(line: str, width: int) -> str | None:
    fields = _BLANK_FIELD.sub(",nan", line).split(",")
    if len(fields) < width:
        return f"{max(len(fields) - 2, 0)} analog values, expected {width - 2}"
    for field in fields[:width]:
        if not re.fullmatch(r"\s*[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|nan|inf)\s*", field, re.I | re.ASCII):
            return f"{field[:40]!r} is not a number"
    return None
