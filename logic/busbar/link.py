"""The sequence of one link at one busbar: what each cause in its table means."""

from collections.abc import Callable
from typing import Any

from logic.busbar.direction import Direction
from logic.busbar.faults import FaultLog
from logic.busbar.inputs import Feeder, FromStation, FromUnit
from logic.busbar.interlock import Interlock
from logic.busbar.meter import Meter, Seen
from logic.busbar.selection import FAR_SAW_IT_BEHIND, Selection
from logic.busbar.sensing import Sensing
from logic.busbar.settings import BusbarSettings
from logic.core.guard import Conditions, Guard
from logic.events import Event, Finding, Order, OrderKind, Poles, Progress
from logic.sequences.grid import LINK, Cause, State
from logic.sequences.machine import LONG_AGO, Machine, Row

_CLOSED = State.IN_SERVICE, State.SELECTED
_CONVERTER_STOPPED = State.BLOCKED, State.STRANDED, State.LOCKED_OUT, State.STARTING
_LEAST_FALL_PU_PER_MS = 0.02
"""(5.4): left to itself, a link loses its charge far more slowly."""
_ASK_AGAIN_MS = 10
"""The guard does not say when its restraint ends, so a link that waits to close asks this often."""
_EARTH_FAULT_WAITS = 4
"""Times `isolation_ms`, for the far end to discharge the link through its earthing switch. Found by trial."""


class Link:
    def __init__(
        self,
        unit: FromUnit,
        station: FromStation,
        feeder: Feeder,
        direction: Direction,
        faults: FaultLog,
        align_relay: Callable[[State], None],
    ) -> None:
        """`align_relay` is told the link's state whenever its relay may have to be locked out or reset."""
        self._unit, self._station, self._align_relay = unit, station, align_relay
        self.feeder, self.name, self.poles = feeder, feeder.name, station.poles
        clock, settings = unit.clock, unit.settings
        self._clock, self._settings, self.faults = clock, settings, faults
        self.meter = Meter(feeder.line, feeder.end, self.poles, feeder.rate_hz, settings)
        self.sensing, self.selection = Sensing(self.poles), Selection(unit, feeder, self.meter, self.poles, direction)
        self._breaker = settings.strategy == "dc-breaker"
        self.switches = Interlock(self._breaker, settings.strategy == "ac-breaker" and len(self.poles) == 2, self._give)
        self.guard = Guard(self.poles, Conditions(self._unfit, lambda _: self._place_forbids()), self._tell)
        self._by_command = self._switching_out = False
        """An operator has told it to close; or to open, which a loaded disconnector can do only as for a fault."""
        self.faulted = False
        """This end holds the link to be the faulted one."""
        self.tried = False
        """It is being opened after a trial, through a resistor that keeps its voltage from the busbar."""
        self.faulted_ns = LONG_AGO
        self._potential = True
        self._verdict: str | None = None
        self._selected_by: str | None = None
        """The element whose verdict is yet to be upheld or overruled."""
        self._why = ""
        self._proven = self._final = self._earthed = self._suppressed = self._was_blind = False
        self._closing_onto_fault = False
        self._opened_ns = self._reclosed_ns = self._unbalanced_ns = LONG_AGO
        causes: dict[Cause, Callable[[], object]] = {
            Cause.FAULTED: lambda: self._verdict is not None,
            Cause.OVERRULED: lambda: bool(self.guard.locked),
            Cause.SUSPECT: lambda: station.relapsed() and self.selection.potential,
            Cause.BLOCKING_SIGNAL: self._far_saw_it_behind,
            Cause.NO_BLOCKING_SIGNAL: self._coordination_over,
            Cause.BACK_UP: lambda: station.state() is State.LOCKED_OUT,
            Cause.STATION_CLEARS: lambda: station.state() is State.CLEARING,
            Cause.MAY_OPEN: lambda: station.state() in _CONVERTER_STOPPED and self._coordination_over(),
            Cause.IS_OPEN: self._is_open,
            Cause.IS_CLOSED: lambda: self.switches.line.closed,
            Cause.FINAL: self._is_final,
            Cause.RECOVERED: self._recovered,
            Cause.TO_EARTH: lambda: self._to_earth() and self.machine.lasted(self._settings.isolation_ms),
            Cause.DRAINED: lambda: self.seen & Seen.NO_EARTH_CURRENT and self.switches.earth.closed,
            Cause.EARTH_OPEN: lambda: self.switches.earth.open,
            Cause.NOT_POTENTIAL: lambda: not self._potential and not self._to_earth() and self._may_close(),
            Cause.SUPPRESSED: lambda: self._suppressed and not self._proven and self._may_close(),
            Cause.TRIAL: self._may_try,
        }
        self.machine: Machine[State] = Machine(LINK[settings.strategy], clock, settings, causes, self._moved)

    @property
    def state(self) -> State:
        return self.machine.state

    @property
    def seen(self) -> int:
        return self.sensing.seen

    def retune(self, settings: BusbarSettings) -> None:
        self._settings = self.machine.owner = settings
        self.meter.retune(settings)

    def trip(self, reason: str) -> None:
        """By command, in any state."""
        if self.machine.takes(Cause.FAULTED) and not self._breaker and not self.seen & Seen.NO_CURRENT:
            self.faulted, self.faulted_ns, self._switching_out = True, self._clock.now_ns, True
        self.end(Cause.TRIP, reason)

    def end(self, cause: Cause, reason: str = "") -> None:
        """Ends its sequence in a lockout, once the switch is open."""
        self._final |= self.state in (State.SELECTED, State.OPENING)
        self.machine.step(cause, reason)

    @property
    def connected(self) -> bool:
        """Its voltage is the busbar's."""
        return self.state in _CLOSED

    @property
    def conducting(self) -> bool:
        """It is connected, or has yet to open."""
        return self.connected or self.state is State.OPENING

    @property
    def cutting_off(self) -> bool:
        return self.faulted and self.state in (State.SELECTED, State.OPENING)

    @property
    def needs_stop(self) -> bool:
        """Of the converters. A trip that the far end may yet overrule stops none: a fault's own signs do, meanwhile."""
        return self.cutting_off and (self.state is State.OPENING or self._coordination_over())

    @property
    def settled(self) -> bool:
        """It is connected, and has had time to charge through its closing resistor."""
        return self.connected and (self.state is State.SELECTED or self.machine.lasted(self._settings.inrush_ms))

    def see(self, seen: int) -> int:
        """Takes what its meter has measured. Gives the conditions that have just begun."""
        gone, new = self.sensing.take(seen)
        if self.state is State.OPEN:
            self._was_blind |= bool(gone & Seen.VALID)
            if gone & Seen.UNBALANCED and seen & Seen.VALID:
                self._unbalanced_ns = self._clock.now_ns
            # (5.3) to (5.5): from unbalanced to discharged, faster than by leakage.
            left_pu = 2 * (self._settings.overvoltage_pu - 1) - self._settings.residual_pu
            longest_ms = left_pu / _LEAST_FALL_PU_PER_MS + self._settings.steady_ms
            if new & Seen.DISCHARGED:
                self._suppressed |= self._clock.now_ns - self._unbalanced_ns < 1e6 * longest_ms
        return new

    def report_trip(self, element: str, this_pole: bool = True) -> None:
        """The element has found a fault on the link."""
        # With AC breakers every link is told to open, which may be before there is a verdict.
        overtaken = self.state is State.OPENING and self.machine.why == Cause.STATION_CLEARS and not self.faulted
        self.selection.note_trip(element, this_pole)
        if not this_pole:
            return
        if not (self.machine.takes(Cause.FAULTED) or overtaken):
            if not self.faulted:
                self._overrule(element, "the link was already open, or told to open")
            elif not self._selected_by and element != "comparison":
                self._uphold(element)
            return
        why = self.selection.restraint(element, self._far_saw_it_behind())
        if why and element != "differential" and (self.connected or overtaken):
            self._tell(Finding(self._unit.time_ns(), "busbar", "restrained", f"{element} operated, but {why}"))
            self._align_relay(self.state)
            self._overrule(element, why)
        elif overtaken:
            self.faulted, self.faulted_ns = True, self._clock.now_ns
            self._uphold(element)
        else:
            self._verdict = element

    def report_place(self, km: float) -> None:
        """Both relays agree on it. A trip that was overruled then counts after all."""
        if self.selection.note_place(km) and not self.faulted:
            self.report_trip("double_ended")

    def step(self) -> bool:
        if self.selection.comparison_operates(self.seen):
            self.report_trip("comparison")
            why = "the link is potential at both ends, and the fault lasts"
            self._tell(Finding(self._unit.time_ns(), "comparison", "operated", why))
        self._proven |= self.faulted and self.selection.far_faulted
        if self.faulted and not (self._proven or self._breaker) and self.state is State.OPENING:
            self.faulted = not self._far_saw_it_behind()
            if not self.faulted and self._settings.strategy == "ac-breaker":  # There, it would have opened anyway.
                self.faults.withdraw(FAR_SAW_IT_BEHIND)
        moved = self.machine.step()
        self._apply()
        return moved

    def status(self) -> dict[str, Any]:
        return {
            "state": self.state.value,
            "why": self.machine.why,
            "faulted": self.faulted and not self._switching_out,
            "potential": self.selection.potential,
            "live": bool(self.seen & Seen.CHARGED) if self.sensing.knows(Seen.CHARGED) else None,
        }

    def _own(self, element: str) -> bool:
        """Its verdict is the unit's, not a trip of the relay."""
        return element == "comparison" or self._settings.selection == "crcc"

    def _uphold(self, element: str) -> None:
        if self._own(element):
            self.faults.found(element, self._low_poles())
        else:
            self.faults.uphold()

    def _overrule(self, element: str, why: str) -> None:
        if not self._own(element):
            self.faults.overrule(why)

    def _low_poles(self) -> Poles:
        """All of them, if none is."""
        low = self.meter.rows(self._clock.now_ns, self._clock.now_ns)[0, :2] < self._settings.undervoltage_pu
        return tuple(pole for pole, is_low in zip(self.poles, low, strict=False) if is_low) or self.poles

    def _list_fault(self, row: Row[State]) -> None:
        if row.cause is Cause.SUSPECT:
            self.faults.found("remote_back_up", self._low_poles())
        elif self._selected_by and row.to is not State.SELECTED:
            element, self._selected_by = self._selected_by, None
            if row.to is State.OPENING:
                self._uphold(element)
            else:
                self.faults.overrule(FAR_SAW_IT_BEHIND)

    def _far_saw_it_behind(self) -> bool:
        """No blocking signal holds back a final opening, or the differential element."""
        if self._final or (self.state is State.SELECTED and self._why == "differential"):
            return False
        return self.selection.blocked()

    def _coordination_over(self) -> bool:
        return self.machine.lasted(0 if self.tried else self.selection.coordination_ms(self._why))

    def _is_open(self) -> bool:
        line = self.switches.line
        if not self._breaker or self.state is State.IN_SERVICE:
            return line.open
        # A breaker is judged by its current too: its contacts may lie, or their report be lost.
        if not self.sensing.knows(Seen.NO_CURRENT):
            return line.open
        return bool(self.seen & Seen.NO_CURRENT) and "closed" not in line.poles

    def _unfit(self) -> str | None:
        if self._station.state() is State.LOCKED_OUT:
            return "the station is locked out"
        return self.feeder.relay.why_unfit_to_close() or (None if self.seen else "the samples are doubtful")

    def _place_forbids(self) -> str | None:
        """Only a link that this end still holds to be the faulted one has a fault to lie anywhere."""
        if not (self.faulted or self._closing_onto_fault) or self._far_saw_it_behind():
            return None
        # Only a relay that has seen this fault can say that it is not in a cable.
        unseen = self.selection.relay_tripped_ns < self.faulted_ns - self._settings.memory_ms * 1e6
        if unseen and self.feeder.line.no_restart and self._settings.selection == "relay":
            return "the fault was not located"
        return self.feeder.relay.why_no_reclosing(self.poles)

    def _forbidden(self) -> bool:
        """To close onto a link that is known to have been faulted."""
        unplaced = self.feeder.line.no_restart and self._settings.selection != "relay"
        return bool(unplaced or self._place_forbids()) or self._was_blind or not self._settings.reclose

    def _dead_time_over(self) -> bool:
        return self._clock.passed(self._opened_ns, self._settings.dead_ms) and not self._awaits_place()

    def _awaits_place(self) -> bool:
        """The relay does not say when its analysis is done, so this asks again."""
        return self.feeder.relay.locating and not self._clock.passed(self._clock.now_ns, _ASK_AGAIN_MS)

    def _is_final(self) -> bool:
        if self._final or self._station.state() is State.LOCKED_OUT:
            return True
        if self.feeder.relay.reclosing_blocked:
            return self._dead_time_over()
        return self._proven and self._dead_time_over() and self._forbidden()

    def _may_close(self) -> bool:
        """The wait lets the far end open too, and after an earth fault discharge the link."""
        discharging = self._station.earth_fault() and not self._breaker
        wait_ms = self._settings.isolation_ms * (_EARTH_FAULT_WAITS if discharging else 1)
        ready = self.seen and not self._station.yet_to_open() and self._station.state() is not State.CLEARING
        if not (ready and self._clock.passed(self._opened_ns, wait_ms)):
            return False
        if self.guard.restraint(self.poles):
            self._clock.passed(self._clock.now_ns, _ASK_AGAIN_MS)
            return False
        return True

    def _recovered(self) -> bool:
        if not self.seen & Seen.RECOVERED:
            return False
        # A fault of high resistance leaves the voltage up for as long as the far end feeds it.
        return self.state is State.ON_TRIAL or (self._may_close() and (not self._proven or self._dead_time_over()))

    def _may_try(self) -> bool:
        """End A alone tries the link, and end B follows the voltage, so a lasting fault is fed only once more."""
        able = self.faulted and self.feeder.end == "A" and self._station.state() is State.IN_SERVICE
        return able and self._dead_time_over() and not self._forbidden() and self._may_close()

    def _to_earth(self) -> bool:
        return bool(self.seen & Seen.UNBALANCED) and not (self._potential or self._earthed)

    def _moved(self, row: Row[State]) -> None:
        now_ns = self._clock.now_ns
        self._why = self._verdict or (self._why if row.state is State.SELECTED else self.machine.why)
        if row.cause is Cause.FAULTED or (row.state, row.cause) == (State.ON_TRIAL, Cause.TIME):
            again = now_ns - self._reclosed_ns < self._settings.reclaim_ms * 1e6
            self.faulted, self.tried = True, row.state in (State.TRYING, State.ON_TRIAL)
            self._final, self.faulted_ns, self._selected_by = again or self.tried, now_ns, self._verdict
        self._verdict = None
        self._final |= row.cause in (Cause.TRIP, Cause.STOPPED)
        self._by_command = row.cause is Cause.CLOSE
        if row.cause in (Cause.CLOSE, Cause.RESET):
            self.guard.reset(self.poles)
        elif row.to is State.LOCKED_OUT:
            self.guard.lock(self.poles)
        self._earthed |= row.to is State.EARTHING
        if (row.state, row.to) == (State.OPENING, State.OPEN):
            self._opened_ns, self._unbalanced_ns = now_ns, LONG_AGO
            self._potential, self._earthed, self._suppressed = self._station.may_be_faulted(self.name), False, False
            self._was_blind = not self.seen
        if "reclose" in row.orders and self.faulted:
            self._reclosed_ns = now_ns
        if "reclose" in row.orders or row.to in (State.IN_SERVICE, State.SWITCHED_OUT):
            self._closing_onto_fault = self.faulted and "reclose" in row.orders
            self.faulted = self.tried = self._proven = self._final = self._switching_out = False
        for order in row.orders:
            self.switches.want(order)
        if row.to is State.IN_SERVICE:
            self.switches.done()
        self._apply()
        for pole in self.poles:
            self._tell(Progress(self._unit.time_ns(), pole, row.to.value, str(row.cause)))
        self._align_relay(self.state)
        self._list_fault(row)

    def _give(self, kind: OrderKind) -> None:
        self.guard.give(Order(self._unit.time_ns(), kind, self.poles, self._why), self._by_command)

    def _apply(self) -> None:
        self.switches.apply(self.seen, lambda: not self.guard.restraint(self.poles, self._by_command))

    def _tell(self, event: Event) -> None:
        self._unit.emit(self.name, event)
