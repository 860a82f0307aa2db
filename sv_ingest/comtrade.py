"""COMTRADE (IEEE C37.111) records of one sample rate: a .cfg file and its .dat file."""

import codecs
import math
import re
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sv_ingest.record import Channel, Record, RecordError

MAX_CFG_BYTES = 4 << 20
MAX_DAT_BYTES = 1 << 30

_BINARY = {"BINARY": "<i2", "BINARY32": "<i4", "FLOAT32": "<f4"}
_WORST_SYNCED_QUALITY = 4
"""The time quality code for a clock within 1 µs of UTC."""


class _Analog(NamedTuple):
    name: str
    unit: str
    gain: float
    offset: float
    to_primary: float


class _Lines:
    """The lines of a .cfg file, with errors that say where."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.lines = re.split("\r\n|\r|\n", _text(_read(path, MAX_CFG_BYTES)))
        self.at = 0

    @property
    def ended(self) -> bool:
        return self.at >= len(self.lines)

    def error(self, cause: str) -> RecordError:
        return RecordError(f"{self.path}: line {self.at}: {cause}")

    def fields(self, what: str, least: int = 1) -> list[str]:
        self.at += 1
        if self.at > len(self.lines):
            raise self.error(f"the file ends before {what}")
        fields = [field.strip() for field in self.lines[self.at - 1].split(",")]
        if len(fields) < least:
            raise self.error(f"expected {what}, with {least} comma-separated fields")
        return fields

    def number(self, text: str, what: str) -> float:
        try:
            if math.isfinite(value := float(text)):
                return value
        except ValueError:
            pass
        raise self.error(f"{what} is {text[:40]!r}, not a number")


def read_comtrade(path: Path) -> Record:
    """Reads the record that `path`, its .cfg or its .dat file, belongs to."""
    if path.suffix.lower() not in (".cfg", ".dat"):
        raise RecordError(f"{path}: not a COMTRADE record: give its .cfg file")
    cfg = _Lines(_beside(path, ".cfg"))
    revision = [*cfg.fields("the station name"), "", ""][2]
    counts = cfg.fields("the channel counts", 3)
    analogs, digitals = (int(cfg.number(text.rstrip("AaDd"), "a channel count")) for text in counts[1:3])
    if analogs < 1 or digitals < 0:
        raise cfg.error("the record has no analog channel")
    channels = [_analog(cfg) for _ in range(analogs)]
    for _ in range(digitals):
        cfg.fields("a status channel")
    cfg.fields("the line frequency")
    rate_hz, samples = _rate(cfg)
    start_ns = _time(cfg, month_first=revision in ("", "1991"))
    cfg.fields("the trigger time")
    form = cfg.fields("the data format")[0].upper()
    if form != "ASCII" and form not in _BINARY:
        raise cfg.error(f"the data format {form[:20]!r} is not ASCII, BINARY, BINARY32 or FLOAT32")
    zone_ns, synced = _clock(cfg)

    dat = _beside(path, ".dat")
    raw = _ascii(dat, analogs) if form == "ASCII" else _binary(dat, _BINARY[form], analogs, digitals)
    if len(raw) < samples:
        raise RecordError(f"{dat}: holds {len(raw)} samples, but {cfg.path.name} announces {samples}")
    scaled = (
        Channel(c.name, c.unit, raw[:samples, k] * c.gain + c.offset, c.to_primary) for k, c in enumerate(channels)
    )
    return Record(cfg.path, start_ns - zone_ns, rate_hz, tuple(scaled), synced)


def _beside(path: Path, suffix: str) -> Path:
    if path.suffix.lower() == suffix:
        return path
    upper = path.with_suffix(suffix.upper())
    return upper if upper.exists() else path.with_suffix(suffix)


def _read(path: Path, limit: int) -> bytes:
    try:
        if path.stat().st_size > limit:
            raise RecordError(f"{path}: larger than the limit of {limit >> 20} MiB")
        return path.read_bytes()
    except OSError as error:
        raise RecordError(f"{path}: {error.strerror}") from None


def _text(raw: bytes) -> str:
    # Only names can hold other than ASCII, so a legacy code page spoils no number.
    encoding = "utf-16" if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig"
    return raw.decode(encoding, errors="replace").rstrip("\x1a\x00 \t\r\n")


def _analog(cfg: _Lines) -> _Analog:
    f = cfg.fields("an analog channel", 7)
    to_primary = 1.0
    if len(f) > 12 and f[12].upper() == "S":
        primary, secondary = cfg.number(f[10], "the primary rating"), cfg.number(f[11], "the secondary rating")
        if not primary or not secondary:
            raise cfg.error("secondary values need a primary and a secondary rating that are not 0")
        to_primary = primary / secondary
    return _Analog(f[1], f[4], cfg.number(f[5], "the multiplier"), cfg.number(f[6] or "0", "the offset"), to_primary)


def _rate(cfg: _Lines) -> tuple[float, int]:
    rates, last = set(), 0
    for _ in range(max(1, int(cfg.number(cfg.fields("the number of rates")[0], "the number of rates")))):
        rate, end = cfg.fields("a sample rate and its last sample", 2)[:2]
        rates.add(cfg.number(rate, "the sample rate"))
        last = int(cfg.number(end, "the last sample number"))
    if len(rates) > 1 or min(rates) < 1:
        raise cfg.error("the record must have one fixed sample rate")
    if last < 1:
        raise cfg.error("the record has no samples")
    return rates.pop(), last


def _time(cfg: _Lines, month_first: bool) -> int:
    text = ",".join(cfg.fields("the start time", 2)[:2])
    form = "mm/dd/yy" if month_first else "dd/mm/yyyy"
    error = cfg.error(f"the start time {text[:40]!r} is not a time of 1970 to 2200 in the form {form},hh:mm:ss.ssssss")
    if not (match := re.fullmatch(r"(\d\d?)/(\d\d?)/(\d{2,4}),(\d\d?):(\d\d?):(\d\d?)(?:\.(\d{0,18}))?", text)):
        raise error
    day, month, year, hour, minute, second = map(int, match.groups()[:6])
    if month_first:
        day, month = month, day
    if year < 100:
        year += 2000 if year < 70 else 1900
    try:
        whole = datetime(year, month, day, hour, minute, second, tzinfo=UTC)
    except ValueError:
        raise error from None
    if not 1970 <= year <= 2200:
        raise error
    return int(whole.timestamp()) * 10**9 + int((match[7] or "").ljust(9, "0")[:9])


def _clock(cfg: _Lines) -> tuple[int, bool]:
    """The offset of the time stamps from UTC, and whether the clock was locked. Only 2013 files say."""
    cfg.at += 1  # the time stamp multiplier, which a fixed rate makes needless
    if cfg.ended:
        return 0, True
    code = cfg.fields("the time zone")[0] or "0"
    if not (zone := re.fullmatch(r"([+-]?)(\d\d?)(?:h(\d\d?)?)?", code, re.IGNORECASE)):
        raise cfg.error(f"the time zone {code[:20]!r} is not of the form -5 or +5h30")
    zone_ns = (int(zone[2]) * 60 + int(zone[3] or 0)) * 60 * 10**9 * (-1 if zone[1] == "-" else 1)
    quality = "0" if cfg.ended else cfg.fields("the time quality")[0] or "0"
    return zone_ns, quality.isdecimal() and int(quality[:2]) <= _WORST_SYNCED_QUALITY


def _row(number: str, analogs: int, digitals: int) -> np.dtype[Any]:
    words = -(-digitals // 16)
    return np.dtype([("number", "<u4"), ("stamp", "<u4"), ("analog", number, (analogs,)), ("status", "<u2", (words,))])


def _binary(path: Path, number: str, analogs: int, digitals: int) -> NDArray[np.float64]:
    data, row = _read(path, MAX_DAT_BYTES), _row(number, analogs, digitals)
    counts = np.frombuffer(data, row, len(data) // row.itemsize)["analog"]
    values: NDArray[np.float64] = counts.astype(np.float64)
    if counts.dtype.kind == "i":
        values[counts == np.iinfo(counts.dtype).min] = np.nan
    return values


def _ascii(path: Path, analogs: int) -> NDArray[np.float64]:
    rows = []
    for number, line in enumerate(_text(_read(path, MAX_DAT_BYTES)).splitlines(), 1):
        if not line.strip():
            continue
        fields = line.split(",")[2 : 2 + analogs]
        if len(fields) < analogs:
            raise RecordError(f"{path}: line {number}: {len(fields)} analog values, expected {analogs}")
        try:
            rows.append([math.nan if field.strip() in ("", "99999") else float(field) for field in fields])
        except ValueError as error:
            raise RecordError(f"{path}: line {number}: {error}") from None
    return np.array(rows, dtype=np.float64).reshape(-1, analogs)
