"""The GOOSE that a station sends: each control block, and the objects that its members are."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from ied.config.station import Bay, Station
from ied.config.streams import Publication
from ied.datasets import busbar as busbar_data
from ied.datasets import peer
from ied.datasets import plant as plant_data
from ied.files import InputError
from ied.model.classes import Attribute, DataObject, Member, Node, leaves, status
from ied.model.nodes import ROOT, device_name, node, order_nodes
from logic.core.double_ended import SENT
from logic.core.front import MOST_SENT
from process_bus.goose.codec import Encoder
from process_bus.values import Quality, Unsigned, Value, encode_values

TYPES: dict[type, str] = {
    bool: "BOOLEAN",
    int: "INT32",
    Unsigned: "INT32U",
    float: "FLOAT32",
    bytes: "Octet64",
    Quality: "Quality",
}
# A wave of 16-bit points takes two strings.
_LONGEST: dict[str, Value] = {
    TYPES[type(value)]: value for value in (True, -(2**31), Unsigned(2**32 - 1), 0.0, bytes(MOST_SENT), Quality.GOOD)
}


class Block(NamedTuple):
    name: str
    """Of the control block and of its data set, both in the LLN0 of the root device."""
    ied: str
    where: Publication
    members: tuple[Member, ...]

    @property
    def names(self) -> tuple[str, str, str]:
        """gocbRef, datSet and goID."""
        zero = f"{self.ied}{ROOT}/LLN0"
        return f"{zero}$GO${self.name}", f"{zero}${self.name}", f"{self.ied}_{self.name}"

    @property
    def types(self) -> list[str]:
        """Of the members, as the model declares them."""
        objects = (next(o for o in member.node.objects if o.name == member.object) for member in self.members)
        return [dict(leaves(o.attributes))[m.attribute].type for o, m in zip(objects, self.members, strict=True)]

    def check(self, values: Sequence[Any]) -> None:
        """Raises TypeError unless these are the members that the model declares."""
        if self.types != [TYPES[type(value)] for value in values]:
            raise TypeError(f"the data set {self.name} is not as the data model declares it")


def check_frames(path: Path, station: Station, bays: Sequence[Bay]) -> None:
    """Refuses a station with a data set that, at its longest, would not fit a frame."""
    for block in blocks(station, bays).values():
        size = len(encode_values(_LONGEST[kind] for kind in block.types))
        if size > (room := Encoder(*block.names, plant_data.CONF_REV).room):
            raise InputError(
                f"{path}: the GOOSE data set {block.name} takes {size} octets, and a frame has room for {room}; "
                "share the terminals between two stations, or shorten the station's name"
            )


def ied_name(station: Station) -> str:
    """The station's name, as far as SCL allows it."""
    name = re.sub(r"\W", "_", station.name, flags=re.ASCII)[:24]
    return name if name[0].isalpha() and name != "None" else f"IED{name}"


def blocks(station: Station, bays: Sequence[Bay]) -> dict[str, Block]:
    found = {"Orders": (station.orders, tuple(_orders(bays)))}
    for number, (terminal, *_) in enumerate(bays, 1):
        if terminal.publish:
            found[f"Waves{number}"] = terminal.publish, tuple(_waves(device_name(number)))
        if send := terminal.teleprotection_send:
            found[f"Word{number}"] = send, _flags(device_name(number), "Word", busbar_data.SIGNAL)
    if station.busbar:
        members = busbar_data.BusbarOrders([bay.terminal.name for bay in bays]).members
        meanings = [" ".join(filter(None, member)) for member in members]
        found["BusbarOrders"] = station.busbar.orders, _flags(ROOT, "Busbar", meanings)
    return {name: Block(name, ied_name(station), *rest) for name, rest in found.items()}


def _orders(bays: Sequence[Bay]) -> Iterator[Member]:
    for number, bay in enumerate(bays, 1):
        for conductor in bay.line.conductors:
            nodes = {each.kind: each for each in order_nodes(bay, conductor)}
            for kind, name, attribute in plant_data.ORDER_MEMBERS:
                yield Member(device_name(number), nodes[kind], name, attribute, "MX" if "mag" in attribute else "ST")


def _waves(device: str) -> Iterator[Member]:
    """No common data class holds a wave front, so each is an INS with further attributes."""

    def carrier(name: str, text: str, layout: dict[str, Any]) -> DataObject:
        more = tuple(Attribute(key, TYPES[type(value)], "ST") for key, value in layout.items() if key != "stVal")
        return status(name, "INT32").extended(more, {}).private(text)

    layouts = {f"Front{k + 1}": peer.FRONT for k in range(SENT)} | {"Reading": peer.READING}
    objects = [carrier(name, f"{name} for the far station", layout) for name, layout in layouts.items()]
    sent = node("Peer", "PTWX", 1, "What is sent to the far station", *objects)
    for name, layout in layouts.items():
        yield from (Member(device, sent, name, attribute, "ST") for attribute in layout)
    yield Member(device, sent, "Reading", "q", "ST")


def _flags(device: str, prefix: str, meanings: Sequence[str]) -> tuple[Member, ...]:
    """A boolean for each meaning, and then one quality for them all."""
    objects = [status(f"Ind{k}", "BOOLEAN").described(text) for k, text in enumerate(meanings, 1)]
    flags: Node = node(prefix, "GGIO", 1, f"{prefix} of the busbar unit", *objects)
    return *(Member(device, flags, each.name, "stVal", "ST") for each in objects), Member(
        device, flags, "Ind1", "q", "ST"
    )
