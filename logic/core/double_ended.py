"""Double-ended location and tripping (Naidoo 2005, (47)–(51)).

Each end pairs a front of its own with one of the peer's, works out the distance with its own settings, and sends it
back. With D_A ours and D_AB = ℓ − D_B (49) from the peer's, the element operates when

    |D_AB − D_A| ≤ max(ε·D_A, floor) (50)      and      D_A ≤ D_s (51).

As published, (50) cannot fail; here it catches a peer with other settings. Lightning passes both, so the wave must
also have stayed at both ends.
"""

import math
from bisect import bisect
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import accumulate, product
from typing import Any, ClassVar

from pydantic import Field

from logic.core.element import Basis, Element, ElementSettings, Front, setting
from logic.core.results import Analysis, FaultData, Result, Results, ToPeer, WaveTrip
from logic.core.settings import front_times
from logic.core.terminal import Terminal
from logic.events import Arrival, Location, PeerMessage, Shape, Transient
from logic.line.model import other_end
from logic.line.zones import LIGHT_KM_PER_S
from logic.location.bands import guessed_s, unlike_s
from logic.location.fit import Fit, Fitter
from logic.location.monitor import nearest_tower
from logic.location.twin import mode_spread

SENT = 4
"""Arrivals in one message."""

_LATEST_FIT_MS = 2500
"""Live, each end's fit may be this late, and a front that has its pair must still be checked against the peer's."""
_STAYED = (Shape.STEP, Shape.WEAK)
_WORST_MISFIT, _WORST_GAIN = 0.35, 1.5
"""Two views of one event differ by less, even with unlike sensors and a rough line file. Found by trial."""
_FLOOR_KM, _FLOOR_SHARE, _FLOOR_SAMPLES, _MOST_FLOOR_KM = 2.0, 0.002, 0.25, 200
"""The two ends may differ by a few spans, by what the line's length is known to, or by a quarter of a sample."""
_TIMING_STEPS, _ECHO_CROSSINGS = 4, 4
"""The points by which a first time stamp may be out, and the crossings of the line after which a pulse has faded."""
_NEAR_END_STEPS, _NEAR_END_DOUBT, _DOUBT = 3, 0.3, 0.04
"""The doubt of the fitted time in points: within three of an end, and elsewhere. Found by trial."""
_MISFIT_RISES = 4
"""A sensor that is slower or later than stated bends a front as it delays it: by up to so many rise times for each unit
of misfit. Found by trial."""
_UNKNOWN_GEOMETRY_SHARE = 0.001
"""A front's speed depends on how the line spreads it. With no geometry, that is known to this share. Found by trial."""
_JUNCTION_DOUBT = 0.1
"""What a junction of overhead line and cable adds to that doubt, in points. Found by trial."""
_BAND_DOUBT = 0.02
"""The share of the difference between the sensors' bands, as a lag, that the fit leaves in. Found by trial."""


@dataclass
class _Own:
    arrival: Arrival
    in_doubt: bool = False
    checked: bool = False
    location: Location | None = None


class DoubleEnded(Element):
    never_trips: ClassVar[str] = ""
    """Why it only locates, if it does."""

    class Settings(ElementSettings):
        tolerance: float = setting(0.01, 0, 0.2, "share of the distance by which the two ends' results may differ")
        floor_km: float = setting(
            None, 0.1, _MOST_FLOOR_KM, "least tolerance between the two ends' distances, and past an end"
        )
        reach_km: float = Field(gt=0, le=50_000, description="the furthest place that trips")
        sensitivity: float = setting(0.5, 0.1, 1, "share of front.pickup_pu that two ends trip on")
        wait_ms: float = setting(500, 10, 5000, "how long an arrival waits for the peer's")

    @classmethod
    def derive(cls, basis: Basis) -> dict[str, Any]:
        length_km = basis.line.length_km
        floor_km = max(_FLOOR_KM, _FLOOR_SHARE * length_km, _FLOOR_SAMPLES * LIGHT_KM_PER_S / basis.rate_hz)
        return {"floor_km": min(_MOST_FLOOR_KM, floor_km), "reach_km": length_km + floor_km}

    def __init__(self, terminal: Terminal) -> None:
        super().__init__(terminal)
        self._rate_hz = 1e3 * self.history.per_ms
        self._ends = self.line.end(terminal.end), self.line.end(other_end(terminal.end))
        self._fitters = {self._step_ns: Fitter.shared(terminal.sections, self._step_ns, self._ends, self._rate_hz)}
        self._mixed = len({section.kind for section in terminal.sections}) > 1
        guessed = not all(section.has_geometry for section in terminal.sections)
        self._speed_share = math.hypot(mode_spread(terminal.sections).ahead, _UNKNOWN_GEOMETRY_SHARE * guessed)
        self._rise_ns = 1e3 * max(front_times(self.line, end, self._rate_hz)[0] for end in ("A", "B"))
        self._own: deque[_Own] = deque(maxlen=SENT)
        self._ramps: deque[Arrival] = deque(maxlen=SENT)
        """Fronts that were too blunt to send, until they have been tried against a step of the peer's."""
        self._tried: set[tuple[int, int]] = set()
        self._fitting = False
        """It has asked for a fit. The next is asked for only if that one pairs nothing."""
        self._heard: tuple[Arrival, ...] = ()

    @property
    def _step_ns(self) -> float:
        return float(self.history.stride * self.history.period_ns)

    @property
    def _apart_ns(self) -> float:
        """The most that one event's two arrivals can differ by."""
        line = self.line
        return float(
            line.travel_ms * (1 + 2 * self.settings.floor_km / line.length_km) * 1e6 + _TIMING_STEPS * self._step_ns
        )

    def blocked(self) -> str | None:
        return self.terminal.channel.trouble()

    def reset(self) -> None:
        self._fitting, self._heard = False, ()  # An element that has failed, or is out of service, gets no answer.

    def on_verdict(self, front: Front) -> Results:
        """Takes a front of this end, unless it is only the echo of a pulse. A pulse is the first to make room."""
        if front.shape is Shape.RAMP and front.sharp and not front.echo and self._mixed:
            self._ramps.append(front.arrival())
            return self._match()
        if not front.for_peer:
            return None
        echo = self._own and 0 <= front.arrival_ns - self._own[-1].arrival.time_ns < _ECHO_CROSSINGS * self._apart_ns
        if echo and front.shape is Shape.PULSE:
            return None
        if len(self._own) == SENT:
            stale_ns = front.arrival_ns - self.settings.wait_ms * 1e6
            self._own.remove(min(self._own, key=lambda o: o.arrival.shape in _STAYED and o.arrival.time_ns > stale_ns))
        self._own.append(_Own(front.arrival(), front.in_doubt))
        return self._match()

    def on_message(self, message: PeerMessage) -> Results:
        heard, self._heard = self._heard, message.arrivals
        return self._match() if message.arrivals and message.arrivals != heard else None

    def _match(self) -> Iterator[Result]:
        """Pairs what can be paired, earliest first, and checks the distances that the peer has sent back."""
        now_ns, peers = self.history.now_ns, self.terminal.channel.message.arrivals
        yield from self._adopt_ramp(peers)
        fresh = [own for own in self._own if abs(now_ns - own.arrival.time_ns) <= self._waits_ms(own) * 1e6]
        pairs = sorted(
            ((own, peer) for own in fresh for peer in peers if self._may_pair(own.arrival, peer)),
            key=lambda pair: pair[0].arrival.time_ns + pair[1].time_ns,
        )
        self._tried &= {(own.arrival.time_ns, peer.time_ns) for own, peer in pairs}
        for own, peer in pairs:
            key = own.arrival.time_ns, peer.time_ns
            if key not in self._tried and not self._fitting and not self._placed(own.arrival):
                self._tried.add(key)
                if own.arrival.timed and peer.timed:
                    yield self._ask(own.arrival, peer, partial(self._pair, own, peer))
                else:
                    where = "this end" if not own.arrival.timed else "the peer"
                    yield self.restrain(f"{where} lacked synchronism or a sample of the front")
            if own.arrival.paired_ns == peer.time_ns and peer.paired_ns == own.arrival.time_ns and not own.checked:
                yield from self._check(own, peer)
        yield ToPeer(tuple(own.arrival for own in self._own))

    def _waits_ms(self, own: _Own) -> float:
        return float(self.settings.wait_ms + _LATEST_FIT_MS * (own.location is not None))

    def _ask(self, own: Arrival, peer: Arrival, take: Callable[[Fit], Iterator[Result] | None]) -> Analysis:
        def fitted(fit: Fit) -> Iterator[Result]:
            self._fitting = False
            yield from take(fit) or ()
            yield from self._match()

        self._fitting = True
        return Analysis(self._fit(own, peer), fitted)

    def _adopt_ramp(self, peers: tuple[Arrival, ...]) -> Iterator[Result]:
        """A fault near a junction rings against it, so that beyond the cable its front climbs like a ramp.

        A ramp that fits a step of the peer's is that fault's front, and is sent as a weak one.
        """
        for ramp, peer in product(self._ramps, peers):
            weak = replace(ramp, shape=Shape.WEAK, poles=peer.poles)
            unpaired = peer.shape is Shape.STEP and peer.paired_ns is None and not self._placed(weak)
            if unpaired and weak.timed and peer.timed and not self._fitting and self._may_pair(weak, peer):
                self._ramps.remove(ramp)
                yield self._ask(weak, peer, partial(self._adopt, weak))
                return

    def _adopt(self, weak: Arrival, fit: Fit) -> None:
        if not self._restraint(fit):
            self._ramps.clear()
            self._own.append(_Own(weak))

    def _fitter(self, step_ns: float) -> Fitter:
        if step_ns not in self._fitters:
            self._fitters = {step_ns: Fitter.shared(self.terminal.sections, step_ns, self._ends, self._rate_hz)}
        return self._fitters[step_ns]

    def _fit(self, own: Arrival, peer: Arrival) -> Callable[[], Fit]:
        return partial(self._fitter(own.step_ns).fit, own, peer)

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

    def _pair(self, own: _Own, peer: Arrival, fit: Fit) -> Iterator[Result]:
        terminal, arrival = self.terminal, own.arrival
        values = fit._asdict() | {"misfit_limit": _WORST_MISFIT}
        if why := self._restraint(fit):
            yield self.restrain(why, **values)
            return
        km = min(max(fit.distance_km, 0.0), self.line.length_km)
        own.arrival = replace(arrival, paired_ns=peer.time_ns, distance_km=km)
        tower = nearest_tower(self.line, terminal.end, km)
        own.location = Location(
            "double_ended", km, self._uncertainty_km(fit, max(arrival.step_ns, peer.step_ns)), tower
        )
        yield self.report("located", "the two fronts fit one event", None, **values)
        if peer.shape in _STAYED:
            yield FaultData(arrival.time_ns, own.location, {"confirmed": False})
        else:
            yield Transient(self.history.now_ns, arrival.time_ns, km, max(arrival.incident, key=abs), tower)

    def _uncertainty_km(self, fit: Fit, step_ns: float) -> float:
        line, doubts = self.line, self.terminal.settings.location
        ends_km = list(accumulate(section.length_km for section in self.terminal.sections[:-1]))
        km_per_ns = self.terminal.sections[bisect(ends_km, fit.distance_km)].aerial.km_per_ms / 2e6
        # Within a few samples of an end, the wave and its reflection are hard to tell apart.
        near_end = min(fit.distance_km, line.length_km - fit.distance_km) < _NEAR_END_STEPS * step_ns * km_per_ns
        timing_ns = math.hypot(
            (_NEAR_END_DOUBT if near_end else _DOUBT) * step_ns,
            _MISFIT_RISES * fit.misfit * max(self._rise_ns, step_ns),
            doubts.clock_us * 1e3,
            _BAND_DOUBT * unlike_s(self._ends) * 1e9,
            guessed_s(self._ends, self._rate_hz) * 1e9,
            _JUNCTION_DOUBT * step_ns * self._mixed,
        )
        share = math.hypot(doubts.line_share, self._speed_share)
        return math.hypot(timing_ns * km_per_ns, share * (fit.distance_km - line.length_km / 2))

    def _restraint(self, fit: Fit) -> str | None:
        if not (fit.misfit <= _WORST_MISFIT and 1 / _WORST_GAIN <= fit.gain <= _WORST_GAIN):
            return "the two fronts are not of one event"
        if not -self.settings.floor_km <= fit.distance_km <= self.line.length_km + self.settings.floor_km:
            return "the two times give a place that is not on the line"
        return None

    def _check(self, own: _Own, peer: Arrival) -> Iterator[Result]:
        own.checked = True
        assert own.location is not None
        km, settings = own.location.km, self.settings
        apart_km = abs(self.line.length_km - (peer.distance_km or 0.0) - km)
        tolerance_km = max(settings.tolerance * km, settings.floor_km)
        agreed, poles = peer.distance_km is not None and apart_km <= tolerance_km, own.arrival.poles or peer.poles
        neither_sure = Shape.STEP not in (own.arrival.shape, peer.shape)
        restraints = {
            "the peer's distance differs: check that both ends have the same line file": not agreed,
            "the place is beyond the reach": km > settings.reach_km,
            "the wave did not stay": peer.shape not in _STAYED,
            "strokes, or a fault on another bipole, could have made it": own.in_doubt and neither_sure,
            self.never_trips: bool(self.never_trips),
        }
        why = next((why for why, holds in restraints.items() if holds), None)
        if not why and poles and self.history.armed:
            yield WaveTrip(own.arrival.time_ns, poles)
        if peer.shape in _STAYED:
            yield FaultData(own.arrival.time_ns, own.location, {"confirmed": agreed})
        values = {"distance_km": km, "distance_km_limit": settings.reach_km}
        values |= {"apart_km": apart_km, "apart_km_limit": tolerance_km}
        yield self.report("restrained" if why else "operated", why or "both ends agree", None, **values)
