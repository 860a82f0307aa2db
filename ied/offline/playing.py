"""Plays one event through the relays of a line, whether its samples came from files or from arrays."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from pydantic import ValidationError

from ied.config.elements import model_for
from ied.files import InputError, explain
from ied.offline.plausibility import doubts
from ied.offline.relays import LineRelays, channel_delay_ns
from logic.core.element import Element
from logic.events import Event
from logic.line.model import EndName, Line
from logic.settings import MAX_RATE_HZ, Settings, derive
from sv_ingest.block import Block
from sv_ingest.records.record import Record

_ARMS_MS = 15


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
    scheme: Scheme, records: Mapping[EndName, Record], *, channel: bool = True, from_files: bool = True
) -> Played:
    """Each record holds just the channels that the relay is fed, in volts and amperes."""
    line, ends, blocks, warnings = scheme.line, {}, {}, []
    for end, given in records.items():
        record = given.evened(MAX_RATE_HZ)
        try:
            ends[end] = record.rate_hz, scheme.settings(end, record.rate_hz)
        except InputError:
            raise
        except ValueError as error:
            raise InputError("; ".join([f"{scheme.line_source} with {record.path}: {error}", *given.notes])) from None
        blocks[end] = record.block(record.names)
        if (good := int(blocks[end].valid.sum())) < _ARMS_MS * record.rate_hz / 1e3:
            raise InputError(f"{record.path}: under {_ARMS_MS} ms of good samples, which the relay needs to arm")
        warnings += [f"{record.path}: {note}" for note in record.notes]
        if missing := record.samples - good:
            first_ms = 1e3 * blocks[end].valid.argmin() / record.rate_hz
            warnings.append(f"{record.path}: samples missing or invalid: {missing}, the first at {first_ms:.3f} ms")
    own = {end: block._replace(values=block.values[:, : len(line.channels)]) for end, block in blocks.items()}
    warnings += doubts(line, own, from_files)
    if max(x.time_ns[0] for x in blocks.values()) > min(x.time_ns[-1] for x in blocks.values()):
        apart_s = abs(records["A"].start_ns - records["B"].start_ns) / 1e9
        warnings.append(
            f"the two records do not overlap in time, so each end decided alone; they start {apart_s:.3f} s apart"
            + (", and `ied locate` corrects clocks that differ by whole seconds" if from_files else "")
        )

    relays = LineRelays(line, ends, channel_delay_ns(line) if channel else None)
    relays.feed(blocks)
    played = {}
    for end, relay in relays.relays.items():
        relay.record_ended()
        modes = {name: element["mode"] for name, element in relay.status()["elements"].items()}
        played[end] = PlayedEnd(blocks[end], ends[end][0], records[end].start_ns, relays.events[end], modes)
    return Played(line, warnings, played)
