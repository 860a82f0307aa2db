"""Disturbance records: cut from the ring, marked with what the elements did, and kept within a size."""

import json
import os
import shutil
import time
from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

import numpy as np
import tomli_w
from numpy.typing import NDArray

from ied.config.station import Bay, Station
from ied.datasets.plant import LEVELS, WITHDRAWN_IN
from ied.live.ring import Ring
from ied.store.database import Database, StorageError, nanoseconds, rfc3339
from ied.store.journal import Entry, Filter, Journal, Json
from sv_ingest.block import Block
from sv_ingest.records.comtrade_writer import write_comtrade

SUFFIXES = (".cfg", ".dat", ".toml")
"""The last holds the settings that were in force."""

_QUIET_S = 0.5
"""A record is closed early when no sample has come for this long."""
_LONGEST_GAP_S = 0.2
_MOST_EVENTS = 5000


class Shelf:
    """The files, and their rows in the database."""

    def __init__(self, station: Station, database: Database, journal: Journal) -> None:
        self._station, self._database, self._journal = station, database, journal
        self.folder = database.records
        self.problem: str | None = None
        """Why the last record was not kept."""

    @property
    def free_mb(self) -> float:
        try:
            return shutil.disk_usage(self.folder.parent).free / 1e6
        except OSError:
            return 0.0

    def path(self, number: int) -> Path:
        return self.folder / f"{number:06d}.cfg"

    def keep(self, bay: Bay, block: Block, trigger_ns: int, elements: Iterable[str]) -> None:
        name, rate_hz = bay.terminal.name, bay.terminal.sv.rate_hz
        start_ns, end_ns = int(block.time_ns[0]), int(block.time_ns[-1])
        draft = self.folder / "draft.cfg"
        try:
            if self.free_mb < self._station.storage.reserve_mb:
                raise StorageError("the disk is full")
            standing = self._journal.events(Filter(("order", "progress"), name, until_ns=start_ns - 1))
            events = self._journal.events(Filter((), name, start_ns, end_ns, after=0, limit=_MOST_EVENTS))
            digitals = _digitals(block.time_ns, standing[::-1] + events, elements, bay.line.conductors)
            self.folder.mkdir(exist_ok=True)
            title = f"{self._station.name} {name}"
            write_comtrade(draft, block, bay.channels, rate_hz, title, bay.line.frequency_hz, trigger_ns, digitals)
            settings = tomli_w.dumps(bay.settings.model_dump(mode="json", exclude_none=True))
            draft.with_suffix(".toml").write_text(f"# hvdc-ied settings, format 1\n{settings}", encoding="utf-8")
            size = sum(_flush(draft.with_suffix(suffix)) for suffix in SUFFIXES)
            body = {"start": rfc3339(start_ns), "end": rfc3339(end_ns), "samples": len(block.time_ns)}
            row = trigger_ns, name, start_ns, end_ns, size, json.dumps(body | {"rate_hz": rate_hz})
            with self._database.transaction() as db:
                # Files first: if this is cut short, the number is given out again and they are replaced.
                number = db.execute("INSERT INTO records VALUES (NULL, ?, ?, ?, ?, ?, ?)", row).lastrowid or 0
                for suffix in SUFFIXES:
                    draft.with_suffix(suffix).replace(self.path(number).with_suffix(suffix))
                _flush(self.folder)
                self._journal.store(Entry(end_ns, name, "record", f"record {number} kept", {"record": number}))
            self._prune(number)
            self.problem = None
        except (OSError, StorageError) as error:
            self.problem = f"a record of {name} was lost: {getattr(error, 'strerror', error)}"
            with suppress(OSError):
                _remove(draft)

    def _prune(self, newest: int) -> None:
        sizes = "SELECT id, sum(bytes) OVER (ORDER BY id DESC) AS total FROM records"
        limit = self._station.storage.records_mb * 1e6
        for (number,) in self._database.rows(f"SELECT id FROM ({sizes}) WHERE total > ? AND id < ?", (limit, newest)):
            with self._database.transaction() as db:
                db.execute("DELETE FROM records WHERE id = ?", [number])
                _remove(self.path(number))


class Recorder:
    """Of one terminal. Each trigger extends the record under way, so that a whole sequence is in one."""

    def __init__(self, ring: Ring, rate_hz: int, pre_fault_ms: float) -> None:
        self._ring, self._rate_hz = ring, rate_hz
        self._before = round(pre_fault_ms * rate_hz / 1e3)
        self._seen = ring.count, time.monotonic()
        self._closed: list[tuple[Block, int]] = []

    def trigger(self, sample: int, after_ms: float) -> None:
        wanted, longest = self._ring.wanted, self._ring.held * 5 // 8
        stop = sample + round(after_ms * self._rate_hz / 1e3)
        if wanted[2] and (sample > wanted[2] or stop > wanted[0] + longest):
            self._close()
        first, trigger = wanted[:2] if wanted[2] else (sample - self._before, sample)
        wanted[:] = first, trigger, min(max(stop, wanted[2]), first + longest)

    def finished(self, now: bool = False) -> list[tuple[Block, int]]:
        """The samples and the trigger time of each record that is complete."""
        count, stop = self._ring.count, self._ring.wanted[2]
        if count != self._seen[0]:
            self._seen = count, time.monotonic()
        if stop and (now or count >= stop or time.monotonic() - self._seen[1] > _QUIET_S):
            self._close()
        closed, self._closed = self._closed, []
        return closed

    def _close(self) -> None:
        first, trigger, stop = self._ring.wanted.tolist()
        self._ring.wanted[2] = 0
        first, block = self._ring.read(first, stop)
        if len(block.time_ns):
            at = min(max(trigger - first, 0), len(block.time_ns) - 1)
            self._closed.append((_evenly(block, at, self._rate_hz, self._ring.held), int(block.time_ns[at])))


def _evenly(block: Block, at: int, rate_hz: int, most: int) -> Block:
    """The run around sample `at` in which the clock did not jump, with each lost sample marked as not valid."""
    places = np.rint((block.time_ns - block.time_ns[at]) * (rate_hz / 1e9)).astype(np.int64)
    steps = np.diff(places)
    jumps = np.flatnonzero((steps < 1) | (steps > _LONGEST_GAP_S * rate_hz) | (np.abs(places[1:]) > most)) + 1
    first, stop = jumps[jumps <= at].max(initial=0), jumps[jumps > at].min(initial=len(places))
    block, places = block.cut(first, stop), places[first:stop] - places[first]
    count = int(places[-1]) + 1
    time_ns = block.time_ns[0] + np.rint(np.arange(count) * (1e9 / rate_hz)).astype(np.int64)
    even = Block(time_ns, np.zeros((count, block.values.shape[1])), np.zeros(count, bool), np.ones(count, bool))
    even.time_ns[places], even.values[places], even.valid[places], even.synced[places] = block
    return even


def _digitals(
    time_ns: NDArray[np.int64], events: list[Json], elements: Iterable[str], conductors: Iterable[str]
) -> dict[str, NDArray[np.bool_]]:
    """Orders are the levels that GOOSE carries. An element stays up until it resets or a pole is reclosed."""
    kinds = ("trip", "reclose", "lockout")
    orders = {f"{kind.upper()} {pole}": np.zeros(len(time_ns), bool) for kind in kinds for pole in conductors}
    picked = defaultdict(lambda: np.zeros(len(time_ns), bool), {n: np.zeros(len(time_ns), bool) for n in elements})
    for event in events:
        data, at = event["data"], time_ns.searchsorted(nanoseconds(event["time"]))
        if event["type"] == "finding" and data["outcome"] in ("started", "operated", "reset"):
            picked[data["element"]][at:] = data["outcome"] != "reset"
        elif event["type"] == "order" and (levels := LEVELS.get(data["kind"])):
            for pole in data["poles"]:
                for kind, level in zip(kinds, levels, strict=True):
                    orders.get(f"{kind.upper()} {pole}", np.empty(0, bool))[at:] = level
            for element in picked if data["kind"] == "reclose" else ():
                picked[element][at:] = False
        elif event["type"] == "progress" and data["state"] in WITHDRAWN_IN:
            for kind in kinds:
                orders.get(f"{kind.upper()} {data['pole']}", np.empty(0, bool))[at:] = False
    return orders | picked


def _flush(path: Path) -> int:
    """Returns its size."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
        return os.fstat(descriptor).st_size
    finally:
        os.close(descriptor)


def _remove(path: Path) -> None:
    for suffix in SUFFIXES:
        path.with_suffix(suffix).unlink(missing_ok=True)
