"""Runs a terminal's sequences on its count of samples, and passes what they ask for through the guard.

Time is counted in samples, so a stepped clock cannot cut a dead time short.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any

from logic.core.guard import Conditions, LineGuard
from logic.core.history import History
from logic.events import Command, Event, Order, OrderKind, Poles, Progress
from logic.sequences.line import BLIND_MS, LOOK_MS, UNDER_WAY, Cause, Inputs, Sequence, State
from logic.sequences.machine import NEVER, Clock

STALE_MS = 1000
"""Samples that have waited longer than this for the relay give no reclose."""
STOPPED, TOO_LATE = "the samples stopped", "the samples were processed too late"
_CAUSES = {"trip": Cause.TRIP, "reclose": Cause.CLOSE, "reset_lockout": Cause.RESET}
_CLOSING_WHEN_STOPPED = "it was closing when the relay stopped, so reclosing is blocked"
_GUARD_WAITS_MS = 2 * LOOK_MS
"""The guard gives a sequence this much longer than its own limit."""


class Orders:
    def __init__(
        self,
        sequences: Callable[[Inputs, Clock], list[Sequence]],
        guard: Callable[[Conditions], LineGuard],
        samples: History,
        settings: Callable[[], Any],
        isolated: Callable[[], Poles],
        forbidden: Callable[[Poles], str | None],
        locating: Callable[[], bool],
        emit: Callable[[Event], None],
    ) -> None:
        self._samples, self._emit, self._clock = samples, emit, Clock()
        self.reclosing_blocked = False
        self.stale: Callable[[], bool] = lambda: False
        self.due = NEVER
        """The sample at which it wants `look` to be called."""
        self.restarted_ns: dict[str, int] = {}
        self.guard = guard(Conditions(self.unfit, forbidden))
        inputs = Inputs(
            settings,
            lambda: samples.for_sequences() if samples.armed else None,
            isolated,
            self.guard.restraint,
            locating,
        )
        self._all = sequences(inputs, self._clock)
        self._of = {pole: sequence for sequence in self._all for pole in sequence.conductors}
        self._states = dict.fromkeys(self._of, State.IN_SERVICE)
        self._opened_ns, self._longest_ms = 0, 0.0

    def state(self, pole: str) -> State:
        return self._states[pole]

    def can_trip(self, pole: str) -> bool:
        return self._of[pole].can_trip(pole)

    def status(self) -> dict[str, Any]:
        return {p: {"state": self._states[p].value, "restarts": s.restarts} for p, s in self._of.items()}

    def unfit(self) -> str | None:
        if self.reclosing_blocked:
            return "reclosing is blocked"
        if not self._samples.armed:
            return "the relay is not armed"
        return TOO_LATE if self.stale() else None

    def would_open(self, poles: Poles) -> Poles:
        """For a fault on these conductors."""
        poles = tuple(filter(self.can_trip, poles))
        return poles and self._of[poles[0]].opens(poles)

    def open(self, poles: Poles, element: str) -> Poles:
        """Gives the trip before anything else is done, and says to which conductors. `opened` must follow."""
        if poles := self.would_open(poles):
            self.guard.give(Order(self._samples.now_ns, "trip", poles, element))
        return poles

    def opened(self, poles: Poles, element: str, before_pu: Mapping[str, float]) -> None:
        self._tick()
        for sequence in self._sequences(poles):
            sequence.trip(poles, element, before_pu)
            self._opened_ns, self._longest_ms = self._clock.now_ns, sequence.longest_ms + _GUARD_WAITS_MS
        self._pass_on()

    def command(self, kind: Command, poles: Poles, reason: str) -> None:
        """Raises ValueError if it cannot be obeyed. A trip always can."""
        if unknown := set(poles) - set(self._of):
            raise ValueError(f"the conductors are {', '.join(self._of)}, not {min(unknown)!r}")
        if kind in ("block_reclosing", "allow_reclosing"):
            self.reclosing_blocked = kind == "block_reclosing"
            return
        able = [sequence for sequence in self._sequences(poles) if sequence.machine.takes(_CAUSES[kind])]
        if not able and kind != "trip":
            raise ValueError(f"{kind.replace('_', ' ')} does not apply: the state is {self.state(poles[0]).value}")
        self._tick()
        for sequence in able if kind == "reclose" else ():
            if why := self.guard.restraint(sequence.conductors, by_command=True) or sequence.refusal():
                raise ValueError(why)
        for sequence in able:
            if kind == "reset_lockout":
                self.guard.reset(sequence.conductors)
            sequence.command(_CAUSES[kind], reason)
        self._pass_on(by_command=True)

    def look(self) -> None:
        self._tick()
        for sequence in self._all:
            sequence.look()
        self._pass_on()

    def jump(self, jump_ms: float) -> None:
        """The time of the samples jumped."""
        if abs(jump_ms) > BLIND_MS:
            self.blind("the samples were interrupted")

    def blind(self, why: str) -> None:
        self._tick()
        for sequence in self._all:
            sequence.machine.step(Cause.BLIND, why)
        self._pass_on()

    def resume(self, states: Mapping[str, str]) -> None:
        """A sequence cannot know what it has missed, so one that was in its dead time locks out.

        One that was closing may be live, and is not tripped, but reclosing is blocked. A single phase may as well have
        stayed open, so that locks out too.
        """
        for sequence in self._all:
            own = [states.get(pole) for pole in sequence.conductors]
            if all(state == State.RESTARTING for state in own):
                self.reclosing_blocked = True
                for pole in sequence.conductors:
                    self._emit(Progress(self._samples.now_ns, pole, State.IN_SERVICE.value, _CLOSING_WHEN_STOPPED))
            elif any(state in (*UNDER_WAY, State.LOCKED_OUT) for state in own):
                sequence.command(Cause.TRIP, "as it was when the relay stopped")
        self._pass_on()

    def _sequences(self, poles: Poles) -> list[Sequence]:
        return [sequence for sequence in self._all if not set(poles).isdisjoint(sequence.conductors)]

    def _tick(self) -> None:
        self._clock.now_ns = round(self._samples.n * self._samples.period_ns)

    def _pass_on(self, by_command: bool = False) -> None:
        """Poles that get the same order get it in one message, and a trip goes first."""
        now_ns, clock = self._samples.now_ns, self._clock
        asked: dict[tuple[OrderKind, str, float | None], Poles] = {}
        for sequence in self._all:
            for row, why, poles in sequence.taken:
                for kind in row.orders:
                    key = kind, why, sequence.voltage_pu if kind == "reclose" else None
                    asked[key] = (*asked.get(key, ()), *poles)
            sequence.taken.clear()
        for (kind, why, voltage_pu), poles in sorted(asked.items(), key=lambda order: order[0][0] != "trip"):
            self.guard.give(Order(now_ns, kind, poles, why, voltage_pu), by_command)
            self.restarted_ns |= dict.fromkeys(poles if kind == "reclose" else (), now_ns)
        clock.due_ns = NEVER
        self.guard.watch(now_ns, lambda: clock.passed(self._opened_ns, self._longest_ms))
        for sequence in self._all:
            if self.guard.locked.intersection(sequence.conductors) and sequence.state is not State.LOCKED_OUT:
                sequence.command(Cause.TRIP, "the guard overruled the sequence")
            sequence.plan()
            for pole in sequence.conductors:
                state = sequence.state if pole in sequence.opened else State.IN_SERVICE
                if state is not self._states[pole]:
                    self._states[pole] = state
                    self._emit(Progress(now_ns, pole, state.value, sequence.machine.why))
            sequence.taken.clear()
        due = math.ceil((clock.due_ns - 0.5) / self._samples.period_ns)
        self.due = NEVER if clock.due_ns == NEVER else max(due, self._samples.n + 1)
