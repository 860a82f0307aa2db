"""What an element or a front may read of its terminal. Nothing here leads to the trip logic or to another element."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from logic.core.channel import Channel
from logic.core.sensors import Sensors
from logic.core.settings import Settings
from logic.events import Fault, Plant, Poles
from logic.line.model import EndName, Line, Section
from logic.sequences.line import State


@dataclass(slots=True)
class Terminal:
    line: Line
    end: EndName
    rate_hz: float
    sections: tuple[Section, ...]
    """From this end, with the velocity at which fronts really travel."""
    travel_ms: float
    ground_lag_ms: float
    """The line's, which sums them anew each time."""
    settings: Settings
    """All that are in force."""
    history: Any
    """Its system's kind of `History`."""
    channel: Channel
    sensors: Sensors
    plant: Callable[[], Plant]
    """The plant's report, as far as it is believed."""
    state: Callable[[str], State]
    """Of a conductor's restart or reclose sequence."""
    can_trip: Callable[[str], bool]
    settling: Callable[[], bool]
    """The line rings from a fault that is known."""
    fault_of: Callable[[int], Fault | None]
    """The fault that a wave at that time belongs to."""
    doubted: Callable[[], tuple[Poles, Poles]]
    """The conductors whose voltage, and whose current, cannot be trusted now."""
    behind_ms: Callable[[], float] = lambda: 0.0
    """How long the latest sample has waited for the relay. Offline, never."""
