"""The logical nodes, each object with the way to read it from the status of its terminal or of the station.

The standard's classes have phases and no poles, so a conductor is an instance: 1 is + or a, 2 is − or b, and 3 is c.
"""

import math
from collections.abc import Iterator, Sequence
from importlib.metadata import version
from itertools import chain, count
from typing import Any

from ied.config.station import Bay, Station
from ied.config.streams import Subscribed
from ied.model.classes import (
    NAMESPACE,
    DataObject,
    Node,
    activation,
    control,
    measured,
    plate,
    reference,
    setting,
    status,
)
from logic.settings import outside_elements

ROOT = "PROT"
VENDOR, VERSION = "hvdc-ied", version("hvdc-ied")

_PRIVATE = ("PTWV", "PTWX")
_STANDARD = {"differential": "PDIF", "undervoltage": "PTUV", "permissive": "PSCH", "incremental": "PDIS"}
_STANDARD |= {"distance": "PDIS", "earth_fault": "PTOC"}
_ALSO_SETS = {"wavefront": ("front", "poles")}
_OUTSIDE = "X"
"""It begins the names that come from an outside element, and no name of the standard's or of a built-in element."""
_RECLOSING = {"in_service": "Ready", "reclaim": "Successful", "locked_out": "Unsuccessful"}
_SYNC = {"global": "GlobalAreaClock", "local": "LocalAreaClock"}
_DEADBAND_PU = 0.005


def device_name(number: int) -> str:
    return f"LINE{number}"


def node(prefix: str, kind: str, inst: int | str, description: str, *objects: DataObject) -> Node:
    own = [plate("NamPlt", "LPL", vendor=VENDOR, swRev=VERSION, lnNs=NAMESPACE)] if kind in _PRIVATE else []
    behaviour = [] if kind == "LPHD" else [status("Beh", "Behaviour", lambda s: s["behaviour"])]
    return Node(prefix, kind, str(inst), description, (*own, *behaviour, *objects))


def station_nodes(station: Station) -> Iterator[Node]:
    yield _zero(station.name, control("Mod", "Behaviour", ("mod",), lambda s: s["mod"]))
    yield node(
        "",
        "LPHD",
        1,
        "The station's computer",
        plate("PhyNam", "DPL", vendor=VENDOR, swRev=VERSION),
        status("PhyHealth", "Health", lambda s: s["health"]),
        status("Proxy", "BOOLEAN", lambda _: False),
        control("Sim", "BOOLEAN", ("sim",), lambda s: s["sim"]),
    )
    links = [block.link for block in (*station.sent, *station.heard, *(t.sv for t in station.terminals))]
    for inst, link in enumerate(dict.fromkeys(link for link in links if link.startswith("prp:")), 1):
        yield _channel(inst, link)
    if station.busbar:
        yield _goose(1, "The busbar's plant", station.busbar.plant, "plant")


def terminal_nodes(bay: Bay, elements: Sequence[str]) -> Iterator[Node]:
    terminal, line, _ = bay
    yield _zero(
        f"{terminal.name}: end {terminal.end} of {line.name}",
        control("Mod", "Behaviour", ("mod",), lambda t: t["mod"]),
        control("RecBlk", "BOOLEAN", ("block_reclosing",), lambda t: t["reclosing_blocked"]).private("Block reclosing"),
    )
    outside = [kind.name for kind in outside_elements(bay.settings)]
    for name in ("starter", *elements):
        if name not in outside:
            yield _element(bay, name, _short(name, 6), _STANDARD.get(name, "PTWV"), 1)
    prefixes = [_OUTSIDE + _short(name, 4) for name in outside]
    for k, (name, prefix) in enumerate(zip(outside, prefixes, strict=True)):
        yield _element(bay, name, prefix, "PTWV", prefixes[: k + 1].count(prefix))
    for conductor in line.conductors:
        yield from order_nodes(bay, conductor)
        yield _meter(bay, conductor)
    yield node(
        "",
        "RFLO",
        1,
        "Fault location, from this end",
        measured(
            "FltDiskm", "m", lambda t: next((place["km"] for place in t["fault"].get("locations", ())), None), "k"
        ),
        measured("FltR", "ohm", lambda t: t["fault"].get("resistance_ohm")),
        measured("TwoEndkm", "m", lambda t: t["fault"].get("double_ended_km"), "k").private("From both ends"),
        measured("OneEndkm", "m", lambda t: t["fault"].get("single_ended_km"), "k").private("From this end alone"),
        *_settings(bay, "location"),
    )
    yield node(
        "",
        "RDRE",
        1,
        "Disturbance records",
        status("RcdMade", "BOOLEAN", lambda t: t["record"] > 0),
        status("FltNum", "INT32", lambda t: t["record"]),
        control("RcdTrg", "BOOLEAN", ("trigger_record",), _pulse),
    )
    yield node(
        "",
        "LSVS",
        1,
        f"The stream {terminal.sv.sv_id}",
        status("St", "BOOLEAN", lambda t: t["receiving"]),
        status("SimSt", "BOOLEAN", lambda t: t["sv"]["simulated"]),
        reference("SvCBRef", terminal.sv.svcb_ref),
    )
    sources = {"peer": terminal.peer, "plant": terminal.plant, "teleprotection": terminal.teleprotection_receive}
    for inst, (name, source) in enumerate(sources.items(), 1):
        if source:
            yield _goose(inst, f"The {name}", source, name)
    yield node(
        "",
        "LTMS",
        1,
        "The clock of the samples",
        status("TmSrc", "VisString255", lambda _: terminal.sv.sv_id),
        status("TmSrcTyp", "ClockSource", lambda _: "Unknown"),
        status("TmSyn", "ClockSync", lambda t: _SYNC.get(t["sv"]["clock"], "InternalClock")),
        status("TmChSt1", "BOOLEAN", lambda t: t["clock"]["synchronised"]),
        measured("ChDlms", "s", lambda t: t["clock"]["channel_delay_ms"], "m", 0.1).private("Delay from the peer"),
    )


def order_nodes(bay: Bay, conductor: str) -> tuple[Node, Node]:
    """The objects with no reader take their values from the GOOSE that is sent."""
    inst = bay.line.conductors.index(conductor) + 1

    def reclosing(terminal: Any) -> str:
        state = _RECLOSING.get(terminal["poles"][conductor]["state"], "InProgress")
        return "NotReady" if state == "Ready" and (terminal["reclosing_blocked"] or not terminal["armed"]) else state

    def command(name: str, kind: str, text: str) -> DataObject:
        return control(name, "BOOLEAN", (kind, conductor), _pulse, select=True).private(text)

    return (
        node("", "PTRC", inst, f"Trip of {conductor}", activation("Tr"), command("TrCmd", "trip", "Trip and lock out")),
        node(
            "",
            "RREC",
            inst,
            f"Restart of {conductor}",
            activation("OpCls"),
            status("AutoRecSt", "Reclosing", reclosing),
            status("RecCyc", "INT32", lambda t: t["poles"][conductor]["restarts"]),
            status("Lockout", "BOOLEAN").private("Locked out"),
            measured("RecVol", "").private("Voltage to restart at, per unit"),
            command("ClsCmd", "reclose", "Reclose"),
            command("LockoutRs", "reset_lockout", "Reset the lockout"),
            *(_settings(bay, "restart") if inst == 1 else ()),
        ),
    )


def _zero(description: str, *objects: DataObject) -> Node:
    texts = {"vendor": VENDOR, "swRev": VERSION, "d": description, "configRev": "1", "ldNs": "IEC 61850-7-4:2007B"}
    health = status("Health", "Health", lambda s: s["health"])
    return node("", "LLN0", "", description, plate("NamPlt", "LPL", **texts), health, *objects)


def _element(bay: Bay, name: str, prefix: str, kind: str, inst: int) -> Node:
    objects = [activation("Op", lambda t: t["findings"].get(name) == "operated")]
    if kind != "PSCH":
        objects.insert(0, activation("Str", lambda t: name in t["findings"], directional=True))
    if name != "starter":
        objects.append(status("Blk", "BOOLEAN", lambda t: bool(t["elements"][name]["blocked"])))
    objects += [each for section in (name, *_ALSO_SETS.get(name, ())) for each in _settings(bay, section)]
    return node(prefix, kind, inst, name.replace("_", " ").capitalize(), *objects)


def _meter(bay: Bay, conductor: str) -> Node:
    line, k = bay.line, bay.line.conductors.index(conductor)

    def channel(name: str, unit: str, key: str, rated: float) -> DataObject:
        return measured(name, unit, lambda t: t["measured"][key] if t["armed"] else None, "", rated * _DEADBAND_PU)

    ac, (voltage, current) = line.system == "ac", line.channels[k :: len(line.conductors)]
    volts = 1e3 * line.rated_kv / (math.sqrt(3) if ac else 1)
    objects = channel("Amp", "A", current, 1e3 * line.rated_ka), channel("Vol", "V", voltage, volts)
    return node("", "MMXN" if ac else "MMDC", k + 1, f"Conductor {conductor}, to earth and into the line", *objects)


def _goose(inst: int, description: str, source: Subscribed, key: str) -> Node:
    return node(
        "",
        "LGOS",
        inst,
        description,
        status("St", "BOOLEAN", lambda s: s[key]["alive"]),
        status("SimSt", "BOOLEAN", lambda s: s[key]["simulated"]),
        status("ConfRevNum", "INT32", lambda _: source.conf_rev),
        reference("GoCBRef", source.gocb_ref),
    )


def _channel(inst: int, link: str) -> Node:
    def alive(name: str, path: int) -> DataObject:
        def read(station: Any) -> bool:
            users = [each for group in station["links"].values() for each in group if each["link"] == link]
            return all(each["paths"][path]["alive"] for each in users)

        return status(name, "BOOLEAN", read)

    return node("", "LCCH", inst, link, alive("ChLiv", 0), alive("RedChLiv", 1))


def _settings(bay: Bay, section: str) -> Iterator[DataObject]:
    """None for a section that only the other system has."""
    if section not in type(bay.settings).model_fields:
        return
    table, taken = getattr(bay.settings, section), set[str]()
    outside = any(kind.name == section for kind in outside_elements(bay.settings))
    for name, declared in type(table).model_fields.items():
        value = float(getattr(table, name)) if declared.annotation is float else getattr(table, name)
        if name == "mode":
            yield setting("OpMode", (section, name), value)
        elif not outside and isinstance(value, int | float):
            yield setting(_short(name, 12), (section, name), value)
        elif declared.annotation in (bool, int, float):
            numbered = (_OUTSIDE + _short(name, 11 - len(n)) + n for n in chain([""], map(str, count(2))))
            taken.add(short := next(each for each in numbered if each not in taken))
            yield setting(short, (section, name), value)


def _pulse(_: Any) -> bool:
    return False


def _short(name: str, letters: int) -> str:
    """deionisation_ms in 12 letters is DeionisatiMs."""
    words = [word.capitalize() for word in name.split("_")]
    while sum(map(len, words)) > letters:
        longest = max(reversed(range(len(words))), key=lambda k: len(words[k]))
        words[longest] = words[longest][:-1]
    return "".join(words)
