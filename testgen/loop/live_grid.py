"""A simulated grid in real time: samples and positions go to its running stations, and their orders come back."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing
from pathlib import Path

from ied.config.keys import keyring_of
from ied.config.station import read_bays, read_station
from ied.config.streams import Goose
from ied.datasets import busbar as busbar_data
from ied.datasets import plant as plant_data
from ied.files import InputError
from logic.events import Order
from process_bus.goose import GooseInput, GooseOutput, Subscription
from testgen.loop.grid import bays, obey, positions
from testgen.loop.realtime import LEAD_MS, PlantBay, Served, catch_up, rest, starting_now
from testgen.simulator import Event, Network, Simulation


class _Yard:
    """All the plant of one station, as that station sees it."""

    def __init__(self, path: Path, network: Network, listen: Callable[[Goose, int], Subscription], stack: ExitStack):
        station = read_station(path)
        lines = [bay.line for bay in read_bays(path, station)]
        self.names = [terminal.name for terminal in station.terminals]
        own = [(bus, ends) for bus, ends in bays(network) if {end.name for end in ends} == set(self.names)]
        if not (station.busbar and own):
            raise InputError(f"{path}: needs a [busbar], and the terminals of one bus of {network.name!r}")
        (self.bus, self._terminals), self.rates_hz = own[0], {t.sv.rate_hz for t in station.terminals}
        layout, plant = plant_data.Orders([line.conductors for line in lines]), station.busbar.plant
        self.bays = {n: PlantBay(Served(station, k, layout), lines[k], stack) for k, n in enumerate(self.names)}
        self._busbar = busbar_data.BusbarOrders(self.names)
        self.to_links = listen(station.orders, len(layout.values))
        self.to_busbar = listen(station.busbar.orders, len(self._busbar.values) + 1)
        names = "Plant/LLN0$GO$Busbar", "Plant/LLN0$Busbar", "Busbar"
        self._positions = stack.enter_context(
            closing(GooseOutput(plant.link, plant.appid, *names, keyring=keyring_of(plant.keys)))
        )
        self._reported: list[object] = []

    def report(self, simulation: Simulation, changed: bool, now_ns: int) -> None:
        if changed:
            values = busbar_data.pack_positions(positions(simulation, self.bus, self._terminals), self.names)
            if values != self._reported:
                self._reported = list(values)
                self._positions.publish(values, now_ns)
        self._positions.tick(now_ns)

    def orders(self, source: Subscription, values: Sequence[object], now_ns: int) -> Iterator[tuple[str, Order]]:
        """What a new state of one of its data sets amounts to, each with the name of its terminal or bus."""
        if source is self.to_links:
            yield from ((name, order) for name, bay in self.bays.items() for order in bay.orders(values, now_ns))
        elif source is self.to_busbar and not values[-1]:  # The quality, which marks a test.
            values = values[:-1]
            for (name, kind, pole), now, before in zip(self._busbar.members, values, self._busbar.values, strict=True):
                if now and not before:
                    yield self.bus.name if name is None else name, Order(now_ns, kind, (pole,), "GOOSE")
            self._busbar.values = [bool(value) for value in values]


class LiveGrid:
    def __init__(self, network: Network, paths: Sequence[Path]) -> None:
        self.worst_lag_ms = 0.0
        self._inputs: dict[str, GooseInput] = {}
        with ExitStack() as stack:

            def listen(where: Goose, members: int) -> Subscription:
                if where.link not in self._inputs:
                    self._inputs[where.link] = stack.enter_context(closing(GooseInput(where.link)))
                return self._inputs[where.link].subscribe(
                    where.appid, members, plant_data.CONF_REV, keyring=keyring_of(where.keys)
                )

            self._yards = [_Yard(path, network, listen, stack) for path in paths]
            if sorted(yard.bus.name for yard in self._yards) != sorted(bus.name for bus, _ in bays(network)):
                raise InputError(f"give one --station for each bus of {network.name!r}")
            self.rate_hz, *others = {rate_hz for yard in self._yards for rate_hz in yard.rates_hz}
            if others:
                raise InputError("all terminals must have the same rate_hz")
            self.close = stack.pop_all().close

    @property
    def unheard(self) -> list[str]:
        return [yard.bus.name for yard in self._yards if not yard.to_links.alive(time.time_ns())]

    def heard(self, now_ns: int) -> Iterator[tuple[str, Order]]:
        """The orders that have come since the last call, stamped `now_ns`."""
        for source in self._inputs.values():
            for subscription, message in source.poll(time.time_ns()):
                for yard in self._yards:
                    yield from yard.orders(subscription, message.values, now_ns)

    def run(self, simulation: Simulation, duration_ms: float, on_order: Callable[[str, Order], None]) -> None:
        """Runs `simulation`, whose start should be about now, on from where it is."""
        stop_ns, changes = simulation.now_ns + duration_ms * 1e6, -1
        while simulation.now_ns < stop_ns:
            began_s, now_ns = time.monotonic(), time.time_ns()
            self.worst_lag_ms = max(self.worst_lag_ms, (now_ns - simulation.now_ns) / 1e6)
            blocks = catch_up(simulation, now_ns)
            for yard in self._yards:
                for name, bay in yard.bays.items():
                    if len(blocks[name].time_ns):
                        bay.publish(blocks[name])
                yard.report(simulation, changes != len(simulation.changes), now_ns)
            changes = len(simulation.changes)
            rest(began_s)
            for name, order in self.heard(simulation.now_ns):
                obey(simulation, name, order)
                on_order(name, order)


def drive(network: Network, events: Sequence[Event], duration_ms: float, stations: Sequence[Path]) -> None:
    """Prints the orders as they come."""

    def tell(name: str, order: Order) -> None:
        time_ms = (order.time_ns - simulation.first_event_ns) / 1e6
        print(f"{time_ms:10.1f} ms  {name}: {order.kind.replace('_', ' ')} {order.poles[0]}", flush=True)

    with closing(LiveGrid(network, stations)) as grid:
        simulation = starting_now(network, events, grid.rate_hz)
        grid.run(simulation, LEAD_MS + duration_ms, tell)
        print(f"The simulation was at most {grid.worst_lag_ms:.1f} ms behind the clock.")
        if grid.unheard:
            raise InputError(f"no orders were heard from bus {' or '.join(grid.unheard)}: is its station running?")
