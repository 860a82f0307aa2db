"""The members of the station's GOOSE data sets. A change of layout must raise CONF_REV."""

import math
import struct
from collections.abc import Sequence
from typing import Any

from logic.elements.double_ended import SENT
from logic.events import Arrival, Order, Plant, Shape
from logic.line.model import POLES
from process_bus.goose import Unsigned, Value

CONF_REV = 1

_SHAPES = {1: Shape.STEP, 2: Shape.WEAK, 3: Shape.PULSE}
_CODES = {shape: code for code, shape in _SHAPES.items()}
_NO_ARRIVAL: tuple[Value, ...] = (0, Unsigned(0), Unsigned(0), False, False, False, 0, 0.0, b"", b"", False, 0, 0.0)
PEER_MEMBERS = SENT * len(_NO_ARRIVAL)
PLANT_MEMBERS = 4
ORDER_MEMBERS = 4
"""For each pole of each terminal: trip, reclose, lockout, and the voltage to restart at."""


def pack_arrivals(arrivals: Sequence[Arrival]) -> list[Value]:
    values: list[Value] = []
    for a in arrivals:
        # A UtcTime would round the arrival to 60 ns, which is 9 m.
        seconds, nanoseconds = map(Unsigned, divmod(a.time_ns, 10**9))
        values += [_CODES[a.shape], seconds, nanoseconds, a.timed, "+" in a.poles, "-" in a.poles]
        values += [a.first_ns, a.step_ns, _halves(a.incident), _halves(a.outgoing)]
        values += [a.paired_ns is not None, (a.paired_ns or a.time_ns) - a.time_ns, a.distance_km or 0.0]
    return values + [*_NO_ARRIVAL] * (SENT - len(arrivals))


def unpack_arrivals(values: Sequence[Any]) -> tuple[Arrival, ...]:
    """Raises ValueError for anything that a relay would not have sent."""
    if [type(value) for value in values] != [type(value) for value in _NO_ARRIVAL] * SENT:
        raise ValueError("the members have the wrong types")
    arrivals = []
    for at in range(0, PEER_MEMBERS, len(_NO_ARRIVAL)):
        code, seconds, nanoseconds, timed, plus, minus, first_ns, step_ns, *rest = values[at : at + len(_NO_ARRIVAL)]
        if code == 0:
            continue
        incident, outgoing, paired, paired_ns, km = rest
        if code not in _SHAPES or seconds >> 32 or nanoseconds >= 10**9 or not math.isfinite(km):
            raise ValueError("a shape, a time or a distance is out of range")
        if len(incident) != len(outgoing) or len(incident) % 2 or not 16 <= len(incident) <= 128:
            raise ValueError("a front must have 8 to 64 samples")
        waves = [struct.unpack(f">{len(wave) // 2}e", wave) for wave in (incident, outgoing)]
        if not (
            500 <= step_ns <= 1e6 and 0 < -first_ns < len(waves[0]) * step_ns and math.isfinite(sum(map(sum, waves)))
        ):
            raise ValueError("a front's samples are out of range")
        time_ns, poles = seconds * 10**9 + nanoseconds, _named(plus, minus)
        pair = (time_ns + paired_ns, km) if paired else (None, None)
        arrivals.append(Arrival(time_ns, timed, _SHAPES[code], poles, first_ns, step_ns, waves[0], waves[1], *pair))
    return tuple(arrivals)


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


def _halves(wave: Sequence[float]) -> bytes:
    return struct.pack(f">{len(wave)}e", *wave)
