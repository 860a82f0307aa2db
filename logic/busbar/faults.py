"""The faults of one terminal, as the station dealt with them.

A relay's trip is only a verdict here, so its fault is held back until the link's sequence has upheld or overruled it.
What the unit finds without a relay is listed too.
"""

from collections import deque
from dataclasses import dataclass, replace
from itertools import count

from logic.busbar.inputs import FromUnit
from logic.events import Fault, Poles
from logic.line.model import POLES

_FIRST_OWN_NUMBER = 500_000_000
"""The unit counts its own faults from here, clear of the relay's."""
_SAME_FAULT_MS = 300
"""The slowest element has operated by then, and on default settings no link has been tried yet."""
_KEPT = 16
"""More faults than a relay remembers."""


@dataclass
class _Entry:
    found: Fault
    """As the relay has it, or until then the unit."""
    number: int
    began_ns: int
    by_relay: bool
    overruled: str | None = None
    upheld: bool = False
    trip_ns: int | None = None
    """When the station tripped, if not on the relay's first trip."""
    elements: tuple[str, ...] = ()
    """The unit's own."""
    told: Fault | None = None

    def listed(self) -> Fault:
        trip_ns = None if self.overruled else self.trip_ns or self.found.trip_ns
        operated = tuple(dict.fromkeys(self.elements + self.found.operated))
        return replace(self.found, number=self.number, operated=operated, trip_ns=trip_ns, overruled=self.overruled)


class FaultLog:
    def __init__(self, unit: FromUnit, name: str) -> None:
        self._unit, self._name = unit, name
        self._entries: deque[_Entry] = deque(maxlen=_KEPT)
        self._numbers = count(_FIRST_OWN_NUMBER)
        self._awaited = False

    def relay_tripped(self) -> None:
        """Its fault follows, and then the link's answer."""
        self._awaited = True

    def take(self, fault: Fault) -> None:
        """From the relay. One that it finds on the link just after the unit did is the same fault."""
        entry = next((e for e in self._entries if e.by_relay and e.found.number == fault.number), None)
        if entry is None and (entry := self._recent(on_busbar=False)) and entry.by_relay:
            entry = None
        if entry is None:
            self._entries.append(_Entry(fault, fault.number, self._unit.clock.now_ns, by_relay=True))
        else:
            entry.found, entry.by_relay = fault, True
        if not self._awaited:
            self._tell()

    def overrule(self, why: str) -> None:
        """The relay's latest trip. A fault that has already been tripped stays so."""
        if (entry := self._of_relay()) and entry.found.trip_ns and not entry.upheld:
            entry.overruled = why
        self._tell()

    def withdraw(self, why: str) -> None:
        """The link was taken for the faulted one, and is not."""
        if entry := self._recent(on_busbar=False):
            entry.overruled, entry.upheld = why, False
        self._tell()

    def uphold(self) -> None:
        """The relay's latest trip."""
        if entry := self._of_relay():
            self._trip(entry)
        self._tell()

    def found(self, element: str, poles: Poles, on_busbar: bool = False) -> None:
        """An element of the unit has tripped the link."""
        if not (entry := self._recent(on_busbar)):
            fault = Fault(next(self._numbers), None, poles, busbar=on_busbar)
            self._entries.append(entry := _Entry(fault, fault.number, self._unit.clock.now_ns, by_relay=False))
        if not entry.by_relay:
            entry.found = replace(entry.found, faulted=tuple(p for p in POLES if p in poles + entry.found.faulted))
        entry.elements += (element,)
        self._trip(entry)
        self._tell()

    def _trip(self, entry: _Entry) -> None:
        if not entry.listed().trip_ns:
            entry.trip_ns = self._unit.time_ns()
        entry.overruled, entry.upheld = None, True

    def _of_relay(self) -> _Entry | None:
        return next((entry for entry in reversed(self._entries) if entry.by_relay), None)

    def _recent(self, on_busbar: bool) -> _Entry | None:
        since_ns = self._unit.clock.now_ns - _SAME_FAULT_MS * 10**6
        return next((e for e in reversed(self._entries) if e.began_ns > since_ns and e.found.busbar == on_busbar), None)

    def _tell(self) -> None:
        self._awaited = False
        for entry in self._entries:
            if (fault := entry.listed()) != entry.told:
                entry.told = fault
                self._unit.emit(self._name, fault)
