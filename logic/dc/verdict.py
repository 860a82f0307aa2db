"""From the measures of a DC front to its shape and its poles. Compiled, because it runs on the trip path.

The poles are selected by the ground mode (Naidoo 2005, 3.2.9). A fault from one pole to earth drives it towards the
opposite of that pole's voltage. A fault between the poles makes none, but the ground mode is slow, so its absence
proves that only after a wait. A large wave needs no wait: one pole can launch at most Z1/(Z1 + Z0) of its voltage,
which is below a half.

numba's cache does not see a change in `Measures` or `LEAST_VOLTAGE_PU`, so after one, touch this file.
"""

import math
from typing import NamedTuple

from numba import njit

from logic.dc.kernels import LEAST_VOLTAGE_PU
from logic.dc.shape import Measures
from logic.events import Shape

SHAPES = None, Shape.STEP, Shape.WEAK, Shape.PULSE, Shape.RAMP, Shape.DOUBTFUL
_TOO_EARLY, _STEP, _WEAK, _PULSE, _RAMP, _DOUBTFUL = range(len(SHAPES))
FAULTED = (), ("+",), ("-",), ("+", "-")
_PLUS, _MINUS = 1, 2

STAYS = 0.65
"""The least late fall, over the early one. Found by trial."""
_SLOWEST_FILTER_MS = 2.5
"""A wave that may come from the far station must outlast the charging of a filter of Z·C up to this: about 8 µF."""
_BOTH_COLLAPSED = 0.92
"""A fall of the aerial voltage by this share takes both poles. Found by trial."""
_MORE_THAN_ONE_POLE = 0.62
"""An incident wave of this share of the voltage is more than the half that one pole can launch, with a margin."""
_LIVE_PU = 0.1
"""A pole that was below this is out of service, and is never selected. Found by trial."""
_MOST_HELD = 0.34
"""With more than a third of the samples missing or bad, there is no verdict. Found by trial."""
_GROUND_NOISE_MARGIN = 1.5
"""Once noise has raised the ground mode's threshold by more than this, the wait grows with it. Found by trial."""
_RAMP_SHARE = 0.6
"""A front with less than this share of a step's least edge is a ramp, and one between is weak. Found by trial."""
_SPREAD_MARGIN = 2
"""A fall must be this many times the spread of the wave before the front. Found by trial."""
_RINGING_SHARE = 0.15
"""What may ring on after a pulse, as a share of its edge, or of the voltage if that is less. Found by trial."""
COLLAPSED = 0.25
"""A pole that stays within this share of its voltage has collapsed. Found by trial."""
_CLOSE_EDGES_COLLAPSED, _CLOSE_EDGES_STANDING = 0.5, 1.1
"""The mean fall that proves a close fault, over its edge: on a collapsed pole, and on any other. Found by trial."""
_CLOSE_LEAST_FALL = 0.2
"""That fall must also be this share of the voltage. Found by trial."""
_NEAR_HOLDS, _FAR_HOLDS = 0.33, 0.7
"""The share of the hold to wait after the ground mode: longer if the far station may be the cause. Found by trial."""
_LONG_LAG_HOLDS = 2
"""A wave whose ground mode lagged by this many holds has already stayed, and takes the shorter wait. Found by trial."""
_EVEN_AT_FIRST, _EVEN_LATER, _LATER_HOLDS = 0.75, 0.45, 2.5
"""The deepest dip of an even wave, as a share of its fall: at first, and after this many holds. Found by trial."""
_SURELY_OWN, _OUTLASTS_NEIGHBOUR = 2.5, 1.3
"""Times the neighbour's step. Its modes travel apart, which for a millisecond or two leaves more. Found by trial."""
_LARGE_STEP, _ONE_POLE_AT_MOST = 0.2, 0.5
"""Shares of the voltage: a fault of about 100 Ω launches the first, and no fault on one pole more than the second."""
_DROOPS, _FLAT, _OUTLASTS_STROKE = 0.85, 0.92, 0.8
"""Shares of the early fall. A tail of 500 µs keeps under 0.7 from one half of the hold to the next; else by trial."""
_LAGS_MS = 0.25, 0.55
"""The far filter holds a stroke up for longer as the ground mode lags, within these bounds. Found by trial."""
_BETWEEN_POLES = 2.5
"""Times the pickup. Through the same resistance, a fault between the poles launches some four times as much."""
_SPIKE_SHARE = 0.75
"""A front was a spike if the fall that follows is less than this share of its edge. Found by trial."""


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
    station_lag_ms: float
    """And by more than this, from right beside it."""
    stroke_ms: float
    neighbour_pu: float
    alone: float
    """1 if there is no channel."""


@njit(cache=True, error_model="numpy")
def _select(m: Measures, g: Given, elapsed_ms: float) -> tuple[int, float, bool]:
    """The faulted poles as bits, the ground mode's lag or NaN, and whether the wave's size alone named both."""
    # Noise raises the threshold, which the ground mode then needs longer to reach.
    raised = m.ground_least / (_GROUND_NOISE_MARGIN * g.ground_share * max(m.early, m.late) + 1e-12)
    waited = elapsed_ms >= g.wait_ms * max(1.0, raised)
    live = _PLUS * (abs(m.plus_before) > _LIVE_PU) | _MINUS * (abs(m.minus_before) > _LIVE_PU)
    if abs(m.ground) > m.ground_least:
        poles = live & (_PLUS if m.ground > 0 else _MINUS)
        return poles, m.ground_from * g.bin_ms if poles else math.nan, False
    at_once = m.later_mean > _MORE_THAN_ONE_POLE * m.voltage or m.voltage_fall > _BOTH_COLLAPSED * m.voltage
    return live if at_once or waited else 0, math.nan, at_once


@njit(cache=True, error_model="numpy")
def _clean(m: Measures, g: Given, near: bool) -> bool:
    """Whether it is a step that no long stroke could have made, so that there is no need for a longer look.

    From along the line a stroke's wave droops with its tail. Beside the far station's filter it can stay flat for over
    a millisecond, but after a spike and a dip.
    """
    if near:
        return m.late >= _DROOPS * m.early
    large = _LARGE_STEP * m.voltage <= m.early <= _ONE_POLE_AT_MOST * m.voltage
    return large and g.edge <= m.early and m.low >= _FLAT * m.early


@njit(cache=True, error_model="numpy")
def _sure(m: Measures, g: Given, poles: int, lag_ms: float, at_once: bool, elapsed_ms: float, least: float) -> bool:
    """Whether the wave has stayed long enough for all that could have caused it from where it came."""
    looked_long = not g.stroke_ms or elapsed_ms >= g.stroke_ms + min(max(_LAGS_MS[0], lag_ms), _LAGS_MS[1])
    # A stroke can hold the voltage near zero too, but only with a front that no fault on one pole could launch.
    if m.close and g.edge > _MORE_THAN_ONE_POLE * m.voltage and not looked_long:
        return False
    if m.close or at_once:
        # Next to a fault the wave rings. But the voltage is gone, or the filter empties into the fault.
        left = max(m.plus_left if poles & _PLUS else 0.0, m.minus_left if poles & _MINUS else 0.0)
        edges = _CLOSE_EDGES_COLLAPSED if left < COLLAPSED else _CLOSE_EDGES_STANDING
        least_fall = max(edges * g.edge, _CLOSE_LEAST_FALL * m.voltage)
        if m.mean > least_fall:
            return True
    near = m.close or at_once or lag_ms <= g.far_lag_ms
    holds = _NEAR_HOLDS if near or lag_ms > _LONG_LAG_HOLDS * g.hold_ms else _FAR_HOLDS
    if elapsed_ms < lag_ms + g.hold_ms * holds:
        return False
    stroke_may_last = g.stroke_ms and not (m.close or at_once) and not _clean(m, g, lag_ms <= g.station_lag_ms)
    if stroke_may_last and not (looked_long and m.last >= _OUTLASTS_STROKE * m.early):
        return False
    # The echoes of a stroke can fill both halves of the window, but only after a spike, and not evenly.
    even = _EVEN_LATER if elapsed_ms > _LATER_HOLDS * g.hold_ms else _EVEN_AT_FIRST
    dipped = m.low < even * max(m.early, m.late)
    after_spike = min(m.early, m.late) < _SPIKE_SHARE * g.edge
    if dipped and after_spike:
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
        if g.edge < _RAMP_SHARE * least_edge:
            return _RAMP, 0, math.nan, least_edge, math.nan
    pickup = g.pickup_pu * max(m.voltage, LEAST_VOLTAGE_PU)
    # What rings on after a pulse, this one or an earlier one, is in proportion to it.
    ringing = _RINGING_SHARE * min(g.edge, m.voltage)
    floor = max(g.noise, _SPREAD_MARGIN * m.spread_before, g.recent_swing, ringing)
    least, weakest = max(pickup, floor), max(pickup * g.sensitivity, floor)
    if m.early < weakest:
        return _PULSE, 0, math.nan, least_edge, least

    poles, lag_ms, at_once = _select(m, g, elapsed_ms)
    over, stays = elapsed_ms >= g.watch_ms, m.late >= max(weakest, STAYS * m.early)
    # A wave that is unclear to the end is left to the two ends together, if they can talk.
    outlasted = bool(g.alone) and over and stays and m.late >= least and m.last > 0 and m.low > -m.late
    if min(m.early, m.late) < _SURELY_OWN * g.neighbour_pu * m.voltage:
        # A neighbour could have made it. The far end can tell, and without one it must outlast the watch.
        if not over:
            return _TOO_EARLY, 0, math.nan, least_edge, least
        outlasted &= m.last > _OUTLASTS_NEIGHBOUR * g.neighbour_pu * m.voltage
        forward_and_sure = forward and outlasted
    else:
        forward_and_sure = forward and (outlasted or _sure(m, g, poles, lag_ms, at_once, elapsed_ms, least))
    if poles and forward_and_sure and m.early >= least:
        too_small = poles == _PLUS | _MINUS and m.early < _BETWEEN_POLES * pickup
        return _WEAK if g.edge < least_edge or too_small else _STEP, poles, lag_ms, least_edge, least
    if over and stays:
        return _WEAK if forward else _DOUBTFUL, poles, lag_ms, least_edge, least
    return _PULSE if over else _TOO_EARLY, 0, math.nan, least_edge, least
