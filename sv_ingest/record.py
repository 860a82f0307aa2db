"""A recording, whatever file it came from."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from sv_ingest.block import Block

_UNITS = {"V": {"v": 1.0, "kv": 1e3}, "I": {"a": 1.0, "ka": 1e3}}


class RecordError(ValueError):
    """A record that cannot be used. The message names the file, the place and the cause."""


@dataclass(frozen=True)
class Channel:
    name: str
    unit: str
    values: NDArray[np.float64]
    """The file's own values; NaN where one is missing."""
    to_primary: float = 1.0


@dataclass(frozen=True)
class Record:
    path: Path
    start_ns: int
    rate_hz: float
    channels: tuple[Channel, ...]
    synced: bool = True

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(channel.name for channel in self.channels)

    def block(self, channels: Sequence[str]) -> Block:
        """The named channels in primary volts and amperes."""
        values = np.column_stack([self._primary(name) for name in channels])
        count = len(values)
        time_ns = self.start_ns + np.rint(np.arange(count) * (1e9 / self.rate_hz)).astype(np.int64)
        present = np.isfinite(values)
        return Block(time_ns, np.where(present, values, 0.0), np.all(present, axis=1), np.full(count, self.synced))

    def _primary(self, name: str) -> NDArray[np.float64]:
        found = [channel for channel in self.channels if channel.name.upper() == name]
        if len(found) != 1:
            listed = ", ".join(self.names[:24]) + (", ..." if len(self.names) > 24 else "")
            raise RecordError(f"{self.path}: needs one channel named {name}, and has {len(found)} among: {listed}")
        channel, units = found[0], _UNITS[name[0]]
        if channel.unit.lower() not in units:
            wanted = "V or kV" if name[0] == "V" else "A or kA"
            raise RecordError(f"{self.path}: channel {name} is in {channel.unit!r}, not in {wanted}")
        return channel.values * (units[channel.unit.lower()] * channel.to_primary)
