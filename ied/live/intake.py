"""Takes the samples through the relays, and decides which terminal is attended to first.

At rest it takes them in batches, which is cheap. A verdict needs a longer look at the wave than one batch lasts, so by
the time that one is due the pump is taking every frame to the terminal's scout as it comes, and whatever can wait does.
"""

import time
from collections.abc import Sequence
from functools import partial
from operator import attrgetter
from typing import Any

from ied.live.busbar import LiveBusbar
from ied.live.load import Load
from ied.live.pump import ROOM, Outcome, Pump
from ied.live.terminal import AFTERMATH, URGENT, LiveTerminal
from ied.live.testing import Testing
from logic.core.history import SCOUT_MS
from sv_ingest.stream import SvInput

_SOONEST_S = 200e-6
"""At rest, samples are not taken again before this, since a small batch costs as much as a larger one."""
_SPIN_NS = 300_000
_GIVE_WAY_S = SCOUT_MS / 1e3
"""For so long everything else waits for a terminal's scout, should its samples stop."""
_BEHIND_SAMPLES, _LONGEST_TURN_S = 480, 0.002
"""With more waiting, a turn for each stop would cost more than the loop can spare, so it serves them for up to that."""
_WORTH_SPREADING_S = 500e-6
"""A batch that takes less than this costs more to hand to other threads than they save."""


class Intake:
    def __init__(
        self,
        inputs: Sequence[SvInput],
        terminals: Sequence[LiveTerminal],
        pumped: Any,
        frame: int,
        busbar: LiveBusbar | None,
        testing: Testing,
    ) -> None:
        """`pumped` are the terminals' records for the pump, and `frame` is the address of the prepared one."""
        self._polls, self._terminals, self._busbar, self._testing = (
            [each.poll for each in inputs],
            terminals,
            busbar,
            testing,
        )
        drains = [each.compiled for each in inputs if each.compiled]
        self._spin_ns = _SPIN_NS * (len(drains) == len(inputs))
        self._pump = Pump(pumped, drains, frame)
        self._lanes = [Pump(pumped, (), 0) for _ in terminals]
        """One for each core that it may come to use. They leave the sending of a trip to Python."""
        self.load = Load(len(terminals))
        self.deciding: set[LiveTerminal] = set()
        self.frames = 0
        """In the last batch."""
        self.polled_s = 0.0
        """Just before the links were last polled, which they are not while a stream is full."""
        self.served = 0
        """The stops that the last turn attended to. Each may have sent a message, and as many may be waiting."""
        self._stopped: list[LiveTerminal] = []
        self._scouting: list[LiveTerminal] = []
        """Those of them whose scout is out."""
        self._fullest, self._taken_s, self._took_s = 0, 0.0, 0.0
        self._interruptible: LiveTerminal | None = None
        for terminal in terminals if len(terminals) > 1 else ():
            terminal.pause = self._let_others_trip

    def turn(self, now_s: float) -> bool:
        """Serves all that is urgent, and then one more terminal. False if none is left waiting."""
        self.served = 0
        if not (self.deciding or self._stopped or now_s - self._taken_s > _SOONEST_S):
            return False
        self._serve_urgent()
        if not self._stopped:
            return False
        while self._stopped:
            terminal = min(self._stopped, key=attrgetter("urgency"))
            self._interruptible = terminal if terminal.urgency == AFTERMATH else None
            self._attend(terminal)
            self._interruptible = None
            if self._fullest <= _BEHIND_SAMPLES or time.monotonic() - now_s > _LONGEST_TURN_S:
                break
            self._serve_urgent()
        return True

    def wake(self) -> None:
        """The next turn takes samples, however soon."""
        self._taken_s = 0.0

    def review(self) -> None:
        """A message, a command or an analysis may have changed which terminals are deciding."""
        self.deciding = {terminal for terminal in self._terminals if terminal.relay.deciding}

    def catch_up(self) -> None:
        """Until no sample is waiting in any stream."""
        while not self._busbar and self._run(-1, 0):
            for terminal in self._stopped:
                self._attend(terminal)

    def _let_others_trip(self) -> None:
        """Between two events of a terminal that is dealing with the rest of a fault."""
        if busy := self._interruptible:
            self._interruptible = None
            self._serve_urgent(busy)
            self._interruptible = busy

    def _serve_urgent(self, busy: LiveTerminal | None = None) -> None:
        chosen, began_s = ~(1 << self._terminals.index(busy)) if busy else -1, time.monotonic()
        giving_way, awaited = False, set[LiveTerminal]()
        while True:
            self._take(chosen, giving_way)
            if not awaited.issuperset(self._scouting):
                awaited.update(self._scouting)
                began_s = time.monotonic()
            in_time = time.monotonic() - began_s < _GIVE_WAY_S
            giving_way = bool(self._scouting) and in_time and self._fullest <= ROOM and not self._testing.sim
            waiting = (each for each in self._stopped if not (giving_way and each in self._scouting))
            first = min(waiting, key=attrgetter("urgency"), default=None)
            # A terminal that waits for one of its timers could not see a front, so that is served for a scout too.
            if first and (first.urgency == URGENT or (giving_way and first.urgency != AFTERMATH)):
                self._attend(first)
            elif not giving_way:
                return
            if not in_time:
                return

    def _take(self, chosen: int, spin: bool) -> None:
        self._taken_s, cores = time.monotonic(), self.load.cores
        spread = cores > 1 and chosen == -1 and not self.deciding and self._took_s > _WORTH_SPREADING_S
        if self._fullest <= ROOM:
            self.polled_s = self._taken_s
            self.frames = sum(self.load.together(self._polls) if spread else [poll() for poll in self._polls])
        if self._testing.sim:
            self._testing.settle()
        if self._busbar:
            self._feed_busbar(self._busbar)
        elif (
            self._testing.sim
        ):  # In a test a stream may change its source at any poll, and must have nothing left over.
            self.catch_up()
        elif spread:
            lanes = [sum(1 << k for k in range(lane, len(self._terminals), cores)) for lane in range(cores)]
            outcomes = self.load.together([partial(pump.run, x) for pump, x in zip(self._lanes, lanes, strict=False)])
            for outcome in outcomes:
                self._give_trip(outcome)
            stopped, scouting, fullest, *_ = zip(*outcomes, strict=True)
            self._note(sum(stopped), sum(scouting), max(fullest))
        else:
            self._run(chosen, self._spin_ns * spin)
        self._took_s = time.monotonic() - self._taken_s

    def _run(self, chosen: int, spin_ns: int) -> bool:
        """Whether any terminal has stopped."""
        outcome = self._pump.run(chosen, spin_ns)
        while self._give_trip(outcome):
            outcome = self._pump.run(chosen)
        self._note(outcome.stopped, outcome.scouting, outcome.fullest)
        return bool(outcome.stopped)

    def _give_trip(self, outcome: Outcome) -> bool:
        if outcome.tripped:
            self._terminals[outcome.tripped - 1].trip_ahead(bool(outcome.sent))
        return bool(outcome.tripped)

    def _note(self, stopped: int, scouting: int, fullest: int) -> None:
        self._stopped, self._scouting, self._fullest = self._among(stopped), self._among(scouting), fullest

    def _among(self, bits: int) -> list[LiveTerminal]:
        return [terminal for k, terminal in enumerate(self._terminals) if bits >> k & 1] if bits else []

    def _attend(self, terminal: LiveTerminal) -> None:
        terminal.attend()
        self.served += 1
        (self.deciding.add if terminal.relay.deciding else self.deciding.discard)(terminal)

    def _feed_busbar(self, busbar: LiveBusbar) -> None:
        """Its unit needs all the links' samples side by side, so it feeds the relays itself."""
        taken = [(terminal, block) for terminal in self._terminals if (block := terminal.stream.take())]
        if taken:
            busbar.feed({terminal.name: block for terminal, block in taken})
            for terminal, block in taken:
                terminal.ring.write(block)  # Afterwards, so that a trip does not wait for it.
            self.review()
