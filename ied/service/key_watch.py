"""Watches the key files."""

import time
from collections.abc import Callable, Collection
from pathlib import Path

from ied.config.keys import read_keys
from ied.files import InputError
from ied.live.channel import Rekey
from process_bus.signing import Key

_LOOK_S = 1


class KeyWatch:
    """Passes changed keys on, since the protection process may not touch the disk. A bad file changes nothing."""

    def __init__(self, files: Collection[Path]) -> None:
        self._files, self._looked_s = files, 0.0
        self._keys: dict[Path, tuple[Key, ...]] = {}
        self._given: object = None
        self.problem: str | None = None

    def look(self, protection_pid: int, give: Callable[[Rekey], None]) -> None:
        if not self._files or time.monotonic() - self._looked_s < _LOOK_S:
            return
        self._looked_s, problem = time.monotonic(), None
        for file in self._files:
            try:
                self._keys[file] = read_keys(file)
            except InputError as error:
                problem = f"the keys were not renewed: {error}"
        self.problem = problem
        if self._given != (protection_pid, self._keys):
            give(Rekey(self._keys))
            self._given = protection_pid, dict(self._keys)
