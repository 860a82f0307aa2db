"""The relay as a library: plays arrays or record files through the relays of a line. docs/python.md explains it."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ied.config.elements import load_elements
from ied.files import InputError
from ied.offline.arrays import Samples
from ied.offline.decision import Decision, ElementResult
from ied.offline.library import Analysis, play
from ied.offline.playing import Played
from ied.offline.records import play_files, read_scheme
from ied.views import summarise
from logic.line.model import EndName, Line

__all__ = [
    "Analysis",
    "Decision",
    "ElementResult",
    "InputError",
    "Line",
    "Samples",
    "analyze_records",
    "load_elements",
    "play",
]


def analyze_records(
    line_path: Path,
    a: Path | None,
    b: Path | None,
    settings: Path | None = None,
    maps: Sequence[str] = (),
    elements: Sequence[Path] = (),
    shared_clock: bool = False,
) -> dict[str, Any]:
    """What `ied analyze --json` prints. The last three are the values of --map, --element and --shared-clock."""
    return summarise_played(play_records(line_path, a, b, settings, maps, elements, shared_clock))


def summarise_played(played: Played) -> dict[str, Any]:
    ends = {name: summarise(end.events, end.start_ns) for name, end in played.ends.items()}
    return {"ends": ends, "warnings": played.warnings}


def play_records(
    line_path: Path,
    a: Path | None,
    b: Path | None,
    settings: Path | None = None,
    maps: Sequence[str] = (),
    elements: Sequence[Path] = (),
    shared_clock: bool = False,
) -> Played:
    paths: dict[EndName, Path | None] = {"A": a, "B": b}
    if not (a or b):
        raise InputError("give a record with --a, --b or both, or a folder or list of cases")
    scheme = read_scheme(line_path, settings, elements)
    return play_files(scheme, {end: path for end, path in paths.items() if path}, maps, shared_clock)
