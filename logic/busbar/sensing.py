"""Which of a link's measured conditions may be believed: none while it is silent, and none from a failed sensor."""

from logic.busbar.meter import Seen
from logic.events import Poles

_BY_CURRENT = Seen.DISTURBED | Seen.OVERCURRENT | Seen.NO_CURRENT
_BY_VOLTAGE = ~(_BY_CURRENT | Seen.VALID)


class Sensing:
    def __init__(self, poles: Poles) -> None:
        self._poles = poles
        self._measured = self._untrusted = 0
        self.silent = False
        """Its terminal's samples have stopped, or are too far behind."""

    @property
    def seen(self) -> int:
        return 0 if self.silent else self._measured & ~self._untrusted

    def knows(self, seen: int) -> bool:
        """Whether it could tell if this condition held."""
        return bool(self.seen) and not seen & self._untrusted

    def distrust(self, channels: tuple[str, ...]) -> None:
        """These sensors of its terminal have failed."""
        own = {name[0] for name in channels if {"P": "+", "N": "-"}[name[1]] in self._poles}
        self._untrusted = _BY_VOLTAGE * ("V" in own) | _BY_CURRENT * ("I" in own)

    def take(self, measured: int) -> tuple[int, int]:
        """Gives the conditions that have ended, and those that have begun and may be believed."""
        before, self._measured = self._measured, measured
        return before & ~measured, measured & ~before & self.seen
