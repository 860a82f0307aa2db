"""The record of a DC front that the compiled step watches: its opening, its timing, and what its verdict is given."""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import njit

from logic.core.front import LEVEL_NOISE, REVERSE_SHARE
from logic.core.history import BRIDGED_PARTS, LEAD_BINS, History
from logic.core.kernels import HELD, Sums, fields, mean
from logic.core.settings import Settings
from logic.dc import instant
from logic.dc.kernels import waves
from logic.dc.shape import Measures
from logic.dc.verdict import REVERSE, Given
from logic.line.model import EndName, Line
from logic.location.correlate import first_peak

_FAR_SHARE, _STATION_SHARE = 0.6, 0.85
"""Of the whole line's lag of the ground mode: what lags more may come from near the far station, or beside it."""
_LEAST_LAG = 0.07
"""Of the travel time. A line file with no geometry has a guessed ground mode, and the true one may lag this little."""
_STEEPEST, _GAP_STEEPER = 0.8, 1.3
"""The most steepness that is asked across a gap, or this many times the setting. No real front has more."""


def _record(kind: type[NamedTuple]) -> np.dtype[np.void]:
    return np.dtype(list(kind.__annotations__.items()), align=True)


FRONT = np.dtype(
    [
        *fields("i8", "start due"),  # the record is in use while the first is not 0, and is watched while the second is
        *fields("i8", "middle lead top bin hold looks shape faulted"),
        *fields("f8", "per_ms sign outgoing_edge between lag_ms least_edge least most_misfit level"),
        ("given", _record(Given)),
        ("measures", _record(Measures)),
        ("instant", instant.LOOK),
    ],
    align=True,
)


def unseen(history: History, line: Line, end: EndName, settings: Settings) -> Any:
    """The record of any front before its first sample, as an array of one."""
    front, lag_ms, unseen_ms = settings.front, line.ground_lag_ms, (history.rise + history.bin) / history.per_ms
    if not all(section.has_geometry for section in line.sections):
        lag_ms = min(lag_ms, _LEAST_LAG * line.travel_ms)
    record = np.zeros(1, FRONT)
    record[["bin", "hold", "per_ms", "level"]] = history.bin, history.hold, history.per_ms, math.nan
    record["instant"] = instant.settings_of(history, line, end, front.instant_pu)
    record["given"] = Given(
        edge=0,
        noise=0,
        recent_swing=0,
        steepness=front.steepness,
        sharp_pu=front.sharp_pu,
        pickup_pu=front.pickup_pu,
        sensitivity=settings.double_ended.sensitivity,
        ground_share=settings.poles.ground_share,
        bin_ms=history.bin / history.per_ms,
        hold_ms=front.hold_ms,
        watch_ms=front.watch_ms,
        wait_ms=settings.poles.wait_ms,
        far_lag_ms=_FAR_SHARE * lag_ms - unseen_ms,
        station_lag_ms=_STATION_SHARE * lag_ms - unseen_ms if line.filtered else math.inf,
        ramp_pu=front.ramp_pu,
        stroke_ms=front.stroke_ms,
        misfit=front.misfit,
        neighbour_pu=front.neighbour_pu,
        aerial_share=history.z1_pu / (history.z1_pu + history.z0_pu),
        rise_bins=history.rise / history.bin,
        junction=len({section.kind for section in line.sections}) > 1,
        alone=False,  # Which can only make a verdict wait longer.
    )
    return record


@njit(cache=True)
def open_front(setup: Any, state: Any, fronts: Any, blank: Any) -> int:
    """For an edge at the latest sample. Gives its place among the `fronts`, or −1 if there is none."""
    c, s = setup[0], state[0]
    for k in range(len(fronts)):
        if not fronts[k].start:
            fronts[k] = blank[0]
            f = fronts[k]
            f.start, f.due, f.sign = s.n, s.n + 2 * c.rise, -1.0 if s.reversed else 1.0
            f.given.noise, f.given.recent_swing = LEVEL_NOISE * c.noise_factor * math.sqrt(s.edge_var), s.recent_swing
            return k
    return -1


@njit(error_model="numpy")
def time_front(c: Any, s: Any, sums: Sums, f: Any) -> None:
    rise, g = c.rise, f.given
    incident, outgoing = waves(sums, f.start - 2 * rise, 4 * rise + 1, 1, f.sign)
    g.edge, f.outgoing_edge, peak, f.between = first_peak(incident, outgoing, rise)
    f.middle = f.start - 1 + peak - rise
    f.top, f.lead = f.middle + rise, min(f.start - 1, f.middle) - rise // 2 - LEAD_BINS * f.bin
    f.due = max(s.n + 1, f.top - 1 + (f.hold - rise) // f.bin * f.bin)
    # A bridged gap packs a longer stretch of a ramp into one edge, so more steepness is asked of it.
    span = f.hold // BRIDGED_PARTS + 3 * rise
    stretch = 1 + mean(sums, HELD, s.n - 1, span) * span / rise
    g.steepness = min(g.steepness * stretch, max(_STEEPEST, _GAP_STEEPER * g.steepness))
    g.sharp_pu, g.ramp_pu = g.sharp_pu * stretch, g.ramp_pu * stretch
    if g.edge < REVERSE_SHARE * f.outgoing_edge:
        f.shape, f.due = REVERSE, 0
    else:
        instant.plan(c, s, f)
