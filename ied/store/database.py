"""The station's SQLite file: its schema, and transactions that any thread may use."""

import errno
import json
import os
import re
import sqlite3
import threading
import zlib
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from ied.config.station import Station
from ied.files import InputError
from ied.store.salvage import salvage

_STEPS = (
    """
    CREATE TABLE state (key TEXT PRIMARY KEY, value TEXT NOT NULL);
    CREATE TABLE tokens (name TEXT PRIMARY KEY, role TEXT NOT NULL, digest BLOB NOT NULL UNIQUE, time_ns INTEGER);
    CREATE TABLE settings (revision INTEGER PRIMARY KEY, time_ns INTEGER NOT NULL, body TEXT NOT NULL, document TEXT);
    CREATE TABLE events (
        id INTEGER PRIMARY KEY AUTOINCREMENT, time_ns INTEGER NOT NULL, terminal TEXT, type TEXT NOT NULL,
        text TEXT NOT NULL, body TEXT NOT NULL);
    CREATE INDEX events_of_type ON events (type, id);
    CREATE INDEX events_in_time ON events (time_ns);
    CREATE TABLE faults (
        id INTEGER PRIMARY KEY AUTOINCREMENT, time_ns INTEGER NOT NULL, terminal TEXT NOT NULL,
        run INTEGER NOT NULL, number INTEGER NOT NULL, body TEXT NOT NULL, UNIQUE (run, terminal, number));
    CREATE TABLE records (
        id INTEGER PRIMARY KEY AUTOINCREMENT, time_ns INTEGER NOT NULL, terminal TEXT NOT NULL,
        start_ns INTEGER NOT NULL, end_ns INTEGER NOT NULL, bytes INTEGER NOT NULL, body TEXT NOT NULL);
    CREATE INDEX records_in_time ON records (terminal, end_ns)
    """,
)
"""Step k takes the schema from version k to k + 1. Add a step; never edit one."""

_DAMAGE = sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB
_MISHAPS = sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR, *_DAMAGE


class StorageError(Exception):
    """Nothing was stored."""


def rfc3339(time_ns: int | None) -> str | None:
    if time_ns is None:
        return None
    seconds, fraction = divmod(time_ns, 10**9)
    return f"{datetime.fromtimestamp(seconds, UTC):%Y-%m-%dT%H:%M:%S}.{fraction:09d}Z"


def nanoseconds(stamp: str) -> int:
    """The inverse of `rfc3339`."""
    return int(datetime.fromisoformat(f"{stamp[:19]}Z").timestamp()) * 10**9 + int(stamp[20:29])


def file_name(name: str) -> str:
    """Safe on any file system, and different for different names."""
    safe = re.sub(r"[^\w-]|^-", "_", name, flags=re.ASCII)
    return name if safe == name else f"{safe}-{zlib.crc32(name.encode()):08x}"


def database_path(station: Station) -> Path:
    """Named after the station, so that two can share a folder."""
    return station.data_dir / f"{file_name(station.name)}.sqlite"


def _connect(name: str) -> sqlite3.Connection:
    db = sqlite3.connect(name, isolation_level=None, check_same_thread=False)
    db.row_factory = sqlite3.Row
    # With a write-ahead log, even reading needs room on the disk.
    db.execute("PRAGMA journal_mode = TRUNCATE")
    db.execute("PRAGMA synchronous = FULL")
    found = db.execute("PRAGMA user_version").fetchone()[0]
    if found > len(_STEPS):
        raise InputError(f"{name}: its schema is version {found}, and this program knows {len(_STEPS)}")
    for version, step in enumerate(_STEPS[found:], found + 1):
        db.executescript(f"BEGIN; {step}; PRAGMA user_version = {version}; COMMIT")
    return db


class Database:
    """A full disk or a damaged file must not keep protection from starting: it then holds nothing, and says why."""

    version = len(_STEPS)

    def __init__(self, station: Station) -> None:
        self.path = database_path(station)
        self.unusable: str | None = None
        self.records = self.path.with_name(f"{self.path.stem}-records")
        self._aside, self._damaged = self.path.with_suffix(".damaged"), False
        self._lock = threading.RLock()
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            self._open(str(self.path))
        except (OSError, sqlite3.Error) as error:
            if isinstance(error, OSError) and error.errno not in (errno.ENOSPC, errno.EDQUOT):
                raise InputError(f"data_dir: {self.path.parent}: {error.strerror}") from None
            if isinstance(error, sqlite3.Error) and error.sqlite_errorcode & 0xFF not in _MISHAPS:
                raise InputError(f"data_dir: {self.path}: {error}") from None
            self._open(":memory:")
            self.unusable = f"{self._failed(error)}; mend that and restart the station"

    @property
    def salvaged(self) -> str | None:
        """What a user must know, for as long as a damaged file lies aside."""
        if not os.path.exists(self._aside):
            return None
        return f"{self.path.name} was damaged and has been rebuilt: check the settings, then remove {self._aside.name}"

    def mend(self) -> None:
        """If damage has shown, puts the file aside and goes on with what can be read of it. Only one may lie aside."""
        if not self._damaged:
            return
        draft = self.path.with_suffix(".draft")
        with self._lock, suppress(OSError, sqlite3.Error):
            self._damaged = False
            if not self.salvaged:
                draft.unlink(missing_ok=True)
                with closing(_connect(str(draft))) as new, closing(sqlite3.connect(self.path)) as old:
                    salvage(old, new, self.records)
                os.link(self.path, self._aside)  # So that there is no moment without a file of the usual name.
                draft.replace(self.path)
                self._connection.close()
                self._open(str(self.path))
                self.unusable = None

    def _failed(self, error: Exception) -> StorageError:
        self._damaged |= getattr(error, "sqlite_errorcode", 0) & 0xFF in _DAMAGE
        return StorageError(f"{self.path.name}: {error}")

    def _open(self, name: str) -> None:
        self._connection = db = _connect(name)
        # What the processes read as they start: damage there must show now.
        db.execute("SELECT * FROM state").fetchall()
        db.execute("SELECT max(id) FROM events").fetchall()
        db.execute("SELECT * FROM settings ORDER BY revision DESC LIMIT 1").fetchall()

    @contextmanager
    def transaction(self) -> Iterator[sqlite3.Connection]:
        """All of it is on the disk when the outermost one ends, or none of it and StorageError is raised."""
        if self.unusable:
            raise StorageError(self.unusable)
        with self._lock:
            db = self._connection
            if db.in_transaction:
                yield db
                return
            try:
                with db:
                    db.execute("BEGIN IMMEDIATE")
                    yield db
            except sqlite3.DatabaseError as error:
                raise self._failed(error) from None

    def rows(self, query: str, values: Sequence[Any] = ()) -> list[sqlite3.Row]:
        with self._lock:
            try:
                return self._connection.execute(query, values).fetchall()
            except sqlite3.DatabaseError as error:
                raise self._failed(error) from None

    def get(self, key: str, default: Any = None) -> Any:
        rows = self.rows("SELECT value FROM state WHERE key = ?", [key])
        return json.loads(rows[0][0]) if rows else default

    def put(self, key: str, value: Any) -> None:
        with self.transaction() as db:
            db.execute("REPLACE INTO state VALUES (?, ?)", (key, json.dumps(value)))

    def close(self) -> None:
        self._connection.close()
