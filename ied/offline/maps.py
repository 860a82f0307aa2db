"""The --map option, which says which channel of a record is which quantity."""

import re
from collections.abc import Sequence

from ied.files import InputError


def sources_by_end(maps: Sequence[str], quantities: Sequence[str]) -> dict[str, dict[str, str]]:
    """For each end, the source of each quantity that is mapped. What is said of one end overrides what is of both."""
    said: dict[str, dict[str, str]] = {"": {}, "A": {}, "B": {}}
    for entry in (entry for text in maps for entry in re.split(r",\s*(?=(?:\w:)?\w+\s*=)", text)):
        parts = re.fullmatch(r"\s*(?:([AB]):)?(\w+)\s*=\s*(\S.*?)\s*", entry, re.IGNORECASE)
        if not parts or parts[2].upper() not in quantities:
            raise InputError(
                f"--map {entry!r}: write [A: or B:]QUANTITY=[-]CHANNEL[*SCALE][UNIT], "
                f"where QUANTITY is one of {', '.join(quantities)}"
            )
        if said[(parts[1] or "").upper()].setdefault(parts[2].upper(), parts[3]) != parts[3]:
            raise InputError(f"--map {entry!r}: {parts[2].upper()} is mapped twice")
    return {end: said[""] | said[end] for end in "AB"}
