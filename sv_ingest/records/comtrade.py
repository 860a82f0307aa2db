"""COMTRADE (IEEE C37.111) records: a .cfg file with its .dat file, or both in one .cff file."""

import math
import re
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sv_ingest.records.comtrade_cfg import Analog, Config
from sv_ingest.records.comtrade_rows import Rows, ascii_rows, binary_rows
from sv_ingest.records.record import MAX_VALUES, Channel, Record, RecordError, read_file
from sv_ingest.records.timebase import MAX_SPAN_S, Floats, find_rate
from sv_ingest.text import decode

MAX_CFG_BYTES = 4 << 20

_PART = re.compile(rb"--- *file type: *(CFG|INF|HDR|DAT)[ \w]{0,20}(?:: *(\d{1,18}))? *---[ \t]*(?:\r\n|\n|\r)", re.I)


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
    rows = ascii_rows(dat, data, cfg, lines_before) if cfg.form == "ASCII" else binary_rows(dat, data, cfg)
    if not (samples := len(rows.counts)):
        raise RecordError(f"{dat}: holds no samples")
    if rows.counts.size > MAX_VALUES:
        raise RecordError(f"{dat}: holds {rows.counts.size} values, and the limit is {MAX_VALUES}")
    if samples != (announced := cfg.rates[-1][1]) and (rows.damaged is None or not rows.damaged[-1]):
        cfg.notes.append(f"it announces {announced} samples, but the data hold {samples}, which were all read")
    try:
        with np.errstate(over="ignore", invalid="ignore"):
            rate_hz, time_s = _times(cfg, rows)
            channels = tuple(
                _channel(cfg, analog, rows.counts[:, k], rows.damaged) for k, analog in enumerate(cfg.analogs)
            )
    except ValueError as error:
        raise RecordError(f"{dat}: {error}") from None
    if filled := [channel.name for channel in channels if channel.filler is not None]:
        cfg.notes.append(f"{_nines(cfg)[1]} is taken for a missing value in {', '.join(filled[:12])}")
    form, notes = f"COMTRADE {cfg.revision} {cfg.form}", tuple(dict.fromkeys(cfg.notes))
    return Record(
        cfg.path, cfg.start_ns, rate_hz, channels, cfg.synced, time_s, form, cfg.status_channels, notes, samples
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


def _nines(cfg: Config) -> tuple[int, int]:
    """What stands for a missing value in ASCII of this revision, and in that of the others."""
    return (999_999, 99_999) if cfg.revision == 1991 else (99_999, 999_999)


def _channel(cfg: Config, analog: Analog, counts: NDArray[Any], damaged: NDArray[np.bool_] | None) -> Channel:
    values, filler = counts.astype(np.float64), None
    if damaged is not None:
        values[damaged] = math.nan
    if cfg.form == "ASCII":
        marker, other = _nines(cfg)
        if cfg.revision == 1991 or not marker < analog.most < math.inf:
            values[counts == marker] = math.nan
        if analog.most < other and (values == other).any():
            filler = other * analog.gain + analog.offset
    elif counts.dtype.kind == "i":
        values[counts == np.iinfo(counts.dtype).min] = math.nan
        if cfg.revision == 1991 and len(missing := _out_of_place(values, counts == -1)):
            values[missing] = math.nan
            cfg.notes.append("−1 is taken for a missing value where the signal is far from it")
    if counts.dtype.itemsize == 4 and _of_the_other_kind(counts, analog):
        cfg.notes.append(f"its values do not look like {cfg.form}; check the format in {cfg.path.name}")
    values = values * analog.gain + analog.offset
    values[np.isinf(values)] = math.nan
    return Channel(analog.name, analog.unit, values, analog.to_primary, analog.phase, analog.skew_s, filler)


def _of_the_other_kind(counts: NDArray[Any], analog: Analog) -> bool:
    """BINARY32 and FLOAT32 have rows of one size. An integer is a float far too small, and a float a huge integer."""
    sizes = np.abs(counts[:1000][counts[:1000] != 0].astype(np.float64))
    odd = sizes < 1e-30 if counts.dtype.kind == "f" else sizes > max(2 * analog.most, 1 << 29)
    return bool(2 * odd.sum() > len(sizes))


def _out_of_place(counts: Floats, marked: NDArray[np.bool_]) -> NDArray[np.intp]:
    """In 1991 a missing value was FFFF, which is also −1. It is a number where the signal passes near it."""
    at, rest = np.flatnonzero(marked), np.flatnonzero(~marked & np.isfinite(counts))
    if len(rest) < 2:
        return at[:0]
    near = 16 + 8 * float(np.median(np.abs(np.diff(counts[rest]))))
    return np.extract(np.abs(np.interp(at, rest, counts[rest])) > near, at)


def _times(cfg: Config, rows: Rows) -> tuple[float, Floats | None]:
    """The rate, and the times if they are uneven. Stated rates rule, but the stamps show where recording paused."""
    rates, lasts = np.array(cfg.rates).T
    stamped_s = np.diff(rows.stamps) * cfg.tick_s
    if not rates.all():
        if not (stamped_s >= 0).all():
            raise ValueError(
                f"sample {np.argmin(stamped_s >= 0) + 2}: the time stamp is missing or goes back, and no rate is stated"
            )
        cfg.notes += [cfg.tick_doubt] * bool(cfg.tick_doubt)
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
    # A row that is there twice would move the rest in time.
    if (numbered == 1).sum() > 0.9 * len(numbered) and (again := (numbered == 0) & ~(stamped_s > 0)).any():
        cfg.notes.append(f"{again.sum()} rows repeat the row before, the first at row {again.argmax() + 2}")
        steps_s[again] = 0
    if not len(steps_s) or (np.ptp(steps_s) == 0 and steps_s[0] * rates.max() < 1.000001):
        return float(rates.max()), None
    if not steps_s.sum() <= MAX_SPAN_S:
        raise ValueError(f"its times span {steps_s.sum():g} s, and the limit is {MAX_SPAN_S:g} s")
    return float(rates.max()), np.concatenate([[0], np.cumsum(steps_s)])
