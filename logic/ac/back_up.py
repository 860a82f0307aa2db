"""What the elements on phasors share: when they look, and what keeps them from tripping for another line's fault."""

from collections import deque
from collections.abc import Iterator

from logic.ac.history import AcHistory
from logic.ac.loops import Seen
from logic.core.channel import most_lost_pu
from logic.core.element import Element
from logic.core.kernels import STARTED
from logic.core.results import Result
from logic.core.terminal import Terminal
from logic.events import Poles, Reading
from logic.line.model import PHASES
from logic.sequences.line import State

NO_CURRENT_PU = 0.04
"""Less than this is a sensor's error, in a phase that is open."""
_LOOKS, _IDLE_LOOKS = 4, 8
"""It looks four times a cycle, and on a quiet line at every eighth of those."""
_CLOSED = State.IN_SERVICE, State.RESTARTING, State.RECLAIM
_COMPARED_MS = 100
"""Five readings of a quiet line, which between them catch the peak of any current."""
_LOST_SHARE, _LOST_PU = 0.5, 0.1
"""A fault on the line loses at least the current that this end feeds it. The second is for the charging current."""


class PhasorElement(Element):
    """All look at the same samples, so that the phasors are worked out once."""

    history: AcHistory
    busy = False
    """It is timing, and wants every look."""

    def look(self, seen: Seen) -> Iterator[Result]:
        raise NotImplementedError

    def forget(self) -> None:
        """What it was timing no longer counts."""

    def reset(self) -> None:
        self.forget()
        self.plan()

    def on_settings(self) -> None:
        self.plan()

    def on_detection(self, why: int) -> None:
        if why & STARTED:
            self.plan()

    def on_due(self) -> Iterator[Result]:
        if self.history.armed:
            yield from self.look(self.history.seen())
        self.plan()

    def open_phases(self) -> Poles:
        isolated = self.terminal.plant().isolated
        return tuple(phase for phase in PHASES if phase in isolated or self.terminal.state(phase) not in _CLOSED)

    def plan(self) -> None:
        history = self.history
        step = round(history.cycle / _LOOKS) * (1 if self.busy or history.direction else _IDLE_LOOKS)
        self.due = (history.n // step + 1) * step


class DelayedElement(PhasorElement):
    """It overreaches, so only time tells it a fault beyond the line, unless the peer's current does."""

    def __init__(self, terminal: Terminal) -> None:
        super().__init__(terminal)
        self._lost: deque[tuple[int, float]] = deque()
        self._named: deque[Poles] = deque(maxlen=_LOOKS + 1)

    def lately(self, phases: Poles) -> Poles:
        """With those of the last cycle's looks, since a far pole that moves spoils the selection for that long."""
        self._named.append(phases)
        return tuple(phase for phase in PHASES if any(phase in each for each in self._named))

    def on_readings(self, own: Reading, peer: Reading) -> None:
        if own.failed or peer.failed:
            self._lost.clear()
            return
        self._lost.append((self.history.n, most_lost_pu(own, peer)))
        self._forget_readings()

    def passes_through(self, current_pu: float) -> bool:
        """The current that it has picked up on leaves the line again at the far end."""
        self._forget_readings()
        if self.settings.remote_back_up or not self._lost:
            return False
        return max(lost for _, lost in self._lost) < _LOST_PU + _LOST_SHARE * current_pu

    def _forget_readings(self) -> None:
        while self._lost and self.history.n - self._lost[0][0] > self.history.samples(_COMPARED_MS):
            self._lost.popleft()
