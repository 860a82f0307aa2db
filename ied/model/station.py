"""Puts a station's devices together: a root, and one for each terminal."""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from ied.config.station import Bay, Station
from ied.model.classes import Device, Member, Node
from ied.model.goose import Block, blocks, ied_name
from ied.model.nodes import ROOT, device_name, station_nodes, terminal_nodes

REPORT_CLIENTS = 4
"""Instances of each report control block."""
REPORT_BUFFER_MS = 10

_REPORTED = {
    "Events": {"Tr", "Op", "Str", "OpCls", "AutoRecSt", "Lockout", "FltDiskm", "FltR", "RcdMade", "FltNum"},
    "Supervision": {"Mod", "Health", "Sim", "RecBlk", "Blk", "St", "SimSt", "TmSyn", "TmChSt1", "ChLiv", "RedChLiv"},
    "Measurements": {"Amp", "Vol", "ChDlms"},
}


class Model(NamedTuple):
    ied: str
    devices: tuple[Device, ...]
    """The root comes first."""
    blocks: Mapping[str, Block]


def build(station: Station, bays: Sequence[Bay], elements: Mapping[str, Iterable[str]]) -> Model:
    """`elements` holds the names of each terminal's, as its relay's status gives them."""
    sent = blocks(station, bays)

    def device(inst: str, terminal: str | None, own: Iterable[Node]) -> Device:
        carriers = [member.node for block in sent.values() for member in block.members if member.device == inst]
        nodes = tuple({each.name: each for each in (*own, *carriers)}.values())
        reported = {
            name: tuple(
                Member(inst, each, o.name, "", o.attributes[0].fc)
                for each in nodes
                for o in each.objects
                if o.name in of
            )
            for name, of in _REPORTED.items()
        }
        return Device(inst, terminal, nodes, {name: members for name, members in reported.items() if members})

    lines = (
        device(device_name(number), bay.terminal.name, terminal_nodes(bay, list(elements[bay.terminal.name])))
        for number, bay in enumerate(bays, 1)
    )
    return Model(ied_name(station), (device(ROOT, None, station_nodes(station)), *lines), sent)
