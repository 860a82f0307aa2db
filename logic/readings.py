"""What the slow elements at the far station need of this one, for windows that end on a grid of UTC.

The charging current is taken off exactly for a lossless line, by Bergeron's equations. With f and b the waves that
leave and reach an end, and τ the travel time, each end works out for each mode the mean of

    q(t) = (f(t − τ) − b(t))/Z,

and the two ends' q add up to the current that is lost between them. A series impedance cancels in the sum.

A reading goes out every 20 ms. On AC it covers the last 2 ms; every ninth is sent, and while either end is disturbed
every one. Each of the peer's is set beside this end's for the same time.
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
_AC_PERIOD_MS = 18
"""No multiple of half a cycle, at which every reading could fall on a zero of the fault current."""


class Readings(Element):
    name = "readings"
    needs_waves = False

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
        scale, delay = self._modes["aerial"]
        self.most_charging_pu = (
            min(1.0, delay / self._window) / (scale * scanner.z1_pu) / (math.sqrt(3) if self._ac else 1)
        )
        """This end's share of it in one reading, if the voltage turns right round within the window."""
        self._asked_until = self._hurried_until = self._compared_ns = 0
        self._send_due = self.due = 0
        self.pair: tuple[Reading, Reading] | None = None
        """This end's and the peer's, until the elements have had them."""

    def abandon(self) -> None:
        self._send_due = self.due = self.scanner.n

    def hurry(self) -> None:
        """Has both ends send every reading for a time."""
        self._hurried_until = self.scanner.n + self.scanner.samples(PERIOD_MS)
        self._plan()

    def notice(self, why: int) -> None:
        if self._ac and why & STARTED:
            self._plan()

    def receive(self, message: PeerMessage) -> None:
        if self._ac and message.reading and message.reading.excused:
            self._asked_until = self.scanner.n + self.scanner.samples(PERIOD_MS)
            self._plan()
        self._match()

    def look(self) -> None:
        self.due = self._send_due
        if self.scanner.n >= self._send_due:
            self._send()
        self._match()

    def _match(self) -> None:
        if not (peer := self.context.peer.reading) or peer.time_ns == self._compared_ns:
            return
        early_ms = (peer.time_ns - self.scanner.now_ns) / 1e6
        if own := self.at(peer.time_ns):
            self._compared_ns = peer.time_ns
            if own.timed and peer.timed and self.scanner.armed:
                self.pair = own, peer
        elif 0 < early_ms < PERIOD_MS:  # The peer's samples came before ours.
            self.due = min(self.due, self.scanner.n + 1 + self.scanner.samples(early_ms))

    def _send(self) -> None:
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
        no_voltage, failed = self.context.supervision.doubted()
        for voltage, current, mode in self._columns:
            scale, delay = self._modes[mode]
            then = scanner.means(first - delay, 1, count)[:, 0].tolist()
            charging = 0.0 if no_voltage else (then[voltage] - now[voltage]) / scale
            modal.append((charging + then[current] + now[current]) / 2)
        currents = tuple((self._to_conductors @ modal).tolist())
        timed = not now[UNSYNCED] and now[HELD] < 0.2
        return Reading(time_ns, timed, currents, self._excused(currents), failed, not no_voltage)

    def _plan(self) -> int:
        """Gives the period."""
        scanner = self.scanner
        fast = self._ac and (scanner.state["direction"] or scanner.n < max(self._asked_until, self._hurried_until))
        period_ns = (AC_WINDOW_MS if fast else _AC_PERIOD_MS if self._ac else PERIOD_MS) * 10**6
        past_ns = (scanner.now_ns + round(scanner.period_ns / 2)) % period_ns
        self.due = self._send_due = scanner.n + math.ceil((period_ns - past_ns) / scanner.period_ns)
        return period_ns

    def _excused(self, currents: tuple[float, ...]) -> Poles:
        scanner, context = self.scanner, self.context
        if self._ac:
            return context.line.conductors if scanner.state["direction"] or scanner.n < self._hurried_until else ()
        # A pole that takes current from the line at a low voltage has lost that voltage in this station.
        least, behind = context.settings.undervoltage.current_pu, scanner.state["direction"] < 0
        signed = zip(context.line.conductors, currents, scanner.polarity.tolist(), strict=True)
        return tuple(p for p, current, sign in signed if current * sign < -least or behind or context.excuses(p))
