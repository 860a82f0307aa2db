"""When nothing more can come of a run: no sequence is under way, and no element can still be timing."""

from collections.abc import Iterator
from typing import Any

from logic.ac.loops import EARTH_SHARE, NEGATIVE_SHARE
from logic.line.model import PHASES
from logic.settings import Settings
from testgen.loop.levels import Level, Unbalance
from testgen.simulator import Position

AT_REST = frozenset({"in_service", "reclaim", "locked_out", "switched_out", "stuck", "stranded", "starting"})
"""The states that no timer leads out of with an order. The reclaim time ends with none, so it is not waited for."""
NO_ZERO_MS = 10_000
"""For so long, the offset in a shunt reactor may keep a pole's current from the zero at which it would open."""
_PICKUP_MS = 150
"""Beyond an element's own delay: three readings of 20 ms, the channel, and the plant's time to reach its pickup."""
_SWING_PU = 0.1
"""A voltage this near a stage may yet pass it."""
_FLOWING_PU, _DISBELIEF_MS = 0.05, 1600
"""A relay believes for 1.5 s that a pole with 0.1 pu of current is blocked, and holds undervoltage back meanwhile."""
_NEAR_PICKUP = 0.8
"""A relay may measure a residual current as this share of its RMS value, or the inverse."""
_OVERLOAD, _CREPT_DELAYS = 1.2, 3
"""No distance zone holds an impedance above the rated load's over this. One that crept in stands so many delays."""
_NOT_DELAYS = {"restart", "undervoltage", "double_ended"}
"""A sequence shows by its state. The wait of `double_ended` is for a message, which here comes at once or never."""


def least_wait_ms(settings: Settings) -> float:
    """How long after the last change a terminal could still give an order, however its conductors are."""
    groups = {name: group for name, group in settings.model_dump().items() if group.get("mode") != "off"}
    return max(ms for name, group in groups.items() if name not in _NOT_DELAYS for ms in _times_ms(group)) + _PICKUP_MS


def further_wait_ms(settings: Settings, positions: dict[str, Position], levels: dict[str, Level]) -> float:
    """The same for the elements that time only a low voltage or an open phase, with its conductors as they are."""
    delays_ms, undervoltage = [0.0], getattr(settings, "undervoltage", None)
    closed = [name for name, position in positions.items() if position.closed]
    for name in closed if undervoltage and undervoltage.mode != "off" else ():
        (voltage_pu, current_pu), blocked, low = levels[name], positions[name].blocked, settings.undervoltage
        if not blocked or current_pu > _FLOWING_PU:
            stages = (stage for stage in low.stages if voltage_pu < stage.below_pu + _SWING_PU)
            delays_ms += [stage.delay_ms + low.alone_ms + _DISBELIEF_MS * blocked for stage in stages]
    if len(positions) == len(PHASES) and 0 < len(closed) < len(PHASES):
        delays_ms.append(settings.restart.deionisation_ms + settings.restart.follow_ms)  # Pole discordance.
    return max(delays_ms) + _PICKUP_MS


def back_up_wait_ms(settings: Settings, levels: dict[str, Level], unbalance: Unbalance) -> float:
    """The same for the AC stages that can take longer than their set delay, with the currents as they are."""
    delays_ms, earth, distance = [0.0], settings.earth_fault, settings.distance
    # The load alone leaves a residual current on an untransposed line, and restrains the stage by more than that.
    for pu, share in (unbalance.residual_pu, EARTH_SHARE), (3 * unbalance.negative_pu, NEGATIVE_SHARE):
        restraint_pu = 3 * share * unbalance.positive_pu
        if earth.mode != "off" and pu > _NEAR_PICKUP * (earth.pickup_pu + restraint_pu):
            delays_ms.append(
                earth.delay_ms * earth.definite_pu / max(pu * _NEAR_PICKUP - restraint_pu, earth.pickup_pu)
            )
    if distance.mode != "off" and any(amps > max(_OVERLOAD * volts, _FLOWING_PU) for volts, amps in levels.values()):
        delays_ms.append(_CREPT_DELAYS * distance.zone2_ms)
    return max(delays_ms) + _PICKUP_MS


def _times_ms(group: dict[str, Any]) -> Iterator[float]:
    times = (value for name, value in group.items() if name.endswith("_ms") and "_per_" not in name)
    return (value for value in times if isinstance(value, int | float) and value)
