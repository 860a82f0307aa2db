"""The latest samples of one terminal, in memory that outlives a restart of either process."""

import mmap
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sv_ingest.block import Block

_SECONDS = 4
_MOST_SAMPLES = 1 << 21
_MARGIN = 1 << 15
"""More than any one block: the writer may be this far past the count that it has published."""


class Ring:
    """One process writes and never waits. Samples are numbered from 0, and made before the processes fork."""

    def __init__(self, rate_hz: int, channels: int) -> None:
        self.held = min(_SECONDS * rate_hz, _MOST_SAMPLES)
        """How many samples back can be read."""
        self._size = size = self.held + _MARGIN
        # Single precision holds 24 bits, more than any sensor gives.
        self._block = Block(
            _shared(np.int64, size), _shared(np.float32, size, channels), _shared(bool, size), _shared(bool, size)
        )
        self._count = _shared(np.int64, 1).data
        self.wanted = _shared(np.int64, 3)
        """The reader's note of the record that it is waiting to write: first sample, trigger and stop."""

    @property
    def count(self) -> int:
        return self._count[0]

    @property
    def synced(self) -> bool:
        """The latest sample's mark."""
        return bool(self._block.synced[(self._count[0] - 1) % self._size])

    @property
    def addresses(self) -> tuple[int, ...]:
        """For a compiled writer: those of the count and of the four arrays, and their rows."""
        return np.asarray(self._count).ctypes.data, *(array.ctypes.data for array in self._block), self._size

    def touch(self) -> None:
        """Takes the page faults now, which would otherwise fall in the loop."""
        for array in self._block:
            array.reshape(-1).view(np.uint8)[:: mmap.PAGESIZE] |= 0

    def write(self, block: Block) -> None:
        at = self._count[0] % self._size
        stop = at + len(block.time_ns)
        if stop > self._size:
            self.write(block.cut(0, self._size - at))
            self.write(block.cut(self._size - at, stop - at))
            return
        time_ns, values, valid, synced = self._block
        time_ns[at:stop], values[at:stop], valid[at:stop], synced[at:stop] = block
        self._count[0] += stop - at

    def read(self, first: int, stop: int) -> tuple[int, Block]:
        """A copy of as many of these samples as are held, and the number of the first."""
        first, stop = max(first, self.count - self.held, 0), min(stop, self.count)
        rows = np.arange(first, stop) % self._size
        block = Block._make(array[rows] for array in self._block)
        block = block._replace(values=block.values.astype(float))
        overwritten = max(0, self.count - self.held - first)
        return first + overwritten, block.cut(overwritten, len(rows))


def _shared(kind: type, *shape: int) -> NDArray[Any]:
    return np.frombuffer(mmap.mmap(-1, int(np.prod(shape)) * np.dtype(kind).itemsize), kind).reshape(shape)
