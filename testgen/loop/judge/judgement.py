"""What the judge can say."""

from enum import StrEnum
from typing import NamedTuple


class Ending(StrEnum):
    """What a link came to."""

    IN_SERVICE = "in service"
    """It was never tripped."""
    RESTORED = "restored"
    LOCKED_OUT = "locked out"
    OUT = "out of service"
    """It was tripped, and is neither back nor locked out at every end."""
    FED = "feeding the fault"
    UNFINISHED = "unfinished"


class Flaw(StrEnum):
    NOT_CLEARED = "not cleared"
    NOT_RESTORED = "not restored"
    NOT_LOCKED_OUT = "not locked out"
    WRONG_ORDER = "wrong order"
    UNSAFE_CLOSE = "unsafe close"
    UNFINISHED = "unfinished"
    FALSE_ALARM = "false alarm"
    """The supervision took a sensor to have failed. The simulator's are all sound."""
    REFUSED = "refused by the guard"
    """A sequence asked for something unsafe, which was not done."""


class Wrong(NamedTuple):
    flaw: Flaw
    terminal: str
    why: str


class Judgement(NamedTuple):
    endings: dict[str, Ending]
    """By link."""
    wrongs: tuple[Wrong, ...]

    @property
    def flaws(self) -> set[Flaw]:
        return {wrong.flaw for wrong in self.wrongs}
