"""The members of the data sets to and from the plant; `ied.peer` has the far station's.

A change of layout must raise CONF_REV.
"""

from collections.abc import Sequence
from itertools import compress
from typing import Any

from logic.events import Order, Plant, Poles
from process_bus.goose import Value

CONF_REV = 1

WITHDRAWN_IN = ("in_service", "reclaim")
"""The states of a sequence in which no order stands."""
_NO_ORDER: list[Value] = [False, False, False, 0.0]
"""For each conductor of each terminal: trip, reclose, lockout, and the voltage to restart at."""


def pack_plant(plant: Plant, conductors: Poles) -> list[Value]:
    return [name in poles for poles in (plant.blocked, plant.isolated) for name in conductors]


def unpack_plant(values: Sequence[Any], conductors: Poles) -> Plant:
    if [type(value) for value in values] != [bool] * 2 * len(conductors):
        raise ValueError("the members have the wrong types")
    return Plant(tuple(compress(conductors, values)), tuple(compress(conductors, values[len(conductors) :])))


class Orders:
    """The orders in force. They are levels, not pulses, so any one frame tells the plant all that it needs."""

    def __init__(self, terminals: Sequence[Poles]) -> None:
        """Takes the conductors of each terminal."""
        keys = [(number, name) for number, conductors in enumerate(terminals) for name in conductors]
        size = len(_NO_ORDER)
        self.members = {key: slice(k * size, (k + 1) * size) for k, key in enumerate(keys)}
        self.values = _NO_ORDER * len(keys)

    def give(self, terminal: int, order: Order) -> None:
        levels = [order.kind != "reclose", order.kind == "reclose", order.kind == "lockout", order.voltage_pu or 0.0]
        for pole in order.poles:
            self.values[self.members[terminal, pole]] = _NO_ORDER if order.kind == "release" else levels

    def withdraw(self, terminal: int, pole: str) -> None:
        self.values[self.members[terminal, pole]] = _NO_ORDER
