"""What passes between the two processes: reports one way, and requests with their answers the other."""

import json
import pickle
import select
import socket
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

from pydantic_core import to_json

from ied.config.station import Bay
from ied.live.latches import Latched, Shared
from ied.live.ring import Ring
from ied.live.watchdog import Vitals
from ied.model.modes import Modes
from logic.busbar.settings import BusbarSettings
from logic.events import Command
from process_bus.signing import Key

Json = dict[str, Any]

ANSWER_S = 2
_MOST_BYTES = 1 << 18
_MOST_AT_ONCE = 200
_SO_PEEK_OFF = 42


class Retune(NamedTuple):
    revision: int
    settings: dict[str, Json]
    """By terminal, as plain tables: a pickled `Settings` would bring the code of its outside elements along."""
    busbar: BusbarSettings | None

    @classmethod
    def to(cls, revision: int, bays: Iterable[Bay], busbar: BusbarSettings | None) -> "Retune":
        return cls(revision, {bay.terminal.name: bay.settings.model_dump() for bay in bays}, busbar)


class Operate(NamedTuple):
    terminal: str
    command: Command
    poles: tuple[str, ...] | None
    reason: str


class Rekey(NamedTuple):
    keys: dict[Path, tuple[Key, ...]]


Request = Retune | Operate | Rekey | Modes


class Endpoint(NamedTuple):
    """One process's side. The launcher keeps both open, so what was sent waits through a restart."""

    reports: socket.socket
    requests: socket.socket
    rings: dict[str, Ring]
    vitals: Vitals
    latches: Shared[Latched]
    """Written by the protection process."""
    settings: Shared[Retune]
    """Written by the supervisory process: those that protection starts with."""


def endpoint_pair(rings: dict[str, Ring], latched: Latched, settings: Retune) -> tuple[Endpoint, Endpoint]:
    reports, requests = (socket.socketpair(socket.AF_UNIX, socket.SOCK_SEQPACKET) for _ in range(2))
    for each in (*reports, *requests):
        each.setblocking(False)
    shared = rings, Vitals(), Shared(latched), Shared(settings)
    return Endpoint(reports[0], requests[0], *shared), Endpoint(reports[1], requests[1], *shared)


def unarmed(terminal: Json, why: str) -> Json:
    """A terminal's status, when its relay cannot know that it is getting no samples."""
    elements = {name: element | {"blocked": why} for name, element in terminal["elements"].items()}
    return terminal | {"armed": False, "blocked": why, "elements": elements}


def plain(value: Any) -> bytes:
    """Strict JSON of dataclasses and numpy's numbers."""
    return to_json(value, inf_nan_mode="null", fallback=lambda number: number.tolist())


def tell(reports: socket.socket, message: Json) -> bool:
    """Whether there was room for it."""
    try:
        reports.send(plain(message))
    except BlockingIOError:
        return False
    return True


@contextmanager
def listen(reports: socket.socket, timeout_s: float) -> Iterator[list[Json]]:
    """The reports that wait. They leave the queue only afterwards, so a reader that is killed loses none."""
    select.select([reports], (), (), timeout_s)
    reports.setsockopt(socket.SOL_SOCKET, _SO_PEEK_OFF, 0)
    messages: list[Json] = []
    with suppress(BlockingIOError):
        while len(messages) < _MOST_AT_ONCE:
            messages.append(json.loads(reports.recv(_MOST_BYTES, socket.MSG_PEEK)))
    try:
        yield messages
    except Exception:
        _drop(reports, messages)  # Or one that cannot be read would stop every reader to come.
        raise
    _drop(reports, messages)


def _drop(reports: socket.socket, messages: list[Json]) -> None:
    for _ in messages:
        reports.recv(1)


def answer(requests: socket.socket, obey: Callable[[Request], None]) -> None:
    """Obeys one request, unless the asker has given up on it. A ValueError is the refusal."""
    with suppress(BlockingIOError):
        expires_s, request = pickle.loads(requests.recv(_MOST_BYTES))
        if time.monotonic() < expires_s:
            refusal = None
            try:
                obey(request)
            except ValueError as error:
                refusal = str(error)
            requests.send(pickle.dumps((expires_s, refusal)))


class Asker:
    def __init__(self, requests: socket.socket) -> None:
        self._socket, self._lock = requests, threading.Lock()

    def ask(self, request: Request) -> str | None:
        """The refusal, if there is one. Raises TimeoutError if protection is silent; it will then not obey later."""
        deadline_s = time.monotonic() + ANSWER_S
        expires_s = deadline_s - ANSWER_S / 4
        with self._lock, suppress(BlockingIOError):
            self._socket.send(pickle.dumps((expires_s, request)))
            while select.select([self._socket], (), (), max(0, deadline_s - time.monotonic()))[0]:
                answered: tuple[float, str | None] = pickle.loads(self._socket.recv(_MOST_BYTES))
                if answered[0] == expires_s:
                    return answered[1]
        raise TimeoutError
