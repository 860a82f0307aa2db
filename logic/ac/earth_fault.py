"""Delayed directional earth-fault protection (67N), for faults with more resistance than the distance zones hold.

It picks up when 3·I₀ > pickup + 0.3·I₁ and the negative sequence, which a second circuit does not induce, points ahead.
For a fault between two phases, which has no I₀, it takes 3·I₂ in its place (67Q), against pickup + 0.75·I₁. Both
restraints are larger on a line with series capacitors, whose gaps may bypass them on some phases only.

A weak end may pick up only once the strong one has opened, so two delays must fit in the time allowed. The delay grows
as the current falls, to outlast the single-pole dead time of a line nearby. It pauses when the current stops for a
moment, as while the far end recloses onto the fault.
"""

import math
from collections.abc import Iterator

from pydantic import Field

from logic.ac.back_up import DelayedElement
from logic.ac.loops import EARTHED, UNTRANSPOSED, Seen
from logic.core.element import ElementSettings, setting
from logic.core.results import BackUpTrip, Result
from logic.core.terminal import Terminal

_PAUSE_MS = 200
"""Longer than the far end takes to close onto a fault and open again."""

_LEAST_NEGATIVE = 0.3
"""Of the zero sequence. A fault draws about as much of each, and a second circuit induces under a fifth."""


class EarthFault(DelayedElement):
    class Settings(ElementSettings):
        pickup_pu: float = setting(0.1, 0.03, 4, "least residual current, 3·I₀")
        delay_ms: float = setting(550, 100, 10_000, "delay at `definite_pu` or more")
        definite_pu: float = setting(0.5, 0.03, 10, "below this residual current the delay grows in inverse proportion")
        remote_back_up: bool = Field(False, description="it trips even if the peer shows the fault to be beyond it")

    def __init__(self, terminal: Terminal) -> None:
        super().__init__(terminal)
        self.forget()

    def forget(self) -> None:
        self.busy = self._told = False
        self._timed_ms, self._since_ns = 0.0, 0
        self._looked = self._picked_up = self.history.n

    def look(self, seen: Seen) -> Iterator[Result]:
        history, settings, loops = self.history, self.settings, self.history.loops
        zero, positive, negative = map(abs, seen.currents)
        between = len(seen.phases) == 2 and zero < EARTHED * negative
        residual, share = (3 * negative, loops.negative_share) if between else (3 * zero, loops.earth_share)
        what, limit = "negative-sequence" if between else "earth", settings.pickup_pu + 3 * share * positive
        fed = residual / math.sqrt(3) if between else residual
        step_ms, self._looked = (history.n - self._looked) / history.per_ms, history.n
        opened = self.open_phases()
        # Reactors can make a dead second circuit resonate, and the load's own I₂ must not vouch for what that induces.
        of_load = UNTRANSPOSED[1] * positive * bool(loops.reactors_pu)
        ahead = seen.ahead and negative - of_load > _LEAST_NEGATIVE * zero
        if opened or residual <= limit or not ahead or self.passes_through(fed) or self._dead_sensor():
            if self.busy and (opened or history.n - self._picked_up > history.samples(_PAUSE_MS)):
                if self._told:
                    yield self.report("reset", "the current has stopped")
                self.forget()
            return
        if self.busy:
            # An open pole on a line nearby turns much of the load into these sequences, so only the rest hastens it.
            load = positive if between else max(0.0, positive - negative)
            self._timed_ms += step_ms * min(1.0, (residual - 3 * share * load) / settings.definite_pu)
        else:
            self.busy, self._since_ns = True, history.now_ns
        self._picked_up, named = history.n, self.lately(seen.phases)
        phases = ", ".join(named)
        values = {"residual_pu": residual, "residual_pu_limit": limit}
        values |= {"timed_ms": self._timed_ms, "timed_ms_limit": settings.delay_ms}
        if self._timed_ms >= settings.delay_ms:
            trip = BackUpTrip(named, self._since_ns)
            self.forget()
            yield self.report("operated", f"{phases}: {what} current has flowed ahead for the delay", trip, **values)
        elif not self._told and self._timed_ms * history.per_ms > history.window:
            self._told = True
            yield self.report("started", f"{phases}: {what} current flows ahead", None, **values)

    def _dead_sensor(self) -> bool:
        """One that has read nothing since the start makes a residual current of the load."""
        return bool(self.terminal.doubted()[1])
