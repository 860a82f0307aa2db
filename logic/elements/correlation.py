"""Naidoo's correlation protection (2005, 3.2 and figure 5.25).

The wave that leaves this end at the first front comes back inverted from the fault. The standard function is the
correlation (39) of −S_F, from that front, with S_B; its maximum at τ gives D = v·τ/2 (22). A high resistance lets the
wave through to the far end, so when D is near the line's length, the auxiliary function correlates what came back
then, at t₁, with the earlier S_F, and its maximum at t₂ gives D = v·(t₁ − t₂)/2 (46). That stands if the standard
function has a peak of its own at either wave. At the midpoint, the far end's wave masks the fault's, and is then the
standard function's largest peak.

S_F and S_B are changes over the rise time, not over one sample, which is what lets it work in noise. The template is
the wave that was really reflected here, and a wave larger than the fault could reflect is known to be the far end's,
 so the sign of neither terminal's reflection matters.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from logic.elements.base import Element
from logic.elements.front import Front
from logic.elements.wavefront import DcFront
from logic.events import Shape
from logic.location.correlate import correlate, increments, peak_between
from logic.location.travel import distance_km
from logic.scan import Floats
from logic.sequences.line import State
from logic.sequences.machine import NEVER

if TYPE_CHECKING:
    from logic.context import Context

_LONGER = 1.05
"""How much more than a round trip is searched."""
_NEAR = 0.015
"""Two peaks this close, as a share of the round trip, are the same."""
_HEALTHY_MS = 40
_CLOSE_MS = 1.2
_GONE_PU = 0.25


class Correlation(Element):
    name = "correlation"

    def __init__(self, context: "Context") -> None:
        super().__init__(context)
        self._next = self._correlate

    def timed(self, front: Front) -> None:
        if self.due == NEVER and front.shape is not Shape.REVERSE and not self.context.trips.settling:
            self._start(front)

    def judged(self, front: Front) -> None:
        # A fault soon after a stroke is the one to look at.
        if front.shape is Shape.STEP and not front.echo:
            self._start(front)

    def _start(self, front: Front) -> None:
        wait_ms = 2 * _LONGER * self.context.line.travel_ms + self.settings.template_ms
        self._front, self._next = front, self._correlate
        self.due = max(self.scanner.n + 1, front.middle + self.scanner.samples(wait_ms))

    def look(self) -> None:
        self._next()

    def _correlate(self) -> None:
        scanner, context, settings = self.scanner, self.context, self.settings
        if scanner.state["forward_at"] < self._front.start - scanner.rise:
            return
        front, stride = self._front, scanner.stride
        # The weaker the wave against the noise, the longer the changes that it takes to see its reflection.
        width = round(scanner.rise / stride * min(6, max(0.5, 200 * front.edge_noise / front.edge)) + 0.01)
        lead = 3 * max(width, scanner.rise // stride)
        waves = scanner.waves(front.middle - lead * stride, scanner.n, stride)
        incident, outgoing = (increments(wave, width) for wave in waves)
        per_ms, size = scanner.per_ms / stride, front.level / front.voltage if front.voltage else 1.0
        search = Search(lead + round(settings.template_ms * per_ms), 2 * context.line.travel_ms * per_ms, width, size)
        m = front.measures if isinstance(front, DcFront) else None
        if m and (m.close or max(m.plus_left, m.minus_left) < _GONE_PU):
            # Next to the fault every reflection falls within the template, and the first is the one to take.
            first = correlate(-outgoing[: search.template], incident)[: round(_CLOSE_MS * per_ms) + 2]
            lag = standard = peak_between(first, 1 + int(first[1:].argmax()))
            how = "the standard function, close in"
        else:
            lag, standard, how = locate(incident, outgoing, search, settings.auxiliary_share)
        km, standard_km = (
            distance_km(context.sections, (x / per_ms - context.line.travel_ms) * 1e6) for x in (lag, standard)
        )
        limit_km = settings.zone_share * context.line.length_km
        self._values = {"distance_km": km, "distance_km_limit": limit_km, "standard_km": standard_km}
        if km <= limit_km:
            self._operate({}, f"in the instantaneous zone, by {how}")
        else:
            self.tell("started", f"in the delayed zone, by {how}", **self._values)
            self._next, self.due = self._delayed, scanner.n + scanner.samples(settings.delay_ms) + 1

    def _delayed(self) -> None:
        latched = self.scanner.state["direction"] > 0
        self._operate({"the starter reset within the delay": not latched}, "the starter stayed up through the delay")

    def _operate(self, objections: dict[str, bool], why: str) -> None:
        self.conclude(self._front.start, objections, why, **self._values)
        if len(self._front.poles) == 1 and not any(objections.values()):
            due = self._front.middle + self.scanner.samples(self.settings.second_pole_ms)
            self._next, self.due = self._second_pole, max(due, self.scanner.n + 1)

    def _second_pole(self) -> None:
        """An unbalanced fault on both poles names one. The other then keeps the starter up, and keeps being fed."""
        scanner, context = self.scanner, self.context
        ((k, pole),) = ((k, pole) for k, pole in enumerate("+-") if pole not in self._front.poles)
        count = scanner.samples(_HEALTHY_MS / 4)
        voltages, currents = (x[k] * scanner.polarity[k] for x in scanner.poles(scanner.n - 4 * count + 1, 4, count))
        limit = context.settings.starter.reset_pu * abs(self._front.before[pole])
        peer = context.peer.reading if context.peer_alive else None
        excused = context.excuses(pole) or (peer and pole in peer.excused)
        fed = (
            currents.mean() > context.settings.undervoltage.current_pu
            and context.orders.state(pole) is State.IN_SERVICE
        )
        if voltages.max() < limit and fed and not excused and scanner.state["direction"] > 0:
            context.trips.back_up(self.name, (pole,), self._front.arrival_ns)
            why = f"{pole}: the starter stayed up after the other pole had tripped"
            self.tell("operated", why, voltage_pu=float(voltages.max()), voltage_pu_limit=limit)


class Search(NamedTuple):
    """In samples."""

    template: int
    round_trip: float
    width: int
    """Of the changes."""
    size: float
    """Of the first wave, per unit, which is also the most that the fault can reflect."""


def locate(incident: Floats, outgoing: Floats, search: Search, auxiliary_share: float) -> tuple[float, float, str]:
    """The lag of the fault's reflection, the lag that the standard function alone gives, and how it was chosen."""
    length, round_trip, width, size = search
    near, template = max(2 * width, round(_NEAR * round_trip)), outgoing[:length]
    standard = correlate(-template, incident)[: round(_LONGER * round_trip)] / (template.var() + 1e-30)
    # The first front meets its own reflection here at no lag.
    standard[: 2 * width] = 0
    top = int(standard.argmax())
    lag = peak_between(standard, top)
    inside = np.abs(standard[: max(1, round(round_trip) - near)])
    largest = int(inside.argmax())
    let_through = standard[largest] < 0 or standard[largest] > 1.5 * size
    if top > auxiliary_share * round_trip or let_through:
        last = min(round(round_trip), len(incident) - length)
        auxiliary = np.abs(correlate(incident[last : last + length], outgoing))[:last]
        auxiliary[: 2 * width] = 0
        refracted = int(auxiliary.argmax())
        if let_through and abs(largest - round_trip / 2) <= near:
            return peak_between(inside, largest), lag, "the midpoint check"
        mirror = max(0, round(round_trip) - largest - width)
        answered = standard[mirror : mirror + 2 * width + 1].max() > 0.3 * size
        if let_through and (abs(refracted - largest) <= near or answered):
            return round_trip - peak_between(inside, largest), lag, "the auxiliary function"
        own = max(0, last - refracted - near)
        own += int(standard[own : own + 2 * near + 1].argmax())
        if abs(top - round_trip) <= near and own < top - near and standard[own] > 0.3 * size:
            return peak_between(standard, own), lag, "the auxiliary function"
    return lag, lag, "the standard function"
