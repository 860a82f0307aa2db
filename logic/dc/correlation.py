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

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from logic.core.element import Basis, Element, ElementSettings, Front, setting
from logic.core.results import Analysis, BackUpTrip, Results
from logic.core.terminal import Terminal
from logic.dc.front import DcFront
from logic.dc.history import DcHistory
from logic.dc.readings import converter_blocked
from logic.dc.settings import lcc_mode
from logic.dc.verdict import COLLAPSED
from logic.events import Shape
from logic.line.arrays import Floats
from logic.location.correlate import correlate, increments, peak_between
from logic.location.travel import distance_km
from logic.sequences.line import State
from logic.sequences.machine import NEVER

# A number below that gives no other source was found by trial.
_LONGER = 1.05
"""How much more than a round trip is searched."""
_NEAR = 0.015
"""Two peaks this close, as a share of the round trip, are the same."""
_TEMPLATE_TRAVELS, _LONGEST_TEMPLATE_MS = 0.25, 20
"""The template lasts this share of the line's travel time, up to a limit."""
_HEALTHY_MS, _HEALTHY_PARTS = 40, 4
"""The second pole is judged over this long, in so many means. It is back if any of them is."""
_CLOSE_MS = 1.2
"""How far the first reflection of a close fault is looked for."""
_CLEAR_EDGE, _LEAST_RISES, _MOST_RISES = 200, 0.5, 6
"""An edge of so many times its noise takes changes over one rise time, and others in proportion, within bounds."""
_ROUND_UP = 0.01
"""So that a width of exactly a half rounds up, and is never zero."""
_LEAD_WIDTHS = 3
"""The template begins so many of those changes before the front."""
_MOST_REFLECTED, _LEAST_REFLECTED = 1.5, 0.3
"""A peak between these multiples of the first wave may be the fault's own reflection."""


class Correlation(Element):
    history: DcHistory

    class Settings(ElementSettings):
        template_ms: float = setting(None, 0.2, _LONGEST_TEMPLATE_MS, "length of the outgoing wave that is looked for")
        auxiliary_share: float = setting(0.8, 0.5, 1, "share of the line past which the auxiliary function is tried")
        zone_share: float = setting(0.85, 0.1, 1, "reach of the instantaneous zone, as a share of the line")
        delay_ms: float = setting(60, 0, 1000, "delay for the rest, with the starter latched")
        second_pole_ms: float = setting(120, 50, 1000, "after one pole trips, the other must be back by then")

    @classmethod
    def derive(cls, basis: Basis) -> dict[str, Any]:
        template_ms = max(basis.front.hold_ms, _TEMPLATE_TRAVELS * basis.line.travel_ms)
        return {"mode": lcc_mode(basis.line, overhead_only=True), "template_ms": min(_LONGEST_TEMPLATE_MS, template_ms)}

    @property
    def window_ms(self) -> float:
        return float(self.settings.template_ms)

    def __init__(self, terminal: Terminal) -> None:
        super().__init__(terminal)
        self._next: Callable[[], Results] = self._correlate
        self._asked_at: int | None = None
        """The sample at which it asked for a correlation that has not come yet."""

    def reset(self) -> None:
        self.due, self._asked_at = NEVER, None

    def on_timed(self, front: Front) -> None:
        idle = self.due == NEVER and self._asked_at is None
        if idle and front.shape is not Shape.REVERSE and not self.terminal.settling():
            self._start(front)

    def on_verdict(self, front: Front) -> None:
        # A fault soon after a stroke is the one to look at.
        if front.shape is Shape.STEP and not front.echo:
            self._start(front)

    def _start(self, front: Front) -> None:
        wait_ms = 2 * _LONGER * self.line.travel_ms + self.settings.template_ms
        self._front, self._next, self._asked_at = front, self._correlate, None
        self.due = max(self.history.n + 1, front.middle + self.history.samples(wait_ms))

    def on_due(self) -> Results:
        return self._next()

    def _correlate(self) -> Results:
        history, settings = self.history, self.settings
        if history.forward_at < self._front.start - history.rise:
            return None
        front, stride = self._front, history.stride
        # The weaker the wave against the noise, the longer the changes that it takes to see its reflection.
        rises = min(_MOST_RISES, max(_LEAST_RISES, _CLEAR_EDGE * front.edge_noise / front.edge))
        width = round(history.rise / stride * rises + _ROUND_UP)
        lead = _LEAD_WIDTHS * max(width, history.rise // stride)
        waves = history.waves(front.middle - lead * stride, history.n, stride)
        incident, outgoing = (increments(wave, width) for wave in waves)
        per_ms, size = history.per_ms / stride, front.level / front.voltage if front.voltage else 1.0
        search = Search(lead + round(settings.template_ms * per_ms), 2 * self.line.travel_ms * per_ms, width, size)
        m = front.measures if isinstance(front, DcFront) else None
        if m and (m.close or max(m.plus_left, m.minus_left) < COLLAPSED):
            work = partial(_close_in, incident, outgoing[: search.template], round(_CLOSE_MS * per_ms) + 2)
        else:
            work = partial(locate, incident, outgoing, search, settings.auxiliary_share)
        self._asked_at = history.n
        return Analysis(work, partial(self._zone, history.n, per_ms))

    def _zone(self, asked_at: int, per_ms: float, found: tuple[float, float, str]) -> Results:
        if asked_at != self._asked_at:
            return None
        history, terminal, settings = self.history, self.terminal, self.settings
        (lag, standard, how), self._asked_at = found, None
        km, standard_km = (
            distance_km(terminal.sections, (x / per_ms - self.line.travel_ms) * 1e6) for x in (lag, standard)
        )
        limit_km = settings.zone_share * self.line.length_km
        self._values = {"distance_km": km, "distance_km_limit": limit_km, "standard_km": standard_km}
        if km <= limit_km:
            return self._operate({}, f"in the instantaneous zone, by {how}")
        self._next, self.due = self._delayed, max(history.n, asked_at + history.samples(settings.delay_ms)) + 1
        return self.report("started", f"in the delayed zone, by {how}", None, **self._values)

    def _delayed(self) -> Results:
        latched = self.history.direction > 0
        return self._operate(
            {"the starter reset within the delay": not latched}, "the starter stayed up through the delay"
        )

    def _operate(self, restraints: dict[str, bool], why: str) -> Results:
        if len(self._front.poles) == 1 and not any(restraints.values()):
            due = self._front.middle + self.history.samples(self.settings.second_pole_ms)
            self._next, self.due = self._second_pole, max(due, self.history.n + 1)
        return self.conclude(self._front.start, restraints, why, **self._values)

    def _second_pole(self) -> Results:
        """An unbalanced fault on both poles names one. The other then keeps the starter up, and keeps being fed."""
        history, terminal = self.history, self.terminal
        ((k, pole),) = ((k, pole) for k, pole in enumerate("+-") if pole not in self._front.poles)
        count = history.samples(_HEALTHY_MS / _HEALTHY_PARTS)
        means = history.poles(history.n - _HEALTHY_PARTS * count + 1, _HEALTHY_PARTS, count)
        voltages, currents = (x[k] * history.polarity[k] for x in means)
        limit = terminal.settings.starter.reset_pu * abs(self._front.before[pole])
        peer = terminal.channel.reading
        blocked = converter_blocked(terminal, pole) or (peer and pole in peer.excused)
        fed = currents.mean() > terminal.settings.undervoltage.current_pu and terminal.state(pole) is State.IN_SERVICE
        if voltages.max() < limit and fed and not blocked and history.direction > 0:
            trip = BackUpTrip((pole,), self._front.arrival_ns)
            why = f"{pole}: the starter stayed up after the other pole had tripped"
            return self.report("operated", why, trip, voltage_pu=float(voltages.max()), voltage_pu_limit=limit)
        return None


class Search(NamedTuple):
    """In samples."""

    template: int
    round_trip: float
    width: int
    """Of the changes."""
    size: float
    """Of the first wave, per unit, which is also the most that the fault can reflect."""


def _close_in(incident: Floats, template: Floats, most_lag: int) -> tuple[float, float, str]:
    """Next to the fault every reflection falls within the template, and the first is the one to take."""
    first = correlate(-template, incident)[:most_lag]
    lag = peak_between(first, 1 + int(first[1:].argmax()))
    return lag, lag, "the standard function, close in"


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
    let_through = standard[largest] < 0 or standard[largest] > _MOST_REFLECTED * size
    if top > auxiliary_share * round_trip or let_through:
        last = min(round(round_trip), len(incident) - length)
        auxiliary = np.abs(correlate(incident[last : last + length], outgoing))[:last]
        auxiliary[: 2 * width] = 0
        refracted = int(auxiliary.argmax())
        if let_through and abs(largest - round_trip / 2) <= near:
            return peak_between(inside, largest), lag, "the midpoint check"
        mirror = max(0, round(round_trip) - largest - width)
        answered = standard[mirror : mirror + 2 * width + 1].max() > _LEAST_REFLECTED * size
        if let_through and (abs(refracted - largest) <= near or answered):
            return round_trip - peak_between(inside, largest), lag, "the auxiliary function"
        own = max(0, last - refracted - near)
        own += int(standard[own : own + 2 * near + 1].argmax())
        if abs(top - round_trip) <= near and own < top - near and standard[own] > _LEAST_REFLECTED * size:
            return peak_between(standard, own), lag, "the auxiliary function"
    return lag, lag, "the standard function"
