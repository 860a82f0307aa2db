"""From the measures of a DC front to its shape and its poles. Compiled, because it runs on the trip path.

The poles are selected by the ground mode (Naidoo 2005, 3.2.9). A fault from one pole to earth drives it towards the
opposite of that pole's voltage. A fault between the poles makes none, but the ground mode is slow, so its absence
proves that only after a wait. A large wave needs no wait: one pole can launch at most Z1/(Z1 + Z0) of its voltage,
which is below a half.

numba's cache does not see a change in `Measures`, so after one, touch this file.
"""

import math
from typing import NamedTuple

from numba import njit

from logic.dc.shape import Measures
from logic.events import Shape

SHAPES = None, Shape.STEP, Shape.WEAK, Shape.PULSE, Shape.RAMP, Shape.DOUBTFUL
_TOO_EARLY, _STEP, _WEAK, _PULSE, _RAMP, _DOUBTFUL = range(len(SHAPES))
FAULTED = (), ("+",), ("-",), ("+", "-")
_PLUS, _MINUS = 1, 2

STAYS = 0.65
"""The least late fall, over the early one."""
_SLOWEST_FILTER_MS = 2.5
"""A wave that may come from the far station must outlast the charging of a filter of Z·C up to this: about 8 µF."""
_COLLAPSED, _BOTH_COLLAPSED = 0.25, 0.92
_MORE_THAN_ONE_POLE = 0.62
_LIVE_PU = 0.1
_MOST_HELD = 0.34


class Given(NamedTuple):
    """What is known once the front has been timed, and the settings."""

    edge: float
    noise: float
    recent_swing: float
    """What the wave had been doing of late."""
    steepness: float
    sharp_pu: float
    pickup_pu: float
    sensitivity: float
    ground_share: float
    bin_ms: float
    hold_ms: float
    watch_ms: float
    wait_ms: float
    far_lag_ms: float
    """A ground mode that lags by more may come from the far station."""


@njit(cache=True, error_model="numpy")
def _select(m: Measures, g: Given, elapsed_ms: float) -> tuple[int, float, bool]:
    """The faulted poles as bits, the ground mode's lag or NaN, and whether the wave's size alone named both."""
    # Noise raises the threshold, which the ground mode then needs longer to reach.
    waited = elapsed_ms >= g.wait_ms * max(1.0, m.ground_least / (1.5 * g.ground_share * m.early + 1e-12))
    live = _PLUS * (abs(m.plus_before) > _LIVE_PU) | _MINUS * (abs(m.minus_before) > _LIVE_PU)
    if abs(m.ground) > m.ground_least:
        poles = live & (_PLUS if m.ground > 0 else _MINUS)
        return poles, m.ground_from * g.bin_ms if poles else math.nan, False
    at_once = m.later_mean > _MORE_THAN_ONE_POLE * m.voltage or m.voltage_fall > _BOTH_COLLAPSED * m.voltage
    return live if at_once or waited else 0, math.nan, at_once


@njit(cache=True, error_model="numpy")
def _sure(m: Measures, g: Given, poles: int, lag_ms: float, at_once: bool, elapsed_ms: float, least: float) -> bool:
    """Whether the wave has stayed long enough for all that could have caused it from where it came."""
    if m.close or at_once:
        # Next to a fault the wave rings. But the voltage is gone, or the filter empties into the fault.
        left = max(m.plus_left if poles & _PLUS else 0.0, m.minus_left if poles & _MINUS else 0.0)
        if m.mean > max((0.5 if left < _COLLAPSED else 1.1) * g.edge, 0.2 * m.voltage):
            return True
    near = m.close or at_once or lag_ms <= g.far_lag_ms
    if elapsed_ms < lag_ms + g.hold_ms * (0.33 if near or lag_ms > 2 * g.hold_ms else 0.7):
        return False
    # The echoes of a stroke can fill both halves of the window, but only after a spike, and not evenly.
    even = 0.45 if elapsed_ms > 2.5 * g.hold_ms else 0.75
    if m.low < even * max(m.early, m.late) and min(m.early, m.late) < 0.75 * g.edge:
        return False
    if near:
        return m.late >= max(least, STAYS * m.early)
    flat = max(STAYS, math.exp(-elapsed_ms / 2 / _SLOWEST_FILTER_MS))
    return m.late >= max(least, flat * m.early) and m.last >= STAYS * m.early and m.low > 0


@njit(cache=True, error_model="numpy")
def judge(
    measures: tuple[float, ...], given: tuple[float, ...], elapsed_ms: float, forward: bool, least_edge: float
) -> tuple[int, int, float, float, float]:
    """Indices into SHAPES and FAULTED, the ground mode's lag, and the least edge and early fall that it asks for.

    NaN stands for a value that it did not come to. `least_edge` is that of the first look, or NaN in the first.
    """
    m, g = Measures(*measures), Given(*given)  # type: ignore[arg-type]
    if m.held > _MOST_HELD:
        return _DOUBTFUL, 0, math.nan, least_edge, math.nan
    if math.isnan(least_edge):
        least_edge = min(g.steepness * max(abs(m.early), abs(m.late)), g.sharp_pu)
        if g.edge < 0.6 * least_edge:
            return _RAMP, 0, math.nan, least_edge, math.nan
    pickup = g.pickup_pu * max(m.voltage, 0.25)
    # What rings on after a pulse, this one or an earlier one, is in proportion to it.
    floor = max(g.noise, 2 * m.spread_before, g.recent_swing, min(0.15 * g.edge, 0.15 * m.voltage))
    least, weakest = max(pickup, floor), max(pickup * g.sensitivity, floor)
    if m.early < weakest:
        return _PULSE, 0, math.nan, least_edge, least

    poles, lag_ms, at_once = _select(m, g, elapsed_ms)
    over, stays = elapsed_ms >= g.watch_ms, m.late >= max(weakest, STAYS * m.early)
    outlasted = over and stays and m.late >= least
    if poles and forward and m.early >= least and (outlasted or _sure(m, g, poles, lag_ms, at_once, elapsed_ms, least)):
        return _WEAK if g.edge < least_edge else _STEP, poles, lag_ms, least_edge, least
    if over and stays:
        return _WEAK if forward else _DOUBTFUL, poles, lag_ms, least_edge, least
    return _PULSE if over else _TOO_EARLY, 0, math.nan, least_edge, least
