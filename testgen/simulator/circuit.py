"""A circuit under construction: nodes, branches and pieces of line, which become the solver's records."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from ied.files import InputError
from testgen.simulator import state
from testgen.simulator.modes import Modes, interpolation, poles, propagation
from testgen.simulator.state import NEVER_V, State, records

EARTH = 0
CONTACT_OHM = 1e-3
"""The least resistance of a branch."""
MAX_NODES = 2000
MAX_STEPS_IN_FLIGHT = 1 << 24

Row = dict[str, Any]
OPEN_BRANCH: Row = {"way": 0, "forward_v": -NEVER_V, "reverse_v": NEVER_V}


class Circuit:
    def __init__(self, step_s: float) -> None:
        self.step_s = step_s
        self.nodes = 1
        self.branches: list[Row] = []
        self.modes: list[Row] = []
        self.converters: list[Row] = []
        self.sources: list[Row] = []
        self.switches: list[Row] = []
        self.arcs: list[Row] = []
        self.strokes: list[Row] = []
        self.sensors: list[Row] = []
        self._in_flight = 0

    def steps(self, ms: float) -> int:
        return round(ms * 1e-3 / self.step_s)

    def node(self) -> int:
        if self.nodes > MAX_NODES:
            raise InputError(f"the network and its events need more than the limit of {MAX_NODES} nodes")
        self.nodes += 1
        return self.nodes - 1

    def branch(self, a: int, b: int, ohm: float = 0.0, mh: float = 0.0, uf: float | None = None, **fields: Any) -> int:
        ohm, inductor_ohm = max(ohm, CONTACT_OHM), mh * 1e-3 / (2 * self.step_s)
        capacitor_ohm = 2 * self.step_s / (3e-6 * uf) if uf else 0.0
        row = {"a": a, "b": b, "way": 1, "ohm": ohm, "inductor_ohm": inductor_ohm, "capacitor_ohm": capacitor_ohm}
        self.branches.append(row | {"siemens": 1 / (ohm + 3 * inductor_ohm + capacitor_ohm)} | fields)
        return len(self.branches) - 1

    def line(self, modes: Modes, length_km: float, near: Sequence[int], far: Sequence[int]) -> None:
        p, spare = poles(self.step_s), (0, 6 - len(near))
        for shape, admittance, gamma in zip(*modes, strict=True):
            delay_steps, wave = propagation(gamma * length_km, self.step_s)
            delay, taps = interpolation(delay_steps)
            y, h = admittance.direct + admittance.residues.sum(), wave.direct + wave.residues.sum()
            coupling = h * taps[0] if delay == 0 else 0.0
            size = ring_size(delay)
            self.modes.append(
                {
                    "poles": p,
                    "admittance_gain": admittance.residues * p,
                    "wave_gain": wave.residues * p,
                    "admittance": y,
                    "wave": h,
                    "coupling": coupling,
                    "own_siemens": y * (1 + coupling**2) / (1 - coupling**2),
                    "mutual_siemens": -2 * y * coupling / (1 - coupling**2),
                    "taps": taps,
                    "shape": np.pad(shape, spare),
                    "delay": delay,
                    "start": self._in_flight,
                    "mask": size - 1,
                    "nodes": [[*end, *[EARTH] * spare[1]] for end in (near, far)],
                    "conductors": len(near),
                }
            )
            self._in_flight += size
        if self._in_flight > MAX_STEPS_IN_FLIGHT:
            raise InputError(
                f"at a step of {self.step_s * 1e6:.3g} µs the lines hold more than the limit of "
                f"{MAX_STEPS_IN_FLIGHT:,} steps of waves: lower the rate"
            )

    def finish(self, clock: Row) -> State:
        nodes = np.zeros(self.nodes, state.NODE)
        block = self._blocks()
        members = np.argsort(block[1:], kind="stable") + 1
        nodes["first"][members] = np.searchsorted(block[members], block[members])
        nodes["count"] = np.bincount(block)[block]
        nodes["slot"][members] = np.arange(len(members)) - nodes["first"][members]
        return State(
            records(state.CLOCK, [clock]),
            nodes,
            records(state.BRANCH, self.branches),
            records(state.MODE, self.modes),
            records(state.CONVERTER, self.converters),
            records(state.SOURCE, self.sources),
            records(state.SWITCH, self.switches),
            records(state.ARC, self.arcs),
            records(state.STROKE, self.strokes),
            records(state.SENSOR, self.sensors),
            members.astype(state.INDEX),
            np.zeros((self.nodes, nodes["count"].max())),
            np.zeros((self._in_flight, 2)),
            np.zeros((ring_size(max(sensor["delay"] for sensor in self.sensors)), len(self.sensors))),
        )

    def _blocks(self) -> Any:
        """A label for each node, shared by those that are coupled within a step."""
        pairs = [(branch["a"], branch["b"]) for branch in self.branches]
        for mode in self.modes:
            near, far = mode["nodes"]
            pairs += [(end[0], node) for end in (near, far) for node in end]
            pairs += [(near[0], far[0])] if mode["coupling"] else []
        a, b = np.array([pair for pair in pairs if EARTH not in pair]).T
        return connected_components(coo_array((np.ones(len(a)), (a, b)), (self.nodes,) * 2), directed=False)[1]


def ring_size(delay: int) -> int:
    """The power of two that holds a delay and its four taps."""
    return 1 << math.ceil(math.log2(delay + 4))
