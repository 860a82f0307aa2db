"""A front on a DC line, from its timing to the verdict on its shape."""

import math
from typing import Any, NamedTuple

import numpy as np

from logic.core.front import Front
from logic.core.kernels import U0, ZI0
from logic.core.terminal import Terminal
from logic.dc.history import DcHistory
from logic.dc.shape import Measures
from logic.dc.verdict import FAULTED, SHAPES, STAYS, SURELY_OWN
from logic.events import Poles, Shape
from logic.line.arrays import Floats
from logic.line.model import POLES
from logic.location.correlate import increments
from logic.sequences.machine import NEVER


class Instant(NamedTuple):
    """What `logic.dc.instant` has found."""

    due: int
    """Of its next look, or 0."""
    poles: Poles
    before: dict[str, float]
    fall_pu: float
    limit_pu: float


class DcFront(Front):
    """The compiled step times it and judges it. This reads the outcome."""

    history: DcHistory

    def __init__(self, terminal: Terminal) -> None:
        super().__init__(terminal)
        self._sign, self.recent_swing = self.history.sign, self.history.recent_swing
        self._watched: Any = self.history.open_front()
        """Its record among the history's fronts until the verdict, and then a copy."""
        self._watched["given"]["alone"] = bool(terminal.channel.trouble())

    @property
    def wanted_at(self) -> int:
        return NEVER if self.timed else self.due

    @property
    def measures(self) -> Measures | None:
        return Measures._make(self._watched["measures"].item()) if self._watched["looks"] else None

    @property
    def instant(self) -> Instant:
        _, due, faulted, _, _, fall_pu, limit_pu, before = self._watched["instant"].item()
        due = due if self.shape is None else 0
        return Instant(due, FAULTED[faulted], dict(zip(POLES, before.tolist(), strict=True)), fall_pu, limit_pu)

    def abandon(self) -> None:
        super().abandon()
        self._release()

    def values(self) -> dict[str, float]:
        if not (m := self.measures):
            return self._values
        least_edge, least, most_misfit = (float(self._watched[x]) for x in ("least_edge", "least", "most_misfit"))
        limits = {"edge_pu_limit": least_edge, "early_pu_limit": least}
        if math.isfinite(most_misfit + m.misfit):
            limits |= {"misfit": m.misfit, "misfit_limit": most_misfit}
        values = self._values | {name: limit for name, limit in limits.items() if not math.isnan(limit)}
        values |= {"early_pu": m.early, "late_pu": m.late, "late_pu_limit": STAYS * m.early}
        return values | {"ground_pu": abs(m.ground), "ground_pu_limit": m.ground_least}

    def waves(self, first: int, last: int, width: int = 1) -> tuple[Floats, Floats]:
        return self.history.waves(first, last, width, self._sign)

    def ground_outgoing(self, first: int, count: int, width: int) -> Floats:
        """With the sign in which it adds to the aerial wave on a single faulted pole; else zeros."""
        m = self.history.means(first, count, width)
        return np.asarray((m[U0] + m[ZI0]) * (self._sign * (("+" in self.poles) - ("-" in self.poles)) / 2))

    def _verdict(self) -> Shape | None:
        """The compiled step has looked at it."""
        if shape := SHAPES[self._watched["shape"]]:
            m, self.poles = self._watched["measures"], FAULTED[self._watched["faulted"]]
            self.before = {"+": float(m["plus_before"]), "-": float(m["minus_before"])}
            self.both_moved = bool(m["both_moved"])
            self._release()
        return shape

    def _release(self) -> None:
        record, self._watched = self._watched, self._watched.copy()
        record["due"] = record["start"] = 0

    def complete(self) -> None:
        if m := self.measures:
            lag_ms = float(self._watched["lag_ms"])
            self.level, self.close, self.lag_ms = m.first, m.close, None if math.isnan(lag_ms) else lag_ms
            induced = min(m.early, m.late) < SURELY_OWN * self.settings.front.neighbour_pu * m.voltage
            self.in_doubt = induced or m.misfit > float(self._watched["most_misfit"])
            self.voltage = min(map(abs, map(self.before.__getitem__, self.poles)), default=m.voltage)

    def _time(self) -> None:
        f = self._watched
        self._take_time(float(f["given"]["edge"]), float(f["outgoing_edge"]), int(f["middle"]), float(f["between"]))
        self.due = int(f["due"])
        if self.shape:  # It came from behind.
            self._release()


def load_kernels(history: DcHistory) -> None:
    """Now, not in the middle of a fault."""
    increments(history.waves(0, 7)[0], 1)
    record = history.open_front()
    record["due"] = record["start"] = 0
