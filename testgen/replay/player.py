"""Sends frames when they are due, through a network that can be made to misbehave."""

import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ied.files import InputError
from process_bus.sender import Sender

_GATHER_NS = 500_000
"""A frame waits this long for others to go with it: waking for each would cost more than sending it."""
_CATCH_UP_NS = 2_000_000
"""After a stall the streams take turns by this much, so that none gets far ahead of another."""


@dataclass(frozen=True)
class Impairments:
    """Each share is the chance, from 0 to 1, that a frame suffers it. The same seed picks the same frames."""

    lose: float = 0.0
    repeat: float = 0.0
    reorder: float = 0.0
    """The frame changes places with the next."""
    delay: float = 0.0
    delay_ms: float = 1.0
    bad_quality: float = 0.0
    """A share of samples, not of frames."""
    unsynced_from_s: float | None = None
    """Counted from the first frame."""
    seed: int = 0
    simulated: bool = False
    """Every frame has the simulation flag."""
    test: bool = False
    """Every quality word has the test bit."""

    def __post_init__(self) -> None:
        limits = dict.fromkeys(("lose", "repeat", "reorder", "delay", "bad_quality"), 1.0)
        for name, most in (limits | {"delay_ms": 1000, "unsynced_from_s": 1e6, "seed": 2**63}).items():
            if not 0 <= (getattr(self, name) or 0) <= most:
                raise InputError(f"--{name.replace('_', '-')} must be from 0 to {most:g}, not {getattr(self, name)}")

    def synced(self, elapsed_ns: NDArray[np.int64]) -> NDArray[np.bool_]:
        return elapsed_ns < (np.inf if self.unsynced_from_s is None else self.unsynced_from_s * 1e9)


FAULTLESS = Impairments()


class Batch(NamedTuple):
    due_ns: NDArray[np.int64]
    frames: NDArray[np.uint8]
    sizes: NDArray[np.int64]

    def pick(self, rows: slice | NDArray[np.intp]) -> "Batch":
        return Batch(self.due_ns[rows], self.frames[rows], self.sizes[rows])


class Outcome(NamedTuple):
    shift_ns: int
    """A time in the file plus this is the time on the wire."""
    streams: list[dict[str, Any]]
    worst_delay_ms: float
    """The most by which the host held a frame up."""


class Track:
    """The frames for one sender."""

    def __init__(
        self, sender: Sender, batches: Iterator[Batch], impairments: Impairments, random: np.random.Generator
    ) -> None:
        self._sender, self._batches, self._impairments, self._random = sender, batches, impairments, random
        self._queue: Batch | None = None
        self._read_to_ns: float = -np.inf

    def next_ns(self) -> int | None:
        """When the next frame is due, if there is one."""
        while self._queue is None or not len(self._queue.due_ns) or self._queue.due_ns[0] > self._read_to_ns:
            if self._read_to_ns == np.inf:
                return None
            self._read()
        return int(self._queue.due_ns[0])

    def send_until(self, time_ns: int) -> None:
        while self._read_to_ns <= time_ns:
            self._read()
        if self._queue is not None and (count := int(self._queue.due_ns.searchsorted(time_ns, "right"))):
            self._sender.send_many(self._queue.frames[:count], self._queue.sizes[:count])
            self._queue = self._queue.pick(slice(count, None))

    def _read(self) -> None:
        batch = next(self._batches, None)
        if batch is None:
            self._read_to_ns = np.inf
            return
        self._read_to_ns = int(batch.due_ns[-1])
        batch = _impair(batch, self._impairments, self._random)
        if self._queue is not None:
            batch = Batch._make(map(np.concatenate, zip(self._queue, batch, strict=True)))  # type: ignore[arg-type]
        self._queue = batch.pick(np.argsort(batch.due_ns, kind="stable"))


def _impair(batch: Batch, how: Impairments, random: np.random.Generator) -> Batch:
    if not (how.lose or how.repeat or how.reorder or how.delay):
        return batch
    shares = np.array([[how.lose], [how.repeat], [how.reorder], [how.delay]])
    lost, repeated, reordered, delayed = random.random((4, len(batch.due_ns))) < shares
    # Two neighbours that both gave way would stay in order.
    reordered[:-1] &= ~reordered[1:]
    following_ns = np.append(batch.due_ns[1:], batch.due_ns[-1])
    due_ns = np.where(reordered, following_ns + 1, batch.due_ns) + delayed * round(how.delay_ms * 1e6)
    return batch._replace(due_ns=due_ns).pick(np.repeat(np.arange(len(due_ns)), ~lost * (1 + repeated)))


def play(tracks: Sequence[Track]) -> float:
    """Returns when every frame is sent, with the worst delay in ms."""
    epoch_ns = time.time_ns() - time.monotonic_ns()  # A step of the wall clock must not stall or rush the streams.
    worst_ns = 0
    while due := [due_ns for track in tracks if (due_ns := track.next_ns()) is not None]:
        if (wait_ns := min(due) + _GATHER_NS - (epoch_ns + time.monotonic_ns())) > 0:
            time.sleep(wait_ns / 1e9)
        now_ns = epoch_ns + time.monotonic_ns()
        worst_ns = max(worst_ns, now_ns - min(due))
        for track in tracks:
            track.send_until(min(now_ns, min(due) + _CATCH_UP_NS))
    return worst_ns / 1e6
