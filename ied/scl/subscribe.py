"""Turns the control blocks of an SCL file into the subscriptions of a station file."""

import math
import re
import statistics
from collections.abc import Iterator, Sequence
from typing import Any

from ied.scl.controls import Control
from ied.scl.document import Element
from logic.line.model import Line

Table = dict[str, Any]

_QUANTITIES = {"TCTR": ("I", "amps_per_count"), "TVTR": ("V", "volts_per_count")}
_SCALING = "scaleFactor", "offset"
_POWERS = {
    "": 0,
    "n": -9,
    "µ": -6,
    "μ": -6,
    "u": -6,
    "m": -3,
    "c": -2,
    "d": -1,
    "da": 1,
    "h": 2,
    "k": 3,
    "M": 6,
    "G": 9,
}
"""Of each multiplier. Some tools write the power itself, which is its number in the enumeration."""
_SERVICES = {"GSE": "GOOSE", "SMV": "SMV"}
_PHASES = {"A": "A", "B": "B", "C": "C", "L1": "A", "L2": "B", "L3": "C"}
_POLES = {"P": "P", "POS": "P", "N": "N", "NEG": "N"}


class Subscriptions:
    """What cannot be settled from the file goes into `warnings`; what makes a block unusable is a ValueError."""

    def __init__(self, root: Element) -> None:
        self._root, self.warnings = root, list[str]()
        self._types = {(kind.tag, kind.get("id")): kind for kind in root.iterfind("DataTypeTemplates/*")}
        self._nodes = {
            (ied.get("name"), device.get("inst"), node.get("prefix", ""), node.get("lnClass"), node.get("inst")): node
            for ied in root.iterfind("IED")
            for device in ied.iterfind("AccessPoint/Server/LDevice")
            for node in device.iterfind("LN")
        }

    def bound_to(self, ied: str, blocks: Sequence[Control]) -> list[Control]:
        """Those that the file gives to this IED: by their list of subscribers, or by its inputs."""
        inputs = [
            reference
            for each in self._root.iterfind("IED")
            if each.get("name") == ied
            for reference in each.iterfind("AccessPoint//Inputs/ExtRef")
        ]

        def feeds(block: Control, reference: Element) -> bool:
            service = reference.get("serviceType") or reference.get("pServT") or _SERVICES[block.kind]
            if reference.get("iedName") != block.ied or service != _SERVICES[block.kind]:
                return False
            if name := reference.get("srcCBName"):
                device = reference.get("srcLDInst") or reference.get("ldInst")
                return (device, name) == (block.device, block.attributes.get("name"))
            keys = "ldInst", "prefix", "lnClass", "lnInst", "doName"  # The first edition names only the data.
            return any(all(member.get(key, "") == reference.get(key, "") for key in keys) for member in block.members)

        bound = [block for block in blocks if ied in block.subscribers or any(feeds(block, each) for each in inputs)]
        # Of a block's several addresses, it hears those on its own subnetworks.
        points = self._root.iterfind("Communication/SubNetwork/ConnectedAP")
        own = {next(point.iterancestors()).get("name") for point in points if point.get("iedName") == ied}
        heard = {block.identity for block in bound if own & {*block.subnetworks}}
        return [block for block in bound if own & {*block.subnetworks} or block.identity not in heard]

    def sv(self, block: Control, line: Line | None) -> Table:
        values = [member for member in block.members if member.get("daName") != "q"]
        # A member with no attribute is the whole object: a value and then its quality.
        words = [name for m in block.members for name in ([m["daName"]] if m.get("daName") else ["instMag.i", "q"])]
        kinds = {name for name in words if name != "q"}
        quality = words[1::2] == ["q"] * len(values) and len(words) == 2 * len(values)
        if not values or len(kinds) > 1 or not (quality or "q" not in words):
            raise ValueError("its data set must be values of one type, each with a quality or all without")
        if not block.attributes.get("smvID"):
            raise ValueError("it has no smvID")
        floats, channels = kinds.pop().endswith(".f"), self._channels(block, values, line)
        table: Table = {
            "sv_id": block.attributes["smvID"],
            "rate_hz": self._rate_hz(block, line),
            "channels": channels,
            "asdus": _number(block.attributes, "nofASDU", default=1),
            "svcb_ref": block.reference,
            **self._address(block, range(0x4000, 0x8000)),
            "float32": floats,
            "quality": quality,
        }
        for kind, (_, key) in _QUANTITIES.items():
            used = {n: m for m, n in zip(values, channels, strict=True) if m.get("lnClass") == kind and "/" not in n}
            known = {name: scale for name, m in used.items() if (scale := self._scale(block, m, floats))}
            if len(known) < len(used):
                self._warn(block, f"gives no scale factor for {kind}, or not for each: check {key}")
            if known:
                table[key] = statistics.mode(known.values())
            if odd := {name: scale for name, scale in known.items() if scale != table[key]}:
                table["scales"] = table.get("scales", {}) | odd
        return table

    def goose(self, block: Control) -> Table:
        if not block.members:
            raise ValueError("it has no data set")
        return {"gocb_ref": block.reference, **self._address(block, range(0xC000))}

    def plant(self, block: Control, conductors: int) -> Table:
        """The positions of switches say which conductors are isolated: one switch for all, or one for each."""
        switches = [
            number
            for number, member in enumerate(block.members, 1)
            if member.get("doName") == "Pos" and member.get("daName", "stVal") == "stVal"
        ]
        table = self.goose(block)
        if len(switches) in (1, conductors):
            isolated = switches * (conductors // len(switches))
            self._warn(block, f"isolated is taken from its members {isolated}: check that these switch the line")
            return table | {"members": len(block.members), "isolated": isolated}
        self._warn(block, "say in `blocked` and `isolated` which of its members mean what")
        return table | {"members": len(block.members)}

    def _warn(self, block: Control, text: str) -> None:
        self.warnings.append(f"{block.reference}: {text}")

    def _address(self, block: Control, appids: range) -> Table:
        table: Table = {"conf_rev": _number(block.attributes, "confRev")} if "confRev" in block.attributes else {}
        if host := block.address.get("IP") or block.address.get("IPv6"):
            port = _number(block.address, "IP-UDP-PORT", default=102)
            table["link"] = f"udp:[{host}]:{port}" if ":" in host else f"udp:{host}:{port}"
        if not block.address.get("APPID"):
            self._warn(block, "has no address, so no APPID is set")
        elif (appid := _number(block.address, "APPID", 16)) in appids:
            table["appid"] = appid
        else:
            self._warn(block, f"its APPID {appid:#06x} is outside the range for {block.kind}, and is not set")
        return table

    def _rate_hz(self, block: Control, line: Line | None) -> int:
        rate, per = _number(block.attributes, "smpRate"), block.attributes.get("smpMod", "SmpPerPeriod")
        if per == "SmpPerSec":
            return rate
        if per != "SmpPerPeriod":
            raise ValueError(f"smpMod is {per[:40]!r}, which is too slow for protection")
        frequency_hz = line.frequency_hz if line else 50
        self._warn(block, f"gives {rate} samples a period, taken at {frequency_hz:g} Hz")
        return round(rate * frequency_hz)

    def _channels(self, block: Control, values: Sequence[dict[str, str]], line: Line | None) -> list[str]:
        """SCL does not say which conductor a sensor is on, so its prefix tells, or else its place in the data set."""
        sensors = {kind: [m for m in values if m.get("lnClass") == kind] for kind in _QUANTITIES}
        ac = line.system == "ac" if line else max(map(len, sensors.values())) > 2
        endings, in_order = (_PHASES, "ABC") if ac else (_POLES, "PN")
        named: dict[str, dict[str, str]] = {}
        for kind, members in sensors.items():
            found = [re.search(f"({'|'.join(endings)})$", m.get("prefix", "").upper()) for m in members]
            if any(found):
                conductors = [ending and endings[ending[1]] for ending in found]
            else:
                conductors = list(in_order) if ac or len(members) == len(in_order) else []
            for conductor, member in zip(conductors, members, strict=False):
                if conductor:
                    named.setdefault(_QUANTITIES[kind][0] + conductor, member)
        names = {id(member): name for name, member in named.items()}
        self._warn(block, "check the channels: " + (", ".join(f"{k} = {_name(m)}" for k, m in named.items()) or "none"))
        return [names.get(id(member), _name(member)) for member in values]

    def _scale(self, block: Control, member: dict[str, str], floats: bool) -> float | None:
        """Amperes or volts a count. A float is the value itself, but in the same unit."""
        keys = (member.get(key, "") for key in ("ldInst", "prefix", "lnClass", "lnInst"))
        if (node := self._nodes.get((block.ied, *keys))) is None:  # type: ignore[arg-type]
            return 1.0 if floats else None
        multiplier = next(self._values(node, [member.get("doName", ""), "units", "multiplier"]), "")
        if (power := int(multiplier) if re.fullmatch("-?[0-9]", multiplier) else _POWERS.get(multiplier)) is None:
            raise ValueError(f"the multiplier of {_name(member)} is {multiplier[:40]!r}, not one such as k or m")
        if floats:
            return 10.0**power
        found = {name: next(self._values(node, [member.get("doName", ""), "sVC", name]), None) for name in _SCALING}
        try:
            scale, offset = (None if text is None else float(text) for text in found.values())
        except ValueError:
            raise ValueError(f"the scale factor or the offset of {_name(member)} is not a number") from None
        if offset or not (scale is None or (math.isfinite(scale) and scale > 0)):
            raise ValueError(f"{_name(member)} needs a positive scale factor and no offset")
        return scale and float(f"{scale * 10.0**power:.12g}")

    def _values(self, node: Element, path: list[str]) -> Iterator[str]:
        """The instance's own value, and then its type's."""
        own: Element | None = node
        typed = self._types.get(("LNodeType", node.get("lnType")))
        for name, kind in zip(path, ("DOType", "DAType", None), strict=True):
            own, typed = (_child(parent, name) for parent in (own, typed))
            if kind and typed is not None:
                typed = self._types.get((kind, typed.get("type")))
        yield from (text for each in (own, typed) if each is not None and (text := each.findtext("Val", "").strip()))


def _child(parent: Element | None, name: str) -> Element | None:
    children = () if parent is None else parent.iterchildren("DOI", "SDI", "DAI", "DO", "DA", "BDA")
    return next((child for child in children if child.get("name") == name), None)


def _name(member: dict[str, str]) -> str:
    return f"{member.get('ldInst', '')}/" + "".join(member.get(key, "") for key in ("prefix", "lnClass", "lnInst"))


def _number(texts: dict[str, str], key: str, base: int = 10, default: int | None = None) -> int:
    if key not in texts and default is not None:
        return default
    if not re.fullmatch("[0-9]{1,10}" if base == 10 else "(0x)?[0-9A-Fa-f]{1,4}", text := texts.get(key, "").strip()):
        raise ValueError(f"{key} is {text[:40]!r}, not a number")
    return int(text, base)
