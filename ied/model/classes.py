"""What a data model is made of, and the common data classes (IEC 61850-7-3) that this one uses."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

NAMESPACE = "hvdc-ied:2026A"
"""Of the nodes and objects that the standard lacks."""

ENUMS: dict[str, dict[int, str]] = {
    "Behaviour": {1: "on", 2: "blocked", 3: "test", 4: "test/blocked", 5: "off"},
    "Health": {1: "Ok", 2: "Warning", 3: "Alarm"},
    "Direction": {0: "unknown", 1: "forward", 2: "backward", 3: "both"},
    "Reclosing": {1: "Ready", 2: "InProgress", 3: "Successful", 10: "Unsuccessful", 12: "NotReady"},
    "ClockSource": {1: "Unknown"},
    "ClockSync": {0: "InternalClock", 1: "LocalAreaClock", 2: "GlobalAreaClock"},
    "ControlModel": {0: "status-only", 1: "direct-with-normal-security", 4: "sbo-with-enhanced-security"},
    "Originator": {
        0: "not-supported",
        1: "bay-control",
        2: "station-control",
        3: "remote-control",
        4: "automatic-bay",
        5: "automatic-station",
        6: "automatic-remote",
        7: "maintenance",
        8: "process",
    },
    "Unit": {1: "", 2: "m", 4: "s", 5: "A", 29: "V", 30: "ohm"},
    "Multiplier": {-3: "m", 0: "", 3: "k"},
    "ElementMode": {1: "trip", 2: "alarm", 3: "off"},
}
"""In the model and in Python an enumeration's value is its name. Only MMS has the numbers."""


class Attribute(NamedTuple):
    name: str
    type: str
    """A basic type of SCL, a key of ENUMS, or "Struct"."""
    fc: str = ""
    """A part of a structure has that of the whole."""
    trigger: str = ""
    parts: tuple["Attribute", ...] = ()


Reader = Callable[[Any], Any]
"""From what is known of a device to an object's value. None is a value that is not known."""


@dataclass(frozen=True)
class DataObject:
    name: str
    cdc: str
    attributes: tuple[Attribute, ...]
    fixed: Mapping[str, Any] = field(default_factory=dict)
    """Values that the configuration settles, by the path of their attribute."""
    read: Reader | None = None
    deadband: float = 0
    control: tuple[str, ...] = ()
    """The command that operating it gives, and the conductor if it has one."""
    setting: tuple[str, ...] = ()
    """The section and the name."""

    @property
    def main(self) -> str:
        """The path of the attribute that holds the value."""
        return next(leaves(self.attributes))[0]

    def having(self, name: str, kind: str, fc: str, value: Any) -> "DataObject":
        return self.extended((Attribute(name, kind, fc),), {name: value})

    def extended(self, attributes: tuple[Attribute, ...], fixed: Mapping[str, Any]) -> "DataObject":
        return replace(self, attributes=self.attributes + attributes, fixed={**self.fixed, **fixed})

    def described(self, text: str) -> "DataObject":
        return self.having("d", "VisString255", "DC", visible(text))

    def private(self, text: str) -> "DataObject":
        return self.described(text).having("dataNs", "VisString255", "EX", NAMESPACE)


class Node(NamedTuple):
    prefix: str
    kind: str
    inst: str
    description: str
    objects: tuple[DataObject, ...]

    @property
    def name(self) -> str:
        return self.prefix + self.kind + self.inst


class Member(NamedTuple):
    """Of a data set. With no attribute it is the whole object, under that functional constraint."""

    device: str
    node: Node
    object: str
    attribute: str
    fc: str

    @property
    def place(self) -> str:
        return f"{self.device}/{self.node.name}.{self.object}"


class Device(NamedTuple):
    inst: str
    terminal: str | None
    nodes: tuple[Node, ...]
    """LLN0 comes first."""
    reported: Mapping[str, tuple[Member, ...]]
    """Data sets, each of which has buffered and unbuffered report control blocks."""

    def objects(self) -> Iterator[tuple[str, DataObject]]:
        return ((f"{self.inst}/{node.name}.{each.name}", each) for node in self.nodes for each in node.objects)


def leaves(attributes: tuple[Attribute, ...], above: str = "") -> Iterator[tuple[str, Attribute]]:
    for attribute in attributes:
        if attribute.parts:
            yield from leaves(attribute.parts, f"{above}{attribute.name}.")
        else:
            yield above + attribute.name, attribute


def visible(text: str) -> str:
    return "".join(letter if " " <= letter <= "~" else "?" for letter in text[:255])


def _stamps(fc: str) -> tuple[Attribute, ...]:
    return Attribute("q", "Quality", fc, "qchg"), Attribute("t", "Timestamp", fc)


def _analogue(name: str, fc: str, trigger: str = "") -> Attribute:
    return Attribute(name, "Struct", fc, trigger, (Attribute("f", "FLOAT32"),))


def status(name: str, kind: str, read: Reader | None = None) -> DataObject:
    cdc = {"BOOLEAN": "SPS", "INT32": "INS", "VisString255": "VSS"}.get(kind, "ENS")
    return DataObject(name, cdc, (Attribute("stVal", kind, "ST", "dchg"), *_stamps("ST")), read=read)


def activation(name: str, read: Reader | None = None, directional: bool = False) -> DataObject:
    direction = (Attribute("dirGeneral", "Direction", "ST", "dchg"),) if directional else ()
    attributes = Attribute("general", "BOOLEAN", "ST", "dchg"), *direction, *_stamps("ST")
    return DataObject(name, "ACD" if directional else "ACT", attributes, read=read)


def measured(name: str, unit: str, read: Reader | None = None, multiplier: str = "", deadband: float = 0) -> DataObject:
    units = Attribute("units", "Struct", "CF", "", (Attribute("SIUnit", "Unit"), Attribute("multiplier", "Multiplier")))
    fixed = {"units.SIUnit": unit, "units.multiplier": multiplier}
    return DataObject(name, "MV", (_analogue("mag", "MX", "dchg"), *_stamps("MX"), units), fixed, read, deadband)


def control(name: str, kind: str, command: tuple[str, ...], read: Reader, select: bool = False) -> DataObject:
    origin = Attribute("origin", "Struct", parts=(Attribute("orCat", "Originator"), Attribute("orIdent", "Octet64")))
    cancel = (
        Attribute("ctlVal", kind),
        origin,
        Attribute("ctlNum", "INT8U"),
        Attribute("T", "Timestamp"),
        Attribute("Test", "BOOLEAN"),
    )
    operate = (*cancel, Attribute("Check", "Check"))
    services = {"SBOw": operate, "Oper": operate, "Cancel": cancel} if select else {"Oper": operate}
    attributes = status(name, kind).attributes + tuple(Attribute(s, "Struct", "CO", "", p) for s, p in services.items())
    made = DataObject(name, "SPC" if kind == "BOOLEAN" else "ENC", attributes, read=read, control=command)
    made = made.having("ctlModel", "ControlModel", "CF", ENUMS["ControlModel"][4 if select else 1])
    return made.having("sboTimeout", "INT32U", "CF", 30_000) if select else made


def setting(name: str, place: tuple[str, str], value: bool | int | float | str) -> DataObject:
    """One of a setting group. MMS shows the attribute twice: in force as SG, and being edited as SE."""
    kinds = {bool: ("SPG", "BOOLEAN"), int: ("ING", "INT32"), float: ("ASG", "Struct"), str: ("ENG", "ElementMode")}
    cdc, kind = kinds[type(value)]
    attribute = _analogue("setMag", "SE") if cdc == "ASG" else Attribute("setVal", kind, "SE")
    fixed = {next(leaves((attribute,)))[0]: value}
    return DataObject(name, cdc, (attribute,), fixed, setting=place).private(".".join(place))


def reference(name: str, control_block: str | None) -> DataObject:
    """Takes the control block as it is written on the wire."""
    node, *rest = (control_block or "").split("$")
    return DataObject(name, "ORG", ()).having("setSrcRef", "ObjRef", "SP", ".".join([node, *rest[-1:]]))


def plate(name: str, cdc: str, **texts: str) -> DataObject:
    made = DataObject(name, cdc, ())
    for key, text in texts.items():
        made = made.having(key, "VisString255", "EX" if key.endswith("Ns") else "DC", visible(text))
    return made
