"""Setting groups and their history. A group holds changes, laid over the station file, laid over the line."""

import json
import time
import zlib
from copy import deepcopy
from typing import Any, NamedTuple

from pydantic import ValidationError

from ied.config.station import Bay, BusbarTable
from ied.files import explain, unknown_key
from ied.store.busbar_settings import BUSBAR, STATION, laid_over
from ied.store.database import Database, rfc3339
from logic.busbar.settings import BusbarSettings
from logic.settings import SYSTEMS, Settings, derive, model_of, outside_elements

GROUPS = 8
KEPT_REVISIONS = 1000

Sections = dict[str, dict[str, Any]]
Changes = dict[str, Sections]
"""By terminal, section and setting."""


class Document(NamedTuple):
    """All that has been set. Every revision stores one."""

    active_group: int
    groups: list[Changes]

    def of_busbar(self, group: int | None = None) -> dict[str, Any]:
        return self.groups[(group or self.active_group) - 1].get(STATION, {}).get(BUSBAR, {})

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
    def __init__(self, database: Database, bays: tuple[Bay, ...], busbar: BusbarTable | None = None) -> None:
        self.filed_busbar = busbar.settings if busbar else None
        self._database, self._filed = database, {bay.terminal.name: bay for bay in bays}
        models = [*map(model_of, SYSTEMS), *(type(bay.settings) for bay in bays)]
        every = {key for model in models for key in _keys(model)}
        self._foreign = {name: every - _keys(type(bay.settings)) for name, bay in self._filed.items()}
        """The settings that only another kind of line has."""
        self.revision: int = database.rows("SELECT coalesce(max(revision), 0) FROM settings")[0][0]
        self.document = self.document_of(self.revision) or _UNCHANGED
        self.bays = self.resolve(self.document)

    @property
    def etag(self) -> str:
        """It also changes with the station file."""
        filed = "".join(bay.settings.model_dump_json() for bay in self._filed.values())
        filed += self.filed_busbar.model_dump_json() if self.filed_busbar else ""
        return f'"{self.revision}-{zlib.crc32(filed.encode()):08x}"'

    def document_of(self, revision: int) -> Document | None:
        rows = self._database.rows("SELECT document FROM settings WHERE revision = ?", [revision])
        return Document(**json.loads(rows[0][0])) if rows else None if revision else _UNCHANGED

    def resolve(self, document: Document, group: int | None = None) -> tuple[Bay, ...]:
        """Changes that no longer fit, after an edit of the files, are left out whole; `problems` tells."""
        changes = document.groups[(group or document.active_group) - 1]
        return tuple(self._apply(name, changes.get(name, {}))[0] for name in self._filed)

    def busbar(self, group: int | None = None) -> BusbarSettings | None:
        """The unit's settings, by default those in force."""
        return laid_over(self.filed_busbar, self.document.of_busbar(group))[0]

    def problems(self, document: Document, group: int | None = None) -> list[str]:
        changes = document.groups[(group or document.active_group) - 1]
        found = [self._apply(name, changes.get(name, {}))[1] for name in self._filed]
        return list(filter(None, [*found, laid_over(self.filed_busbar, document.of_busbar(group))[1]]))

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
                found += self._busbar_differences(document, group)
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

    def own(self, changes: Changes) -> Changes:
        """Without the settings of the other system, which a terminal accepts and ignores."""
        kept = {name: self._own(name, sections) for name, sections in changes.items() if name != STATION}
        return {name: sections for name, sections in kept.items() if sections}

    def unknown(self, name: str, sections: Sections, stored: Sections) -> str | None:
        """What is wrong with the keys of a change. One that is `stored` can always be taken back."""
        known = self._filed[name].settings.model_dump()
        for section, values in self._own(name, sections).items():
            for key, value in values.items():
                if key not in known.get(section, ()) and not (value is None and key in stored.get(section, ())):
                    place, word = (f"{section}.{key}", key) if section in known else (section, section)
                    return f"{name}: {place}: {unknown_key(word, known.get(section, known))}"
        return None

    def unused(self, name: str, sections: Sections) -> list[str]:
        """The stored settings of an element that is gone, or has lost them. They apply again if it comes back."""
        known, own = self._filed[name].settings.model_dump(), self._own(name, sections)
        return [f"{section}.{key}" for section in own for key in own[section] if key not in known.get(section, ())]

    def _busbar_differences(self, document: Document, group: int) -> list[dict[str, Any]]:
        old, new = self.busbar(group), laid_over(self.filed_busbar, document.of_busbar(group))[0]
        return [
            {"group": group, "terminal": None, "setting": f"{BUSBAR}.{name}", "old": getattr(old, name), "new": now}
            for name, now in new or ()
            if now != getattr(old, name)
        ]

    def _own(self, name: str, sections: Sections) -> Sections:
        foreign = self._foreign.get(name, ())
        kept = {s: {key: x for key, x in table.items() if (s, key) not in foreign} for s, table in sections.items()}
        return {section: table for section, table in kept.items() if table}

    def _apply(self, name: str, stored: Sections) -> tuple[Bay, str | None]:
        terminal, line, _ = filed = self._filed[name]
        model, known = type(filed.settings), filed.settings.model_dump()
        changes = {s: {key: x for key, x in stored.get(s, {}).items() if key in table} for s, table in known.items()}
        if not any(changes.values()):
            return filed, None
        merged = {section: terminal.settings.get(section, {}) | table for section, table in changes.items()}
        try:
            settings = derive(line, terminal.end, terminal.sv.rate_hz, merged, outside_elements(filed.settings))
            # Left alone, pydantic would take true for 1 and "no" for false.
            given = settings.model_dump()
            for key, table in changes.items():
                given[key] |= {k: tuple(value) if isinstance(value, list) else value for k, value in table.items()}
            model.model_validate(given, strict=True)
        except ValidationError as error:
            return filed, f"{name}: {explain(error, model)}"
        except ValueError as error:
            return filed, f"{name}: {error}"
        return filed._replace(settings=settings), None


def _keys(model: type[Settings]) -> set[tuple[str, str]]:
    groups: dict[str, Any] = {section: field.annotation for section, field in model.model_fields.items()}
    return {(section, key) for section, group in groups.items() for key in group.model_fields}


def _flat(settings: Settings) -> dict[str, Any]:
    tables = settings.model_dump(mode="json")
    return {f"{section}.{name}": value for section, table in tables.items() for name, value in table.items()}
