"""Watches the key files, and finds the alarms of modes, redundant paths and signed links."""

import time
from collections.abc import Callable, Collection, Iterator
from pathlib import Path

from ied.files import InputError
from ied.keys import read_keys
from ied.live.channel import Json, Rekey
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


def conditions(status: Json) -> Iterator[tuple[str, str]]:
    if status["sim"]:
        yield "sim", "Sim is set: simulated data will replace the real"
    for terminal in status["terminals"]:
        name = terminal["name"]
        if terminal["behaviour"] != "on":
            yield f"mode:{name}", f"{name} is {terminal['behaviour']}: it gives no real order"
        for source in ("peer", "plant"):
            if terminal[source] and terminal[source]["alive"] and (why := terminal[source]["ignored"]):
                yield f"{source}-data:{name}", f"the {source} of {name} sends {why} data, which is not acted on"
    for link in (link for links in status["links"].values() for link in links):
        for lan, path in zip("AB", link.get("paths", ()), strict=False):
            if not path["alive"]:
                yield f"path:{path['interface']}", f"LAN {lan} of {link['link']} has failed, so it has no redundancy"
