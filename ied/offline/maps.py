"""The --map option, which says which channels of a record make which quantity. It may name a file that says it."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path

from ied.files import InputError, read_toml
from sv_ingest.text import printable

Sources = dict[str, dict[str, str]]
"""For each end, the source of each quantity that is mapped."""

FORMAT = 1


def sources_by_end(maps: Sequence[str], quantities: Sequence[str]) -> Sources:
    """What is said of one end overrides what is of both, and the command line overrides a file."""
    files = [text for text in maps if names_a_file(text)]
    filed = _by_end([entry for text in files for entry in _of_file(Path(text), quantities)])
    typed = _by_end([entry for text in maps if text not in files for entry in _of_option(text, quantities)])
    return {end: filed[end] | typed[end] for end in "AB"}


def names_a_file(text: str) -> bool:
    return text.lower().endswith(".toml") or ("=" not in text and ("." in text or "/" in text))


def _by_end(entries: list[tuple[str, str, str, str]]) -> Sources:
    """Each entry is its place, for a message; the end, if one is named; the quantity; and its source."""
    said: Sources = {"": {}, "A": {}, "B": {}}
    for place, end, quantity, source in entries:
        if said[end].setdefault(quantity, source) != source:
            raise InputError(f"{place}: {quantity} is mapped twice")
    return {end: said[""] | said[end] for end in "AB"}


def _of_option(text: str, quantities: Sequence[str]) -> Iterator[tuple[str, str, str, str]]:
    for entry in re.split(r",\s*(?=(?:\w:)?\w+\s*=)", text):
        parts = re.fullmatch(r"\s*(?:([AB]):)?(\w+)\s*=\s*(\S.*?)\s*", entry, re.IGNORECASE)
        if not parts or parts[2].upper() not in quantities:
            raise InputError(
                f"--map {entry!r}: write [A: or B:]QUANTITY=[-]CHANNEL[*SCALE][UNIT], where QUANTITY is one of "
                f"{', '.join(quantities)}; or name a file, FILE.toml"
            )
        yield f"--map {entry!r}", (parts[1] or "").upper(), parts[2].upper(), parts[3]


def _of_file(path: Path, quantities: Sequence[str]) -> Iterator[tuple[str, str, str, str]]:
    table = read_toml(path)
    if (number := table.pop("format", FORMAT)) != FORMAT:
        raise InputError(f"{path}: format: this release reads {FORMAT}, not {repr(number)[:40]}")
    ends = [key for key in table if key.upper() in ("A", "B") and isinstance(table[key], dict)]
    entries = [("", key, source) for key, source in table.items() if key not in ends]
    entries += [(end, key, source) for end in ends for key, source in table[end].items()]
    if not entries:
        raise InputError(f'{path}: maps nothing; write lines such as {quantities[0]} = "CHANNEL"')
    for end, key, source in entries:
        place = f"{path}: {printable(f'{end}.{key}'.lstrip('.'))}"
        if key.upper() not in quantities:
            raise InputError(f"{place}: unknown key; a map has {', '.join(quantities)}, and the tables [A] and [B]")
        if not isinstance(source, str) or not source.strip():
            raise InputError(f'{place}: give the channel in quotes, as in "-IDL*2.5" or "#3"')
        yield place, end.upper(), key.upper(), printable(source.strip(), 1000)
