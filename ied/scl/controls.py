"""The SV and GOOSE control blocks of an SCL file, each with its address and data set."""

from collections.abc import Iterator
from typing import NamedTuple

from ied.scl.document import Element

_KINDS = {"SampledValueControl": "SMV", "GSEControl": "GSE"}
"""Each kind of control block, and the element that holds its address."""


class Control(NamedTuple):
    kind: str
    """SMV or GSE."""
    ied: str
    reference: str
    """As on the wire: the gocbRef of GOOSE."""
    attributes: dict[str, str]
    address: dict[str, str]
    """By the type of each P element. Empty if the file gives none."""
    members: tuple[dict[str, str], ...]
    """The attributes of each FCDA."""
    device: str
    subscribers: tuple[str, ...]


def controls(root: Element) -> Iterator[Control]:
    addresses = {
        (str(block.tag), point.get("iedName"), block.get("ldInst"), block.get("cbName")): {
            p.get("type", ""): (p.text or "").strip() for p in block.iterfind("Address/P")
        }
        for point in root.iterfind("Communication/SubNetwork/ConnectedAP")
        for block in point.iterchildren(*_KINDS.values())
        if block.find("Address/P") is not None  # A second access point may list the block with none.
    }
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
                    constraint = "GO" if kind == "GSE" else "US" if block.get("multicast") == "false" else "MS"
                    yield Control(
                        kind,
                        name,
                        f"{device_name}/LLN0${constraint}${block.get('name', '')}",
                        dict(block.items()),
                        addresses.get((kind, name, device.get("inst"), block.get("name")), {}),
                        datasets.get(block.get("datSet"), ()),
                        device.get("inst", ""),
                        tuple((each.text or "").strip() for each in block.iterfind("IEDName")),
                    )
