"""Turns what the protection process reports into alarms, and keeps those that are raised."""

import time
from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Literal

from ied.live.channel import Json
from ied.store.database import rfc3339
from ied.store.journal import Entry
from logic.busbar.settings import BusbarSettings
from logic.settings import Settings

Condition = tuple[str, str | Literal[False] | None]
"""The name of an alarm, and its text if it holds."""

_SETTLE_S = 1
"""A condition that the host's stalls can feign must last this long."""
DROP_OFF_S = 1
"""A condition must be gone for this long, so that one that comes and goes is one alarm."""
_HOLD_S = 3 - DROP_OFF_S
"""So that a counter that has grown keeps its alarm for 3 s."""
_CHATTER_TIMES, _CHATTER_S, _CALM_S = 3, 120, 30
"""An alarm that comes so many times within so long is intermittent: it stands until its cause is gone for the third."""
_DELIBERATE = "sim", "mode:"
"""These follow an engineer's commands, however often they are given."""
_MODES = "off", "alarm", "trip"
"""Of an element, from the least that it does to the most."""
_SLOW_CHANNEL_MS = 100
_HIGH_LOAD = 0.85
"""Above the share at which protection takes another core, so it has none left to take."""
_NO_PEER, _NO_CLOCK = "nothing has been heard from the peer", "an end is not synchronised"
_HARMLESS = "foreign", "not_subscribed", "simulated", "not_simulated"


class Alarms:
    def __init__(self, filed: Mapping[str, Settings], clock: Callable[[], float] = time.monotonic) -> None:
        """Takes each terminal's settings as the station file has them."""
        self.raised: dict[str, Json] = {}
        self._filed, self._clock = filed, clock
        self._spells: dict[str, tuple[float, float]] = {}
        """When each condition began to hold, and when it last did."""
        self._came_s: defaultdict[str, deque[float]] = defaultdict(lambda: deque(maxlen=_CHATTER_TIMES))
        self._intermittent: set[str] = set()
        self._reported: list[Condition] = []
        self._counts: dict[tuple[str, str], tuple[int, float]] = {}

    def note(self, conditions: Iterable[Condition]) -> list[Entry]:
        """Gives an event for each alarm that has come or gone."""
        now_ns, now_s, holding = time.time_ns(), self._clock(), {name: text for name, text in conditions if text}
        spells = self._spells | {name: (self._spells.get(name, (now_s,))[0], now_s) for name in holding}
        self._spells = {
            name: spell
            for name, spell in spells.items()
            if now_s - spell[1] < (_CALM_S if name in self._intermittent else DROP_OFF_S)
        }
        self._intermittent &= self._spells.keys()
        before = self.raised
        raised = {name: each | {"present": False} for name, each in before.items() if name in self._spells}
        for name, text in holding.items():
            if now_s - spells[name][0] > _SETTLE_S:
                if name not in before and self._comes_again(name, now_s):
                    self._intermittent.add(name)
                text += " (this comes and goes)" * (name in self._intermittent)
                since = before.get(name, {}).get("since", rfc3339(now_ns))
                raised[name] = {"name": name, "text": text, "since": since, "present": True}
        self.raised = raised
        changes = [(name, each["text"], True) for name, each in self.raised.items() if name not in before]
        changes += [(k, f"cleared: {each['text']}", False) for k, each in before.items() if k not in self.raised]
        return [Entry(now_ns, None, "alarm", text, {"name": name, "active": active}) for name, text, active in changes]

    def conditions(self, status: Json | None) -> list[Condition]:
        """With no status, since protection is silent, nothing is known to have come or gone."""
        if status is None:
            return [condition for condition in self._reported if condition[0] in self.raised]
        self._reported = list(self._of_station(status))
        return self._reported

    def _comes_again(self, name: str, now_s: float) -> bool:
        (came_s := self._came_s[name]).append(now_s)
        return len(came_s) == _CHATTER_TIMES and now_s - came_s[0] < _CHATTER_S and not name.startswith(_DELIBERATE)

    def _of_station(self, status: Json) -> Iterator[Condition]:
        yield "sim", status["sim"] and "Sim is set: simulated data will replace the real"
        for name, setting in status["realtime"].items():
            yield f"realtime:{name}", setting["problem"] and f"realtime.{name} is not in force: {setting['problem']}"
        load = status["load"]
        busy = f"protection is busy for {load['share']:.0%} of the time, and will lose samples at 100 %"
        yield "load", load["share"] > _HIGH_LOAD and f"{busy}: give it more cores, or fewer streams"
        for name, each in load["helpers"].items():
            failed = f"the {name} process has failed"
            restarted = self._grown(name, failed, {"restarts": each["restarts"]})[1]
            yield f"process:{name}", (restarted or not each["running"]) and failed
        if busbar := status["busbar"]:
            yield "busbar:plant", (why := _unheeded(busbar["plant"])) and f"the busbar's plant {why}"
            for name, far in busbar["far"].items():
                yield f"far:{name}", (why := _unheeded(far)) and f"the busbar unit at the far end of {name} {why}"
        for terminal in status["terminals"]:
            yield from self._of_terminal(terminal["name"], terminal | {"plant": (busbar or terminal)["plant"]})
        for kind, links in status["links"].items():
            for number, link in enumerate(links, 1):
                counts = link.get("dropped") or link.get("failed", {})
                yield self._grown(f"frames:{kind}{number}", f"frames were dropped on {link['link']}", counts)
                for lan, path in zip("AB", link.get("paths", ()), strict=False):
                    failed = f"LAN {lan} of {link['link']} has failed, so it has no redundancy"
                    yield f"path:{path['interface']}", not path["alive"] and failed

    def _of_terminal(self, name: str, each: Json) -> Iterator[Condition]:
        sv, peer, delay_ms = each["sv"], each["peer"], each["clock"]["channel_delay_ms"] or 0
        yield f"armed:{name}", not each["armed"] and f"{name} is not armed: {each['blocked']}"
        yield f"mode:{name}", each["behaviour"] != "on" and f"{name} is {each['behaviour']}: it gives no real order"
        yield f"clocks:{name}", (doubt := each["clocks_doubt"]) and f"the differential of {name} is restrained: {doubt}"
        problem, silent = each["clock"]["problem"], bool(peer) and not peer["alive"]
        cost = "" if each["clock"]["synchronised"] else _turned_off(each, _NO_CLOCK)
        yield f"clock:{name}", problem and f"the samples of {name} {problem}{cost}"
        yield f"peer:{name}", silent and f"the peer of {name} is silent{_turned_off(each, _NO_PEER)}"
        plant = each["plant"] and not each["plant"]["alive"] and "is silent"
        plant = plant or (each["plant_doubt"] and f"is in doubt: {each['plant_doubt']}")
        yield f"plant:{name}", plant and f"the plant of {name} {plant}"
        failed = "; ".join(f"{channel} ({why})" for channel, why in each["sensors"].items())
        yield f"sensor:{name}", failed and f"a sensor of {name} has failed: {failed}"
        hindered = "; ".join(self._hindered(name, each))
        yield f"elements:{name}", hindered and f"elements of {name} are out of service: {hindered}"
        yield f"channel:{name}", delay_ms > _SLOW_CHANNEL_MS and f"the channel of {name} takes {delay_ms:.0f} ms"
        counts = sv["dropped"] | {key: sv[key] for key in ("lost", "invalid", "reordered", "restarts")}
        yield self._grown(f"samples:{name}", f"the stream of {name} is impaired", counts | {"wild": each["wild"]})
        for source in filter(each.get, ("peer", "plant")):
            why = each[source]["alive"] and each[source]["ignored"]
            yield f"{source}-data:{name}", why and f"the {source} of {name} sends {why} data, which is not acted on"
            counts = each[source]["dropped"] | {key: each[source][key] for key in ("refused", "restarts")}
            yield self._grown(
                f"{source}-messages:{name}", f"the messages from the {source} of {name} are upset", counts
            )

    def _hindered(self, name: str, terminal: Json) -> Iterator[str]:
        """Each cause, with the elements that it keeps from doing what the station file asks of them."""
        causes: dict[str, list[str]] = {}
        for element, now in terminal["elements"].items():
            mode, why = now["mode"], now["blocked"]
            # A part with no mode, such as the locator, is listed only while it has failed.
            filed = getattr(getattr(self._filed[name], element, None), "mode", mode)
            if _MODES.index(mode) < _MODES.index(filed):
                causes.setdefault(f"set to {mode}", []).append(element)
            meant_alone = why == _NO_PEER and not terminal["peer"]
            if why and mode != "off" and terminal["armed"] and not meant_alone:
                causes.setdefault(why, []).append(element)
        return (f"{', '.join(elements)} ({why})" for why, elements in causes.items())

    def _grown(self, name: str, text: str, counts: dict[str, int]) -> Condition:
        now_s, lately = self._clock(), []
        for reason, count in counts.items():
            last, grew_s = self._counts.get((name, reason), (0, now_s - _HOLD_S))
            self._counts[name, reason] = count, (grew_s := now_s if count > last else grew_s)
            if now_s - grew_s < _HOLD_S and reason not in _HARMLESS:
                lately.append(reason.replace("_", " "))
        return name, bool(lately) and f"{text}: {', '.join(lately)}"


def differential_hindered(filed: BusbarSettings | None, now: BusbarSettings | None) -> str | None:
    """If it does less than the station file asks of it."""
    if filed and now and _MODES.index(now.differential) < _MODES.index(filed.differential):
        return f"the busbar differential is set to {now.differential}"
    return None


def _turned_off(terminal: Json, cause: str) -> str:
    names = [name for name, now in terminal["elements"].items() if now["blocked"] == cause and now["mode"] != "off"]
    return f". This turns off {', '.join(names)}" if names else ""


def _unheeded(source: Json) -> str | None:
    if not source["alive"]:
        return "is silent"
    return f"sends {source['ignored']} data, which is not acted on" if source["ignored"] else None
