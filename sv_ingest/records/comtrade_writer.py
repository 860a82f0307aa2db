"""Writes COMTRADE (IEEE C37.111) records."""

import re
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from sv_ingest.block import Block


def write_comtrade(
    path: Path,
    block: Block,
    channels: Sequence[str],
    rate_hz: float,
    station: str,
    frequency_hz: float,
    trigger_ns: int | None = None,
    digitals: Mapping[str, NDArray[np.bool_]] | None = None,
) -> None:
    """Writes evenly spaced samples as COMTRADE 2013, in 32-bit counts, with a nanosecond start time."""
    count, start_ns = len(block.time_ns), int(block.time_ns[0])
    # A power of ten a count keeps the numbers in the .cfg file exact.
    gains = 10.0 ** np.ceil(np.log10(np.maximum(np.abs(block.values).max(axis=0), 1e3) / 2e9))
    digitals = digitals or {}
    analog, status = ("analog", "<i4", (len(channels),)), ("status", "<u2", (-(-len(digitals) // 16),))
    rows = np.zeros(count, [("number", "<u4"), ("stamp", "<u4"), analog, status])
    for k, levels in enumerate(digitals.values()):
        rows["status"][:, k // 16] |= levels.astype("<u2") << k % 16
    rows["number"] = np.arange(1, count + 1)
    tick_ns = int(block.time_ns[-1] - start_ns) // 0xFFFFFFFF + 1
    rows["stamp"] = (block.time_ns - start_ns) // tick_ns
    rows["analog"] = np.where(block.valid[:, None], np.rint(block.values / gains), np.iinfo("<i4").min)
    lines = [
        f"{_field(station)},hvdc-ied,2013",
        f"{len(channels) + len(digitals)},{len(channels)}A,{len(digitals)}D",
        *(
            f"{k},{name},{name[1:]},,{'kV' if name[0] == 'V' else 'kA'},{gain / 1e3:g},0,0,-2147483647,2147483647,1,1,P"
            for k, (name, gain) in enumerate(zip(channels, gains, strict=True), 1)
        ),
        *(f"{k},{_field(name)},,,0" for k, name in enumerate(digitals, 1)),
        f"{frequency_hz:g}",
        "1",
        f"{rate_hz:.12g},{count}",
        _stamp(start_ns),
        _stamp(start_ns if trigger_ns is None else trigger_ns),
        "BINARY32",
        str(tick_ns),
        "0,0",
        f"{'0' if block.synced.all() else 'F'},0",
    ]
    path.with_suffix(".dat").write_bytes(rows.tobytes())
    path.with_suffix(".cfg").write_bytes("".join(f"{line}\r\n" for line in lines).encode())


def _field(text: str) -> str:
    return re.sub(r"[,\x00-\x1f]", " ", text)


def _stamp(time_ns: int) -> str:
    seconds, fraction = divmod(time_ns, 10**9)
    return f"{datetime.fromtimestamp(seconds, UTC):%d/%m/%Y,%H:%M:%S}.{fraction:09d}"
