"""Runs the MMS server of a station: feeds it values, and shows the records as its files."""

import logging
import re
import threading
import time
from collections import deque
from contextlib import suppress

from ied.config.station import Mms
from ied.live.channel import Json
from ied.mms.library import lib
from ied.mms.server import Server
from ied.mms.writes import Writes
from ied.model.mirror import Mirror
from ied.model.station import build
from ied.service.core import Service
from ied.store.database import StorageError
from ied.store.journal import Filter

log = logging.getLogger("ied")

_STEP_MS = 10
_MOST_WAITING = 10_000
_SILENT_S = 1
_RECORD = r"\d+\.(?:cfg|dat)"
# The library's numbers.
_LIST, _OPEN, _ACCESS_DENIED = 0, 1, 96
_ALLOWED = {_LIST: re.compile(rf"/?(COMTRADE/?|COMTRADE/{_RECORD})?"), _OPEN: re.compile(rf"/?COMTRADE/{_RECORD}")}


class Gateway:
    def __init__(self, service: Service, config: Mms) -> None:
        """The service must have heard from the protection process."""
        self._service, shelf = service, service.shelf.folder
        self._links = shelf.with_name(f"{shelf.name}-mms") / "COMTRADE"
        elements = {terminal["name"]: terminal["elements"] for terminal in service.status()["terminals"]}
        model = build(service.station, service.book.bays, elements)
        self._server = server = Server(model, self._links.parent)
        self._writes = Writes(server, model, service, config)
        self._mirror = Mirror(model, service.book.bays, server.update)
        files = server.handler("i ppiss", _may_reach, _ACCESS_DENIED)
        lib.MmsServer_installFileAccessHandler(lib.IedServer_getMmsServer(server.handle), files, None)
        self._waiting: deque[Json] = deque(maxlen=_MOST_WAITING)
        self._records: dict[str, int] = {}
        self._event_id, self._shown_s = -1, 0.0
        self._show(service.status(), {})  # Invalid until the next status comes.
        server.listen(*config.address)
        service.listeners.append(self._waiting.extend)
        if config.writes and not config.loopback:
            log.warning("mms.writes is set, and MMS passwords cross the network in the clear")

    def start(self) -> None:
        """The thread ends with the process, so that no client can hold a stop up."""
        threading.Thread(target=self._run, name="mms", daemon=True).start()

    def _run(self) -> None:
        while True:
            try:
                self._follow()
                problem = None
            except Exception as error:
                if not self._service.troubles.get("mms"):
                    log.exception("the MMS values could not be updated")
                problem = f"the values that MMS serves may be out of date: {error!r}"
            self._service.troubles["mms"] = problem
            self._server.step(_STEP_MS)

    def _follow(self) -> None:
        service = self._service
        self._writes.show_settings()
        if self._event_id != service.last_event_id:
            self._event_id = service.last_event_id
            with suppress(OSError, StorageError):  # The service raises the alarm for a disk that fails.
                self._show_records()
        while self._waiting:
            message = self._waiting.popleft()
            if message["type"] == "Status":
                self._show(service.status() | message["body"], message["body"]["sent"])
            else:
                self._mirror.event(message, time.time_ns())
        if not service.alive and time.monotonic() - self._shown_s > _SILENT_S:
            self._show(service.status(), {})

    def _show(self, status: Json, sent: dict[str, str]) -> None:
        self._shown_s = time.monotonic()
        self._mirror.status(status, sent, self._records, time.time_ns())

    def _show_records(self) -> None:
        """Clients look in COMTRADE/, and the library lists no folder that is a link, so each file is one."""
        service, names = self._service, [terminal.name for terminal in self._service.station.terminals]
        newest = {n: r["id"] for n in names for r in service.journal.listed("records", Filter(terminal=n, limit=1))}
        if newest != self._records or not self._links.is_dir():
            self._links.mkdir(parents=True, exist_ok=True)
            shelf = service.shelf.folder
            kept = {file.name for file in shelf.glob("*") if re.fullmatch(_RECORD, file.name)}
            linked = {file.name for file in self._links.iterdir()}
            for name in linked - kept:
                (self._links / name).unlink()
            for name in kept - linked:
                (self._links / name).symlink_to(f"../../{shelf.name}/{name}")
            self._records = newest


def _may_reach(_: int, _connection: int, service: int, name: bytes | None, _other: bytes | None) -> int:
    """Records can be listed and read, and nothing else."""
    allowed = service in _ALLOWED and _ALLOWED[service].fullmatch((name or b"").decode("latin-1"))
    return 0 if allowed else _ACCESS_DENIED
