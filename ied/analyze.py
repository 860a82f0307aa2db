"""`ied analyze`: records through the relays, and what they did."""

from pathlib import Path
from typing import Any, NamedTuple

from pydantic import ValidationError

from ied.files import InputError, explain, read_line, read_toml
from ied.offline import LineRelays, channel_delay_ns
from ied.views import summarise
from logic.events import Event
from logic.line.model import EndName, Line
from logic.settings import Settings, derive
from sv_ingest.block import Block
from sv_ingest.comtrade import read_comtrade

_ARMS_MS = 15


class PlayedEnd(NamedTuple):
    block: Block
    """What the relay was fed, in the order of the line's channels."""
    rate_hz: float
    start_ns: int
    """The record's first sample."""
    events: list[Event]


class Played(NamedTuple):
    line: Line
    warnings: list[str]
    ends: dict[EndName, PlayedEnd]


def analyze_records(line_path: Path, a: Path | None, b: Path | None, settings: Path | None = None) -> dict[str, Any]:
    return summarise_played(play_records(line_path, a, b, settings))


def summarise_played(played: Played) -> dict[str, Any]:
    ends = {name: summarise(end.events, end.start_ns) for name, end in played.ends.items()}
    return {"ends": ends, "warnings": played.warnings}


def play_records(line_path: Path, a: Path | None, b: Path | None, settings: Path | None = None) -> Played:
    paths: dict[EndName, Path | None] = {"A": a, "B": b}
    if not (a or b):
        raise InputError("give a record with --a, --b or both")
    line, overrides = read_line(line_path), read_toml(settings) if settings else {}
    records = {end: read_comtrade(path) for end, path in paths.items() if path}
    ends = {}
    for end, record in records.items():
        try:
            ends[end] = record.rate_hz, derive(line, end, record.rate_hz, overrides)
        except ValidationError as error:
            raise InputError(f"{settings or line_path}: {explain(error, Settings)}") from None
        except ValueError as error:
            raise InputError(f"{line_path} with {record.path}: {error}") from None
    blocks = {end: record.block(line.channels) for end, record in records.items()}
    warnings = []
    for end, block in blocks.items():
        if block.valid.sum() < _ARMS_MS * records[end].rate_hz / 1e3:
            raise InputError(f"{records[end].path}: under {_ARMS_MS} ms of good samples, which the relay needs to arm")
    if a and b and max(x.time_ns[0] for x in blocks.values()) > min(x.time_ns[-1] for x in blocks.values()):
        warnings.append("the two records do not overlap in time, so each end decided alone")

    relays = LineRelays(line, ends, channel_delay_ns(line))
    relays.feed(blocks)
    played = {end: PlayedEnd(blocks[end], r.rate_hz, r.start_ns, relays.events[end]) for end, r in records.items()}
    return Played(line, warnings, played)
