"""What the relays give out: orders, which go to the plant at once, and events, which wait for a quiet moment."""

import socket
import time
from collections import deque
from collections.abc import Mapping
from dataclasses import replace
from itertools import islice
from typing import Any, NamedTuple

from ied.config.station import Bay
from ied.datasets.plant import Orders
from ied.live.channel import tell
from ied.live.links import Links
from ied.live.prepared import Prepared
from ied.model.modes import Mod
from logic.events import Event, Finding
from sv_ingest.text import printable

_MOST_WAITING = 10_000
"""Events kept for a supervisory process that is not reading."""
_MOST_LETTERS, _MOST_VALUES = 500, 64


def clipped(text: str) -> str:
    """An element from outside may say anything, and a message too long to send would end the protection process."""
    return text if len(text) <= _MOST_LETTERS and text.isprintable() else printable(text, _MOST_LETTERS)


def clipped_values(values: Mapping[str, float]) -> dict[str, float]:
    return {clipped(name): x for name, x in islice(values.items(), _MOST_VALUES)}


class Origin(NamedTuple):
    """Where and when an event arose. With no terminal, it is the station's own."""

    behaviour: Mod
    terminal: str | None = None
    sample: int = 0
    time_ns: int = 0


class Outbox:
    def __init__(self, bays: tuple[Bay, ...], links: Links, reports: socket.socket, tripping: Any) -> None:
        self.orders = Orders([bay.line.conductors for bay in bays])
        self._to_plant = links.publish("Orders", self.orders.values)
        self.prepared = Prepared(self._to_plant, self.orders, [bay.line.conductors for bay in bays], tripping)
        self.tripping = tripping
        self._open = False
        self.repeat_ns = 0
        """When the repeats of GOOSE are next to be looked at."""
        self.waiting: deque[tuple[Origin, Event]] = deque()
        self._reports, self._run = reports, time.time_ns()
        self._reported = self.unreported = 0

    def open(self) -> None:
        """Until now no order has gone out, since those of the last run were being put back."""
        self._open = True
        self.send_orders()

    def send_orders(self, synced: bool = False) -> None:
        if self._open:
            self._to_plant.publish(self.orders.values, time.time_ns(), synced)
            self.prepared.renew()
            self.repeat_soon()

    def repeat_soon(self) -> None:
        self.repeat_ns = 0

    def report(self, origin: Origin, event: Event) -> None:
        """Findings give way first, so that no fault or order is lost to them."""
        if len(self.waiting) < (_MOST_WAITING // 2 if isinstance(event, Finding) else _MOST_WAITING):
            self.waiting.append((origin, event))
        else:
            self.unreported += 1
        self.repeat_soon()

    def tell_next(self) -> bool:
        """False if there was no room for it."""
        origin, event = self.waiting[0]
        if isinstance(event, Finding):
            event = replace(event, why=clipped(event.why), values=clipped_values(event.values))
        where = {**origin._asdict(), "serial": [self._run, self._reported]}
        if told := tell(self._reports, {"type": type(event).__name__, **where, "body": event}):
            self.waiting.popleft()
            self._reported += 1
        return told
