"""Turns what the protection process reports into alarms, and keeps those that are raised."""

import time
from collections.abc import Iterable, Iterator
from typing import Literal

from ied.live.channel import Json
from ied.store.database import rfc3339
from ied.store.journal import Entry

Condition = tuple[str, str | Literal[False] | None]
"""The name of an alarm, and its text if it holds."""

_SETTLE_S = 1
"""A condition that the host's stalls can feign must last this long."""
_HOLD_S = 3
"""How long a counter that has grown keeps its alarm."""
_SLOW_CHANNEL_MS = 100
_HARMLESS = "foreign", "not_subscribed", "simulated", "not_simulated"


class Alarms:
    def __init__(self) -> None:
        self.raised: dict[str, Json] = {}
        self._unsettled: dict[str, float] = {}
        self._counts: dict[tuple[str, str], tuple[int, float]] = {}

    def note(self, conditions: Iterable[Condition]) -> list[Entry]:
        """Gives an event for each alarm that has come or gone."""
        now_ns, holding = time.time_ns(), {name: text for name, text in conditions if text}
        self._unsettled = {name: self._unsettled.get(name, time.monotonic()) for name in holding}
        before, self.raised = (
            self.raised,
            {
                name: {"name": name, "text": text, "since": self.raised.get(name, {}).get("since", rfc3339(now_ns))}
                for name, text in holding.items()
                if time.monotonic() - self._unsettled[name] > _SETTLE_S
            },
        )
        changes = [(name, each["text"], True) for name, each in self.raised.items() if name not in before]
        changes += [(k, f"cleared: {each['text']}", False) for k, each in before.items() if k not in self.raised]
        return [Entry(now_ns, None, "alarm", text, {"name": name, "active": active}) for name, text, active in changes]

    def conditions(self, status: Json) -> Iterator[Condition]:
        yield "sim", status["sim"] and "Sim is set: simulated data will replace the real"
        for name, setting in status["realtime"].items():
            yield f"realtime:{name}", setting["problem"] and f"realtime.{name} is not in force: {setting['problem']}"
        if busbar := status["busbar"]:
            yield "busbar:plant", not busbar["plant"]["alive"] and "the busbar's plant is silent"
            for name, far in busbar["far"].items():
                yield f"far:{name}", not far["alive"] and f"the busbar unit at the far end of {name} is silent"
        for terminal in status["terminals"]:
            yield from self._of_terminal(terminal["name"], terminal)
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
        yield f"clock:{name}", (problem := each["clock"]["problem"]) and f"the samples of {name} {problem}"
        yield f"peer:{name}", bool(peer) and not peer["alive"] and f"the peer of {name} is silent"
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

    def _grown(self, name: str, text: str, counts: dict[str, int]) -> Condition:
        now_s, lately = time.monotonic(), []
        for reason, count in counts.items():
            last, grew_s = self._counts.get((name, reason), (0, -_HOLD_S))
            self._counts[name, reason] = count, (grew_s := now_s if count > last else grew_s)
            if now_s - grew_s < _HOLD_S and reason not in _HARMLESS:
                lately.append(reason.replace("_", " "))
        return name, bool(lately) and f"{text}: {', '.join(lately)}"
