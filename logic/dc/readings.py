"""A DC terminal's readings, with a blocking signal for the peer's undervoltage element.

On a quiet line each is the mean of 20 ms. While either end is disturbed they are of 2 ms instead, and on the
frequency-dependent model of `logic.line.midpoint`, provided that the peer has said that it knows this kind.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np

from logic.core.kernels import DISTURBED, EDGE, HELD, LOW_VOLTAGE, STARTED, U0, U1, UNSYNCED, ZI0, ZI1
from logic.core.readings import FAST_MS, MOST_HELD, PERIOD_MS, REMEMBERED, Readings
from logic.core.results import Results, ToPeer
from logic.core.terminal import Terminal
from logic.events import PeerMessage, Poles, Reading
from logic.line.midpoint import BLUR_DELAY_MS, TAIL_MS, midpoint_filter
from logic.sequences.line import State

_BIN_MS = 0.5
_DISTURBED_MS = 60
"""After the last detection: for a fault to develop, and for the fast stage to decide at the far end too."""
_SIGNS = np.array([[1.0, 1.0], [-1.0, 1.0]])
"""From the aerial and the ground mode to the poles."""


def converter_blocked(terminal: Terminal, pole: str) -> bool:
    """Whether the plant's report explains a low voltage. A blocked VSC does not: it goes on feeding a fault."""
    return pole in terminal.plant().blocked and terminal.line.line_commutated


class DcReadings(Readings):
    name, window = "readings", PERIOD_MS

    def __init__(self, terminal: Terminal, doubted: Callable[[], tuple[Poles, Poles]]) -> None:
        super().__init__(terminal, doubted)
        history, line = self.history, self.line
        self._columns = (U1, ZI1, "aerial"), (U0, ZI0, "ground")
        self._to_conductors = _SIGNS / [history.z1_pu, history.z0_pu]
        self._bin = max(1, history.samples(_BIN_MS))
        crossing = history.samples(line.travel_ms + line.ground_lag_ms + FAST_MS + 2 * BLUR_DELAY_MS)
        self._least_bins, bins = crossing // self._bin + 1, (crossing + history.samples(TAIL_MS)) // self._bin
        # The sums are the two poles' currents, and then their charging currents.
        self._weights = np.zeros((bins, ZI0 + 1, 4))
        for (voltage, current, mode), signs, z_pu in zip(
            self._columns, _SIGNS.T, (history.z1_pu, history.z0_pu), strict=True
        ):
            of_current, siemens = midpoint_filter(terminal.sections, mode, FAST_MS, self._bin / history.per_ms, bins)
            self._weights[:, current, :2] = np.outer(of_current / z_pu, signs)
            self._weights[:, voltage, 2:] = np.outer(siemens * line.rated_kv / line.rated_ka, signs)
        self._filtered_up_to = lru_cache(REMEMBERED)(self._filtered)
        self._filtered(0, bins)  # Compiled or loaded now.
        self._disturbed_until = self._asked_until = 0
        self._new = True

    def on_detection(self, why: int) -> None:
        if why & (EDGE | STARTED | DISTURBED | LOW_VOLTAGE):
            self._disturbed_until = self.history.n + self.history.samples(_DISTURBED_MS)
            self._hasten()

    def on_message(self, message: PeerMessage) -> None:
        if self._asks(message):
            self._asked_until = self.history.n + self.history.samples(PERIOD_MS)
        self._hasten()
        super().on_message(message)

    def on_due(self) -> Results:
        """The first reading takes 20 ms and more of history. An empty one tells the peer sooner what this end knows."""
        if self._new:
            self._new = False
            self._plan()
            return ToPeer(reading=Reading(self.history.now_ns, False, (0.0, 0.0), (), knows_fast=True))
        return super().on_due()

    def _hasten(self) -> None:
        if self._send_due > self.history.n + self.history.samples(FAST_MS) and self._fast:
            self._plan()

    @property
    def _disturbed(self) -> bool:
        restarting = any(self.terminal.state(pole) is State.RESTARTING for pole in self.line.conductors)
        return bool(self.history.n < self._disturbed_until or restarting)

    @property
    def _fast(self) -> bool:
        peer = self.terminal.channel.reading
        return bool(peer and peer.knows_fast and (self.history.n < self._asked_until or self._disturbed))

    def _period_ms(self) -> int:
        return FAST_MS if self._fast else PERIOD_MS

    def _to_send(self, time_ns: int, period_ms: int) -> Reading | None:
        return self._fast_at(time_ns) if period_ms == FAST_MS else self._at(time_ns)

    def _like(self, peer: Reading) -> Reading | None:
        return self._fast_at(peer.time_ns) if peer.fast else self._at(peer.time_ns)

    def _fast_at(self, time_ns: int) -> Reading | None:
        history, ago = self.history, self._ago(time_ns)
        count = min((history.unbroken - ago) // self._bin, len(self._weights))
        if ago < 0 or count < self._least_bins:
            return None
        (plus, minus, *charging), timed = self._filtered_up_to(history.n - ago, count)
        no_voltage, failed = self._doubted()
        currents = (plus, minus) if no_voltage else (plus + charging[0], minus + charging[1])
        # The blocking signal goes by the slow mean, which a ringing does not turn round.
        marks = self._marks(history.pole_means(history.n, self._count)[1])
        return Reading(
            time_ns,
            timed,
            currents,
            failed=failed,
            compensated=not no_voltage,
            fast=True,
            charging=tuple(charging),
            **marks,
        )

    def _filtered(self, last: int, count: int) -> tuple[list[float], bool]:
        """The rows of the weights over so many bins up to that sample, and whether those were timed and whole."""
        history, width, least = self.history, self._bin, self._least_bins
        sums = history.filtered(last, width, self._weights[-count:])
        if count < len(self._weights):  # Before the history begins, the line is taken to have been steady.
            first = history.mean(last - (count - least // 2) * width, least // 2 * width)[: ZI0 + 1]
            sums = (sums + first @ self._weights[:-count].sum(axis=0)).tolist()
        marks = history.mean(last, least * width)
        return sums, not marks[UNSYNCED] and marks[HELD] * least < MOST_HELD * FAST_MS / _BIN_MS

    def _marks(self, currents: tuple[float, ...]) -> dict[str, Any]:
        """A pole that takes current from the line at a low voltage has lost that voltage in this station."""
        least, behind = self.terminal.settings.undervoltage.current_pu, self.history.direction < 0
        signed = zip(self.line.conductors, currents, self.history.polarity.tolist(), strict=True)
        own = (p for p, i, sign in signed if i * sign < -least or behind or converter_blocked(self.terminal, p))
        return {"excused": tuple(own), "disturbed": self._disturbed, "knows_fast": True}
