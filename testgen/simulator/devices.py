"""What converters, switches and arcs do in one step. Each acts only by setting the EMFs of its branch."""

import math

from numba import njit

from testgen.simulator.state import (
    ARMED,
    BLOCKED,
    BREAKING,
    BURNING,
    BYPASSED,
    CLOSED,
    FULL_BRIDGE,
    INSERTING,
    NEVER_V,
    OPEN,
    OUT,
    RECOVERING,
    RECTIFIER,
    RIPPLE_HARMONICS,
    RUNNING,
    Record,
)

# Nothing here allocates, so reference counting, which would cost more than the arithmetic, is turned off.
# Sums may not be reordered, or the compiler would vectorise loops too short to gain by it.
OPTIONS = {"fastmath": {"contract", "arcp", "nsz", "nnan", "ninf"}, "error_model": "numpy", "_nrt": False}
kernel = njit(forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True, **OPTIONS)
"""A part of the step. It is inlined into the solver, and cached with it."""

COMMUTATION_PU = 0.09
"""The drop 3·Xc/π of a transformer of 18 %."""
_COS_STEADY, _COS_LEAST = math.cos(math.radians(18)), math.cos(math.radians(5))
_GAIN_PU, _INTEGRAL_S, _FIRING_S, _MEASURING_S = 0.6, 15e-3, 1.5e-3, 15e-3
_BACK_EMF_PU = 0.1
"""The least with which a running inverter opposes its current."""

_STORED_S = 0.06
"""C·V/I of the submodules, for 30 kJ/MVA."""
_POWER_LOOP_S = 2e-3
_DAMPING_PU = 0.1
"""A droop that acts only on changes, against the resonance of capacitors and reactors."""
_DIODE_PU, _DIODE_SHORT_PU = 0.78, 4.5
"""A blocked half bridge is a diode rectifier: its voltage with no load, and its current into a short circuit."""

_LEAKAGE_A = 0.1
"""A switch that breaks has opened, although a charged line may drive this much through its arrester."""
_COOLING_S, _FIRST_WITHSTAND_PU = 10e-3, 0.1


@kernel
def _clip(value: float, low: float, high: float) -> float:
    return min(max(value, low), high)


@kernel
def no_load_v(c: Record) -> float:
    """Ud0 of an LCC, with the tap changer keeping the angle at 18° as the current order moves."""
    drop_ohm = COMMUTATION_PU * c["rated_v"] / c["rated_a"]
    drop_a = 2 * c["order_a"] - c["steady_a"] if c["kind"] == RECTIFIER else -c["order_a"]
    return float(c["steady_v"] + drop_ohm * drop_a) / _COS_STEADY


@kernel
def ripple_v(harmonic: int, ideal_v: float, emf_v: float) -> complex:
    """A harmonic of an ideal bridge (Kimbark, 1971): 2·Ud0·(cos α + j·h·sin α)/(h² − 1)."""
    return complex(emf_v, harmonic * math.sqrt(max(ideal_v**2 - emf_v**2, 0.0))) * (2 / (harmonic**2 - 1))


@kernel
def follow_orders(c: Record) -> None:
    c.order_a += _clip(c.final_a - c.order_a, -c.ramp_a, c.ramp_a)
    c.ac_pu += ((c.ac_final_pu if c.fed else 0.0) - c.ac_pu) * c.ac_step
    c.restart = min(c.restart + c.restart_step, 1.0)


@kernel
def _current_control(c: Record, current_a: float, ideal_v: float, step_s: float) -> float:
    """The EMF that an LCC asks for: PI control under a voltage-dependent current limit."""
    base_ohm = c.rated_v / c.rated_a
    voltage_pu = c.seen_v / (c.level_pu * c.steady_v)
    if c.kind == RECTIFIER:
        order_a = min(c.order_a, max(c.order_a, c.rated_a) * max(0.55, 0.19 + 0.9 * voltage_pu))
        # A light load would take too long to charge a long line.
        c.starting = c.starting and voltage_pu < 0.85
        if c.starting:
            order_a = max(order_a, 0.55 * c.rated_a)
        low_v = -_COS_STEADY * ideal_v
        high_v = c.restart * (_COS_LEAST * ideal_v - (1 - c.level_pu) * c.steady_v)
    else:
        order_a = c.order_a * _clip(4 * voltage_pu - 2.8, 0.0, 1.0) - c.margin_a
        held_v = c.level_pu * c.steady_v * (1.0 if c.margin_a else 1.1) - COMMUTATION_PU * base_ohm * c.order_a
        high_v = -_BACK_EMF_PU * c.rated_v
        low_v = min(-c.restart * held_v, high_v)
    error_v = _GAIN_PU * base_ohm * (order_a - current_a)
    c.integral_v = _clip(c.integral_v + error_v * step_s * (1 / _INTEGRAL_S), low_v, high_v)
    return float(_clip(c.integral_v + error_v, low_v, high_v))


@kernel
def line_commutated(c: Record, branch: Record, terminal_v: float, step_s: float) -> None:
    ideal_v = no_load_v(c)
    c.seen_v += ((terminal_v if c.kind == RECTIFIER else -terminal_v) - c.seen_v) * step_s * (1 / _MEASURING_S)
    c.seen_a += (branch.current_a - c.seen_a) * step_s * (1 / _MEASURING_S)
    if c.state == RUNNING:
        demand_v = _current_control(c, branch.current_a, ideal_v, step_s)
    elif c.state == BYPASSED:
        demand_v = 0.0
    else:
        # Full inversion on a fault current, easing as that dies: so it matches the line and stops it ringing.
        demand_v = -min(0.5 * _BACK_EMF_PU * c.rated_v + c.surge_ohm * branch.current_a, _COS_STEADY * ideal_v)
    # The DC voltage is made of pieces of the AC wave and can move no faster.
    c.emf_v += _clip((demand_v - c.emf_v) * step_s * (1 / _FIRING_S), -c.slew_v, c.slew_v)

    c.phasor *= c.turn
    phasor, ripple = c.phasor, 0.0
    for harmonic in RIPPLE_HARMONICS:
        ripple += (ripple_v(harmonic, ideal_v, c.emf_v) * phasor).real
        phasor *= c.phasor
    # Valves that carry no current commutate nothing.
    ripple *= 0.0 if c.state == BYPASSED else c.ripple_pu * min(25 * c.seen_a / c.rated_a, 1.0)
    branch.forward_v = -NEVER_V if c.state == BLOCKED and branch.way == 0 else c.ac_pu * (c.emf_v + ripple)


@kernel
def modular(c: Record, branch: Record, step_s: float) -> bool:
    """An MMC as its submodules' capacitance, charged from the AC side under droop. True if it blocks itself."""
    current_a = branch.current_a
    blocks = bool(c.state == RUNNING and abs(current_a) > c.block_a)
    if blocks:
        c.state = BLOCKED
    demand_a = drawn_a = 0.0
    if c.state == RUNNING:
        demand_a = c.order_a * c.restart**2 + (c.steady_v - c.emf_v) * c.droop_siemens
        demand_a += (c.seen_v - c.emf_v) * c.rated_a / (_DAMPING_PU * c.rated_v)
        # Whatever its droop, it keeps its own capacitors within 15 % of their voltage.
        stiff = 20 * c.rated_a / c.rated_v
        demand_a = _clip(demand_a, (0.85 * c.steady_v - c.emf_v) * stiff, (1.15 * c.steady_v - c.emf_v) * stiff)
        limit_a = max(1.2 * c.rated_a, abs(c.steady_a)) * c.ac_pu
        demand_a = _clip(demand_a, -limit_a, limit_a)
        # A network that is already live hurries the ramp, which limits the inrush.
        c.restart = min(c.restart + 20 * c.restart_step * max(-current_a / c.rated_a, 0.0), 1.0)
        drawn_a = c.restart * current_a
        branch.forward_v = branch.reverse_v = c.restart * c.emf_v
    elif c.state == BYPASSED:
        branch.forward_v = branch.reverse_v = 0.0
    elif c.kind == FULL_BRIDGE:
        drawn_a = -abs(current_a)
        branch.forward_v, branch.reverse_v = -c.emf_v, c.emf_v
    else:
        drawn_a = min(current_a, 0.0)
        diode_v = _DIODE_PU * c.rated_v * max(c.ac_pu - current_a / (_DIODE_SHORT_PU * c.rated_a), 0.0)
        branch.forward_v, branch.reverse_v = min(diode_v, c.emf_v), c.emf_v
    c.seen_v += (c.emf_v - c.seen_v) * step_s * (1 / _MEASURING_S)
    c.seen_a += (demand_a - c.seen_a) * step_s * (1 / _POWER_LOOP_S)
    c.emf_v = max(c.emf_v + (c.seen_a - drawn_a) * step_s * c.rated_v / (_STORED_S * c.rated_a), 0.0)
    return blocks


@kernel
def _close(branch: Record) -> None:
    branch.way, branch.forward_v, branch.reverse_v = 1, 0.0, 0.0


@kernel
def _open(branch: Record) -> None:
    branch.way, branch.forward_v, branch.reverse_v = 0, -NEVER_V, NEVER_V


@kernel
def star_point(c: Record, branch: Record, terminal_v: float) -> None:
    """The star point lies half the terminal voltage below the positive pole, while the converter runs."""
    if c.state == RUNNING:
        branch.way, branch.forward_v, branch.reverse_v = 1, -terminal_v / 2, -terminal_v / 2
    else:
        _open(branch)


@kernel
def _break(branch: Record, counter_v: float) -> None:
    """Lets the current go on against `counter_v` until it reaches zero."""
    if branch.current_a > 0:
        branch.way, branch.forward_v, branch.reverse_v = 1, -counter_v, NEVER_V
    else:
        branch.way, branch.forward_v, branch.reverse_v = -1, -NEVER_V, counter_v


@kernel
def _resist(branch: Record, ohm: float) -> None:
    branch.ohm = ohm
    branch.siemens = 1 / (ohm + 3 * branch.inductor_ohm + branch.capacitor_ohm)


@kernel
def develop(onset: Record, branch: Record) -> None:
    if onset.left:
        onset.left -= 1
        _resist(branch, branch.ohm * onset.ratio)


@kernel
def switch(s: Record, branch: Record) -> bool:
    """True if its position changes."""
    if s.state == (CLOSED if s.close else OPEN):
        s.waited = 0
        return False
    s.waited += 1
    if s.state == OPEN and s.waited >= s.close_steps:
        _close(branch)
        _resist(branch, s.ohm + s.closing_ohm)
        s.state, s.waited = INSERTING, 0
        return True
    if s.state == BREAKING:
        if branch.way == 0 or abs(branch.current_a) < _LEAKAGE_A:
            _open(branch)
            s.state, s.waited = OPEN, 0
            return True
        if s.close and s.waited >= s.close_steps:
            _close(branch)
            s.state, s.waited = INSERTING, 0
    elif s.state == INSERTING and s.close and s.waited >= s.insert_steps:
        _resist(branch, s.ohm)
        s.state = CLOSED
    elif not s.close and abs(branch.current_a) > s.residual_a:
        s.waited = 0
    elif not s.close and s.waited >= s.open_steps:
        _break(branch, s.counter_v)
        s.state, s.waited = BREAKING, 0
    return False


@kernel
def arc(a: Record, branch: Record, gap_v: float, step_s: float) -> bool:
    """A passing fault. True if it goes out, strikes again or has de-ionised."""
    if a.state == ARMED and abs(gap_v) > a.rated_v:  # A spark gap, which then burns on.
        _close(branch)
        a.state = BURNING
        return True
    if a.state == BURNING:
        a.heat_a += (abs(branch.current_a) - a.heat_a) * step_s * (1 / _COOLING_S)
        starved = abs(branch.current_a) < 0.05 * a.quench_a and abs(gap_v) < _FIRST_WITHSTAND_PU / 2 * a.rated_v
        if a.heat_a > a.quench_a or not (starved or branch.current_a * branch.earlier_a <= 0):
            return False
        _open(branch)
        a.state, a.waited = RECOVERING, 0
        return True
    if a.state == RECOVERING:
        a.waited += 1
        if a.waited >= a.deionise_steps:
            a.state = OUT
        elif abs(gap_v) > a.rated_v * min(_FIRST_WITHSTAND_PU + 2 * math.sqrt(a.waited / a.deionise_steps), 0.5):
            _close(branch)
            a.state, a.heat_a = BURNING, 1.2 * a.quench_a
        return bool(a.state != RECOVERING)
    return False
