"""What the slow elements at the far station need of this one, for windows that end on a grid of UTC.

The charging current is taken off exactly for a lossless line, by Bergeron's equations. With f and b the waves that
leave and reach an end, and τ the travel time, each end works out for each mode the mean of

    q(t) = (f(t − τ) − b(t))/Z,

and the two ends' q add up to the current that is lost between them. A series impedance cancels in the sum.

A reading goes out every 20 ms. On AC it covers the last 2 ms, and while either end is disturbed every one is sent.
"""

import math
from typing import TYPE_CHECKING

import numpy as np

from logic.ac.scanner import RAW_CURRENTS, RAW_VOLTAGES, AcScanner
from logic.elements.base import Element
from logic.events import PeerMessage, Poles, Reading
from logic.kernels import HELD, STARTED, U0, U1, UNSYNCED, ZI0, ZI1

if TYPE_CHECKING:
    from logic.context import Context

PERIOD_MS = 20
AC_WINDOW_MS = 2


class Readings(Element):
    name = "readings"

    def __init__(self, context: "Context") -> None:
        super().__init__(context)
        line, near, scanner = context.line, context.sections[0], self.scanner
        self._ac = isinstance(scanner, AcScanner)
        if isinstance(scanner, AcScanner):
            self._columns = list(zip(RAW_VOLTAGES, RAW_CURRENTS, ("aerial", "aerial", "ground"), strict=True))
            self._to_conductors = scanner.to_currents
        else:
            self._columns = [(U1, ZI1, "aerial"), (U0, ZI0, "ground")]
            self._to_conductors = np.array([[1, 1], [-1, 1]]) / [scanner.z1_pu, scanner.z0_pu]
        self._modes = {}
        for mode in ("aerial", "ground"):
            # Sections in a row are taken as one line of the same total inductance and capacitance.
            parts = [(getattr(s, mode).surge_ohm, s.length_km / getattr(s, mode).km_per_ms) for s in line.sections]
            inductance, capacitance = sum(ohm * ms for ohm, ms in parts), sum(ms / ohm for ohm, ms in parts)
            scale = math.sqrt(inductance / capacitance) / getattr(near, mode).surge_ohm
            self._modes[mode] = scale, scanner.samples(math.sqrt(inductance * capacitance))
        self._window = scanner.samples(AC_WINDOW_MS if self._ac else PERIOD_MS)
        self._asked_until = 0
        self.due = 0

    def abandon(self) -> None:
        self.due = self.scanner.n

    def notice(self, why: int) -> None:
        if self._ac and why & STARTED:
            self._plan()

    def receive(self, message: PeerMessage) -> None:
        if self._ac and message.reading and message.reading.excused:
            self._asked_until = self.scanner.n + self.scanner.samples(PERIOD_MS)
            self._plan()

    def look(self) -> None:
        period_ns = self._plan()
        end_ns, past_ns = divmod(self.scanner.now_ns + round(self.scanner.period_ns / 2), period_ns)
        if past_ns < 2 * self.scanner.period_ns and (reading := self.at(end_ns * period_ns)):
            self.context.send(reading=reading)

    def at(self, time_ns: int) -> Reading | None:
        """For the window that ends then, if the history holds it whole."""
        scanner, count = self.scanner, self._window
        ago = round((scanner.now_ns - time_ns) / scanner.period_ns)
        if not 0 <= ago <= min(scanner.state["filled"], scanner.depth) - count - self._modes["ground"][1] - 2:
            return None
        first = scanner.n - ago - count + 1
        now, modal = scanner.means(first, 1, count)[:, 0].tolist(), []
        for voltage, current, mode in self._columns:
            scale, delay = self._modes[mode]
            then = scanner.means(first - delay, 1, count)[:, 0].tolist()
            modal.append(((then[voltage] - now[voltage]) / scale + then[current] + now[current]) / 2)
        currents = tuple((self._to_conductors @ modal).tolist())
        return Reading(time_ns, not now[UNSYNCED] and now[HELD] < 0.2, currents, self._excused(currents))

    def _plan(self) -> int:
        """Gives the period."""
        scanner = self.scanner
        fast = self._ac and (scanner.state["direction"] or scanner.n < self._asked_until)
        period_ns = (AC_WINDOW_MS if fast else PERIOD_MS) * 10**6
        past_ns = (scanner.now_ns + round(scanner.period_ns / 2)) % period_ns
        self.due = scanner.n + math.ceil((period_ns - past_ns) / scanner.period_ns)
        return period_ns

    def _excused(self, currents: tuple[float, ...]) -> Poles:
        scanner, context = self.scanner, self.context
        if self._ac:
            return context.line.conductors if scanner.state["direction"] else ()
        # A pole that takes current from the line at a low voltage has lost that voltage in this station.
        least, behind = context.settings.undervoltage.current_pu, scanner.state["direction"] < 0
        signed = zip(context.line.conductors, currents, scanner.polarity.tolist(), strict=True)
        return tuple(
            p for p, current, sign in signed if current * sign < -least or behind or p in context.plant.blocked
        )
