"""Who a client is, and what it may change. Every change is a call of the service, as it is for REST."""

import ctypes
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple, cast

from ied.config.station import Mms
from ied.mms.library import lib
from ied.mms.server import Server, written
from ied.model.classes import DataObject, Device
from ied.model.modes import QUALITY
from ied.model.station import Model
from ied.service.core import AnyCommand, Refusal, Service, Why
from ied.store.journal import audited
from ied.store.settings import Changes
from ied.store.tokens import Actor, Role
from process_bus.values import Quality

# The library's numbers.
_PASSWORD = 1
_DONE, _NOT_NOW, _DENIED, _INVALID = -1, 2, 3, 11
_SGCB, _GOCB, _WRITE = 6, 7, 1
_BLOCKED_BY_MODE, _NOT_SUPPORTED = 8, 1
_ADD_CAUSES = {Why.FORBIDDEN: 20, Why.NOT_NOW: 9, Why.SILENT: 13}
_ERRORS = {Why.FORBIDDEN: _DENIED, Why.INVALID: _INVALID}

_BY_MMS = "by MMS"


class _Edit(NamedTuple):
    """A setting group that a client has opened on one device."""

    group: int
    etag: str
    patch: Changes


class Writes:
    def __init__(self, server: Server, model: Model, service: Service, config: Mms) -> None:
        self._server, self._model, self._service, self._config = server, model, service, config
        self._tokens: list[str] = []
        """Those that were valid when given. A connection carries a number in this list, counted from 1."""
        self._edits: dict[str, _Edit] = {}
        self._shown: tuple[int, int] | None = None
        handle, handler = server.handle, server.handler
        lib.IedServer_setAuthenticator(handle, handler("? pppp", self._associate, False), None)
        lib.IedServer_setControlBlockAccessHandler(handle, handler("? ppippssi", self._may_touch, False), None)
        # The library has answered a direct control before it calls this, so the check is what carries one out.
        carried_out = handler("i ppp?", lambda *_: 1, 0)
        for device in model.devices:
            block = server.groups[device.inst]
            edit, confirm = partial(self._edit, device), partial(self._confirm, device)
            activate = handler("? ppBp", self._activate, False)
            lib.IedServer_setActiveSettingGroupChangedHandler(handle, block, activate, None)
            lib.IedServer_setEditSettingGroupChangedHandler(handle, block, handler("? ppBp", edit, False), None)
            lib.IedServer_setEditSettingGroupConfirmationHandler(handle, block, handler("- ppB", confirm, None), None)
            for place, each in device.objects():
                if each.control:
                    check = handler("i ppp??", partial(self._operate, device, each), _NOT_NOW)
                    lib.IedServer_setPerformCheckHandler(handle, server.objects[place], check, None)
                    lib.IedServer_setControlHandler(handle, server.objects[place], carried_out, None)
                elif each.setting:
                    attribute, kind = server.attributes[f"{place}.{each.main}[SE]"]
                    write = handler("i pppp", partial(self._write, device, each, kind), _NOT_NOW)
                    lib.IedServer_handleWriteAccess(handle, attribute, write, None)
        self._editor = Actor("anonymous", None, "mms")
        self.show_settings()
        for device in model.devices:
            self._show(device, service.book.document.active_group, "SE")

    def show_settings(self) -> None:
        """Follows a change made by any way in."""
        book = self._service.book
        if self._shown != (now := (book.revision, book.document.active_group)):
            self._shown = now
            for device in self._model.devices:
                lib.IedServer_changeActiveSettingGroup(self._server.handle, self._server.groups[device.inst], now[1])
                self._show(device, now[1], "SG")

    def _show(self, device: Device, group: int, fc: str) -> None:
        tables = self._service.settings(group)[0]["terminals"].get(device.terminal)
        for place, each in device.objects():
            if each.setting:
                self._server.put(f"{place}.{each.main}[{fc}]", tables[each.setting[0]][each.setting[1]])

    def _associate(self, _: int, given: int | None, security: int, _application: int) -> bool:
        if not given or lib.AcseAuthenticationParameter_getAuthMechanism(given) != _PASSWORD:
            return self._config.anonymous
        size = min(lib.AcseAuthenticationParameter_getPasswordLength(given), 256)
        token = ctypes.string_at(lib.AcseAuthenticationParameter_getPassword(given), size).decode(errors="replace")
        if not self._service.tokens.holder(token, "mms"):
            self._service.journal.add(audited(Actor("anonymous", None, "mms"), "associate", "refused: no such token"))
            return False
        if token not in self._tokens:
            self._tokens.append(token)
        ctypes.c_void_p.from_address(security).value = self._tokens.index(token) + 1
        return True

    def _actor(self, connection: int) -> Actor:
        """The token is looked up each time, so revoking it takes effect at once."""
        number = lib.ClientConnection_getSecurityToken(connection)
        source = f"mms {(lib.ClientConnection_getPeerAddress(connection) or b'').decode()}"
        actor = self._service.tokens.holder(self._tokens[number - 1], source) if number else None
        if actor and not self._config.writes:
            return actor._replace(role=Role.VIEWER)
        return actor or Actor("anonymous", None, source)

    def _may_touch(self, _: int, connection: int, kind: int, device: int, *rest: Any) -> bool:
        attribute, access = rest[-2:]
        if access == _WRITE and kind == _SGCB and attribute == b"CnfEdit":
            # The confirmation itself cannot refuse.
            self._editor, edit = self._actor(connection), self._edits.get(self._server.devices[device].inst)
            return edit is not None and edit.etag == self._service.book.etag and self._editor.may(Role.ENGINEER)
        return not (access == _WRITE and kind == _GOCB)

    def _operate(
        self, device: Device, each: DataObject, action: int, _: int, value: int, test: bool, _lock: bool
    ) -> int:
        actor, service = self._actor(lib.ControlAction_getClientConnection(action)), self._service
        (command, *poles), terminal = each.control, device.terminal
        wish = written(value, each.attributes[0].type) if value else None
        try:
            if wish is None or (wish is False and command not in ("sim", "block_reclosing")):
                return _refuse(action, _NOT_SUPPORTED, _INVALID)
            if command in ("mod", "sim"):
                mod, sim = (wish, None) if command == "mod" else (None, wish)
                service.set_mode(actor, terminal, mod, sim, _BY_MMS)
                return _DONE
            behaviour = next(t["behaviour"] for t in service.status()["terminals"] if t["name"] == terminal)
            if actor.may(Role.OPERATOR) and test != (QUALITY[behaviour] == Quality.TEST):
                outcome = f"refused: the control's Test is {str(test).lower()}, and {terminal} is {behaviour}"
                service.journal.add(audited(actor, command.replace("_", " "), outcome, terminal))
                return _refuse(action, _BLOCKED_BY_MODE, _DENIED)
            # A selection gives no command, but one that is not allowed is refused and audited like it.
            if not (lib.ControlAction_isSelect(action) and actor.may(Role.OPERATOR)):
                name = cast(AnyCommand, command if wish else "allow_reclosing")
                service.command(actor, name, terminal, tuple(poles) or None, _BY_MMS)
        except Refusal as refusal:
            return _refuse(action, _ADD_CAUSES.get(refusal.why, 0), _ERRORS.get(refusal.why, _NOT_NOW))
        return _DONE

    def _activate(self, _: int, _block: int, group: int, connection: int) -> bool:
        return _allowed(lambda: self._service.change(self._actor(connection), "*", {}, None, group, _BY_MMS))

    def _edit(self, device: Device, _: int, _block: int, group: int, connection: int) -> bool:
        actor = self._editor = self._actor(connection)
        if not actor.may(Role.ENGINEER):
            return _allowed(lambda: self._service.change(actor, "*", {}, group, None, _BY_MMS))
        self._edits[device.inst] = _Edit(group, self._service.book.etag, {})
        self._show(device, group, "SE")
        return True

    def _write(self, device: Device, each: DataObject, kind: str, _: int, value: int, connection: int, _p: int) -> int:
        actor, edit, (section, name) = self._actor(connection), self._edits.get(device.inst), each.setting
        if edit is None or device.terminal is None or not actor.may(Role.ENGINEER):
            return _DENIED
        if (wish := written(value, kind)) is None:
            return _INVALID
        tables = edit.patch.get(device.terminal, {})
        patch = {device.terminal: tables | {section: tables.get(section, {}) | {name: wish}}}
        try:
            self._service.validate(actor, patch, edit.group, None)
        except Refusal as refusal:
            self._service.journal.add(audited(actor, "change settings", f"refused: {refusal}"[:500], device.terminal))
            return _ERRORS.get(refusal.why, _NOT_NOW)
        self._edits[device.inst] = edit._replace(patch=patch)
        return _DONE

    def _confirm(self, device: Device, _: int, _block: int, _group: int) -> None:
        group, etag, patch = self._edits[device.inst]
        with suppress(Refusal):  # The service has audited it.
            now = self._service.change(self._editor, etag, patch, group, None, _BY_MMS)
            # Each device has only its own terminal's settings, so what is open on the others still holds.
            self._edits |= {inst: edit._replace(etag=now) for inst, edit in self._edits.items() if edit.etag == etag}
        self._edits[device.inst] = _Edit(group, self._service.book.etag, {})
        self._show(device, group, "SE")


def _refuse(action: int, cause: int, error: int) -> int:
    lib.ControlAction_setAddCause(action, cause)
    return error


def _allowed(change: Callable[[], object]) -> bool:
    """The service has audited a refusal."""
    with suppress(Refusal):
        change()
        return True
    return False
