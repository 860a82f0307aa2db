"""The settings of an AC terminal that are no element's own, and how they follow from the line."""

from typing import Any

from logic.core.settings import FrontSettings, LocationSettings, StarterSettings, front_times
from logic.line.model import EndName, Line
from logic.line.schema import Table
from logic.sequences.recloser import RecloserSettings

LEAST_RATE_HZ = 960
"""16 samples a cycle at 60 Hz, as ordinary relays save their records. The phasors need no more."""
_PICKUP_PU = 0.03
"""Above what switching and load steps beyond a bus send in. Found by trial."""
_WATCH_CYCLES = 1 / 7, 0.4
"""Long enough for a three-phase fault to show all its phases, and over before the filter's first image."""
_WATCH_TRAVELS, _WATCH_WINDOW_MS = 2.1, 1.2
"""And for a round trip and Thomas's long window."""
_SETTLE_CYCLES = 3
"""The filter shows images of a fault for a cycle and a half, and of its clearing as long again."""

GROUPS: dict[str, type[Table]] = {
    "starter": StarterSettings,
    "front": FrontSettings,
    "location": LocationSettings,
    "restart": RecloserSettings,
}


def derive(line: Line, end: EndName, rate_hz: float) -> dict[str, dict[str, Any]]:
    (rise_us, hold_ms), cycle_ms = front_times(line, end, rate_hz), 1e3 / line.frequency_hz
    least_ms, most_ms = (cycles * cycle_ms for cycles in _WATCH_CYCLES)
    watch_ms = max(hold_ms, min(most_ms, max(least_ms, _WATCH_TRAVELS * line.travel_ms + _WATCH_WINDOW_MS)))
    front = {"pickup_pu": _PICKUP_PU, "rise_us": rise_us, "hold_ms": hold_ms, "watch_ms": watch_ms}
    return {"front": front | {"settle_ms": _SETTLE_CYCLES * cycle_ms}}
