"""`ied run`: starts the protection process and the supervisory process, and restarts either if it dies.

It is also the watchdog of the protection process.
"""

import contextlib
import importlib
import logging
import multiprocessing
import signal
import socket
import sys
import time
from multiprocessing.connection import wait
from multiprocessing.process import BaseProcess
from pathlib import Path
from typing import Any

from ied.config.keys import read_keys
from ied.config.station import Station, read_bays, read_station
from ied.files import InputError
from ied.live.channel import Endpoint, Retune, endpoint_pair
from ied.live.child import end_with_parent
from ied.live.ring import Ring
from ied.live.watchdog import LOOK_S, Watchdog
from ied.model.goose import check_frames
from ied.store.database import Database, StorageError
from ied.store.latches import LatchStore, stored_latches
from ied.store.settings import SettingsBook
from process_bus.link import LinkError

log = logging.getLogger("ied")

_MODULES = {"protection": "ied.live.protection", "supervisor": "ied.commands.supervisor"}
_STOP_S = 5
_RESTART_S = 1
_STOP_SIGNALS = {signal.SIGTERM, signal.SIGINT}


def launch(path: Path) -> None:
    station = read_station(path)
    bays = read_bays(path, station)
    check_frames(path, station, bays)
    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(levelname)s %(message)s")
    for warning in filter(None, (bay.too_slow for bay in bays)):
        log.warning("%s", warning)
    for file in station.key_files:
        read_keys(file)
    host, port = station.api.address
    listener = socket.socket(socket.AF_INET6 if ":" in host else socket.AF_INET)
    listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    try:
        listener.bind((host, port))
    except OSError as error:
        raise InputError(f"{path}: api.listen: cannot listen on {station.api.listen}: {error.strerror}") from None
    try:
        with contextlib.closing(Database(station)) as database:  # Once, before two processes could race to make it.
            database.mend()
            book, latched = SettingsBook(database, bays, station.busbar), stored_latches(database)
    except (InputError, StorageError) as error:
        raise InputError(f"{path}: {error}") from None
    rings = {bay.terminal.name: Ring(bay.terminal.sv.rate_hz, len(bay.channels)) for bay in bays}
    inner, outer = endpoint_pair(rings, latched, Retune.to(book.revision, book.bays, book.busbar()))
    jobs = {"protection": (station, bays, inner), "supervisor": (station, bays, outer, listener)}

    for number in _STOP_SIGNALS:
        signal.signal(number, signal.default_int_handler)
    children: dict[str, BaseProcess] = {}
    restarted, watchdog, hung = set(), Watchdog(inner.vitals), False
    try:
        for name in jobs:
            _start(children, path, name, jobs[name])
        while True:
            if not wait([child.sentinel for child in children.values()], LOOK_S) and not hung and watchdog.hung():
                log.error("the protection process hangs; killing it")
                children["protection"].kill()
                hung = True
            for name, child in children.items():
                status = child.exitcode  # Each reading asks the kernel again.
                never_ran = status == 1 and name == "protection" and not inner.vitals.turns[0]
                if (status == 2 or never_ran) and name not in restarted:  # It would only fail again.
                    sys.exit(status)
                if status is not None:
                    log.error("the %s process ended with status %d; restarting it", name, status)
                    time.sleep(_RESTART_S if name in restarted else 0)
                    restarted.add(name)
                    inner.vitals.note_restart(name, hung and name == "protection")
                    if name == "protection":
                        watchdog, hung = Watchdog(inner.vitals), False
                    _start(children, path, name, jobs[name])
    except KeyboardInterrupt:
        log.info("station %s is stopping", station.name)
    finally:
        signal.pthread_sigmask(signal.SIG_BLOCK, _STOP_SIGNALS)
        for child in children.values():
            child.terminate()
            child.join(_STOP_S)
            child.kill()
            child.join()
        _store_latches(station, inner)


def _store_latches(station: Station, endpoint: Endpoint) -> None:
    """The supervisory process has done so, unless it had stalled. If protection never ran, there is nothing new."""
    try:
        if endpoint.latches.writes > 1:
            with contextlib.closing(Database(station)) as database:
                LatchStore(database, endpoint.latches).copy()
    except (InputError, StorageError) as error:
        log.error("lockouts and blocks may be lost at the next start: %s", error)


def _start(children: dict[str, BaseProcess], path: Path, name: str, arguments: tuple[Any, ...]) -> None:
    # A stop that comes during the fork waits until the child is on the list.
    signal.pthread_sigmask(signal.SIG_BLOCK, _STOP_SIGNALS)
    children[name] = multiprocessing.get_context("fork").Process(target=_child, args=(path, name, arguments), name=name)
    children[name].start()
    signal.pthread_sigmask(signal.SIG_UNBLOCK, _STOP_SIGNALS)


def _child(path: Path, name: str, arguments: tuple[Any, ...]) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, _STOP_SIGNALS)
    end_with_parent(name)  # An orphan would go on giving orders beside the station that replaces it.
    try:
        importlib.import_module(_MODULES[name]).serve(*arguments)
    except (InputError, LinkError) as error:
        print(f"error: {path}: {error}", file=sys.stderr)
        sys.exit(2)
