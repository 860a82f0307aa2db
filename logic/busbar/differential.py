"""The busbar differential (87B), of one pole or of both poles of a monopole.

The zone is the busbar up to its links' reactors. The converter's current is not measured, but a converter can only feed
a busbar whose voltage has gone. So what the links then carry into the busbar is the least that flows into the fault.
The busbar's voltage is each link's own plus the drop across its reactor, u + L·di/dt.

A fault on a link, or beyond it, draws current out along that link. A converter that blocks, or loses its AC voltage,
only stops its current. No one sensor can make a voltage fall and a current flow in.

The converter of a symmetric monopole has no path to earth. So there the links' currents to earth add up to the fault's
own, however well the converter holds the voltage: a restricted earth fault stage (87N).
"""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from logic.busbar.direction import Direction
from logic.busbar.inputs import FromUnit
from logic.busbar.link import Link
from logic.busbar.meter import Seen
from logic.events import Finding, Poles
from logic.line.arrays import Floats
from logic.sequences.machine import LONG_AGO

ELEMENT = "busbar_differential"
_HOLD_MS = 1.0
"""Longer than a stroke's pulse, and than a sensor of 3 kHz takes to follow a jump."""
_EVERY_MS = 0.25
"""Between two looks."""
_WATCH_MS = 20
"""A loaded overhead link takes a few round trips to reverse its current. Later, the currents are the grid's ringing."""
_LEAST_CHANGE_PU = 0.05
"""Of each link's current and voltage: a fifth of the current that a solid fault draws from an overhead line at once."""
_AGREE_PU = 0.3
"""Between the links' views of the busbar's voltage. It allows each 15 % of error in its reactor and current sensor, but
not a sensor that has just failed on a faulted link."""


class Differential:
    def __init__(
        self, unit: FromUnit, poles: Poles, links: Sequence[Link], direction: Direction, bypassed: Callable[[], bool]
    ) -> None:
        """`bypassed`: the converter joins the poles, as a fault would."""
        self._unit, self._clock, self._direction = unit, unit.clock, direction
        self._poles, self._links, self._bypassed = poles, links, bypassed
        self._before: dict[Link, Floats] = {}
        """The voltages and currents of the zone's links before the disturbance, while that is being watched."""
        self._began_ns = self._looked_ns = LONG_AGO
        self._doubted = np.zeros(2, bool)

    def step(self) -> Poles:
        """Gives the faulted poles, once, if the station must trip."""
        clock, settings = self._clock, self._unit.settings
        if self._direction.from_busbar and self._direction.began_ns != self._began_ns:
            self._start()
        if self._before and (clock.passed(self._began_ns, _WATCH_MS) or self._bypassed() or self._blind()):
            self._before = {}
        if not (self._before and settings.differential != "off" and clock.passed(self._looked_ns, _EVERY_MS)):
            return ()
        self._looked_ns = clock.now_ns
        clock.passed(self._looked_ns, _EVERY_MS)
        voltage_pu, inflow_pu, all_feed = self._measure()
        operates = all_feed & (voltage_pu < settings.collapsed_pu) & (inflow_pu > settings.differential_pu)
        if operates.any():
            why = "every link feeds the busbar, and its voltage has gone"
            values = {"voltage_pu": float(voltage_pu[operates][0]), "voltage_pu_limit": settings.collapsed_pu}
        else:
            inflow_pu = self._to_earth()
            operates, values = inflow_pu > settings.differential_pu, {}
            why = "every link feeds a current to earth at the busbar, and that pole's voltage sinks"
        if not operates.any():
            return ()
        self._before = {}
        values |= {"inflow_pu": float(inflow_pu[operates][0]), "inflow_pu_limit": settings.differential_pu}
        poles = tuple(pole for pole, faulted in zip(self._poles, operates, strict=False) if faulted)
        for link in self._links:
            self._unit.emit(link.name, Finding(self._unit.time_ns(), ELEMENT, "operated", why, values))
        return poles if settings.differential == "trip" else ()

    def _start(self) -> None:
        self._began_ns, self._doubted = self._direction.began_ns, np.zeros(2, bool)
        before_ns = self._direction.before_ns
        zone = [link for link in self._links if link.conducting or not link.switches.line.open]
        self._before = {link: link.meter.rows(before_ns, before_ns)[0] for link in zone}

    def _blind(self) -> bool:
        """A link whose current is not known may be the faulted one."""
        currents = all(link.sensing.knows(Seen.OVERCURRENT) for link in self._before)
        return not (currents and any(link.sensing.knows(Seen.UNDERVOLTAGE) for link in self._before))

    def _to_earth(self) -> Floats:
        """By pole, the least that the links have carried to earth here during the hold. It is nil in a bipole.

        An arrester or a discharge circuit takes its current from the higher pole, and a fault from the lower.
        """
        now_ns, inflow_pu, feeds = self._clock.now_ns, np.zeros(2), ~self._doubted
        for link, before in self._before.items():
            rows = link.meter.rows(now_ns - round(_HOLD_MS * 1e6), now_ns)
            # How far each pole's voltage and current are below the other's, and were before.
            below, was = (each[..., [1, 0, 3, 2]] - each[..., :4] for each in (rows, before))
            inward_pu = (below - was)[:, 2:].min(0)
            inflow_pu, feeds = inflow_pu + inward_pu, feeds & (inward_pu > 0)
            if link.sensing.knows(Seen.UNDERVOLTAGE):
                feeds &= np.minimum(below, below - was)[-1, :2] > 2 * _LEAST_CHANGE_PU
        return np.where(feeds, inflow_pu, 0.0)

    def _measure(self) -> tuple[Floats, Floats, NDArray[np.bool_]]:
        """By pole, at the worst moment of the hold: the busbar's voltage, the inflow, and whether every link feeds."""
        now_ns = self._clock.now_ns
        inflow_pu, all_feed, highest, means = np.zeros(2), np.ones(2, bool), [], []
        for link, before in self._before.items():
            rows = link.meter.rows(now_ns - round(_HOLD_MS * 1e6), now_ns)
            u, i = rows[:, :2], rows[:, 2:4]
            if len(rows) < 2:
                return np.full(2, np.nan), inflow_pu, np.zeros(2, bool)
            inflow_pu -= i.max(0)
            all_feed &= (before[2:4] - i).min(0) > _LEAST_CHANGE_PU
            if link.sensing.knows(Seen.UNDERVOLTAGE):
                all_feed &= before[:2] - u[-1] > _LEAST_CHANGE_PU
                busbar = link.meter.busbar(rows)
                highest.append(busbar.max(0))
                means.append(busbar.mean(0))
        # The busbar's voltage sinks towards a faulted link's, so a later agreement proves nothing.
        self._doubted |= np.ptp(means, axis=0) > _AGREE_PU
        return np.max(highest, axis=0), inflow_pu, all_feed & ~self._doubted
