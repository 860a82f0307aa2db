"""Copies what can still be read of a damaged database."""

import sqlite3
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

_COUNTED = "events", "faults", "records"


def salvage(old: sqlite3.Connection, new: sqlite3.Connection, records: Path) -> None:
    """`new` has the schema and no rows. Each table is read from both ends, as far as the damage."""
    tables = [row[0] for row in new.execute("SELECT name FROM sqlite_master WHERE type = 'table'")]
    tables.remove("sqlite_sequence")
    last_ids = [("records", int(file.stem)) for file in records.glob("*.dat") if file.stem.isdecimal()]
    last_ids += _readable(old, "SELECT name, seq FROM sqlite_sequence")
    new.execute("BEGIN")
    # An id that is given out again would replace a record's files, and hide an event from those who resume.
    for table in _COUNTED:
        last = max((number for name, number in last_ids if name == table), default=0)
        new.execute("INSERT INTO sqlite_sequence VALUES (?, ?)", (table, last))
    for table in tables:
        for order in "ASC", "DESC":
            for row in _readable(old, f"SELECT * FROM {table} ORDER BY rowid {order}"):
                new.execute(f"INSERT OR IGNORE INTO {table} VALUES ({', '.join('?' * len(row))})", row)
    new.execute("COMMIT")


def _readable(old: sqlite3.Connection, query: str) -> Iterator[tuple[Any, ...]]:
    with suppress(sqlite3.DatabaseError):
        yield from old.execute(query)
