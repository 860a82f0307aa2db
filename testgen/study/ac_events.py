"""Draws the switching and the swings of an AC network."""

from testgen.simulator import BusFault, Energisation, Event, Fault, Network, PowerSwing
from testgen.simulator.network import Link
from testgen.study.conditions import Dice

_CLEARED_MS, _FAILED_MS, _BREAKER_FAILS = (40, 120), (150, 250), 0.1
"""When a breaker's contacts part after a fault; the same by a breaker failure stage; and the share of those."""
_SINGLE_POLE, _DEAD_MS = 0.2, (300, 700)
"""The share of faults on one phase of another line for which only that phase opens, and for how long."""
_SCATTER_MS, _SECOND_END, _SECOND_MS = (0, 5), 0.5, (100, 300)
_SWING_DEG, _SWING_HZ = (30, 110), (0.7, 2.5)
_SLIPS, _SLIP_HZ = 0.25, (0.5, 1.5)
"""The share of swings that slip a pole. The slip reaches π times that frequency as the sources pass 180°."""


def far_side(network: Network, link: Link) -> list[str]:
    """The buses with a source that end B reaches by other lines and ties, and A only through this line."""
    pairs = [{k.A.bus, k.B.bus} for k in network.links if k.name != link.name]
    pairs += [{tie.bus, tie.to} for tie in network.ties if tie.to]
    found = {link.B.bus}
    while more := {bus for pair in pairs if found & pair for bus in pair} - found:
        found |= more
    found = {link.B.bus} if link.A.bus in found else found
    return [bus.name for bus in network.buses if bus.source and bus.name in found]


def energisation(dice: Dice, link: Link, at_ms: float) -> Energisation:
    second_ms = dice.even(*_SECOND_MS) if dice.chance(_SECOND_END) else None
    end, scatter_ms = dice.pick(link.terminals).end, dice.even(*_SCATTER_MS)
    return Energisation(at_ms=at_ms, link=link.name, end=end, scatter_ms=scatter_ms, second_ms=second_ms)


def power_swing(dice: Dice, network: Network, link: Link, at_ms: float) -> PowerSwing:
    """Out and back, or once round."""
    slips = dice.chance(_SLIPS)
    size_deg, hz = (360, dice.even(*_SLIP_HZ)) if slips else (dice.even(*_SWING_DEG), dice.even(*_SWING_HZ))
    buses, duration_ms = tuple(far_side(network, link)), (500 if slips else 1000) / hz
    return PowerSwing(at_ms=at_ms, buses=buses, swing_deg=dice.sign() * size_deg, swing_hz=hz, duration_ms=duration_ms)


def with_switching(
    dice: Dice, network: Network, name: str, event: Event, energised: float
) -> tuple[str, tuple[Event, ...]]:
    """A fault elsewhere is cleared by its own protection. The line is energised onto a share of its own."""

    def cleared_ms() -> float:
        return dice.even(*(_FAILED_MS if dice.chance(_BREAKER_FAILS) else _CLEARED_MS))

    if isinstance(event, BusFault) and any(t.bay.bus == event.bus and t.line.system == "ac" for t in network.terminals):
        return name, (event.model_copy(update={"cleared_ms": cleared_ms()}),)
    if not isinstance(event, Fault) or (link := event.link_in(network)).line.system != "ac":
        return name, (event,)
    if event.circuit == 2 or not (link.A.measured or link.B.measured):
        dead_ms = dice.even(*_DEAD_MS) if len(event.conductors) == 1 and dice.chance(_SINGLE_POLE) else None
        return name, (event.model_copy(update={"cleared_ms": (cleared_ms(), cleared_ms()), "dead_ms": dead_ms}),)
    if link.A.switch and link.B.switch and link.A.measured and link.B.measured and dice.chance(energised):
        closing = energisation(dice, link, event.at_ms).model_copy(update={"second_ms": None})
        return "energised onto a fault", (event.model_copy(update={"at_ms": 0.0, "lasting": True}), closing)
    return name, (event,)
