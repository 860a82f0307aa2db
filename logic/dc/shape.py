"""Measures the shape of the waves that follow a front. Compiled, because it runs on the trip path.

The input is the history in bins, each the mean of a few samples. Medians of bins are then deaf to a wild sample,
a short gap, or the spike of the stroke that caused a flashover.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import njit

from logic.core.kernels import HELD, U0, U1, ZI0, ZI1
from logic.dc.passive import misfit
from logic.line.arrays import Floats

_AERIAL, _GROUND = (U1, ZI1), (U0, ZI0)
_FEW = 3
"""The fewest bins whose median is deaf to one wild bin."""
_LEVEL_BINS = 5
"""The level before the front is the median of this many bins, which is deaf to two wild ones."""
_SPREAD_FROM, _SPREAD_TO = 0.1, 0.9
"""A spread is taken between these quantiles, so that a wild bin does not widen it."""
_GROUND_SPREAD_MARGIN = 2
"""The ground mode must move by this many times its spread before the front. Found by trial."""
_CLEARLY = 2
"""Times the least level above the noise."""
_IN_FULL = 0.9
"""At a fault on one pole the ground wave is at least the aerial one. This share of it counts as all. Found by trial."""
_ONE_POLE_AT_MOST, _BOTH_AT_MOST = 0.5, 1.08
"""Shares of the voltage that a fault can launch: under half from one pole, and all from both, with a sensor's error."""
_IMPEDANCE_DOUBT = 1.2
"""On Z1/(Z1 + Z0), which is the most for one pole: a line file may have each a tenth out."""
_ECHO_LAGS, _LAG_DOUBT_BINS = 4, 2
"""The ground mode is at most a quarter slower, so a fault's echo takes eight times its lag. Half of that is asked."""


class Measures(NamedTuple):
    """Per unit. Falls count towards zero voltage, so that a fault gives positive values on either polarity."""

    plus_before: float
    minus_before: float
    voltage: float
    """The larger of the two, in size."""
    spread_before: float
    """The spread of the incident wave before the front."""
    first: float
    """The fall of the incident wave in the first three bins."""
    first_spread: float
    """Its spread in the first five."""
    early: float
    late: float
    """The median fall of the incident wave in each half of the time since the front."""
    low: float
    """The least that it has been for three bins on end."""
    last: float
    mean_fall: float
    later_mean: float
    """Its mean over all that time, and over the last three quarters."""
    voltage_fall: float
    """The mean fall of the aerial voltage, in the half where it is less."""
    plus_left: float
    minus_left: float
    """The share of each pole's voltage that it has stayed within, once fast ringing is smoothed."""
    ground: float
    """The fall of the incident ground mode: positive for the + pole."""
    ground_least: float
    ground_from: float
    """The bin since which it has been beyond `ground_least`."""
    close: bool
    """The ground mode came in full with the front, which it does only from close by."""
    misfit: float
    """What a fault does not explain of the incident wave, as a share of its first wave."""
    beyond_one_pole: bool
    """It was fitted as a fault on both poles."""
    held: float
    """The share of samples that were missing or bad."""
    both_moved: bool
    """The aerial voltage and current have both left their noise far behind, so it was no sensor's doing."""


@njit
def _quantile(values: Floats, share: float) -> float:
    """By insertion, which on so few values is faster than a general sort, to run and to compile."""
    ordered = values.copy()
    for k in range(1, len(ordered)):
        value, at = ordered[k], k
        while at > 0 and ordered[at - 1] > value:
            ordered[at] = ordered[at - 1]
            at -= 1
        ordered[at] = value
    place = share * (len(ordered) - 1)
    below = int(place)
    return float(ordered[below] + (place - below) * (ordered[min(below + 1, len(ordered) - 1)] - ordered[below]))


@njit
def _spread(values: Floats) -> float:
    return float(_quantile(values, _SPREAD_TO) - _quantile(values, _SPREAD_FROM))


@njit
def _average(values: Floats) -> float:
    total = 0.0
    for value in values:
        total += value
    return total / len(values)


@njit
def _greatest(u0: Floats, u1: Floats, sign: float) -> float:
    most = 0.0
    for k in range(len(u0) - _FEW + 1):
        most = max(most, abs(_average(u0[k : k + _FEW]) + sign * _average(u1[k : k + _FEW])))
    return most


@njit
def _moved(lead: Floats, bins: Floats) -> float:
    """By how much more than twice its range before the front, in both of the last two bins."""
    low = high = lead[0]
    for value in lead:
        low, high = min(low, value), max(high, value)
    return float(min(abs(bins[-1] - lead[-1]), abs(bins[-2] - lead[-1])) - 2 * (high - low))


@njit
def _wave(means: Floats, mode: tuple[int, int], way: float, zero: float, sign: float) -> Floats:
    """`way` is −1 for the incident wave, and 1 for the outgoing one."""
    wave = np.empty(means.shape[1])
    for k in range(len(wave)):
        wave[k] = sign * (0.5 * (means[mode[0], k] + way * means[mode[1], k]) - zero)
    return wave


@njit
def _smooth(wave: Floats) -> Floats:
    smooth = np.empty(len(wave))
    for k in range(len(wave)):
        smooth[k] = (wave[max(k - 1, 0)] + 2 * wave[k] + wave[min(k + 1, len(wave) - 1)]) / 4
    return smooth


@njit
def _fall(lead: Floats, bins: Floats, mode: tuple[int, int], way: float, sign: float) -> Floats:
    fall: Floats = _wave(bins, mode, way, _quantile(_wave(lead, mode, way, 0.0, 1.0)[-_LEVEL_BINS:], 0.5), sign)
    return fall


@njit(error_model="numpy")
def measure(lead: Floats, bins: Floats, m: Any, given: Any) -> None:
    """Fills `m`, a record with the fields of `Measures`, by one with those of `Given`.

    `lead` holds the bins before the front, and `bins` those from `rise_bins` after it.
    """
    noise = given.noise
    u1, u0 = _quantile(lead[U1, -_LEVEL_BINS:], 0.5), _quantile(lead[U0, -_LEVEL_BINS:], 0.5)
    sign = -1.0 if u1 >= 0 else 1.0
    aerial_lead, ground_lead = _wave(lead, _AERIAL, -1.0, 0.0, 1.0), _wave(lead, _GROUND, -1.0, 0.0, 1.0)
    fall, ground = _fall(lead, bins, _AERIAL, -1.0, sign), _fall(lead, bins, _GROUND, -1.0, sign)
    count = len(fall)
    half = count // 2
    early = _quantile(fall[:half], 0.5)

    late = _quantile(fall[half:], 0.5)
    ground_least = max(given.ground_share * max(abs(early), late), noise, _GROUND_SPREAD_MARGIN * _spread(ground_lead))
    ground_now = _quantile(ground[-_FEW:], 0.5)
    ground_from = count - 1
    while ground_from > 0 and ground[ground_from - 1] * np.sign(ground_now) > ground_least:
        ground_from -= 1
    # Next to a fault the filter rings, and the ground mode swings through zero and back.
    usual = _quantile(ground, 0.5)
    first, ground_first = _quantile(fall[:_FEW], 0.5), _quantile(ground[:_FEW], 0.5)
    close = abs(usual) > ground_least and ground_first * np.sign(usual) > _IN_FULL * first > 0
    if close:
        ground_now, ground_from = usual, 0
    low = np.inf
    for k in range(count - _FEW + 1):
        low = min(low, _quantile(fall[k : k + _FEW], 0.5))

    u1_early, u1_late = _average(bins[U1, :half]), _average(bins[U1, half:])
    plus, minus = u0 + u1, u0 - u1
    voltage, earthed = max(abs(plus), abs(minus)), abs(ground_now) > ground_least
    both = not earthed or (first > _ONE_POLE_AT_MOST * voltage and not close)
    sent, driving, most = _fall(lead, bins, _AERIAL, 1.0, sign), voltage, _BOTH_AT_MOST
    if not both:
        sent += _fall(lead, bins, _GROUND, 1.0, sign * np.sign(ground_now))
        driving, most = (
            abs(plus if ground_now > 0 else minus),
            min(_ONE_POLE_AT_MOST, _IMPEDANCE_DOUBT * given.aerial_share),
        )
    # Close by, the wave rings faster than the bins can follow. The fault's equation holds for their means too.
    fitted, sent = (_smooth(fall), _smooth(sent)) if close or not earthed else (fall, sent)
    soonest = float(_ECHO_LAGS * max(0, ground_from - _LAG_DOUBT_BINS) * earthed)
    m.misfit = misfit(fitted, sent, driving, most, soonest, given.rise_bins - 0.5) if early > 0 else np.inf
    m.plus_before, m.minus_before, m.voltage, m.spread_before = plus, minus, voltage, _spread(aerial_lead)
    m.first, m.first_spread, m.early, m.late, m.low = first, _spread(fall[:_LEVEL_BINS]), early, late, low
    m.last, m.mean_fall, m.later_mean = _quantile(fall[-_FEW:], 0.5), _average(fall), _average(fall[count // 4 :])
    m.voltage_fall = min(sign * (u1_early - u1), sign * (u1_late - u1))
    m.plus_left = _greatest(bins[U0], bins[U1], 1.0) / abs(plus)
    m.minus_left = _greatest(bins[U0], bins[U1], -1.0) / abs(minus)
    m.ground, m.ground_least, m.ground_from = ground_now, ground_least, ground_from
    m.close, m.beyond_one_pole, m.held = close, both, _average(bins[HELD])
    m.both_moved = min(_moved(lead[U1], bins[U1]), _moved(lead[ZI1], bins[ZI1])) > _CLEARLY * noise
