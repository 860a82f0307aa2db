"""The measuring chain: a second-order Butterworth filter, a gain error, noise, a converter and a clock."""

import cmath
import math
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from logic.line.schema import Table
from testgen.simulator.modes import interpolation


class MergingUnit(Table):
    """Per-unit values are of the line's rated current and peak voltage to earth."""

    rate_hz: int = Field(default=96_000, ge=1000, le=2_000_000)
    bandwidth_hz: float | None = Field(default=None, ge=100, le=1e7)
    """0.3 of the rate by default."""
    noise_pu: float = Field(default=0.001, ge=0, le=1)
    """RMS."""
    gain_error: float = Field(default=0.002, ge=0, le=0.5)
    """Each channel draws its own, evenly within plus or minus this."""
    bits: int | None = Field(default=16, ge=4, le=32)
    """None leaves the samples neither rounded nor clipped."""
    voltage_range_pu: float = Field(default=4.0, ge=1, le=100)
    current_range_pu: float = Field(default=40.0, ge=1, le=1000)
    clock_offset_us: dict[str, Annotated[float, Field(ge=-10_000, le=10_000)]] = Field(default_factory=dict)
    """By terminal: how far its clock is ahead, and so how much too late its time stamps are."""

    def lead_steps(self, step_s: float) -> int:
        """How far the solution must run ahead to serve the clock that is furthest behind."""
        return 1 + math.ceil(-min([0, *self.clock_offset_us.values()]) * 1e-6 / step_s)

    def sensor(
        self, terminal: str, is_current: bool, base: float, step_s: float, random: np.random.Generator
    ) -> dict[str, Any]:
        """The fields of one SENSOR record."""
        corner = 2 * math.pi * (self.bandwidth_hz or 0.3 * self.rate_hz)
        # The filter is twice the real part of r/(s − p), exact for an input that is straight between steps.
        p = corner * cmath.exp(0.75j * math.pi)
        residue = 2 * corner**2 / (p - p.conjugate())
        pole = cmath.exp(p * step_s)
        now_gain = residue * (pole - 1 - p * step_s) / (p**2 * step_s)
        offset_steps = self.clock_offset_us.get(terminal, 0.0) * 1e-6 / step_s
        delay, taps = interpolation(self.lead_steps(step_s) + offset_steps)
        limit = base * (self.current_range_pu if is_current else self.voltage_range_pu)
        return {
            "is_current": is_current,
            "pole": pole,
            "now_gain": now_gain,
            "last_gain": residue * (pole - 1) / p - now_gain,
            "delay": delay,
            "taps": taps,
            "gain": 1 + self.gain_error * random.uniform(-1, 1),
            "noise": self.noise_pu * base,
            "count": limit / (2 ** (self.bits - 1) - 1) if self.bits else 0.0,
            "limit": limit,
        }
