"""What the parts of a busbar unit are handed. None of them reaches the part that owns it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from logic.busbar.settings import BusbarSettings
from logic.events import Event, Poles
from logic.line.model import EndName, Line
from logic.relay import Relay
from logic.sequences.grid import State
from logic.sequences.machine import Clock


class Feeder(NamedTuple):
    """A terminal. Its relay's events must be passed to `Busbar.take`."""

    name: str
    line: Line
    end: EndName
    rate_hz: float
    relay: Relay


@dataclass
class FromUnit:
    settings: BusbarSettings
    """Those in force: the unit replaces them."""
    clock: Clock
    time_ns: Callable[[], int]
    """The sample time to put on an event. The clock keeps a time of its own, which never steps."""
    emit: Callable[[str | None, Event], None]
    """Takes an event with its terminal's name, or None for the station."""


class FromStation(NamedTuple):
    """What a link may know of its station and of the other links."""

    poles: Poles
    state: Callable[[], State]
    relapsed: Callable[[], bool]
    """A restart has just failed, so no relay has found the fault."""
    earth_fault: Callable[[], bool]
    yet_to_open: Callable[[], bool]
    """Some link has been told to open, and has not."""
    may_be_faulted: Callable[[str], bool]
    """Of the link with this name."""
