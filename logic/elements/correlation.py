"""Naidoo's correlation protection (2005, 3.2 and figure 5.25).

The wave that leaves this end at the first front comes back inverted from the fault. The standard function is the
correlation (39) of −S_F, from that front, with S_B; its maximum at τ gives D = v·τ/2 (22). A high resistance lets the
wave through to the far end, so when D is near the line's length, the auxiliary function correlates what came back
then, at t₁, with the earlier S_F, and its maximum at t₂ gives D = v·(t₁ − t₂)/2 (46). That stands if the standard
function has a maximum of its own there. At the midpoint, the far end's wave masks the fault's: both show it there.

S_F and S_B are changes over the rise time, not over one sample, which is what lets it work in noise. The template is
the wave that was really reflected here, and (46) goes by size, so the sign of neither terminal's reflection matters.
"""

from typing import TYPE_CHECKING

import numpy as np

from logic.elements.base import Element
from logic.elements.wavefront import Front
from logic.events import Shape
from logic.location.correlate import correlate, increments, peak_between
from logic.location.travel import distance_km
from logic.scan import NEVER, Floats
from logic.sequences.restart import State

if TYPE_CHECKING:
    from logic.context import Context

_LONGER = 1.05
"""How much more than a round trip is searched."""
_NEAR = 0.015
"""Two peaks this close, as a share of the round trip, are the same."""
_HEALTHY_MS = 40


class Correlation(Element):
    name = "correlation"

    def __init__(self, context: "Context") -> None:
        super().__init__(context)
        self._next = self._correlate

    def timed(self, front: Front) -> None:
        if self.due == NEVER and front.shape is not Shape.REVERSE and not self.context.trips.settling:
            wait_ms = 2 * _LONGER * self.context.line.travel_ms + self.settings.template_ms
            self._front, self._next, self.due = front, self._correlate, front.middle + self.scanner.samples(wait_ms)

    def judged(self, front: Front) -> None:
        # A fault soon after a stroke is the one to look at.
        if front.shape is Shape.STEP and not front.echo and (self.due == NEVER or self._front is not front):
            wait_ms = 2 * _LONGER * self.context.line.travel_ms + self.settings.template_ms
            self._front, self._next = front, self._correlate
            self.due = max(self.scanner.n + 1, front.middle + self.scanner.samples(wait_ms))

    def look(self) -> None:
        self._next()

    def _correlate(self) -> None:
        scanner, context, settings = self.scanner, self.context, self.settings
        if scanner.state["forward_at"] < self._front.start - scanner.rise:
            return
        lead = 3 * scanner.rise
        incident, outgoing = (
            increments(wave, max(1, scanner.rise // scanner.stride // 2))
            for wave in scanner.waves(self._front.middle - lead, scanner.n, scanner.stride)
        )
        per_ms = scanner.per_ms / scanner.stride
        lag, standard, how = locate(
            incident, outgoing, lead // scanner.stride, round(settings.template_ms * per_ms),
            2 * context.line.travel_ms * per_ms, settings.auxiliary_share,
        )  # fmt: skip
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
        excused = pole in context.plant.blocked or (peer and pole in peer.excused)
        fed = (
            currents.mean() > context.settings.undervoltage.current_pu and context.trips.state(pole) is State.IN_SERVICE
        )
        if voltages.max() < limit and fed and not excused and scanner.state["direction"] > 0:
            context.trips.back_up(self.name, (pole,), self._front.arrival_ns)
            why = f"{pole}: the starter stayed up after the other pole had tripped"
            self.tell("operated", why, voltage_pu=float(voltages.max()), voltage_pu_limit=limit)


def locate(
    incident: Floats, outgoing: Floats, front: int, length: int, round_trip: float, auxiliary_share: float
) -> tuple[float, float, str]:
    """The lag of the fault's reflection, the lag that the standard function alone gives, and how it was chosen.

    The first front is at `front`, and the template runs on for `length`.
    """
    length, near = front + length, max(2, round(_NEAR * round_trip))
    standard = correlate(-outgoing[:length], incident)[: round(_LONGER * round_trip)]
    # The first front itself, which meets its own reflection at no lag, is not a reflection from the fault.
    skip = max(1, front // 2)
    standard[:skip] = 0
    top = int(standard.argmax())
    lag = peak_between(standard, top)
    trough = int(standard.argmin())
    if top > auxiliary_share * round_trip or standard[top] < -0.5 * standard[trough]:
        # What has run the line twice has been reflected once more than the template, with either sign.
        whole = round(round_trip) - near + int(np.abs(standard[round(round_trip) - near :]).argmax())
        last = top if top > auxiliary_share * round_trip else whole
        auxiliary = np.abs(correlate(incident[last : last + length], outgoing))[:last]
        auxiliary[:skip] = 0
        other = last - int(auxiliary.argmax())
        if abs(other - round_trip / 2) <= near and abs(trough - round_trip / 2) <= near:
            return peak_between(-standard, trough), lag, "the midpoint check"
        begin = max(skip, other - near)
        nearby = begin + int(standard[begin : other + near + 1].argmax()) if begin <= other + near else 0
        if abs(top - round_trip) <= near and nearby < top - near and standard[nearby] > 4 * np.median(np.abs(standard)):
            return peak_between(standard, nearby), lag, "the auxiliary function"
    return lag, lag, "the standard function"
