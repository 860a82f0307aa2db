"""Works out a terminal's settings from its line."""

import math
from typing import Any

from logic.line import boundary
from logic.line.model import End, EndName, Line, other_end
from logic.line.zones import least_rate_hz
from logic.settings.models import MAX_RATE_HZ, MIN_RATE_HZ, Settings


def derive(line: Line, end: EndName, rate_hz: float, overrides: dict[str, Any] | None = None) -> Settings:
    """The settings for one end. Raises ValueError for a line, a rate or an override that cannot be used."""
    if not MIN_RATE_HZ <= rate_hz <= MAX_RATE_HZ:
        raise ValueError(f"the sample rate is {rate_hz:g} Hz; the relay takes {MIN_RATE_HZ} to {MAX_RATE_HZ} Hz")
    tables = _for_ac(line, end, rate_hz) if line.system == "ac" else _from_line(line, end, rate_hz)
    for name, table in (overrides or {}).items():
        tables[name] = {**tables.get(name, {}), **table} if isinstance(table, dict) else table
    settings = Settings.model_validate(tables)
    if settings.one_terminal.mode != "off" and rate_hz < least_rate_hz(line):
        raise ValueError(f"one_terminal needs {least_rate_hz(line):.0f} Hz or more on this line, by França's (41)")
    return settings


def _from_line(line: Line, end: EndName, rate_hz: float) -> dict[str, Any]:
    sections = line.sections_from(end)
    sample_us = 1e6 / rate_hz
    # Losses spread a front by about 7 µs per 1000 km overhead, and 30 times that in a cable.
    spread_us = sum(s.length_km * (0.2 if s.kind == "cable" else 0.007) for s in sections)
    rise_us = min(max(2 * sample_us, 25 + spread_us), 2000)
    hold_ms = max(0.8, 0.2 + 12 * sample_us / 1e3, 5 * rise_us / 1e3)
    hold_ms = min(hold_ms, 10)
    pickup_pu = max(0.002, 0.5 * _weakest_step_pu(line, end))

    # Behind the far reactor, a step comes through as 1 − exp(−t·Z/L).
    far = line.ends[other_end(end)]
    through_ms = far.reactor_mh / sections[-1].aerial.surge_ohm
    ramp_share = math.expm1(-rise_us / 1e3 / through_ms) / math.expm1(-hold_ms / through_ms)

    # The least start is a front met by the bare reactor: ΔU is up to twice the wave, and ΔI = 2b·t/L.
    current_pu = pickup_pu * line.rated_kv / line.rated_ka * min(hold_ms / 4 / line.ends[end].reactor_mh, 1e-3)
    floor_km = max(2.0, 0.002 * line.length_km, 0.25 * sample_us * 0.3)
    wait_ms = 0.3 + 3 * line.ground_lag_ms
    lcc = line.system == "lcc-bipole"
    overhead = lcc and all(section.kind == "overhead" for section in sections)
    # The published LCC methods assume an overhead line; the rest are for any.
    lcc_mode, overhead_mode = ("trip" if fits else "off" for fits in (lcc, overhead))
    return {
        "correlation": {"mode": overhead_mode, "template_ms": min(20, max(hold_ms, line.travel_ms / 4))},
        "one_terminal": {"mode": overhead_mode if rate_hz >= least_rate_hz(line) else "off"},
        "wavelet": {
            "mode": lcc_mode,
            "ratio": boundary.threshold(far, sections[-1].aerial.surge_ohm, rise_us, rate_hz),
        },
        # A fifth above what a short circuit beyond the far reactor can give, once doubled at this end.
        "voltage_derivative": {"mode": lcc_mode, "pickup_pu_per_ms": min(1000, 2.4 / through_ms)},
        "three_measurement": {"mode": lcc_mode, "pickup_pu": max(pickup_pu, -1.2 * math.expm1(-0.2 / through_ms))},
        "undervoltage": {},
        "differential": {},
        "thomas": {"mode": "off", "highest_ohm": sections[0].aerial.surge_ohm},
        "incremental": {"mode": "off"},
        "starter": {"pickup_pu": min(1, pickup_pu * current_pu)},
        "front": {
            "pickup_pu": pickup_pu,
            "rise_us": rise_us,
            "steepness": min(0.75, max(0.3, 1.5 * ramp_share)),
            # Twice what a converter can do by reversing its voltage.
            "sharp_pu": max(0.1, -4 * math.expm1(-rise_us / 1e3 / through_ms)),
            "hold_ms": hold_ms,
            "watch_ms": min(50, max(5, 3 * hold_ms, 1.5 * wait_ms + hold_ms)),
            "memory_ms": min(1000, 15 + 4 * line.travel_ms),
            "settle_ms": min(1000, max(100, 10 * line.travel_ms)),
        },
        "poles": {"wait_ms": min(50, wait_ms)},
        # A grid needs its verdict within 2 ms of the wave, which comes a little before the start.
        "crcc": {"window_ms": 2 if lcc else 1.8},
        "double_ended": {"floor_km": min(200, floor_km), "reach_km": line.length_km + floor_km},
        "restart": {"enabled": lcc, "steady_ms": min(1000, max(20, 4 * line.travel_ms))},
    }


def _for_ac(line: Line, end: EndName, rate_hz: float) -> dict[str, Any]:
    """The DC elements are off, and their settings are those that the line would have with typical reactors."""
    tables = _from_line(line.model_copy(update={"ends": dict.fromkeys("AB", End(reactor_mh=300))}), end, rate_hz)
    front, cycle_ms = tables["front"], 1e3 / line.frequency_hz
    # Long enough for a round trip and the long window, and for a three-phase fault to show all its phases.
    watch_ms = min(0.4 * cycle_ms, max(cycle_ms / 7, 2.1 * line.travel_ms + 1.2, front["hold_ms"]))
    front |= {"pickup_pu": 0.03, "watch_ms": max(watch_ms, front["hold_ms"]), "settle_ms": 3 * cycle_ms}
    return tables | {
        **{name: {"mode": "off"} for name in ("crcc", "permissive", "undervoltage")},
        "thomas": tables["thomas"] | {"mode": "trip"},
        "incremental": {"mode": "trip"},
        "differential": {"pickup_pu": 0.15, "slope": 0.15},
        "restart": {"enabled": True, "full_voltage": 1, "reduced_voltage": 0, "deionisation_ms": 500, "steady_ms": 60},
    }


def _weakest_step_pu(line: Line, end: EndName) -> float:
    """The aerial wave Z1/(Z1 + Z0 + 4R) of the hardest fault to cover, after the junctions on its way here."""
    steps, through = [], 1.0
    sections = line.sections_from(end)
    for nearer, section in zip((sections[0], *sections), sections, strict=False):
        aerial_ohm, fault_ohm = section.aerial.surge_ohm, 100 if section.kind == "cable" else 1000
        through *= 2 * nearer.aerial.surge_ohm / (nearer.aerial.surge_ohm + aerial_ohm)
        steps.append(through * aerial_ohm / (aerial_ohm + section.ground.surge_ohm + 4 * fault_ohm))
    return min(steps)
