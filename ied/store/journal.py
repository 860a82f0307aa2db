"""The sequence of events, and the faults and records that it speaks of."""

import json
import logging
import sqlite3
import threading
import time
from collections import Counter
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

from ied.store.database import Database, StorageError, rfc3339
from ied.store.tokens import Actor

log = logging.getLogger("ied")

Json = dict[str, Any]

MOST_WAITING = 10_000
"""Events kept in memory while they cannot be stored."""
_BATCH = 500
_FAULTS_REMEMBERED = 256
"""For the log. A fault is updated for about a second, and a station has up to 16 terminals."""
_PRUNE_EVERY = 0.01
"""A share of the events kept."""
_COVERING = """(SELECT r.id FROM records r WHERE r.terminal = t.terminal AND r.end_ns >= t.time_ns
                AND r.start_ns <= t.time_ns ORDER BY r.end_ns LIMIT 1)"""


class Entry(NamedTuple):
    time_ns: int
    terminal: str | None
    type: str
    text: str
    body: Json
    serial: list[int] | None = None
    """Of an event of the protection process: its run, and a count within it."""


class Filter(NamedTuple):
    types: Sequence[str] = ()
    terminal: str | None = None
    since_ns: int | None = None
    until_ns: int | None = None
    before: int | None = None
    after: int | None = None
    """With this, the oldest come first."""
    limit: int = 100


def from_engine(message: Json) -> Entry:
    """An event of a type that is not named here is kept and served all the same."""
    kind, body = message["type"].lower(), dict(message["body"])
    time_ns = body.pop("time_ns", None) or message["time_ns"] or time.time_ns()
    for key in [key for key in body if key.endswith("_ns")]:
        # A JSON number cannot hold nanoseconds of UTC.
        body[{"trip_ns": "trip_time"}.get(key, key.removesuffix("_ns"))] = rfc3339(body.pop(key))
    match kind:
        case "order":
            level = f" at {body['voltage_pu']:.0%}" if body["voltage_pu"] else ""
            text = f"{body['kind'].upper()} {' '.join(body['poles'])}{level}: {body['reason']}"
        case "finding":
            text = f"{body['element']} {body['outcome']}: {body['why']}"
        case "progress":
            text = f"pole {body['pole']} {body['state'].replace('_', ' ')}: {body['why']}"
        case "transient":
            text = f"transient of {body['size_pu']:.3f} pu at {body['km']:.2f} km"
        case "fault":
            body["trip"] = body["trip_time"] is not None
            where = "".join(f" at {place['km']:.2f} km" for place in body["locations"][:1])
            where = " of the busbar" if body.get("busbar") else where
            text = f"fault on {' '.join(body['faulted'])}{where}: {', '.join(body['operated'])}"
            text += f"; overruled, since {body['overruled']}" if body.get("overruled") else ""
        case _:
            text = kind
    if (behaviour := message.get("behaviour", "on")) != "on":
        text, body["behaviour"] = f"[{behaviour}] {text}", behaviour
    return Entry(time_ns, message["terminal"], kind, text, body, message["serial"])


def _news(known: Json, fault: Json) -> str:
    """What an update adds to a fault. Elements and orders have lines of their own."""
    news = []
    if fault["faulted"] != known["faulted"]:
        news.append(f"now involves {' '.join(fault['faulted'])}")
    if (place := _place(fault)) and place != _place(known):
        news.append(f"located {place}")
    if fault.get("overruled") and fault["overruled"] != known.get("overruled"):
        news.append(f"overruled, since {fault['overruled']}")
    mark = f"[{fault['behaviour']}] " if "behaviour" in fault else ""
    return f"{mark}fault {'; '.join(news)}" if news else ""


def _place(fault: Json) -> str:
    for place in fault["locations"]:
        return f"at {place['km']:.2f} km by {'both ends' if place['method'] == 'double_ended' else 'this end alone'}"
    return ""


def audited(actor: Actor, action: str, outcome: str, terminal: str | None = None, **details: Any) -> Entry:
    """Attempts with no valid token have a type of their own, so that a flood of them pushes out nothing else."""
    body = {"who": actor.name, "role": actor.role, "source": actor.source, "action": action, "outcome": outcome}
    kind = "audit" if actor.role else "intrusion"
    return Entry(time.time_ns(), terminal, kind, f"{actor.name}: {action}: {outcome}", body | details)


class Journal:
    """Nothing can be read from it before it is on the disk."""

    def __init__(self, database: Database, kept: int) -> None:
        self._database, self._kept = database, kept
        self._lock = threading.Lock()
        self._waiting: list[Entry] = []
        self._serial: list[int] = database.get("serial", [0, 0])
        self._unpruned = Counter[str]()
        self._logged: dict[tuple[int, str | None, int], Json] = {}
        """The latest faults, by run, terminal and number."""
        self.counts = Counter[str]()
        """By type, since this process started."""
        self.lost = 0
        self.problem: str | None = None

    @property
    def last_id(self) -> int:
        return int(self._database.rows("SELECT coalesce(max(id), 0) FROM events")[0][0])

    @property
    def waiting(self) -> int:
        return len(self._waiting)

    def add(self, *entries: Entry) -> None:
        """Stores them, and any that wait. If it cannot, they wait too, and findings are the first to give way."""
        with self._lock:
            for entry in entries:
                if entry.serial and entry.serial[0] == self._serial[0] and entry.serial[1] <= self._serial[1]:
                    continue  # It was stored just before the last supervisory process died.
                self._log(entry)
                self.counts[entry.type] += 1
                if self.waiting < (MOST_WAITING // 2 if entry.type in ("finding", "intrusion") else MOST_WAITING):
                    self._waiting.append(entry)
                else:
                    self.lost += 1
            try:
                while self._waiting:
                    self.store(*self._waiting[:_BATCH])
                    del self._waiting[:_BATCH]
                self.problem = None
            except StorageError as error:
                self.problem = str(error)

    def store(self, *entries: Entry) -> None:
        """Within the caller's transaction, if there is one. Raises StorageError."""
        with self._database.transaction() as db:
            for time_ns, terminal, kind, text, body, serial in entries:
                if kind == "fault" and serial:
                    body = _store_fault(db, time_ns, terminal, serial[0], body)
                row = time_ns, terminal, kind, text, json.dumps(body)
                db.execute("INSERT INTO events VALUES (NULL, ?, ?, ?, ?, ?)", row)
                self._prune(db, kind)
            if serials := [entry.serial for entry in entries if entry.serial]:
                self._database.put("serial", serials[-1])

    def events(self, wanted: Filter) -> list[Json]:
        return [
            _head(row) | {"type": row["type"], "text": row["text"], "data": json.loads(row["body"])}
            for row in self._select("events", wanted)
        ]

    def listed(self, table: Literal["events", "faults", "records"], wanted: Filter) -> list[Json]:
        """Each as one flat object, with the record that holds its time."""
        rows = self._select(table, wanted, f", {_COVERING} AS record" if table != "records" else "")
        extra = ("record",) if table != "records" else ("bytes",)
        return [_head(row) | json.loads(row["body"]) | {key: row[key] for key in extra} for row in rows]

    def one(self, table: Literal["faults", "records"], number: int) -> Json | None:
        return next(iter(self.listed(table, Filter(after=number - 1, before=number + 1))), None)

    def _log(self, entry: Entry) -> None:
        """Every update of a fault is stored, but the log tells a fault once, and then only what is new."""
        text = entry.text
        if entry.type == "fault" and entry.serial:
            key = entry.serial[0], entry.terminal, entry.body["number"]
            if known := self._logged.get(key):
                text = _news(known, entry.body)
            self._logged[key] = entry.body
            if len(self._logged) > _FAULTS_REMEMBERED:
                del self._logged[next(iter(self._logged))]
            if not text:
                return
        level = logging.WARNING if entry.type in ("order", "alarm") else logging.INFO
        log.log(level, "%s%s", f"{entry.terminal}: " if entry.terminal else "", repr(text)[1:-1])

    def _select(self, table: str, wanted: Filter, columns: str = "") -> list[sqlite3.Row]:
        tests = {
            "terminal = ?": wanted.terminal,
            "time_ns >= ?": wanted.since_ns,
            "time_ns <= ?": wanted.until_ns,
            "id < ?": wanted.before,
            "id > ?": wanted.after,
        }
        given = {test: value for test, value in tests.items() if value is not None}
        where = [*given, f"type IN ({', '.join('?' * len(wanted.types))})" if wanted.types else "1"]
        order = "DESC" if wanted.after is None else "ASC"
        query = f"SELECT *{columns} FROM {table} t WHERE {' AND '.join(where)} ORDER BY id {order} LIMIT ?"
        return self._database.rows(query, [*given.values(), *wanted.types, wanted.limit])

    def _prune(self, db: sqlite3.Connection, kind: str) -> None:
        self._unpruned[kind] -= 1
        if self._unpruned[kind] < 0:
            self._unpruned[kind] = int(self._kept * _PRUNE_EVERY)
            oldest = "SELECT id FROM events WHERE type = ?1 ORDER BY id DESC LIMIT 1 OFFSET ?2"
            db.execute(f"DELETE FROM events WHERE type = ?1 AND id <= ({oldest})", (kind, self._kept))
            db.execute("DELETE FROM faults WHERE id <= (SELECT max(id) FROM faults) - ?", [self._kept])


def _store_fault(db: sqlite3.Connection, time_ns: int, terminal: str | None, run: int, body: Json) -> Json:
    """Returns the body with the fault's id, which unlike the engine's number is never used twice."""
    body = dict(body)
    key = run, terminal, body.pop("number")
    found = db.execute("SELECT id FROM faults WHERE (run, terminal, number) = (?, ?, ?)", key).fetchone()
    if found:
        db.execute("UPDATE faults SET body = ? WHERE id = ?", (json.dumps(body), found[0]))
        return {"fault": found[0], **body}
    query = "INSERT INTO faults (run, terminal, number, time_ns, body) VALUES (?, ?, ?, ?, ?)"
    return {"fault": db.execute(query, (*key, time_ns, json.dumps(body))).lastrowid, **body}


def _head(row: sqlite3.Row) -> Json:
    return {"id": row["id"], "terminal": row["terminal"], "time": rfc3339(row["time_ns"])}
