"""A terminal's recent samples by name, in volts and amperes or per unit. docs/elements.md lists the names."""

import numpy as np

from logic.core.history import History
from logic.line.arrays import Floats


class Signals:
    def __init__(self, history: History) -> None:
        self._history = history
        self.names = tuple(history.signals)
        self.step_ms = 1 / history.per_ms
        """From one sample to the next."""

    def last(self, name: str, ms: float, per_unit: bool = False) -> Floats:
        """The samples of the last `ms`, oldest first: at least one, and the latest is the last."""
        history = self._history
        if name not in history.signals:
            raise ValueError(f"there is no signal {name!r}; there are {', '.join(self.names)}")
        if not 0 <= ms * history.per_ms <= history.depth:
            raise ValueError(f"the history holds {history.depth / history.per_ms:.0f} ms, not {ms:g}")
        (weights, base), count = history.signals[name], max(1, history.samples(ms))
        return np.asarray(weights @ history.means(history.n - count + 1, count) * (1 if per_unit else base))
