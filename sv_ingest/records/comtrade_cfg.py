"""The configuration of a COMTRADE record, as the revisions of 1991, 1999 and 2013 and their dialects write it."""

import math
import re
from contextlib import suppress
from datetime import UTC, datetime
from itertools import accumulate, pairwise
from pathlib import Path
from typing import NamedTuple

from sv_ingest.records.record import MAX_CHANNELS, MAX_VALUES, RecordError
from sv_ingest.records.timebase import MAX_RATE_HZ
from sv_ingest.text import decode, printable

FORMS = {"ASCII": "", "BINARY": "<i2", "BINARY32": "<i4", "FLOAT32": "<f4"}
_MAX_RATES = 999
_WORST_SYNCED_QUALITY = 4
"""The time quality code for a clock within 1 µs of UTC."""
_REVISIONS = {1991: 1991, 1997: 1999, 1999: 1999, 2001: 1999, 2013: 2013}
"""1997 is the draft of 1999, and 2001 the IEC's edition of it."""
_TIME = re.compile(
    r"(\d{1,4})[/.-](\d\d?)[/.-](\d{1,4})[, T]+(\d\d?):(\d\d?):(\d\d?)(?:[.,:](\d{0,18}))?(?: ?([AaPp])[Mm])?"
)


class Analog(NamedTuple):
    name: str
    phase: str
    unit: str
    gain: float
    offset: float
    skew_s: float
    most: float
    """The greatest count that the recorder says it writes."""
    to_primary: float


class Config:
    def __init__(self, path: Path, raw: bytes, first_line: int = 0) -> None:
        """`first_line` is the number of lines of the file that come before `raw`."""
        text, code_page = decode(raw)
        self.path, self._lines, self._at, self._first_line = path, text.rstrip(" \t\n\x1a").split("\n"), 0, first_line
        self.notes = [f"its text is not UTF-8, and was read as {code_page}"] if code_page else []
        station = self._fields("the station name")
        analogs, self.status_channels = self._counts()
        self.revision, self._stated = self._revision(station, analogs)
        self.analogs = [self._analog() for _ in range(analogs)]
        for _ in range(self.status_channels):
            self._fields("a status channel")
        self._fields("the line frequency")
        self.rates = self._rates()
        """Each rate, with the number of its last sample. A rate of 0 leaves it to the time stamps."""
        self.start_ns, digits = self._start()
        self._fields("the trigger time")
        self.form = self._fields("the data format")[0].upper()
        if self.form not in FORMS:
            raise self._error(f"the data format {self.form[:20]!r} is not ASCII, BINARY, BINARY32 or FLOAT32")
        multiplier = self._number(self._optional() or "1", "the time stamp multiplier") or 1.0
        self.tick_s = multiplier * (1e-9 if digits > 6 and self.revision == 2013 else 1e-6)
        unsure = digits > 6 and self.revision != 2013
        self.tick_doubt = (
            f"its start has nanoseconds, but its time stamps are taken for µs, as in {self.revision}" * unsure
        )
        zone_ns = self._zone_ns()
        self.start_ns -= zone_ns if self.start_ns else 0
        self.synced = self._locked()

    def _error(self, cause: str) -> RecordError:
        return RecordError(f"{self.path}: line {self._first_line + self._at}: {cause}")

    def _fields(self, what: str, least: int = 1) -> list[str]:
        self._at += 1
        if self._at > len(self._lines):
            raise self._error(f"the file ends before {what}")
        fields = [field.strip(' \t\0"') for field in self._lines[self._at - 1].split(",")]
        if len(fields) < least:
            raise self._error(f"expected {what}, with {least} comma-separated fields")
        return fields

    def _optional(self) -> str:
        return self._fields("")[0] if self._at < len(self._lines) else ""

    def _number(self, text: str, what: str, limit: float = math.inf) -> float:
        try:
            value = float(text.upper().replace("D", "E"))
        except ValueError:
            value = math.nan
        if not math.isfinite(value):
            raise self._error(f"{what} is {text[:40]!r}, not a number")
        if abs(value) > limit:
            raise self._error(f"{what} is {text[:40]}, and the limit is {limit:.10g}")
        return value

    def _counts(self) -> tuple[int, int]:
        texts = [text for text in self._fields("the channel counts", 2)[1:3] if text]
        counts = dict.fromkeys("AD", 0)
        for usual, text in zip("AD", texts, strict=False):
            kind = text[-1].upper() if text[-1] in "AaDd" else usual
            counts[kind] = int(self._number(text.rstrip("AaDd"), "a channel count", MAX_CHANNELS))
        if min(counts.values()) < 0 or not any(counts.values()):
            raise self._error("the record has no channel")
        return counts["A"], counts["D"]

    def _revision(self, station: list[str], analogs: int) -> tuple[int, bool]:
        """And whether the file leaves no doubt of it. 1991 names no year, and has shorter lines for its channels."""
        years = [int(year) for year in station[2:] if re.fullmatch(r"[0-9]{2}|[0-9]{4}", year)]
        years = [year + (0 if year > 99 else 1900 if year > 70 else 2000) for year in years]
        if years and years[-1] in _REVISIONS:
            return _REVISIONS[years[-1]], True
        fields = "".join(self._lines[self._at : self._at + 1]).rstrip(", \t").count(",") + 1
        revision = 1991 if fields <= (10 if analogs else 3) else 1999
        if revision == 1991 and not any(station[2:]):
            return revision, True
        if revision == 1999 and years and years[-1] > 2013:
            revision = 2013
        said = f"the unknown revision {years[-1]}" if years else "no revision"
        self.notes.append(f"it names {said}, and was read as {revision}, whose lines it has")
        return revision, False

    def _analog(self) -> Analog:
        f = self._fields("an analog channel", 7)
        while len(f) > 13 and not f[-1]:
            f.pop()
        if len(f) > 13 and f[-1].upper() in ("P", "S"):
            # Either a name holds commas or the numbers do, and then the unit would be a number.
            f[1 : len(f) - 11] = [",".join(f[1 : len(f) - 11])]
            if re.fullmatch(r"[-+\d.eE]+", f[4]):
                raise self._error("an analog channel has more than 13 fields; are its numbers written with commas?")
        f += [""] * 6
        to_primary = 1.0
        if f[12].upper() not in ("P", "S") and f[10] != f[11] and "" not in f[10:12]:
            self.notes.append("channels that have a ratio, but no P or S, are taken to hold primary values")
        if f[12].upper() == "S":
            primary, secondary = (self._number(text or "0", "a transformer's rating") for text in f[10:12])
            if primary and secondary:
                to_primary = primary / secondary
            else:
                self.notes.append(f"channel {printable(f[1])} has secondary values but no ratio; 1 is taken")
        gain, offset = self._number(f[5], "the multiplier"), self._number(f[6] or "0", "the offset")
        skew_s = self._number(f[7] or "0", "the skew in µs", 1e6) / 1e6
        most = math.inf
        with suppress(ValueError):
            most = float(f[9])
        return Analog(printable(f[1]), printable(f[2]), printable(f[4]), gain, offset, skew_s, most, to_primary)

    def _rates(self) -> list[tuple[float, int]]:
        count = int(self._number(self._fields("the number of rates")[0] or "0", "the number of rates", _MAX_RATES))
        if count < 1 and "/" in "".join(self._lines[self._at : self._at + 1]):  # The line "0,samples" is left out.
            return [(0.0, 0)]
        rates, lasts, most = [], [], MAX_VALUES // max(len(self.analogs), 1)
        for _ in range(max(count, 1)):
            rate, last = self._fields("a sample rate and its last sample", 2)[:2]
            rates.append(self._number(rate or "0", "the sample rate", MAX_RATE_HZ))
            lasts.append(int(self._number(last or "0", "the number of samples", most)))
            if lasts[-1] < 0 or not (rates[-1] == 0 or rates[-1] >= 1e-4):
                raise self._error(f"{rates[-1]:g} Hz up to sample {lasts[-1]} is not a rate and a sample number")
        if any(later < earlier for earlier, later in pairwise(lasts)):  # Some recorders count each part from 1.
            lasts = list(accumulate(lasts))
        return list(zip(rates, lasts, strict=True))

    def _start(self) -> tuple[int, int]:
        """The time, and the number of its decimals."""
        text = ",".join(self._fields("the start time")).strip(",")
        match = _TIME.fullmatch(text)
        if not (match and (dates := self._dates(match))):
            form = "mm/dd/yy" if self.revision == 1991 else "dd/mm/yyyy"
            why = f": {printable(text, 40)!r} is no date from 1970 to 2200 in the form {form},hh:mm:ss.ssssss"
            self.notes.append(f"it has no start time, so its times count from 0{why * bool(text)}")
            return 0, len(match[7] or "") if match else 0
        (swapped, whole), *others = dates.items()
        # A file that has the form of another revision's year may have its order of day and month too.
        unsure = not self._stated or (len(match[3]) == 4) == (self.revision == 1991)
        if swapped:
            self.notes.append(f"its day and month are swapped, and were read as {whole:%d %B %Y}")
        elif unsure and others and others[0][1] != whole:
            self.notes.append(f"its date was read as {whole:%d %B %Y}, but may be {others[0][1]:%d %B %Y}")
        decimals = match[7] or ""
        return (int(whole.timestamp()) + int(match[6])) * 10**9 + int(decimals.ljust(9, "0")[:9]), len(decimals)

    def _dates(self, match: re.Match[str]) -> dict[bool, datetime]:
        """What the date can be, to the minute, by whether day and month are swapped from the revision's order."""
        first, middle, last, hour, minute, second = map(int, match.groups()[:6])
        if match[8]:
            hour = hour % 12 + 12 * (match[8].upper() == "P")
        year = last + (0 if len(match[3]) > 2 else 2000 if last < 70 else 1900)
        dates = [(year, first, middle), (year, middle, first)][:: 1 if self.revision == 1991 else -1]
        found = {}
        for swapped, date in enumerate([(first, middle, last)] if len(match[1]) == 4 else dates):
            with suppress(ValueError):
                if 1970 <= date[0] <= 2200 and second <= 60:
                    found[bool(swapped)] = datetime(*date, hour, minute, tzinfo=UTC)
        return found

    def _zone_ns(self) -> int:
        """How far the times are ahead of UTC. Only 2013 files say."""
        code = self._optional()
        if zone := re.fullmatch(r"(?:UTC|GMT)?([+-]?)(\d\d?)(?:[h:]?(\d\d)|h0?)?t?", code, re.IGNORECASE):
            return (int(zone[2]) * 60 + int(zone[3] or 0)) * 60 * 10**9 * (-1 if zone[1] == "-" else 1)
        if code.upper() not in ("", "X", "Z", "UT", "UTC", "GMT"):
            self.notes.append(f"its time zone {code[:20]!r} is not of the form -5 or +5h30; UTC is taken")
        return 0

    def _locked(self) -> bool:
        code = self._optional()
        if not re.fullmatch("[0-9A-Fa-f]{1,2}", code) or int(code, 16) <= _WORST_SYNCED_QUALITY:
            return True
        self.notes.append(f"its clock was not within 1 µs of UTC (time quality {code})")
        return False
