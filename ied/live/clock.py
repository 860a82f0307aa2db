"""Judges the clock of a terminal's samples, and measures the delay of its channel. No I/O and no clock of its own.

A reading leaves the far station when its clock shows the reading's time. What this end's clock shows when it arrives
is later by the channel's delay, plus the difference of the clocks. A delay that no channel could have is therefore a
clock that is wrong, at one end or the other. A smaller error cannot be told from a change of route.
"""

from statistics import median

STEP_DOUBT_S = 10
"""How long a clock that was stepped is given to settle."""
_WINDOW_NS, _FEWEST = 500_000_000, 5
_LEAST_MS, _MOST_MS = -5, 400
"""The two merging units' own delays may differ by a few ms."""
_HOST_MS = 500

_STATES = {
    "none": "are not synchronised",
    "local": "are not synchronised: the merging unit follows a local clock",
    "holdover": "are not synchronised: the merging unit's clock is in holdover",
    "stepped": "are not synchronised: their clock was stepped",
}


class ClockWatch:
    def __init__(self) -> None:
        self.delay_ms: float | None = None
        self.off_ms: float | None = None
        """While the two clocks disagree, about how far this one is ahead."""
        self._delays_ms: list[float] = []
        self._began_ns = self._last_ns = 0

    def reading(self, sent_ns: int, here_ns: int) -> None:
        """Takes the time of a reading, and the time on the clock of this end's samples when it came."""
        if sent_ns == self._last_ns:
            return
        self._last_ns = sent_ns
        if not 0 <= here_ns - self._began_ns < _WINDOW_NS:
            if len(self._delays_ms) >= _FEWEST:
                # Stalls only add to a delay, so the least is the channel's own.
                least_ms, usual_ms = min(self._delays_ms), median(self._delays_ms)
                wrong = least_ms > _MOST_MS or usual_ms < _LEAST_MS
                self.delay_ms, self.off_ms = (None, least_ms) if wrong else (least_ms, None)
            self._delays_ms, self._began_ns = [], here_ns
        self._delays_ms.append((here_ns - sent_ns) / 1e6)

    def problem(self, state: str, host_ahead_ms: float) -> str | None:
        """Completes "the samples ...". The host's clock is not used for location, so it alone clears no mark."""
        if state in _STATES:
            return _STATES[state]
        if self.off_ms is not None:
            return f"are not synchronised: their clock is {_apart(self.off_ms)} the far station's"
        if abs(host_ahead_ms) > _HOST_MS:
            return f"have a clock that is {_apart(-host_ahead_ms)} this host's"
        return None


def _apart(ahead_ms: float) -> str:
    return f"about {abs(ahead_ms) / 1e3:.2f} s {'ahead of' if ahead_ms > 0 else 'behind'}"
