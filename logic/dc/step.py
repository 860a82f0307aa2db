"""The compiled step of a DC terminal: the scan, and the timing of each front and the verdict on it.

A front is looked at again after every bin until its shape is plain, and the step goes on by itself in between. If it
is a fault's, the step also says which poles trip, from the answers that the engine has given it in advance.

Python takes about as long over the start of a disturbance as the quickest verdict does. So live, when the step stops
for a first front, a **scout** runs on: the same code, on a copy of the state. The engine follows when that has ended.
"""

from functools import cache
from typing import Any

import numpy as np
from numba import carray, njit, types

from logic.core import front, history
from logic.core import kernels as core
from logic.core.history import LEAD_BINS
from logic.core.kernels import BROKEN, DUE, EDGE, FROZEN, MOST_CHANNELS, MOST_FRONTS, SHARED_COLUMNS, Sums, means
from logic.core.port import PORT, Step, block, kept, pointer
from logic.dc import instant, kernels, passive, shape, verdict, watched
from logic.dc.kernels import SETUP, SIGNALS, STATE, scan
from logic.dc.shape import measure
from logic.dc.verdict import STEP, TOO_EARLY, judge
from logic.dc.watched import FRONT, open_front, time_front
from logic.location import correlate

_STATE_BYTES, _FLOAT_BYTES = STATE.itemsize, 8
_copy = types.ExternalFunction("memcpy", types.voidptr(types.voidptr, types.voidptr, types.uintp))


@njit(error_model="numpy")
def _look(c: Any, s: Any, sums: Sums, f: Any) -> None:
    bins = means(sums, f.top, (s.n - f.top + 1) // f.bin, f.bin)
    measure(means(sums, f.lead, LEAD_BINS, f.bin), bins, f.measures, f.given)
    forward = s.forward_at >= f.start - c.rise
    f.shape, f.faulted, f.lag_ms, f.level, f.least_edge, f.least, f.most_misfit = judge(
        f.measures, f.given, (s.n - f.middle) / f.per_ms, forward, f.level
    )
    f.due, f.looks = f.due + f.bin if f.shape == TOO_EARLY else 0, f.looks + 1


@njit
def _follow(c: Any, s: Any, sums: Sums, f: Any) -> int:
    """The faulted poles as bits once there is something for the engine to act on, and until then −1."""
    if not f.middle and f.due <= s.n:
        time_front(c, s, sums, f)
    elif f.due <= s.n:
        _look(c, s, sums, f)
    if 0 < f.instant.due <= s.n:
        instant.look(c, s, sums, f)
        if f.instant.faulted:
            return int(f.instant.faulted)
    return -1 if f.due else f.faulted if f.shape == STEP and f.measures.both_moved else 0


@njit
def _records(port: Any) -> tuple[Any, Any, Any]:
    setup, state = carray(pointer(port.setup), 1, SETUP), carray(pointer(port.state), 1, STATE)
    return setup, state, carray(pointer(port.fronts), MOST_FRONTS, FRONT)


@njit(error_model="numpy")
def _advance(port: Any, scouting: bool) -> None:
    """A scout opens the fronts itself, and stops only for what may bear on their trip."""
    (setup, state, fronts), (sums, times, waiting) = _records(port), kept(port, SHARED_COLUMNS)
    template = carray(pointer(port.template), (setup[0].ripple, SIGNALS), np.float64)
    s, due = state[0], state[0].due
    while port.at < port.count and not port.why:
        for f in fronts:
            if f.due:
                s.due = min(s.due, f.due, f.instant.due or f.due)
        port.at, why = scan(setup, state, sums, times, waiting, template, *block(port), port.at)
        s.due, judged = due, 0
        for f in fronts:
            faulted = _follow(setup[0], s, sums, f) if f.due and not why & BROKEN else -1
            if faulted >= 0:
                judged, port.trips, port.trips_at = judged + 1, port.answers[faulted], s.n
        # What else has happened at this very sample may bear on the trip, so then the engine must see to it.
        port.trips *= judged == 1 and not why & FROZEN
        if scouting and why & EDGE:
            open_front(setup, state, fronts, carray(pointer(port.unseen), 1, FRONT))
        port.why = why & ((BROKEN | FROZEN) if scouting else ~DUE) | DUE * (judged > 0 or s.n >= due)


@njit
def _send_out(port: Any, scout: Any) -> bool:
    """If the step has stopped for a first front that may trip, and no sequence is about to move."""
    setup, state, fronts = _records(port)
    until = state[0].n + port.scout_samples
    ready = port.why & (EDGE | BROKEN | FROZEN) == EDGE and port.answers[-1] != 0 and until < port.calm_until
    for f in fronts:
        ready = ready and not f.start
    if not ready:
        return False
    _copy(pointer(scout.state), pointer(port.state), _STATE_BYTES)
    _copy(pointer(scout.waiting), pointer(port.waiting), port.waiting_rows * MOST_CHANNELS * _FLOAT_BYTES)
    _copy(pointer(scout.template), pointer(port.template), setup[0].ripple * SIGNALS * _FLOAT_BYTES)
    scout.time_ns, scout.values, scout.valid, scout.synced = port.time_ns, port.values, port.valid, port.synced
    scout.columns, scout.at, scout.why, scout.trips = port.columns, port.at, 0, 0
    for k in range(len(port.answers)):
        scout.answers[k] = port.answers[k]
    _, state, fronts = _records(scout)
    state[0].due = until
    for f in fronts:
        f.start = f.due = 0
    open_front(setup, state, fronts, carray(pointer(port.unseen), 1, FRONT))
    return True


def _step(ports: Any) -> None:
    both = carray(ports, 2)
    port, scout = both[0], both[1]
    if not port.why:
        port.trips = 0
        _advance(port, port.scouting != 0)
        port.scouting = _send_out(port, scout)
    if port.scouting:
        scout.count = port.count
        _advance(scout, port.scouting != 0)
        port.scouting, port.trips, port.trips_at = not scout.why, scout.trips, scout.trips_at


@cache
def step() -> Step:
    modules = correlate, front, history, instant, kernels, passive, shape, verdict, watched
    return Step(_step, PORT, *core.SOURCES, *(str(each.__file__) for each in modules))
