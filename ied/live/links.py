"""The sockets of the protection process. Each link is opened once, however many terminals use it."""

import time
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from ied.config.keys import read_keys
from ied.config.station import Bay, Station
from ied.config.streams import Subscribed, Sv
from ied.datasets import plant as plant_data
from ied.files import InputError
from ied.model.goose import blocks
from process_bus.goose import GooseInput, GooseOutput, Quality, Subscription, Value
from process_bus.signing import Keyring
from sv_ingest.stream import SvInput


class Links:
    def __init__(self, station: Station, bays: Sequence[Bay]) -> None:
        self._blocks = blocks(station, bays)
        self.keyrings = {path: Keyring() for path in station.key_files}
        for path, keyring in self.keyrings.items():
            # Protection must start without its channel. The supervisory process raises the alarm.
            with suppress(InputError):
                keyring.replace(read_keys(path))
        self.sv: dict[str, SvInput] = {}
        self.goose: dict[str, GooseInput] = {}
        self.outputs: list[GooseOutput] = []
        self._named: dict[str, GooseOutput] = {}
        self.takers: dict[Subscription, Callable[[Any], None]] = {}
        self.subscriptions: dict[str | None, list[Subscription]] = defaultdict(list)
        """By terminal. None is the busbar unit."""
        self.testing: set[str | None] = set()
        """Those that act on test data."""
        self.ignored: dict[Subscription, str | None] = {}
        """Why a subscription's present state is not acted on."""

    def samples(self, sv: Sv) -> SvInput:
        if sv.link not in self.sv:
            self.sv[sv.link] = SvInput(sv.link, self._keyring(sv.keys))
        return self.sv[sv.link]

    def publish(self, name: str, first: Sequence[Value]) -> GooseOutput:
        """Opens a control block of the data model. `first` shows the members; it is for the caller to send them."""
        block = self._blocks[name]
        block.check(first)
        where = block.where
        address = where.mac, where.vlan if where.tagged else None, where.priority
        keyring = self._keyring(where.keys)
        output = GooseOutput(where.link, where.appid, *block.names, plant_data.CONF_REV, *address, keyring=keyring)
        self.outputs.append(output)
        self._named[name] = output
        return output

    def subscribe(
        self, where: Subscribed, members: int, take: Callable[[Any], None], owner: str | None
    ) -> Subscription:
        """`take` gets each new state, or None for one whose quality forbids acting on it."""
        if where.link not in self.goose:
            self.goose[where.link] = GooseInput(where.link)
        source = self.goose[where.link]
        subscription = source.subscribe(where.appid, members, where.conf_rev, where.gocb_ref, self._keyring(where.keys))

        def sift(values: Any) -> None:
            marks = plant_data.marks(values, where.used)
            test = marks & Quality.TEST and owner not in self.testing
            self.ignored[subscription] = why = "invalid" if marks & Quality.QUESTIONABLE else "test" if test else None
            take(None if why else values)

        self.takers[subscription] = sift
        self.subscriptions[owner].append(subscription)
        return subscription

    def repeat(self, subscription: Subscription) -> None:
        """Hands on the present state again, for a taker that has changed."""
        if subscription.message and subscription.alive(time.time_ns()):
            self.takers[subscription](subscription.message.values)

    def status_of(self, subscription: Subscription, now_ns: int) -> dict[str, Any]:
        return subscription.status(now_ns) | {"ignored": self.ignored.get(subscription)}

    def sent(self) -> dict[str, str]:
        return {name: output.data.hex() for name, output in self._named.items()}

    def _keyring(self, path: Path | None) -> Keyring | None:
        return self.keyrings[path] if path else None
