"""Double-ended location and tripping (Naidoo 2005, (47)–(51)).

Each end pairs a front of its own with one of the peer's, works out the distance with its own settings, and sends it
back. With D_A ours and D_AB = ℓ − D_B (49) from the peer's, the element operates when

    |D_AB − D_A| ≤ max(ε·D_A, floor) (50)      and      D_A ≤ D_s (51).

As published, (50) cannot fail; here it catches a peer with other settings. Lightning passes both, so the wave must
also have stayed at both ends.
"""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

from logic.events import Arrival, Finding, Poles, Shape
from logic.line.model import EndName, Line
from logic.location.fit import Fit, Fitter
from logic.settings import DoubleEndedSettings

NAME = "double_ended"
SENT = 4
"""Arrivals in one message."""

_STAYED = (Shape.STEP, Shape.WEAK)
_WORST_MISFIT = 0.35
_WORST_GAIN = 1.5


class Located(NamedTuple):
    """A pair of fronts, once when it is found and again when the peer's distance has been checked."""

    arrival_ns: int
    poles: Poles
    distance_km: float
    stayed: bool
    confirmed: bool
    finding: Finding


@dataclass
class _Own:
    arrival: Arrival
    checked: bool = False


class DoubleEnded:
    def __init__(self, line: Line, end: EndName, settings: DoubleEndedSettings, step_ns: float) -> None:
        self._line, self._settings = line, settings
        self._fitter = Fitter(line.sections_from(end), step_ns)
        slowest = min(section.aerial.km_per_ms for section in line.sections)
        self._apart_ns = (line.travel_ms + 2 * settings.floor_km / slowest) * 1e6 + 4 * step_ns
        self._own: deque[_Own] = deque(maxlen=SENT)
        self._peer: tuple[Arrival, ...] = ()
        self._tried: set[tuple[int, int]] = set()

    @property
    def arrivals(self) -> tuple[Arrival, ...]:
        return tuple(own.arrival for own in self._own)

    def add(self, arrival: Arrival) -> bool:
        """Takes a front of this end, unless it is only the echo of a pulse. A pulse is the first to make room."""
        echo = self._own and 0 <= arrival.time_ns - self._own[-1].arrival.time_ns < 4 * self._apart_ns
        if echo and arrival.shape is Shape.PULSE:
            return False
        if len(self._own) == SENT:
            stale_ns = arrival.time_ns - self._settings.wait_ms * 1e6
            self._own.remove(min(self._own, key=lambda o: o.arrival.shape in _STAYED and o.arrival.time_ns > stale_ns))
        self._own.append(_Own(arrival))
        return True

    def receive(self, arrivals: tuple[Arrival, ...]) -> None:
        self._peer = arrivals

    def work(self, now_ns: int) -> Iterator[Located | Finding]:
        """Pairs what can be paired, earliest first, and checks the distances that the peer has sent back."""
        fresh = [own for own in self._own if abs(now_ns - own.arrival.time_ns) <= self._settings.wait_ms * 1e6]
        pairs = sorted(
            ((own, peer) for own in fresh for peer in self._peer if self._may_pair(own.arrival, peer)),
            key=lambda pair: pair[0].arrival.time_ns + pair[1].time_ns,
        )
        tried, self._tried = self._tried, {(own.arrival.time_ns, peer.time_ns) for own, peer in pairs}
        for own, peer in pairs:
            if (own.arrival.time_ns, peer.time_ns) not in tried and not self._placed(own.arrival):
                yield self._pair(own, peer, now_ns)
            if own.arrival.paired_ns == peer.time_ns and peer.paired_ns == own.arrival.time_ns and not own.checked:
                yield self._check(own, peer, now_ns)

    def _placed(self, arrival: Arrival) -> bool:
        """Whether this front, or one that it may be an echo of, has its pair."""
        return any(
            other.paired_ns is not None
            and (other.shape in _STAYED) == (arrival.shape in _STAYED)
            and 0 <= arrival.time_ns - other.time_ns <= 2 * self._apart_ns
            for other in self.arrivals
        )

    def _may_pair(self, own: Arrival, peer: Arrival) -> bool:
        return (
            abs(own.time_ns - peer.time_ns) <= self._apart_ns
            and (own.shape in _STAYED) == (peer.shape in _STAYED)
            and (not own.poles or not peer.poles or bool(set(own.poles) & set(peer.poles)))
        )

    def _pair(self, own: _Own, peer: Arrival, now_ns: int) -> Located | Finding:
        if not (own.arrival.timed and peer.timed):
            where = "this end" if not own.arrival.timed else "the peer"
            return Finding(now_ns, NAME, "restrained", f"{where} lacked synchronism or a sample of the front")
        fit = self._fitter.fit(own.arrival, peer)
        if why := self._objection(fit):
            return Finding(now_ns, NAME, "restrained", why, fit._asdict())
        km = min(max(fit.distance_km, 0.0), self._line.length_km)
        own.arrival = replace(own.arrival, paired_ns=peer.time_ns, distance_km=km)
        finding = Finding(now_ns, NAME, "located", "the two fronts fit one event", fit._asdict())
        return Located(own.arrival.time_ns, own.arrival.poles or peer.poles, km, peer.shape in _STAYED, False, finding)

    def _objection(self, fit: Fit) -> str | None:
        if fit.misfit > _WORST_MISFIT or not 1 / _WORST_GAIN <= fit.gain <= _WORST_GAIN:
            return "the two fronts are not of one event"
        if not -self._settings.floor_km <= fit.distance_km <= self._line.length_km + self._settings.floor_km:
            return "the two times give a place that is not on the line"
        return None

    def _check(self, own: _Own, peer: Arrival, now_ns: int) -> Located:
        own.checked = True
        km, settings, stayed = own.arrival.distance_km, self._settings, peer.shape in _STAYED
        assert km is not None
        by_peer_km = self._line.length_km - (peer.distance_km or 0.0)
        tolerance_km = max(settings.tolerance * km, settings.floor_km)
        agreed = peer.distance_km is not None and abs(by_peer_km - km) <= tolerance_km
        objections = {
            "the peer's distance differs: check that both ends have the same line file": not agreed,
            "the place is beyond the reach": km > settings.reach_km,
            "the wave did not stay": not stayed,
        }
        why = next((why for why, holds in objections.items() if holds), None)
        values = {"distance_km": km, "by_peer_km": by_peer_km, "tolerance_km": tolerance_km}
        finding = Finding(now_ns, NAME, "restrained" if why else "operated", why or "both ends agree", values)
        return Located(own.arrival.time_ns, own.arrival.poles or peer.poles, km, stayed, agreed, finding)
