"""The instant trip. Nothing but a fault is steep on a cable with no filter, so a large fall needs no longer look.

Compiled, because it runs on the trip path. `f` is a record of `logic.dc.watched`.
"""

import math
from typing import Any

import numpy as np
from numba import njit

from logic.core.history import History
from logic.core.kernels import HELD, U0, U1, ZI0, ZI1, Sums, fields, means
from logic.dc.settings import NEVER_INSTANT_PU
from logic.line.boundary import through_ms
from logic.line.model import EndName, Line

_LOOK_US, _LOOKS = 20, 3
"""It takes the median of three means of this, which one wild sample cannot move."""
_BEYOND_PU = 2.4
"""A fifth more than the largest step beyond the far reactor: from twice the rated voltage to nothing."""
_SOUND_SHARE = 0.3
"""A pole is sound if it has fallen by less than this share of the pickup. Between, the verdict decides."""
_IN_SERVICE_PU = 0.5
_POLES = 2

LOOK = np.dtype(
    [
        *fields(
            "i8", "width due faulted"
        ),  # the samples of a mean, or 0 if it is off; the next look, or 0; poles' bits
        *fields("f8", "pickup_pu ramp_pu fall_pu limit_pu"),
        ("before", "f8", _POLES),
    ],
    align=True,
)


def settings_of(history: History, line: Line, end: EndName, pickup_pu: float) -> Any:
    look = np.zeros((), LOOK)
    if pickup_pu < NEVER_INSTANT_PU:
        look["width"], look["pickup_pu"] = max(1, history.samples(_LOOK_US / 1e3)), pickup_pu
        look["ramp_pu"] = -_BEYOND_PU * math.expm1(-history.rise / history.per_ms / through_ms(line, end))
    return look


@njit
def plan(c: Any, s: Any, f: Any) -> None:
    """The edge is of the aerial wave, which is half that of a pole that is faulted alone."""
    if f.instant.width and _POLES * f.given.edge >= f.instant.ramp_pu:
        f.instant.due = max(s.n, f.middle + c.rise // 2 + _LOOKS * f.instant.width)


@njit
def _change(lead: Any, now: Any, aerial: int, ground: int, side: int) -> float:
    """The median of a pole's three."""
    before = lead[ground, 0] + side * lead[aerial, 0]
    a, b = now[ground, 0] + side * now[aerial, 0], now[ground, 1] + side * now[aerial, 1]
    return float(max(min(a, b), min(max(a, b), now[ground, 2] + side * now[aerial, 2])) - before)


@njit(error_model="numpy")
def look(c: Any, s: Any, sums: Sums, f: Any) -> None:
    own, width = f.instant, f.instant.width
    own.limit_pu = limit = max(own.pickup_pu, 2 * f.given.noise) + f.given.recent_swing
    lead, now = means(sums, f.start - c.rise - f.hold, 1, f.hold), means(sums, s.n + 1 - _LOOKS * width, _LOOKS, width)
    faulted, count, clear, own.fall_pu = 0, 0, True, -np.inf
    for pole in range(_POLES):
        side = 1 - 2 * pole
        own.before[pole] = before = lead[U0, 0] + side * lead[U1, 0]
        sign = math.copysign(1, before)
        fall, rise = -sign * _change(lead, now, U1, U0, side), sign * _change(lead, now, ZI1, ZI0, side)
        wave = (fall + rise) / 2
        own.fall_pu = max(own.fall_pu, wave)
        # Voltage and current must both have moved, or it is a sensor.
        if min(wave, fall) > limit and rise > c.noise_factor * math.sqrt(s.di_var) and abs(before) > _IN_SERVICE_PU:
            faulted, count = faulted | 1 << pole, count + 1
        else:
            clear &= abs(wave) < _SOUND_SHARE * limit
    whole = not (lead[HELD, 0] or now[HELD, 0] or now[HELD, 1] or now[HELD, 2])
    own.faulted = faulted if clear and whole and _POLES * f.given.edge > count * own.ramp_pu else 0
    worth_another = not own.faulted and own.fall_pu > _SOUND_SHARE * limit and s.n + _LOOKS * width < f.due
    own.due = s.n + width if worth_another else 0
