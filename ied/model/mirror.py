"""Keeps the values of a data model in step with a station. No I/O and no clock.

The status comes only every 100 ms, so events are applied too, one by one: a short trip is not missed, and each change
has the time of the sample that caused it.
"""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from ied.config.station import Bay
from ied.datasets import plant as plant_data
from ied.model.classes import DataObject, Device
from ied.model.modes import QUALITY
from ied.model.station import Model
from logic.events import Order
from process_bus.values import TIME_GOOD, TIME_UNSYNCHRONISED, Quality, UtcTime, decode_values

Json = dict[str, Any]
Changes = list[tuple[str, Any]]
"""By the reference of an attribute. They belong together, as a value with its quality and its time."""

HOLD_NS = 1_000_000_000
"""An element's verdict is an instant, which Str and Op show for this long unless it resets first."""
_NEVER_TEST = ("Mod", "Beh", "Health", "PhyHealth", "Sim")
_DIRECTIONS = {"forward": "forward", "reverse": "backward"}


class Mirror:
    def __init__(self, model: Model, bays: Sequence[Bay], apply: Callable[[Changes], None]) -> None:
        self._model, self._apply = model, apply
        self._numbers = {bay.terminal.name: number for number, bay in enumerate(bays)}
        self._orders = plant_data.Orders([bay.line.conductors for bay in bays])
        self._objects = {d.inst: [pair for pair in d.objects() if "q" in _names(pair[1])] for d in model.devices}
        self._views: dict[str | None, Json] = {
            device.terminal: {"findings": {}, "found_ns": {}, "fault": {}, "record": 0} for device in model.devices
        }
        self._sent: dict[str, Json] = defaultdict(dict)
        self._shown: dict[str, Json] = {}
        self._silent = True

    def status(self, status: Json, sent: Mapping[str, str], records: Mapping[str, int], now_ns: int) -> None:
        """`sent` holds each control block's data in hexadecimal, and is empty if protection does not answer."""
        self._silent, terminals = not sent, {each["name"]: each for each in status["terminals"]}
        for name, data in sent.items():
            values = decode_values(bytes.fromhex(data))
            self._note_sent(name, values)
            if name == "Orders":
                self._orders.values = values
        for name, terminal in terminals.items():
            view = self._views[name]
            warned = any(alarm["name"].endswith(f":{name}") for alarm in status["alarms"])
            view |= terminal | {"record": records.get(name, 0), "health": _health(terminal["armed"], warned)}
            view["teleprotection"] = status["busbar"] and status["busbar"]["far"].get(name)
            view["findings"] = {
                k: v for k, v in view["findings"].items() if abs(now_ns - view["found_ns"][k]) < HOLD_NS
            }
        self._views[None] |= status | {
            "health": _health(all(each["armed"] for each in terminals.values()), bool(status["alarms"])),
            "plant": status["busbar"] and status["busbar"]["plant"],
            "clock": {"synchronised": all(each["clock"]["synchronised"] for each in terminals.values())},
            **{key: _shared([each[key] for each in terminals.values()]) for key in ("mod", "behaviour")},
        }
        for device in self._model.devices:
            self._show(device, now_ns)

    def event(self, message: Json, now_ns: int) -> None:
        if self._silent or (name := message["terminal"]) is None:
            return
        view, body, number = self._views[name], message["body"], self._numbers[name]
        match message["type"]:
            case "Order" if body["kind"] in plant_data.LEVELS:
                self._orders.give(number, Order(**body))
            case "Progress":
                view["poles"] = view["poles"] | {body["pole"]: view["poles"][body["pole"]] | {"state": body["state"]}}
            case "Fault":
                view["fault"] = body
            case "Finding" if body["outcome"] in ("started", "operated"):
                view["findings"][body["element"]], view["found_ns"][body["element"]] = body["outcome"], now_ns
                view["starter"] = body["why"] if body["element"] == "starter" else view["starter"]
            case "Finding" if body["outcome"] == "reset":
                view["findings"].pop(body["element"], None)
            case _:
                return
        self._note_sent("Orders", self._orders.values)
        self._show(self._model.devices[number + 1], body.get("time_ns") or message["time_ns"] or now_ns)

    def _note_sent(self, block: str, values: Sequence[Any]) -> None:
        for member, value in zip(self._model.blocks[block].members, values, strict=True):
            self._sent[member.place][member.attribute] = value

    def _show(self, device: Device, time_ns: int) -> None:
        view, changes = self._views[device.terminal], list[tuple[str, Any]]()
        stamp = UtcTime(time_ns, TIME_GOOD if view["clock"]["synchronised"] else TIME_UNSYNCHRONISED)
        for place, each in self._objects[device.inst]:
            shown = self._shown.setdefault(place, {})
            now = {key: value for key, value in self._values(place, each, view).items() if shown.get(key) != value}
            small = each.deadband and now.keys() == {each.main} and each.main in shown
            if now and not (small and abs(now[each.main] - shown[each.main]) < each.deadband):
                shown |= now
                changes += [(f"{place}.{key}", value) for key, value in {"t": stamp, **now}.items()]
        if changes:
            self._apply(changes)

    def _values(self, place: str, each: DataObject, view: Json) -> Json:
        quality = Quality.GOOD if each.name in _NEVER_TEST else QUALITY[view["behaviour"]]
        if self._silent and "Health" not in each.name:
            return {"q": quality | Quality.INVALID | Quality.OLD_DATA}
        if each.read is None:
            return {"q": quality, **self._sent[place]}
        if (value := each.read(view)) is None:
            return {"q": quality | Quality.INVALID}
        direction = {"dirGeneral": _DIRECTIONS.get(value and view["starter"], "unknown")} if each.cdc == "ACD" else {}
        return {"q": quality, **direction, each.main: value}


def _names(each: DataObject) -> list[str]:
    return [attribute.name for attribute in each.attributes]


def _health(armed: bool, warned: bool) -> str:
    return "Alarm" if not armed else "Warning" if warned else "Ok"


def _shared(modes: list[str]) -> str:
    """The station is in a mode when all its terminals are."""
    return modes[0] if len(set(modes)) == 1 else "on"
