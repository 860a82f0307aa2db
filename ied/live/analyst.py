"""Has another process do the relays' analyses: location, the fit of two fronts, and the correlations.

They are done in the order in which they were asked for. While there is no such process, protection does them itself,
so its loss can delay a trip but never change an order.
"""

from collections import deque
from collections.abc import Callable
from typing import Any

from ied.live.child import Kept, Pipe

_PATIENCE = 200
"""Watches with no answer, which is 2 s. The longest analysis takes a twentieth of that."""

Work = Callable[[], Any]


class Analyst(Kept):
    def __init__(self, avoid: tuple[int, ...]) -> None:
        super().__init__("analysis", avoid)
        self._asked: deque[tuple[Work, Callable[[Work], None]]] = deque()
        self._handed = self._waited = 0

    @property
    def busy(self) -> bool:
        return len(self._asked) > self._handed or super().busy

    def ask(self, work: Work, done: Callable[[Work], None]) -> None:
        self._asked.append((work, done))

    def turn(self, readable: bool, now_s: float) -> bool:
        if len(self._asked) > self._handed:
            work, done = self._asked[self._handed]
            if not self._hand_over(work):
                del self._asked[self._handed]
                done(work)
                return True
        return super().turn(readable, now_s)

    def _hand_over(self, work: Work) -> bool:
        if not self.pipe:
            return False
        try:
            self.pipe.put(work)
        except Exception:  # It does not pickle, which must not end protection.
            return False
        self._handed += 1
        return True

    def _lose(self, now_s: float) -> None:
        super()._lose(now_s)
        self._handed = self._waited = 0

    def _overdue(self) -> bool:
        self._waited += bool(self._handed)
        return self._waited > _PATIENCE

    def _hear(self, message: tuple[bool, Any]) -> None:
        (work, done), (went_well, result) = self._asked.popleft(), message
        self._handed, self._waited = self._handed - 1, 0
        # Work that has raised is done again here, where its element's error is contained and reported.
        done((lambda: result) if went_well else work)

    def _serve(self, pipe: Pipe) -> None:
        while True:
            for work in pipe.exchange(None):
                try:
                    pipe.put((True, work()))
                except Exception:
                    pipe.put((False, None))
                pipe.flush()
