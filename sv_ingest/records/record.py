"""A recording, whatever file it came from."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from sv_ingest.block import Block
from sv_ingest.records import matching, timebase
from sv_ingest.records.matching import Channel as Channel
from sv_ingest.records.timebase import Floats
from sv_ingest.text import read_bytes

MAX_FILE_BYTES = 1 << 30
MAX_TEXT_BYTES = 1 << 28
MAX_CHANNELS = 10_000
MAX_VALUES = 1 << 27
"""Samples times channels."""
_MAX_RESAMPLED = 1 << 23
_ABSURD = 1e15


class RecordError(ValueError):
    """A record that cannot be used. The message names the file, the place and the cause."""


def read_file(path: Path, limit: int = MAX_FILE_BYTES) -> bytes:
    try:
        return read_bytes(path, limit)
    except ValueError as error:
        raise RecordError(f"{path}: {error}") from None


@dataclass(frozen=True)
class Record:
    path: Path
    start_ns: int
    """UTC; or from the zero of its time column, if it has no date."""
    rate_hz: float
    """The highest, if there are several."""
    channels: tuple[Channel, ...]
    synced: bool = True
    time_s: Floats | None = None
    """Of each sample from the first, if they are not evenly spaced."""
    form: str = ""
    status_channels: int = 0
    notes: tuple[str, ...] = ()
    """What was assumed or put right, which the user should know."""
    rows: int = 0
    """The number of samples, which only a record with no analog channel needs."""

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(channel.name for channel in self.channels)

    @property
    def samples(self) -> int:
        return len(self.channels[0].values) if self.channels else self.rows

    @property
    def span_s(self) -> float:
        return (self.samples - 1) / self.rate_hz if self.time_s is None else float(self.time_s[-1])

    def _times_s(self) -> Floats:
        return np.arange(self.samples) / self.rate_hz if self.time_s is None else self.time_s

    def block(self, channels: Sequence[str]) -> Block:
        """The quantities named, such as VP, evenly sampled, in primary volts and amperes."""
        record = self.select(channels).evened()
        values = np.column_stack([channel.values for channel in record.channels])
        time_ns = record.start_ns + np.rint(np.arange(len(values)) * (1e9 / record.rate_hz)).astype(np.int64)
        present = np.abs(values) < _ABSURD
        return Block(
            time_ns, np.where(present, values, 0.0), np.all(present, axis=1), np.full(len(values), self.synced)
        )

    def select(
        self, quantities: Sequence[str], sources: Mapping[str, str] = {}, rated: Mapping[str, float] = {}
    ) -> "Record":
        """Only these quantities, under their own names, in primary volts and amperes.

        `sources` says where some are, as --map does. `rated`, the volts of "V" and the amperes of "I", tells V from kV
        and A from kA in a file that has no units.
        """
        try:
            channels, notes = matching.match(self.channels, quantities, sources, rated, self._times_s)
        except ValueError as error:
            raise RecordError(f"{self.path}: {error}") from None
        return replace(self, channels=channels, notes=(*self.notes, *notes))

    def evened(self, max_rate_hz: float = math.inf) -> "Record":
        """At one rate, no higher than that given, with every channel sampled at the same instants."""
        if not self.channels:
            raise RecordError(f"{self.path}: has no analog channel")
        record = self._on_one_grid(max_rate_hz)
        if record.rate_hz <= max_rate_hz:
            return record
        group = math.ceil(record.rate_hz / max_rate_hz)
        if not (count := record.samples // group):
            raise RecordError(f"{self.path}: lasts only {self.span_s:g} s")
        note = f"sampled at {record.rate_hz:.10g} Hz, so each {group} samples are averaged into one"
        return replace(
            record,
            start_ns=record.start_ns + round((group - 1) / 2 * 1e9 / record.rate_hz),
            rate_hz=record.rate_hz / group,
            channels=tuple(
                replace(c, values=c.measured()[: count * group].reshape(count, group).mean(axis=1))
                for c in record.channels
            ),
            notes=(*record.notes, note),
        )

    def _on_one_grid(self, max_rate_hz: float) -> "Record":
        skews_s = {channel.skew_s for channel in self.channels}
        if self.time_s is None and skews_s == {0}:
            return self
        notes, rate_hz = [], self.rate_hz if self.time_s is None else min(self.rate_hz, max_rate_hz)
        time_s = self._times_s()
        if (count := math.floor(self.span_s * rate_hz + 1e-3) + 1) > max(_MAX_RESAMPLED, self.samples):
            raise RecordError(
                f"{self.path}: its uneven times span {self.span_s:g} s, which at {rate_hz:.10g} Hz is over the limit "
                f"of {_MAX_RESAMPLED} samples; cut it to the part around the event"
            )
        missing, steps_s = timebase.gaps(time_s, self.rate_hz), np.diff(time_s)
        if missing.any():
            notes.append(f"gaps in its times: {missing.sum()}, the first after {1e3 * time_s[missing.argmax()]:.3f} ms")
        if (np.abs(steps_s[~missing] * rate_hz - 1) > 0.01).any():
            notes.append(
                f"resampled to {rate_hz:.10g} Hz from uneven steps of up to {1e6 * steps_s[~missing].max():.4g} µs; "
                "a front within a long step looks slower than it was"
            )
        at_s, least_s = np.arange(count) / rate_hz, min(skews_s)
        channels = tuple(
            replace(c, values=timebase.resample(c.measured(), time_s + (c.skew_s - least_s), at_s, missing), skew_s=0)
            for c in self.channels
        )
        start_ns, notes = self.start_ns + round(least_s * 1e9), [*self.notes, *notes]
        return replace(self, start_ns=start_ns, rate_hz=rate_hz, channels=channels, time_s=None, notes=tuple(notes))
