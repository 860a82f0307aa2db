"""Writes a station's data model as SCL 2007B4."""

import zlib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from lxml import etree

from ied.config.station import Station, read_bays, read_station
from ied.datasets import plant as plant_data
from ied.mms import MOST_CLIENTS
from ied.model.classes import ENUMS, Attribute, DataObject, Device, Member, Node
from ied.model.goose import Block
from ied.model.nodes import ROOT, VENDOR, VERSION
from ied.model.station import REPORT_BUFFER_MS, REPORT_CLIENTS, Model, build
from ied.scl.document import Element
from ied.store.settings import GROUPS
from logic.relay import Relay
from process_bus.frame import Protocol, destination
from process_bus.goose.publisher import FIRST_REPEAT_MS, HEARTBEAT_MS
from process_bus.link import Udp, parse_link

_SCL = "http://www.iec.ch/61850/2003/SCL"
_SERVER = "S1"
_TEMPLATES = ("LNodeType", "DOType", "DAType", "EnumType")
_EDITION = {"version": "2007", "revision": "B", "release": "4"}
_SERVED = ("GetDirectory", "GetDataObjectDefinition", "DataObjectDirectory", "GetDataSetValue", "DataSetDirectory")
_HEARD_BY_EACH = 3
"""Control blocks: a terminal's peer, its plant or the busbar's, and the far busbar unit."""
_FIELDS = ("seqNum", "timeStamp", "dataSet", "reasonCode", "dataRef", "configRef")


def export(path: Path) -> bytes:
    station = read_station(path)
    bays = read_bays(path, station)
    relays = {t.name: Relay(line, t.end, t.sv.rate_hz, settings, lambda _: None) for t, line, settings in bays}
    model = build(station, bays, {name: relay.status()["elements"] for name, relay in relays.items()})

    root = etree.Element(f"{{{_SCL}}}SCL", _EDITION, nsmap={None: _SCL})
    _add(root, "Header", id=model.ied, toolID=f"{VENDOR} {VERSION}", nameStructure="IEDName")
    points = {link: f"P{k}" for k, link in enumerate(dict.fromkeys(b.where.link for b in model.blocks.values()), 1)}
    _communication(_add(root, "Communication"), station, model, points)
    original = {f"originalScl{key.capitalize()}": value for key, value in _EDITION.items()}
    ied = _add(root, "IED", name=model.ied, desc=station.name, manufacturer=VENDOR, configVersion=VERSION, **original)
    _services(_add(ied, "Services", nameLength=64), station, model)
    server, types = _add(_add(ied, "AccessPoint", name=_SERVER), "Server"), _Types()
    _add(server, "Authentication", none=not station.mms or station.mms.anonymous, password=True)
    for device in model.devices:
        _device(server, device, model.blocks.values() if device.inst == ROOT else (), types)
    for link, point in points.items():
        _add(_add(ied, "AccessPoint", name=point, desc=link), "ServerAt", apName=_SERVER)
    templates = _add(root, "DataTypeTemplates")
    templates.extend(sorted(types.made.values(), key=lambda made: _TEMPLATES.index(etree.QName(made).localname)))
    etree.cleanup_namespaces(root, top_nsmap={None: _SCL})
    return etree.tostring(root, xml_declaration=True, encoding="UTF-8", pretty_print=True)


def _add(parent: Element | None, tag: str, text: Any = None, /, **attributes: Any) -> Element:
    """An attribute that is None is left out."""
    made = etree.Element(f"{{{_SCL}}}{tag}", {k: _text(v) for k, v in attributes.items() if v is not None})
    made.text = None if text is None else _text(text)
    if parent is not None:
        parent.append(made)
    return made


def _text(value: Any) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    return "".join(letter if letter.isprintable() else " " for letter in str(value))  # XML cannot hold them all.


def _address(parent: Element, parts: dict[str, Any]) -> None:
    address = _add(parent, "Address")
    for kind, value in parts.items():
        _add(address, "P", value, type=kind)


def _communication(parent: Element, station: Station, model: Model, points: dict[str, str]) -> None:
    def connected(point: str, description: str) -> Element:
        network = _add(parent, "SubNetwork", name=f"{model.ied}_{point}", desc=description, type="8-MMS")
        return _add(network, "ConnectedAP", iedName=model.ied, apName=point)

    if station.mms:
        host, port = station.mms.address
        selectors = {"OSI-TSEL": "0001", "OSI-SSEL": "0001", "OSI-PSEL": "00000001"}
        _address(connected(_SERVER, "MMS"), {"IP": host, "MMS-Port": port, **selectors})
    for spec, point in points.items():
        made, link = connected(point, spec), parse_link(spec)
        if spec.startswith("prp:"):
            made.set("redProt", "prp")
        for block in (block for block in model.blocks.values() if block.where.link == spec):
            where, entry = block.where, _add(made, "GSE", ldInst=ROOT, cbName=block.name)
            parts: dict[str, Any] = {"APPID": f"{where.appid:04X}"}
            if isinstance(link, Udp):
                parts |= {"IPv6" if ":" in link.host else "IP": link.host, "IP-UDP-PORT": link.port}
            else:
                parts["MAC-Address"] = destination(Protocol.GOOSE, where.appid, where.mac).hex("-").upper()
                parts |= {"VLAN-ID": f"{where.vlan:03X}", "VLAN-PRIORITY": where.priority} if where.tag else {}
            _address(entry, parts)
            _add(entry, "MinTime", FIRST_REPEAT_MS, unit="s", multiplier="m")
            _add(entry, "MaxTime", HEARTBEAT_MS, unit="s", multiplier="m")


def _services(parent: Element, station: Station, model: Model) -> None:
    reported = sum(len(device.reported) for device in model.devices)
    _add(parent, "DynAssociation", max=MOST_CLIENTS)
    _add(_add(parent, "SettingGroups"), "SGEdit")
    for name in (*_SERVED, "ReadWrite", "GetCBValues"):
        _add(parent, name)
    _add(parent, "ConfDataSet", max=reported + len(model.blocks), modify=False)
    _add(parent, "ConfReportControl", max=2 * REPORT_CLIENTS * reported, bufMode="both")
    _add(parent, "ReportSettings", **dict.fromkeys(("rptID", "optFields", "bufTime", "trgOps", "intgPd"), "Dyn"))
    _add(parent, "GOOSE", max=len(model.blocks), rGOOSE=True)
    _add(parent, "FileHandling")
    terminals = len(station.terminals)
    heard = dict.fromkeys(("goose", "sv", "rGOOSE", "rSV", "supportsLdName"), True)
    _add(parent, "ClientServices", **heard, maxGOOSE=_HEARD_BY_EACH * terminals, maxSMV=terminals)
    _add(parent, "RedProt", prp=True)


def _device(server: Element, device: Device, blocks: Iterable[Block], types: "_Types") -> None:
    parent = _add(server, "LDevice", inst=device.inst, desc=device.terminal)
    for node in device.nodes:
        names = {"prefix": node.prefix or None, "lnClass": node.kind, "inst": node.inst}
        zero = node.kind == "LLN0"
        made = _add(parent, "LN0" if zero else "LN", **names, lnType=types.of_node(node), desc=node.description)
        if zero:
            for name, members in {**device.reported, **{block.name: block.members for block in blocks}}.items():
                _data_set(made, name, members)
            for name in device.reported:
                _report(made, name, buffered=True)
                _report(made, name, buffered=False)
        for each in node.objects:
            _values(made, each)
        for block in blocks if zero else ():
            routable, signed = block.where.link.startswith("udp:"), "Signature" if block.where.keys else None
            about = {"confRev": plant_data.CONF_REV, "appID": block.names[2], "securityEnable": signed}
            control = _add(made, "GSEControl", name=block.name, datSet=block.name, **about)
            if routable:
                _add(control, "Protocol", "R-GOOSE", mustUnderstand=True)
        if zero:
            _add(made, "SettingControl", numOfSGs=GROUPS, actSG=1)


def _data_set(parent: Element, name: str, members: Iterable[Member]) -> None:
    made = _add(parent, "DataSet", name=name)
    for device, node, each, attribute, fc in members:
        names = {"prefix": node.prefix or None, "lnClass": node.kind, "lnInst": node.inst or None}
        _add(made, "FCDA", ldInst=device, **names, doName=each, daName=attribute or None, fc=fc)


def _report(parent: Element, name: str, buffered: bool) -> None:
    about = {"datSet": name, "confRev": 1, "buffered": buffered, "bufTime": REPORT_BUFFER_MS}
    made = _add(parent, "ReportControl", name=f"{'brcb' if buffered else 'urcb'}{name}", **about)
    _add(made, "TrgOps", dchg=True, qchg=True, period=True, gi=True)
    _add(made, "OptFields", **dict.fromkeys(_FIELDS, True), entryID=buffered, bufOvfl=buffered)
    _add(made, "RptEnabled", max=REPORT_CLIENTS)


def _values(parent: Element, each: DataObject) -> None:
    made = {"": _add(parent, "DOI", name=each.name)} if each.fixed else {}
    for path, value in each.fixed.items():
        structure, _, name = path.rpartition(".")
        if structure not in made:
            made[structure] = _add(made[""], "SDI", name=structure)
        _add(_add(made[structure], "DAI", name=name), "Val", value)


class _Types:
    """Each type is named by its content, so that equal ones are one and a name never changes its meaning."""

    def __init__(self) -> None:
        self.made: dict[str, Element] = {}

    def of_node(self, node: Node) -> str:
        made = _add(None, "LNodeType", lnClass=node.kind)
        for each in node.objects:
            kind = _add(None, "DOType", cdc=each.cdc)
            for attribute in each.attributes:
                self._attribute(
                    kind, "DA", attribute, fc=attribute.fc, **dict.fromkeys(attribute.trigger.split(), True)
                )
            _add(made, "DO", name=each.name, type=self._keep(each.cdc, kind))
        return self._keep(node.kind, made)

    def _attribute(self, parent: Element, tag: str, attribute: Attribute, **more: Any) -> None:
        basic, kind = attribute.type, None
        if attribute.parts:
            made = _add(None, "DAType")
            for part in attribute.parts:
                self._attribute(made, "BDA", part)
            if attribute.fc == "CO":
                _add(made, "ProtNs", "IEC 61850-8-1:2003", type="8-MMS")
            kind = self._keep(attribute.name, made)
        elif basic in ENUMS:
            made = _add(None, "EnumType")
            for number, name in ENUMS[basic].items():
                _add(made, "EnumVal", name, ord=number)
            basic, kind = "Enum", self._keep(basic, made)
        _add(parent, tag, name=attribute.name, bType=basic, type=kind, **more)

    def _keep(self, stem: str, made: Element) -> str:
        name = f"hvdc_{stem}_{zlib.crc32(etree.tostring(made)):08x}"
        made.set("id", name)
        self.made.setdefault(name, made)
        return name
