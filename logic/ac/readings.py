"""An AC terminal's readings, each of 2 ms. Every ninth is sent, and every one while either end is disturbed."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from logic.ac.clocks import Clocks
from logic.ac.history import RAW_CURRENTS, RAW_VOLTAGES
from logic.core.channel import NOTICED_MS
from logic.core.kernels import STARTED
from logic.core.readings import FAST_MS, PERIOD_MS, Readings, lumped
from logic.core.results import Results
from logic.core.terminal import Terminal
from logic.events import PeerMessage, Poles, Reading
from logic.line.arrays import Floats

WINDOW_MS = FAST_MS
_QUIET_PERIOD_MS = 18
"""No multiple of half a cycle, at which every reading could fall on a zero of the fault current."""
_SLEW_MS = 0.5
"""The currents' rate of change is taken over this: about the error of the clocks that it is to allow for."""
_FINE_MS = 0.1
"""Samples that are closer than this put a window where it belongs."""
_NEAREST_PHASE = 3
"""A second circuit induces up to so many times as much in the nearest phase as in the furthest: 2.75 on Thomas's."""


def induced(lost: list[float]) -> float:
    """The most that a second circuit may be making any phase lose, with its sign.

    No fault draws current the same way from all three phases. A second circuit's voltage does, by capacitance.
    """
    return _NEAREST_PHASE * sorted([0.0, min(lost), max(lost)])[1]


class AcReadings(Readings):
    name, window = "readings", WINDOW_MS

    def __init__(self, terminal: Terminal, doubted: Callable[[], tuple[Poles, Poles]]) -> None:
        super().__init__(terminal, doubted)
        self._columns = list(zip(RAW_VOLTAGES, RAW_CURRENTS, ("aerial", "aerial", "ground"), strict=True))
        self._to_conductors = self.history.to_currents
        for mode, (scale, delay) in self._modes.items():  # The capacitance τ/Z must not be rounded with τ.
            self._modes[mode] = scale * max(1, delay) / self.history.per_ms / lumped(self.line, mode)[1], max(1, delay)
        self._step, self._reactor_pu = max(1, self.history.samples(_SLEW_MS)), self.history.loops.reactors[terminal.end]
        self._clocks = Clocks(self.line.frequency_hz, self._step / self.history.per_ms)
        self._asked_until = self._hurried_until = 0

    def hurry(self) -> None:
        self._hurried_until = self.history.n + self.history.samples(PERIOD_MS)
        self._plan()

    def on_detection(self, why: int) -> None:
        if why & STARTED:
            self._plan()

    def on_message(self, message: PeerMessage) -> None:
        if self._asks(message):
            self._asked_until = self.history.n + self.history.samples(PERIOD_MS)
            self._plan()
        super().on_message(message)

    def on_readings(self, own: Reading, peer: Reading) -> Results:
        channel, clocks = self.terminal.channel, self._clocks
        self._compare_clocks(own, peer)
        known, channel.apart_ms = channel.clocks_doubt, clocks.apart_ms
        if known or not (why := channel.clocks_doubt):
            return None
        return self.report("started", why, None, apart_ms=clocks.apart_ms or 0, apart_ms_limit=NOTICED_MS)

    def _compare_clocks(self, own: Reading, peer: Reading) -> None:
        if not (self.history.direction or own.failed or peer.failed):
            self._clocks.compare(own, peer)

    @property
    def _disturbed(self) -> bool:
        return bool(self.history.direction or self.history.n < self._hurried_until)

    def _period_ms(self) -> int:
        return WINDOW_MS if self._disturbed or self.history.n < self._asked_until else _QUIET_PERIOD_MS

    def _to_send(self, time_ns: int, period_ms: int) -> Reading | None:
        return self._at(time_ns) if self.history.per_ms * _FINE_MS >= 1 else self._with_slew(time_ns)

    def _like(self, peer: Reading) -> Reading | None:
        """The clocks are compared before the relay has armed too, since a record's fault may follow that at once."""
        own = self._with_slew(peer.time_ns)
        if own and own.timed and peer.timed and not self.history.armed:
            self._compare_clocks(own, peer)
        return own

    def _with_slew(self, time_ns: int) -> Reading | None:
        """At a low rate, the slew also moves the window from its samples to its time."""
        history, ago = self.history, self._ago(time_ns)
        if not (own := self._at(time_ns)):
            return None
        earlier = self._currents_up_to(history.n - ago - self._step, own.compensated)
        slew = (own.currents - earlier) * history.per_ms / self._step
        middle_ms = (history.now_ns - history.lag_ns - time_ns) / 1e6 - (ago + (self._count - 1) / 2) / history.per_ms
        early_ms = -WINDOW_MS / 2 - middle_ms if history.per_ms * _FINE_MS < 1 else 0
        return replace(own, currents=tuple((own.currents + early_ms * slew).tolist()), slew=tuple(slew.tolist()))

    def _currents(self, last: int, compensated: bool) -> Floats:
        """Less this end's reactor's, which follows the voltage of a quarter cycle before."""
        currents, history = super()._currents(last, compensated), self.history
        if self._reactor_pu and compensated:
            last -= round(history.cycle / 4 + history.per_ms * self.terminal.travel_ms / 2)
            currents -= self._reactor_pu * history.phases(last - self._count + 1, 1, self._count)[0][:, 0]
        return currents

    def _marks(self, currents: tuple[float, ...]) -> dict[str, Any]:
        return {"excused": (), "disturbed": self._disturbed}
