"""The guard through which every order passes, of a relay or of a busbar unit.

A sequence is a table, and a table can be wrong. So the guard keeps its own account of what has been ordered, and
whatever a sequence asks for:

- nothing closes or restarts while it is locked out, while reclosing is blocked, while the relay is not armed, or when
  the fault may lie where reclosing is forbidden. It is locked out instead;
- only a command ends a lockout;
- an AC line is never left on one phase, nor on two for longer than its sequence may take.

It never holds back a trip.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from logic.events import Event, Finding, Order, OrderKind, Poles

CLOSING = frozenset({"reclose", "deblock", "close_ac"})
_OPENING: tuple[OrderKind, ...] = "trip", "lockout"


class Conditions(NamedTuple):
    """Each gives its reason against closing, if it has one."""

    unfit: Callable[[], str | None]
    """Reclosing is blocked, or the relay could not protect what it closed."""
    forbidden: Callable[[Poles], str | None]
    """The fault is not one to close onto. An operator, who has seen to it, may do so all the same."""


class Guard:
    """Of the conductors of one switch or converter."""

    def __init__(
        self,
        conductors: Poles,
        conditions: Conditions,
        emit: Callable[[Event], None],
        stop: tuple[OrderKind, ...] = ("lockout",),
    ) -> None:
        """`stop` are the orders that lock it out."""
        self.conductors, self._conditions, self._emit, self._stop = conductors, conditions, emit, stop
        self.locked: set[str] = set()

    def restraint(self, poles: Poles, by_command: bool = False) -> str | None:
        """Why these conductors may not close now."""
        if by_command:
            return self._conditions.unfit()
        if self.locked.intersection(poles):
            return "it is locked out"
        return self._conditions.unfit() or self._conditions.forbidden(poles)

    def give(self, order: Order, by_command: bool = False) -> None:
        if order.kind in CLOSING and (why := self.restraint(order.poles, by_command)):
            self.overrule(order.time_ns, order.poles, f"{order.kind} was refused: {why}")
            return
        if order.kind in CLOSING:
            self.locked -= set(order.poles)
        elif order.kind == "lockout":
            self.locked |= set(order.poles)
        self._emit(order)

    def lock(self, poles: Poles) -> None:
        """For a lockout that is not itself an order: a converter's, or one that an interlock holds back."""
        self.locked |= set(poles)

    def reset(self, poles: Poles) -> None:
        """By command."""
        self.locked -= set(poles)

    def overrule(self, time_ns: int, poles: Poles, why: str) -> None:
        """A sequence has failed to keep the line safe."""
        for kind in self._stop:
            self.give(Order(time_ns, kind, poles, why))
        self.lock(poles)
        self._emit(Finding(time_ns, "guard", "operated", why))


class LineGuard(Guard):
    """Of a terminal with no busbar unit. Its orders are levels, so one that stands is not given again."""

    def __init__(self, conductors: Poles, conditions: Conditions, emit: Callable[[Event], None]) -> None:
        super().__init__(conductors, conditions, emit, _OPENING)
        self.open: set[str] = set()
        """The conductors on which an order to open stands."""

    def passes(self, poles: Poles) -> bool:
        """Whether a trip of these goes out just as it is. A trip that is sent by compiled code has asked this first."""
        return self.open.isdisjoint(poles)

    def give(self, order: Order, by_command: bool = False) -> None:
        if order.kind not in _OPENING:
            if not self.restraint(order.poles, by_command):
                self.open -= set(order.poles)
            super().give(order, by_command)
            return
        if order.kind == "trip" and self.passes(order.poles):
            self.open.update(order.poles)
            self._emit(order)
            return
        standing = self.open if order.kind == "trip" else self.locked
        if poles := tuple(pole for pole in order.poles if pole not in standing):
            self.open.update(poles)
            super().give(order if poles == order.poles else replace(order, poles=poles))

    def reset(self, poles: Poles) -> None:
        super().reset(poles)
        self.open -= set(poles)

    def watch(self, time_ns: int, lasted: Callable[[], bool]) -> None:
        """`lasted` says whether the conductors that are open have been so for longer than any sequence takes."""


class ThreePhaseGuard(LineGuard):
    """Of an AC terminal: one phase may open by itself for a time, and everything else is done to all three."""

    def give(self, order: Order, by_command: bool = False) -> None:
        if order.kind == "lockout" or (order.kind == "trip" and len(self.open.union(order.poles)) > 1):
            super().give(replace(order, kind="trip", poles=self.conductors))
            order = replace(order, poles=self.conductors)
        super().give(order, by_command)

    def restraint(self, poles: Poles, by_command: bool = False) -> str | None:
        return "it would leave a phase open" if self.open.difference(poles) else super().restraint(poles, by_command)

    def reset(self, poles: Poles) -> None:
        super().reset(self.conductors)

    def watch(self, time_ns: int, lasted: Callable[[], bool]) -> None:
        if len(self.open) == 1 and lasted():
            self.overrule(time_ns, self.conductors, "the line was left on two phases")
