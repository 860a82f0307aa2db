"""The database's copy of the protection process's latches, from which the next start of the station takes them."""

from dataclasses import asdict, fields

from ied.live.latches import Latched, Shared
from ied.store.database import Database


def stored_latches(database: Database) -> Latched:
    found = {each.name: database.get(each.name) for each in fields(Latched)}
    return Latched(**{name: value for name, value in found.items() if value is not None})


class LatchStore:
    def __init__(self, database: Database, shared: Shared[Latched]) -> None:
        self._database, self._shared, self._copied = database, shared, 0

    def copy(self) -> None:
        """Stores them if they have changed. Raises StorageError, and then the next call tries again."""
        if self._copied == self._shared.writes:
            return
        with self._database.transaction():  # Read within it, so that no thread stores older ones over newer.
            writes, latched = self._shared.writes, self._shared.read()
            stored = asdict(stored_latches(self._database))
            for name, value in asdict(latched).items():
                if value != stored[name]:
                    self._database.put(name, value)
        self._copied = writes
