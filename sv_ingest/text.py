"""Text as other programs save it."""

import codecs
import re
from contextlib import suppress
from pathlib import Path

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # It begins like the mark of UTF-16, so it comes first.
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_EVIDENCE = 1 << 16


def read_bytes(path: Path, limit: int) -> bytes:
    """Raises ValueError with the cause."""
    try:
        with path.open("rb") as file:
            # A pipe or a device has no size to ask for.
            size = path.stat().st_size if path.is_file() else None
            if (size or 0) <= limit and len(raw := file.read(limit + 1 if size is None else size)) <= limit:
                return raw
    except OSError as error:
        raise ValueError(error.strerror) from None
    raise ValueError(f"larger than the limit of {limit >> 20} MiB")


def decode(raw: bytes) -> tuple[str, str | None]:
    """The text, with plain line ends and no padding; and the code page, if one had to be guessed."""
    guess = None
    if wide := _wide(raw):
        text = raw.decode(wide, errors="replace")
    else:
        try:
            text = raw.decode()
        except UnicodeDecodeError as error:
            guess = _code_page(raw[error.start : error.start + _EVIDENCE])
            text = raw.removeprefix(codecs.BOM_UTF8).decode(guess, errors="replace")
    return text.lstrip("\ufeff").rstrip("\x1a\0").replace("\r\r\n", "\n").replace("\r\n", "\n").replace(
        "\r", "\n"
    ), guess


def printable(text: str, most: int = 200) -> str:
    """Other people's text, unable to move a terminal's cursor or to fill its screen."""
    return "".join(c if c.isprintable() else " " if c.isspace() else "\ufffd" for c in text[:most])


def _wide(raw: bytes) -> str | None:
    """UTF-16 with no mark shows by the zeros in every other octet."""
    for mark, encoding in _MARKS.items():
        if raw.startswith(mark):
            return encoding
    even, odd = raw[0:64:2].count(0), raw[1:64:2].count(0)
    return None if min(even, odd) or max(even, odd) < 16 else "utf-16-be" if even else "utf-16-le"


def _code_page(raw: bytes) -> str:
    """Only names hang on this guess. They are too short for the statistics of a general detector."""
    high = sum(map(len, runs := re.findall(rb"[\x80-\xff]+", raw)))
    # Common Chinese characters are pairs that begin with B0 to D7; small Cyrillic letters are E0 to FF.
    common = sum(0xA1 <= run[k] <= 0xD7 and run[k + 1] >= 0xA1 for run in runs for k in range(0, len(run) - 1, 2))
    if 2 * common > 0.8 * high:
        with suppress(UnicodeDecodeError):
            raw.decode("gb18030")
            return "gb18030"
    # Western words have an accented letter here and there; Russian ones have no other kind.
    return "cp1251" if high > 2.5 * len(runs) or re.search(rb",\s*\xea[\xc0\xc2]\s*,", raw) else "cp1252"


def no_formula(text: str) -> str:
    """For a cell of a CSV file. A spreadsheet runs text that starts with a sign, unless it is the sign alone."""
    return f"'{text}" if len(text) > 1 and text.lstrip().startswith(("=", "+", "-", "@")) else text
