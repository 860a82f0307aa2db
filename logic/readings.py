"""Every 20 ms of UTC, what the slow elements at the far station need of this one.

The charging current is taken off exactly for a lossless line, by Bergeron's equations. With f and b the waves that
leave and reach an end, and τ the travel time, each end works out for each mode

    q(t) = (f(t − τ) − b(t))/Z,

and the two ends' q add up to the current that is lost between them. Series resistance cancels in the sum.
"""

import math
from typing import TYPE_CHECKING

import numpy as np

from logic.elements.base import Element
from logic.events import Reading
from logic.scan import HELD, U0, U1, UNSYNCED, ZI0, ZI1

if TYPE_CHECKING:
    from logic.context import Context

PERIOD_MS = 20
_PERIOD_NS = PERIOD_MS * 10**6


class Readings(Element):
    name = "readings"

    def __init__(self, context: "Context") -> None:
        super().__init__(context)
        line, near = context.line, context.sections[0]
        self._modes = []
        for mode, columns in (("aerial", (U1, ZI1)), ("ground", (U0, ZI0))):
            # Sections in a row are taken as one line of the same total inductance and capacitance.
            parts = [(getattr(s, mode).surge_ohm, s.length_km / getattr(s, mode).km_per_ms) for s in line.sections]
            inductance, capacitance = sum(ohm * ms for ohm, ms in parts), sum(ms / ohm for ohm, ms in parts)
            ohm, delay = math.sqrt(inductance / capacitance), self.scanner.samples(math.sqrt(inductance * capacitance))
            self._modes.append(
                (*columns, ohm / getattr(near, mode).surge_ohm, line.rated_kv / line.rated_ka / ohm, delay)
            )
        self.due = 0

    def abandon(self) -> None:
        self.due = self.scanner.n

    def look(self) -> None:
        scanner, context = self.scanner, self.context
        half_ns = round(scanner.period_ns / 2)
        end_ns, past_ns = divmod(scanner.now_ns + half_ns, _PERIOD_NS)
        self.due = scanner.n + math.ceil((_PERIOD_NS - past_ns) / scanner.period_ns)
        count = scanner.samples(PERIOD_MS)
        if past_ns > 2 * scanner.period_ns or scanner.state["filled"] < count + max(m[-1] for m in self._modes):
            return
        first = scanner.n - count + 1
        now, modal = scanner.means(first, 1, count)[:, 0].tolist(), []
        for voltage, current, scale, per_ohm, delay in self._modes:
            then = scanner.means(first - delay, 1, count)[:, 0].tolist()
            modal.append((then[voltage] + scale * then[current] - now[voltage] + scale * now[current]) / 2 * per_ohm)
        currents = (modal[1] + modal[0], modal[1] - modal[0])
        # A pole that takes current from the line at a low voltage has lost that voltage in this station.
        taking = np.array(currents) * scanner.polarity < -context.settings.undervoltage.current_pu
        behind = scanner.state["direction"] < 0
        excused = tuple(
            pole for pole, takes in zip("+-", taking, strict=True) if takes or behind or pole in context.plant.blocked
        )
        reading = Reading(end_ns * _PERIOD_NS, not now[UNSYNCED] and now[HELD] < 0.2, currents, excused)
        context.readings.append(reading)
        context.send(reading=reading)
