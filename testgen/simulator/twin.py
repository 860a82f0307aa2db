"""The second bipole on a line's towers: its stations, and what its own protection does about its faults."""

from typing import NamedTuple

from testgen.simulator.network import Bus, Link, Network

_TYPICAL_LOAD_PU = 0.5
_DECIDING_MS = 3.0
"""From the first wave to the order, as a travelling-wave protection takes it."""
_DEAD_MS = 200.0
"""Longer than a passing arc takes to go out and to de-ionise."""
_FAILING_MS = 60.0
"""How long a restart feeds a lasting fault before it is given up."""


class Order(NamedTuple):
    after_ms: float
    """From the fault."""
    terminal: str
    kind: str


def twin_of(network: Network, link: Link) -> tuple[tuple[Bus, Bus], Link]:
    """Its own two stations, and its link with bays like the first bipole's. Both of its poles are in service.

    Its converters are set as those at the link's ends, if these would make a scheme by themselves.
    """
    own = [next(bus for bus in network.buses if bus.name == bay.bus) for bay in (link.A, link.B)]
    converters = [bus.converter for bus in own if bus.converter]
    if sorted(each.current_pu is None for each in converters) != [False, True]:
        island = next(buses for _, buses in network.islands() if own[0] in buses)
        like = next(bus.converter for bus in island if bus.converter)
        converters = [like.model_copy(update={"current_pu": order}) for order in (_TYPICAL_LOAD_PU, None)]
    whole = {"poles": ("+", "-"), "metallic_return": False}
    a, b = (
        bus.model_copy(update={"name": _name(link, end), "converter": converter.model_copy(update=whole)})
        for end, bus, converter in zip("AB", own, converters, strict=True)
    )
    bays = {
        end: bay.model_copy(update={"bus": bus.name, "terminal": bus.name, "measured": False})
        for end, bay, bus in (("A", link.A, a), ("B", link.B, b))
    }
    return (a, b), link.model_copy(update=bays)


def orders(link: Link, km: float, onset_ms: float, lasting: bool) -> list[Order]:
    """Each end trips once the wave has come, and restarts once. A lasting fault is then locked out."""
    line, found = link.line, []
    for end, distance_km in ("A", km), ("B", line.length_km - km):
        name, trip_ms = _name(link, end), onset_ms + line.travel_ms * distance_km / line.length_km + _DECIDING_MS
        found += [Order(trip_ms, name, "trip"), Order(trip_ms + _DEAD_MS, name, "reclose")]
        if lasting:
            found += [Order(trip_ms + _DEAD_MS + _FAILING_MS, name, kind) for kind in ("trip", "lockout")]
    return found


def _name(link: Link, end: str) -> str:
    """Of its bus, its converter and its switch at that end."""
    return f"{link.name}.twin.{end}"
