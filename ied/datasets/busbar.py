"""The members of a busbar unit's data sets: its plant's positions, its orders, and its teleprotection signal.

The orders to a link's own switch go in the station's data set, as a relay's would.
"""

from collections.abc import Sequence
from itertools import compress, product
from typing import Any, get_args

from logic.busbar import ConverterState, Position, Positions, TeleprotectionSignal
from logic.events import Order, OrderKind
from logic.line.model import POLES
from process_bus.goose import Value
from process_bus.values import BitString

_BITS: dict[Position, str] = {"open": "01", "closed": "10", "unknown": "00"}
"""The double point of IEC 61850-7-3."""
_CONVERTER: tuple[ConverterState, ...] = get_args(ConverterState)
_STATION_ORDERS: tuple[tuple[OrderKind, ...], ...] = (
    ("block", "deblock", "bypass"),
    ("open_ac", "close_ac"),
    ("discharge", "end_discharge"),
)
_EARTH_ORDERS: tuple[OrderKind, ...] = "earth", "unearth"
SIGNAL = ("ahead", "behind", *(f"{state} {pole}" for state in ("faulted", "clearing") for pole in POLES))
"""What each member of the signal means. On the wire a quality follows them, as it does the orders."""


def pack_positions(positions: Positions, terminals: Sequence[str]) -> list[Value]:
    values: list[Value] = [_CONVERTER.index(positions.converter.get(pole, "unknown")) for pole in POLES]
    points = [known.get(pole) for known in (positions.ac_breaker, positions.discharge) for pole in POLES]
    points += [known.get(key) for known in (positions.switch, positions.earth) for key in product(terminals, POLES)]
    return values + [BitString(_BITS[point or "unknown"]) for point in points]


def unpack_positions(values: Sequence[Any], terminals: Sequence[str]) -> Positions:
    states, points = values[: len(POLES)], values[len(POLES) :]
    if not all(type(state) is int and 0 <= state < len(_CONVERTER) for state in states):
        raise ValueError("a converter's state is not one of the numbers for it")
    if not all(isinstance(point, BitString) and len(point.bits) == 2 for point in points):
        raise ValueError("a position is not a double point")
    names: dict[str, Position] = {bits: position for position, bits in _BITS.items()}
    positions, keys = iter([names.get(point.bits, "unknown") for point in points]), list(product(terminals, POLES))
    return Positions(
        {pole: _CONVERTER[state] for pole, state in zip(POLES, states, strict=True)},
        {pole: next(positions) for pole in POLES},
        {pole: next(positions) for pole in POLES},
        {key: next(positions) for key in keys},
        {key: next(positions) for key in keys},
    )


def pack_signal(signal: TeleprotectionSignal) -> list[Value]:
    by_pole = (pole in poles for poles in (signal.faulted, signal.clearing) for pole in POLES)
    return [signal.ahead, signal.behind, *by_pole]


def unpack_signal(values: Sequence[Any]) -> TeleprotectionSignal:
    if not all(type(value) is bool for value in values):
        raise ValueError("the members have the wrong types")
    return TeleprotectionSignal(
        values[0], values[1], tuple(compress(POLES, values[2:4])), tuple(compress(POLES, values[4:]))
    )


class BusbarOrders:
    """The orders in force, as levels: one boolean for each kind and pole, of which one to a device may be true."""

    def __init__(self, terminals: Sequence[str]) -> None:
        self.members: list[tuple[str | None, OrderKind, str]] = [
            *((None, kind, pole) for kinds in _STATION_ORDERS for kind in kinds for pole in POLES),
            *product(terminals, _EARTH_ORDERS, POLES),
        ]
        self.values: list[Value] = [False] * len(self.members)

    def give(self, terminal: str | None, order: Order) -> bool:
        """False if the order is not one of this data set."""
        if terminal is not None:
            replaced = _EARTH_ORDERS if order.kind in (*_EARTH_ORDERS, "release_earth") else ()
        elif order.kind == "release":
            replaced = _STATION_ORDERS[0] + _STATION_ORDERS[1]
        else:
            replaced = next(kinds for kinds in _STATION_ORDERS if order.kind in kinds)
        for k, (name, kind, pole) in enumerate(self.members):
            if name == terminal and kind in replaced and pole in order.poles:
                self.values[k] = kind == order.kind
        return bool(replaced)
