"""The compiled step of a DC terminal: the scan, and the verdict on each front that has been timed.

A front is looked at again after every bin until its shape is plain, and the step goes on by itself in between. If it
is a fault's, the step also says which poles trip, from the answers that the engine has given it in advance.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numba import carray, njit

from logic.core import kernels as core
from logic.core.kernels import BROKEN, DUE, MOST_FRONTS, SHARED_COLUMNS, Sums, fields, means
from logic.core.port import PORT, Step, block, history, pointer
from logic.dc import kernels, passive, shape, verdict
from logic.dc.kernels import SETUP, SIGNALS, STATE, scan
from logic.dc.shape import Measures, measure
from logic.dc.verdict import FAULTED, STEP, TOO_EARLY, Given, judge


def _record(kind: type[NamedTuple]) -> np.dtype[np.void]:
    return np.dtype(list(kind.__annotations__.items()), align=True)


FRONT = np.dtype(
    [
        *fields("i8", "due start middle lead top lead_bins bin"),  # it is watched while `due` is not 0
        ("per_ms", "f8"),
        ("given", _record(Given)),
        ("trips", "i8", len(FAULTED)),  # for a step on each of FAULTED, the poles that would trip, as bits
        ("looks", "i8"),
        ("measures", _record(Measures)),
        *fields("i8", "shape faulted"),
        *fields("f8", "lag_ms least_edge least most_misfit level"),
    ],
    align=True,
)
UNSEEN = (0, 0, (0,) * len(Measures._fields), TOO_EARLY, 0, 0.0, 0.0, 0.0, 0.0, np.nan)
"""The fields from `trips` on, before the first look."""


@njit(error_model="numpy")
def _look(c: Any, s: Any, sums: Sums, f: Any) -> None:
    bins = means(sums, f.top, (s.n - f.top + 1) // f.bin, f.bin)
    measure(means(sums, f.lead, f.lead_bins, f.bin), bins, f.measures, f.given)
    forward = s.forward_at >= f.start - c.rise
    f.shape, f.faulted, f.lag_ms, f.level, f.least_edge, f.least, f.most_misfit = judge(
        f.measures, f.given, (s.n - f.middle) / f.per_ms, forward, f.level
    )
    f.due, f.looks = f.due + f.bin if f.shape == TOO_EARLY else 0, f.looks + 1


def _step(ports: Any) -> None:
    port = carray(ports, 1)[0]
    setup, state = carray(pointer(port.setup), 1, SETUP), carray(pointer(port.state), 1, STATE)
    sums, times, waiting = history(port, SHARED_COLUMNS)
    fronts = carray(pointer(port.fronts), MOST_FRONTS, FRONT)
    template = carray(pointer(port.template), (setup[0].ripple, SIGNALS), np.float64)
    s, engine_due, port.trips = state[0], state[0].due, 0
    while port.at < port.count and not port.why:
        for f in fronts:
            s.due = min(s.due, f.due) if f.due else s.due
        port.at, why = scan(setup, state, sums, times, waiting, template, *block(port), port.at)
        s.due, judged = engine_due, 0
        for f in fronts:
            if 0 < f.due <= s.n and not why & BROKEN:
                _look(setup[0], s, sums, f)
                judged += not f.due
                if f.shape == STEP and f.measures.both_moved:
                    port.trips = f.trips[f.faulted]
        # What else has happened at this very sample may bear on the trip, so then the engine must see to it.
        port.trips *= judged == 1 and not why & ~DUE
        port.why = why if judged or s.n >= engine_due else why & ~DUE


@cache
def step() -> Step:
    return Step(_step, PORT, *core.SOURCES, *(str(each.__file__) for each in (kernels, passive, shape, verdict)))
