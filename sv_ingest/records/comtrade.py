"""COMTRADE (IEEE C37.111) records: a .cfg file with its .dat file, or both in one .cff file."""

import math
import re
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sv_ingest.records.comtrade_cfg import FORMS, Analog, Config
from sv_ingest.records.record import MAX_TEXT_BYTES, MAX_VALUES, Channel, Record, RecordError, read_file
from sv_ingest.records.timebase import MAX_SPAN_S, Floats, find_rate
from sv_ingest.text import decode

MAX_CFG_BYTES = 4 << 20

_PART = re.compile(rb"--- *file type: *(CFG|INF|HDR|DAT)[ \w]{0,20}(?:: *(\d{1,18}))? *---[ \t]*(?:\r\n|\n|\r)", re.I)
_BLANK_FIELD = re.compile(r",[ \t]*(?=,|$)")
_NO_STAMP = 0xFFFFFFFF
_PADDING = 0, 0x1A1A1A1A, 0xFFFFFFFF


class _Rows(NamedTuple):
    numbers: Floats
    stamps: Floats
    counts: NDArray[Any]
    """Of shape (sample, channel)."""


def read_comtrade(path: Path) -> Record:
    """Reads the record that `path` belongs to: its .cfg, .dat or .cff file."""
    if path.suffix.lower() == ".cff":
        cfg, data, lines_before = _combined(path)
        dat = path
    elif path.suffix.lower() in (".cfg", ".dat", ".hdr", ".inf"):
        cfg_path = _partner(path, ".cfg", "configuration")
        cfg, dat = Config(cfg_path, read_file(cfg_path, MAX_CFG_BYTES)), _partner(path, ".dat", "data")
        data, lines_before = read_file(dat), 0
    else:
        raise RecordError(f"{path}: not a COMTRADE record: give its .cfg or .cff file")
    rows = _ascii(dat, data, cfg, lines_before) if cfg.form == "ASCII" else _binary(dat, data, cfg)
    if not (samples := len(rows.counts)):
        raise RecordError(f"{dat}: holds no samples")
    if rows.counts.size > MAX_VALUES:
        raise RecordError(f"{dat}: holds {rows.counts.size} values, and the limit is {MAX_VALUES}")
    if samples != (announced := cfg.rates[-1][1]):
        cfg.notes.append(f"it announces {announced} samples, but the data hold {samples}, which were all read")
    try:
        with np.errstate(over="ignore", invalid="ignore"):
            rate_hz, time_s = _times(cfg, rows)
            channels = tuple(_channel(cfg, analog, rows.counts[:, k]) for k, analog in enumerate(cfg.analogs))
    except ValueError as error:
        raise RecordError(f"{dat}: {error}") from None
    if filled := [channel.name for channel in channels if channel.filler is not None]:
        cfg.notes.append(f"999999 is taken for a missing value in {', '.join(filled[:12])}")
    form = f"COMTRADE {cfg.revision} {cfg.form}"
    return Record(
        cfg.path, cfg.start_ns, rate_hz, channels, cfg.synced, time_s, form, cfg.status_channels, tuple(cfg.notes)
    )


def beside(path: Path, suffix: str) -> Path | None:
    """The file of the same name with this suffix, in whatever case, since Windows ignores it."""
    name = path.stem + suffix
    for found in (path.with_name(name), path.with_name(path.stem + suffix.upper())):
        if found.exists():
            return found
    with suppress(OSError):
        return next((found for found in sorted(path.parent.iterdir()) if found.name.lower() == name.lower()), None)
    return None


def _partner(path: Path, suffix: str, what: str) -> Path:
    if path.suffix.lower() == suffix:
        return path
    if found := beside(path, suffix):
        return found
    read_file(path)  # If it is itself what is missing, that is the cause.
    raise RecordError(f"{path}: its {what} file {path.stem}{suffix} is missing; the two must be in one folder")


def _combined(path: Path) -> tuple[Config, bytes, int]:
    raw = read_file(path)
    if raw.startswith((b"\xff\xfe", b"\xfe\xff")):
        raw = decode(raw)[0].encode()
    parts = []
    for part in _PART.finditer(raw):
        parts.append(part)
        if part[1].upper() == b"DAT":
            break
    kinds = [part[1].upper() for part in parts]
    if b"CFG" not in kinds or b"DAT" not in kinds:
        raise RecordError(f"{path}: has no line '--- file type: {'DAT' if b'CFG' in kinds else 'CFG'} ... ---'")
    start, stop, data = parts[kinds.index(b"CFG")].end(), parts[kinds.index(b"CFG") + 1].start(), parts[-1]
    if stop - start > MAX_CFG_BYTES:
        raise RecordError(f"{path}: its configuration is larger than the limit of {MAX_CFG_BYTES >> 20} MiB")
    return Config(path, raw[start:stop], raw.count(b"\n", 0, start)), raw[data.end() :], raw.count(b"\n", 0, data.end())


def _binary(path: Path, data: bytes, cfg: Config) -> _Rows:
    analog, status = (FORMS[cfg.form], (len(cfg.analogs),)), ("<u2", (-(-cfg.status_channels // 16),))
    row = np.dtype([("number", "<u4"), ("stamp", "<u4"), ("analog", *analog), ("status", *status)])
    rows, announced = np.frombuffer(data, row, len(data) // row.itemsize), cfg.rates[-1][1]
    # Padding, and rows of another size, show in the sample numbers. But some recorders leave those at 0.
    counting = np.flatnonzero(np.diff(rows["number"]) == 1)
    expected = min(len(rows), announced or len(rows))
    if 2 * len(counting) >= expected - 1:
        if len(counting) and (len(rows) != announced or rows["number"][-1] in _PADDING):
            rows = rows[: counting[-1] + 2]
    elif len(rows) == announced or (len(rows) > announced and np.ptp(rows["number"][:expected]) == 0):
        rows = rows[:expected]
    else:
        raise RecordError(
            f"{path}: is not rows of {row.itemsize} octets, as {cfg.form} with {len(cfg.analogs)} analog and "
            f"{cfg.status_channels} status channels would be; check the format and the counts in {cfg.path.name}"
        )
    stamps = np.where(rows["stamp"] == _NO_STAMP, math.nan, rows["stamp"])
    stamps[1:] += 2.0**32 * np.cumsum(np.diff(stamps) < -(2.0**31))
    return _Rows(rows["number"].astype(np.float64), stamps, rows["analog"])


def _ascii(path: Path, data: bytes, cfg: Config, lines_before: int) -> _Rows:
    if len(data) > MAX_TEXT_BYTES:
        raise RecordError(f"{path}: larger than the limit of {MAX_TEXT_BYTES >> 20} MiB for text")
    text = decode(data)[0].rstrip("\x1a\0 \t\n")
    if "\0" in text:
        raise RecordError(f"{path}: is binary, but {cfg.path.name} says ASCII")
    lines, width = text.split("\n") if text else [], 2 + len(cfg.analogs)
    if len(lines) > 1 and lines[-1].count(",") < min(lines[0].count(","), width):
        lines.pop()  # A copy that was cut short, perhaps within a number.
    for number, line in enumerate(lines, lines_before + 1):
        if (fields := line.rstrip(", \t").count(",") + 1) > width + cfg.status_channels:
            raise RecordError(f"{path}: line {number}: {fields} fields, expected {width + cfg.status_channels}")
    table = np.empty((0, width))
    for blanks in (False, True) if lines else ():
        rows = (_BLANK_FIELD.sub(",nan", line) for line in lines if line.strip(", \t")) if blanks else lines
        with suppress(ValueError):
            if any(line.strip(", \t") for line in lines):
                table = np.loadtxt(rows, delimiter=",", usecols=range(width), ndmin=2, comments=None)
            return _Rows(table[:, 0], table[:, 1], table[:, 2:])
    for number, line in enumerate(lines, lines_before + 1):
        if line.strip(", \t") and (cause := _fault_in(line, width)):
            raise RecordError(f"{path}: line {number}: {cause}")
    raise RecordError(f"{path}: holds no samples")


def _fault_in(line: str, width: int) -> str | None:
    fields = _BLANK_FIELD.sub(",nan", line).split(",")
    if len(fields) < width:
        return f"{max(len(fields) - 2, 0)} analog values, expected {width - 2}"
    for field in fields[:width]:
        if not re.fullmatch(r"\s*[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|nan|inf)\s*", field, re.I | re.ASCII):
            return f"{field[:40]!r} is not a number"
    return None


def _channel(cfg: Config, analog: Analog, counts: NDArray[Any]) -> Channel:
    values, filler = counts.astype(np.float64), None
    if cfg.form == "ASCII":
        marker = 999_999 if cfg.revision == 1991 else 99_999
        if cfg.revision == 1991 or not marker < analog.most < math.inf:
            values[counts == marker] = math.nan
        if analog.most < 999_999 and (values == 999_999).any():
            filler = 999_999 * analog.gain + analog.offset
    elif counts.dtype.kind == "i":
        values[counts == np.iinfo(counts.dtype).min] = math.nan
        if cfg.revision == 1991:
            values[_out_of_place(values, counts == -1)] = math.nan
    values = values * analog.gain + analog.offset
    values[np.isinf(values)] = math.nan
    return Channel(analog.name, analog.unit, values, analog.to_primary, analog.phase, analog.skew_s, filler)


def _out_of_place(counts: Floats, marked: NDArray[np.bool_]) -> NDArray[np.intp]:
    """In 1991 a missing value was FFFF, which is also −1. It is a number where the signal passes near it."""
    at, rest = np.flatnonzero(marked), np.flatnonzero(~marked & np.isfinite(counts))
    if len(rest) < 2:
        return at[:0]
    near = 16 + 8 * float(np.median(np.abs(np.diff(counts[rest]))))
    return np.extract(np.abs(np.interp(at, rest, counts[rest])) > near, at)


def _times(cfg: Config, rows: _Rows) -> tuple[float, Floats | None]:
    """The rate, and the times if they are uneven. Stated rates rule, but the stamps show where recording paused."""
    rates, lasts = np.array(cfg.rates).T
    stamped_s = np.diff(rows.stamps) * cfg.tick_s
    if not rates.all():
        if not (stamped_s >= 0).all():
            raise ValueError(
                f"sample {np.argmin(stamped_s >= 0) + 2}: the time stamp is missing or goes back, and no rate is stated"
            )
        return find_rate(np.concatenate([[0], np.cumsum(stamped_s)]))[1:]
    # The step to a sample is at that sample's rate.
    steps_s = 1 / rates[np.minimum(lasts.searchsorted(np.arange(2, len(rows.stamps) + 1)), len(rates) - 1)]
    agree = np.abs(stamped_s - steps_s) <= 0.5 * steps_s + cfg.tick_s
    numbered = np.diff(rows.numbers)
    if agree.sum() > 0.9 * len(agree):
        if (back := ~agree & (stamped_s < 0)).any():
            cfg.notes.append(f"its time stamps go back at sample {back.argmax() + 2}, so only its stated rate is used")
        else:
            steps_s = np.where(~agree & (stamped_s > 1 / rates.min() + cfg.tick_s), stamped_s, steps_s)
    else:
        # Writers disagree on whether stamps count µs or ns, so a factor of 1000 is no news.
        ratio = np.nanmedian(stamped_s / steps_s) if (stamped_s > 0).sum() > 0.9 * len(agree) else 1
        if all(abs(ratio / factor - 1) > 0.5 for factor in (1e-3, 1, 1e3)):
            cfg.notes.append(f"its time stamps step {ratio:.3g} times as far as its stated rate, which is used")
        if (numbered == 1).sum() > 0.9 * len(numbered) and (numbered > 0).all():
            steps_s *= numbered
    if not len(steps_s) or (np.ptp(steps_s) == 0 and steps_s[0] * rates.max() < 1.000001):
        return float(rates.max()), None
    if not steps_s.sum() <= MAX_SPAN_S:
        raise ValueError(f"its times span {steps_s.sum():g} s, and the limit is {MAX_SPAN_S:g} s")
    return float(rates.max()), np.concatenate([[0], np.cumsum(steps_s)])
