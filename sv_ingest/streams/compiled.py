"""Compiles the receiver's kernels, and keeps their cache true to their sources."""

import zlib
from pathlib import Path
from typing import Any

import numpy as np
from numba import cfunc, from_dtype, types

from process_bus.sv import decode, grid

_SOURCES = [Path(__file__).parent / f"{name}.py" for name in ("timing", "sequence", "state", "senders", "drain")]
_SOURCES += [Path(decode.__file__), Path(grid.__file__)]
_VERSION = zlib.crc32(b"".join(source.read_bytes() for source in _SOURCES))


def kernel(function: Any) -> Any:
    """numba checks only a function's own file, and would go on running the old code of those that it calls."""
    function.__qualname__ += f"_{_VERSION:08x}"  # The cache file is named after it.
    return decode.kernel(function)


def c_function(function: Any, record: np.dtype[np.void]) -> Any:
    """One that takes the address of a record, so that other compiled code can call it by its own address."""
    function.__qualname__ += f"_{_VERSION:08x}"
    return cfunc(types.none(types.CPointer(from_dtype(record))), cache=True, error_model="numpy")(function)
