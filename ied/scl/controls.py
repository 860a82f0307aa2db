"""The SV and GOOSE control blocks of an SCL file, each with its address and data set."""

from collections.abc import Iterator
from typing import NamedTuple

from ied.model.nodes import VENDOR
from ied.scl.document import Element

_KINDS = {"SampledValueControl": "SMV", "GSEControl": "GSE"}
"""Each kind of control block, and the element that holds its address."""
_SUBSCRIBED_BY = "APPID", "IP", "IPv6", "IP-UDP-PORT"

Address = dict[str, str]


class Control(NamedTuple):
    kind: str
    """SMV or GSE."""
    ied: str
    reference: str
    """As on the wire: the gocbRef of GOOSE."""
    attributes: dict[str, str]
    address: Address
    """By the type of each P element. Empty if the file gives none."""
    members: tuple[dict[str, str], ...]
    """The attributes of each FCDA."""
    device: str
    subscribers: tuple[str, ...]
    subnetworks: tuple[str, ...]
    """Those on which it has this address."""

    @property
    def identity(self) -> tuple[str, str, str | None]:
        """The same at each of its addresses."""
        return self.ied, self.device, self.attributes.get("name")


def controls(root: Element) -> Iterator[Control]:
    """A block comes once for each address that would need another subscription."""
    addresses = _addresses(root)
    for ied in root.iterfind("IED"):
        name = ied.get("name", "")
        for device in ied.iterfind("AccessPoint/Server/LDevice"):
            datasets = {
                dataset.get("name"): tuple(dict(member.items()) for member in dataset.iterfind("FCDA"))
                for dataset in device.iterfind("LN0/DataSet")
            }
            device_name = device.get("ldName") or name + device.get("inst", "")
            for block in device.iterfind("LN0/*"):
                if kind := _KINDS.get(str(block.tag)):
                    key = kind, name, device.get("inst"), block.get("name")
                    for address, subnetworks in addresses.get(key) or [({}, [])]:
                        yield Control(
                            kind,
                            name,
                            f"{device_name}/LLN0${_constraint(ied, block, address)}${block.get('name', '')}",
                            dict(block.items()),
                            address,
                            datasets.get(block.get("datSet"), ()),
                            device.get("inst", ""),
                            tuple((each.text or "").strip() for each in block.iterfind("IEDName")),
                            tuple(subnetworks),
                        )


def _addresses(root: Element) -> dict[tuple[str | None, ...], list[tuple[Address, list[str]]]]:
    found: dict[tuple[str | None, ...], dict[tuple[str, ...], tuple[Address, list[str]]]] = {}
    for network in root.iterfind("Communication/SubNetwork"):
        for point in network.iterfind("ConnectedAP"):
            for block in point.iterchildren(*_KINDS.values()):
                # A second access point may list the block with none.
                if address := {p.get("type", ""): (p.text or "").strip() for p in block.iterfind("Address/P")}:
                    key = str(block.tag), point.get("iedName"), block.get("ldInst"), block.get("cbName")
                    same = tuple(address.get(part, "").upper() for part in _SUBSCRIBED_BY)
                    found.setdefault(key, {}).setdefault(same, (address, []))[1].append(network.get("name", ""))
    return {key: list(each.values()) for key, each in found.items()}


def _constraint(ied: Element, block: Element, address: Address) -> str:
    """Our own stations name a block GO on any link, since their peers may be set up for that."""
    routable = block.findtext("Protocol", "").strip().startswith("R-") or "IP" in address or "IPv6" in address
    if block.tag == "GSEControl":
        return "RG" if routable and ied.get("manufacturer") != VENDOR else "GO"
    return "RS" if routable else "US" if block.get("multicast") == "false" else "MS"
