"""Location by impedance: it gathers the phasors of each disturbance, tells the peer, and places those that are faults.

A place by waves that is more exact stands, unless the phasors rule it out, as they do after a clock has jumped.
"""

from bisect import bisect
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

from logic.ac.fault_phasors import Gatherer
from logic.ac.history import AcHistory
from logic.core.element import Element
from logic.core.kernels import STARTED
from logic.core.results import Analysis, FaultData, Result, Results, ToPeer
from logic.core.terminal import Terminal
from logic.events import FaultPhasors, Location, Method, PeerMessage
from logic.location.impedance import ImpedanceLocator, Place
from logic.location.monitor import nearest_tower
from logic.sequences.machine import NEVER

_WAIT = -1
"""A pause that is for news, not for time."""
_POLL_MS, _PATIENCE_MS = 25, 5000
"""How often it asks whether the disturbance has become a fault, and for how long: past the slowest stage."""
_HEARD_MS = 250
"""The peer's phasors of the same disturbance come within this of its start here."""
_RULED_OUT = {"double_ended": 3.0, "single_ended": 1.0}
"""Times the uncertainty. One end's waves are far likelier to be wrong: a capacitor voltage transformer blurs them."""
_VAGUE_SHARE = 0.1
"""Of the line. Phasors that leave more doubt, as a saturated core's do, overrule no two fronts."""
_RIVAL_SHARE = 0.05
"""Of the line. Where one end's two places are further apart than this, either may be right, and both are given."""


class AcLocator(Element):
    name = "impedance_location"
    history: AcHistory

    def __init__(self, terminal: Terminal) -> None:
        super().__init__(terminal)
        self._locator = ImpedanceLocator.shared(self.line.model_copy(update={"towers": ()}), terminal.end)
        self._next: Gatherer | None = None
        """Of a disturbance that is yet to be seen to have begun on a sound line."""
        self._own: Gatherer | None = None
        self._peer: FaultPhasors | None = None
        self._work: Iterator[int | Result] = iter(())
        self._work_due = NEVER
        self._heard_ns, self._ended = 0, False

    def reset(self) -> None:
        self.due, self._next = self._work_due, None
        if self._own:
            self._own.done = True

    def on_detection(self, why: int) -> None:
        if why & STARTED and not self._next and not (self._own and not self._own.done):
            self._next = Gatherer(self.history)
            self.due = min(self.due, self._next.due)

    def on_message(self, message: PeerMessage) -> Results:
        if not message.phasors or (message.phasors == self._peer and not self._ended):
            return None
        self._peer, self._heard_ns = message.phasors, self.history.now_ns
        return self.on_end() if self._ended else None

    def on_end(self) -> Iterator[Result]:
        """On the phasors that there are."""
        self._ended, self.due = True, NEVER
        if self._own:
            self._own.done = True
        for step in self._work:
            if step == _WAIT:
                break
            if not isinstance(step, int):
                yield step

    def on_due(self) -> Iterator[Result]:
        n = self.history.n
        if (later := self._next) and later.due <= n:
            self._next, waiting = None, self._work_due != NEVER and self._own
            if later.from_sound_line() and not (waiting and later.continues(waiting)):
                self._own, self._work, self._work_due = later, self._locate(later), n
        if self._work_due <= n:
            self._work_due = NEVER
            for step in self._work:
                if isinstance(step, int):
                    self._work_due = min(NEVER, n + (self.history.samples(_POLL_MS) if step == _WAIT else max(1, step)))
                    break
                yield step
        self.due = min(self._work_due, self._next.due if self._next else NEVER)

    def _locate(self, gatherer: Gatherer) -> Iterator[int | Result]:
        """A number asks for a pause of so many samples. The record's end cuts any short."""
        history = self.history
        while not gatherer.done:
            gatherer.look()
            yield 0 if gatherer.done else gatherer.due - history.n
        if not (own := gatherer.best):
            return
        yield ToPeer(phasors=own)
        # A delayed stage may count its fault from any time since.
        times_ns = range(own.time_ns, own.time_ns + _PATIENCE_MS * 10**6, _POLL_MS * 10**6)
        while not (found := list(filter(self.terminal.fault_of, times_ns[: bisect(times_ns, history.now_ns)]))):
            if history.now_ns > times_ns.stop:
                return
            yield _WAIT
        yield Analysis(partial(self._locator.by_one_end, own), partial(self._place, "single_ended", found[0]))
        # The clocks may be anything apart, so the peer's belong to this disturbance by when they were heard.
        while not (self._peer and (self._ended or 0 <= self._heard_ns - own.time_ns <= _HEARD_MS * 1e6)):
            yield _WAIT if self._ended or history.now_ns - own.time_ns <= _HEARD_MS * 1e6 else NEVER
        yield Analysis(
            partial(self._locator.by_both_ends, own, self._peer), partial(self._place, "double_ended", found[0])
        )

    def _place(self, method: Method, fault_ns: int, place: Place | str) -> Iterator[Result]:
        ends = "both ends" if method == "double_ended" else "this end"
        if isinstance(place, str):
            yield self.restrain(f"by {ends}, {place}")
            return
        fault, km = self.terminal.fault_of(fault_ns), place.kms[0]
        by_waves = next((p for p in fault.locations if (p.method, p.by) == (method, "waves")), None) if fault else None
        why, values = f"by the impedance from {ends}", {"distance_km": km, "uncertainty_km": place.doubt_km}
        if by_waves and by_waves.uncertainty_km < place.doubt_km:
            apart_km = min(abs(by_waves.km - each) for each in place.kms)
            vague = method == "double_ended" and place.doubt_km > _VAGUE_SHARE * self.line.length_km
            if vague or apart_km <= _RULED_OUT[method] * (place.doubt_km + by_waves.uncertainty_km):
                rival = apart_km > max(by_waves.uncertainty_km, _RIVAL_SHARE * self.line.length_km)
                if rival and method == "single_ended":
                    yield FaultData(fault_ns, replace(by_waves, candidates=((by_waves.km, 0.5), (km, 0.5))))
                yield self.report("located", f"{why}, which allows the waves' place", None, **values)
                return
            why += f", which rules out the waves' {by_waves.km:.1f} km"
        candidates = tuple((each, 1 / len(place.kms)) for each in place.kms) if len(place.kms) > 1 else ()
        tower = nearest_tower(self.line, self.terminal.end, km)
        more = {} if place.ohm is None else {"resistance_ohm": round(place.ohm, 1)}
        yield FaultData(fault_ns, Location(method, km, place.doubt_km, tower, candidates, "impedance"), more)
        yield self.report("located", why, None, **values)
