"""Runs the elements from outside in a process of their own, so that a slow one holds up nothing but its fellows.

That process has a twin of each such terminal's relay. The twin reads the same samples from the ring and is told all
else that the relay is, so its elements see what they would offline. Its own orders go nowhere. What the outside
elements return is sent back, and passes the real relay's trip logic and guard.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

from ied.config.station import Bay
from ied.live.child import Kept, Pipe
from ied.live.outbox import clipped, clipped_values
from ied.live.ring import Ring
from logic.core.results import Conclusion, Result
from logic.events import Command, Event, PeerMessage, Plant
from logic.relay import Relay
from logic.settings import Settings, outside_elements

_POLL_S = 0.0005
_PIECE_S = 0.02
"""It says how far it has come after each so many samples."""
_LATE_S = 0.5
"""Behind by this, the elements are shown as blocked."""
_MOST_BEHIND = 0.5
"""Of what the ring holds. Past that the process is ended, and another starts from the present."""


class Twinned(Relay):
    """A relay that leaves its outside elements to a twin."""

    def __init__(self, bay: Bay, emit: Callable[[Event], None], tell: Callable[..., None]) -> None:
        self._tell, self.tables = tell, bay.settings.model_dump()
        self.plant = Plant()
        super().__init__(bay.line, bay.terminal.end, bay.terminal.sv.rate_hz, bay.settings, emit, outside_here=False)

    def receive(self, message: PeerMessage) -> None:
        super().receive(message)
        self._tell(self, "receive", message)

    def feedback(self, plant: Plant) -> None:
        super().feedback(plant)
        self.plant = plant
        self._tell(self, "feedback", plant)

    def command(self, kind: Command, poles: Sequence[str] | None = None, reason: str = "") -> None:
        super().command(kind, poles, reason)
        self._tell(self, "command", kind, poles, reason)

    def retune(self, settings: Settings) -> None:
        super().retune(settings)
        self.tables = settings.model_dump()
        self._tell(self, "retune", self.tables)


class _Twin:
    """In the other process."""

    def __init__(self, bay: Bay, ring: Ring, at: int, start: tuple[Any, ...], say: Callable[..., None]) -> None:
        self._ring, self._at, self._say, self._settings = ring, at, say, bay.settings.model_validate
        tables, states, blocked, failed, plant = start
        place = bay.line, bay.terminal.end, bay.terminal.sv.rate_hz
        self._names = [kind.name for kind in outside_elements(bay.settings)]
        self._relay = Relay(*place, self._settings(tables), lambda event: None, overhear=self._overheard)
        self._relay.resume(states, blocked, failed)
        self._relay.feedback(plant)
        self._piece, self._said_at = round(_PIECE_S * place[2]), at

    def follow(self, stop: int) -> bool:
        """By one piece. False once it has come to sample `stop`."""
        if self._at >= stop:
            return False
        first, block = self._ring.read(self._at, min(stop, self._at + self._piece))
        self._relay.feed(*block)
        self._at = first + len(block.time_ns)
        if self._at - self._said_at >= self._piece:
            self._said_at, failures = self._at, self._relay.hindrances(self._names)
            self._say("reached", self._at, {name: why and clipped(why) for name, why in failures.items()})
        return True

    def obey(self, name: str, *arguments: Any) -> None:
        try:
            getattr(self._relay, name)(*([self._settings(*arguments)] if name == "retune" else arguments))
        except ValueError:  # It has come to another state than the real one, which obeyed.
            return

    def _overheard(self, element: str, result: Result, n: int, time_ns: int) -> None:
        if isinstance(result, Conclusion):
            result = Conclusion(result.outcome, clipped(result.why), clipped_values(result.values), result.trip)
        self._say("result", element, result, n, time_ns)


class Outside(Kept):
    def __init__(self, bays: Sequence[Bay], rings: Mapping[str, Ring], avoid: tuple[int, ...]) -> None:
        super().__init__("elements", avoid)
        self._bays, self._rings = {b.terminal.name: b for b in bays if outside_elements(b.settings)}, rings
        self._relays: dict[str, Twinned] = {}
        self._twins = dict.fromkeys(self._bays, 0)
        """How many each terminal has had, which tells the results of the present one."""
        self._reached: dict[str, tuple[int, Mapping[str, str | None]]] = {}

    def __bool__(self) -> bool:
        return bool(self._bays)

    def relay(self, bay: Bay, emit: Callable[[Event], None]) -> Relay:
        """For a terminal. It has no twin before `follow`."""
        if (name := bay.terminal.name) in self._bays:
            return Twinned(bay, emit, partial(self._tell, name))
        return Relay(bay.line, bay.terminal.end, bay.terminal.sv.rate_hz, bay.settings, emit)

    def follow(self, name: str, relay: Relay) -> None:
        """This is now the terminal's relay."""
        if isinstance(relay, Twinned):
            self._relays[name], self._reached[name] = relay, (self._rings[name].count, {})
            self._twins[name] += 1
            states = {pole: each["state"] for pole, each in relay.status()["poles"].items()}
            start = relay.tables, states, relay.reclosing_blocked, relay.failed_sensors, relay.plant
            self._tell(name, relay, "start", self._twins[name], start)

    def start(self) -> None:
        super().start()
        for name, relay in self._relays.items():
            self.follow(name, relay)

    def hindrances(self, name: str) -> Mapping[str, str | None]:
        """Why each of a terminal's outside elements could not operate now."""
        if not (bay := self._bays.get(name)):
            return {}
        late = self._behind(name) > _LATE_S * bay.terminal.sv.rate_hz
        why = "an outside element is too slow for the samples" if late else None
        why = why if self.pipe else "the process of the outside elements has failed"
        return {kind.name: why or self._reached[name][1].get(kind.name) for kind in outside_elements(bay.settings)}

    def _behind(self, name: str) -> int:
        return self._rings[name].count - self._reached[name][0]

    def _overdue(self) -> bool:
        return any(self._behind(name) > _MOST_BEHIND * self._rings[name].held for name in self._relays)

    def _tell(self, name: str, relay: Relay, *message: Any) -> None:
        if self.pipe and relay is self._relays.get(name):
            self.pipe.put((name, self._rings[name].count, *message))

    def _hear(self, message: tuple[Any, ...]) -> None:
        name, twin, kind, *news = message
        if twin != self._twins[name]:
            return
        if kind == "reached":
            self._reached[name] = news[0], news[1]
        else:
            self._relays[name].adopt(*news)

    def _serve(self, pipe: Pipe) -> None:
        twins: dict[str, _Twin] = {}

        def say(*message: Any) -> None:
            pipe.put(message)
            pipe.flush()

        while True:
            # Taken first, so that no twin runs ahead of what its relay had been told by then.
            counts = {name: self._rings[name].count for name in twins}
            for name, at, kind, *arguments in pipe.exchange(_POLL_S):
                if kind == "start":
                    number, start = arguments
                    twins[name] = _Twin(self._bays[name], self._rings[name], at, start, partial(say, name, number))
                else:
                    while twins[name].follow(at):
                        pass
                    twins[name].obey(kind, *arguments)
            while counts:  # A piece of each in turn.
                counts = {name: count for name, count in counts.items() if twins[name].follow(count)}
