"""The members of the data sets to and from the plant; `ied.datasets.peer` has the far station's.

A change of layout must raise CONF_REV.
"""

from collections.abc import Iterable, Sequence
from itertools import compress, dropwhile, takewhile
from typing import Any

from logic.events import Order, OrderKind, Plant, Poles
from process_bus.goose import BitString, Quality, Value
from process_bus.values import encode_values

CONF_REV = 1

WITHDRAWN_IN = ("in_service", "reclaim")
"""The states of a sequence in which no order stands."""
LEVELS: dict[OrderKind, tuple[bool, bool, bool]] = {
    "trip": (True, False, False),
    "reclose": (False, True, False),
    "lockout": (True, False, True),
    "release": (False, False, False),
}
"""Trip, reclose and lockout, after each order to a conductor's own switch."""
TRIPPED = encode_values((*LEVELS["trip"], 0.0))
"""A conductor's levels after a trip, as they are sent. Its levels always take as many octets."""
_NO_ORDER: list[Value] = [False, False, False, 0.0]
ORDER_MEMBERS = (
    ("PTRC", "Tr", "general"),
    ("RREC", "OpCls", "general"),
    ("RREC", "Lockout", "stVal"),
    ("RREC", "RecVol", "mag.f"),
    ("PTRC", "Tr", "q"),
    ("RREC", "OpCls", "q"),
)
"""For each conductor of each terminal: trip, reclose, lockout, the voltage to restart at, and two qualities."""
_OPEN = BitString("01")
_MARKED = frozenset({Quality, tuple, list})


def pack_plant(plant: Plant, conductors: Poles) -> list[Value]:
    return [name in poles for poles in (plant.blocked, plant.isolated) for name in conductors]


def unpack_plant(values: Sequence[Any], conductors: Poles) -> Plant:
    if [type(value) for value in values] != [bool] * 2 * len(conductors):
        raise ValueError("the members have the wrong types")
    return Plant(tuple(compress(conductors, values)), tuple(compress(conductors, values[len(conductors) :])))


def pick_plant(values: Sequence[Any], conductors: Poles, blocked: Sequence[int], isolated: Sequence[int]) -> Plant:
    """From another maker's data set, by the numbers of members: each a boolean, or a switch's position."""

    def holds(number: int) -> bool:
        value = values[number - 1]
        value = value[0] if type(value) is tuple and value else value  # A whole object starts with its stVal.
        if type(value) not in (bool, BitString):
            raise ValueError("the members have the wrong types")
        return value in (True, _OPEN)

    return Plant(*(tuple(compress(conductors, map(holds, numbers))) for numbers in (blocked, isolated)))


def marks(values: Sequence[Any], used: Sequence[int] | None = None) -> int:
    """The quality bits of the members with these numbers together, or of all."""
    bits, chosen = 0, values if used is None else [each for number in used for each in _qualities(values, number)]
    for value in compress(chosen, map(_MARKED.__contains__, map(type, chosen))):
        if type(value) is Quality:
            bits |= int(value)
        else:
            bits |= marks(value)
    return bits


def _qualities(values: Sequence[Any], number: int) -> Iterable[Any]:
    """A whole object holds its own. A bare value's is the next in the data set, with any that follow that at once.

    In a data set that starts with a quality, each comes before its value.
    """
    if type(values[number - 1]) is tuple:
        return values[number - 1 : number]
    others = values[number - 1 :: -1] if type(values[0]) is Quality else values[number:]
    return takewhile(lambda value: type(value) is Quality, dropwhile(lambda value: type(value) is not Quality, others))


class Orders:
    """The orders in force. They are levels, not pulses, so any one frame tells the plant all that it needs."""

    def __init__(self, terminals: Sequence[Poles]) -> None:
        """Takes the conductors of each terminal."""
        keys = [(number, name) for number, conductors in enumerate(terminals) for name in conductors]
        size = len(ORDER_MEMBERS)
        self.members = {key: slice(k * size, k * size + len(_NO_ORDER)) for k, key in enumerate(keys)}
        """Where each conductor's levels are. Its qualities follow them."""
        self.values: list[Value] = [*_NO_ORDER, Quality.GOOD, Quality.GOOD] * len(keys)

    def octets_before(self, terminal: int, pole: str) -> int:
        return len(encode_values(self.values[: self.members[terminal, pole].start]))

    def levels(self, terminal: int) -> dict[str, list[Value]]:
        return {pole: self.values[at] for (number, pole), at in self.members.items() if number == terminal}

    def replace(self, terminal: int, levels: dict[str, list[Value]], quality: Quality) -> None:
        """A conductor that is left out has no order."""
        for pole in self.levels(terminal):
            at = self.members[terminal, pole]
            self.values[at.start : at.stop + 2] = [*levels.get(pole, _NO_ORDER), quality, quality]

    def give(self, terminal: int, order: Order) -> None:
        for pole in order.poles:
            self.values[self.members[terminal, pole]] = *LEVELS[order.kind], order.voltage_pu or 0.0

    def withdraw(self, terminal: int, pole: str) -> None:
        self.values[self.members[terminal, pole]] = _NO_ORDER
