"""The contract of a protection element, built in or from outside. docs/elements.md explains it.

An element is handed what it may read, and returns what it concludes. Each `on_` method may return one result, several,
or none. The engine calls nothing of an element whose mode is off, and contains any error that one raises.
"""

import math
import re
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

from logic.core.front import Front
from logic.core.results import BackUpTrip, Conclusion, Results, SupervisedTrip, Trip
from logic.core.settings import ElementSettings
from logic.core.signals import Signals
from logic.core.terminal import Terminal
from logic.events import Outcome, PeerMessage, Reading
from logic.line.model import EndName, Line
from logic.line.schema import setting
from logic.sequences.machine import NEVER

__all__ = ["Basis", "Element", "ElementSettings", "Front", "FrontElement", "PeriodicElement", "setting"]


class Basis(NamedTuple):
    """What an element's settings may follow from."""

    line: Line
    end: EndName
    rate_hz: float
    front: Any
    """The group `front`, as it follows from them."""


class Element:
    name: ClassVar[str]
    """Of its group of settings and its findings. By default the class's, in lower case with underscores."""
    Settings: ClassVar[type[ElementSettings]] = ElementSettings
    systems: ClassVar[tuple[str, ...]] = ("lcc-bipole", "vsc-monopole", "vsc-bipole", "ac")
    """The lines that it suits. One from outside is left out on any other."""
    urgent: ClassVar[bool] = False
    """While it is due, a trip may be a sample away."""
    needs_all_sensors: ClassVar[bool] = True
    """As whatever works on waves or modes does. Any sensor that has failed then blocks it."""

    def __init_subclass__(cls) -> None:
        if "name" not in cls.__dict__:
            cls.name = re.sub(r"(?<=[a-z0-9])(?=[A-Z])", "_", cls.__name__).lower()

    def __init__(self, terminal: Terminal) -> None:
        self.terminal, self.line, self.history = terminal, terminal.line, terminal.history
        self.signals = Signals(terminal.history)
        self.due = NEVER
        """The sample at which it wants `on_due` to be called."""

    @classmethod
    def derive(cls, basis: Basis) -> dict[str, Any]:
        """Those of its settings that follow from the line."""
        return {}

    @classmethod
    def check(cls, basis: Basis, settings: Any) -> None:
        """Raises ValueError for settings of its own that cannot work on this line."""

    @property
    def settings(self) -> Any:
        return getattr(self.terminal.settings, self.name)

    @property
    def window_ms(self) -> float:
        """How much of a disturbance it needs beyond a round trip, which a record should hold too."""
        return 0.0

    def blocked(self) -> str | None:
        """Why it could not operate now, apart from doubtful samples."""
        return None

    def reset(self) -> None:
        """The samples that it was waiting for cannot be trusted, or it has been turned off, or has raised."""
        self.due = NEVER

    def on_settings(self) -> Results:
        """It is in service with new settings, perhaps while a fault stands."""
        return None

    def on_detection(self, why: int) -> Results:
        """A detector has picked up or reset. The bits are those of `logic.core.kernels`."""
        return None

    def on_timed(self, front: Any) -> Results:
        """A front has been timed, and is yet to be judged."""
        return None

    def on_verdict(self, front: Any) -> Results:
        """The shape of a front is known."""
        return None

    def on_message(self, message: PeerMessage) -> Results:
        """The peer's latest has come."""
        return None

    def on_told(self) -> Results:
        """This end has told the peer a new direction."""
        return None

    def on_fault(self) -> Results:
        """A fault has begun, or more has become known of one."""
        return None

    def on_readings(self, own: Reading, peer: Reading) -> Results:
        """The two ends' currents for one time."""
        return None

    def on_due(self) -> Results:
        """`due` has come, and has been cleared."""
        return None

    def on_end(self) -> Results:
        """The record has ended, and no more samples will come."""
        return None

    def report(self, outcome: Outcome, why: str, trip: Trip | None = None, /, **values: float) -> Conclusion:
        """The threshold of a value `x` is `x_limit`."""
        return Conclusion(outcome, str(why), {name: float(x) for name, x in values.items() if math.isfinite(x)}, trip)

    def restrain(self, why: str, /, **values: float) -> Conclusion:
        return self.report("restrained", why, None, **values)

    def conclude(self, start: int, restraints: dict[str, bool], why: str, **values: float) -> Conclusion:
        """Operates, under supervision, on the disturbance that began at sample `start`, unless a restraint holds."""
        if restraint := next((text for text, holds in restraints.items() if holds), None):
            return self.restrain(restraint, **values)
        return self.report("operated", why, SupervisedTrip(start), **values)

    def _trip_of(self, poles: Sequence[str], since_ns: int) -> BackUpTrip:
        if not poles or not set(poles) <= set(self.line.conductors):
            raise ValueError(f"the conductors are {', '.join(self.line.conductors)}, not {poles!r}")
        return BackUpTrip(tuple(pole for pole in self.line.conductors if pole in poles), since_ns)


class FrontElement(Element):
    """One that looks at each front, a fixed time after it, unless the line rings from a fault that is known."""

    urgent = True

    @property
    def after_ms(self) -> float:
        """From the middle of the front to `on_front`."""
        return 0.0

    def on_front(self, front: Front) -> Results:
        raise NotImplementedError("it has no on_front")

    def operate(self, why: str, poles: Sequence[str] | None = None, **values: float) -> Conclusion:
        """With no `poles` it is supervised: it trips only if the front is judged a fault, on the poles of that."""
        trip = SupervisedTrip(self.front.start) if poles is None else self._trip_of(poles, self.front.arrival_ns)
        return self.report("operated", why, trip, **values)

    def wait(self) -> int:
        """The same in samples."""
        return int(self.history.samples(self.after_ms))

    def on_timed(self, front: Front) -> None:
        if self.due == NEVER and not self.terminal.settling():
            self.front, self.due = front, max(self.history.n + 1, front.middle + self.wait())

    def on_due(self) -> Results:
        return self.on_front(self.front)


class PeriodicElement(Element):
    """One that looks at fixed intervals while the relay is armed. A conclusion is reported when it changes."""

    _last: object = None

    @property
    def every_ms(self) -> float:
        return 1.0

    def on_tick(self) -> Conclusion | None:
        raise NotImplementedError("it has no on_tick")

    def operate(self, why: str, poles: Sequence[str], **values: float) -> Conclusion:
        return self.report("operated", why, self._trip_of(poles, self.history.now_ns), **values)

    def reset(self) -> None:
        self.due = self.history.n + max(1, self.history.samples(self.every_ms))

    def on_settings(self) -> None:
        self.due, self._last = self.history.n + 1, None

    def on_due(self) -> Results:
        self.due = self.history.n + max(1, self.history.samples(self.every_ms))
        conclusion = self.on_tick() if self.history.armed else None
        last, self._last = self._last, None
        if conclusion is not None:
            poles = conclusion.trip.poles if isinstance(conclusion.trip, BackUpTrip) else ()
            self._last = conclusion.outcome, poles, [self.terminal.state(pole) for pole in poles]
            if self._last != last:
                return conclusion
        return None
