"""The compiled way from the kernel's ring of frames, through each terminal's step, to a trip that has been prepared.

It runs every terminal as far as it can go without Python, and says which have stopped for the engine's attention.
"""

import ctypes
import time
from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import carray, njit, types
from numba.extending import intrinsic

from ied.live import prepared
from ied.live.prepared import send
from logic.core.port import PORT, Step, pointer
from sv_ingest.streams.state import CAPACITY, SAMPLES_PER_POLL

ROOM = CAPACITY - SAMPLES_PER_POLL - 1024
"""A stream with more samples than this waiting might not hold those of one more poll."""

TERMINAL = np.dtype(
    [
        (name, "i8")
        for names in (
            "step port",  # the addresses of the engine's step and its port, which points at the stream's samples
            "ready",  # of the stream's count of those
            "kept_count kept_time_ns kept_values kept_valid kept_synced kept_rows",  # the ring that keeps them
            "kept_to",  # how many of those that wait are in the ring already
            "trip",  # of its part in the prepared frame, or 0 if it may give no real order
        )
        for name in names.split()
    ]
)
_PLAN = np.dtype(
    [
        (name, "i8")
        for names in (
            "terminals terminal_count links link_count frame",  # a link is the addresses of its drain and its argument
            "chosen spin_ns",  # the terminals to run, as bits, and for how long to wait for one of them to stop
            "stopped scouting fullest tripped sent",  # as in `Outcome`
        )
        for name in names.split()
    ]
)
_clock_gettime = types.ExternalFunction("clock_gettime", types.intc(types.intc, types.uintp))


class Outcome(NamedTuple):
    stopped: int
    scouting: int
    """Bits of the terminals that wait for the engine, and of those among them whose scout is still out."""
    fullest: int
    """The most samples that wait in a stream."""
    tripped: int
    """1 + the terminal that has come to a trip, or 0."""
    sent: int
    """Whether that has gone out in the prepared frame."""


@intrinsic
def _call(_: Any, function: Any, argument: Any) -> Any:
    def build(context: Any, builder: Any, _: Any, arguments: Any) -> None:
        kind = ir.FunctionType(ir.VoidType(), [arguments[1].type])
        builder.call(builder.inttoptr(arguments[0], kind.as_pointer()), arguments[1:])

    return types.none(function, argument), build


@njit
def _now_ns(clock: int, when: Any) -> int:
    _clock_gettime(clock, when.ctypes.data)
    return int(when[0] * 10**9 + when[1])


@njit
def _keep(t: Any, port: Any) -> None:
    """Writes those that the step has taken to the ring. A record is cut by its count, so that must not lag."""
    count, rows, columns = carray(pointer(t.kept_count), 1, np.int64), t.kept_rows, port.columns
    while t.kept_to < port.at:
        done, at = t.kept_to, count[0] % rows
        run = min(port.at - done, rows - at)
        _copy(port.time_ns, done, t.kept_time_ns, at, run, np.int64, np.int64)
        _copy(port.values, done * columns, t.kept_values, at * columns, run * columns, np.float64, np.float32)
        _copy(port.valid, done, t.kept_valid, at, run, np.uint8, np.uint8)
        _copy(port.synced, done, t.kept_synced, at, run, np.uint8, np.uint8)
        t.kept_to += run
        count[0] += run


@njit
def _copy(source: int, first: int, target: int, at: int, count: int, kind: Any, kept_kind: Any) -> None:
    taken, kept = (
        carray(pointer(source), first + count, kind)[first:],
        carray(pointer(target), at + count, kept_kind)[at:],
    )
    for k in range(count):
        kept[k] = taken[k]


@njit
def _advance(plan: Any, when: Any) -> bool:
    """Whether a terminal newly needs the engine. After a trip the others wait for the frame to be prepared anew."""
    terminals, news = carray(pointer(plan.terminals), plan.terminal_count, TERMINAL), False
    plan.stopped = plan.scouting = plan.fullest = plan.tripped = plan.sent = 0
    for k in range(len(terminals)):
        t = terminals[k]
        port, ready = carray(pointer(t.port), 1, PORT)[0], carray(pointer(t.ready), 1, np.int64)
        chosen = plan.chosen >> k & 1
        if chosen and (port.scouting or not port.why) and ready[0] and not plan.tripped:
            port.count = ready[0]
            _call(t.step, t.port)
            if not port.why:
                _keep(t, port)
                ready[0] = port.at = t.kept_to = 0
            elif not port.scouting:
                news = True
                if port.trips and t.trip:
                    plan.tripped = 1 + k
                    now_ns = _now_ns(time.CLOCK_REALTIME, when)
                    plan.sent = plan.frame != 0 and send(plan.frame, t.trip, port.trips, now_ns)
                _keep(t, port)
        plan.stopped |= (chosen and port.why != 0) << k
        plan.scouting |= (chosen and port.scouting != 0) << k
        plan.fullest = max(plan.fullest, ready[0])
    return news


def _run(plans: Any) -> None:
    plan, when = carray(plans, 1)[0], np.empty(2, np.int64)
    links = carray(pointer(plan.links), (plan.link_count, 2), np.int64)
    until_ns = plan.spin_ns and _now_ns(time.CLOCK_MONOTONIC, when) + plan.spin_ns
    while not _advance(plan, when) and plan.fullest <= ROOM and until_ns:
        if _now_ns(time.CLOCK_MONOTONIC, when) > until_ns:
            return
        for link in links:
            _call(link[0], link[1])


@cache
def step() -> Step:
    return Step(_run, _PLAN, prepared.__file__)


class Pump:
    """Several may share the terminals, and run at once if they have chosen different ones."""

    def __init__(self, terminals: Any, links: Sequence[tuple[int, int]], frame: int) -> None:
        """`terminals` are records of TERMINAL, `links` compiled drains, and `frame` an address, or 0."""
        self._terminals, self._links = terminals, np.array(links, np.int64).reshape(-1, 2)
        addresses = terminals.ctypes.data, len(terminals), self._links.ctypes.data, len(links), frame
        self._plan = (ctypes.c_int64 * (_PLAN.itemsize // 8))(*addresses)
        self._call, self._address = step().call, ctypes.addressof(self._plan)
        self._words = memoryview(self._plan).cast("B").cast("q")[len(addresses) :]

    def run(self, chosen: int = -1, spin_ns: int = 0) -> Outcome:
        """While it spins, it takes the frames from the links itself."""
        words = self._words
        words[0], words[1] = chosen, spin_ns
        self._call(self._address)
        return Outcome(*words[2:])
