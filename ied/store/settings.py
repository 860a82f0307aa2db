"""Setting groups and their history. A group holds changes, laid over the station file, laid over the line."""

import json
import time
import zlib
from copy import deepcopy
from typing import Any, NamedTuple

from pydantic import ValidationError

from ied.config.station import Bay
from ied.files import explain
from ied.store.database import Database, rfc3339
from logic.settings import Settings, derive, model_of, system_of

GROUPS = 8
KEPT_REVISIONS = 1000

Changes = dict[str, dict[str, dict[str, Any]]]
"""By terminal, section and setting."""


class Document(NamedTuple):
    """All that has been set. Every revision stores one."""

    active_group: int
    groups: list[Changes]

    def patched(self, group: int, patch: Changes, active_group: int | None) -> "Document":
        """A value of None takes a change back."""
        groups = deepcopy(self.groups)
        for terminal, sections in patch.items():
            for section, values in sections.items():
                table = groups[group - 1].setdefault(terminal, {}).setdefault(section, {})
                table.update(values)
                for name in [name for name, value in values.items() if value is None]:
                    del table[name]
                if not table:
                    del groups[group - 1][terminal][section]
        return Document(active_group or self.active_group, [{k: v for k, v in g.items() if v} for g in groups])


_UNCHANGED = Document(1, [{} for _ in range(GROUPS)])


class SettingsBook:
    def __init__(self, database: Database, bays: tuple[Bay, ...]) -> None:
        self._database, self._filed = database, {bay.terminal.name: bay for bay in bays}
        self.revision: int = database.rows("SELECT coalesce(max(revision), 0) FROM settings")[0][0]
        self.document = self.document_of(self.revision) or _UNCHANGED
        self.bays = self.resolve(self.document)

    @property
    def etag(self) -> str:
        """It also changes with the station file."""
        filed = "".join(bay.settings.model_dump_json() for bay in self._filed.values())
        return f'"{self.revision}-{zlib.crc32(filed.encode()):08x}"'

    def document_of(self, revision: int) -> Document | None:
        rows = self._database.rows("SELECT document FROM settings WHERE revision = ?", [revision])
        return Document(**json.loads(rows[0][0])) if rows else None if revision else _UNCHANGED

    def resolve(self, document: Document, group: int | None = None) -> tuple[Bay, ...]:
        """Changes that no longer fit, after an edit of the files, are left out whole; `problems` tells."""
        changes = document.groups[(group or document.active_group) - 1]
        return tuple(self._apply(name, changes.get(name, {}))[0] for name in self._filed)

    def problems(self, document: Document, group: int | None = None) -> list[str]:
        changes = document.groups[(group or document.active_group) - 1]
        return [problem for name in self._filed if (problem := self._apply(name, changes.get(name, {}))[1])]

    def differences(self, document: Document) -> list[dict[str, Any]]:
        """From what is stored now, in the values that the relays would use."""
        found: list[dict[str, Any]] = []
        if document.active_group != self.document.active_group:
            switch = {"setting": "active_group", "old": self.document.active_group, "new": document.active_group}
            found.append({"group": None, "terminal": None, **switch})
        for group in range(1, GROUPS + 1):
            if document.groups[group - 1] != self.document.groups[group - 1]:
                for old, new in zip(self.resolve(self.document, group), self.resolve(document, group), strict=True):
                    was, where = _flat(old.settings), {"group": group, "terminal": old.terminal.name}
                    changed = {name: value for name, value in _flat(new.settings).items() if value != was[name]}
                    found += [where | {"setting": name, "old": was[name], "new": now} for name, now in changed.items()]
        return found

    def store(self, document: Document, note: dict[str, Any]) -> None:
        """Call `adopt` once the transaction that holds this has ended."""
        row = self.revision + 1, time.time_ns(), json.dumps(note), json.dumps(document._asdict())
        with self._database.transaction() as db:
            db.execute("INSERT INTO settings VALUES (?, ?, ?, ?)", row)
            db.execute("DELETE FROM settings WHERE revision <= ?", [row[0] - KEPT_REVISIONS])

    def adopt(self, document: Document) -> None:
        self.bays, self.document, self.revision = self.resolve(document), document, self.revision + 1

    def history(self, before: int | None, limit: int) -> list[dict[str, Any]]:
        query = "SELECT * FROM settings WHERE revision < ? ORDER BY revision DESC LIMIT ?"
        rows = self._database.rows(query, [before or self.revision + 1, limit])
        return [{"revision": r["revision"], "time": rfc3339(r["time_ns"]), **json.loads(r["body"])} for r in rows]

    def _apply(self, name: str, changes: dict[str, dict[str, Any]]) -> tuple[Bay, str | None]:
        terminal, line, _ = filed = self._filed[name]
        if not changes:
            return filed, None
        merged = terminal.settings | {key: terminal.settings.get(key, {}) | table for key, table in changes.items()}
        try:
            settings = derive(line, terminal.end, terminal.sv.rate_hz, merged)
            # Left alone, pydantic would take true for 1 and "no" for false.
            given = settings.model_dump()
            for key, table in changes.items():
                given[key] |= {k: tuple(value) if isinstance(value, list) else value for k, value in table.items()}
            type(settings).model_validate(given, strict=True)
        except ValidationError as error:
            return filed, f"{name}: {explain(error, model_of(system_of(line).name))}"
        except ValueError as error:
            return filed, f"{name}: {error}"
        return filed._replace(settings=settings), None


def _flat(settings: Settings) -> dict[str, Any]:
    tables = settings.model_dump(mode="json")
    return {f"{section}.{name}": value for section, table in tables.items() for name, value in table.items()}
