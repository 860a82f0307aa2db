"""Plays record files through the relays of a line."""

from collections.abc import Mapping, Sequence
from functools import cache
from pathlib import Path

import numpy as np

from ied.config.elements import load_elements
from ied.config.station import fed_channels
from ied.files import read_line, read_toml
from ied.offline import clocks, short
from ied.offline.maps import sources_by_end
from ied.offline.playing import Played, PlayedEnd, Scheme, play_ends
from logic.line.model import EndName, Line
from sv_ingest.block import Block
from sv_ingest.formats import read_record
from sv_ingest.records.record import Record, RecordError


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
    try:
        records = read_ends(scheme.line, paths, maps)
    except RecordError as error:
        if maps or not (timed := _only_timed(scheme.line, paths, shared_clock)):
            raise
        return timed._replace(warnings=[f"there is no verdict, only the waves' times, since {error}", *timed.warnings])
    return play_ends(scheme, records, shared_clock=shared_clock)


def _only_timed(line: Line, paths: Mapping[EndName, Path], shared_clock: bool) -> Played | None:
    """A travelling-wave recorder may have currents alone, or raw channels. None unless each record is of that kind."""
    ends, waves, warnings, timed = {}, {}, [], True
    for end, path in paths.items():
        record = read_record(path)
        if not record.channels or record.span_s > short.arming_ms(line) / 1e3:
            return None
        record = record.evened()
        waves[end] = short.wave_in([channel.measured() for channel in record.channels], record.start_ns, record.rate_hz)
        if not waves[end]:
            return None
        time_ns = record.start_ns + np.array([0, round(1e9 * record.span_s)])
        nothing = Block(time_ns, np.zeros((2, len(line.channels))), np.zeros(2, bool), np.zeros(2, bool))
        ends[end], timed = PlayedEnd(nothing, record.rate_hz, record.start_ns, [], {}), timed and record.synced
        warnings += [f"{path}: {note}" for note in record.notes]
    if len(ends) == 2:
        blocks, starts_ns = {end: x.block for end, x in ends.items()}, {end: x.start_ns for end, x in ends.items()}
        warnings += clocks.bring_together(blocks, starts_ns, waves, line.travel_ms)
        ends = {end: x._replace(block=blocks[end], start_ns=starts_ns[end]) for end, x in ends.items()}
        warnings += ["a time quality is poor, so there is no place without --shared-clock"] * (
            not timed and not shared_clock
        )
    events = {end: played.events for end, played in ends.items()}
    for end in ends:
        events[end] += short.by_first_waves(line, end, events, waves, timed or shared_clock)
    return Played(line, warnings, ends)
