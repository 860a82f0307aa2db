"""How busy the protection loop is, and the spreading of its compiled work over more cores when one is not enough."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

Outcome = TypeVar("Outcome")

_WINDOW_S = 0.1
"""Short, since the buffers hold only 250 ms."""
_SPREAD_ABOVE, _GATHER_BELOW = 0.8, 0.3
"""Shares of the time. They lie far apart, so that the relief of one more core does not take it away again."""
_CALM_WINDOWS = 50
_MEMORY = 0.8
"""Of the load that is shown, from one window to the next: half a second."""


class Load:
    def __init__(self, most_cores: int, now_s: float) -> None:
        """It takes no more cores than that, nor than this thread may run on."""
        self.share, self.cores = 0.0, 1
        self._most_cores = min(most_cores, len(os.sched_getaffinity(0)))
        self._since_s, self.slept_s, self._calm = now_s, 0.0, 0
        self._pool = ThreadPoolExecutor(max(1, self._most_cores - 1), "spread")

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
