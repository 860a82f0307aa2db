"""Which GOOSE messages are believed, and for how long. No I/O and no clock."""

from collections import Counter
from collections.abc import Callable
from typing import Any

from process_bus.ber import Malformed
from process_bus.frame import Payload
from process_bus.goose.codec import DataDecoder, Message, decode
from process_bus.values import decode_values

MAX_TTL_MS = 120_000
"""Bounds how long one wrong frame can lock out the true publisher."""
MAX_HEARD = 32


class Subscription:
    """The state of one control block."""

    def __init__(self, appid: int, members: int | None, conf_rev: int | None, gocb_ref: str | None) -> None:
        self.appid, self.members, self.conf_rev, self.gocb_ref = appid, members, conf_rev, gocb_ref
        self.message: Message | None = None
        """The last one accepted. Its values hold only while the subscription is alive."""
        self._heard_ns = 0
        self._counts = dict.fromkeys(("frames", "states", "missed_states", "missed_repeats", "expiries", "restarts"), 0)
        self._dropped: Counter[str] = Counter()
        self._alive = self.simulated = False
        self._on_twin: Callable[[], None] | None = None

    def await_twin(self, on_twin: Callable[[], None] | None) -> None:
        """The first simulated message calls `on_twin`, and from then on only those are taken. None ends that."""
        self._on_twin = on_twin
        if self.simulated and not on_twin:
            self.simulated, self._alive, self.message = False, False, None

    def names(self, gocb_ref: str) -> bool:
        """Stacks disagree on whether a routable block is under RG or GO."""
        own = self.gocb_ref
        return own is None or own == gocb_ref or own.replace("$RG$", "$GO$") == gocb_ref.replace("$RG$", "$GO$")

    def alive(self, now_ns: int) -> bool:
        if self._alive and self.message:
            # After the clock steps back, the time to live runs from the step.
            self._heard_ns = min(self._heard_ns, now_ns)
            if now_ns - self._heard_ns > min(self.message.ttl_ms, MAX_TTL_MS) * 1_000_000:
                self._alive = False
                self._counts["expiries"] += 1
        return self._alive

    def receive(self, message: Message, simulated: bool, now_ns: int) -> bool:
        """Whether the message is accepted and is a new state."""
        simulated |= message.simulation
        reason = self._unfit(message)
        if simulated and self._on_twin and not (reason or self.simulated):
            self.simulated, self._alive, self.message = True, False, None
            self._on_twin()
        if simulated != self.simulated:
            reason = "simulated" if simulated else "not_simulated"
        last = self.message
        if not reason and last and self.alive(now_ns):
            reason = _out_of_sequence(message, last)
        if reason:
            self._dropped[reason] += 1
            return False
        new = last is None or not _repeats(message, last)
        if last and not new:
            self._counts["missed_repeats"] += max(ahead(message.sq_num, last.sq_num) - 1, 0)
        elif last and (states := ahead(message.st_num, last.st_num)) > 0:
            self._counts["missed_states"] += states - 1
            self._counts["missed_repeats"] += message.sq_num * (message.sq_num > 1)  # Some start a state at 1.
        elif last:
            self._counts["restarts"] += 1
        self._counts["frames"] += 1
        self._counts["states"] += new
        self.message, self._heard_ns, self._alive = message, now_ns, True
        return new

    def status(self, now_ns: int) -> dict[str, Any]:
        last = self.message
        return {
            "appid": self.appid,
            "gocb_ref": last.gocb_ref if last else self.gocb_ref,
            "alive": self.alive(now_ns),
            "simulated": self.simulated,
            "st_num": last.st_num if last else None,
            "sq_num": last.sq_num if last else None,
            "age_ms": (now_ns - self._heard_ns) / 1e6 if last else None,
            **self._counts,
            "dropped": dict(self._dropped),
        }

    def _unfit(self, message: Message) -> str | None:
        if message.nds_com:
            return "needs_commissioning"
        if self.conf_rev not in (None, message.conf_rev):
            return "conf_rev"
        if self.members not in (None, len(message.values)):
            return "members"
        return None


def _out_of_sequence(message: Message, last: Message) -> str | None:
    """Why a message cannot follow a live one. Once that expires anything can, so a rebooted peer gets back in."""
    if message.gocb_ref != last.gocb_ref:
        return "other_publisher"
    if message.st_num != last.st_num:
        return "old_state" if ahead(message.st_num, last.st_num) < 0 else None
    if message.data != last.data:
        return "changed_within_state"
    if message.sq_num == last.sq_num:
        return "duplicate"
    return "old_repeat" if ahead(message.sq_num, last.sq_num) < 0 else None


def _repeats(message: Message, last: Message) -> bool:
    """`t` alone does not tell, since some relays stamp each repeat anew."""
    restarted = message.t != last.t and ahead(message.sq_num, last.sq_num) <= 0
    return message.st_num == last.st_num and message.data == last.data and not restarted


def ahead(number: int, last: int) -> int:
    """The signed distance between counters that roll over from 2³² − 1 to 1."""
    return (number - last + 0x7FFFFFFF) % 0xFFFFFFFF - 0x7FFFFFFF


class Subscriber:
    """Hands the messages of one link to their subscriptions."""

    def __init__(self) -> None:
        self._subscriptions: dict[int, list[Subscription]] = {}
        self._decoders: dict[int, DataDecoder] = {}
        self._heard: Counter[tuple[int, str]] = Counter()
        self.dropped: Counter[str] = Counter()

    def subscribe(
        self, appid: int, members: int | None, conf_rev: int | None = 1, gocb_ref: str | None = None
    ) -> Subscription:
        subscription = Subscription(appid, members, conf_rev, gocb_ref)
        self._subscriptions.setdefault(appid, []).append(subscription)
        self._decoders[appid] = DataDecoder()
        return subscription

    def receive(self, payload: Payload, now_ns: int) -> list[tuple[Subscription, Message]]:
        """The new states that a payload brings."""
        try:
            decoder = self._decoders.get(payload.appid)
            message = decode(payload.apdu, decoder.decode if decoder else decode_values)
        except Malformed:
            self.dropped["malformed"] += 1
            return []
        wanted = [s for s in self._subscriptions.get(payload.appid, ()) if s.names(message.gocb_ref)]
        if not wanted:
            self.dropped["not_subscribed"] += 1
            key = payload.appid, message.gocb_ref[:129]
            if key in self._heard or len(self._heard) < MAX_HEARD:
                self._heard[key] += 1
        return [(s, message) for s in wanted if s.receive(message, payload.simulated, now_ns)]

    def heard(self) -> list[dict[str, Any]]:
        """Control blocks that nobody has subscribed to."""
        return [{"appid": appid, "gocb_ref": name, "frames": frames} for (appid, name), frames in self._heard.items()]
