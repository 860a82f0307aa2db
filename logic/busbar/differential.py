"""The busbar differential (87B), of one pole or of both poles of a monopole.

The zone is the busbar up to its links' reactors. The converter's current is not measured, but a converter can only feed
a busbar whose voltage has gone. So what the links then carry into the busbar is the least that flows into the fault.
The busbar's voltage is each link's own plus the drop across its reactor, u + L·di/dt.

A fault on a link, or beyond it, draws current out along that link. A converter that blocks, or loses its AC voltage,
only stops its current. No one sensor can make a voltage fall and a current flow in.

The converter of a symmetric monopole has no path to earth. So there the links' currents to earth add up to the fault's
own, however well the converter holds the voltage: a restricted earth fault stage (87N).

Through a resistance, a fault between the poles or in a bipole leaves the voltage up. But its current begins at once,
while a running converter can at once only stop. So a step beyond both nil and what the converter took is a fault's.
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
_STEP_MS = 2
"""The hold must be over by then, so that a step took under 1 ms. A converter's power control is ten times slower."""
_STEP_FALL_PU = 0.02
"""What a step of 0.1 per unit takes from the voltage of a cable, whose surge impedance is the least of any link."""
_COLLAPSED = "every link feeds the busbar, and its voltage has gone"
_TO_EARTH = "every link feeds a current to earth at the busbar, and that pole's voltage sinks"
_STEPPED = "the links' current into the busbar rose faster than a converter can take it"

_Held = dict[Link, Floats]
"""Each link's rows during the hold."""


class Differential:
    def __init__(
        self,
        unit: FromUnit,
        poles: Poles,
        links: Sequence[Link],
        direction: Direction,
        bypassed: Callable[[], bool],
        steady: Callable[[], bool],
    ) -> None:
        """`bypassed`: the converter joins the poles, as a fault would. `steady`: it is not about to be charged."""
        self._unit, self._clock, self._direction = unit, unit.clock, direction
        self._poles, self._links, self._bypassed, self._steady = poles, links, bypassed, steady
        self._before: dict[Link, Floats] = {}
        """The voltages and currents of the zone's links before the disturbance, while that is being watched."""
        self._began_ns = self._looked_ns = LONG_AGO
        self._doubted = np.zeros(2, bool)
        self._was_steady = False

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
        held = {link: link.meter.rows(clock.now_ns - round(_HOLD_MS * 1e6), clock.now_ns) for link in self._before}
        if min(map(len, held.values())) < 2:
            return ()
        voltage_pu = self._voltage(held)
        stages = (
            (self._collapsed(held, voltage_pu), settings.differential_pu, _COLLAPSED),
            (self._to_earth(held), settings.differential_pu, _TO_EARTH),
            (self._stepped(held), settings.step_pu, _STEPPED),
        )
        for inflow_pu, limit_pu, why in stages:
            if (operates := (inflow_pu > limit_pu) & ~self._doubted).any():
                values = {"voltage_pu": float(voltage_pu[operates][0]), "voltage_pu_limit": settings.collapsed_pu}
                values = values if why == _COLLAPSED else {}
                values |= {"inflow_pu": float(inflow_pu[operates][0]), "inflow_pu_limit": limit_pu}
                return self._operate(operates, why, values)
        return ()

    def _operate(self, operates: NDArray[np.bool_], why: str, values: dict[str, float]) -> Poles:
        self._before = {}
        poles = tuple(pole for pole, faulted in zip(self._poles, operates, strict=False) if faulted)
        for link in self._links:
            self._unit.emit(link.name, Finding(self._unit.time_ns(), ELEMENT, "operated", why, values))
        return poles if self._unit.settings.differential == "trip" else ()

    def _start(self) -> None:
        self._began_ns, self._doubted = self._direction.began_ns, np.zeros(2, bool)
        before_ns, self._was_steady = self._direction.before_ns, self._steady()
        zone = [link for link in self._links if link.conducting or not link.switches.line.open]
        self._before = {link: link.meter.rows(before_ns, before_ns)[0] for link in zone}

    def _blind(self) -> bool:
        """A link whose current is not known may be the faulted one."""
        currents = all(link.sensing.knows(Seen.OVERCURRENT) for link in self._before)
        return not (currents and any(link.sensing.knows(Seen.UNDERVOLTAGE) for link in self._before))

    def _voltage(self, held: _Held) -> Floats:
        """The busbar's, by pole, at its highest. A pole on which the links' views of it differ is doubted from now."""
        views = [link.meter.busbar(rows) for link, rows in held.items() if link.sensing.knows(Seen.UNDERVOLTAGE)]
        # The busbar's voltage sinks towards a faulted link's, so a later agreement proves nothing.
        self._doubted |= np.ptp([view.mean(0) for view in views], axis=0) > _AGREE_PU
        return np.asarray(np.max([view.max(0) for view in views], axis=0))

    def _collapsed(self, held: _Held, voltage_pu: Floats) -> Floats:
        """By pole, the least inflow during the hold, if the voltage has gone and every link feeds."""
        inflow_pu, feeds = np.zeros(2), voltage_pu < self._unit.settings.collapsed_pu
        for link, rows in held.items():
            before, most = self._before[link], rows[:, 2:4].max(0)
            inflow_pu -= most
            feeds &= before[2:4] - most > _LEAST_CHANGE_PU
            if link.sensing.knows(Seen.UNDERVOLTAGE):
                feeds &= before[:2] - rows[-1, :2] > _LEAST_CHANGE_PU
        return np.where(feeds, inflow_pu, 0.0)

    def _to_earth(self, held: _Held) -> Floats:
        """By pole, the least that the links have carried to earth here during the hold. It is nil in a bipole.

        An arrester or a discharge circuit takes its current from the higher pole, and a fault from the lower.
        """
        inflow_pu, feeds = np.zeros(2), np.ones(2, bool)
        for link, rows in held.items():
            # How far each pole's voltage and current are below the other's, and were before.
            below, was = (each[..., [1, 0, 3, 2]] - each[..., :4] for each in (rows, self._before[link]))
            inward_pu = (below - was)[:, 2:].min(0)
            inflow_pu, feeds = inflow_pu + inward_pu, feeds & (inward_pu > 0)
            if link.sensing.knows(Seen.UNDERVOLTAGE):
                feeds &= np.minimum(below, below - was)[-1, :2] > 2 * _LEAST_CHANGE_PU
        return np.where(feeds, inflow_pu, 0.0)

    def _stepped(self, held: _Held) -> Floats:
        """The least by which the inflow has been above what the converter can have taken, on all of the poles.

        A monopole's discharge circuit makes a step too, but on one pole.
        """
        if not self._was_steady or self._clock.now_ns - self._began_ns > _STEP_MS * 1e6:
            return np.zeros(2)
        inflow_pu, took_pu, none_draws, fell = np.zeros(2), np.zeros(2), True, False
        for link, rows in held.items():
            before, most = self._before[link], rows[:, 2:4].max(0)
            inflow_pu, took_pu = inflow_pu - most, took_pu - before[2:4]
            none_draws &= bool((before[2:4] - most > -_LEAST_CHANGE_PU).all())
            if link.sensing.knows(Seen.UNDERVOLTAGE):
                fell |= bool((before[:2] - rows[:, :2].max(0) > _STEP_FALL_PU).all())
        return np.full(2, (inflow_pu - np.maximum(took_pu, 0)).min() if none_draws and fell else 0.0)
