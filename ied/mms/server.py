"""A data model as a server of libiec61850. It starts no thread: make every call, `close` too, from one at a time.

The library copies the names that it is given, and its model owns every node, data set and control block. The server
owns the values. So the server is destroyed first and then the model, and nothing else is ever freed.
"""

import socket
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from ied.datasets import plant as plant_data
from ied.files import InputError
from ied.mms import MOST_CLIENTS
from ied.mms.library import callback, lib
from ied.model.classes import ENUMS, Attribute, Device, Member
from ied.model.nodes import VENDOR, VERSION
from ied.model.station import REPORT_BUFFER_MS, REPORT_CLIENTS, Model
from ied.store.settings import GROUPS
from process_bus.frame import Protocol, destination
from process_bus.goose.publisher import FIRST_REPEAT_MS, HEARTBEAT_MS
from process_bus.values import encode_time

_BUFFERED_OCTETS, _UNBUFFERED_OCTETS = 1 << 16, 1 << 14

# The library's numbers.
_TYPES = {"BOOLEAN": 0, "INT32": 3, "INT8U": 6, "INT32U": 9, "FLOAT32": 10, "Octet64": 13, "ObjRef": 19}
_TYPES |= {"VisString255": 20, "Timestamp": 22, "Quality": 23, "Check": 24, "Struct": 27, **dict.fromkeys(ENUMS, 12)}
_FCS = {"ST": 0, "MX": 1, "SP": 2, "SV": 3, "CF": 4, "DC": 5, "SG": 6, "SE": 7, "EX": 11, "CO": 12}
_TRIGGERS = {"": 0, "dchg": 1, "qchg": 2}
_ON_CHANGE_OR_REQUEST, _EVERY_FIELD, _BUFFER_FIELDS = 0x1B, 0xFF, 0x60
_EDITION_2_1, _DENY = 2, 1
_MMS_BOOLEAN, _MMS_INTEGER, _MMS_FLOAT = 2, 4, 6

_NUMBERS = {kind: {name: number for number, name in names.items()} for kind, names in ENUMS.items()}
_IDENTITY = VENDOR.encode(), b"relay", VERSION.encode()


class Server:
    def __init__(self, model: Model, files: Path) -> None:
        self._model = lib.IedModel_create(model.ied.encode())
        self.objects: dict[str, int] = {}
        self.attributes: dict[str, tuple[int, str]] = {}
        """Each one's handle and type, by its reference. A setting's ends in [SG] or [SE]."""
        self.groups: dict[str, int] = {}
        """The setting group control block of each device."""
        self.devices: dict[int, Device] = {}
        """By their handles."""
        self._callbacks: list[Any] = []
        self._fixed: list[tuple[str, Any]] = []
        zeros = [self._add_device(device) for device in model.devices]
        for block in model.blocks.values():
            _add_data_set(zeros[0], block.name, block.members)
            name, where = block.name.encode(), block.where
            sending = plant_data.CONF_REV, False, FIRST_REPEAT_MS, HEARTBEAT_MS
            made = lib.GSEControlBlock_create(name, zeros[0], block.names[2].encode(), name, *sending)
            mac = destination(Protocol.GOOSE, where.appid, where.mac)
            vlan, priority = where.tag or (0, 0)
            address = lib.PhyComAddress_create(priority, vlan, where.appid, mac)
            lib.GSEControlBlock_addPhyComAddress(made, address)

        config = lib.IedServerConfig_create()
        lib.IedServerConfig_setEdition(config, _EDITION_2_1)
        lib.IedServerConfig_setMaxMmsConnections(config, MOST_CLIENTS)
        lib.IedServerConfig_setReportBufferSize(config, _BUFFERED_OCTETS)
        lib.IedServerConfig_setReportBufferSizeForURCBs(config, _UNBUFFERED_OCTETS)
        lib.IedServerConfig_setFileServiceBasePath(config, bytes(files) + b"/")
        lib.IedServerConfig_enableDynamicDataSetService(config, False)
        lib.IedServerConfig_enableLogService(config, False)
        # The protection process sends the GOOSE. The control blocks here only describe it.
        lib.IedServerConfig_useIntegratedGoosePublisher(config, False)
        self.handle = lib.IedServer_createWithConfig(self._model, None, config)
        lib.IedServerConfig_destroy(config)
        lib.IedServer_setServerIdentity(self.handle, *_IDENTITY)
        lib.IedServer_setGooseInterfaceId(self.handle, b"/")  # No interface can have this name.
        lib.IedServer_enableGoosePublishing(self.handle)
        for fc in ("SP", "SV", "CF", "DC", "SE"):
            lib.IedServer_setWriteAccessPolicy(self.handle, _FCS[fc], _DENY)
        self.update(self._fixed)

    def handler(self, signature: str, function: Callable[..., Any], refusal: Any) -> Any:
        """A callback that lives as long as the server."""
        self._callbacks.append(callback(signature, function, refusal))
        return self._callbacks[-1]

    def listen(self, host: str, port: int) -> None:
        try:
            socket.create_server((host, port)).close()  # The library would fail without a word.
        except OSError as error:
            raise InputError(f"mms.listen: cannot listen on {host}:{port}: {error.strerror}") from None
        lib.IedServer_setLocalIpAddress(self.handle, host.encode())
        lib.IedServer_startThreadless(self.handle, port)

    def step(self, timeout_ms: int) -> None:
        """Answers the requests that wait, or else waits this long for one; and sends the reports that are due."""
        lib.IedServer_waitReady(self.handle, timeout_ms)
        lib.IedServer_processIncomingData(self.handle)
        lib.IedServer_performPeriodicTasks(self.handle)

    def update(self, changes: Iterable[tuple[str, Any]]) -> None:
        """No report has only a part of them. A handler must use `put`, since the model is locked while it runs."""
        lib.IedServer_lockDataModel(self.handle)
        try:
            for reference, value in changes:
                self.put(reference, value)
        finally:
            lib.IedServer_unlockDataModel(self.handle)

    def put(self, reference: str, value: Any) -> None:
        attribute, kind = self.attributes[reference]
        match kind:
            case "BOOLEAN":
                lib.IedServer_updateBooleanAttributeValue(self.handle, attribute, value)
            case "FLOAT32":
                lib.IedServer_updateFloatAttributeValue(self.handle, attribute, value)
            case "INT32U":
                lib.IedServer_updateUnsignedAttributeValue(self.handle, attribute, value)
            case "Quality":
                lib.IedServer_updateQuality(self.handle, attribute, value)
            case "Timestamp":
                octets = encode_time(value.time_ns % (10**9 << 32), value.quality)
                lib.IedServer_updateTimestampAttributeValue(self.handle, attribute, octets)
            case "VisString255" | "ObjRef":
                lib.IedServer_updateVisibleStringAttributeValue(self.handle, attribute, value.encode())
            case "Octet64":
                made = lib.MmsValue_newOctetString(0, 64)
                lib.MmsValue_setOctetString(made, value, len(value))
                lib.IedServer_updateAttributeValue(self.handle, attribute, made)  # It copies.
                lib.MmsValue_delete(made)
            case _:
                number = _NUMBERS[kind][value] if kind in _NUMBERS else value
                lib.IedServer_updateInt32AttributeValue(self.handle, attribute, number)

    def close(self) -> None:
        lib.IedServer_stopThreadless(self.handle)
        lib.IedServer_destroy(self.handle)
        lib.IedModel_destroy(self._model)

    def _add_device(self, device: Device) -> int:
        """Returns its LLN0."""
        made = lib.LogicalDevice_create(device.inst.encode(), self._model)
        self.devices[made] = device
        nodes = [lib.LogicalNode_create(node.name.encode(), made) for node in device.nodes]
        for node, parent in zip(device.nodes, nodes, strict=True):
            for each in node.objects:
                place = f"{device.inst}/{node.name}.{each.name}"
                self.objects[place] = lib.DataObject_create(each.name.encode(), parent, 0)
                for attribute in each.attributes:
                    for fc in ("SG", "SE") if attribute.fc == "SE" else (attribute.fc,):
                        self._add_attribute(self.objects[place], place, attribute, fc, attribute.trigger)
                for path, value in each.fixed.items():
                    if path in ("ctlModel", "sboTimeout"):
                        self._preset(f"{place}.{path}", value)
                    elif f"{place}.{path}" in self.attributes:
                        self._fixed.append((f"{place}.{path}", value))
        zero: int = nodes[0]
        self.groups[device.inst] = lib.SettingGroupControlBlock_create(zero, 1, GROUPS)
        for name, members in device.reported.items():
            _add_data_set(zero, name, members)
            for kind, fields in ("brcb", _EVERY_FIELD), ("urcb", _EVERY_FIELD & ~_BUFFER_FIELDS):
                for k in range(1, REPORT_CLIENTS + 1):
                    rest = name.encode(), 1, _ON_CHANGE_OR_REQUEST, fields, REPORT_BUFFER_MS, 0
                    lib.ReportControlBlock_create(f"{kind}{name}{k:02}".encode(), zero, None, kind == "brcb", *rest)
        return zero

    def _add_attribute(self, parent: int, above: str, attribute: Attribute, fc: str, trigger: str) -> None:
        kind, reference = _TYPES[attribute.type], f"{above}.{attribute.name}"
        made = lib.DataAttribute_create(attribute.name.encode(), parent, kind, _FCS[fc], _TRIGGERS[trigger], 0, 0)
        self.attributes[f"{reference}[{fc}]" if fc in ("SG", "SE") else reference] = made, attribute.type
        for part in attribute.parts:
            self._add_attribute(made, reference, part, fc, trigger)

    def _preset(self, reference: str, value: Any) -> None:
        """The server reads these once, as it is made."""
        attribute, kind = self.attributes[reference]
        enumerated = kind in _NUMBERS
        made = lib.MmsValue_newIntegerFromInt8(_NUMBERS[kind][value]) if enumerated else None
        made = made or lib.MmsValue_newUnsignedFromUint32(value)
        lib.DataAttribute_setValue(attribute, made)  # It copies.
        lib.MmsValue_delete(made)


def written(value: int, kind: str) -> Any:
    """What a client has sent for an attribute of this type, or None if it is no such thing."""
    if lib.MmsValue_getType(value) != {"BOOLEAN": _MMS_BOOLEAN, "FLOAT32": _MMS_FLOAT}.get(kind, _MMS_INTEGER):
        return None
    if kind == "BOOLEAN":
        return lib.MmsValue_getBoolean(value)
    if kind == "FLOAT32":
        return float(f"{lib.MmsValue_toFloat(value):.7g}")  # So that 0.1 is stored as 0.1.
    return ENUMS[kind].get(lib.MmsValue_toInt32(value)) if kind in ENUMS else lib.MmsValue_toInt32(value)


def _add_data_set(zero: int, name: str, members: Iterable[Member]) -> None:
    made = lib.DataSet_create(name.encode(), zero)
    for member in members:
        path = "$".join(filter(None, (member.node.name, member.fc, member.object, *member.attribute.split("."))))
        lib.DataSetEntry_create(made, f"{member.device}/{path}".encode(), -1, None)
