"""Double-ended location and tripping (Naidoo 2005, (47)–(51)).

Each end pairs a front of its own with one of the peer's, works out the distance with its own settings, and sends it
back. With D_A ours and D_AB = ℓ − D_B (49) from the peer's, the element operates when

    |D_AB − D_A| ≤ max(ε·D_A, floor) (50)      and      D_A ≤ D_s (51).

As published, (50) cannot fail; here it catches a peer with other settings. Lightning passes both, so the wave must
also have stayed at both ends.
"""

import math
from collections import deque
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from logic.ac.front import too_slow
from logic.elements.base import Element
from logic.elements.front import Front
from logic.events import Arrival, Location, PeerMessage, Shape, Transient
from logic.location.fit import Fit, Fitter
from logic.location.monitor import nearest_tower

if TYPE_CHECKING:
    from logic.context import Context

SENT = 4
"""Arrivals in one message."""

_STAYED = (Shape.STEP, Shape.WEAK)
_WORST_MISFIT = 0.35
_WORST_GAIN = 1.5


@dataclass
class _Own:
    arrival: Arrival
    checked: bool = False
    location: Location | None = None


class DoubleEnded(Element):
    name = "double_ended"

    def __init__(self, context: "Context") -> None:
        super().__init__(context)
        self._fitters = {self._step_ns: Fitter(context.sections, self._step_ns)}
        self._own: deque[_Own] = deque(maxlen=SENT)
        self._tried: set[tuple[int, int]] = set()

    @property
    def _step_ns(self) -> float:
        return self.scanner.stride * self.scanner.period_ns

    @property
    def _apart_ns(self) -> float:
        """The most that one event's two arrivals can differ by."""
        line = self.context.line
        return float(line.travel_ms * (1 + 2 * self.settings.floor_km / line.length_km) * 1e6 + 4 * self._step_ns)

    def blocked(self) -> str | None:
        return self._too_slow() or self.context.channel_trouble()

    def _too_slow(self) -> str | None:
        return too_slow(self.context.rate_hz) if self.context.line.system == "ac" else None

    def judged(self, front: Front) -> None:
        """Takes a front of this end, unless it is only the echo of a pulse. A pulse is the first to make room."""
        if front.shape not in (*_STAYED, Shape.PULSE) or not front.sharp or self._too_slow():
            return
        if not self.context.trips.worth_sending(front.shape):
            return
        echo = self._own and 0 <= front.arrival_ns - self._own[-1].arrival.time_ns < 4 * self._apart_ns
        if echo and front.shape is Shape.PULSE:
            return
        if len(self._own) == SENT:
            stale_ns = front.arrival_ns - self.settings.wait_ms * 1e6
            self._own.remove(min(self._own, key=lambda o: o.arrival.shape in _STAYED and o.arrival.time_ns > stale_ns))
        self._own.append(_Own(front.arrival()))
        self.look()

    def receive(self, message: PeerMessage) -> None:
        if message.arrivals:
            self.look()

    def look(self) -> None:
        """Pairs what can be paired, earliest first, and checks the distances that the peer has sent back."""
        now_ns, peers = self.scanner.now_ns, self.context.peer.arrivals
        fresh = [own for own in self._own if abs(now_ns - own.arrival.time_ns) <= self.settings.wait_ms * 1e6]
        pairs = sorted(
            ((own, peer) for own in fresh for peer in peers if self._may_pair(own.arrival, peer)),
            key=lambda pair: pair[0].arrival.time_ns + pair[1].time_ns,
        )
        self._tried &= {(own.arrival.time_ns, peer.time_ns) for own, peer in pairs}
        fitted = False
        for own, peer in pairs:
            if (key := (own.arrival.time_ns, peer.time_ns)) not in self._tried and not self._placed(own.arrival):
                if fitted:  # One fit at a time, so that no trip waits.
                    self.due = self.scanner.n + self.scanner.bin
                    break
                self._tried.add(key)
                self._pair(own, peer)
                fitted = True
            if own.arrival.paired_ns == peer.time_ns and peer.paired_ns == own.arrival.time_ns and not own.checked:
                self._check(own, peer)
        self.context.send(tuple(own.arrival for own in self._own))

    def _placed(self, arrival: Arrival) -> bool:
        """Whether this front, or one that it may be an echo of, has its pair."""
        return any(
            other.paired_ns is not None
            and (other.shape in _STAYED) == (arrival.shape in _STAYED)
            and 0 <= arrival.time_ns - other.time_ns <= 2 * self._apart_ns
            for other in (own.arrival for own in self._own)
        )

    def _may_pair(self, own: Arrival, peer: Arrival) -> bool:
        return (
            abs(own.time_ns - peer.time_ns) <= self._apart_ns
            and (own.shape in _STAYED) == (peer.shape in _STAYED)
            and (not own.poles or not peer.poles or bool(set(own.poles) & set(peer.poles)))
        )

    def _pair(self, own: _Own, peer: Arrival) -> None:
        context, arrival = self.context, own.arrival
        if not (arrival.timed and peer.timed):
            where = "this end" if not arrival.timed else "the peer"
            self.tell("restrained", f"{where} lacked synchronism or a sample of the front")
            return
        if arrival.step_ns not in self._fitters:
            self._fitters = {arrival.step_ns: Fitter(context.sections, arrival.step_ns)}
        fit = self._fitters[arrival.step_ns].fit(arrival, peer)
        values = fit._asdict() | {"misfit_limit": _WORST_MISFIT}
        if why := self._objection(fit):
            self.tell("restrained", why, **values)
            return
        km = min(max(fit.distance_km, 0.0), context.line.length_km)
        own.arrival = replace(arrival, paired_ns=peer.time_ns, distance_km=km)
        tower = nearest_tower(context.line, context.end, km)
        own.location = Location(
            "double_ended", km, self._uncertainty_km(fit, max(arrival.step_ns, peer.step_ns)), tower
        )
        self.tell("located", "the two fronts fit one event", **values)
        if peer.shape in _STAYED:
            context.trips.locate(arrival.time_ns, own.location, confirmed=False)
        else:
            context.emit(Transient(self.scanner.now_ns, arrival.time_ns, km, max(arrival.incident, key=abs), tower))

    def _uncertainty_km(self, fit: Fit, step_ns: float) -> float:
        line, doubts = self.context.line, self.context.settings.location
        km_per_ns = line.length_km / line.travel_ms / 2e6
        # Within a few samples of an end, the wave and its reflection are hard to tell apart.
        near_end = min(fit.distance_km, line.length_km - fit.distance_km) < 3 * step_ns * km_per_ns
        timing_ns = math.hypot((0.3 if near_end else 0.03) * step_ns, 4 * fit.misfit * step_ns, doubts.clock_us * 1e3)
        return math.hypot(timing_ns * km_per_ns, doubts.line_share * (fit.distance_km - line.length_km / 2))

    def _objection(self, fit: Fit) -> str | None:
        if not (fit.misfit <= _WORST_MISFIT and 1 / _WORST_GAIN <= fit.gain <= _WORST_GAIN):
            return "the two fronts are not of one event"
        if not -self.settings.floor_km <= fit.distance_km <= self.context.line.length_km + self.settings.floor_km:
            return "the two times give a place that is not on the line"
        return None

    def _check(self, own: _Own, peer: Arrival) -> None:
        own.checked = True
        assert own.location is not None
        km, settings, trips = own.location.km, self.settings, self.context.trips
        apart_km = abs(self.context.line.length_km - (peer.distance_km or 0.0) - km)
        tolerance_km = max(settings.tolerance * km, settings.floor_km)
        agreed, poles = peer.distance_km is not None and apart_km <= tolerance_km, own.arrival.poles or peer.poles
        objections = {
            "the peer's distance differs: check that both ends have the same line file": not agreed,
            "the place is beyond the reach": km > settings.reach_km,
            "the wave did not stay": peer.shape not in _STAYED,
            "on AC it only locates, and leaves the trip to the differential": self.context.line.system == "ac",
        }
        why = next((why for why, holds in objections.items() if holds), None)
        if not why and poles and self.scanner.armed:
            trips.operate(self.name, own.arrival.time_ns, poles)
        if peer.shape in _STAYED:
            trips.locate(own.arrival.time_ns, own.location, confirmed=agreed)
        values = {"distance_km": km, "distance_km_limit": settings.reach_km}
        values |= {"apart_km": apart_km, "apart_km_limit": tolerance_km}
        self.tell("restrained" if why else "operated", why or "both ends agree", **values)
