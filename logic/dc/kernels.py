"""The work on every sample of a DC line, compiled: modal signals, the starter and the detectors.

The modes follow Naidoo (2005), (29)–(36), in per unit of the rated pole voltage:

    u0 = (u₊ + u₋)/2    u1 = (u₊ − u₋)/2    and the same for i
    incident wave b = (u − Z·i)/2           outgoing wave f = (u + Z·i)/2

The ripple of a 12-pulse converter is learnt as a template of one period and taken off, so that on a line with little
filtering it neither hides a small fault nor shifts a front.
"""

import math
from typing import Any

import numpy as np
from numba import njit
from numpy.typing import NDArray

from logic.core import kernels
from logic.core.kernels import (
    DISTURBED,
    EDGE,
    LEAST_VARIANCE,
    LOW_VOLTAGE,
    OUTLIER,
    RELEASED,
    STARTED,
    U0,
    U1,
    ZI0,
    ZI1,
    Sums,
    add_lanes,
    fields,
    local,
    mark,
    mean,
    mean_lanes,
    noise,
    take,
)
from logic.core.lanes import bits, clip, lane, load, root, store
from logic.line.arrays import Floats, Marks, Times

SIGNALS = 4
LEAST_VOLTAGE_PU = 0.25
"""Pickups scale with the voltage in service, down to this, which is below any reduced voltage."""
_LIVE_PU = 0.2
"""Below this the aerial voltage says nothing of the polarity."""
_WRONG_SIGN_PU = 0.1
"""A metallic return stays within this of earth."""
_RESET_MARGIN_PU = 0.02
"""What lets a pole that was dead before a disturbance count as back."""
_HYSTERESIS_PU = 0.05
_STARTER_NOISE = 0.45
"""Each factor of the starter must pass √0.45 of `noise_factor`: four standard deviations, as both must at once."""
_DERIVATIVE_NOISE = 2
"""The variance of a pole's change, the sum of two modes', over the aerial one's."""
_NEW_FRONT = 2
"""Times what the wave has just been doing, so that a ramp or a ring starts one front and not many. Found by trial."""
_FRONTS_APART = 3
"""In rise times: nearer than this, two edges are one front."""
_RIPPLE_GAIN, _RIPPLE_LEAK = 0.25, 0.005
"""The template learns within some four periods. The leak keeps an offset from building up."""
_LEAST_PU = 1e-9

SETUP = np.dtype(
    kernels.SETUP
    + fields("f8", "decay fade product reset_pu overcurrent undervoltage low_pu derivative z1_over_z0 ripple_ns")
    + fields("i8", "ripple half span quiet"),
    align=True,
)
STATE = np.dtype(
    kernels.STATE
    + fields("f8", "ripple_var", SIGNALS)
    + fields("f8", "phase di_var envelope recent_swing plus_before minus_before")
    + fields("i8", "ripple_learned edge_at forward_at forward_ns disturbed_at limits low reversed"),
    align=True,
)


@njit(cache=True)
def waves(sums: Sums, first: int, count: int, width: int, sign: float) -> tuple[Floats, Floats]:
    incident, outgoing = np.empty(count), np.empty(count)
    for k in range(count):
        last = first - 1 + (k + 1) * width
        u, zi = mean(sums, U1, last, width), mean(sums, ZI1, last, width)
        incident[k], outgoing[k] = sign * (u - zi) / 2, sign * (u + zi) / 2
    return incident, outgoing


@njit(inline="always")
def _change(sums: Sums, n: int, width: int) -> Any:
    """Of each signal, from one run of samples to the next."""
    return mean_lanes(sums, n, width, SIGNALS) - mean_lanes(sums, n - width, width, SIGNALS)


@njit(inline="always")
def _edge(sums: Sums, n: int, rise: int) -> float:
    """The change of the incident wave from one run of `rise` samples to the next."""
    change = _change(sums, n, rise)
    return float(0.5 * (lane(change, U1) - lane(change, ZI1)))


@njit(inline="always")
def _swing(sums: Sums, n: int, width: int) -> float:
    """The change of the incident or the outgoing wave, whichever is more, from one run of samples to the next."""
    change = _change(sums, n, width)
    return float(0.5 * (abs(lane(change, U1)) + abs(lane(change, ZI1))))


@njit(inline="always")
def _starter(c: Any, s: Any, du: float, di: float, plus: float, minus: float) -> int:
    """ΔU×ΔI of Naidoo 3.2.4 and its latch, 3.2.9. Each factor must itself stand clear of its noise."""
    clear = _STARTER_NOISE * c.noise_factor**2
    direction = 0
    if du * du > clear * s.du_var and di * di > clear * s.di_var and abs(du * di) > c.product:
        direction = 1 if du * di < 0 else -1
    if direction > 0:
        s.forward_at, s.forward_ns = s.n, s.now_ns
    if s.direction == 0:
        if direction == 0:
            return 0
        s.direction, s.latched_at, s.back, s.product = direction, s.n, 0, du * di / c.z1_pu
        return STARTED
    lower = min(abs(plus) - c.reset_pu * abs(s.plus_before), abs(minus) - c.reset_pu * abs(s.minus_before))
    s.back = s.back + 1 if lower > -_RESET_MARGIN_PU and direction == 0 else 0
    if s.back < c.reset and s.n - s.latched_at < c.longest:
        return 0
    s.direction = 0
    return RELEASED


@njit(inline="always")
def _dantas(c: Any, s: Any, now: Any, changes: Any, plus: float, minus: float) -> int:
    """The detectors (4.1)–(4.3) of Dantas. The larger pole of any signal is |aerial| + |ground|."""
    limits = int(abs(lane(now, ZI1)) + abs(lane(now, ZI0)) * c.z1_over_z0 > c.overcurrent)
    limits |= int(abs(plus) < c.undervoltage) << 1 | int(abs(minus) < c.undervoltage) << 2
    crossed, s.limits = limits & ~s.limits, limits
    change = abs(lane(changes, ZI1)) + abs(lane(changes, ZI0)) * c.z1_over_z0
    if s.filled == c.lookback or s.learned == c.learn:
        return 0
    if not crossed and (change <= c.derivative or change * change <= _DERIVATIVE_NOISE * c.noise_factor**2 * s.di_var):
        return 0
    fresh, s.disturbed_at = s.n - s.disturbed_at > c.quiet, s.n
    return DISTURBED if fresh else 0


@njit(inline="always")
def _detect(c: Any, s: Any, sums: Sums) -> int:
    n, why = s.n, 0
    now, before = mean_lanes(sums, n, c.smooth, SIGNALS), mean_lanes(sums, n - c.span, c.smooth, SIGNALS)
    changes = now - before
    u1, u0, u1_before, du, di = lane(now, U1), lane(now, U0), lane(before, U1), lane(changes, U1), lane(changes, ZI1)
    edge = _edge(sums, n, c.rise)
    s.envelope = max(s.envelope * c.decay, abs(_edge(sums, n - 2 * c.rise, c.rise)), _LEAST_PU)
    if s.filled >= c.lookback and s.learned >= c.learn:
        s.recent_swing = max(s.recent_swing * c.fade, _swing(sums, n - _FRONTS_APART * c.rise, c.half), _LEAST_PU)
        least = max(c.edge_pu * max(abs(u1_before) + abs(u0), LEAST_VOLTAGE_PU), _NEW_FRONT * s.envelope)
        clear = abs(edge) > least and edge * edge > c.noise_factor**2 * s.edge_var
        if clear and n - s.edge_at > _FRONTS_APART * c.rise:
            s.edge_at = n
            why |= EDGE
        why |= _starter(c, s, du, di, u0 + u1, u0 - u1) | _dantas(c, s, now, changes, u0 + u1, u0 - u1)
        lowest = abs(abs(u1) - abs(u0))
        if lowest < c.low_pu and not s.low:
            why |= LOW_VOLTAGE
        s.low = lowest < c.low_pu + (_HYSTERESIS_PU if s.low else 0.0)
        # The poles reverse together, so one that reads the other's sign is a failed sensor's doing.
        if s.direction == 0 and abs(u1) > _LIVE_PU and abs(u0) < abs(u1) + _WRONG_SIGN_PU:
            s.reversed = u1 < 0
        if why & STARTED:
            u0_before = lane(before, U0)
            s.plus_before, s.minus_before = u0_before + u1_before, u0_before - u1_before
    s.edge_var = noise(s.edge_var, edge, c, s)
    s.du_var = noise(s.du_var, du, c, s)
    s.di_var = noise(s.di_var, di, c, s)
    s.learned += 1
    return why


@njit(inline="always")
def _place(phase: float, size: int) -> tuple[Any, Any, float]:
    """The two points of the template on either side of a phase, and the share of the second."""
    at = min(int(phase * size), size - 1)
    return np.uint64(at), np.uint64(at + 1 if at + 1 < size else 0), phase * size - at


@njit(inline="always")
def _learn_point(point: Floats, left: Any, share: float) -> None:
    learnt = load(point, SIGNALS)
    store(point, learnt + share * (left - _RIPPLE_LEAK * learnt))


@njit(inline="always")
def _learn_ripple(c: Any, s: Any, sums: Sums, template: Floats) -> None:
    """What is left is the middle sample of the last period less that period's mean, in which a ramp cancels.

    It is clipped to its usual size, so that the template never plays a fault or a stroke back.
    """
    phase = s.phase - c.ripple // 2 * c.period_ns / c.ripple_ns
    at, after, share = _place(phase + (phase < 0), c.ripple)
    gain = 1.0 if s.ripple_learned < c.ripple else _RIPPLE_GAIN
    left = mean_lanes(sums, s.n - c.ripple // 2, 1, SIGNALS) - mean_lanes(sums, s.n, c.ripple, SIGNALS)
    if s.ripple_learned >= c.ripple:
        variance = load(s.ripple_var, SIGNALS)
        most = OUTLIER * variance + LEAST_VARIANCE
        if s.ripple_learned >= 2 * c.ripple and bits(left * left > most):
            left = clip(left, 0.0 - root(most), root(most))
        weight = 1 / min(s.ripple_learned - c.ripple + 1, c.forget)
        store(s.ripple_var, variance + (left * left - variance) * weight + 1e-30)
    _learn_point(template[at], gain * left, 1 - share)
    _learn_point(template[after], gain * left, share)
    s.ripple_learned += 1


@njit(error_model="numpy", _nrt=False, fastmath={"arcp", "contract", "nsz"})
def scan(
    setup: NDArray[np.void],
    state: NDArray[np.void],
    sums: Sums,
    times: Times,
    waiting: Floats,
    template: Floats,
    time_ns: Times,
    values: Floats,
    valid: Marks,
    synced: Marks,
    k: int,
) -> tuple[int, int]:
    c, s, why = local(setup[0]), local(state[0]), 0
    while k < len(time_ns) and not why:
        in_step, before_ns = synced[k], s.now_ns
        k, good, why = take(c, s, waiting, time_ns, values, valid, k, SIGNALS)
        s.phase += (s.now_ns - before_ns) / c.ripple_ns
        if not 0 <= s.phase < 1:
            s.phase -= math.floor(s.phase)
        if good and c.ripple:
            at, after, share = _place(s.phase, c.ripple)
            ripple = (1 - share) * load(template[at], SIGNALS) + share * load(template[after], SIGNALS)
            store(s.latest, load(s.latest, SIGNALS) - ripple)
        why |= mark(c, s, sums, times, good, in_step)
        add_lanes(sums, s.n, load(s.latest, SIGNALS))
        if c.ripple and s.filled >= c.ripple:
            _learn_ripple(c, s, sums, template)
        if s.filled >= c.fill and s.ripple_learned >= 2 * c.ripple:
            why |= _detect(c, s, sums)
    state[0] = s
    return k, why
