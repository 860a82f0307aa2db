"""The station as every protocol sees it: live values to read, and writes that are checked and audited.

Any thread may call any method but `follow`.
"""

import math
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from enum import IntEnum
from typing import Literal

from ied.config.station import Bay, Station
from ied.live.channel import Asker, Endpoint, Json, Operate, Request, Retune, listen, unarmed
from ied.model.modes import Mod, Modes
from ied.service.alarms import DROP_OFF_S, Alarms, Condition, differential_hindered
from ied.service.key_watch import KeyWatch
from ied.service.wiring import WiringWatch
from ied.store.busbar_settings import BUSBAR, STATION, unknown_setting
from ied.store.database import Database, StorageError, rfc3339
from ied.store.journal import Journal, audited, from_engine
from ied.store.latches import LatchStore
from ied.store.records import Recorder, Shelf
from ied.store.settings import Changes, Document, SettingsBook
from ied.store.tokens import Actor, Role, Tokens
from logic.events import Command

AnyCommand = Literal[Command, "trigger_record"]

_STALE_S, _STALL_S = 2, 5
_MISHAP_S = 10 - DROP_OFF_S
"""So that the alarm for something that is over stands for about 10 s, long enough to be seen."""
_SILENT = "the protection process does not answer"
_TRIGGERS = ("Fault", "Order", "Transient")


class Why(IntEnum):
    """The numbers are HTTP's."""

    FORBIDDEN = 403
    UNKNOWN = 404
    NOT_NOW = 409
    STALE = 412
    INVALID = 422
    SILENT = 503
    NOT_STORED = 507


class Refusal(Exception):
    def __init__(self, why: Why, sentence: str) -> None:
        super().__init__(sentence)
        self.why = why


class Service:
    def __init__(self, station: Station, bays: tuple[Bay, ...], endpoint: Endpoint) -> None:
        self.station, self._endpoint, self._asker = station, endpoint, Asker(endpoint.requests)
        self.database = database = Database(station)
        self.journal, self.tokens = Journal(database, station.storage.events), Tokens(database)
        self.book, self.shelf = SettingsBook(database, bays, station.busbar), Shelf(station, database, self.journal)
        self._recorders = {
            t.name: Recorder(endpoint.rings[t.name], t.sv.rate_hz, station.storage.pre_fault_ms)
            for t in station.terminals
        }
        self._wiring = {bay.terminal.name: WiringWatch(bay, endpoint.rings[bay.terminal.name]) for bay in bays}
        self._writing, self._recording = threading.RLock(), threading.Lock()
        self._misfits = self.book.problems(self.book.document)
        self._live: Json = {}
        self._alarms = Alarms({bay.terminal.name: bay.settings for bay in bays})
        self.troubles: dict[str, str | None] = {}
        """Other parts of this process raise an alarm here under their own name, and clear it with None."""
        self._mishaps: dict[str, tuple[float, str]] = {}
        self._followed_s = math.inf
        self.last_event_id = self.journal.last_id
        self.listeners: list[Callable[[list[Json]], None]] = []
        """Each is given the reports of the protection process, statuses and events in their order. None may wait."""
        self._keys = KeyWatch(station.key_files)
        self._latches = LatchStore(database, endpoint.latches)
        restarts = endpoint.vitals.restarts().items()
        self._restarts = {name: each for name, each in restarts if time.monotonic() - each[0] > _MISHAP_S}
        """Those that have had their alarm."""

    @property
    def alive(self) -> bool:
        """Whether the protection process has been heard lately."""
        return bool(self._live) and time.monotonic() - self._live["monotonic_s"] < _STALE_S

    def status(self) -> Json:
        status = {key: value for key, value in self._live.items() if key not in ("monotonic_s", "sent", "far_readings")}
        if not self.alive:
            status["terminals"] = [unarmed(each, _SILENT) for each in status["terminals"]]
        storage = {"schema": self.database.version, "free_mb": round(self.shelf.free_mb, 1)}
        return status | {
            "time": rfc3339(time.time_ns()),
            "active_group": self.book.document.active_group,
            "last_event_id": self.last_event_id,
            "alarms": list(self._alarms.raised.values()),
            "storage": storage | {"waiting_events": self.journal.waiting, "lost_events": self.journal.lost},
        }

    def bay(self, terminal: str | None) -> Bay:
        """A station with one terminal need not be told which."""
        bays = {bay.terminal.name: bay for bay in self.book.bays}
        if terminal is None and len(bays) == 1:
            return self.book.bays[0]
        if terminal not in bays:
            raise Refusal(Why.UNKNOWN, f"name a terminal of this station: {', '.join(bays)}")
        return bays[terminal]

    def settings(self, group: int | None = None) -> tuple[Json, str]:
        """Of one group, by default the one in force; and the tag that a change must quote."""
        with self._writing:
            document = self.book.document
            group = group or document.active_group
            bays, busbar = self.book.resolve(document, group), self.book.busbar(group)
            return {
                "revision": self.book.revision,
                "active_group": document.active_group,
                "group": group,
                "terminals": {bay.terminal.name: bay.settings.model_dump(mode="json") for bay in bays},
                "changed": self.book.own(document.groups[group - 1]),
                "busbar": busbar and busbar.model_dump(mode="json"),
                "busbar_changed": document.of_busbar(group),
            }, self.book.etag

    def validate(
        self, actor: Actor, patch: Changes, group: int | None, active_group: int | None, busbar: Json | None = None
    ) -> list[Json]:
        """What the change would do."""
        _permit(actor, Role.VIEWER)
        with self._writing:
            return self.book.differences(self._patched(patch, busbar or {}, group, active_group))

    def change(
        self,
        actor: Actor,
        etag: str,
        patch: Changes,
        group: int | None,
        active_group: int | None,
        comment: str,
        busbar: Json | None = None,
    ) -> str:
        """`etag` is that of the settings which the change was made to, or * for any. Returns the new one."""
        with self._write(actor, Role.ENGINEER, "change settings"):
            self._expect(etag)
            self._revise(actor, "change settings", self._patched(patch, busbar or {}, group, active_group), comment)
            return self.book.etag

    def roll_back(self, actor: Actor, etag: str, revision: int, comment: str) -> None:
        """Makes a new revision, with every group as it was."""
        with self._write(actor, Role.ENGINEER, action := f"roll settings back to revision {revision}"):
            self._expect(etag)
            if (document := self.book.document_of(revision)) is None:
                raise Refusal(Why.UNKNOWN, f"revision {revision} is not kept")
            self._revise(actor, action, self._checked(document), comment)

    def command(
        self, actor: Actor, command: AnyCommand, terminal: str | None, poles: tuple[str, ...] | None, reason: str
    ) -> None:
        """A full disk does not stop a command: its audit entry waits in memory."""
        action = " ".join([command.replace("_", " "), *(poles or ())])
        with self._write(actor, Role.OPERATOR, action, terminal):
            bay = self.bay(terminal)
            name, conductors = bay.terminal.name, bay.line.conductors
            if not set(poles or ()) <= set(conductors):
                raise Refusal(Why.INVALID, f"the poles of {name} are {' and '.join(conductors)}")
            if command == "trigger_record":
                if self._terminal(name).get("blocked") in ("no samples", _SILENT):
                    raise Refusal(Why.NOT_NOW, f"{name} has no samples to record")
                self._trigger(name, self._endpoint.rings[name].count)
            else:
                signed = f"by {actor.name}" + (f": {reason}" if reason else "")
                self._ask(Operate(name, command, poles and tuple(dict.fromkeys(poles)), signed))
            if command in ("block_reclosing", "allow_reclosing"):
                self._store_latches()
            else:
                with suppress(StorageError):
                    self._latches.copy()
            self.journal.add(audited(actor, action, "done", name, reason=reason))

    def set_mode(self, actor: Actor, terminal: str | None, mod: Mod | None, sim: bool | None, reason: str) -> None:
        """With no terminal, or with a busbar unit, `mod` is that of every terminal. It outlasts a restart."""
        wishes = {"Mod": mod, "Sim": sim}
        action = "set " + " and ".join(f"{k} to {str(v).lower()}" for k, v in wishes.items() if v is not None)
        with self._write(actor, Role.ENGINEER, action, terminal):
            names = [self.bay(terminal).terminal.name] if terminal else []
            names = [t.name for t in self.station.terminals] if self.station.busbar or not names else names
            before = Modes(*self._endpoint.latches.read().modes)
            mods = before.mods | (dict.fromkeys(names, mod) if mod else {})
            self._ask(Modes(mods, before.sim if sim is None else sim))
            self._store_latches()
            self.journal.add(audited(actor, action, "done", terminal, reason=reason))

    def mishap(self, name: str, text: str) -> None:
        """Raises an alarm for a time, for something that is over."""
        self._mishaps[name] = time.monotonic(), text

    def follow(self, timeout_s: float, stopping: bool = False) -> None:
        """Stores what the protection process has sent, and does what has fallen due. One thread calls it in a loop."""
        self.database.mend()
        with listen(self._endpoint.reports, timeout_s) as messages:
            events = [message for message in messages if message["type"] != "Status"]
            with suppress(StorageError):  # The journal raises the alarm.
                self._latches.copy()
            self.journal.add(*map(from_engine, events))
            # Only now, so that a reader who sees a state finds the events that led to it.
            self._live = next((m["body"] for m in reversed(messages) if m["type"] == "Status"), self._live)
            for body in (message["body"] for message in messages if message["type"] == "Status"):
                for name, readings in body["far_readings"].items():
                    self._wiring[name].hear(readings)
            for listener in self.listeners:
                listener(messages)
            for event in events:
                triggers = event["type"] in _TRIGGERS or event["body"].get("outcome") in ("started", "operated")
                if triggers and event["terminal"] is not None:
                    self._trigger(event["terminal"], event["sample"])
        for name, recorder in self._recorders.items():
            with self._recording:
                finished = recorder.finished(now=stopping)
            for block, trigger_ns in finished:
                self.shelf.keep(self.bay(name), block, trigger_ns, self._terminal(name).get("elements", ()))
                if status := self._terminal(name):
                    self._wiring[name].record(block, status)
        if self.alive and self._live["settings_revision"] != self.book.revision and not stopping:
            self._retune()
        if self.alive and not stopping:
            with suppress(Refusal):
                self._keys.look(self._live["protection_pid"], self._ask)
        if (away_s := time.monotonic() - self._followed_s) > _STALL_S:
            self.mishap("supervisor", f"the supervisory process stalled for {away_s:.0f} s")
        self._followed_s = time.monotonic()
        if self._live and not stopping:
            self.journal.add(*self._alarms.note(self._conditions()))
        with suppress(StorageError):
            self.last_event_id = self.journal.last_id

    @contextmanager
    def _write(self, actor: Actor, role: Role, action: str, terminal: str | None = None) -> Iterator[None]:
        """Audits a refusal. Success is audited by the write itself, in its own transaction."""
        try:
            _permit(actor, role)
            with self._writing:
                yield
        except (Refusal, StorageError) as error:
            self.journal.add(audited(actor, action, f"refused: {error}"[:500], terminal))
            raise error if isinstance(error, Refusal) else Refusal(Why.NOT_STORED, str(error)) from None

    def _expect(self, etag: str) -> None:
        if not {"*", self.book.etag} & {tag.strip() for tag in etag.split(",")}:
            raise Refusal(Why.STALE, f"the settings are now at revision {self.book.revision}: read them again")

    def _patched(self, patch: Changes, busbar: Json, group: int | None, active_group: int | None) -> Document:
        group = group or self.book.document.active_group
        for terminal, sections in patch.items():
            stored = self.book.document.groups[group - 1].get(terminal, {})
            if problem := self.book.unknown(self.bay(terminal).terminal.name, sections, stored):
                raise Refusal(Why.INVALID, problem)
        if problem := unknown_setting(self.book.filed_busbar, busbar, self.book.document.of_busbar(group)):
            raise Refusal(Why.INVALID, problem)
        document = self.book.document.patched(group, self.book.own(patch) | {STATION: {BUSBAR: busbar}}, active_group)
        return self._checked(self._checked(document, group))

    def _checked(self, document: Document, group: int | None = None) -> Document:
        if problems := self.book.problems(document, group):
            raise Refusal(Why.INVALID, problems[0])
        return document

    def _revise(self, actor: Actor, action: str, document: Document, comment: str) -> None:
        if document == self.book.document:
            self.journal.add(audited(actor, action, "nothing changed"))
            return
        note = {"comment": comment, "changes": self.book.differences(document)}
        with self.database.transaction():
            self.book.store(document, {"who": actor.name, "action": action, **note})
            self.journal.store(audited(actor, action, f"revision {self.book.revision + 1}", None, **note))
        self.book.adopt(document)
        self._misfits = []
        self._retune()

    def _retune(self) -> None:
        """If protection is silent, it reads the settings when it restarts, or `follow` sends them again."""
        with self._writing, suppress(Refusal):
            self._endpoint.settings.write(settings := Retune.to(self.book.revision, self.book.bays, self.book.busbar()))
            self._ask(settings)
            self._live = self._live | {"settings_revision": self.book.revision}

    def _ask(self, request: Request) -> None:
        try:
            refusal = self._asker.ask(request)
        except TimeoutError:
            raise Refusal(Why.SILENT, _SILENT) from None
        if refusal:
            raise Refusal(Why.NOT_NOW, refusal)

    def _store_latches(self) -> None:
        try:
            self._latches.copy()
        except StorageError as error:
            raise StorageError(f"it is in force, but a restart would undo it: {error}") from None

    def _terminal(self, name: str) -> Json:
        terminals = self.status()["terminals"] if self._live else ()
        return next((terminal for terminal in terminals if terminal["name"] == name), {})

    def _trigger(self, name: str, sample: int) -> None:
        history_ms = next((t["history_ms"] for t in self._live.get("terminals", ()) if t["name"] == name), 0)
        with self._recording:
            self._recorders[name].trigger(sample, max(self.station.storage.post_fault_ms, history_ms))

    def _conditions(self) -> Iterator[Condition]:
        full = self.shelf.free_mb < self.station.storage.reserve_mb and "the disk is full: no records are kept"
        yield "storage", self.database.unusable or self.journal.problem or full
        yield "database", self.database.salvaged
        yield "records", self.shelf.problem
        yield "settings", next((f"stored settings do not fit, so the file's apply: {x}" for x in self._misfits), None)
        yield "busbar:differential", differential_hindered(self.book.filed_busbar, self.book.busbar())
        yield "protection", not self.alive and _SILENT
        yield from tuple(self.troubles.items())
        yield "keys", self._keys.problem
        for each in self._live["terminals"]:
            (watch := self._wiring[name := each["name"]]).look(each, time.monotonic())
            yield f"wiring:{name}", watch.problem and f"check the channels of {name}: {watch.problem}"
        for name, restart in self._endpoint.vitals.restarts().items():
            if restart != self._restarts.get(name):
                self._restarts[name], how = restart, "hung, was killed" if restart[1] else "ended"
                self.mishap(f"restart:{name}", f"the {name} process {how} and was started again")
        for name, (when_s, text) in tuple(self._mishaps.items()):
            yield name, time.monotonic() - when_s < _MISHAP_S and text
        yield from self._alarms.conditions(self._live if self.alive else None)


def _permit(actor: Actor, role: Role) -> None:
    if not actor.may(role):
        raise Refusal(Why.FORBIDDEN, f"this needs the role of {role}, and {actor.name} has that of {actor.role}")
