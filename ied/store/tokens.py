"""Who may do what. Only a token's hash is kept."""

import hashlib
import secrets
import time
from enum import StrEnum
from typing import NamedTuple

from ied.files import InputError
from ied.store.database import Database, rfc3339


class Role(StrEnum):
    """Each may do all that those before it may."""

    VIEWER = "viewer"
    OPERATOR = "operator"
    ENGINEER = "engineer"


class Actor(NamedTuple):
    name: str
    role: Role | None
    source: str
    """The way in, and the address."""

    def may(self, role: Role) -> bool:
        return self.role is not None and list(Role).index(self.role) >= list(Role).index(role)


class Tokens:
    def __init__(self, database: Database) -> None:
        self._database = database

    def create(self, name: str, role: Role) -> str:
        if not 0 < len(name) <= 64 or not name.isprintable():
            raise InputError("a token's name has 1 to 64 printable characters")
        token = f"ied_{secrets.token_urlsafe(32)}"
        with self._database.transaction() as db:
            row = name, role, _digest(token), time.time_ns()
            if not db.execute("INSERT OR IGNORE INTO tokens VALUES (?, ?, ?, ?)", row).rowcount:
                raise InputError(f"there is a token named {name!r} already: revoke it first")
        return token

    def revoke(self, name: str) -> None:
        with self._database.transaction() as db:
            if not (name.isprintable() and db.execute("DELETE FROM tokens WHERE name = ?", [name]).rowcount):
                raise InputError(f"there is no token named {name!r}")

    def listed(self) -> list[tuple[str, str, str | None]]:
        rows = self._database.rows("SELECT * FROM tokens ORDER BY name")
        return [(row["name"], row["role"], rfc3339(row["time_ns"])) for row in rows]

    def holder(self, token: str, source: str) -> Actor | None:
        rows = self._database.rows("SELECT name, role FROM tokens WHERE digest = ?", [_digest(token)])
        return Actor(rows[0]["name"], Role(rows[0]["role"]), source) if rows else None


def _digest(token: str) -> bytes:
    # 256 random bits cannot be guessed, so a slow or salted hash would add nothing.
    return hashlib.sha256(token.encode()).digest()
