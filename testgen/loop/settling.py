"""When nothing more can come of a run: no sequence is under way, and no element can still be timing."""

from collections.abc import Iterator
from typing import Any

from logic.settings import Settings

AT_REST = frozenset({"in_service", "reclaim", "locked_out", "switched_out", "stuck", "stranded", "starting"})
"""The states that no timer leads out of with an order. The reclaim time ends with none, so it is not waited for."""
_PICKUP_MS = 150
"""Beyond an element's own delay: three readings of 20 ms, the channel, and the plant's time to reach its pickup."""
_SWING_PU = 0.1
"""A voltage this near a stage may yet pass it."""
_NOT_DELAYS = {"restart", "undervoltage", "double_ended"}
"""A sequence shows by its state. The wait of `double_ended` is for a message, which here comes at once or never."""


def slowest_ms(settings: Settings, lowest_pu: float) -> float:
    """How long after the last change an element could still operate. `lowest_pu` is the lowest voltage in service."""
    groups = {name: group for name, group in settings.model_dump().items() if group.get("mode") != "off"}
    delays_ms = [ms for name, group in groups.items() if name not in _NOT_DELAYS for ms in _times_ms(group)]
    if "undervoltage" in groups:
        low = settings.undervoltage
        delays_ms += [stage.delay_ms + low.alone_ms for stage in low.stages if lowest_pu < stage.below_pu + _SWING_PU]
    return max(delays_ms) + _PICKUP_MS


def _times_ms(group: dict[str, Any]) -> Iterator[float]:
    return (value for name, value in group.items() if name.endswith("_ms") and "_per_" not in name and value)
