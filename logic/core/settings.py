"""The settings that AC and DC share. Each has a unit in its name and a range; one left out follows from the line."""

import math
from typing import Any, Literal, Self

from pydantic import Field, model_validator

from logic.line.model import EndName, Line
from logic.line.schema import Table, setting

Mode = Literal["trip", "alarm", "off"]

MIN_RATE_HZ = 4_000
MAX_RATE_HZ = 1_000_000
LEAST_HOLD_RISES = 4
"""A shorter hold could not tell a step from its own front."""
HOLD_BINS = 12

_SENSOR_RISE_US = 25
"""A wide-band divider and its merging unit's filter."""
_SPREAD_US_PER_KM = {"overhead": 0.007, "cable": 0.2}
"""By which losses spread a front, measured on the line model."""
_LONGEST_RISE_US, _LONGEST_HOLD_MS = 2000, 10
_LEAST_HOLD_MS = 0.8
"""The wave of an ordinary stroke is gone in 0.5 ms."""
_HOLD_LEAD_MS, _HOLD_RISES = 0.2, 5
"""At a low rate the hold is a sample for each bin and this; with a slow front it is so many rise times."""


class ElementSettings(Table):
    mode: Mode = Field("trip", description="trip, alarm or off")


class StarterSettings(Table):
    reset_ms: float = setting(20, 1, 1000, "how long the line must have been steady for the starter to reset")


class FrontSettings(Table):
    pickup_pu: float = setting(None, 0.001, 1, "least change of the incident wave that is a fault")
    rise_us: float = setting(None, 2, _LONGEST_RISE_US, "time within which a front from the far end rises")
    hold_ms: float = setting(None, 0.2, _LONGEST_HOLD_MS, "how long a step must stay")
    watch_ms: float = setting(None, 1, 50, "how long a wave is watched at most, before its verdict")
    noise_factor: float = setting(6, 4, 20, "standard deviations of the noise that a change must pass")
    settle_ms: float = setting(None, 5, 1000, "how long the echoes of a fault are ignored")

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if not LEAST_HOLD_RISES * self.rise_us / 1e3 <= self.hold_ms <= self.watch_ms:
            raise ValueError("hold_ms must be at least four times rise_us, and at most watch_ms")
        return self


class LocationSettings(Table):
    clock_us: float = setting(1, 0, 100, "doubt in the difference of the two clocks")
    line_share: float = setting(0.0003, 0, 0.05, "doubt in the line's length and velocity, as a share of them")


class Settings(Table):
    """Of one terminal. `logic.settings.derive` gives it its system's groups, and one for each element."""

    def __getattr__(self, group: str) -> Any:
        """Only so that a type checker allows the groups."""
        return super().__getattr__(group)  # type: ignore[misc]


def front_times(line: Line, end: EndName, rate_hz: float) -> tuple[float, float]:
    """The rise time in µs and the hold time in ms that suit a line and a rate."""
    sample_us = 1e6 / rate_hz
    spread_us = sum(section.length_km * _SPREAD_US_PER_KM[section.kind] for section in line.sections)
    sensor_us = max(line.end(end).voltage_sensor.rise_us, line.end(end).current_sensor.rise_us)
    rise_us = min(max(2 * sample_us, math.hypot(_SENSOR_RISE_US + spread_us, sensor_us)), _LONGEST_RISE_US)
    hold_ms = max(_LEAST_HOLD_MS, _HOLD_LEAD_MS + HOLD_BINS * sample_us / 1e3, _HOLD_RISES * rise_us / 1e3)
    return rise_us, min(hold_ms, _LONGEST_HOLD_MS)
