"""Plays one event through the relays of a line, whether its samples came from files or from arrays."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from pydantic import ValidationError

from ied.config.elements import model_for
from ied.config.station import turned_off_by_rate
from ied.files import InputError, explain
from ied.offline import clocks, short
from ied.offline.plausibility import doubts
from ied.offline.relays import LineRelays, channel_delay_ns
from ied.views import first_fault
from logic.core.element import Element
from logic.events import Event
from logic.line.model import EndName, Line
from logic.location.onset import MIN_SAMPLES
from logic.settings import MAX_RATE_HZ, Settings, derive
from sv_ingest.block import Block
from sv_ingest.records.record import Record


class Scheme(NamedTuple):
    """The protection of a line, and what to call its parts in a message."""

    line: Line
    overrides: dict[str, Any]
    elements: Sequence[type[Element]]
    """From outside."""
    line_source: str
    overrides_source: str

    def settings(self, end: EndName, rate_hz: float) -> Settings:
        """Raises InputError for overrides that are wrong, and ValueError for what does not suit the line."""
        try:
            return derive(self.line, end, rate_hz, self.overrides, self.elements)
        except ValidationError as error:
            model = model_for(self.line, self.elements)
            raise InputError(f"{self.overrides_source}: {explain(error, model)}") from None


class PlayedEnd(NamedTuple):
    block: Block
    """What the relay was fed, in the order of the line's channels, and then any busbar voltage."""
    rate_hz: float
    start_ns: int
    """The record's first sample."""
    events: list[Event]
    modes: dict[str, str]
    """Of each element."""


class Played(NamedTuple):
    line: Line
    warnings: list[str]
    ends: dict[EndName, PlayedEnd]


def play_ends(
    scheme: Scheme,
    records: Mapping[EndName, Record],
    *,
    channel: bool = True,
    from_files: bool = True,
    shared_clock: bool = False,
) -> Played:
    """Each record holds just the channels that the relay is fed, in volts and amperes.

    With `shared_clock` the records' times can be compared, whatever they say of their own quality.
    """
    line, ends, blocks, starts_ns, warnings = scheme.line, {}, {}, {}, []
    for end, given in records.items():
        record = replace(given, synced=given.synced or shared_clock).evened(MAX_RATE_HZ)
        try:
            ends[end] = record.rate_hz, scheme.settings(end, record.rate_hz)
        except InputError:
            raise
        except ValueError as error:
            raise InputError("; ".join([f"{scheme.line_source} with {record.path}: {error}", *given.notes])) from None
        blocks[end], starts_ns[end] = record.block(record.names), given.start_ns
        warnings += [f"{record.path}: {note}" for note in (*record.notes, *_losses(record, blocks[end]))]
    waves = {end: short.first_wave(block, ends[end][0]) for end, block in blocks.items()}
    if len(blocks) == 2:
        warnings += clocks.bring_together(blocks, starts_ns, waves, line.travel_ms)
        doubted = [end for end, record in records.items() if not record.synced]
        warnings += _of_quality(doubted, shared_clock) if doubted and channel else []
    fed = {}
    for end, block in blocks.items():
        try:
            fed[end], notes = short.ready_to_arm(line, block, ends[end][0], waves[end])
        except ValueError as error:
            raise InputError(f"{records[end].path}: {error}") from None
        warnings += [f"{records[end].path}: {note}" for note in notes]
    own = {end: block._replace(values=block.values[:, : len(line.channels)]) for end, block in fed.items()}
    warnings += doubts(line, own, from_files)

    relays = LineRelays(line, ends, channel_delay_ns(line) if channel else None)
    relays.feed(fed)
    relays.finish()
    played, timed = {}, channel and all(block.synced.all() for block in blocks.values())
    for end, relay in relays.relays.items():
        (rate_hz, settings), events, elements = ends[end], relays.events[end], relay.status()["elements"]
        notes = list(filter(None, [turned_off_by_rate(line, rate_hz)]))
        needed_ms = settings.front.watch_ms if fed[end] is blocks[end] else short.arming_ms(line)
        if note := short.ends_too_soon(blocks[end], waves[end], needed_ms):
            events += short.by_first_waves(line, end, relays.events, waves, timed)
            notes += [note] * (first_fault(events).trip_ns is None)
        warnings += [f"{records[end].path}: {note}" for note in notes]
        modes = {name: element["mode"] for name, element in elements.items()}
        played[end] = PlayedEnd(blocks[end], rate_hz, starts_ns[end], events, modes)
    return Played(line, warnings, played)


def _losses(record: Record, block: Block) -> list[str]:
    if (good := int(block.valid.sum())) < MIN_SAMPLES:
        empty = [channel.name for channel in record.channels if np.isnan(channel.values).all()]
        cause = f"{', '.join(empty)} has no value" if empty else f"has {good} good samples, and needs {MIN_SAMPLES}"
        raise InputError("; ".join([f"{record.path}: {cause}", *record.notes]))
    first_ms, missing = 1e3 * block.valid.argmin() / record.rate_hz, record.samples - good
    return [f"samples missing or invalid: {missing}, the first at {first_ms:.3f} ms"] if missing else []


def _of_quality(doubted: Sequence[EndName], shared: bool) -> list[str]:
    if shared:
        return ["the two records are taken to share one clock; each µs between them moves the place by up to 150 m"]
    return [
        f"the time at {' and '.join(doubted)} is not known to be right, which turned off all that compares the two "
        "ends' times: the differential, and tripping and location by the waves at both ends. If both records were "
        "made on one clock, say so with --shared-clock"
    ]
