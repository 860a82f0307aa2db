"""Joins the GOOSE publisher and subscriber to sockets."""

import select
import time
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

from process_bus import prp
from process_bus.ber import Malformed
from process_bus.frame import Protocol, unwrap_ethernet, unwrap_session
from process_bus.goose.codec import Encoder, Message
from process_bus.goose.publisher import Publisher
from process_bus.goose.subscriber import Subscriber, Subscription
from process_bus.link import LinkError, Listener, Udp, checked_link
from process_bus.sender import Sender
from process_bus.signing import Keyring, Verifier
from process_bus.values import Value

_FRAMES_PER_POLL = 16
"""A flood of GOOSE must not keep the caller from its samples."""
_MAX_FRAME = 2048
_RECOVER_NS = 100_000_000


class Following(NamedTuple):
    """The first frame of the next state, for code that fills in its time and its changed values, and sends it."""

    socket: int
    frame: bytes
    time_at: int
    data_at: int


class GooseOutput:
    """Publishes one control block. It is silent until the first `publish`. A `vlan` of None sends no tag."""

    def __init__(
        self,
        link: str,
        appid: int,
        gocb_ref: str,
        dataset: str,
        go_id: str,
        conf_rev: int = 1,
        mac: str | None = None,
        vlan: int | None = 0,
        priority: int = 4,
        *,
        keyring: Keyring | None = None,
        simulated: bool = False,
    ) -> None:
        self._publisher = Publisher(Encoder(gocb_ref, dataset, go_id, conf_rev, simulated))
        self._sender, self._simulated = Sender(link, keyring), simulated
        self._wrap = self._sender.envelope(Protocol.GOOSE, appid, mac, vlan, priority).wrap
        self._names = {"appid": appid, "gocb_ref": gocb_ref}

    @property
    def data(self) -> bytes:
        """The values that are being sent, encoded."""
        return self._publisher.data

    def publish(self, values: Sequence[Value], now_ns: int, synced: bool = False, routine: bool = False) -> None:
        """Sends a new state at once. `synced` says whether `now_ns` is from a synchronised clock."""
        self._sender.send(self._wrap(self._publisher.publish(values, now_ns, synced, routine), self._simulated))

    def following(self) -> Following | None:
        """With the present values. None where the link numbers or signs each frame."""
        if (socket := self._sender.plain_socket) is None:
            return None
        (before, between), data = self._publisher.following(), self._publisher.data
        frame = self._wrap(before + bytes(8) + between + data, self._simulated)
        return Following(socket, frame, len(frame) - len(data) - len(between) - 8, len(frame) - len(data))

    def sent_following(self, t: bytes, data: bytes, now_ns: int) -> None:
        """That frame has been sent, with these octets for its time and its values."""
        self._publisher.begin_state(t, data, now_ns)
        self._sender.count_sent()

    def tick(self, now_ns: int) -> int:
        """Sends a repeat if one is due, and returns when the next is."""
        if apdu := self._publisher.repeat(now_ns):
            self._sender.send(self._wrap(apdu, self._simulated))
        return self._publisher.due_ns(now_ns)

    def status(self) -> dict[str, Any]:
        numbers = {"st_num": self._publisher.st_num, "sq_num": self._publisher.sq_num}
        return self._sender.status() | self._names | numbers

    def close(self) -> None:
        self._sender.close()


class GooseInput:
    """Receives all the control blocks of one link."""

    def __init__(self, link: str) -> None:
        self._listener = Listener(checked_link(link), Protocol.GOOSE)
        self._listener.reserve(1 << 20)
        self._unwrap = unwrap_session if isinstance(self._listener.link, Udp) else unwrap_ethernet
        self._subscriber = Subscriber()
        self._frames = self._recovered_ns = 0
        self._verifiers: dict[int, Verifier] = {}
        self._paths, self._duplicates, self._heard_on = prp.Paths(self._listener.pair), prp.Duplicates(), [0, 0]
        # Asking first is several times cheaper than the exception of an empty read.
        self._waiting = select.poll()
        self._waiting.register(self._listener.socket, select.POLLIN)

    def subscribe(
        self,
        appid: int,
        members: int | None,
        conf_rev: int | None = 1,
        gocb_ref: str | None = None,
        keyring: Keyring | None = None,
    ) -> Subscription:
        """`None` accepts any. With a keyring, every message of this APPID must be signed."""
        if keyring:
            if self._unwrap is not unwrap_session:
                raise LinkError(f"{self._listener.link}: only a udp: link can be signed")
            self._verifiers[appid] = Verifier(keyring, time.time_ns())
        return self._subscriber.subscribe(appid, members, conf_rev, gocb_ref)

    def fileno(self) -> int:
        return self._listener.socket.fileno()

    def poll(self, now_ns: int, budget: int = _FRAMES_PER_POLL) -> list[tuple[Subscription, Message]]:
        """The new states that have been accepted, from up to `budget` frames. It never blocks."""
        states: list[tuple[Subscription, Message]] = []
        if abs(now_ns - self._recovered_ns) > _RECOVER_NS:
            self._recovered_ns = now_ns
            self._listener.recover()
        while budget and self._waiting.poll(0):
            budget -= 1
            try:
                frame, origin = self._listener.socket.recvfrom(_MAX_FRAME)
            except OSError:  # The interface went down, which is reported once.
                continue
            if pair := self._listener.pair:
                self._heard_on[path := int(origin[0] == pair[1])] += 1
                if self._duplicates.second(frame, path):
                    continue
            self._frames += 1
            try:
                payloads = [payload for payload in self._unwrap(frame) if payload.protocol is Protocol.GOOSE]
            except Malformed:
                self._subscriber.dropped["malformed"] += 1
                continue
            if not payloads:
                self._subscriber.dropped["foreign"] += 1
            appids = self._verifiers.keys() & {payload.appid for payload in payloads} if self._verifiers else ()
            refusals = {appid: self._verifiers[appid].refusal(frame, now_ns) for appid in appids}
            for payload in payloads:
                if refusal := refusals.get(payload.appid):
                    self._subscriber.dropped[refusal] += 1
                else:
                    states += self._subscriber.receive(payload, now_ns)
        return states

    def status(self) -> dict[str, Any]:
        self._listener.recover()  # For a caller that polls only when readable: a socket with no interface never is.
        status = {
            "link": str(self._listener.link),
            "frames": self._frames,
            "dropped": dict(self._subscriber.dropped + Counter(kernel=self._listener.overflows())),
            "heard": self._subscriber.heard(),
        }
        if self._listener.pair:
            status["paths"] = self._paths.status(self._listener.socket, self._heard_on)
        if self._verifiers:
            status["signed"] = [{"appid": appid, "key_id": v.key_id} for appid, v in self._verifiers.items()]
        return status

    def close(self) -> None:
        self._listener.socket.close()
