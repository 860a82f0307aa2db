"""What every source of samples hands on."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray


class Block(NamedTuple):
    """Samples of one terminal, in order. A missing sample is a jump in `time_ns`."""

    time_ns: NDArray[np.int64]
    """UTC."""
    values: NDArray[np.float64]
    """Primary volts and amperes, C-contiguous, of shape (sample, channel)."""
    valid: NDArray[np.bool_]
    """Every channel of the sample is good: not invalid, questionable or test data."""
    synced: NDArray[np.bool_]
    """The time can be compared with another station's."""

    def cut(self, start: int, stop: int) -> "Block":
        return Block(self.time_ns[start:stop], self.values[start:stop], self.valid[start:stop], self.synced[start:stop])
