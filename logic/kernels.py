"""All the work that is done for every sample, compiled: modal signals, their history, and the detectors.

On DC the modes follow Naidoo (2005), (29)–(36), in per unit of the rated pole voltage:

    u0 = (u₊ + u₋)/2    u1 = (u₊ − u₋)/2    and the same for i
    incident wave b = (u − Z·i)/2           outgoing wave f = (u + Z·i)/2

The ripple of a 12-pulse converter is learnt as a template of one period and taken off, so that on a line with little
filtering it neither hides a small fault nor shifts a front.

The history holds running sums in fixed point, which may wrap. Any mean is then one exact subtraction, and no
rounding error can build up. The kernels share a file because numba's cache does not see a change in another one.
"""

import math
from typing import Any

import numpy as np
from numba import njit
from numpy.typing import NDArray

Floats = NDArray[np.float64]

# The columns of the history. Currents are multiplied by the surge impedance of their mode. On AC these are the
# superimposed parts, with a second aerial axis, and from RAW on come the six signals as they are.
U1, ZI1, U0, ZI0, HELD, UNSYNCED, U2, ZI2, RAW = range(9)
BUSBAR = RAW + 6
DC_COLUMNS, AC_COLUMNS = U2, BUSBAR + 1
_SIGNALS = 4

# Why a scan stopped, as bits.
DUE, EDGE, STARTED, RELEASED, DISTURBED, BROKEN, LOW_VOLTAGE, FROZEN = (1 << bit for bit in range(8))
BLOCKED = 1 << 8
"""A converter has blocked. It comes from the plant, not from a scan."""

_COUNTS, _PU = 2.0**30, 2.0**-30
_LIMIT_PU = 1000.0
_NEAR_PU, _HEAVY_PU, _NO_CURRENT_PU = 0.05, 2.0, 0.02
_WRONG_SIGN_PU = 0.1
_LIVELY, STILL = 16, 64
"""The longest rests of a channel, in samples."""

SETUP = np.dtype(
    [(name, "f8") for name in "period_ns cycle level_pu edge_pu decay fade noise_factor".split()]
    + [(name, "f8") for name in "product reset_pu overcurrent undervoltage low_pu z1_pu derivative z1_over_z0".split()]
    + [
        ("ripple_ns", "f8"),
        ("ripple", "i8"),
        ("freeze", "i8"),
        ("rated", "f8", 6),
        ("channels", "i8"),
        ("per_volt", "f8"),
    ]
    + [(name, "i8") for name in "rise half smooth span bridge fill lookback learn forget reset longest quiet".split()],
    align=True,
)
STATE = np.dtype(
    [
        ("latest", "f8", 6),
        ("taken", "f8", 6),
        ("transform", "f8", (6, 6)),
        ("ripple_var", "f8", _SIGNALS),
        ("ripple_learned", "i8"),
        *[(name, "f8", 6) for name in ("raw", "raw_before", "rest", "longest_rest")],
        ("frozen", "i8"),
        ("busbar", "f8"),
        ("wild", "i8"),
    ]
    + [(name, "f8") for name in "phase product edge_var du_var di_var envelope stir plus_before minus_before".split()]
    + [(name, "i8") for name in "n now_ns due held filled learned jump_ns edge_at forward_at forward_ns".split()]
    + [(name, "i8") for name in "direction latched_at back disturbed_at limits low reversed".split()],
    align=True,
)


@njit(cache=True, inline="always")
def _row(history: NDArray[Any], n: int) -> Any:
    """Unsigned, which spares the test for an index that counts from the end."""
    return np.uint64(n & (len(history) - 1))


@njit(cache=True, inline="always")
def _mean(sums: NDArray[np.uint64], column: int, last: int, width: int) -> float:
    # Written so, one division serves all the means of a width.
    return float(np.int64(sums[_row(sums, last), column] - sums[_row(sums, last - width), column]) * (_PU / width))


@njit(cache=True)
def means(sums: NDArray[np.uint64], first: int, count: int, width: int) -> Floats:
    out = np.empty((sums.shape[1], count))
    for column in range(sums.shape[1]):
        for k in range(count):
            out[column, k] = _mean(sums, column, first - 1 + (k + 1) * width, width)
    return out


@njit(cache=True)
def waves(sums: NDArray[np.uint64], first: int, count: int, width: int, sign: float) -> tuple[Floats, Floats]:
    incident, outgoing = np.empty(count), np.empty(count)
    for k in range(count):
        last = first - 1 + (k + 1) * width
        u, zi = _mean(sums, U1, last, width), _mean(sums, ZI1, last, width)
        incident[k], outgoing[k] = sign * (u - zi) / 2, sign * (u + zi) / 2
    return incident, outgoing


@njit(cache=True, inline="always")
def _edge(sums: NDArray[np.uint64], n: int, rise: int) -> float:
    """The change of the incident wave from one run of `rise` samples to the next."""
    now = _mean(sums, U1, n, rise) - _mean(sums, ZI1, n, rise)
    return float(0.5 * (now - _mean(sums, U1, n - rise, rise) + _mean(sums, ZI1, n - rise, rise)))


@njit(cache=True, inline="always")
def _swing(sums: NDArray[np.uint64], n: int, width: int) -> float:
    """The change of the incident or the outgoing wave, whichever is more, from one run of samples to the next."""
    du = _mean(sums, U1, n, width) - _mean(sums, U1, n - width, width)
    return float(0.5 * (abs(du) + abs(_mean(sums, ZI1, n, width) - _mean(sums, ZI1, n - width, width))))


@njit(cache=True, inline="always")
def _noise(variance: float, value: float, c: Any, s: Any) -> float:
    """Follows a mean square. Once it is known, an event can raise it only slowly."""
    square = value * value if s.learned < c.learn else min(value * value, 9 * variance + 1e-10)
    return float(variance + (square - variance) / min(s.learned + 1, c.forget) + 1e-30)


@njit(cache=True, inline="always")
def _starter(c: Any, s: Any, du: float, di: float, plus: float, minus: float) -> int:
    """ΔU×ΔI of Naidoo 3.2.4 and its latch, 3.2.9. Each factor must itself stand clear of its noise."""
    clear = 0.45 * c.noise_factor**2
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
    # The margin lets a pole that was dead before count as back.
    back = min(abs(plus) - c.reset_pu * abs(s.plus_before), abs(minus) - c.reset_pu * abs(s.minus_before)) > -0.02
    s.back = s.back + 1 if back and direction == 0 else 0
    if s.back < c.reset and s.n - s.latched_at < c.longest:
        return 0
    s.direction = 0
    return RELEASED


@njit(cache=True, inline="always")
def _dantas(c: Any, s: Any, sums: NDArray[np.uint64], di: float, plus: float, minus: float) -> int:
    """The detectors (4.1)–(4.3) of Dantas. The larger pole of any signal is |aerial| + |ground|."""
    i0 = _mean(sums, ZI0, s.n, c.smooth) * c.z1_over_z0
    di0 = i0 - _mean(sums, ZI0, s.n - c.span, c.smooth) * c.z1_over_z0
    limits = int(abs(_mean(sums, ZI1, s.n, c.smooth)) + abs(i0) > c.overcurrent)
    limits |= int(abs(plus) < c.undervoltage) << 1 | int(abs(minus) < c.undervoltage) << 2
    crossed, s.limits = limits & ~s.limits, limits
    change = abs(di) + abs(di0)
    if s.filled == c.lookback or s.learned == c.learn:
        return 0
    if not crossed and (change <= c.derivative or change * change <= 2 * c.noise_factor**2 * s.di_var):
        return 0
    fresh, s.disturbed_at = s.n - s.disturbed_at > c.quiet, s.n
    return DISTURBED if fresh else 0


@njit(cache=True, inline="always")
def _detect(c: Any, s: Any, sums: NDArray[np.uint64]) -> int:
    n, why = s.n, 0
    u1, u0 = _mean(sums, U1, n, c.smooth), _mean(sums, U0, n, c.smooth)
    u1_before = _mean(sums, U1, n - c.span, c.smooth)
    du, di = u1 - u1_before, _mean(sums, ZI1, n, c.smooth) - _mean(sums, ZI1, n - c.span, c.smooth)
    edge = _edge(sums, n, c.rise)
    # A new front must stand out from what the wave has just been doing, so a ramp or a ring starts one, not many.
    s.envelope = max(s.envelope * c.decay, abs(_edge(sums, n - 2 * c.rise, c.rise)), 1e-9)
    if s.filled >= c.lookback and s.learned >= c.learn:
        s.stir = max(s.stir * c.fade, _swing(sums, n - 3 * c.rise, c.half), 1e-9)
        least = max(c.edge_pu * max(abs(u1_before) + abs(u0), 0.25), 2 * s.envelope)
        if abs(edge) > least and edge * edge > c.noise_factor**2 * s.edge_var and n - s.edge_at > 3 * c.rise:
            s.edge_at = n
            why |= EDGE
        why |= _starter(c, s, du, di, u0 + u1, u0 - u1) | _dantas(c, s, sums, di, u0 + u1, u0 - u1)
        lowest = abs(abs(u1) - abs(u0))
        if lowest < c.low_pu and not s.low:
            why |= LOW_VOLTAGE
        s.low = lowest < c.low_pu + (0.05 if s.low else 0.0)
        # The poles reverse together, so one that reads the other's sign is a failed sensor's doing.
        if s.direction == 0 and abs(u1) > 0.2 and abs(u0) < abs(u1) + _WRONG_SIGN_PU:
            s.reversed = u1 < 0
        if why & STARTED:
            u0_before = _mean(sums, U0, n - c.span, c.smooth)
            s.plus_before, s.minus_before = u0_before + u1_before, u0_before - u1_before
    s.edge_var = _noise(s.edge_var, edge, c, s)
    s.du_var = _noise(s.du_var, du, c, s)
    s.di_var = _noise(s.di_var, di, c, s)
    s.learned += 1
    return why


@njit(cache=True, inline="always")
def _place(phase: float, size: int) -> tuple[int, int, float]:
    """The two points of the template on either side of a phase, and the share of the second."""
    at = min(int(phase * size), size - 1)
    return at, at + 1 if at + 1 < size else 0, phase * size - at


@njit(cache=True, inline="always")
def _learn_ripple(c: Any, s: Any, sums: NDArray[np.uint64], template: Floats) -> None:
    """What is left is the middle sample of the last period less that period's mean, in which a ramp cancels.

    It is clipped to its usual size, so that the template never plays a fault or a stroke back.
    """
    phase = s.phase - c.ripple // 2 * c.period_ns / c.ripple_ns
    at, after, share = _place(phase + (phase < 0), c.ripple)
    gain = 1.0 if s.ripple_learned < c.ripple else 0.25
    for column in range(_SIGNALS):
        left = _mean(sums, column, s.n - c.ripple // 2, 1) - _mean(sums, column, s.n, c.ripple)
        if s.ripple_learned >= c.ripple:
            variance = s.ripple_var[column]
            if s.ripple_learned >= 2 * c.ripple and left * left > 9 * variance + 1e-10:
                left = math.copysign(math.sqrt(9 * variance + 1e-10), left)
            s.ripple_var[column] += (left * left - variance) / min(s.ripple_learned - c.ripple + 1, c.forget) + 1e-30
        # The leak keeps an offset from building up.
        template[at, column] += (1 - share) * (gain * left - 0.005 * template[at, column])
        template[after, column] += share * (gain * left - 0.005 * template[after, column])
    s.ripple_learned += 1


@njit(cache=True, inline="always")
def _add(sums: NDArray[np.uint64], n: int, column: int, value: float) -> None:
    sums[_row(sums, n), column] = sums[_row(sums, n - 1), column] + np.uint64(np.int64(value * _COUNTS))


@njit(cache=True, inline="always")
def _stuck(c: Any, s: Any, channel: int, value: float) -> bool:
    """A channel is frozen or saturated if it had been lively, and rests at one value far longer than it did of late.

    A simulated line may be quite still. A dead or shorted one may rest at a count near zero, and a heavy fault may
    drive a current to full scale, but neither in one jump.
    """
    last, rest, longest, unit = s.raw[channel], s.rest[channel], s.longest_rest[channel], c.rated[channel]
    # No filtered signal leaves its level by a whole unit for one sample alone. The medians ignore it; this counts it.
    if abs(value - last) > unit and abs(value - s.raw_before[channel]) < _NEAR_PU * unit and rest == 1:
        s.wild += 1
    moved = value != last
    s.raw[channel], s.rest[channel] = value, 1.0 if moved else rest + 1
    s.raw_before[channel] = before = last if moved else s.raw_before[channel]
    s.longest_rest[channel] = max(0.998 * longest, min(rest, STILL)) if moved else longest
    if s.rest[channel] < c.freeze or longest > _LIVELY or rest <= 8 * longest:
        return False
    dead = abs(value) < (_NEAR_PU if 2 * channel < c.channels else _NO_CURRENT_PU) * unit
    dead &= abs(before) < _NEAR_PU * unit
    return not (dead or (abs(value) > _HEAVY_PU * unit and before / value > 0.5))


@njit(cache=True)
def _ago(sums: NDArray[np.uint64], column: int, n: int, ago: float) -> float:
    share = ago - int(ago)
    return float((1 - share) * _mean(sums, column, n - int(ago), 1) + share * _mean(sums, column, n - int(ago) - 1, 1))


@njit(cache=True)
def _superimpose(c: Any, s: Any, sums: NDArray[np.uint64], good: bool) -> None:
    """The two-stage filter that `logic.ac.scanner` describes."""
    for signal in range(6):
        raw = RAW + signal
        cycle_ago = _ago(sums, raw, s.n, c.cycle)
        if not good and s.filled > c.cycle:
            # A missing sample moves on as it did a cycle ago.
            s.latest[signal] += cycle_ago - _ago(sums, raw, s.n - 1, c.cycle)
        _add(sums, s.n, raw, s.latest[signal])
        change = s.latest[signal] - cycle_ago + _ago(sums, raw, s.n, c.cycle / 2) - _ago(sums, raw, s.n, 1.5 * c.cycle)
        _add(sums, s.n, signal if signal < _SIGNALS else signal + U2 - _SIGNALS, change)


@njit(cache=True)
def _detect_ac(c: Any, s: Any, sums: NDArray[np.uint64]) -> int:
    """Starts on a front, or near a zero of the voltage on the size of the change, and only from a quiet line."""
    n, why, edge, level, product = s.n, 0, 0.0, 0.0, 0.0
    for voltage in (U1, U2):
        du, di = _mean(sums, voltage, n, c.smooth), _mean(sums, voltage + 1, n, c.smooth)
        level, product = level + du * du + di * di, product + du * di
        for column in (voltage, voltage + 1):
            edge += (_mean(sums, column, n, c.rise) - _mean(sums, column, n - c.rise, c.rise)) ** 2 / 4
    clear = c.noise_factor**2 / 2
    moved = level > max(c.level_pu**2, clear * s.du_var) or edge > max(c.edge_pu**2, clear * s.edge_var)
    if s.filled >= c.lookback and s.learned >= c.learn:
        s.back = 0 if moved else s.back + 1
        if moved and s.direction == 0:
            s.direction, s.latched_at, s.product, why = 1 if product <= 0 else -1, n, product / c.z1_pu, STARTED | EDGE
        elif s.direction and (s.back > c.reset or n - s.latched_at > c.longest):
            s.direction, why = 0, RELEASED
    if s.direction == 0 or n - s.latched_at > 4 * c.cycle:
        s.edge_var, s.du_var = _noise(s.edge_var, math.sqrt(edge), c, s), _noise(s.du_var, math.sqrt(level), c, s)
        s.learned += 1
    return why


@njit(cache=True, error_model="numpy", _nrt=False)
def scan(
    setup: NDArray[np.void],
    state: NDArray[np.void],
    sums: NDArray[np.uint64],
    times: NDArray[np.int64],
    template: Floats,
    time_ns: NDArray[np.int64],
    values: Floats,
    valid: NDArray[np.bool_],
    synced: NDArray[np.bool_],
    k: int,
) -> tuple[int, int, int, int]:
    c: Any = setup[0]
    s: Any = state[0]
    while k < len(time_ns):
        why, in_step, before_ns = 0, synced[k], s.now_ns
        missing = round((time_ns[k] - s.now_ns) / c.period_ns) - 1
        if 0 < missing <= c.bridge:
            s.now_ns += round(c.period_ns)
            good = False
        else:
            if missing != 0 and s.n >= 0:
                s.jump_ns, s.filled, why = time_ns[k] - s.now_ns, 0, BROKEN
            s.now_ns = time_ns[k]
            size, frozen = 0.0, 0
            for row in range(c.channels):
                total = 0.0
                for channel in range(c.channels):
                    total += s.transform[row, channel] * values[k, channel]
                s.taken[row], size = total, size + abs(total)
                frozen |= _stuck(c, s, row, values[k, row]) << row
            if frozen != s.frozen:
                s.frozen, why = frozen, why | FROZEN
            # One frozen channel is a failed sensor. With more, it is the merging unit that has failed.
            good = valid[k] and size < _LIMIT_PU and not frozen & (frozen - 1)
            if good:
                for row in range(c.channels):
                    s.latest[row] = s.taken[row]
                if values.shape[1] > c.channels:
                    busbar = values[k, c.channels] * c.per_volt
                    s.busbar = busbar if abs(busbar) < _LIMIT_PU else 0.0
            k += 1
        s.phase += (s.now_ns - before_ns) / c.ripple_ns
        s.phase -= math.floor(s.phase)
        if good and c.ripple:
            at, after, share = _place(s.phase, c.ripple)
            for column in range(_SIGNALS):
                s.latest[column] -= (1 - share) * template[at, column] + share * template[after, column]
        # A short run of missing or bad samples is bridged with the last good one, and marked.
        s.held = 0 if good else s.held + 1
        if s.held > c.bridge or (s.filled == 0 and not good):
            if s.filled > 0:
                s.jump_ns, why = 0, why | BROKEN
            s.filled = 0
        else:
            s.filled += 1
        s.n += 1
        times[_row(times, s.n)] = s.now_ns
        _add(sums, s.n, HELD, 0.0 if good else 1.0)
        _add(sums, s.n, UNSYNCED, 0.0 if in_step else 1.0)
        if c.cycle:
            _superimpose(c, s, sums, good)
            _add(sums, s.n, BUSBAR, s.busbar)
            if s.filled >= c.fill:
                why |= _detect_ac(c, s, sums)
        else:
            for column in range(_SIGNALS):
                _add(sums, s.n, column, s.latest[column])
            if c.ripple and s.filled >= c.ripple:
                _learn_ripple(c, s, sums, template)
            if s.filled >= c.fill and s.ripple_learned >= 2 * c.ripple:
                why |= _detect(c, s, sums)
        if s.n >= s.due:
            why |= DUE
        if why:
            return k, why, s.n, s.now_ns
    return k, 0, s.n, s.now_ns
