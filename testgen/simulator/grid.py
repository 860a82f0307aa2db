"""The switchgear and converters that each clearing strategy needs (Dantas, 3.4)."""

from ied.files import InputError
from logic.line.model import Line
from logic.sequences.grid import Strategy
from testgen.simulator.network import Bay, Bus, Link, Network, Switch

_REACTOR_MH: dict[Strategy, float] = {"ac-breaker": 10, "full-bridge": 10, "dc-breaker": 50}
_EARTHING_OHM = 50.0


def equip(network: Network, strategy: Strategy | None = None) -> Network:
    """Adds what the network's own strategy needs. For another, it replaces converters, reactors and switches."""
    refit, strategy = strategy not in (None, network.strategy), strategy or network.strategy
    if strategy is None:
        return network
    buses = tuple(_bus(bus, strategy, refit) for bus in network.buses)
    links = tuple(_link(link, strategy, refit) for link in network.links)
    return network.model_copy(update={"strategy": strategy, "buses": buses, "links": links})


def _bus(bus: Bus, strategy: Strategy, refit: bool) -> Bus:
    converter = bus.converter
    if converter and refit:
        converter = converter.model_copy(update={"kind": strategy if strategy == "full-bridge" else "half-bridge"})
    if converter and strategy == "full-bridge" and converter.kind != strategy:
        raise InputError(f"bus {bus.name!r}: a {converter.kind} converter cannot clear a fault by blocking")
    discharge_ohm = bus.discharge_ohm if strategy == "dc-breaker" else None
    return bus.model_copy(update={"converter": converter, "discharge_ohm": discharge_ohm})


def _link(link: Link, strategy: Strategy, refit: bool) -> Link:
    line, bays, ends = link.line, {}, {}
    if not line.system.startswith("vsc"):
        raise InputError(f"link {link.name!r} is {line.system}, but a strategy is for VSC links")
    for _, _, end, _, bay in link.terminals:
        if not bay.measured:
            raise InputError(f"link {link.name!r}: with a strategy, every end must be measured")
        own_mh = line.ends[end].reactor_mh if bay.reactor_mh is None else max(bay.reactor_mh, 0.1)
        # The relays take the reactors from the line, so that is where they go.
        ends[end] = line.ends[end].model_copy(update={"reactor_mh": _REACTOR_MH[strategy] if refit else own_mh})
        bays[end] = _bay(bay, line, strategy, refit)
    return link.model_copy(update={"line": line.model_copy(update={"ends": ends}), "A": bays["A"], "B": bays["B"]})


def _bay(bay: Bay, line: Line, strategy: Strategy, refit: bool) -> Bay:
    # The closing resistor matches an overhead line, and holds the inrush of a cable to the rated current.
    closing_ohm = max(line.rated_kv / line.rated_ka, min(section.aerial.surge_ohm for section in line.sections))
    typical = Switch(kind="dc-breaker" if strategy == "dc-breaker" else "disconnector", closing_ohm=closing_ohm)
    switch = typical if refit or not bay.switch else bay.switch
    if switch.kind != typical.kind:
        raise InputError(f"bus {bay.bus!r}: strategy {strategy} takes a {typical.kind}, not a {switch.kind}")
    earthed = strategy == "ac-breaker" and line.system == "vsc-monopole"
    earthing_ohm = bay.earthing_ohm or (_EARTHING_OHM if earthed else None)
    return bay.model_copy(update={"switch": switch, "reactor_mh": None, "earthing_ohm": earthing_ohm})
