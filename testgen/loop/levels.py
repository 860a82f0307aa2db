"""The RMS voltages and currents at each terminal: before anything happened, and now."""

from collections import deque
from typing import NamedTuple

import numpy as np

from logic.ac.phasors import sequences
from logic.line.arrays import Floats
from logic.line.model import PHASES
from sv_ingest.block import Block
from testgen.simulator import Simulation, Terminal
from testgen.simulator.network import peak_v

_WINDOW_MS = 20
"""A cycle at 50 Hz. At 60 Hz the odd fifth of a cycle moves an RMS value by under 7 %."""


class Level(NamedTuple):
    """Of one conductor, per unit of the line's rating."""

    voltage_pu: float
    current_pu: float


class Unbalance(NamedTuple):
    """The currents of three phases, per unit: the RMS of their sum, and two of their sequences."""

    residual_pu: float
    positive_pu: float
    negative_pu: float


class Levels:
    def __init__(self, simulation: Simulation) -> None:
        self._simulation = simulation
        self._calm_until_ns = simulation.first_event_ns - round(simulation.merging_unit.behind_us * 1e3)
        """A clock that is behind stamps the event with an earlier time."""
        self._latest: deque[dict[str, Block]] = deque()
        self._before: tuple[dict[str, Block], ...] | None = None

    def take(self, blocks: dict[str, Block]) -> None:
        """Takes the samples that the simulation has just given."""
        if self._before is None and self._simulation.now_ns > self._calm_until_ns:
            self._before = tuple(self._latest)
        self._latest.append(blocks)
        oldest_ns = self._simulation.now_ns - _WINDOW_MS * 10**6
        while len(self._latest) > 1 and next(iter(self._latest[1].values())).time_ns[0] <= oldest_ns:
            self._latest.popleft()

    def now(self, terminal: Terminal) -> dict[str, Level]:
        return dict(zip(terminal.line.conductors, self._levels(tuple(self._latest), terminal), strict=True))

    def unbalance(self, terminal: Terminal) -> Unbalance:
        """Of an AC line, now."""
        line, rate_hz = terminal.line, self._simulation.merging_unit.rate_hz
        currents = self._window(tuple(self._latest), terminal)[:, len(PHASES) : 2 * len(PHASES)] / (line.rated_ka * 1e3)
        turns = np.exp(-2j * np.pi * line.frequency_hz / rate_hz * np.arange(len(currents)))
        _, positive, negative = map(abs, sequences(turns @ currents * np.sqrt(2) / len(currents)))
        return Unbalance(float(np.sqrt(np.mean(np.square(currents.sum(axis=1))))), positive, negative)

    def before(self, terminal: Terminal) -> dict[str, Level]:
        """Zero if the first event left no time to measure."""
        levels = self._levels(self._before or (), terminal)
        if terminal.line.system == "ac":
            # The phases are balanced, so together they give the RMS value in less than a cycle too.
            levels = [Level(*np.sqrt(np.mean(np.square(levels), axis=0)).tolist())] * len(levels)
        return dict(zip(terminal.line.conductors, levels, strict=True))

    def _window(self, steps: tuple[dict[str, Block], ...], terminal: Terminal) -> Floats:
        window = round(_WINDOW_MS * self._simulation.merging_unit.rate_hz / 1e3)
        return np.concatenate([blocks[terminal.name].values for blocks in steps])[-window:]

    def _levels(self, steps: tuple[dict[str, Block], ...], terminal: Terminal) -> list[Level]:
        line, count = terminal.line, len(terminal.line.conductors)
        if not steps:
            return [Level(0.0, 0.0)] * count
        rms = np.sqrt(np.mean(np.square(self._window(steps, terminal)), axis=0)).tolist()
        rated_v = peak_v(line) / (2**0.5 if line.system == "ac" else 1)
        return [Level(v / rated_v, a / (line.rated_ka * 1e3)) for v, a in zip(rms[:count], rms[count:], strict=True)]
