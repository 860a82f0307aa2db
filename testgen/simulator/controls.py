"""Commands to the switches and converters of a running simulation, and the timed actions that events consist of."""

import heapq
from collections.abc import Callable, Mapping, Sequence
from itertools import count
from typing import TypeVar

from ied.files import InputError
from testgen.simulator.plant import Plant
from testgen.simulator.state import (
    BLOCKED,
    BYPASSED,
    HALF_BRIDGE,
    RETARDED,
    RUNNING,
    Record,
    State,
)

Action = Callable[[State], None]
T = TypeVar("T")

_STATE_AFTER = {"retard": RETARDED, "block": BLOCKED, "bypass": BYPASSED, "restart": RUNNING, "deblock": RUNNING}


def find(things: Mapping[str, T], name: str, what: str) -> T:
    if name not in things:
        raise InputError(f"there is no {what} {name!r}" + (f"; there are {', '.join(things)}" if things else ""))
    return things[name]


def pick(by_conductor: Mapping[str, T], conductors: Sequence[str]) -> list[T]:
    """No conductors means all of them."""
    return [find(by_conductor, conductor, "conductor") for conductor in conductors or by_conductor]


class Controls:
    """Checks each command when it is given, and carries it out just before its step is solved."""

    def __init__(self, plant: Plant) -> None:
        self.plant = plant
        self._agenda: list[tuple[int, int, Action]] = []
        self._serial = count()

    def at(self, step: int, action: Action) -> None:
        heapq.heappush(self._agenda, (step, next(self._serial), action))

    def assign(self, step: int, table: str, index: int, **fields: object) -> None:
        """Sets fields of one record of the state."""

        def action(state: State) -> None:
            for field, value in fields.items():
                getattr(state, table)[index][field] = value

        self.at(step, action)

    def due(self, stop_step: int) -> int:
        """The step of the next action, or `stop_step` if that is sooner."""
        return min(self._agenda[0][0], stop_step) if self._agenda else stop_step

    def act(self, state: State, step: int) -> bool:
        """True if anything was due."""
        acted = False
        while self._agenda and self._agenda[0][0] <= step:
            heapq.heappop(self._agenda)[2](state)
            acted = True
        return acted

    def command(self, step: int, device: str, action: str, conductors: Sequence[str], voltage_pu: float = 1.0) -> None:
        if action in ("open", "close"):
            for index in pick(find(self.plant.switches, device, "switch"), conductors):
                self.at(step, lambda state, k=index: _order(state.switches[k], action == "close"))  # type: ignore[misc]
            return
        if action not in (*_STATE_AFTER, "open-ac", "close-ac"):
            raise InputError(f"{action!r} is not one of open, close, {', '.join(_STATE_AFTER)}, open-ac, close-ac")
        if not 0.3 <= voltage_pu <= 1:
            raise InputError(f"a restart takes a voltage from 0.3 to 1 per unit, not {voltage_pu:g}")
        for index in set(pick(find(self.plant.converters, device, "converter at bus"), conductors)):
            if action == "retard" and self.plant.circuit.converters[index]["kind"] >= HALF_BRIDGE:
                raise InputError(f"the converter of bus {device!r} is not line-commutated and cannot retard")
            if action in _STATE_AFTER:
                self.at(step, lambda state, k=index: _enter(state, k, _STATE_AFTER[action], voltage_pu))  # type: ignore[misc]
            else:
                delay = self.plant.circuit.steps(self.plant.designs[device].ac_breaker_ms)
                self.assign(step + delay, "converters", index, fed=action == "close-ac")

    def order(self, step: int, terminal: str, kind: str, conductors: Sequence[str], voltage_pu: float) -> None:
        plant = self.plant
        bus = find(plant.terminals, terminal, "terminal").bay.bus
        if kind not in ("trip", "reclose", "lockout"):
            raise InputError(f"an order is trip, reclose or lockout, not {kind!r}")
        design = plant.designs.get(bus)
        retards = design is not None and design.kind == "lcc"
        if design and kind == "trip" and retards:
            self.command(step, bus, "retard", conductors)
            return
        if terminal in plant.switches or not design:
            self.command(step, terminal, "close" if kind == "reclose" else "open", conductors)
        # A converter that feeds other links too goes on running, if this one can be cut off.
        shared = sum(other.bay.bus == bus for other in plant.terminals.values()) > 1
        if design and kind == "reclose":
            self.command(step, bus, "restart", conductors, voltage_pu)
        elif design and (terminal not in plant.switches or retards or (kind == "lockout" and not shared)):
            self.command(step, bus, "block", conductors)


def _order(switch: Record, close: bool) -> None:
    if switch["close"] != close:
        switch["close"], switch["waited"] = close, 0


def _enter(state: State, index: int, new: int, voltage_pu: float) -> None:
    c = state.converters[index]
    branch = state.branches[c["branch"]]
    if new == RUNNING:
        c["level_pu"] = voltage_pu
        if c["kind"] >= HALF_BRIDGE and abs(branch["current_a"]) < abs(c["order_a"]) / 2:
            # The full order at once, on top of the inrush, could block it again.
            c["order_a"], c["ramp_a"] = 0.0, abs(c["final_a"]) * c["restart_step"]
        if c["state"] != RUNNING:
            # The ramp takes up from whatever voltage is left at the terminals.
            terminal_v = state.nodes[branch["b"]]["volts"] - state.nodes[branch["a"]]["volts"]
            left_v = c["seen_v"] if c["kind"] < HALF_BRIDGE else terminal_v
            full_v = c["steady_v"] if c["kind"] < HALF_BRIDGE else max(c["emf_v"], 1.0)
            c["restart"], c["starting"], c["integral_v"] = min(max(left_v / full_v, 0.0), 1.0), True, c["emf_v"]
    elif branch["way"]:
        branch["way"] = 1 if branch["current_a"] >= 0 or c["kind"] < HALF_BRIDGE else -1
    if not (new == RETARDED and c["state"] == BLOCKED):
        c["state"] = new
