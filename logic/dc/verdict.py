"""From the measures of a DC front to its shape and its poles. Compiled, because it runs on the trip path.

The poles are selected by the ground mode (Naidoo 2005, 3.2.9). A fault from one pole to earth drives it towards the
opposite of that pole's voltage. A fault between the poles makes none, but the ground mode is slow, so its absence
proves that only after a wait. A large wave needs no wait: one pole can launch at most Z1/(Z1 + Z0) of its voltage,
which is below a half.
"""

import math
from typing import NamedTuple

from numba import njit

from logic.dc.kernels import LEAST_VOLTAGE_PU
from logic.dc.shape import Measures
from logic.events import Shape

SHAPES = None, Shape.STEP, Shape.WEAK, Shape.PULSE, Shape.RAMP, Shape.DOUBTFUL, Shape.REVERSE
TOO_EARLY, STEP, _WEAK, _PULSE, _RAMP, _DOUBTFUL, REVERSE = range(len(SHAPES))
FAULTED = (), ("+",), ("-",), ("+", "-")
_PLUS, _MINUS, _BOTH = 1, 2, 3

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
_QUIET = 0.15
"""A line was quiet if its recent swings were under this share of the wave."""
SURELY_OWN, _OUTLASTS_NEIGHBOUR = 2.5, 1.3
"""Times the neighbour's step. Its modes travel apart, which for a millisecond or two leaves more. Found by trial."""
_LARGE_STEP, _LEVEL, _BENT = 0.15, 0.04, 0.5
"""A fault of about 200 Ω launches the first share of the voltage. In five bins a stroke's wave moves by over 0.1."""
_HELD_DOWN, _RUNG_UP = 0.25, 0.4
"""Shares of the voltage. A cable soaks up a stroke's charge, so that only a fault holds the aerial voltage down by the
first, or rings the wave up to the second."""
_SPIKE, _GONE = 0.93, 0.35
"""Shares of the early fall. A fault's edge is below the first, and only a passing echo takes it below the second."""
_LAGS_MS = 0.25, 0.55
"""The far filter holds a stroke up for longer as the ground mode lags, within these bounds. Found by trial."""
_MOST_MISFITS = 3
"""Times the setting. Strokes that follow each other for 5 ms leave over 0.35."""
_DROOPS, _SUSPECT_SHARE = 0.8, 0.45
"""A tail of 500 µs keeps under 0.7 from one half of the hold to the next. Such waves fitted to 0.047 at best."""
_RAMP_MARGIN, _BLUNTEST_STEP = 1.5, 0.6
"""Ramps came to 1.4 times their equation. A fault's edge is 0.6 to 0.9 of its level, so no more can be asked."""
_BETWEEN_POLES = 2.5
"""Times the pickup. Through the same resistance, a fault between the poles launches some four times as much."""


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
    ramp_pu: float
    stroke_ms: float
    misfit: float
    neighbour_pu: float
    aerial_share: float
    """Z1/(Z1 + Z0)."""
    rise_bins: float
    junction: bool
    """The line has both overhead and cable sections."""
    alone: bool
    """There is no channel."""


@njit(error_model="numpy")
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


@njit(error_model="numpy")
def _least_edge(m: Measures, g: Given, level: float, poles: int) -> float:
    """What a wave of that level must fall by within the rise time.

    Resistance behind the far reactor leaves a ramp's slope as it is, but ends it sooner, and so makes it look steep.
    """
    slope = g.ramp_pu * m.voltage * (2 if poles == _BOTH else 1)
    beyond = _RAMP_MARGIN * -math.expm1(-slope / level) if level > 0 else 0.0
    return min(max(g.steepness, min(beyond, _BLUNTEST_STEP)) * level, g.sharp_pu)


@njit(error_model="numpy")
def _most_misfit(m: Measures, g: Given, poles: int, elapsed_ms: float) -> float:
    """It grows with the time that the wave has stayed, and shrinks on a line whose swings could have shaped it."""
    allowed = min(g.misfit * max(1.0, elapsed_ms / g.stroke_ms), _MOST_MISFITS * g.misfit)
    # A filter's echo can droop just as a stroke's tail does, and any large stroke is beyond one pole.
    suspect = m.late < _DROOPS * m.early or (m.beyond_one_pole and poles != _BOTH)
    return float(allowed * (_SUSPECT_SHARE if suspect else 1.0) * (1 - g.recent_swing / m.early) ** 2)


@njit
def _held_up(m: Measures, g: Given, lag_ms: float, collapsed: bool) -> bool:
    """Whether it may be a stroke beside a station, whose filter stores the charge and so makes a step of it."""
    if m.close and (g.edge > _MORE_THAN_ONE_POLE * m.voltage or m.late < _GONE * m.early):
        return True
    if m.close and (collapsed or m.low < _DROOPS * m.first):  # The ringing of a fault next to this end.
        return False
    small = m.early < _LARGE_STEP * m.voltage and m.misfit > _SUSPECT_SHARE * g.misfit
    return lag_ms >= g.station_lag_ms and (small or g.edge > _SPIKE * m.early)


@njit(error_model="numpy")
def _sure(m: Measures, g: Given, poles: int, lag_ms: float, at_once: bool, elapsed_ms: float, least: float) -> bool:
    """Whether the wave has stayed long enough for all that could have caused it from where it came."""
    looked_long = not g.stroke_ms or elapsed_ms >= g.stroke_ms + min(max(_LAGS_MS[0], lag_ms), _LAGS_MS[1])
    collapsed = max(m.plus_left if poles & _PLUS else 0.0, m.minus_left if poles & _MINUS else 0.0) < COLLAPSED
    if not looked_long and _held_up(m, g, lag_ms, collapsed):
        return False
    if m.close or at_once:
        # Next to a fault the wave rings. But the voltage is gone, or the filter empties into the fault.
        edges = _CLOSE_EDGES_COLLAPSED if collapsed else _CLOSE_EDGES_STANDING
        return bool(g.stroke_ms or m.mean_fall > max(edges * g.edge, _CLOSE_LEAST_FALL * m.voltage) or _stays(m, least))
    near = lag_ms <= g.far_lag_ms
    holds = _NEAR_HOLDS if near or lag_ms > _LONG_LAG_HOLDS * g.hold_ms else _FAR_HOLDS
    if elapsed_ms < lag_ms + g.hold_ms * holds:
        return False
    if near:
        return bool(g.stroke_ms or _stays(m, least))
    return _stays(m, least) and m.late >= math.exp(-elapsed_ms / 2 / _SLOWEST_FILTER_MS) * m.early


@njit
def _bent_step(m: Measures, g: Given, lag_ms: float, elapsed_ms: float) -> bool:
    """The fit knows nothing of the echoes of the far station or of a junction. They bend a step, but it stays."""
    if m.first < _LARGE_STEP * m.voltage or g.recent_swing > _QUIET * m.first:
        return False
    heavy = m.voltage_fall > _HELD_DOWN * m.voltage or min(m.early, m.late) > _RUNG_UP * m.voltage
    if g.junction and heavy and m.low > 0 and elapsed_ms >= g.stroke_ms:
        return True
    clean = g.edge <= m.first and m.first_spread < _LEVEL * m.first and m.low > _BENT * m.first
    return clean and (g.junction or (lag_ms > g.far_lag_ms and not m.beyond_one_pole))


@njit
def _stays(m: Measures, least: float) -> bool:
    return m.late >= max(least, STAYS * m.early)


@njit(error_model="numpy")
def judge(
    m: Measures, g: Given, elapsed_ms: float, forward: bool, level: float
) -> tuple[int, int, float, float, float, float, float]:
    """Indices into SHAPES and FAULTED, the ground mode's lag, the level, and its limits on edge, early fall and misfit.

    NaN stands for a value that it did not come to. `level` is the wave's at the first look, or NaN in the first.
    """
    if m.held > _MOST_HELD:
        return _DOUBTFUL, 0, math.nan, level, math.nan, math.nan, math.nan
    if math.isnan(level):
        level = max(abs(m.early), abs(m.late))
    poles, lag_ms, at_once = _select(m, g, elapsed_ms)
    least_edge = _least_edge(m, g, level, poles)
    if g.edge < _RAMP_SHARE * min(g.steepness * level, g.sharp_pu):
        return _RAMP, 0, math.nan, level, least_edge, math.nan, math.nan
    pickup = g.pickup_pu * max(m.voltage, LEAST_VOLTAGE_PU)
    # What rings on after a pulse, this one or an earlier one, is in proportion to it.
    ringing = _RINGING_SHARE * min(g.edge, m.voltage)
    floor = max(g.noise, _SPREAD_MARGIN * m.spread_before, g.recent_swing, ringing)
    least, weakest = max(pickup, floor), max(pickup * g.sensitivity, floor)
    if m.early < weakest:
        return _PULSE, 0, math.nan, level, least_edge, least, math.nan

    over, stays = elapsed_ms >= g.watch_ms, _stays(m, weakest)
    most_misfit = _most_misfit(m, g, poles, elapsed_ms) if g.stroke_ms else math.inf
    fits = m.misfit <= most_misfit or _bent_step(m, g, lag_ms, elapsed_ms)
    # A wave that is unclear to the end is left to the two ends together, if they can talk.
    outlasted = g.alone and over and stays and m.late >= least and fits
    if min(m.early, m.late) < SURELY_OWN * g.neighbour_pu * m.voltage:
        # A neighbour could have made it. The far end can tell, and without one it must outlast the watch.
        induced = _OUTLASTS_NEIGHBOUR * g.neighbour_pu * m.voltage
        sure = outlasted and min(m.late, m.last) > induced
        over |= bool(poles and stays and not g.alone and m.early < induced)
    else:
        sure = outlasted or (fits and _sure(m, g, poles, lag_ms, at_once, elapsed_ms, least))
    if poles and forward and sure and m.early >= least:
        too_small = poles == _BOTH and m.early < _BETWEEN_POLES * pickup
        shape = _WEAK if g.edge < least_edge or too_small else STEP
    elif over and stays:
        shape = _WEAK if forward else _DOUBTFUL
    else:
        shape, poles, lag_ms = _PULSE if over else TOO_EARLY, 0, math.nan
    return shape, poles, lag_ms, level, least_edge, least, most_misfit
