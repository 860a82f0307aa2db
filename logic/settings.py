"""The settings of one terminal. Each has a unit in its name and a range; one left out is derived from the line."""

import math
from typing import Any, Literal, Self

from pydantic import Field, model_validator

from logic.line.model import EndName, Line
from logic.schema import Table

Mode = Literal["trip", "alarm", "off"]

MIN_RATE_HZ = 4_000
MAX_RATE_HZ = 1_000_000


class StarterSettings(Table):
    pickup_pu: float = Field(gt=0, le=1, description="−ΔU×ΔI that starts it, per unit of rated pole power")
    reset_pu: float = Field(0.9, ge=0.1, le=1, description="share of the pre-fault voltage that releases the latch")
    reset_ms: float = Field(20, ge=1, le=1000, description="how long the voltage must be back")


class FrontSettings(Table):
    pickup_pu: float = Field(ge=0.001, le=1, description="least fall of the incident wave that is a fault")
    rise_us: float = Field(ge=2, le=2000, description="time within which a front from the far end rises")
    steepness: float = Field(ge=0.05, le=1, description="least share of the fall that comes within rise_us")
    sharp_pu: float = Field(ge=0.01, le=4, description="a fall within rise_us that no reactor lets through")
    hold_ms: float = Field(ge=0.2, le=10, description="how long a step must stay")
    watch_ms: float = Field(ge=1, le=50, description="how long an unclear wave is watched")
    noise_factor: float = Field(6, ge=4, le=20, description="standard deviations of the noise that a change must pass")
    memory_ms: float = Field(ge=1, le=1000, description="time constant with which a past swing raises the pickup")
    settle_ms: float = Field(ge=5, le=1000, description="how long the echoes of a fault are ignored")

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if not 4 * self.rise_us / 1e3 <= self.hold_ms <= self.watch_ms:
            raise ValueError("hold_ms must be at least four times rise_us, and at most watch_ms")
        return self


class PoleSettings(Table):
    ground_share: float = Field(0.06, ge=0.02, le=0.5, description="ground mode that names a pole, over the aerial")
    wait_ms: float = Field(ge=0.1, le=50, description="with no ground mode by then, both poles are faulted")


class ElementSettings(Table):
    mode: Mode = Field("trip", description="trip, alarm or off")


class CrccSettings(ElementSettings):
    overcurrent_pu: float = Field(1.2, ge=1, le=10, description="Dantas (4.1)")
    undervoltage_pu: float = Field(0.85, ge=0.1, le=1, description="Dantas (4.2)")
    derivative_pu_per_ms: float = Field(0.028, gt=0, le=100, description="Dantas (4.3); the noise may raise it")
    incident_pu_per_ms2: float = Field(0.2, gt=0, le=1000, description="least MaxInc")
    window_ms: float = Field(2, ge=0.5, le=10, description="it decides then, unless the converter blocks first")


class DoubleEndedSettings(ElementSettings):
    tolerance: float = Field(0.01, ge=0, le=0.2, description="ε of Naidoo (50)")
    floor_km: float = Field(ge=0.1, le=200, description="least disagreement that fails (50); margin past either end")
    reach_km: float = Field(gt=0, le=50_000, description="D_s of Naidoo (51)")
    sensitivity: float = Field(0.5, ge=0.1, le=1, description="share of front.pickup_pu that two ends trip on")
    wait_ms: float = Field(500, ge=10, le=5000, description="how long an arrival waits for the peer's")


class RestartSettings(Table):
    enabled: bool = Field(description="false locks out at the first trip")
    full_voltage: int = Field(2, ge=0, le=4, description="restarts at full voltage")
    reduced_voltage: int = Field(1, ge=0, le=4, description="restarts at reduced voltage that follow them")
    reduced_pu: float = Field(0.7, ge=0.3, le=1, description="the reduced voltage")
    deionisation_ms: float = Field(150, ge=20, le=5000, description="from the retard to the first restart")
    extra_ms: float = Field(50, ge=0, le=1000, description="added to it at each further restart")
    recovery_pu: float = Field(0.8, ge=0.3, le=1, description="share of the ordered voltage that counts as recovered")
    recovery_ms: float = Field(200, ge=30, le=5000, description="time that the voltage has to recover")
    steady_ms: float = Field(ge=2, le=1000, description="how long it must then stay up")
    reclaim_ms: float = Field(5000, ge=0, le=600_000, description="a fault within this continues the count")


class Settings(Table):
    starter: StarterSettings
    front: FrontSettings
    poles: PoleSettings
    wavefront: ElementSettings = ElementSettings()
    crcc: CrccSettings = CrccSettings()
    double_ended: DoubleEndedSettings
    permissive: ElementSettings = ElementSettings()
    restart: RestartSettings


def derive(line: Line, end: EndName, rate_hz: float, overrides: dict[str, Any] | None = None) -> Settings:
    """The settings for one end. Raises ValueError for a line, a rate or an override that cannot be used."""
    if line.system == "ac":
        raise ValueError('system = "ac" has no protection elements; the DC systems have')
    if not MIN_RATE_HZ <= rate_hz <= MAX_RATE_HZ:
        raise ValueError(f"the sample rate is {rate_hz:g} Hz; the relay takes {MIN_RATE_HZ} to {MAX_RATE_HZ} Hz")
    tables = _from_line(line, end, rate_hz)
    for name, table in (overrides or {}).items():
        tables[name] = {**tables.get(name, {}), **table} if isinstance(table, dict) else table
    return Settings.model_validate(tables)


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
    through_ms = line.ends["B" if end == "A" else "A"].reactor_mh / sections[-1].aerial.surge_ohm
    ramp_share = math.expm1(-rise_us / 1e3 / through_ms) / math.expm1(-hold_ms / through_ms)

    # The least start is a front met by the bare reactor: ΔU is up to twice the wave, and ΔI = 2b·t/L.
    current_pu = pickup_pu * line.rated_kv / line.rated_ka * min(hold_ms / 4 / line.ends[end].reactor_mh, 1e-3)
    floor_km = max(2.0, 0.002 * line.length_km, 0.25 * sample_us * 0.3)
    wait_ms = 0.3 + 3 * line.ground_lag_ms
    return {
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
        "double_ended": {"floor_km": min(200, floor_km), "reach_km": line.length_km + floor_km},
        "restart": {"enabled": line.system == "lcc-bipole", "steady_ms": min(1000, max(20, 4 * line.travel_ms))},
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
