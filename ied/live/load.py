"""How busy the protection loop is, and the spreading of its compiled work over more cores when one is not enough."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

Outcome = TypeVar("Outcome")

_WINDOW_S = 0.1
"""Short, since the buffers hold a second at most."""
_SPREAD_ABOVE, _GATHER_BELOW = 0.8, 0.3
"""Shares of the time. They lie far apart, so that the relief of one more core does not take it away again."""
_CALM_WINDOWS = 50
_MEMORY = 0.8
"""Of the load that is shown, from one window to the next: half a second."""


class Load:
    def __init__(self, terminals: int) -> None:
        self.share, self.cores, self._most_cores = 0.0, 1, terminals
        self._since_s, self.slept_s, self._calm = 0.0, 0.0, 0
        self._pool = ThreadPoolExecutor(max(1, terminals - 1), "spread")

    def begin(self, now_s: float) -> None:
        """It will take no more cores than there are terminals, nor than this thread may now run on."""
        self._since_s, self._most_cores = now_s, min(self._most_cores, len(os.sched_getaffinity(0)))

    def watch(self, now_s: float) -> None:
        """Time for which the host kept the loop from running counts as busy, since samples waited just the same."""
        if now_s - self._since_s < _WINDOW_S:
            return
        share = max(0.0, 1 - self.slept_s / (now_s - self._since_s))
        self._since_s, self.slept_s = now_s, 0.0
        self.share = _MEMORY * self.share + (1 - _MEMORY) * share
        self._calm = self._calm + 1 if share < _GATHER_BELOW else 0
        if share > _SPREAD_ABOVE:
            self.cores = min(self.cores + 1, self._most_cores)
        elif self._calm >= _CALM_WINDOWS:
            self.cores, self._calm = max(1, self.cores - 1), 0

    def together(self, calls: Sequence[Callable[[], Outcome]]) -> list[Outcome]:
        """The first runs on this thread. They gain only by the compiled code in them, which holds no lock."""
        others = [self._pool.submit(call) for call in calls[1:]]
        return [calls[0](), *(other.result() for other in others)]
