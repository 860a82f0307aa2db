"""What passes between the two processes: reports one way, and requests with their answers the other."""

import json
import mmap
import pickle
import select
import socket
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

from pydantic_core import to_json

from ied.live.ring import Ring
from ied.modes import Modes
from logic.events import Command
from logic.settings import Settings
from process_bus.signing import Key

Json = dict[str, Any]

PROCESSES = "protection", "supervisor"
ANSWER_S = 2
_MOST_BYTES = 1 << 18
_MOST_AT_ONCE = 200
_SO_PEEK_OFF = 42


class Retune(NamedTuple):
    revision: int
    settings: dict[str, Settings]


class Operate(NamedTuple):
    terminal: str
    command: Command
    poles: tuple[str, ...] | None
    reason: str


class Rekey(NamedTuple):
    keys: dict[Path, tuple[Key, ...]]


Request = Retune | Operate | Rekey | Modes


class Wiring(NamedTuple):
    """One process's side. The launcher keeps both open, so what was sent waits through a restart."""

    reports: socket.socket
    requests: socket.socket
    rings: dict[str, Ring]
    restarted_s: "memoryview[float]"
    """Shared: when the launcher last had to start each of the processes again, on the monotonic clock."""


def wire(rings: dict[str, Ring]) -> tuple[Wiring, Wiring]:
    reports, requests = (socket.socketpair(socket.AF_UNIX, socket.SOCK_SEQPACKET) for _ in range(2))
    for each in (*reports, *requests):
        each.setblocking(False)
    restarted_s = memoryview(mmap.mmap(-1, 8 * len(PROCESSES))).cast("d")
    return Wiring(reports[0], requests[0], rings, restarted_s), Wiring(reports[1], requests[1], rings, restarted_s)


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
