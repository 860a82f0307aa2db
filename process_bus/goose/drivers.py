"""Joins the GOOSE publisher and subscriber to sockets."""

import select
from collections import Counter
from collections.abc import Sequence
from typing import Any

from process_bus.ber import Malformed
from process_bus.frame import Protocol, unwrap_ethernet, unwrap_session
from process_bus.goose.codec import Encoder, Message
from process_bus.goose.publisher import Publisher
from process_bus.goose.subscriber import Subscriber, Subscription
from process_bus.link import Listener, Udp, checked_link
from process_bus.sender import Sender
from process_bus.values import Value

_FRAMES_PER_POLL = 16
"""A flood of GOOSE must not keep the caller from its samples."""
_MAX_FRAME = 2048
_RECOVER_NS = 100_000_000


class GooseOutput:
    """Publishes one control block. It is silent until the first `publish`."""

    def __init__(
        self,
        link: str,
        appid: int,
        gocb_ref: str,
        dataset: str,
        go_id: str,
        conf_rev: int = 1,
        mac: str | None = None,
        vlan: int | None = None,
        priority: int = 4,
    ) -> None:
        self._publisher = Publisher(Encoder(gocb_ref, dataset, go_id, conf_rev))
        self._sender = Sender(link)
        self._wrap = self._sender.envelope(Protocol.GOOSE, appid, mac, vlan, priority).wrap
        self._names = {"appid": appid, "gocb_ref": gocb_ref}

    def publish(self, values: Sequence[Value], now_ns: int, synced: bool = False) -> None:
        """Sends a new state at once. `synced` says whether `now_ns` is from a synchronised clock."""
        self._sender.send(self._wrap(self._publisher.publish(values, now_ns, synced)))

    def tick(self, now_ns: int) -> int:
        """Sends a repeat if one is due, and returns when the next is."""
        if apdu := self._publisher.repeat(now_ns):
            self._sender.send(self._wrap(apdu))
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
        # Asking first is several times cheaper than the exception of an empty read.
        self._waiting = select.poll()
        self._waiting.register(self._listener.socket, select.POLLIN)

    def subscribe(
        self, appid: int, members: int | None, conf_rev: int | None = 1, gocb_ref: str | None = None
    ) -> Subscription:
        """`None` accepts any."""
        return self._subscriber.subscribe(appid, members, conf_rev, gocb_ref)

    def fileno(self) -> int:
        return self._listener.socket.fileno()

    def poll(self, now_ns: int) -> list[tuple[Subscription, Message]]:
        """The new states that have been accepted. It never blocks."""
        states: list[tuple[Subscription, Message]] = []
        if abs(now_ns - self._recovered_ns) > _RECOVER_NS:
            self._recovered_ns = now_ns
            self._listener.recover()
        budget = _FRAMES_PER_POLL
        while budget and self._waiting.poll(0):
            budget -= 1
            try:
                frame = self._listener.socket.recv(_MAX_FRAME)
            except OSError:  # The interface went down, which is reported once.
                continue
            self._frames += 1
            try:
                payloads = [payload for payload in self._unwrap(frame) if payload.protocol is Protocol.GOOSE]
            except Malformed:
                self._subscriber.dropped["malformed"] += 1
                continue
            if not payloads:
                self._subscriber.dropped["foreign"] += 1
            for payload in payloads:
                states += self._subscriber.receive(payload, now_ns)
        return states

    def status(self) -> dict[str, Any]:
        self._listener.recover()  # For a caller that polls only when readable: a socket with no interface never is.
        return {
            "link": str(self._listener.link),
            "frames": self._frames,
            "dropped": dict(self._subscriber.dropped + Counter(kernel=self._listener.overflows())),
            "heard": self._subscriber.heard(),
        }

    def close(self) -> None:
        self._listener.socket.close()
