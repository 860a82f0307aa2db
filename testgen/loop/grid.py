"""A busbar unit at every bus of a simulated grid, in lock step with it."""

import heapq
from collections.abc import Callable
from functools import partial
from itertools import count
from typing import Any

from pydantic import ValidationError

from ied.files import InputError, explain
from logic.busbar import Busbar, BusbarSettings, Feeder, Positions, TeleprotectionSignal
from logic.events import Event, Fault, Order, OrderKind, PeerMessage
from logic.line.model import POLES
from logic.relay import Relay
from logic.sequences.grid import State
from logic.settings import Settings
from process_bus.goose.publisher import HEARTBEAT_MS
from sv_ingest.block import Block
from testgen.simulator import Network, Simulation, Terminal
from testgen.simulator.channel import Channel
from testgen.simulator.events import ConverterAction, SwitchAction
from testgen.simulator.network import Bus

_ACTIONS: dict[OrderKind, tuple[str, SwitchAction | ConverterAction]] = {
    "trip": ("", "open"),
    "lockout": ("", "open"),
    "reclose": ("", "close"),
    "earth": (".earth", "close"),
    "unearth": (".earth", "open"),
    "discharge": (".discharge", "close"),
    "end_discharge": (".discharge", "open"),
    "block": ("", "block"),
    "deblock": ("", "deblock"),
    "bypass": ("", "bypass"),
    "open_ac": ("", "open-ac"),
    "close_ac": ("", "close-ac"),
}
"""What follows the name of the terminal or bus in that of the device, and what the device does."""
_BESIDE_TRANSFORMER = {"collapsed_pu": 0.3, "step_pu": 10}
"""A DC transformer has no sensor, and a fault beyond it draws current as one on the busbar does. But its inductance
leaves the busbar over half of its voltage."""


def bays(network: Network) -> list[tuple[Bus, list[Terminal]]]:
    """Each bus that has links, with their terminals."""
    found = [(bus, [t for t in network.terminals if t.bay.bus == bus.name]) for bus in network.buses]
    return [(bus, terminals) for bus, terminals in found if terminals]


def busbar_table(network: Network, bus: Bus, terminals: list[Terminal]) -> dict[str, Any]:
    """The settings that follow from the plant at a bus."""
    table: dict[str, Any] = {"strategy": network.strategy}
    if not bus.converter:
        table["converter"] = "none"
    elif bus.converter.current_pu is None:
        table["converter"] = "rectifier"  # Whichever way its power flows, it is the one that can hold the voltage.
    if any(bus.name in (each.bus, each.to) for each in network.transformers):
        table |= _BESIDE_TRANSFORMER
    if bus.discharge_ohm:
        table["discharge"] = True
    if network.strategy != "dc-breaker":
        table["residual_a"] = min(t.bay.switch.residual_a for t in terminals if t.bay.switch)
    if earthing_ohm := [t.bay.earthing_ohm for t in terminals if t.bay.earthing_ohm]:
        table["earthing_ohm"] = min(earthing_ohm)
    return table


def obey(simulation: Simulation, name: str, order: Order) -> None:
    """`name` is the terminal's, or for an order to the station that of its bus."""
    if order.kind in _ACTIONS:
        suffix, action = _ACTIONS[order.kind]
        simulation.command(name + suffix, action, order.poles)


def positions(simulation: Simulation, bus: Bus, terminals: list[Terminal]) -> Positions:
    def known(kind: str, device: str) -> dict[str, Any]:
        return {pole: state for pole in POLES if (state := simulation.state(kind, device, pole))}

    def of_links(suffix: str) -> dict[tuple[str, str], Any]:
        return {(t.name, pole): state for t in terminals for pole, state in known("switch", t.name + suffix).items()}

    out: dict[str, Any] = {pole: "out" for pole in POLES if bus.converter and pole not in bus.converter.poles}
    converter, discharge = known("converter", bus.name) | out, known("switch", f"{bus.name}.discharge")
    return Positions(converter, known("ac-breaker", bus.name), discharge, of_links(""), of_links(".earth"))


class GridUnits:
    """Messages and teleprotection signals cross a link in the channel's time, while there is a `channel`."""

    def __init__(
        self,
        simulation: Simulation,
        overrides: dict[str, Any],
        relay_settings: dict[str, Settings],
        channel: Channel | None,
        events: dict[str, list[Event]],
        on_event: Callable[[Event], None],
    ) -> None:
        """`events` gets each terminal's under its name, and `on_event` those of the stations too."""
        self._simulation, self.channel, self._events, self._on_event = simulation, channel, events, on_event
        network, rate_hz = simulation.network, simulation.merging_unit.rate_hz
        self._bays = bays(network)
        self._far = {a.name: b for link in network.links for a, b in (link.terminals, link.terminals[::-1])}
        self._on_the_way: list[tuple[int, int, Terminal, PeerMessage | TeleprotectionSignal]] = []
        self._serial = count()
        self._said_ns: dict[str, int] = {}
        self.relays: dict[str, Relay] = {}
        self.units: dict[str, Busbar] = {}
        self.station_events: dict[str, list[Event]] = {bus.name: [] for bus, _ in self._bays}
        self.faults: dict[str, list[Fault]] = {name: [] for name in events}
        """As the stations list them. Among `events` they are as the relays found them, so that both can be marked."""
        for bus, terminals in self._bays:
            for t in terminals:
                line = network.relay_line(t)
                self.relays[t.name] = Relay(line, t.end, rate_hz, relay_settings[t.name], partial(self._pass, t))
            feeders = [Feeder(t.name, network.relay_line(t), t.end, rate_hz, self.relays[t.name]) for t in terminals]
            try:
                settings = BusbarSettings.model_validate(busbar_table(network, bus, terminals) | overrides)
                self.units[bus.name] = Busbar(feeders, settings, partial(self.take, bus.name), self._send)
            except ValidationError as error:
                raise InputError(f"settings.busbar: {explain(error, BusbarSettings)}") from None
            except ValueError as error:
                raise InputError(f"bus {bus.name!r}: {error}") from None
        self._reported: dict[str, Positions] = {}

    def feed(self, blocks: dict[str, Block]) -> None:
        for bus, terminals in self._bays:
            self.units[bus.name].feed({t.name: blocks[t.name] for t in terminals})
        while self._on_the_way and self._on_the_way[0][0] <= self._simulation.now_ns:
            _, _, terminal, message = heapq.heappop(self._on_the_way)
            if isinstance(message, TeleprotectionSignal):
                self.units[terminal.bay.bus].hear(terminal.name, message)
            else:
                self.relays[terminal.name].receive(message)

    def cut(self) -> None:
        """A signal that stands lapses as GOOSE does: after twice the time between repeats, which grows with its age."""
        now_ns = self._simulation.now_ns
        for terminal, said_ns in list(self._said_ns.items()):
            self._send(terminal, TeleprotectionSignal(), 2 * min(now_ns - said_ns, HEARTBEAT_MS * 10**6))
        self.channel = None

    def feed_back(self) -> None:
        for bus, terminals in self._bays:
            if (report := positions(self._simulation, bus, terminals)) != self._reported.get(bus.name):
                self._reported[bus.name] = report
                self.units[bus.name].feedback(report)

    def states(self) -> list[tuple[str, str]]:
        """Each terminal with the state of every sequence that can give it or its station an order."""
        found = []
        for unit in self.units.values():
            for section in unit.status()["sections"]:
                shared = [section["state"]] + [State.DISCHARGING.value] * (section["discharge"] == State.DISCHARGING)
                found += [(name, s) for name, link in section["links"].items() for s in (*shared, link["state"])]
        return found

    def take(self, bus: str, terminal: str | None, event: Event) -> None:
        """Takes an event of a busbar unit, for one of its terminals or for its station."""
        if isinstance(event, Fault) and terminal is not None:
            self.faults[terminal].append(event)
            return
        self._on_event(event)
        (self.station_events[bus] if terminal is None else self._events[terminal]).append(event)
        if isinstance(event, Order):
            obey(self._simulation, bus if terminal is None else terminal, event)
        elif isinstance(event, PeerMessage) and terminal is not None:
            self._send(terminal, event)

    def _pass(self, terminal: Terminal, event: Event) -> None:
        if isinstance(event, Fault):
            self._on_event(event)
            self._events[terminal.name].append(event)
        self.units[terminal.bay.bus].take(terminal.name, event)

    def _send(self, terminal: str, message: PeerMessage | TeleprotectionSignal, later_ns: int = 0) -> None:
        if isinstance(message, TeleprotectionSignal):
            self._said_ns[terminal] = self._simulation.now_ns
        if self.channel:
            far = self._far[terminal]
            due_ns = self.relays[terminal].now_ns + self.channel.delay_ns(far.line) + later_ns
            heapq.heappush(self._on_the_way, (due_ns, next(self._serial), far, message))
