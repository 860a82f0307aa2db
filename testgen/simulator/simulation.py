"""A running simulation: samples come out, orders go in."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from ied.files import InputError
from sv_ingest.block import Block
from testgen.simulator import solver
from testgen.simulator.controls import Controls, find, pick
from testgen.simulator.corona import cells_km
from testgen.simulator.events import MAX_EVENTS, ConverterAction, Event, Fault, Lightning, StartUp, SwitchAction
from testgen.simulator.merging_unit import MergingUnit
from testgen.simulator.network import Network
from testgen.simulator.plant import Plant
from testgen.simulator.staging import stage, twin_orders
from testgen.simulator.state import ARC_STATES, CONVERTER_STATES, SWITCH_STATES
from testgen.simulator.steady import settle

START_NS = 1_767_225_600 * 10**9
"""2026-01-01, 00:00 UTC."""
MAX_VALUES = 1 << 27
STEP_US = 5.0


class Change(NamedTuple):
    time_ns: int
    kind: str
    """switch, converter, ac-breaker or arc."""
    device: str
    """The name of a switch, the bus of a converter, or an event such as events[0]."""
    conductor: str
    state: str


class Position(NamedTuple):
    """Of one conductor of a terminal."""

    closed: bool
    """True also where there is no switch."""
    converter: str | None
    """running, retarded, blocked or bypassed; None where the bus has none."""
    changed_ns: int
    """The last change of either, or the start."""

    @property
    def blocked(self) -> bool:
        return self.converter == "blocked"


class Simulation:
    """Starts in steady state at `start_ns`. Raises InputError for a network or an event that cannot be."""

    def __init__(
        self,
        network: Network,
        events: Sequence[Event] = (),
        merging_unit: MergingUnit | None = None,
        seed: int = 0,
        start_ns: int = START_NS,
        oversample: int = 3,
        step_us: float = STEP_US,
        with_busbar: bool = False,
    ) -> None:
        """The solver takes `oversample` steps a sample, or more if that would leave a step longer than `step_us`.

        `with_busbar` gives each AC terminal a last channel, the voltage of its busbar's phase a.
        """
        if len(events) > MAX_EVENTS:
            raise InputError(f"{len(events)} events are more than the limit of {MAX_EVENTS}")
        if not 1 <= oversample <= 1000:
            raise InputError(f"oversample must be from 1 to 1000, not {oversample}")
        if not 0.1 <= step_us <= 50:
            raise InputError(f"step_us must be from 0.1 to 50, not {step_us:g}")
        self.network, self.events, self.start_ns = network, tuple(events), start_ns
        self.first_event_ns = start_ns + round(min([event.at_ms for event in events], default=0) * 1e6)
        self.merging_unit = unit = merging_unit or MergingUnit()
        self.changes: list[Change] = []
        """Every change of a switch, a converter or an arc so far, in order."""
        self._oversample = max(oversample, math.ceil(1e6 / step_us / unit.rate_hz))
        self._step_s = step_s = 1 / (unit.rate_hz * self._oversample)
        self._first_sample = -((1 - 2 * start_ns) * unit.rate_hz // (2 * 10**9))
        self._early_ns = (self._first_sample * 10**9 - start_ns * unit.rate_hz) / unit.rate_hz
        self._random = np.random.default_rng(seed)
        self._sample = self._step = 0
        self._lead = unit.lead_steps(step_s)

        taps_km: dict[str, list[float]] = defaultdict(list)
        for number, event in enumerate(events):
            if isinstance(event, Fault | Lightning):
                with _blaming(number):
                    link = event.link_in(network)
                taps_km[link.name] += [event.km, *(cells_km(event, link.line) if isinstance(event, Lightning) else ())]
        self._plant = plant = Plant(network, step_s, taps_km)
        self._controls = Controls(plant)
        for number, event in enumerate(events):
            with _blaming(number):
                stage(self._controls, event, f"events[{number}]", (event.at_ms * 1e6 - self._early_ns) * 1e-9 / step_s)
        spans_ms = ([e.span_ms, *(order.after_ms for order in twin_orders(e, network))] for e in events)
        over_ms = max([event.at_ms + max(own) for event, own in zip(events, spans_ms, strict=True)], default=0)
        self.events_over_ns = start_ns + round(over_ms * 1e6)
        self._columns = self._add_sensors(with_busbar)
        clock = {"oversample": self._oversample, "lead": self._lead, "rate_hz": unit.rate_hz}
        self._state = plant.circuit.finish(clock | {"first_sample": self._first_sample})
        self._state.sources["phasor"] *= self._state.sources["turn"] ** (self._early_ns * 1e-9 / step_s)
        settle(self._state, plant.setpoints, dead=any(isinstance(event, StartUp) for event in events))
        self._latest = {key: Change(start_ns, *key, state) for key, state in self._states()}

    @property
    def now_ns(self) -> int:
        """The time of the next sample, at which an order given now takes effect."""
        second, count = divmod(self._first_sample + self._sample, self.merging_unit.rate_hz)
        return second * 10**9 + round(count * 1e9 / self.merging_unit.rate_hz)

    def advance(self, samples: int) -> dict[str, Block]:
        """The next samples of every terminal, by its name."""
        state, channels = self._state, len(self._state.sensors)
        if not 0 <= samples * channels <= MAX_VALUES:
            raise InputError(f"one call gives from 0 to {MAX_VALUES // channels:,} samples, not {samples:,}")
        time_ns, values = np.empty(samples, np.int64), self._random.standard_normal((samples, channels))
        stop = (self._sample + samples - 1) * self._oversample + self._lead + 1 if samples else 0
        while self._step < stop:
            if self._controls.act(state, self._step):
                self._note_changes(self._step)
            due = self._controls.due(stop)
            if solver.run(state, due, self._sample, time_ns, values):
                due = int(state.clock["step"][0])
                self._note_changes(due - 1)
            self._step = due
        self._sample += samples
        good = np.ones(samples, np.bool_)
        return {
            name: Block(time_ns.copy(), values[:, own].copy(), good.copy(), good.copy())
            for name, own in self._columns.items()
        }

    def order(self, terminal: str, kind: str, conductors: Sequence[str], voltage_pu: float = 1.0) -> None:
        """A relay's trip, reclose or lockout, which acts on its own switch and converter."""
        self._controls.order(self._sample * self._oversample, terminal, kind, conductors, voltage_pu)

    def command(
        self,
        device: str,
        action: SwitchAction | ConverterAction,
        conductors: Sequence[str] = (),
        voltage_pu: float = 1.0,
    ) -> None:
        """Operates one switch, by its name, or one converter, by its bus. No conductors means all."""
        self._controls.command(self._sample * self._oversample, device, action, conductors, voltage_pu)

    def positions(self, terminal: str) -> dict[str, Position]:
        """By conductor."""
        bus, positions = find(self._plant.terminals, terminal, "terminal").bay.bus, {}
        for conductor in self._plant.line_nodes[terminal]:
            switch = self._latest.get(("switch", terminal, conductor))
            converter = self._latest.get(("converter", bus, conductor))
            changed_ns = max(change.time_ns if change else self.start_ns for change in (switch, converter))
            closed = not switch or switch.state == "closed"
            positions[conductor] = Position(closed, converter.state if converter else None, changed_ns)
        return positions

    def state(self, kind: str, device: str, conductor: str) -> str | None:
        """As in `Change`, or None if there is no such device."""
        change = self._latest.get((kind, device, conductor))
        return change.state if change else None

    def _add_sensors(self, with_busbar: bool) -> dict[str, slice]:
        plant, unit, columns = self._plant, self.merging_unit, {}
        sensors = plant.circuit.sensors
        for terminal in self.network.terminals:
            name, first = terminal.name, len(sensors)
            for is_current, indices in (False, plant.line_nodes[name]), (True, plant.sensor_branches[name]):
                for conductor, index in indices.items():
                    sensors.append(unit.sensor(terminal, conductor, is_current, index, plant.circuit, self._random))
            if with_busbar and terminal.line.system == "ac":
                node = plant.bus_nodes[terminal.bay.bus]["a"]
                sensors.append(unit.sensor(terminal, "a", False, node, plant.circuit, self._random))
            columns[name] = slice(first, len(sensors))
        for name in unit.clock_offset_us:
            find(columns, name, "clock at terminal")
        for name, errors in unit.sensors.items():
            find(columns, name, "sensor at terminal")
            pick(plant.line_nodes[name], errors.voltage.conductors + errors.current.conductors)
        return columns

    def _states(self) -> Iterator[tuple[tuple[str, str, str], str]]:
        plant, state = self._plant, self._state
        for kind, devices, codes, names in (
            ("switch", plant.switches, state.switches["state"], SWITCH_STATES),
            ("converter", plant.converters, state.converters["state"], CONVERTER_STATES),
            ("ac-breaker", plant.converters, state.converters["fed"], SWITCH_STATES),
            ("arc", plant.arcs, state.arcs["state"], ARC_STATES),
        ):
            for device, indices in devices.items():
                for conductor, index in indices.items():
                    yield (kind, device, conductor), names[int(codes[index])]

    def _note_changes(self, step: int) -> None:
        time_ns = self.start_ns + round(self._early_ns + step * self._step_s * 1e9)
        for key, state in self._states():
            if state != self._latest[key].state:
                self._latest[key] = Change(time_ns, *key, state)
                self.changes.append(self._latest[key])


@contextmanager
def _blaming(number: int) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"events[{number}]: {error}") from None
