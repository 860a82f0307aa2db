"""MATLAB files up to version 7, as Simulink, ATP's converters and oscilloscopes fill them."""

import io
import math
import re
import struct
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.io import loadmat
from scipy.io.matlab import MatlabOpaque

from sv_ingest.records import cells
from sv_ingest.records.headings import label, names_time
from sv_ingest.records.record import MAX_CHANNELS, MAX_VALUES, Channel, Record, RecordError, read_file
from sv_ingest.records.timebase import DOUBTFUL_RATE_HZ, Floats, find_rate
from sv_ingest.text import printable

MAX_BYTES = 1 << 28
"""Packed, and unpacked."""
MAX_DEPTH, MAX_ELEMENTS = 16, 200_000

_HEADER, _MATRIX, _PACKED = 128, 14, 15
_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_NUMBERS, _SPARSE, _OPAQUE, _COMPLEX = range(4, 16), 5, 17, 0x800
_STEP_NAMES, _RATE_NAMES = ("ts", "dt", "tinterval"), ("fs", "rate_hz")
_LEAST_SAMPLES = 4
_OBJECTS = (
    "timeseries, Dataset, SimulationOutput and table objects are not read: log as Structure With Time or Array, "
    "or save their Time and Data as plain variables"
)


class _Signal(NamedTuple):
    name: str
    values: Floats
    """Of shape (sample, column)."""
    time_s: Floats | None
    unit: str = ""


def read_matlab(path: Path) -> Record:
    raw = read_file(path, MAX_BYTES)
    try:
        walk = _Walk()
        signals = list(walk.fields(_load(raw), "", None))
        if not (timed := [signal for signal in signals if signal.time_s is not None]):
            raise ValueError(
                f"holds {', '.join(walk.objects[:12])}; {_OBJECTS}"
                if walk.objects
                else "holds no signal with its time: save a vector named t, time or tout, or a rate named fs, beside "
                "the signals, or put the time in a matrix's first row or column"
            )
        time_s = _commonest_time(timed)
        kept = [s for s in timed if s.time_s is time_s or np.array_equal(s.time_s, time_s)]  # type: ignore[arg-type]
        start_s, rate_hz, uneven_s = find_rate(time_s)
        if not abs(start_s) < 7e9:
            raise ValueError(f"its first time, {start_s:g} s, is out of range")
        if sum(s.values.shape[1] for s in kept) > MAX_CHANNELS or sum(s.values.size for s in kept) > MAX_VALUES:
            raise ValueError(f"has over {MAX_CHANNELS} channels or {MAX_VALUES} values, which are the limits")
    except ValueError as error:
        raise RecordError(f"{path}: {printable(str(error), 600)}") from None
    notes = walk.notes
    if others := [signal.name for signal in signals if not any(signal is each for each in kept)]:
        notes.append(f"variables that have other times, or none, were left out: {', '.join(others[:12])}")
    if walk.objects:
        notes.append(f"{', '.join(walk.objects[:12])} left out, since {_OBJECTS}")
    if rate_hz < DOUBTFUL_RATE_HZ:
        notes.append("its times are taken for seconds; if they are not, name their variable as in t_ms")
    channels = tuple(channel for signal in kept for channel in _channels(signal))
    said = tuple(printable(note, 600) for note in notes)
    return Record(path, round(start_s * 1e9), rate_hz, channels, time_s=uneven_s, form="MATLAB", notes=said)


def _commonest_time(signals: list[_Signal]) -> Floats:
    """That of the most channels."""
    groups: dict[tuple[float, ...], list[_Signal]] = {}
    for signal in signals:
        assert signal.time_s is not None
        groups.setdefault((len(signal.time_s), signal.time_s[0], signal.time_s[-1]), []).append(signal)
    time_s = max(groups.values(), key=lambda group: sum(signal.values.shape[1] for signal in group))[0].time_s
    assert time_s is not None
    return time_s


def _channels(signal: _Signal) -> Iterator[Channel]:
    (name, unit), several = label(signal.name), signal.values.shape[1] > 1
    for k, column in enumerate(signal.values.T, 1):
        values = np.where(np.isinf(column), np.nan, column)
        yield Channel(f"{name}({k})" if several else name, printable(signal.unit) or unit, values)


class _Walk:
    """Finds the signals among the variables. A time vector times what stands beside it, and within that."""

    def __init__(self) -> None:
        self.notes: list[str] = []
        self.objects: list[str] = []

    def fields(self, fields: dict[str, Any], owner: str, time_s: Floats | None) -> Iterator[_Signal]:
        arrays = {key: found for key, value in fields.items() if (found := _numbers(value)) is not None}
        named = [key for key, x in arrays.items() if x.ndim == 1 and _is_time(key)]
        if clocks := [key for key in named if _rises(arrays[key])]:
            key = max(clocks, key=lambda key: sum(len(arrays[key]) in x.shape for x in arrays.values()))
            time_s = arrays[key] * (cells.TIME_UNITS_NS.get(label(key)[1].lower(), 10**9) / 1e9)
            self.notes += [f"of the times {', '.join(clocks[:12])}, {key} is used"] * (len(clocks) > 1)
        elif named and not owner:
            raise ValueError(f"{named[0]} must rise from sample to sample, as a time does")
        if time_s is None and arrays:
            time_s = self._by_step(fields, max(max(x.shape) for x in arrays.values()))
        texts = {key.lower(): value for key, value in fields.items() if isinstance(value, str) and value}
        for key, value in fields.items():
            name = _joined(owner, key)
            if key in arrays and key not in clocks:
                unit = ""
                if key.lower() in ("values", "data"):  # Simulink's structures, and their like.
                    name, unit = texts.get("label") or texts.get("name") or owner or key, texts.get("unit", "")
                yield self._timed(_Signal(name, arrays[key], time_s, unit))
            elif key not in arrays:
                yield from self._within(value, owner if key == "signals" else name, time_s)

    def _within(self, value: Any, name: str, time_s: Floats | None) -> Iterator[_Signal]:
        if isinstance(value, MatlabOpaque):
            self.objects.append("an object" if name == "None" else name)
        elif isinstance(value, np.ndarray) and (value.dtype.names or value.dtype == object):
            for k, each in enumerate(value.flat, 1):
                own = f"{name}({k})" if value.size > 1 else name
                fields = {key: each[key] for key in value.dtype.names} if value.dtype.names else {"": each}
                yield from self.fields({key: _plain(x) for key, x in fields.items()}, own, time_s)

    def _by_step(self, fields: dict[str, Any], samples: int) -> Floats | None:
        scalars = {key.lower(): (key, float(x)) for key, x in fields.items() if isinstance(x, int | float)}
        for name in (*_RATE_NAMES, *_STEP_NAMES):
            if name in scalars and 0 < (number := scalars[name][1]) < math.inf:
                # A workspace is saved with its parameters, and then a matrix that has its own time knows better.
                if any(_own_time(x) is not None for value in fields.values() if (x := _numbers(value)) is not None):
                    return None
                step_s = 1 / number if name in _RATE_NAMES else number
                self.notes.append(
                    f"it has no time vector, so {scalars[name][0]} is taken to give a step of {step_s:g} s"
                )
                return np.arange(samples, dtype=np.float64) * step_s
        return None

    def _timed(self, signal: _Signal) -> _Signal:
        values, time_s = signal.values.reshape(len(signal.values), -1), signal.time_s
        if (own := _own_time(values)) is not None and (time_s is None or len(time_s) not in values.shape):
            where = "column" if len(own) == len(values) else "row"
            self.notes.append(f"the first {where} of {signal.name} is taken for the time in seconds")
            return signal._replace(values=own[:, 1:], time_s=own[:, 0])
        if time_s is None or len(time_s) not in values.shape:
            return signal._replace(values=values, time_s=None)
        values = values if len(values) == len(time_s) else values.T
        repeats_time = values.shape[1] > 1 and np.array_equal(values[:, 0], time_s)
        return signal._replace(values=values[:, repeats_time:])


def _joined(owner: str, key: str) -> str:
    return ".".join(filter(None, (owner, key)))


def _is_time(key: str) -> bool:
    return names_time(key) or bool(re.fullmatch(r"(sim_?)?time(_?vec(tor)?)?|t_?vec", key.lower()))


def _rises(x: Floats) -> bool:
    return bool(np.isfinite(x).all() and np.abs(x).max() < 1e30 and (np.diff(x) >= 0).all() and x[-1] > x[0])


def _own_time(values: Floats) -> Floats | None:
    """The matrix with a row for each sample, if it begins with their times. A To File block writes it on its side."""
    upright = values.T if values.ndim == 2 and values.shape[1] > len(values) else values
    timed = upright.ndim == 2 and upright.shape[1] > 1 and _rises(upright[:, 0])
    return upright if timed and np.median(np.diff(upright[:, 0])) > 0 else None


def _numbers(value: Any) -> Floats | None:
    real = isinstance(value, np.ndarray) and value.dtype.kind in "fiub" and 1 <= value.ndim <= 2
    return np.asarray(value, np.float64) if real and max(value.shape) >= _LEAST_SAMPLES and value.size else None


def _plain(value: Any) -> Any:
    """Without the dimensions of one that MATLAB gives everything."""
    if not isinstance(value, np.ndarray) or value.dtype.kind not in "fiubU":
        return value
    return value.item() if value.size == 1 else value.squeeze()


def _load(raw: bytes) -> dict[str, Any]:
    try:
        if 0 not in raw[:4]:  # Version 4 has no header, and begins with a small number.
            _Check(">" if raw[126:_HEADER] == b"MI" else "<").elements(memoryview(raw)[_HEADER:], 0)
        with warnings.catch_warnings(action="ignore"):
            found = loadmat(io.BytesIO(raw))
    except OverflowError as error:
        raise ValueError(str(error)) from None
    except Exception as error:  # What scipy raises for a damaged file is not documented.
        raise ValueError(f"not a sound MATLAB file of version 4 to 7: {error}") from None
    return {key: _plain(value) for key, value in found.items() if not key.startswith("__")}


class _Check:
    """scipy trusts a file's types and sizes, so that a damaged one can crash it or take all the memory."""

    def __init__(self, order: str) -> None:
        self._order, self._unpacked, self._count = order, 0, 0

    def elements(self, data: memoryview, depth: int) -> list[tuple[int, memoryview]]:
        found, at = [], 0
        while at + 8 <= len(data):
            self._count += 1
            if depth > MAX_DEPTH or self._count > MAX_ELEMENTS:
                raise OverflowError(f"the limits are {MAX_DEPTH} levels of nesting and {MAX_ELEMENTS} elements")
            kind, size = struct.unpack_from(self._order + "II", data, at)
            kind, size, start = (kind & 0xFFFF, kind >> 16, at + 4) if kind >> 16 else (kind, size, at + 8)
            if start + size > len(data) or (start == at + 4 and (size > 4 or kind not in _TYPES)):
                raise ValueError("it is cut short or damaged")
            body = data[start : start + size]
            if kind == _PACKED and not depth:
                unpacked = zlib.decompressobj().decompress(body, MAX_BYTES - self._unpacked + 1)
                self._unpacked += len(unpacked)
                if self._unpacked > MAX_BYTES:
                    raise OverflowError(f"it unpacks to over {MAX_BYTES >> 20} MiB, which is the limit")
                self.elements(memoryview(unpacked), 1)
            elif kind == _MATRIX:
                self._matrix(self.elements(body, depth + 1), size)
            elif kind not in _TYPES:
                raise ValueError(f"it has an element of the unknown type {kind}")
            found.append((kind, body))
            at = start + size if kind == _PACKED else at + -(-(start + size - at) // 8) * 8
        return found

    def _matrix(self, parts: list[tuple[int, memoryview]], size: int) -> None:
        if not size:
            return
        (flags,) = struct.unpack_from(self._order + "I", parts[0][1])
        if len(parts[0][1]) != 8:
            raise ValueError("an array's flags are damaged")
        if (kind := flags & 0xFF) == _OPAQUE:
            return
        count = math.prod(np.frombuffer(parts[1][1], self._order + "i4").tolist())
        numbers = sum(each in _TYPES for each, _ in parts)
        needed = 4 + 2 * (kind == _SPARSE) + bool(flags & _COMPLEX)  # A sparse array has its rows and columns too.
        if (kind in _NUMBERS and not needed == numbers == len(parts)) or (kind != _SPARSE and not 0 <= count <= size):
            raise ValueError("an array's size does not fit what it holds")
