"""`ied scl import`: lists what an SCL file offers, or puts it into a station file."""

import re
from collections.abc import Sequence
from pathlib import Path

import tomli_w
from pydantic import ValidationError

from ied.config.station import Station, read_bays, read_station
from ied.files import InputError, explain, read_line, read_toml
from ied.scl.controls import Control, controls
from ied.scl.document import read_scl
from ied.scl.subscribe import Subscriptions, Table

_KINDS = {"sv": "SMV", "plant": "GSE", "peer": "GSE"}
_KEPT = ("link", "keys", "amps_per_count", "volts_per_count")
"""Of a subscription that is replaced, unless the file says otherwise."""


def import_scl(
    path: Path, ied: str | None, station: Path | None, chosen: dict[str, Sequence[str]], link: str | None
) -> tuple[str, list[str]]:
    """TOML, and warnings. `chosen` holds each `[TERMINAL=]BLOCK` of the user, under sv, plant or peer."""
    root = read_scl(path)
    reader, blocks = Subscriptions(root), list(controls(root))
    if ied is not None:
        if ied not in (names := [each.get("name", "") for each in root.iterfind("IED")]):
            raise InputError(f"{path}: has no IED named {ied!r}; it has {_some(names)}")
        blocks = reader.bound_to(ied, blocks)
    if station is None and any(chosen.values()):
        raise InputError("--sv, --plant and --peer need --into STATION.toml")
    where = {"link": link} if link else {}
    document = _into(path, station, reader, blocks, chosen, where) if station else _listed(reader, blocks, where)
    text = re.sub(r"(?m)^appid = (\d+)$", lambda found: f"appid = 0x{int(found[1]):04X}", tomli_w.dumps(document))
    return text, reader.warnings + ([] if blocks else ["there is no control block to subscribe to"])


def _listed(reader: Subscriptions, blocks: Sequence[Control], where: Table) -> Table:
    document: dict[str, list[Table]] = {}
    for block in blocks:
        try:
            table = reader.sv(block, None) if block.kind == "SMV" else reader.goose(block)
        except ValueError as error:
            reader.warnings.append(f"{block.reference}: left out: {error}")
        else:
            document.setdefault("sv" if block.kind == "SMV" else "goose", []).append(where | table)
    return document


def _into(
    path: Path, file: Path, reader: Subscriptions, blocks: list[Control], chosen: dict[str, Sequence[str]], where: Table
) -> Table:
    document, station = read_toml(file), read_station(file)
    terminals = {terminal["name"]: terminal for terminal in document["terminals"]}
    wishes: dict[tuple[str, str], Control] = {}
    for role, kind in _KINDS.items():
        offered = [block for block in blocks if block.kind == kind]
        for name, terminal in terminals.items():
            known = {terminal.get(role, {}).get(key) for key in ("svcb_ref", "gocb_ref")} - {None}
            found = [b for b in offered if _names(b) & (known or {terminal.get(role, {}).get("sv_id")})]
            if len(found) == 1:
                wishes[name, role] = found[0]
        for wish in chosen.get(role, ()):
            name, _, wanted = wish.rpartition("=")
            name = next(iter(terminals)) if not name and len(terminals) == 1 else name
            if name not in terminals:
                raise InputError(f"--{role} {wish}: write TERMINAL=BLOCK; {file} has {_some(list(terminals))}")
            if len(found := [block for block in offered if wanted in _names(block)]) != 1:
                among = _some([block.reference for block in found or offered])
                raise InputError(f"{path}: --{role} {wanted} names {len(found)} control blocks; give one of {among}")
            wishes[name, role] = found[0]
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
        if old.get("gocb_ref") == block.reference and old.get("members") == table.get("members"):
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


def _names(block: Control) -> set[str]:
    return {block.reference, *(block.attributes[key] for key in ("name", "smvID") if key in block.attributes)}


def _some(names: Sequence[str]) -> str:
    return ", ".join(repr(name[:129]) for name in names[:12]) + (", ..." if len(names) > 12 else "") or "none"
