"""The compiled step: nodal analysis (Dommel, 1969) with Gear's second-order rule, which does not ring after switching.

At each end of a mode, i = Yc·v − H·f, where f = Yc·v + i is the wave that left the other end.
"""

import zlib
from collections.abc import Callable
from pathlib import Path

import numpy as np
from numba import njit
from numpy.typing import NDArray

from testgen.simulator.devices import (
    OPTIONS,
    arc,
    develop,
    follow_orders,
    kernel,
    line_commutated,
    modular,
    star_point,
    switch,
)
from testgen.simulator.modes import ORDER, Floats
from testgen.simulator.state import HALF_BRIDGE, Records, State

LEAK_SIEMENS = 1e-8
"""From every node to earth, so that an isolated one has a voltage."""


@kernel
def _run(state: State, stop_step: int, first_sample: int, time_ns: NDArray[np.int64], values: Floats) -> bool:
    """Solves up to `stop_step`, or returns True after a step in which a device changed its state.

    Row 0 of the output is `first_sample`. `values` comes in holding unit noise.
    """
    clock, nodes, branches, modes = state.clock[0], state.nodes, state.branches, state.modes
    changed = False
    while clock.step < stop_step and not changed:
        if clock.step == clock.control_step:
            clock.control_step += clock.control_steps
            changed = _convert(nodes, branches, state.converters, clock.control_steps * clock.step_s)
        changed |= _operate(state, clock.step_s)
        _line_histories(modes, state.waves, clock.step)
        for attempt in range(8):
            if _inject(nodes, branches, modes, state.strokes):
                _factorise(nodes, branches, modes, state.factors, state.matrix)
            _solve(nodes, state.factors)
            if attempt == 7 or not _commutate(nodes, branches):
                break
        _update_branches(nodes, branches)
        _update_lines(nodes, modes, state.waves, clock.step)
        for stroke in state.strokes:
            # Flushed, since arithmetic on denormal numbers is slow.
            stroke.tail_a *= stroke.tail_decay if abs(stroke.tail_a) > 1e-9 else 0.0
            stroke.front_a *= stroke.front_decay if abs(stroke.front_a) > 1e-9 else 0.0
        _sense(nodes, branches, state.sensors, state.sensed, clock.step)
        if clock.step == clock.sample * clock.oversample + clock.lead:
            row = clock.sample - first_sample
            _sample(state.sensors, state.sensed, clock.step, values, row)
            second, count = divmod(clock.first_sample + clock.sample, clock.rate_hz)
            time_ns[row] = second * 1_000_000_000 + round(count * 1e9 / clock.rate_hz)
            clock.sample += 1
        clock.step += 1
    return changed


@kernel
def _convert(nodes: Records, branches: Records, converters: Records, step_s: float) -> bool:
    changed = False
    for converter in converters:
        branch = branches[converter.branch]
        follow_orders(converter)
        terminal_v = nodes[branch.b].volts - nodes[branch.a].volts
        if converter.star >= 0:
            star_point(converter, branches[converter.star], terminal_v)
        if converter.kind < HALF_BRIDGE:
            line_commutated(converter, branch, terminal_v, step_s)
        else:
            changed |= modular(converter, branch, step_s)
    return changed


@kernel
def _operate(state: State, step_s: float) -> bool:
    nodes, branches = state.nodes, state.branches
    changed = False
    for source in state.sources:
        source.phasor *= source.turn
        source.ac_pu += (source.ac_final_pu - source.ac_pu) * source.ac_step
        branch = branches[source.branch]
        branch.forward_v = branch.reverse_v = source.ac_pu * source.phasor.real
    for device in state.switches:
        changed |= switch(device, branches[device.branch])
    for onset in state.onsets:
        develop(onset, branches[onset.branch])
    for gap in state.arcs:
        branch = branches[gap.branch]
        changed |= arc(gap, branch, nodes[branch.a].volts - nodes[branch.b].volts, step_s)
    return changed


@kernel
def _line_histories(modes: Records, waves: Floats, step: int) -> None:
    for m in modes:
        # With no whole step of delay, the first tap is this step's wave, which the nodal matrix carries.
        to_near_a = to_far_a = 0.0
        for tap in range(4):
            weight = m.taps[tap] if m.delay + tap else 0.0
            row = np.uint64(m.start + ((step - m.delay - tap) & m.mask))
            to_near_a, to_far_a = to_near_a + weight * waves[row, 1], to_far_a + weight * waves[row, 0]
        m.delayed_a[0], m.delayed_a[1] = to_near_a, to_far_a
        near_a = 2 * m.admittance_history_a[0] - m.wave_history_a[0] - m.wave * m.delayed_a[0]
        far_a = 2 * m.admittance_history_a[1] - m.wave_history_a[1] - m.wave * m.delayed_a[1]
        repeated = 1 / (1 - m.coupling**2)
        m.history_a[0] = (near_a - m.coupling * far_a) * repeated - m.admittance_history_a[0]
        m.history_a[1] = (far_a - m.coupling * near_a) * repeated - m.admittance_history_a[1]


@kernel
def _inject(nodes: Records, branches: Records, modes: Records, strokes: Records) -> bool:
    """Sums the known currents at each node. True if the nodal matrix is out of date."""
    stale = False
    for branch in branches:
        siemens = branch.siemens if branch.way else 0.0
        stale |= siemens != branch.stamped_siemens
        if branch.way:
            known_a = siemens * (branch.history_v + (branch.forward_v if branch.way > 0 else branch.reverse_v))
            nodes[branch.a].injected_a -= known_a
            nodes[branch.b].injected_a += known_a
    for m in modes:
        for k in range(m.conductors):
            nodes[m.nodes[0, k]].injected_a -= m.shape[k] * m.history_a[0]
            nodes[m.nodes[1, k]].injected_a -= m.shape[k] * m.history_a[1]
    for stroke in strokes:
        nodes[stroke.node].injected_a += stroke.tail_a - stroke.front_a
    return stale


@kernel
def _factorise(nodes: Records, branches: Records, modes: Records, factors: Records, matrix: Floats) -> None:
    """The matrix is positive definite, so it needs no pivoting. The earth's row and column are never read."""
    for k in range(len(nodes)):
        matrix[k, k] = LEAK_SIEMENS
    for f in factors:
        matrix[f.pivot, f.row] = matrix[f.row, f.pivot] = 0.0
    for branch in branches:
        branch.stamped_siemens = branch.siemens if branch.way else 0.0
        for a, b in (branch.a, branch.b), (branch.b, branch.a):
            matrix[a, a] += branch.stamped_siemens
            matrix[a, b] -= branch.stamped_siemens
    for m in modes:
        for end in range(2):
            for j in range(m.conductors):
                for k in range(m.conductors):
                    matrix[m.nodes[end, j], m.nodes[end, k]] += m.shape[j] * m.shape[k] * m.own_siemens
                    matrix[m.nodes[end, j], m.nodes[1 - end, k]] += m.shape[j] * m.shape[k] * m.mutual_siemens
    for f in factors:
        f.value = matrix[f.row, f.pivot] / matrix[f.pivot, f.pivot]
        for k in range(f.first, f.stop):
            matrix[f.row, factors[k].row] -= f.value * matrix[f.pivot, factors[k].row]
    for k in range(1, len(nodes)):
        nodes[k].ohm = 1 / matrix[k, k]


@kernel
def _solve(nodes: Records, factors: Records) -> None:
    for f in factors:
        nodes[f.row].injected_a -= f.value * nodes[f.pivot].injected_a
    for node in nodes:
        node.volts, node.injected_a = node.injected_a * node.ohm, 0.0
    for k in range(len(factors) - 1, -1, -1):
        f = factors[np.uint64(k)]
        nodes[f.pivot].volts -= f.value * nodes[f.row].volts


@kernel
def _commutate(nodes: Records, branches: Records) -> bool:
    """Opens each branch whose current flows the wrong way and closes each that is driven. True if any was."""
    changed = False
    for branch in branches:
        if branch.forward_v == branch.reverse_v and branch.way:
            continue
        driving_v = nodes[branch.a].volts - nodes[branch.b].volts + branch.history_v
        way = 1 if driving_v + branch.forward_v >= 0 else -1 if driving_v + branch.reverse_v < 0 else 0
        if way != branch.way:
            branch.way, changed = 0 if branch.way else way, True
    return changed


@kernel
def _update_branches(nodes: Records, branches: Records) -> None:
    for b in branches:
        emf_v = b.forward_v if b.way > 0 else b.reverse_v
        current_a = b.siemens * (nodes[b.a].volts - nodes[b.b].volts + b.history_v + emf_v) if b.way else 0.0
        capacitor_v = b.capacitor_v + (b.capacitor_v - b.earlier_v) * (1 / 3) + b.capacitor_ohm * current_a
        b.earlier_a, b.current_a = b.current_a, current_a
        b.earlier_v, b.capacitor_v = b.capacitor_v, capacitor_v
        b.history_v = b.inductor_ohm * (4 * current_a - b.earlier_a) - (4 * capacitor_v - b.earlier_v) * (1 / 3)


@kernel
def _update_lines(nodes: Records, modes: Records, waves: Floats, step: int) -> None:
    for m in modes:
        near_v = far_v = 0.0
        for k in range(m.conductors):
            near_v += m.shape[k] * nodes[m.nodes[0, k]].volts
            far_v += m.shape[k] * nodes[m.nodes[1, k]].volts
        own = m.own_siemens + m.admittance
        near_a = own * near_v + m.mutual_siemens * far_v + m.history_a[0] + m.admittance_history_a[0]
        far_a = own * far_v + m.mutual_siemens * near_v + m.history_a[1] + m.admittance_history_a[1]
        waves[m.start + (step & m.mask), 0], waves[m.start + (step & m.mask), 1] = near_a, far_a
        crossing = m.taps[0] if m.delay == 0 else 0.0
        _convolve(m.poles, m.admittance_gain, m.admittance_state, near_v, far_v, m.admittance_history_a)
        near_a, far_a = m.delayed_a[0] + crossing * far_a, m.delayed_a[1] + crossing * near_a
        _convolve(m.poles, m.wave_gain, m.wave_state, near_a, far_a, m.wave_history_a)


@njit(forceinline=True, **OPTIONS | {"fastmath": True})
def _convolve(poles: Floats, gains: Floats, held: Floats, near: float, far: float, history_a: Floats) -> None:
    """Both ends in one pass, since they share the poles and the gains."""
    near_a = far_a = 0.0
    for k in range(ORDER):
        pole, gain = poles[k], gains[k]
        near_held, far_held = pole * held[0, k] + near, pole * held[1, k] + far
        held[0, k], held[1, k] = near_held, far_held
        near_a += gain * near_held
        far_a += gain * far_held
    history_a[0], history_a[1] = near_a, far_a


@kernel
def _sense(nodes: Records, branches: Records, sensors: Records, sensed: Floats, step: int) -> None:
    for k in range(len(sensors)):
        s = sensors[k]
        value = branches[s.index].current_a if s.is_current else nodes[s.index].volts
        if s.flux_per_a:
            s.flux += s.flux_per_a * value
            lost = s.shunted * (s.flux - min(max(s.flux, -1.0), 1.0))
            s.flux, value = s.flux - lost, value - lost / s.flux_per_a
        for j in range(s.stages):
            # The offset keeps a dead channel clear of denormal numbers.
            s.filtered[j] = s.pole[j] * s.filtered[j] + s.now_gain[j] * value + s.last_gain[j] * s.last[j] + 1e-30
            s.last[j], value = value, s.filtered[j].real
        sensed[step & (len(sensed) - 1), k] = value


@kernel
def _sample(sensors: Records, sensed: Floats, step: int, values: Floats, row: int) -> None:
    for k in range(len(sensors)):
        s, value = sensors[k], 0.0
        for tap in range(4):
            value += s.taps[tap] * sensed[(step - s.delay - tap) & (len(sensed) - 1), k]
        value = s.gain * value + s.noise * values[row, k]
        if s.count:
            value = min(max(np.rint(value / s.count) * s.count, -s.limit), s.limit)
        values[row, k] = value


def _compile() -> Callable[[State, int, int, NDArray[np.int64], Floats], bool]:
    # Numba sees a change only to this file or to the closure, so the closure holds a sum of what is inlined.
    inlined = zlib.crc32(b"".join(Path(__file__).with_name(name).read_bytes() for name in ("devices.py", "state.py")))

    def run(state: State, stop_step: int, first_sample: int, time_ns: NDArray[np.int64], values: Floats) -> bool:
        return inlined >= 0 and bool(_run(state, stop_step, first_sample, time_ns, values))

    return njit(cache=True, **OPTIONS)(run)  # type: ignore[no-any-return]


run = _compile()
