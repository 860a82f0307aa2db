"""The closed loop in real time: Sampled Values and positions go to running stations, and their orders come back."""

import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ied.config.keys import keyring_of
from ied.config.station import BUSBAR_VOLTAGE, Station, read_bays, read_station
from ied.datasets import plant as plant_data
from ied.files import InputError
from logic.events import Order
from logic.line.model import EndName, Line
from process_bus.goose import GooseInput, GooseOutput, Quality, Subscription
from process_bus.sv import SvOutput
from process_bus.sv.publisher import asdus_that_fit
from sv_ingest.block import Block
from testgen.loop.lockstep import plant_report
from testgen.simulator import Event, MergingUnit, Network, Simulation

LEAD_MS = 500
"""Steady samples that running stations get before the events' time begins."""
_STEP_S = 0.001
_WHOLE_SAMPLES_NS = 10_000_000
"""At every usual rate."""
_CATCH_UP = 3
"""After a stall, simulated time runs at most this much faster, so that orders are still heard in time."""


def starting_now(network: Network, events: Sequence[Event], rate_hz: int) -> Simulation:
    """With its events put off by the lead."""
    later, unit = (
        [event.model_copy(update={"at_ms": event.at_ms + LEAD_MS}) for event in events],
        MergingUnit(rate_hz=rate_hz),
    )
    Simulation(network, later, unit).advance(1)  # Compiles the solver while no clock is running.
    return Simulation(network, later, unit, start_ns=time.time_ns() + 300_000_000, with_busbar=True)


def catch_up(simulation: Simulation, now_ns: int, step_s: float = _STEP_S) -> dict[str, Block]:
    """The samples of one step towards the present."""
    lag_s = min((now_ns - simulation.now_ns) / 1e9, _CATCH_UP * step_s)
    return simulation.advance(max(0, round(lag_s * simulation.merging_unit.rate_hz)))


def rest(began_s: float, step_s: float = _STEP_S) -> None:
    time.sleep(max(0.0, step_s - (time.monotonic() - began_s)))


class Served(NamedTuple):
    """A terminal of a running station."""

    station: Station
    number: int
    orders: plant_data.Orders
    """The layout of the station's data set."""


def find_terminals(paths: Sequence[Path], line: Line) -> dict[EndName, Served]:
    """The terminals of these stations that protect a line of this name."""
    found: dict[EndName, Served] = {}
    for path in paths:
        station = read_station(path)
        bays = read_bays(path, station)
        numbers = [number for number, bay in enumerate(bays) if bay.line.name == line.name]
        if not numbers:
            raise InputError(f"{path}: no terminal protects the line {line.name!r}")
        for number in numbers:
            if (end := station.terminals[number].end) in found:
                raise InputError(f"{path}: end {end} of {line.name!r} is protected twice")
            found[end] = Served(station, number, plant_data.Orders([bay.line.conductors for bay in bays]))
    if len({served.station.terminals[served.number].sv.rate_hz for served in found.values()}) > 1:
        raise InputError(f"{paths[-1]}: both ends must have the same rate_hz")
    return found


class PlantBay:
    """The merging unit, converter control and switchgear of one terminal, as its station sees them."""

    def __init__(self, served: Served, line: Line, stack: ExitStack) -> None:
        terminal = served.station.terminals[served.number]
        sv, self.conductors = terminal.sv, line.conductors
        self._members = {pole: served.orders.members[served.number, pole] for pole in line.conductors}
        scales = sv.per_count
        asdus = min(max(-(-sv.rate_hz // 12_000), sv.asdus), asdus_that_fit(sv.sv_id, len(scales)))
        samples = SvOutput(
            sv.link,
            sv.sv_id,
            sv.rate_hz,
            sv.appid or 0x4000,
            asdus,
            scales=scales,
            conf_rev=1 if sv.conf_rev is None else sv.conf_rev,
            keyring=keyring_of(sv.keys),
        )
        self._samples = stack.enter_context(closing(samples))
        simulated = *line.channels, BUSBAR_VOLTAGE
        self._spread = np.array([[float(ours == theirs) for theirs in sv.names] for ours in simulated])
        self.positions = None
        if where := terminal.plant:
            names = f"Plant{terminal.end}/LLN0$GO$Positions", f"Plant{terminal.end}/LLN0$Positions", "Positions"
            self.positions = stack.enter_context(
                closing(GooseOutput(where.link, where.appid, *names, keyring=keyring_of(where.keys)))
            )
        self._levels: dict[str, list[Any]] = {}

    def publish(self, block: Block, later_ns: int = 0) -> None:
        self._samples.publish(block.time_ns + later_ns, block.values @ self._spread[: block.values.shape[1]])

    def orders(self, values: Sequence[Any], now_ns: int) -> list[Order]:
        """The orders that a new state of the station's data set amounts to."""
        orders = []
        for pole, members in self._members.items():
            if values[members.stop] != Quality.GOOD:  # A plant that is in service does not act on a test.
                continue
            levels = list(values[members])
            trip, reclose, lockout, voltage_pu = levels
            if levels != self._levels.get(pole) and (trip or reclose):
                if reclose:
                    orders.append(Order(now_ns, "reclose", (pole,), "GOOSE", round(voltage_pu, 6)))
                else:
                    orders.append(Order(now_ns, "lockout" if lockout else "trip", (pole,), "GOOSE"))
            self._levels[pole] = levels
        return orders


class RealTimeLoop:
    def __init__(self, line: Line, terminals: dict[EndName, Served], step_s: float = _STEP_S) -> None:
        """A longer step costs the host less, and delays each order by as much."""
        self._step_s, self._skipped_ns = step_s, 0
        self.orders: list[tuple[EndName, Order]] = []
        """As they were heard, on simulated time."""
        self.worst_lag_ms = 0.0
        self._inputs: dict[str, GooseInput] = {}
        self._ends: dict[Subscription, list[EndName]] = {}
        with ExitStack() as stack:
            self._bays = {end: PlantBay(served, line, stack) for end, served in terminals.items()}
            subscriptions: dict[tuple[str, int], Subscription] = {}
            for end, (station, _, layout) in terminals.items():
                link, appid = key = station.orders.link, station.orders.appid
                if link not in self._inputs:
                    self._inputs[link] = stack.enter_context(closing(GooseInput(link)))
                if key not in subscriptions:
                    subscriptions[key] = self._inputs[link].subscribe(
                        appid, len(layout.values), plant_data.CONF_REV, keyring=keyring_of(station.orders.keys)
                    )
                self._ends.setdefault(subscriptions[key], []).append(end)
            self.close = stack.pop_all().close

    @property
    def unheard(self) -> list[EndName]:
        """The ends whose station's orders have not been heard lately."""
        return [end for source, ends in self._ends.items() if not source.alive(time.time_ns()) for end in ends]

    @property
    def now_ns(self) -> int:
        """The simulated time that is due now."""
        return time.time_ns() - self._skipped_ns

    def skip_backlog(self, simulation: Simulation, most_s: float) -> float:
        """If it is further behind the clock, its samples go on from the present after a gap. Gives the gap."""
        if (lag_ns := self.now_ns - simulation.now_ns) <= most_s * 1e9:
            return 0.0
        gap_ns = lag_ns - lag_ns % _WHOLE_SAMPLES_NS
        self._skipped_ns += gap_ns
        return gap_ns / 1e9

    def run(
        self, simulation: Simulation, duration_ms: float, on_order: Callable[[EndName, Order], None] | None = None
    ) -> None:
        """Runs `simulation`, whose start should be about now, on from where it is."""
        names = {terminal.end: terminal.name for terminal in simulation.network.terminals}
        stop_ns, changes = simulation.now_ns + duration_ms * 1e6, -1
        while simulation.now_ns < stop_ns:
            began_s, now_ns = time.monotonic(), time.time_ns()
            self.worst_lag_ms = max(self.worst_lag_ms, (self.now_ns - simulation.now_ns) / 1e6)
            blocks = catch_up(simulation, self.now_ns, self._step_s)
            for end, bay in self._bays.items():
                if len(blocks[names[end]].time_ns):
                    bay.publish(blocks[names[end]], self._skipped_ns)
                if bay.positions and changes != len(simulation.changes):
                    report = plant_report(simulation, names[end])
                    bay.positions.publish(plant_data.pack_plant(report, bay.conductors), now_ns)
                elif bay.positions:
                    bay.positions.tick(now_ns)
            changes = len(simulation.changes)
            rest(began_s, self._step_s)
            for end, order in self._heard(simulation.now_ns):
                simulation.order(names[end], order.kind, order.poles, order.voltage_pu or 1.0)
                self.orders.append((end, order))
                if on_order:
                    on_order(end, order)

    def _heard(self, now_ns: int) -> list[tuple[EndName, Order]]:
        return [
            (end, order)
            for source in self._inputs.values()
            for subscription, message in source.poll(time.time_ns())
            for end in self._ends[subscription]
            for order in self._bays[end].orders(message.values, now_ns)
        ]
