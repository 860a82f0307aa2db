"""`ied scl import`: lists what an SCL file offers, or puts it into a station file."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path

import tomli_w
from pydantic import ValidationError

from ied.config.station import Station, read_bays, read_station
from ied.config.streams import channel_name
from ied.files import InputError, explain, read_line, read_toml
from ied.scl.controls import Control, controls
from ied.scl.document import read_scl
from ied.scl.subscribe import Subscriptions, Table

_KINDS = {"sv": "SMV", "plant": "GSE", "peer": "GSE"}
_APPID = r"(?m)\bappid = (\d+)(?=( \},)?$)"
"""At the end of a line or of an inline table, and so never within a text."""
_KEPT = ("link", "keys", "amps_per_count", "volts_per_count")
"""Of a subscription that is replaced, unless the file says otherwise."""


def import_scl(
    path: Path,
    ied: str | None,
    station: Path | None,
    chosen: Mapping[str, Sequence[str]],
    link: str | None,
    subnetwork: str | None = None,
) -> tuple[str, list[str]]:
    """TOML, and warnings. `chosen` holds each `[TERMINAL=]BLOCK` of the user, under sv, plant or peer."""
    root = read_scl(path)
    reader, blocks = Subscriptions(root), list(controls(root))
    if subnetwork is not None:
        if subnetwork not in (names := [each.get("name", "") for each in root.iterfind("Communication/SubNetwork")]):
            raise InputError(f"{path}: has no subnetwork named {subnetwork!r}; it has {_some(names)}")
        blocks = [block for block in blocks if subnetwork in block.subnetworks or not block.subnetworks]
    if ied is not None:
        if ied not in (names := [each.get("name", "") for each in root.iterfind("IED")]):
            raise InputError(f"{path}: has no IED named {ied!r}; it has {_some(names)}")
        blocks = reader.bound_to(ied, blocks)
    if station is None and any(chosen.values()):
        raise InputError("--sv, --plant and --peer need --into STATION.toml")
    where = {"link": link} if link else {}
    document = _into(path, station, reader, blocks, chosen, where) if station else _listed(reader, blocks, where)
    text = re.sub(_APPID, lambda found: f"appid = 0x{int(found[1]):04X}", tomli_w.dumps(document))
    return text, reader.warnings + ([] if blocks else ["there is no control block to subscribe to"])


def _listed(reader: Subscriptions, blocks: Sequence[Control], where: Table) -> Table:
    document: dict[str, list[Table]] = {}
    addresses = Counter(block.identity for block in blocks)
    for block in blocks:
        if addresses[block.identity] > 1:
            at = f"APPID {block.address.get('APPID')} is its address on {_some(block.subnetworks)}"
            reader.warnings.append(f"{block.reference}: is listed more than once: {at}; --subnetwork chooses")
        try:
            table = reader.sv(block, None) if block.kind == "SMV" else reader.goose(block)
        except ValueError as error:
            reader.warnings.append(f"{block.reference}: left out: {error}")
        else:
            document.setdefault("sv" if block.kind == "SMV" else "goose", []).append(where | table)
    return document


def _into(
    path: Path,
    file: Path,
    reader: Subscriptions,
    blocks: list[Control],
    chosen: Mapping[str, Sequence[str]],
    where: Table,
) -> Table:
    document, station = read_toml(file), read_station(file)
    terminals = {terminal["name"]: terminal for terminal in document["terminals"]}
    wishes: dict[tuple[str, str], Control] = {}
    for role, kind in _KINDS.items():
        offered = [block for block in blocks if block.kind == kind]
        for name, terminal in terminals.items():
            known = {terminal.get(role, {}).get(key) for key in ("svcb_ref", "gocb_ref")} - {None}
            found = [b for b in offered if _names(b) & (known or {terminal.get(role, {}).get("sv_id")})]
            if len({block.identity for block in found}) == 1:
                wishes[name, role] = _addressed(path, found, terminal[role])
        for wish in chosen.get(role, ()):
            name, _, wanted = wish.rpartition("=")
            name = next(iter(terminals)) if not name and len(terminals) == 1 else name
            if name not in terminals:
                raise InputError(f"--{role} {wish}: write TERMINAL=BLOCK; {file} has {_some(list(terminals))}")
            found = [block for block in offered if wanted in _names(block)]
            if (count := len({block.identity for block in found})) != 1:
                among = _some(list(dict.fromkeys(block.reference for block in found or offered)))
                raise InputError(f"{path}: --{role} {wanted} names {count} control blocks; give one of {among}")
            wishes[name, role] = _addressed(path, found, terminals[name].get(role, {}))
    if not wishes:
        raise InputError(f"{path}: has no block that {file} subscribes to; choose with --sv, --plant or --peer")

    for (name, role), block in wishes.items():
        terminal = terminals[name]
        line, old = read_line(file.parent / terminal["line"]), terminal.get(role, {})
        try:
            if role == "sv":
                table = reader.sv(block, line)
            else:
                table = reader.plant(block, len(line.conductors)) if role == "plant" else reader.goose(block)
        except ValueError as error:
            raise InputError(f"{path}: {block.reference}: {error}") from None
        if role == "sv" and old["sv_id"] == table["sv_id"]:
            table = _as_wired(old, table)
        if old.get("gocb_ref") in _names(block) and old.get("members") == table.get("members"):
            table = old | table | {key: old[key] for key in ("blocked", "isolated") if key in old}
        if role != "sv" and "appid" not in table:
            raise InputError(f"{path}: {block.reference}: has no APPID, which a GOOSE subscription needs")
        inherited = {"link": station.terminals[list(terminals).index(name)].sv.link}
        terminal[role] = inherited | {key: old[key] for key in _KEPT if key in old} | where | table
    try:
        read_bays(file, Station.model_validate(document, context=file.parent))
    except ValidationError as error:
        raise InputError(f"{path}: does not fit {file}: {explain(error, Station)}") from None
    except InputError as error:
        raise InputError(f"{path}: does not fit {error}") from None
    return document


def _addressed(path: Path, found: Sequence[Control], old: Table) -> Control:
    """One block, at the address that the station already listens to if it has several."""
    appid = f"(0x)?0*{old.get('appid', -1):X}"
    known = [block for block in found if re.fullmatch(appid, block.address.get("APPID", ""), re.IGNORECASE)]
    if len(choice := known or found) > 1:
        among = _some([name for block in found for name in block.subnetworks])
        raise InputError(f"{path}: {found[0].reference} has {len(found)} addresses; give --subnetwork, one of {among}")
    return choice[0]


def _as_wired(old: Table, table: Table) -> Table:
    """No SCL file knows that a channel is wired backwards, so the station's signs stay, and its own scales."""
    signed = {channel_name(channel): channel for channel in old["channels"]}
    table = table | {"channels": [signed.get(name, name) for name in table["channels"]]}
    own = {name: scale for name, scale in old.get("scales", {}).items() if signed[name] in table["channels"]}
    return table | {"scales": own | table.get("scales", {})} if own else table


def _names(block: Control) -> set[str]:
    plain = block.reference.replace("$RG$", "$GO$").replace("$RS$", "$MS$")
    return {block.reference, plain, *(block.attributes[key] for key in ("name", "smvID") if key in block.attributes)}


def _some(names: Sequence[str]) -> str:
    return ", ".join(repr(name[:129]) for name in names[:12]) + (", ..." if len(names) > 12 else "") or "none"
