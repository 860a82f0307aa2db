"""Compiles the receiver's kernels, and keeps their cache true to their sources."""

import zlib
from pathlib import Path
from typing import Any

from process_bus.sv import decode, grid

_SOURCES = [Path(__file__).parent / f"{name}.py" for name in ("timing", "sequence", "state", "senders")]
_SOURCES += [Path(decode.__file__), Path(grid.__file__)]
_VERSION = zlib.crc32(b"".join(source.read_bytes() for source in _SOURCES))


def kernel(function: Any) -> Any:
    """numba checks only a function's own file, and would go on running the old code of those that it calls."""
    function.__qualname__ += f"_{_VERSION:08x}"  # The cache file is named after it.
    return decode.kernel(function)
