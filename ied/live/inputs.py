"""A report by GOOSE, which counts only while it is heard and sound: a last "blocked" must not outlive its sender."""

import time
from collections.abc import Callable
from typing import Any, Generic, TypeVar

from ied.config.streams import Subscribed
from ied.live.links import Links

Content = TypeVar("Content")


class Report(Generic[Content]):
    def __init__(
        self,
        links: Links,
        where: Subscribed,
        members: int,
        owner: str | None,
        unpack: Callable[[Any], Content],
        unknown: Content,
        take: Callable[[Content], None],
    ) -> None:
        """`take` gets each new content, and `unknown` when the report expires or cannot be acted on."""
        self._unpack, self._take = unpack, take
        self._unknown = self._latest = unknown
        self._alive = self._unreadable = False
        self._refused = 0
        self._links, self._subscription = links, links.subscribe(where, members, self._heard, owner)

    def repeat(self) -> None:
        """Hands on the present content again, for a taker that has changed."""
        self._alive = self._subscription.alive(time.time_ns())
        if self._alive:
            self._links.repeat(self._subscription)
        else:
            self._take(self._unknown)

    def watch(self, now_ns: int) -> None:
        """Neither an expiry nor the repeat that ends one is a new state, so they must be looked for."""
        if self._alive != self._subscription.alive(now_ns):
            self._alive = not self._alive
            self._take(self._latest if self._alive else self._unknown)

    def status(self, now_ns: int) -> dict[str, Any]:
        status = self._links.status_of(self._subscription, now_ns) | {"refused": self._refused}
        return status | {"ignored": "unreadable"} if self._unreadable else status

    def _heard(self, values: Any) -> None:
        self._alive, self._unreadable = True, False
        try:
            self._latest = self._unknown if values is None else self._unpack(values)
        except ValueError:
            self._latest, self._unreadable = self._unknown, True
            self._refused += 1
        self._take(self._latest)
