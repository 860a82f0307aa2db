"""Turns a caller's arrays into a record, and refuses those that would give a wrong answer in silence."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ied.config.station import fed_channels
from ied.files import InputError
from logic.line.model import Line
from sv_ingest.records.record import Channel, Record

Samples = Mapping[str, ArrayLike] | ArrayLike
"""One end's volts and amperes: an array for each channel by name, or one array with a column for each."""

MOST_SAMPLES = 1 << 24
_LEAST_PEAK_PU = 0.02
"""Kilovolts or kiloamperes stay under this, even in a fault of twenty times the rating."""
_MOST_TYPICAL_PU = 20
_LEAST_LOAD_PU = 0.02
_STEADY_MS = 10
_ABOVE_NOISE = 3
_ANYWAY = "if they are right, pass check_units=False"


def to_record(name: str, samples: Samples, line: Line, rate_hz: float, start_ns: int) -> Record:
    """`name` is the argument's, for messages. A masked sample is a missing one."""
    given: Any = samples
    # Duck typing lets in a data frame, an .npz file and a structured array.
    keys = given.keys() if hasattr(given, "keys") else getattr(getattr(given, "dtype", None), "names", None)
    columns = _by_column(name, given, line) if keys is None else _by_name(name, given, list(keys), line)
    if len({len(values) for values in columns.values()}) > 1:
        lengths = ", ".join(f"{key} {len(values)}" for key, values in columns.items())
        raise InputError(f"{name}: the channels differ in length: {lengths}")
    channels = []
    for key, values in columns.items():
        if not 0 < len(values) <= MOST_SAMPLES:
            raise InputError(f"{name}: {key} has {len(values):,} samples; give from 1 to {MOST_SAMPLES:,}")
        masked, numbers = np.ma.getmaskarray(values), np.array(np.ma.getdata(values), np.float64)
        if (bad := ~np.isfinite(numbers) & ~masked).any():
            raise InputError(
                f"{name}: {key} is {numbers[bad.argmax()]} at sample {bad.argmax()}; "
                "if such samples are missing ones, say so with numpy.ma.masked_invalid"
            )
        numbers[masked] = np.nan
        channels.append(Channel(key, "V" if key[0] == "V" else "A", numbers))
    return Record(Path(name), start_ns, rate_hz, tuple(channels))


def _by_name(name: str, samples: Any, keys: list[Any], line: Line) -> dict[str, NDArray[Any]]:
    if missing := [key for key in line.channels if key not in keys]:
        raise InputError(
            f"{name}: has no {', '.join(missing)}; this line needs {', '.join(line.channels)}, "
            f"and was given {', '.join(map(str, keys[:20])) or 'nothing'}"
        )
    columns = {key: _numbers(f"{name}: {key}", samples[key]) for key in fed_channels(line, keys)}
    for key, values in columns.items():
        if values.ndim != 1:
            raise InputError(f"{name}: {key} has the shape {values.shape}; a channel has one dimension")
    return columns


def _by_column(name: str, samples: Any, line: Line) -> dict[str, NDArray[Any]]:
    if isinstance(samples, str | Path):
        raise InputError(f"{name}: is a file name; play takes arrays, and analyze_records takes files")
    table, count = _numbers(name, samples), len(line.channels)
    if table.ndim != 2 or table.shape[1] != count:
        hint = "; transpose it" if table.ndim == 2 and len(table) == count else ""
        raise InputError(
            f"{name}: has the shape {table.shape}, not (samples, {count}) with the columns "
            f"{', '.join(line.channels)}{hint}"
        )
    return dict(zip(line.channels, table.T, strict=True))


def _numbers(name: str, values: Any) -> NDArray[Any]:
    try:
        array = values if np.ma.isMaskedArray(values) else np.asarray(values)
    except ValueError:
        raise InputError(f"{name}: its rows differ in length") from None
    if array.dtype.kind not in "fiu":
        raise InputError(f"{name}: holds {array.dtype.name}, not real numbers")
    if array.dtype == np.float16:
        raise InputError(f"{name}: holds float16, which ends at 65,504; use float32 or float64")
    return array


def check_scale(record: Record, line: Line) -> None:
    """Refuses what is out by orders of magnitude. Lesser doubts are warnings."""
    table = np.column_stack([channel.values for channel in record.channels[: len(line.channels)]])
    if not len(table := table[np.isfinite(table).all(axis=1)]):
        return
    volts, amperes = np.hsplit(table, 2)
    for what, unit, values, rated in (
        ("voltages", "V", volts, line.rated_kv),
        ("currents", "A", amperes, line.rated_ka),
    ):
        if (typical := float(np.median(np.abs(values), axis=0).max())) > _MOST_TYPICAL_PU * 1e3 * rated:
            raise InputError(
                f"{record.path}: the {what} are about {typical:.4g} {unit}, on a line of {rated:g} k{unit}; "
                f"give volts and amperes, in the order {', '.join(line.channels)}; {_ANYWAY}"
            )
    if (peak := np.abs(volts).max()) < _LEAST_PEAK_PU * 1e3 * line.rated_kv:
        raise InputError(
            f"{record.path}: the voltages reach only {peak:.4g}, on a line of {line.rated_kv:g} kV; "
            f"give volts, not kV or per unit; {_ANYWAY}"
        )
    # An open end has small currents too, but they are noise and not a load.
    steady = amperes[: max(2, round(_STEADY_MS * record.rate_hz / 1e3))]
    load, noise = (float(np.sqrt(np.square(x).sum() / steady.size)) for x in (steady, np.diff(steady, axis=0)))
    small = (peak := np.abs(amperes).max()) < _LEAST_PEAK_PU * 1e3 * line.rated_ka
    if small and load > max(_LEAST_LOAD_PU * line.rated_ka, _ABOVE_NOISE * noise):
        raise InputError(
            f"{record.path}: the currents reach only {peak:.4g}, on a line of {line.rated_ka:g} kA; "
            f"give amperes, not kA or per unit; {_ANYWAY}"
        )
