"""Stands between a link's sequence and its switches, and holds back any order that would be unsafe.

A switch that was told to close may do so at any later time, whatever it reports meanwhile. So it counts as open only
once it has been seen to close, and then to open again.
"""

from collections.abc import Callable, Sequence

from logic.busbar.meter import Seen
from logic.busbar.signals import Position
from logic.events import OrderKind


class _Switch:
    def __init__(self, opens: OrderKind, closes: OrderKind, withdraws: OrderKind) -> None:
        self.opens, self.closes, self.withdraws = opens, closes, withdraws
        self.poles: Sequence[Position] = ("unknown",)
        self.wanted: OrderKind | None = None
        self.standing: OrderKind | None = None
        self.may_yet_close: set[int] = set()

    @property
    def open(self) -> bool:
        return not self.may_yet_close and self.standing != self.closes and all(p == "open" for p in self.poles)

    @property
    def closed(self) -> bool:
        return all(position == "closed" for position in self.poles)

    def report(self, poles: Sequence[Position]) -> None:
        self.poles = poles
        self.may_yet_close -= {k for k, position in enumerate(poles) if position == "closed"}

    def order(self, may_open: bool, may_close: bool) -> OrderKind | None:
        """The order to give now, if it is not the one that stands."""
        if self.wanted == self.closes:
            allowed = self.standing == self.closes or (may_close and self.open)
        else:
            allowed = may_open or (self.standing == self.wanted and self.open)
        before, self.standing = self.standing, self.wanted if allowed else None
        if self.standing == before:
            return None
        if self.standing == self.closes:
            self.may_yet_close = set(range(len(self.poles)))
        return self.standing or self.withdraws


class Interlock:
    """A link's switch is a breaker, or else a disconnector. Only some have an earthing switch."""

    def __init__(self, breaker: bool, earthing: bool, give: Callable[[OrderKind], None]) -> None:
        self._breaker, self._earthing, self._give = breaker, earthing, give
        self.line = _Switch("trip", "reclose", "release")
        self.earth = _Switch("unearth", "earth", "release_earth")

    def want(self, order: OrderKind) -> None:
        if order == "release":
            # By command: whoever gives it has seen to the switches.
            for switch in self.line, self.earth:
                switch.wanted, switch.may_yet_close = None, set()
        else:
            (self.earth if order in ("earth", "unearth") else self.line).wanted = order

    def done(self) -> None:
        """The link is closed and in service, so its orders need stand no longer."""
        self.line.wanted = self.earth.wanted = None

    def apply(self, seen: int, permitted: Callable[[], bool]) -> None:
        unearthed = not self._earthing or (self.earth.open and self.earth.wanted != "earth")
        may_close = unearthed and self.line.wanted == "reclose" != self.line.standing and permitted()
        if order := self.line.order(self._breaker or bool(seen & Seen.NO_CURRENT), may_close):
            self._give(order)
        if self._earthing and (order := self.earth.order(bool(seen & Seen.NO_EARTH_CURRENT), self.line.open)):
            self._give(order)
