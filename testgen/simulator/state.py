"""The records that the compiled step works on. Everything is in volts, amperes, ohms and seconds.

Node 0 is the earth. Indices are unsigned, which spares the compiled code a test for negative ones.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from testgen.simulator.modes import ORDER, Floats

Records = NDArray[np.void]
Record = Any
"""One element of `Records`: a view, whose fields can be assigned."""

NEVER_V = 1e30
"""A threshold that no voltage reaches. Not infinity, which fast arithmetic may assume away."""

RUNNING, RETARDED, BLOCKED, BYPASSED = range(4)
CONVERTER_STATES = ("running", "retarded", "blocked", "bypassed")
OPEN, CLOSED, BREAKING, INSERTING = range(4)
SWITCH_STATES = ("open", "closed", "closed", "closed")
OUT, BURNING, RECOVERING, ARMED = range(4)
ARC_STATES = ("out", "burning", "recovering", "armed")
RECTIFIER, INVERTER, HALF_BRIDGE, FULL_BRIDGE = range(4)

RIPPLE_HARMONICS = (12, 24, 36)
FILTER_STAGES = 2
"""The sensor's own, and the merging unit's."""


def _record(**fields: Any) -> np.dtype[np.void]:
    return np.dtype([(name, *kind) if isinstance(kind, tuple) else (name, kind) for name, kind in fields.items()], True)


INDEX = np.uint32
_CACHE_LINE = 64
"""In bytes. The line's convolutions load whole vectors, which cost twice as much if they straddle two."""

NODE = _record(volts=float, injected_a=float, ohm=float)  # ohm is the reciprocal of its pivot

# An entry of L in the nodal matrix L·D·Lᵀ, in order of elimination. Those of one pivot lie from `first` to `stop`.
FACTOR = _record(pivot=INDEX, row=INDEX, first=INDEX, stop=INDEX, value=float)

# R, L and C in series with an EMF that depends on the way that the current flows: v + e = R·i + L·di/dt + vc, with
# e = forward_v for i > 0 and e = reverse_v for i < 0. Between the two it is open. So this one element is also a
# source, a valve, a switch, an arc and an arrester.
BRANCH = _record(
    a=INDEX,
    b=INDEX,
    way=int,  # +1 from a to b, −1 back, 0 while open
    forward_v=float,
    reverse_v=float,
    ohm=float,
    inductor_ohm=float,  # L/2h
    capacitor_ohm=float,  # 2h/3C
    siemens=float,  # of the companion model
    stamped_siemens=float,  # what the nodal matrix holds for it
    history_v=float,
    current_a=float,
    earlier_a=float,
    capacitor_v=float,
    earlier_v=float,
)

# One mode of one piece of line. Fields with a leading 2 are for its two ends.
MODE = _record(
    poles=(float, ORDER),
    admittance_gain=(float, ORDER),  # r·p: what the states add to the next step
    wave_gain=(float, ORDER),
    admittance_state=(float, (2, ORDER)),
    wave_state=(float, (2, ORDER)),
    admittance=float,  # d + Σr: the part that acts within the step
    wave=float,
    coupling=float,  # the part of a wave that crosses within the step
    own_siemens=float,
    mutual_siemens=float,
    taps=(float, 4),
    shape=(float, 6),
    admittance_history_a=(float, 2),
    wave_history_a=(float, 2),
    delayed_a=(float, 2),
    history_a=(float, 2),
    delay=int,
    start=int,  # of its ring in `State.waves`
    mask=int,
    nodes=(INDEX, (2, 6)),
    conductors=INDEX,
    to_cache_line=(np.uint8, 60),
)

CONVERTER = _record(
    branch=INDEX,
    kind=int,
    state=int,
    rated_v=float,
    rated_a=float,
    steady_v=float,  # size of the terminal voltage at the start
    steady_a=float,
    order_a=float,
    final_a=float,  # where the order is ramping to
    ramp_a=float,  # this and the other rates are per turn of the controls
    margin_a=float,
    level_pu=float,
    restart=float,  # from 0 to 1
    restart_step=float,
    starting=bool,
    ac_pu=float,
    ac_final_pu=float,
    ac_step=float,
    fed=bool,  # the AC breaker is closed
    emf_v=float,  # LCC: the mean over a pulse; MMC: the sum of the capacitors
    integral_v=float,
    seen_v=float,  # LCC: the smoothed terminal voltage; MMC: that of the capacitors
    seen_a=float,  # LCC: the smoothed valve current; MMC: the current that the AC side brings
    surge_ohm=float,
    slew_v=float,
    ripple_pu=float,
    phasor=complex,
    turn=complex,
    droop_siemens=float,
    block_a=float,
    star=int,  # the branch that earths a symmetric monopole, or −1
)

SOURCE = _record(branch=INDEX, phasor=complex, turn=complex, ac_pu=float, ac_final_pu=float, ac_step=float)

SWITCH = _record(
    branch=INDEX,
    state=int,
    close=bool,  # the standing order
    waited=int,
    open_steps=int,
    close_steps=int,
    insert_steps=int,
    residual_a=float,
    counter_v=float,
    ohm=float,
    closing_ohm=float,
)

ARC = _record(
    branch=INDEX,
    state=int,
    waited=int,
    deionise_steps=int,
    heat_a=float,
    quench_a=float,
    rated_v=float,
)

# A fault whose resistance is multiplied by `ratio` in each of the steps that are `left`.
ONSET = _record(branch=INDEX, left=int, ratio=float)

# A double exponential, tail_a − front_a, each already averaged over a step.
STROKE = _record(node=INDEX, tail_a=float, front_a=float, tail_decay=float, front_decay=float)

SENSOR = _record(
    index=INDEX,  # of a node or a branch
    is_current=bool,
    flux=float,  # of a current transformer, per unit of its knee
    flux_per_a=float,  # what a step adds to it; zero for a sensor with no core
    shunted=float,  # the share of any flux past the knee that a step loses to the magnetising current
    stages=INDEX,
    pole=(complex, FILTER_STAGES),
    now_gain=(complex, FILTER_STAGES),
    last_gain=(complex, FILTER_STAGES),
    filtered=(complex, FILTER_STAGES),
    last=(float, FILTER_STAGES),
    delay=int,
    taps=(float, 4),
    gain=float,
    noise=float,
    count=float,
    limit=float,
)

CLOCK = _record(
    step_s=float,
    step=int,  # the next to be solved
    sample=int,  # the next to be taken
    oversample=int,
    control_steps=int,  # between the converters' turns
    control_step=int,  # the next of those
    lead=int,  # steps by which the solution runs ahead of the samples
    first_sample=int,  # since the epoch
    rate_hz=int,
)


class State(NamedTuple):
    clock: Records
    nodes: Records
    branches: Records
    modes: Records
    converters: Records
    sources: Records
    switches: Records
    arcs: Records
    onsets: Records
    strokes: Records
    sensors: Records
    factors: Records
    matrix: Floats
    """Room to factorise the nodal matrix in."""
    waves: Floats
    """Outgoing waves, by step and end."""
    sensed: Floats
    """The sensors' recent output, by step and sensor."""


def _aligned(count: int, kind: np.dtype[np.void]) -> Records:
    room = np.zeros(count * kind.itemsize + _CACHE_LINE, np.uint8)
    first = -room.ctypes.data % _CACHE_LINE
    return room[first : first + count * kind.itemsize].view(kind)


def records(kind: np.dtype[np.void], rows: list[dict[str, Any]]) -> Records:
    """Fields that a row leaves out are zero."""
    table = _aligned(len(rows), kind)
    for record, row in zip(table, rows, strict=True):
        for field, value in row.items():
            record[field] = value
    return table
