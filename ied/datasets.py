"""The members of the data sets to and from the plant; `ied.peer` has the far station's.

A change of layout must raise CONF_REV.
"""

from collections.abc import Sequence
from typing import Any

from logic.events import Order, Plant
from logic.line.model import POLES
from process_bus.goose import Value

CONF_REV = 1

PLANT_MEMBERS = 4
ORDER_MEMBERS = 4
"""For each pole of each terminal: trip, reclose, lockout, and the voltage to restart at."""


def pack_plant(plant: Plant) -> list[Value]:
    return [pole in poles for poles in (plant.blocked, plant.isolated) for pole in POLES]


def unpack_plant(values: Sequence[Any]) -> Plant:
    if [type(value) for value in values] != [bool] * PLANT_MEMBERS:
        raise ValueError("the members have the wrong types")
    return Plant(_named(*values[:2]), _named(*values[2:]))


class Orders:
    """The orders in force. They are levels, not pulses, so any one frame tells the plant all that it needs."""

    def __init__(self, terminals: int) -> None:
        self.values: list[Value] = [False, False, False, 0.0] * (terminals * len(POLES))

    def give(self, terminal: int, order: Order) -> None:
        levels = [order.kind != "reclose", order.kind == "reclose", order.kind == "lockout", order.voltage_pu or 0.0]
        for pole in order.poles:
            self.values[order_members(terminal, pole)] = levels

    def withdraw(self, terminal: int, pole: str) -> None:
        self.values[order_members(terminal, pole)] = [False, False, False, 0.0]


def order_members(terminal: int, pole: str) -> slice:
    at = (terminal * len(POLES) + POLES.index(pole)) * ORDER_MEMBERS
    return slice(at, at + ORDER_MEMBERS)


def _named(plus: bool, minus: bool) -> tuple[str, ...]:
    return ("+",) * plus + ("-",) * minus
