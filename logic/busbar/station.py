"""The sequence of a busbar and its converter: what each cause in its table means.

The poles of a symmetric monopole share one. A bipole has one for each pole, so that the other stays in service.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from logic.busbar.differential import ELEMENT, Differential
from logic.busbar.direction import Direction
from logic.busbar.faults import FaultLog
from logic.busbar.inputs import Feeder, FromStation, FromUnit
from logic.busbar.link import Link
from logic.busbar.meter import ROW_MS, Seen
from logic.busbar.settings import BusbarSettings
from logic.busbar.signals import ConverterState, Position, Positions, TeleprotectionSignal
from logic.core.guard import Conditions, Guard
from logic.events import Order, Poles, Progress
from logic.sequences.grid import DISCHARGE, STATION, Cause, State
from logic.sequences.machine import LONG_AGO, Machine, Row

_IDLE_PU = 0.02
"""A converter that took less than this from the grid restores the voltage as a rectifier does."""
_BEFORE_MS = 2
"""The flow is read this long before the disturbance was seen, so that its wave is not in it."""
_HIGH = {"+": Seen.PLUS_HIGH, "-": Seen.MINUS_HIGH}
_OTHER_POLE_MS = 100
"""A discharge makes the poles swing against earth. To discharge each in turn at once would keep that swing going."""
_FED = State.STARTING, State.IN_SERVICE, State.RESTARTING, State.CHARGING
_STOPPING = State.CLEARING, State.BYPASSING, State.PAUSED
_FAULTS_BEFORE_BACK_UP = 2
"""A restart that fails after so many faults opens the potential link; after one fewer if no voltage came back."""


class Station:
    def __init__(
        self,
        unit: FromUnit,
        poles: Poles,
        feeders: Sequence[Feeder],
        direction: Direction,
        faults: Mapping[str, FaultLog],
        align_relay: Callable[[str, Poles, State], None],
    ) -> None:
        self._unit, self._direction, self.poles, self.monopole = unit, direction, poles, len(poles) == 2
        clock, settings = unit.clock, unit.settings
        self._clock, self._settings = clock, settings
        for_links = FromStation(
            poles,
            state=lambda: self.state,
            relapsed=lambda: self._relapsed,
            earth_fault=lambda: self._earth_fault,
            yet_to_open=lambda: any(link.state in (State.OPENING, State.STUCK) for link in self.links),
            may_be_faulted=self._may_be_faulted,
        )
        self.links: list[Link] = [
            Link(unit, for_links, f, direction, faults[f.name], partial(align_relay, f.name, poles)) for f in feeders
        ]
        self.guard = Guard(
            poles, Conditions(self._unfit, lambda _: None), partial(unit.emit, None), ("block", "open_ac")
        )
        self._differential = Differential(unit, poles, self.links, direction, self._bypassed, self._steady)
        self._earth_fault = self._relapsed = False
        self._rectifier = False
        self._converter: ConverterState = "unknown"
        self._ac_breaker: Position = "unknown"
        self._ac_closed_ns = self._fault_ns = self._counted_ns = self._bypass_ns = self._busy_ns = LONG_AGO
        self._faults = 0
        self._blocked_itself = self._called = self._collapsed = self._busy = False
        self._high = "+"
        causes: dict[Cause, Callable[[], object]] = {
            Cause.LIVE: lambda: self._any(Seen.RECOVERED) and self._converter not in ("blocked", "bypassed"),
            Cause.FAULT: self._detected,
            Cause.RELAPSE: self._interrupted,
            Cause.TOO_MANY: self._too_many,
            Cause.FAILURE: lambda: any(link.state is State.STUCK for link in self.links),
            Cause.RECOVERED: self._recovered,
            Cause.ALL_OPEN: lambda: not any(k.connected or k.state is State.OPENING for k in self.links),
            Cause.UNBALANCED: self._may_bypass,
            Cause.BYPASS_CURRENT: self._bypass_at_limit,
            Cause.DISCHARGED: lambda: self._all(Seen.DISCHARGED) or self._bypass_over(),
            Cause.BYPASS_OVER: self._bypass_over,
            Cause.ISOLATED: lambda: self._cut_off() and self._may_start(),
            Cause.UNBIDDEN: lambda: clock.passed(self._fault_ns, self._settings.unbidden_ms) and self._may_start(),
            Cause.CONNECTED: self._may_start,
            Cause.CHARGED: self._charged,
            Cause.OVERRULED: lambda: bool(self.guard.locked),
        }
        self.machine: Machine[State] = Machine(STATION[settings.strategy], clock, settings, causes, self._moved)
        causes = {
            Cause.HIGH: lambda: any(map(self._to_discharge, _HIGH)),
            Cause.NOT_HIGH: lambda: not self._any(_HIGH[self._high]) and self._drain.lasted(self._settings.steady_ms),
        }
        self._drain: Machine[State] = Machine(DISCHARGE, clock, settings, causes, self._drained)

    @property
    def state(self) -> State:
        return self.machine.state

    @property
    def at_rest(self) -> bool:
        """No sequence needs to know any more where the last fault lay."""
        busy = any(link.state in (State.SELECTED, State.OPENING, State.EARTHING) for link in self.links)
        return self.state in (State.IN_SERVICE, State.STARTING) and not busy

    @property
    def awaits_direction(self) -> bool:
        """It is in service, has taken no link for faulted, and can measure them all."""
        known = all(link.sensing.knows(Seen.OVERCURRENT | Seen.UNBALANCED) for link in self.links if link.conducting)
        return self.state is State.IN_SERVICE and self.at_rest and known

    @property
    def needs_stop(self) -> bool:
        """Of every converter in the grid."""
        clearing = self.state in _STOPPING or any(link.needs_stop for link in self.links)
        if self.machine.why == Cause.BUSBAR_FAULT:
            clearing |= any(link.state in (State.SELECTED, State.OPENING) for link in self.links)
        return clearing and self._settings.strategy != "dc-breaker"

    def retune(self, settings: BusbarSettings) -> None:
        self._settings = self.machine.owner = self._drain.owner = settings
        for link in self.links:
            link.retune(settings)

    def report(self, positions: Positions) -> None:
        converter, pole = positions.converter.get(self.poles[0], "unknown"), self.poles[0]
        running = self.state in (State.IN_SERVICE, State.RESTARTING)
        self._blocked_itself |= running and (self._converter, converter) == ("running", "blocked")
        if (ac_breaker := positions.ac_breaker.get(pole, "unknown")) != self._ac_breaker:
            self._ac_closed_ns = self._clock.now_ns
        self._converter, self._ac_breaker = converter, ac_breaker
        for link in self.links:
            for switch, known in (link.switches.line, positions.switch), (link.switches.earth, positions.earth):
                switch.report([known.get((link.name, pole), "unknown") for pole in self.poles])

    def hear(self, link: Link, signal: TeleprotectionSignal) -> None:
        called = self.poles[0] in signal.clearing and not link.selection.far_clearing
        if called and link.connected and self.state in (State.IN_SERVICE, State.RESTARTING):
            self._called = self._settings.strategy != "dc-breaker"
            self._direction.told(link.name)
        link.selection.hear(signal)

    def _may_be_faulted(self, name: str) -> bool:
        """A relay's verdict on this fault outweighs the direction. With neither, any link may be the one."""
        since_ns = self._fault_ns - self._settings.memory_ms * 1e6
        faulted = [link for link in self.links if link.faulted]
        tripped = any(link.faulted_ns >= since_ns for link in faulted)
        return any(link.name == name for link in faulted) or (not tripped and self._direction.potential in (name, None))

    def step(self) -> None:
        if self.state not in (State.IN_SERVICE, State.STARTING):
            self._collapsed |= not self._any(Seen.RECOVERED)
            self._earth_fault |= self._any(Seen.UNBALANCED)
        if on_busbar := self._differential.step():
            self.machine.step(Cause.BUSBAR_FAULT)
        moving = True
        while moving:
            moving = sum(link.step() for link in self.links) > 0
            self._relapsed = False
            far = self._settings.strategy != "ac-breaker" and any(k.selection.far_faulted for k in self.links)
            busy = far or any(link.cutting_off for link in self.links)
            if busy or self._busy:
                self._busy, self._busy_ns = busy, self._clock.now_ns
            moving |= self.machine.step() or (self._settings.discharge and self._drain.step())
        for link in self.links if on_busbar else ():
            link.faults.found(ELEMENT, on_busbar, on_busbar=True)

    def status(self) -> dict[str, Any]:
        return {
            "poles": self.poles,
            "state": self.state.value,
            "why": self.machine.why,
            "discharge": self._drain.state.value if self._settings.discharge else None,
            "links": {link.name: link.status() for link in self.links},
        }

    def samples_stopped(self) -> None:
        """Those of every terminal."""
        self.machine.step(Cause.STOPPED)
        self._drain.step(Cause.STOPPED)

    def _unfit(self) -> str | None:
        return None if any(link.seen for link in self.links) else "the samples are doubtful"

    def _any(self, seen: int) -> bool:
        return any(link.seen & seen for link in self.links if link.connected)

    def _all(self, seen: int) -> bool:
        able = (link for link in self.links if link.connected and link.sensing.knows(seen))
        return self._any(seen) and all(link.seen & seen for link in able)

    def _detected(self) -> bool:
        """(4.1) or (4.2). One failed voltage sensor moves no current, and leaves the other links' voltage up."""
        if self._interrupted() or self.state is State.STARTING:  # A dead grid is no fault.
            return self._interrupted()
        # A breaker's link is judged by its own sensors until it is open.
        links = [link for link in self.links if link.settled or (link.state is State.OPENING and not link.tried)]
        low = any(link.seen & Seen.UNDERVOLTAGE and link.seen & Seen.DISTURBED for link in links)
        low = low or (bool(links) and self._all(Seen.UNDERVOLTAGE))
        # The loss of a link may leave an overload, which is no fault. So it counts only with a new disturbance.
        began_ns = self._direction.began_ns
        sudden = self._fault_ns < began_ns and not self._clock.passed(began_ns, self._settings.memory_ms)
        return low or (sudden and any(link.seen & Seen.OVERCURRENT for link in links))

    def _interrupted(self) -> bool:
        """What stops the converter even while the voltage is yet to come back."""
        needed = self._settings.strategy != "dc-breaker" and any(link.needs_stop for link in self.links)
        return needed or self._blocked_itself or self._called

    def _too_many(self) -> bool:
        if self._faults < self._settings.clearances or self._clock.passed(self._fault_ns, self._settings.reclaim_ms):
            return False
        return self._detected() if self.state is State.IN_SERVICE else self._interrupted() or self.machine.overdue()

    def _waiting_for_switches(self) -> bool:
        """Current from this converter would keep a disconnector from opening, here or at a neighbour."""
        if self._settings.strategy != "full-bridge":
            return any(link.state is State.OPENING for link in self.links)
        here = any(link.state in (State.SELECTED, State.OPENING) for link in self.links)
        return here or any(link.selection.far_clearing for link in self.links)

    def _recovered(self) -> bool:
        if self.state is State.RESTARTING:
            return self._any(Seen.RECOVERED) and not self._any(Seen.UNDERVOLTAGE) and self._converter != "blocked"
        # A grid whose converters have all blocked may keep its charge for a time.
        news = self._collapsed or self._settings.strategy != "full-bridge"
        calm = news and not self._waiting_for_switches()
        return calm and self._any(Seen.RECOVERED) and self.machine.lasted(self._settings.steady_ms)

    def _cut_off(self) -> bool:
        return self._busy_ns >= self._fault_ns and any(link.faulted for link in self.links)

    def _may_start(self) -> bool:
        if not self._rectifier or self._waiting_for_switches() or not self._any(Seen.VALID):
            return False
        return self._clock.passed(self._busy_ns, self._settings.settle_ms)

    def _charged(self) -> bool:
        if self._settings.converter == "none" or self._converter == "out":
            return True
        closed = self._ac_breaker == "closed" and self._clock.passed(self._ac_closed_ns, self._settings.isolation_ms)
        return closed and self._any(Seen.CHARGED)

    def _may_bypass(self) -> bool:
        able = self._converter == "blocked" and self._any(Seen.UNBALANCED)
        return able and self.machine.lasted(self._settings.settle_ms)

    def _bypassed(self) -> bool:
        return self.state in (State.BYPASSING, State.PAUSED) or self._converter == "bypassed"

    def _steady(self) -> bool:
        """A converter that is started, or joined to the busbar, draws an inrush."""
        running = self._settings.converter == "none" or self._converter == "running"
        return running and self.state is State.IN_SERVICE

    def _bypass_over(self) -> bool:
        return self._clock.passed(self._bypass_ns, self._settings.suppress_ms)

    def _bypass_at_limit(self) -> bool:
        """A current that is not known counts as too large."""
        self._clock.passed(self._clock.now_ns, ROW_MS)
        return not np.abs(self._converter_pu(self._clock.now_ns)).max() < self._settings.bypass_pu

    def _converter_pu(self, time_ns: int) -> Any:
        return sum((link.meter.currents(time_ns) for link in self.links if link.connected), np.zeros(2))

    def _moved(self, row: Row[State]) -> None:
        now_ns, settings = self._clock.now_ns, self._settings
        if row.state in _FED and row.to in (State.CLEARING, State.BLOCKED):
            if now_ns - self._fault_ns >= settings.reclaim_ms * 1e6 or not self._faults:
                self._faults, self._counted_ns, self._rectifier = 1, now_ns, self._was_rectifier()
            elif now_ns - self._counted_ns > settings.memory_ms * 1e6:  # The swings of one fault count once.
                self._faults, self._counted_ns = self._faults + 1, now_ns
            allowed = _FAULTS_BEFORE_BACK_UP - (row.cause is Cause.TIME)
            self._relapsed = row.state is State.RESTARTING and self._faults > allowed
            self._fault_ns, self._collapsed, self._earth_fault = now_ns, False, False
        if (row.state, row.to) == (State.CLEARING, State.BYPASSING):
            self._bypass_ns = now_ns
        if row.cause is Cause.RESET:
            self._faults = 0
            self.guard.reset(self.poles)
        elif row.to is State.LOCKED_OUT:
            self.guard.lock(self.poles)
        self._blocked_itself = self._called = False
        if settings.converter != "none":
            for kind in row.orders:
                if self._converter != "out" or kind not in ("deblock", "close_ac"):
                    self.guard.give(Order(self._unit.time_ns(), kind, self.poles, str(row.cause)))
            if row.state is State.RESTARTING and row.to is State.IN_SERVICE:
                self.guard.give(Order(self._unit.time_ns(), "release", self.poles, str(row.cause)))
        for pole in self.poles:
            self._unit.emit(None, Progress(self._unit.time_ns(), pole, row.to.value, str(row.cause)))

    def _was_rectifier(self) -> bool:
        if self._settings.converter != "by-flow":
            return self._settings.converter == "rectifier"
        began_ns = max(self._direction.began_ns, self._clock.now_ns - round(self._settings.memory_ms * 1e6))
        currents = [link.meter.currents(began_ns - _BEFORE_MS * 10**6).mean() for link in self.links]
        return bool(np.nansum(currents) > -_IDLE_PU)

    def _to_discharge(self, pole: str) -> bool:
        rest_ms = self._settings.steady_ms if pole == self._high else _OTHER_POLE_MS
        return self._all(_HIGH[pole]) and self._drain.lasted(rest_ms)

    def _drained(self, row: Row[State]) -> None:
        if row.cause is Cause.HIGH:
            self._high = "+" if self._all(Seen.PLUS_HIGH) else "-"
        for kind in row.orders:
            self.guard.give(Order(self._unit.time_ns(), kind, (self._high,), str(row.cause)))
