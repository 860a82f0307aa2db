"""The settings of a DC terminal that are no element's own, and how they follow from the line."""

import math
from collections.abc import Iterator
from itertools import dropwhile
from typing import Any

from pydantic import Field

from logic.core.settings import FrontSettings, LocationSettings, StarterSettings, front_times
from logic.line.boundary import through_ms
from logic.line.model import EndName, Line, Section
from logic.line.neighbour import induced_step_pu
from logic.line.schema import Table, setting
from logic.sequences.restart import RestartSettings

_COVERED_OHM = {"overhead": 1000, "cable": 100}
"""The highest fault resistance that the waves are to find."""
_PICKUP_SHARE, _LEAST_PICKUP_PU = 0.5, 0.002
"""The pickup is half that fault's wave, but no finer than a 16-bit sensor resolves."""
_RAMP_MARGIN, _STEEPNESS = 1.5, (0.3, 0.75)
"""A fault must be half as steep again as a step beyond the far reactor, within bounds that were found by trial."""
_SHARP_STEP_PU, _LEAST_SHARP_PU = 4, {"overhead": 0.05, "cable": 0.1}
"""Twice what a converter can do by reversing its voltage. With a cable no fit to a fault backs this up."""
_STARTER_HOLD_PARTS, _MOST_STARTER_SIEMENS = 4, 1e-3
"""The starter must pick up within a quarter of the hold, on no more current than 1 kΩ would draw."""
_GROUND_WAIT_MS, _GROUND_LAGS = 0.3, 3
"""The ground mode takes up to three times its lag at 10 kHz to show, since its slow part is slower still."""
_WATCH_MS, _WATCH_HOLDS, _WATCH_WAITS = (5, 50), 3, 1.5
"""An unclear wave is watched past a long stroke's tail and the ground mode's wait. Found by trial."""
_MEMORY_MS, _MEMORY_TRAVELS = 15, 4
"""The echoes of a stroke fade over about two round trips, and a filter's ringing over this."""
_SETTLE_MS, _SETTLE_TRAVELS = 100, 10
"""A fault's echoes are gone after five round trips, or once the converters have answered."""
_STEADY_MS, _STEADY_TRAVELS = 20, 4
"""A restart overshoots for about two round trips."""
_INSTANT_PU, NEVER_INSTANT_PU = 0.15, 4
"""A cable has no lightning, and with no filter nothing else on it is steep. A solid fault brings twice this."""
_TWIN_GROUND_SHARE = 0.3
"""On shared towers the poles hang unlike each other, so a fault between them makes some ground mode. By trial."""
_STROKE_MS = 1.6
"""A station's filter holds the wave of a stroke with a tail of 500 µs up for this long. Found by trial."""
_MISFIT = 0.08
"""In the hold, ordinary faults leave 0.01 to 0.06, and strokes that do not droop 0.1 or more."""
_INTO_CABLE_PU = 0.25
"""A cable gathers a stroke's charge, or a ramp, into a step: as of a wave this large on the overhead section."""
_LONGEST_MS = 1000


class DcStarterSettings(StarterSettings):
    pickup_pu: float = Field(gt=0, le=1, description="−ΔU×ΔI that starts it, per unit of rated pole power")
    reset_pu: float = setting(0.9, 0.1, 1, "share of the pre-fault voltage at which it resets")


class DcFrontSettings(FrontSettings):
    steepness: float = setting(None, 0.05, 1, "least share of the fall that comes within rise_us")
    sharp_pu: float = setting(None, 0.01, 4, "a fall within rise_us that no reactor lets through")
    memory_ms: float = setting(None, 1, _LONGEST_MS, "time constant with which a past swing raises the pickup")
    ramp_pu: float = setting(
        None, 0, 1, "the fall within rise_us from a short circuit of one pole beyond the far reactor"
    )
    misfit: float = setting(_MISFIT, 0.01, 1, "the share of the wave that a fault's equation may leave unexplained")
    stroke_ms: float = setting(None, 0, 20, "how long a stroke can stay, after which more misfit is allowed; 0 for any")
    neighbour_pu: float = setting(
        None, 0, 1, "the step that a second bipole of the towers can induce, or a stroke send into a cable"
    )
    instant_pu: float = setting(None, 0.05, NEVER_INSTANT_PU, "on a cable, a fall that trips with no hold; 4 for none")


class PoleSettings(Table):
    ground_share: float = setting(0.06, 0.02, 0.5, "ground mode that selects a pole, over the aerial mode")
    wait_ms: float = setting(None, 0.1, _WATCH_MS[1], "with no ground mode by then, both poles are faulted")


GROUPS: dict[str, type[Table]] = {
    "starter": DcStarterSettings,
    "front": DcFrontSettings,
    "poles": PoleSettings,
    "location": LocationSettings,
    "restart": RestartSettings,
}


def derive(line: Line, end: EndName, rate_hz: float) -> dict[str, dict[str, Any]]:
    (rise_us, hold_ms), travel_ms = front_times(line, end, rate_hz), line.travel_ms
    pickup_pu = max(_LEAST_PICKUP_PU, _PICKUP_SHARE * _weakest_step_pu(line, end))
    # Behind the far reactor, a step comes through as 1 − exp(−t·Z/L).
    within_rise, within_hold = (-math.expm1(-ms / through_ms(line, end)) for ms in (rise_us / 1e3, hold_ms))
    # The least start is a front met by the bare reactor: ΔU is up to twice the wave, and ΔI = 2b·t/L.
    siemens = min(hold_ms / _STARTER_HOLD_PARTS / line.ends[end].reactor_mh, _MOST_STARTER_SIEMENS)
    current_pu = pickup_pu * line.rated_kv / line.rated_ka * siemens
    twin = any(section.twin for section in line.sections)
    all_cable = all(section.kind == "cable" for section in line.sections)
    *_, (_, through) = _ways(line, end)
    cable = any(section.kind == "cable" for section in line.sections)
    wait_ms = _GROUND_WAIT_MS + _GROUND_LAGS * line.ground_lag_ms
    watch_ms = max(_WATCH_MS[0], _WATCH_HOLDS * hold_ms, _WATCH_WAITS * wait_ms + hold_ms)
    return {
        "starter": {"pickup_pu": min(1, pickup_pu * current_pu)},
        "front": {
            "pickup_pu": pickup_pu,
            "rise_us": rise_us,
            "steepness": min(_STEEPNESS[1], max(_STEEPNESS[0], _RAMP_MARGIN * (within_rise / within_hold))),
            "sharp_pu": max(_LEAST_SHARP_PU["cable" if cable else "overhead"], _SHARP_STEP_PU * within_rise * through),
            "ramp_pu": 0 if cable else min(1, rise_us / 1e3 / through_ms(line, end) / len(line.conductors)),
            "stroke_ms": 0 if all_cable else _STROKE_MS,
            "neighbour_pu": max(*map(induced_step_pu, line.sections), _into_cable_pu(line, end)),
            "instant_pu": _INSTANT_PU if all_cable and not line.filtered else NEVER_INSTANT_PU,
            "hold_ms": hold_ms,
            "watch_ms": min(_WATCH_MS[1], watch_ms),
            "memory_ms": min(_LONGEST_MS, _MEMORY_MS + _MEMORY_TRAVELS * travel_ms),
            "settle_ms": min(_LONGEST_MS, max(_SETTLE_MS, _SETTLE_TRAVELS * travel_ms)),
        },
        "poles": {"wait_ms": min(_WATCH_MS[1], wait_ms)} | ({"ground_share": _TWIN_GROUND_SHARE} if twin else {}),
        "restart": {
            "enabled": line.line_commutated,
            "steady_ms": min(_LONGEST_MS, max(_STEADY_MS, _STEADY_TRAVELS * travel_ms)),
        },
    }


def lcc_mode(line: Line, overhead_only: bool = False) -> str:
    """For a method that was published for LCC lines."""
    suits = line.line_commutated and not (overhead_only and any(section.kind == "cable" for section in line.sections))
    return "trip" if suits else "off"


def _ways(line: Line, end: EndName) -> Iterator[tuple[Section, float]]:
    """Each section, with the share of its aerial wave that the junctions let through to this end."""
    through, sections = 1.0, line.sections_from(end)
    for nearer, section in zip((sections[0], *sections), sections, strict=False):
        through *= 2 * nearer.aerial.surge_ohm / (nearer.aerial.surge_ohm + section.aerial.surge_ohm)
        yield section, through


def _weakest_step_pu(line: Line, end: EndName) -> float:
    """The aerial wave Z1/(Z1 + Z0 + 4R) of the hardest fault to cover, after the junctions on its way here."""
    return min(
        through * s.aerial.surge_ohm / (s.aerial.surge_ohm + s.ground.surge_ohm + 4 * _COVERED_OHM[s.kind])
        for s, through in _ways(line, end)
    )


def _into_cable_pu(line: Line, end: EndName) -> float:
    behind = dropwhile(lambda way: way[0].kind != "cable", _ways(line, end))
    return max((_INTO_CABLE_PU * through for section, through in behind if section.kind == "overhead"), default=0.0)
