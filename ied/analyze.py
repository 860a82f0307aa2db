"""Plays the records of one event through the relays of a line."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from pydantic import ValidationError

from ied.config.station import fed_channels
from ied.files import InputError, explain, read_line, read_toml
from ied.offline.maps import sources_by_end
from ied.offline.plausibility import doubts
from ied.offline.relays import LineRelays, channel_delay_ns
from ied.views import summarise
from logic.events import Event
from logic.line.model import EndName, Line
from logic.settings import MAX_RATE_HZ, derive, model_of, system_of
from sv_ingest.block import Block
from sv_ingest.formats import read_record

_ARMS_MS = 15


class PlayedEnd(NamedTuple):
    block: Block
    """What the relay was fed, in the order of the line's channels, and then any busbar voltage."""
    rate_hz: float
    start_ns: int
    """The record's first sample."""
    events: list[Event]


class Played(NamedTuple):
    line: Line
    warnings: list[str]
    ends: dict[EndName, PlayedEnd]


def analyze_records(
    line_path: Path, a: Path | None, b: Path | None, settings: Path | None = None, maps: Sequence[str] = ()
) -> dict[str, Any]:
    return summarise_played(play_records(line_path, a, b, settings, maps))


def summarise_played(played: Played) -> dict[str, Any]:
    ends = {name: summarise(end.events, end.start_ns) for name, end in played.ends.items()}
    return {"ends": ends, "warnings": played.warnings}


def play_records(
    line_path: Path, a: Path | None, b: Path | None, settings: Path | None = None, maps: Sequence[str] = ()
) -> Played:
    """`maps` are the values of --map."""
    paths: dict[EndName, Path | None] = {"A": a, "B": b}
    if not (a or b):
        raise InputError("give a record with --a, --b or both")
    line, overrides = read_line(line_path), read_toml(settings) if settings else {}
    rated, sources = {"V": 1e3 * line.rated_kv, "I": 1e3 * line.rated_ka}, sources_by_end(maps, line.channels)
    ends, blocks, starts_ns, warnings = {}, {}, {}, []
    for end, path in paths.items():
        if not path:
            continue
        whole = read_record(path)
        channels = fed_channels(line, whole.names)
        record = whole.select(channels, sources[end], rated).evened(MAX_RATE_HZ)
        try:
            ends[end] = record.rate_hz, derive(line, end, record.rate_hz, overrides)
        except ValidationError as error:
            raise InputError(f"{settings or line_path}: {explain(error, model_of(system_of(line).name))}") from None
        except ValueError as error:
            raise InputError("; ".join([f"{line_path} with {path}: {error}", *whole.notes])) from None
        blocks[end], starts_ns[end] = record.block(channels), whole.start_ns
        if (good := int(blocks[end].valid.sum())) < _ARMS_MS * record.rate_hz / 1e3:
            raise InputError(f"{path}: under {_ARMS_MS} ms of good samples, which the relay needs to arm")
        warnings += [f"{path}: {note}" for note in record.notes]
        if missing := record.samples - good:
            first_ms = 1e3 * blocks[end].valid.argmin() / record.rate_hz
            warnings.append(f"{path}: samples missing or invalid: {missing}, the first at {first_ms:.3f} ms")
    warnings += doubts(line, {end: x._replace(values=x.values[:, : len(line.channels)]) for end, x in blocks.items()})
    if a and b and max(x.time_ns[0] for x in blocks.values()) > min(x.time_ns[-1] for x in blocks.values()):
        apart_s = abs(starts_ns["A"] - starts_ns["B"]) / 1e9
        warnings.append(
            f"the two records do not overlap in time, so each end decided alone; they start {apart_s:.3f} s apart, "
            "and `ied locate` corrects clocks that differ by whole seconds"
        )

    relays = LineRelays(line, ends, channel_delay_ns(line))
    relays.feed(blocks)
    played = {end: PlayedEnd(blocks[end], ends[end][0], starts_ns[end], relays.events[end]) for end in ends}
    return Played(line, warnings, played)
