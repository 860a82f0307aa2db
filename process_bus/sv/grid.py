"""The sample grid. Sample k of each UTC second is taken k/rate after it, and its index is second·rate + k."""

from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

MIN_RATE_HZ, MAX_RATE_HZ = 1000, 2_000_000
"""Above that, the 60 ns steps of refrTm come too near the sample period."""
NS = 1_000_000_000

Integers = TypeVar("Integers", int, NDArray[np.int64])


def sample_index(time_ns: Integers, rate_hz: int) -> Integers:
    """The nearest sample. Seconds are kept apart so that 64 bits suffice."""
    return time_ns // NS * rate_hz + (time_ns % NS * rate_hz + NS // 2) // NS


def sample_time_ns(index: Integers, rate_hz: int) -> Integers:
    return index // rate_hz * NS + (index % rate_hz * NS + rate_hz // 2) // rate_hz


def checked_rate(rate_hz: float) -> int:
    if not MIN_RATE_HZ <= rate_hz <= MAX_RATE_HZ or rate_hz != int(rate_hz):
        raise ValueError(f"an SV rate is a whole number from {MIN_RATE_HZ} to {MAX_RATE_HZ} Hz, not {rate_hz:.10g}")
    return int(rate_hz)
