"""Judges the clock of a terminal's samples, and measures the delay of its channel. No I/O and no clock of its own.

A reading leaves the far station when its clock shows the reading's time. What this end's clock shows when it arrives
is later by the channel's delay, plus the difference of the clocks. A delay that no channel could have is therefore a
clock that is wrong, at one end or the other. A smaller error cannot be told from a change of route.

Two synchronised merging units agree within the second, but may name it differently: one host is on TAI, say. A reading
from whole seconds in the future cannot be a slow channel's, so the end that is behind converts all that it sends and
hears. The other end never converts, and so still checks the delay of the round trip.
"""

from dataclasses import replace
from statistics import median

from logic.events import PeerMessage

STEP_DOUBT_S = 10
"""How long a clock that was stepped is given to settle."""
_WINDOW_NS, _FEWEST = 500_000_000, 5
_LEAST_MS, _MOST_MS = -5, 400
"""The two merging units' own delays may differ by a few ms."""
_PROMPT_MS = 100
"""Only a reading that seems this prompt starts a conversion: a wrong wrap of smpCnt is 317 ms out."""
_HOST_MS, _TAI_S = 500, 37
_ON_TAI = f"; a host on TAI needs sv.host_ahead_s = {_TAI_S}"
_PATIENCE = 4
"""After the clocks have agreed, the far station is given so many windows to give up a conversion of its own."""

_STATES = {
    "none": "are not synchronised",
    "local": "are not synchronised: the merging unit follows a local clock (if both ends do, set sv.shared_clock)",
    "holdover": "are not synchronised: the merging unit's clock is in holdover",
    "stepped": "are not synchronised: their clock was stepped",
}


class ClockWatch:
    def __init__(self, shared_clock: bool = False, host_ahead_s: int = 0) -> None:
        self._shared_clock, self._host_ahead_s = shared_clock, host_ahead_s
        self.behind_s = 0
        """The whole seconds by which this end's clock is behind the far station's."""
        self.delay_ms: float | None = None
        self.off_ms: float | None = None
        """While the two clocks disagree, about how far this one is ahead."""
        self._delays_ms: list[float] = []
        self._began_ns = self._last_ns = self._patience = 0

    def reading(self, sent_ns: int, here_ns: int) -> None:
        """Takes the time of a reading, and the time on the clock of this end's samples when it came."""
        if sent_ns == self._last_ns:
            return
        self._last_ns = sent_ns
        if not (self.behind_s or self._patience):
            seconds, rest_ms = divmod((here_ns - sent_ns) / 1e6 - _LEAST_MS, 1000)
            if seconds < 0 and rest_ms < _PROMPT_MS:
                self.behind_s, self._delays_ms = -int(seconds), []
        if not 0 <= here_ns - self._began_ns < _WINDOW_NS:
            if len(self._delays_ms) >= _FEWEST:
                # Stalls only add to a delay, so the least is the channel's own.
                least_ms, usual_ms = min(self._delays_ms), median(self._delays_ms)
                wrong = least_ms > _MOST_MS or usual_ms < _LEAST_MS
                self.delay_ms, self.off_ms = (None, least_ms) if wrong else (least_ms, None)
                self.behind_s, self._patience = (0, max(self._patience - 1, 0)) if wrong else (self.behind_s, _PATIENCE)
            self._delays_ms, self._began_ns = [], here_ns
        self._delays_ms.append((here_ns - sent_ns) / 1e6 + 1000 * self.behind_s)

    def problem(self, state: str, host_ahead_ms: float) -> str | None:
        """Completes "the samples ...". The host's clock is not used for location, so it alone clears no mark."""
        if state in _STATES and not (state == "local" and self._shared_clock):
            return _STATES[state]
        if self.off_ms is not None:
            return f"are not synchronised: their clock is {_apart(self.off_ms)} the far station's"
        if self.behind_s:
            return (
                f"have a clock that is {self.behind_s} s behind the far station's. Protection allows for it, but one "
                f"station's times are wrong{_ON_TAI * (self.behind_s == _TAI_S)}"
            )
        if abs(off_ms := host_ahead_ms - 1000 * self._host_ahead_s) > _HOST_MS:
            return f"have a clock that is {_apart(-off_ms)} this host's{_ON_TAI * (round(off_ms / 1000) == _TAI_S)}"
        return None


def shifted(message: PeerMessage, by_s: int) -> PeerMessage:
    if not (by_ns := by_s * 10**9):
        return message
    arrivals = tuple(
        replace(a, time_ns=a.time_ns + by_ns, paired_ns=a.paired_ns and a.paired_ns + by_ns) for a in message.arrivals
    )
    reading = message.reading and replace(message.reading, time_ns=message.reading.time_ns + by_ns)
    phasors = message.phasors and replace(message.phasors, time_ns=message.phasors.time_ns + by_ns)
    return replace(message, arrivals=arrivals, reading=reading, phasors=phasors)


def _apart(ahead_ms: float) -> str:
    return f"about {abs(ahead_ms) / 1e3:.2f} s {'ahead of' if ahead_ms > 0 else 'behind'}"
