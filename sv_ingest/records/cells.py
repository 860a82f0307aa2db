"""The cells of a table: numbers and times as people and spreadsheets write them."""

import math
import re
import unicodedata
from collections.abc import Iterable
from contextlib import suppress
from datetime import UTC, datetime
from decimal import Decimal

TIME_UNITS_NS = {
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 10**9),
    **dict.fromkeys(("ms", "msec", "millisecond", "milliseconds"), 10**6),
    **dict.fromkeys(("us", "μs", "usec", "microsecond", "microseconds"), 10**3),
    **dict.fromkeys(("ns", "nsec", "nanosecond", "nanoseconds"), 1),
}

_MISSING = {"", "-", "--", "—", "–", "?", "nan", "-nan", "na", "n/a", "#n/a", "#nv", "null", "none"}
_MISSING |= {sign + word for sign in ("", "+", "-") for word in ("inf", "infinity")}
_FORTRAN = re.compile(r"^([+-]?\d?\.\d+)([+-][1-3]\d\d)$")
"""Fortran drops the E to make room for a third digit of the exponent."""
_NUMERIC = re.compile(r"[+-]?(?:\d+(?:[.,' ]\d{3}(?!\d))*(?:[.,]\d*)?|[.,]\d+)(?:[eEdD][+-]?\d{1,3})?")
_PLAIN = re.compile(r"[+-]?(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d{1,3})?")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([,' ])\d{3}(?:\1\d{3})*(?:\.\d*)?")
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
"""1,234 is a little over one to some, and over a thousand to others."""
_CLOCK = re.compile(r"(?:(\d{4}-\d\d-\d\d)[T ])?(\d\d?):(\d\d):(\d\d)(?:[.,](\d{1,12}))? ?(Z|[+-]\d\d:?\d\d)?")
_SUFFIXED = re.compile(rf"(.*\d) ?({'|'.join(TIME_UNITS_NS)})")
_SWAP = str.maketrans(",.", ".,")


def clean(cell: str) -> str:
    """Without the padding, wide digits, typeset signs and text markers that a spreadsheet adds."""
    if not cell.isascii():
        cell = re.sub("[\u200b-\u200f\ufeff]", "", unicodedata.normalize("NFKC", cell))
        cell = re.sub("[−–](?=[\\d.,])", "-", cell).replace("’", "'")
    cell = cell.strip().removeprefix("=").strip("\"'").strip()
    if cell[-4:-3] in ("+", "-"):
        cell = _FORTRAN.sub(r"\1E\2", cell)
    return re.sub(r"^\(([\d.,]+)\)$|^([\d.,]+)-$", r"-\1\2", cell) if cell.endswith((")", "-")) else cell


def is_value(cell: str) -> bool:
    """A number or a time, in any spelling."""
    suffixed = _SUFFIXED.fullmatch(cell)
    return len(cell) < 64 and bool(_NUMERIC.fullmatch(suffixed[1] if suffixed else cell) or _CLOCK.fullmatch(cell))


def is_missing(cell: str) -> bool:
    """Fortran fills a field with stars if the number does not fit, and a spreadsheet with hashes."""
    return cell.lower() in _MISSING or not cell.strip("*#")


def decimal_mark(cells: Iterable[str]) -> str:
    """The mark that most of the numbers show beyond doubt. Raises ValueError if none does, and it matters."""
    votes, doubtful = {".": 0, ",": 0}, ""
    for cell in cells:
        digits = cell.rstrip(" mμunsec")
        if _EITHER.fullmatch(digits):
            doubtful = cell if "," in cell else doubtful
        elif _NUMERIC.fullmatch(digits) and (marks := re.findall("[.,]", digits)):
            votes[marks[-1] if marks.count(marks[-1]) == 1 else marks[-1].translate(_SWAP)] += 1
    if doubtful and not any(votes.values()):
        raise ValueError(f"the comma in {doubtful!r} may mark decimals or thousands; save the file with decimal points")
    return max(votes, key=votes.__getitem__)


def number(cell: str, mark: str) -> float:
    """NaN for a missing value. Raises ValueError."""
    return math.nan if is_missing(cell) else float(_digits(cell, mark))


def time_ns(cell: str, mark: str, unit_ns: int) -> Decimal:
    """Exact, since a float of seconds since 1970 is not. Raises ValueError."""
    if clock := _CLOCK.fullmatch(cell):
        with suppress(ValueError):
            whole = datetime.fromisoformat(
                f"{clock[1] or '1970-01-01'}T{clock[2]:0>2}:{clock[3]}:{clock[4]}{clock[6] or ''}"
            )
            return (int(whole.replace(tzinfo=whole.tzinfo or UTC).timestamp()) + Decimal(f"0.{clock[5] or 0}")) * 10**9
    if suffixed := _SUFFIXED.fullmatch(cell):
        cell, unit_ns = suffixed[1], TIME_UNITS_NS[suffixed[2]]
    return Decimal(_digits(cell, mark)) * unit_ns


def _digits(cell: str, mark: str) -> str:
    text = (cell.translate(_SWAP) if mark == "," else cell).lower().replace("d", "e")
    if _PLAIN.fullmatch(text):
        return text
    if (grouped := _GROUPED.fullmatch(text)) and not _EITHER.fullmatch(text):
        return text.replace(grouped[1], "")
    others = f" with the decimal {'comma' if mark == ',' else 'point'} that the others have" * is_value(cell)
    raise ValueError(f"{cell[:40]!r} is not a number{others}")
