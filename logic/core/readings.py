"""The currents that the two ends exchange for the differential (87L), over windows that end on a grid of UTC.

The charging current is taken off exactly for a lossless line, by Bergeron's equations. With f and b the waves that
leave and reach an end, and τ the travel time, each end works out for each mode the mean of

    q(t) = (f(t − τ) − b(t))/Z,

and the two ends' q add up to the current that is lost between them. A series impedance cancels in the sum.
"""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any, ClassVar

import numpy as np

from logic.core.element import Element
from logic.core.kernels import HELD, UNSYNCED
from logic.core.results import Results, ToPeer
from logic.core.terminal import Terminal
from logic.events import PeerMessage, Poles, Reading
from logic.line.arrays import Floats
from logic.line.model import Line

PERIOD_MS, FAST_MS = 20, 2
MOST_HELD = 0.2
"""The share of a window that may have been bridged."""
REMEMBERED = 32
"""A reading is worked out to be sent, and wanted again when the peer's comes: up to 60 ms later."""
_TOO_LATE_MS = 100
"""The far end may no longer hold the samples of an older reading. So a relay that is this far behind works out no more
of them than at rest, which helps it to catch up."""


def lumped(line: Line, mode: str) -> tuple[float, float]:
    """The surge impedance and the travel time in ms of one line with the sections' total inductance and capacitance."""
    parts = [(getattr(s, mode).surge_ohm, s.length_km / getattr(s, mode).km_per_ms) for s in line.sections]
    inductance, capacitance = sum(ohm * ms for ohm, ms in parts), sum(ms / ohm for ohm, ms in parts)
    return math.sqrt(inductance / capacitance), math.sqrt(inductance * capacitance)


class Readings(Element):
    """Sends this end's, and sets each of the peer's beside this end's for the same time."""

    needs_all_sensors = False
    window: ClassVar[float]
    """In ms."""
    _columns: Sequence[tuple[int, int, str]]
    """Of each mode's voltage and current, and its name."""
    _to_conductors: Floats

    def __init__(self, terminal: Terminal, doubted: Callable[[], tuple[Poles, Poles]]) -> None:
        """`doubted` gives the conductors whose voltage, and whose current, cannot be trusted."""
        super().__init__(terminal)
        self._doubted, self._modes = doubted, {}
        for mode in ("aerial", "ground"):
            ohm, ms = lumped(self.line, mode)
            self._modes[mode] = ohm / getattr(terminal.sections[0], mode).surge_ohm, self.history.samples(ms)
        self._count = self.history.samples(self.window)
        self._currents_up_to = lru_cache(REMEMBERED)(self._currents)
        self._compared_ns = self._send_due = self.due = 0
        self.pair: tuple[Reading, Reading] | None = None
        """This end's and the peer's, until the elements have had them."""

    def hurry(self) -> None:
        """Has both ends send every reading for a time, where they do not anyway."""

    def _period_ms(self) -> int:
        return PERIOD_MS

    def _marks(self, currents: tuple[float, ...]) -> dict[str, Any]:
        """What else its system tells the peer."""
        raise NotImplementedError

    def _to_send(self, time_ns: int, period_ms: int) -> Reading | None:
        return self._at(time_ns)

    def _like(self, peer: Reading) -> Reading | None:
        """This end's, of the same time and kind."""
        return self._at(peer.time_ns)

    def _ago(self, time_ns: int) -> int:
        """How many samples ago the sensors showed that time."""
        return round(float(self.history.now_ns - self.history.lag_ns - time_ns) / float(self.history.period_ns))

    def _asks(self, message: PeerMessage) -> bool:
        """For fast readings. An old request must not count, or a host that is behind would never catch up."""
        peer = message.reading
        return bool(peer and peer.disturbed and self._ago(peer.time_ns) < self.history.depth)

    def reset(self) -> None:
        self._send_due = self.due = self.history.n

    def on_message(self, message: PeerMessage) -> None:
        self._match()

    def on_due(self) -> Results:
        history, reading, self.due = self.history, None, self._send_due
        if history.n >= self._send_due:
            period_ns = self._plan()
            end_ns, past_ns = divmod(history.now_ns - history.lag_ns + round(history.period_ns / 2), period_ns)
            reading = self._to_send(end_ns * period_ns, period_ns // 10**6) if past_ns < 2 * history.period_ns else None
        self._match()
        return ToPeer(reading=reading) if reading else None

    def _match(self) -> None:
        if not (peer := self.terminal.channel.message.reading) or peer.time_ns == self._compared_ns:
            return
        early_ms = (peer.time_ns + self.history.lag_ns - self.history.now_ns) / 1e6
        if own := self._like(peer):
            self._compared_ns = peer.time_ns
            if own.timed and peer.timed and self.history.armed:
                self.pair = own, peer
        elif 0 < early_ms < PERIOD_MS:  # The peer's samples came before ours.
            self.due = min(self.due, self.history.n + 1 + self.history.samples(early_ms))

    def _at(self, time_ns: int) -> Reading | None:
        """For the window that ends then, if the history holds it whole."""
        history, count = self.history, self._count
        ago = self._ago(time_ns)
        if not 0 <= ago <= history.unbroken - count - self._modes["ground"][1] - 2:
            return None
        last, (no_voltage, failed) = history.n - ago, self._doubted()
        currents, marks = tuple(self._currents_up_to(last, not no_voltage).tolist()), history.mean(last, count)
        timed = not marks[UNSYNCED] and marks[HELD] < MOST_HELD
        return Reading(time_ns, timed, currents, failed=failed, compensated=not no_voltage, **self._marks(currents))

    def _currents(self, last: int, compensated: bool) -> Floats:
        """Of the window that ended with that sample."""
        history, count = self.history, self._count
        now, modal = history.mean(last, count), []
        earlier = {mode: history.mean(last - delay, count) for mode, (_, delay) in self._modes.items()}
        for voltage, current, mode in self._columns:
            scale, then = self._modes[mode][0], earlier[mode]
            charging = (then[voltage] - now[voltage]) / scale if compensated else 0.0
            modal.append((charging + then[current] + now[current]) / 2)
        return np.asarray(self._to_conductors.dot(modal))

    def _plan(self) -> int:
        """Gives the period."""
        history, period_ms = self.history, self._period_ms()
        late = period_ms == FAST_MS and self.terminal.behind_ms() > _TOO_LATE_MS
        period_ns = (PERIOD_MS if late else period_ms) * 10**6
        past_ns = (history.now_ns - history.lag_ns + round(history.period_ns / 2)) % period_ns
        self.due = self._send_due = history.n + math.ceil((period_ns - past_ns) / history.period_ns)
        return period_ns
