"""What every element has, and what the engine tells it."""

from typing import TYPE_CHECKING, Any, ClassVar

from logic.events import Finding, Outcome, PeerMessage, Reading
from logic.sequences.machine import NEVER

if TYPE_CHECKING:
    from logic.context import Context
    from logic.elements.front import Front


class Element:
    """Its settings are the group of the same name. The engine calls nothing of an element whose mode is off."""

    name: ClassVar[str]
    urgent: ClassVar[bool] = False
    """While it is due, a trip may be a sample away."""
    needs_waves: ClassVar[bool] = True
    """The waves are made of every channel, so any sensor that has failed blocks it."""

    def __init__(self, context: "Context") -> None:
        self.context, self.scanner = context, context.scanner
        self.due = NEVER
        """The sample at which it wants `look` to be called."""
        self.failure: str | None = None
        """The error that it raised, until it has come to a conclusion again."""

    @property
    def settings(self) -> Any:
        return getattr(self.context.settings, self.name)

    def notice(self, why: int) -> None:
        """The scanner stopped, for these reasons."""

    def timed(self, front: "Front") -> None:
        """A front has been timed, and is yet to be judged."""

    def judged(self, front: "Front") -> None:
        """The shape of a front is known."""

    def receive(self, message: PeerMessage) -> None:
        """The peer's latest message has come."""

    def compare(self, own: Reading, peer: Reading) -> None:
        """The two ends' readings for one time."""

    def wake(self) -> None:
        """The settings have changed, perhaps while a fault stands."""

    def look(self) -> None:
        """It is due. `due` has been cleared."""

    def abandon(self) -> None:
        """The samples that it was waiting for cannot be trusted."""
        self.due = NEVER

    def blocked(self) -> str | None:
        """Why it could not operate now, apart from doubtful samples."""
        return None

    def tell(self, outcome: Outcome, why: str, **values: float) -> None:
        self.failure = why if outcome == "failed" else None
        self.context.emit(Finding(self.scanner.now_ns, self.name, outcome, why, values))

    def conclude(self, start: int, objections: dict[str, bool], why: str, **values: float) -> None:
        """Operates, under the trip logic's supervision, on the disturbance that began at sample `start`."""
        objection = next((text for text, holds in objections.items() if holds), None)
        if not objection:
            self.context.trips.supervise(self.name, start)
        self.tell("restrained" if objection else "operated", objection or why, **values)


class FrontElement(Element):
    """One that looks at the first front of a disturbance, a fixed time after it."""

    urgent = True

    def timed(self, front: "Front") -> None:
        if self.due == NEVER and not self.context.trips.settling:
            self.front, self.due = front, max(self.scanner.n + 1, front.middle + self.wait())

    def wait(self) -> int:
        """In samples."""
        raise NotImplementedError
