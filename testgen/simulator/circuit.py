"""A circuit under construction: nodes, branches and pieces of line, which become the solver's records."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ied.files import InputError
from testgen.simulator import state
from testgen.simulator.modes import ORDER, Modes, interpolation, poles, propagation
from testgen.simulator.state import NEVER_V, State, records

EARTH = 0
CONTACT_OHM = 1e-3
"""The least resistance of a branch."""
_CONTROL_S = 21e-6
"""Converters act through a reactor, so their controls need not run at every step."""
MAX_NODES = 2000
MAX_STEPS_IN_FLIGHT = 1 << 24

Row = dict[str, Any]
OPEN_BRANCH: Row = {"way": 0, "forward_v": -NEVER_V, "reverse_v": NEVER_V}


class Circuit:
    def __init__(self, step_s: float) -> None:
        self.step_s = step_s
        self.control_steps = max(int(_CONTROL_S / step_s), 1)
        self.control_s = self.control_steps * step_s
        self.nodes = 1
        self.branches: list[Row] = []
        self.modes: list[Row] = []
        self.converters: list[Row] = []
        self.sources: list[Row] = []
        self.switches: list[Row] = []
        self.arcs: list[Row] = []
        self.onsets: list[Row] = []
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

    def transformer(self, nodes: Sequence[int], ratio: float, ohm: float, mh: float) -> None:
        """Between two pairs of nodes. It is a mode with no wave, whose voltage is what lies across its R and L."""
        pole, siemens = np.array([mh * 1e-3, self.step_s]) / (mh * 1e-3 + ohm * self.step_s)
        first = np.eye(1, ORDER)[0]
        row = {"poles": first * pole, "admittance_gain": first * siemens * pole, "admittance": siemens}
        row |= {"own_siemens": siemens, "shape": [1, -1, -ratio, ratio, 0, 0], "conductors": 4}
        row |= {"nodes": [[*nodes, EARTH, EARTH], [EARTH] * 6], "coupling": 0.0}
        self.modes.append(row | {"delay": 1, "start": self._in_flight, "mask": ring_size(1) - 1})
        self._in_flight += ring_size(1)

    def finish(self, clock: Row) -> State:
        return State(
            records(state.CLOCK, [clock | {"step_s": self.step_s, "control_steps": self.control_steps}]),
            np.zeros(self.nodes, state.NODE),
            records(state.BRANCH, self.branches),
            records(state.MODE, self.modes),
            records(state.CONVERTER, self.converters),
            records(state.SOURCE, self.sources),
            records(state.SWITCH, self.switches),
            records(state.ARC, self.arcs),
            records(state.ONSET, self.onsets),
            records(state.STROKE, self.strokes),
            records(state.SENSOR, self.sensors),
            records(state.FACTOR, self._elimination()),
            np.zeros((self.nodes, self.nodes)),
            np.zeros((self._in_flight, 2)),
            np.zeros((ring_size(max(sensor["delay"] for sensor in self.sensors)), len(self.sensors))),
        )

    def _elimination(self) -> list[Row]:
        """The entries of L, taking the node with the fewest neighbours first (Tinney and Walker, 1967)."""
        groups = [{branch["a"], branch["b"]} for branch in self.branches]
        for mode in self.modes:
            near, far = mode["nodes"]
            groups += [{*near, *far}] if mode["coupling"] else [set(near), set(far)]
        neighbours: dict[int, set[int]] = {node: set() for node in range(1, self.nodes)}
        for group in groups:
            for node in group - {EARTH}:
                neighbours[node] |= group - {EARTH, node}
        entries: list[Row] = []
        while neighbours:
            pivot = min(neighbours, key=lambda node: len(neighbours[node]))
            rows = neighbours.pop(pivot)
            span = {"pivot": pivot, "first": len(entries), "stop": len(entries) + len(rows)}
            for row in sorted(rows):
                entries.append(span | {"row": row})
                neighbours[row] = (neighbours[row] | rows) - {pivot, row}
        return entries


def ring_size(delay: int) -> int:
    """The power of two that holds a delay and its four taps."""
    return 1 << math.ceil(math.log2(delay + 4))
