"""What a kind of line brings to the engine, which so never has to ask whether it is AC or DC."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from logic.core.element import Element
from logic.core.front import Front
from logic.core.guard import LineGuard
from logic.core.history import History
from logic.core.readings import Readings
from logic.core.settings import MIN_RATE_HZ, Settings
from logic.core.supervision import Supervision
from logic.core.terminal import Terminal
from logic.line.model import EndName, Line, Section
from logic.line.schema import Table
from logic.sequences.line import Inputs, Sequence
from logic.sequences.machine import Clock


class System(NamedTuple):
    name: str
    history: Callable[[Line, EndName, float, Settings], History]
    sections: Callable[[Line, EndName], tuple[Section, ...]]
    front: Callable[[Terminal], Front]
    elements: tuple[type[Element], ...]
    """The first is the one that the verdict on a front trips as."""
    services: tuple[type[Element], ...]
    supervision: type[Supervision]
    readings: type[Readings]
    sequences: Callable[[Line, EndName, Inputs, Clock], list[Sequence]]
    guard: type[LineGuard]
    groups: Mapping[str, type[Table]]
    """Of settings, besides the elements' own."""
    derive: Callable[[Line, EndName, float], dict[str, dict[str, Any]]]
    """What those groups take from the line."""
    least_rate_hz: int = MIN_RATE_HZ
