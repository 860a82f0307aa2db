"""Finds the records in a folder, and pairs the two ends of each case by their names."""

import os
import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

from ied.batch.case import MOST_CASES, Case
from ied.files import InputError
from logic.line.model import EndName, other_end

_SUFFIXES = ".cfg", ".cff", ".inf", ".csv", ".tsv", ".mat", ".pcapng", ".pcap", ".out", ".dat", ".txt"
"""Files that differ only in their suffix are one record, which is named by the first of these."""
_NOT_RECORDS = re.compile(r"(readme|notes|cases|results)\.(txt|csv)", re.IGNORECASE)
_AT_A = "a", "enda", "rect", "rectifier", "send", "sending", "local"
_AT_B = "b", "endb", "inv", "inverter", "recv", "receiving", "remote"
_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+")
_PROBES = 5


class _Mark(NamedTuple):
    """A word of a name that may say which end it is."""

    end: EndName
    before: str
    word: str
    after: str


def cases_in(folder: Path, holds_both_ends: Callable[[Path], bool], lone_end: EndName) -> list[Case]:
    """A record whose name marks no end is taken as `lone_end`, unless such files hold both."""
    records = _records(folder)
    if not records:
        raise InputError(f"{folder}: holds no record; those sought end in {', '.join(_SUFFIXES)}")
    if any(map(holds_both_ends, list(records.values())[:_PROBES])):
        return [Case(name, {"A": path, "B": path}) for name, path in records.items()]
    marks = {name: _marks(name, records) for name in records}
    readings = [_grouped(marks, place) for place in (-1, 0)]
    last, first = (_merit(groups) for groups in readings)
    if last == first and last[0] and _pairs(readings[0]) != _pairs(readings[1]):
        raise InputError(f"{folder}: its names can be paired as ends A and B in two ways; give a list of cases")
    groups, cases = readings[first > last], []
    paired = {name: group for group in groups if len(group) == 2 for name in group}
    lone = {name: mark for group in groups if len(group) == 1 for name, mark in group.items()}
    for name, path in records.items():
        if name in paired and (mark := paired[name][name]).end == "A":
            case = re.sub(r"^[\W_]+|[\W_]+$", "", mark.before.rstrip("-_ ./") + mark.after) or folder.resolve().name
            ends = sorted((mark.end, records[each]) for each, mark in paired[name].items())
            cases.append(Case(case, dict(ends)))
        elif name not in paired:
            # In a name with no partner, a small letter is as likely a phase or a busbar.
            sure = name in lone and (paired or lone[name].word not in ("a", "b"))
            end = lone[name].end if sure else lone_end
            warning = f"no record of end {other_end(end)} was found for {name}" if paired else ""
            cases.append(Case(name, {end: path}, warning=warning))
    return cases


def _records(folder: Path) -> dict[str, Path]:
    """By their paths from the folder, with no suffix, in the order of the numbers in them."""

    def refuse(error: OSError) -> None:
        raise InputError(f"{error.filename}: {error.strerror}")

    found: dict[str, Path] = {}
    for parent, folders, files in os.walk(folder, onerror=refuse):
        folders[:] = [name for name in folders if not name.startswith((".", "__"))]
        paths = [Path(parent, name) for name in files if not (name[0] in ".~" or _NOT_RECORDS.fullmatch(name))]
        paths = [path for path in paths if path.suffix.lower() in _SUFFIXES]
        described = {path.stem for path in paths if path.suffix.lower() == ".inf"}
        for path in sorted(paths, key=lambda path: _SUFFIXES.index(path.suffix.lower())):
            # PSCAD's CASE.inf stands for CASE_01.out and the rest.
            if path.suffix.lower() != ".out" or re.sub(r"_\d+$", "", path.stem) not in described:
                found.setdefault(path.relative_to(folder).with_suffix("").as_posix(), path)
        if len(found) > 2 * MOST_CASES:
            raise InputError(f"{folder}: holds over {2 * MOST_CASES:,} records, which is the limit")
    return {name: found[name] for name in sorted(found, key=lambda x: re.sub("[0-9]+", lambda n: n[0].zfill(20), x))}


def _marks(name: str, names: dict[str, Path]) -> list[_Mark]:
    marks = []
    for word in _WORD.finditer(name):
        before, after, small = name[: word.start()], name[word.end() :], word[0].lower()
        phase = len(small) == 1 and any(f"{before}{third}{after}" in names for third in "cC")
        if small in (*_AT_A, *_AT_B) and not phase:
            marks.append(_Mark("A" if small in _AT_A else "B", before, word[0], after))
    return marks


def _grouped(marks: dict[str, list[_Mark]], place: int) -> list[dict[str, _Mark]]:
    """The names that are alike but for their first or their last mark: pairs of ends, and single ones."""
    alike: dict[tuple[str, str], dict[str, _Mark]] = defaultdict(dict)
    for name, own in marks.items():
        if own:
            alike[own[place].before.lower(), own[place].after.lower()][name] = own[place]
    groups = []
    for group in alike.values():
        ends = sorted(mark.end for mark in group.values())
        groups += [group] if ends == ["A", "B"] else [{name: mark} for name, mark in group.items()]
    return groups


def _pairs(groups: Sequence[dict[str, _Mark]]) -> set[frozenset[str]]:
    return {frozenset(group) for group in groups if len(group) == 2}


def _merit(groups: Sequence[dict[str, _Mark]]) -> tuple[int, int]:
    """How many records are paired; then how many by a capital or a word, since bus-a is seldom an end."""
    marks = [mark for group in groups if len(group) == 2 for mark in group.values()]
    return len(marks), sum(mark.word not in ("a", "b") for mark in marks)
