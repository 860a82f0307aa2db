"""Plays record files through the relays of a line."""

from collections.abc import Mapping, Sequence
from functools import cache
from pathlib import Path

from ied.config.elements import load_elements
from ied.config.station import fed_channels
from ied.files import read_line, read_toml
from ied.offline.maps import sources_by_end
from ied.offline.playing import Played, Scheme, play_ends
from logic.line.model import EndName, Line
from sv_ingest.formats import read_record
from sv_ingest.records.record import Record


def read_scheme(line: Path, settings: Path | None, elements: Sequence[Path]) -> Scheme:
    overrides = read_toml(settings) if settings else {}
    return Scheme(read_line(line), overrides, load_elements(elements), str(line), str(settings or line))


def read_ends(line: Line, paths: Mapping[EndName, Path], maps: Sequence[str]) -> dict[EndName, Record]:
    """The channels that each end's relay is fed. `maps` are the values of --map."""
    rated, sources = {"V": 1e3 * line.rated_kv, "I": 1e3 * line.rated_ka}, sources_by_end(maps, line.channels)
    read = cache(read_record)  # One file may hold both ends.
    return {
        end: read(path).select(fed_channels(line, read(path).names), sources[end], rated) for end, path in paths.items()
    }


def play_files(
    scheme: Scheme, paths: Mapping[EndName, Path], maps: Sequence[str], shared_clock: bool = False
) -> Played:
    return play_ends(scheme, read_ends(scheme.line, paths, maps), shared_clock=shared_clock)
