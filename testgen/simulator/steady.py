"""Puts every record in the steady state of the discrete model itself, so that nothing has to settle.

The circuit is linear before the first event: its state is a sum over DC, the power frequency and the ripple.
A phasor X stands for Re(X·zⁿ), where n = 0 is the step before the first.
"""

import cmath
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from ied.files import InputError
from logic.line.arrays import Complexes
from testgen.simulator.devices import no_load_v, ripple_v
from testgen.simulator.network import LEAST_LCC_PU
from testgen.simulator.plant import Setpoint
from testgen.simulator.solver import LEAK_SIEMENS
from testgen.simulator.state import (
    BLOCKED,
    FILTER_STAGES,
    HALF_BRIDGE,
    INVERTER,
    RIPPLE_HARMONICS,
    RUNNING,
    Record,
    State,
)


class _Phasors:
    """The circuit at one frequency, given as the angle that a step turns."""

    def __init__(self, state: State, angle: float) -> None:
        self.state, self.angle = state, angle
        branches, modes = state.branches, state.modes
        back = self.back = cmath.exp(-1j * angle)
        gear = -np.expm1(-1j * angle) * (3 - back)  # 2h·d/dt
        ohm = branches["ohm"] + gear * branches["inductor_ohm"]
        if angle:
            self.siemens = (branches["way"] != 0) / (ohm + 3 * branches["capacitor_ohm"] / gear)
        else:
            self.siemens = (branches["way"] != 0) * (branches["capacitor_ohm"] == 0) / ohm

        self.memory = 1 / (1 - modes["poles"] * back)
        self.admittance = modes["admittance"] + back * (modes["admittance_gain"] * self.memory).sum(1)
        self.delay = (modes["taps"] * np.exp(-1j * angle * (modes["delay"][:, None] + np.arange(4)))).sum(1)
        self.wave = self.delay * (modes["wave"] + back * (modes["wave_gain"] * self.memory).sum(1))

        self.matrix = np.eye(len(state.nodes), dtype=complex) * LEAK_SIEMENS
        for a, b in ("a", "b"), ("b", "a"):
            np.add.at(self.matrix, (branches[a], branches[a]), self.siemens)
            np.add.at(self.matrix, (branches[a], branches[b]), -self.siemens)
        share = modes["shape"][:, :, None] * modes["shape"][:, None, :]
        share = share * (self.admittance / (1 - self.wave**2))[:, None, None]
        for end in 0, 1:
            here, there = modes["nodes"][:, end], modes["nodes"][:, 1 - end]
            np.add.at(self.matrix, (here[:, :, None], here[:, None]), share * (1 + self.wave**2)[:, None, None])
            np.add.at(self.matrix, (here[:, :, None], there[:, None]), share * -2 * self.wave[:, None, None])

    def solve(self, emfs_v: Any) -> tuple[Complexes, Complexes]:
        """Node voltages and branch currents, for each column of branch EMFs."""
        a, b = self.state.branches["a"], self.state.branches["b"]
        injected, volts = np.zeros((2, len(self.matrix), emfs_v.shape[1]), complex)
        np.add.at(injected, a, -self.siemens[:, None] * emfs_v)
        np.add.at(injected, b, self.siemens[:, None] * emfs_v)
        volts[1:] = np.linalg.solve(self.matrix[1:, 1:], injected[1:])
        return volts, self.siemens[:, None] * (volts[a] - volts[b] + emfs_v)

    def add(self, emfs_v: Any) -> Complexes:
        """Adds this frequency's share to the state. Returns the node voltages."""
        state, back = self.state, self.back
        branches, modes, sensors = state.branches, state.modes, state.sensors
        volts, current = (column[:, 0] for column in self.solve(emfs_v[:, None]))
        state.nodes["volts"] += volts.real

        inductor_v = branches["inductor_ohm"] * (1 - back) * (3 - back) * current
        across = volts[branches["a"]] - volts[branches["b"]] - branches["ohm"] * current - inductor_v
        capacitor = np.where((branches["capacitor_ohm"] > 0) & (branches["way"] != 0), across, 0)
        for field, value in ("current_a", current), ("capacitor_v", capacitor):
            branches[field] += value.real
        branches["earlier_a"] += (current * back).real
        branches["earlier_v"] += (capacitor * back).real
        branches["history_v"] += ((branches["inductor_ohm"] * current - capacitor / 3) * (4 - back)).real

        modal_v = (modes["shape"][:, None] * volts[modes["nodes"]]).sum(2)
        leaving = (
            2 * (self.admittance / (1 - self.wave**2))[:, None] * (modal_v - self.wave[:, None] * modal_v[:, ::-1])
        )
        for name, signal in ("admittance", modal_v), ("wave", self.delay[:, None] * leaving[:, ::-1]):
            held = (signal[:, :, None] * self.memory[:, None]).real
            modes[f"{name}_state"] += held
            modes[f"{name}_history_a"] += (held * modes[f"{name}_gain"][:, None]).sum(2)
        turns = self._past(max(modes["mask"].max() + 1, len(state.sensed)))
        for mode, waves in zip(modes, leaving, strict=True):
            size = mode["mask"] + 1
            state.waves[mode["start"] : mode["start"] + size] += (turns[-size:] * waves).real

        sensed = np.array([(current if s["is_current"] else volts)[s["index"]] for s in sensors])
        if self.angle:
            sensors["flux"] += (sensors["flux_per_a"] * sensed / (1 - back)).real
        # The filter's state is complex, so it answers differently to the two halves of a real signal.
        ahead, behind = (
            (sensors["now_gain"] + sensors["last_gain"] * z) / (1 - sensors["pole"] * z) for z in (back, 1 / back)
        )
        for k in range(FILTER_STAGES):
            sensors["last"][:, k] += sensed.real
            sensors["filtered"][:, k] += (ahead[:, k] * sensed + behind[:, k] * sensed.conj()) / 2
            sensed = np.where(k < sensors["stages"], sensed * (ahead[:, k] + behind[:, k].conj()) / 2, sensed)
        state.sensed[:] += (turns[-len(state.sensed) :] * sensed).real
        return volts

    def _past(self, steps: int) -> Complexes:
        return np.asarray(np.exp(1j * self.angle * np.arange(1 - steps, 1))[:, None])


def settle(state: State, setpoints: Sequence[Setpoint], dead: bool) -> None:
    """With `dead`, the converters are then blocked, and the network starts with no charge."""
    tones: dict[float, Complexes] = defaultdict(lambda: np.zeros(len(state.branches), complex))
    peak_v = np.zeros(len(state.nodes))
    if len(state.converters):
        direct = _Phasors(state, 0.0)
        emfs_v = _load_flow(direct, setpoints)
        if dead:
            for converter in state.converters:
                converter["state"], converter["fed"], converter["ac_pu"] = BLOCKED, False, 0.0
                state.branches[converter["branch"]]["way"] = 0
        else:
            peak_v += np.abs(direct.add(emfs_v))
    held = int(state.clock["control_steps"][0])
    for c in state.converters:
        if c["kind"] < HALF_BRIDGE and c["state"] == RUNNING and c["ripple_pu"]:
            for k, harmonic in enumerate(RIPPLE_HARMONICS, 1):
                size_v = ripple_v.py_func(harmonic, no_load_v.py_func(c), c["emf_v"])
                angle = k * cmath.phase(c["turn"]) / held
                tones[angle][c["branch"]] = size_v * c["phasor"] ** k * cmath.exp(0.5j * angle * (held - 1))
    for source in state.sources:
        tones[cmath.phase(source["turn"])][source["branch"]] = source["phasor"]
    for angle, tone in tones.items():
        peak_v += np.abs(_Phasors(state, angle).add(tone))
    arresters = state.branches[
        (state.branches["way"] == 0) & (state.branches["forward_v"] == -state.branches["reverse_v"])
    ]
    for knee_v, volts in zip(arresters["reverse_v"], peak_v[arresters["a"]], strict=True):
        if 0 < knee_v < volts:
            raise InputError(f"an arrester with its knee at {knee_v / 1e3:.0f} kV would stand at {volts / 1e3:.0f} kV")


def _load_flow(direct: _Phasors, setpoints: Sequence[Setpoint]) -> Any:
    """Finds the EMFs at which each converter holds its setpoint, and starts its controls there."""
    converters, branches = direct.state.converters, direct.state.branches
    own, count = converters["branch"], len(converters)
    unit = np.zeros((len(branches), count))
    unit[own, np.arange(count)] = 1
    volts, current = (response.real for response in direct.solve(unit))
    volts, current = volts[branches["b"][own]] - volts[branches["a"][own]], current[own]
    rows, held = np.eye(count), np.zeros(count)
    for k, setpoint in enumerate(setpoints):
        if converters[k]["state"] == RUNNING:
            rows[k], held[k] = (volts[k], setpoint.volts) if setpoint.volts else (current[k], setpoint.current_a)
    emfs_v = np.linalg.lstsq(rows, held)[0]
    for c, setpoint, emf_v, terminal_v, current_a in zip(
        converters, setpoints, emfs_v, volts @ emfs_v, current @ emfs_v, strict=True
    ):
        if c["state"] == RUNNING:
            terminal_v *= -1 if c["kind"] == INVERTER else 1
            _check(c, setpoint.bus, terminal_v / c["rated_v"], current_a / c["rated_a"])
            c["ac_pu"], c["seen_v"], c["seen_a"], c["integral_v"] = 1.0, terminal_v, current_a, emf_v
        else:
            terminal_v, current_a = abs(setpoint.volts or c["rated_v"]), setpoint.current_a
            emf_v = 0.0 if c["kind"] < HALF_BRIDGE else terminal_v
        c["emf_v"], c["steady_v"] = emf_v, terminal_v if c["kind"] < HALF_BRIDGE else emf_v
        if c["kind"] >= HALF_BRIDGE:
            c["seen_v"] = emf_v
        c["steady_a"] = c["order_a"] = c["final_a"] = current_a
    return unit @ emfs_v


def _check(converter: Record, bus: str, voltage_pu: float, current_pu: float) -> None:
    least_pu = 0.8 * LEAST_LCC_PU if converter["kind"] < HALF_BRIDGE else -1.6
    most_pu = min(1.6, converter["block_a"] / converter["rated_a"])
    if not (least_pu <= current_pu and abs(current_pu) <= most_pu):
        raise InputError(f"no steady state: the converter of bus {bus!r} would carry {current_pu:.3g} per unit")
    if not 0.45 <= voltage_pu <= 1.3:
        raise InputError(f"no steady state: the converter of bus {bus!r} would stand at {voltage_pu:.3g} per unit")
