"""The measuring chain: a sensor, a second-order Butterworth filter, a gain error, noise, a converter and a clock."""

import cmath
import math
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, model_validator

from ied.files import InputError
from logic.line.model import MOST_DELAY_US
from logic.line.schema import Table
from logic.location.bands import USUAL_BAND
from testgen.simulator.circuit import Circuit
from testgen.simulator.events import Conductors
from testgen.simulator.instruments import Core, Cvt
from testgen.simulator.modes import interpolation
from testgen.simulator.network import Terminal, peak_v
from testgen.simulator.state import FILTER_STAGES

_BUTTERWORTH = math.sqrt(0.5)
"""Its damping, with which a step overshoots by 4.3 %."""

ClockOffset = Annotated[float, Field(ge=-10_000, le=10_000)]


class SensorError(Table):
    """What the line file does not say of a sensor."""

    delay_us: float = Field(default=0.0, ge=0, le=MOST_DELAY_US)
    """On top of the stated one."""
    bandwidth_hz: float | None = Field(default=None, ge=100, le=1e7)
    """The −3 dB point, in place of the stated one."""
    overshoot: float | None = Field(default=None, ge=0.001, le=0.8)
    """Of its answer to a step. A sensor with no bandwidth gives it to the merging unit's filter."""
    ratio_error: float = Field(default=0.0, ge=-0.5, le=0.5)
    core: Core | None = None
    """On AC: that of a current transformer, which saturates."""
    cvt: Cvt | None = None
    """On AC: it is a capacitor voltage transformer."""
    conductors: Conductors = ()
    """Those whose sensors it is true of: all by default."""


class SensorErrors(Table):
    voltage: SensorError = SensorError()
    current: SensorError = SensorError()

    @model_validator(mode="after")
    def _of_their_kind(self) -> Self:
        if self.voltage.core or self.current.cvt:
            raise ValueError("`core` is for the current, and `cvt` for the voltage")
        return self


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
    clock_offset_us: dict[str, ClockOffset] = Field(default_factory=dict)
    """By terminal: how far its clock is ahead, and so how much too late its time stamps are."""
    sensors: dict[str, SensorErrors] = Field(default_factory=dict)
    """By terminal."""

    @property
    def behind_us(self) -> float:
        """Of the clock that is furthest behind."""
        return -min([0, *self.clock_offset_us.values()])

    def lead_steps(self, step_s: float) -> int:
        """How far the solution must run ahead to serve the clock that is furthest behind."""
        return 1 + math.ceil(self.behind_us * 1e-6 / step_s)

    def sensor(
        self,
        terminal: Terminal,
        conductor: str,
        is_current: bool,
        index: int,
        circuit: Circuit,
        random: np.random.Generator,
    ) -> dict[str, Any]:
        """The fields of the SENSOR record for one branch or node."""
        step_s, gain = circuit.step_s, 1.0
        line, errors = terminal.line, self.sensors.get(terminal.name, _NO_ERRORS)
        end = line.end(terminal.end)
        stated, error = (end.current_sensor, errors.current) if is_current else (end.voltage_sensor, errors.voltage)
        if error.conductors and conductor not in error.conductors:
            error = _NO_ERRORS.voltage
        if (error.core or error.cvt) and line.system != "ac":
            raise InputError(f"only an AC line has a `core` or a `cvt`, but {terminal.name} is {line.system}")
        if error.cvt:
            index, gain = error.cvt.build(circuit, index, line.frequency_hz)
        bands_hz = [hz for hz in (error.bandwidth_hz or stated.bandwidth_hz,) if hz]
        if self.bandwidth_hz or not stated.bandwidth_hz:  # A stated band includes the usual filter.
            bands_hz.append(self.bandwidth_hz or USUAL_BAND * self.rate_hz)
        stages = [_low_pass(bands_hz[0], _damping(error.overshoot), step_s)]
        stages += [_low_pass(hz, _BUTTERWORTH, step_s) for hz in bands_hz[1:]]
        poles, now_gains, last_gains = zip(*stages, *[(0, 0, 0)] * (FILTER_STAGES - len(stages)), strict=True)
        late_us = self.clock_offset_us.get(terminal.name, 0.0) + stated.delay_us + error.delay_us
        delay, taps = interpolation(self.lead_steps(step_s) + late_us * 1e-6 / step_s)
        base = line.rated_ka * 1e3 if is_current else peak_v(line)
        limit = base * (self.current_range_pu if is_current else self.voltage_range_pu)
        return (error.core.fields(line, step_s) if error.core else {}) | {
            "index": index,
            "is_current": is_current,
            "stages": len(stages),
            "pole": poles,
            "now_gain": now_gains,
            "last_gain": last_gains,
            "delay": delay,
            "taps": taps,
            "gain": gain * (1 + self.gain_error * random.uniform(-1, 1)) * (1 + error.ratio_error),
            "noise": self.noise_pu * base,
            "count": limit / (2 ** (self.bits - 1) - 1) if self.bits else 0.0,
            "limit": limit,
        }


_NO_ERRORS = SensorErrors()


def _damping(overshoot: float | None) -> float:
    return -math.log(overshoot) / math.hypot(math.pi, math.log(overshoot)) if overshoot else _BUTTERWORTH


def _low_pass(bandwidth_hz: float, damping: float, step_s: float) -> tuple[complex, complex, complex]:
    """The pole and the two gains of a second-order filter that is 3 dB down at `bandwidth_hz`."""
    peaking = 1 - 2 * damping**2
    natural = 2 * math.pi * bandwidth_hz / math.sqrt(peaking + math.hypot(peaking, 1))
    # The filter is twice the real part of r/(s − p), exact for an input that is straight between steps.
    p = natural * complex(-damping, math.sqrt(1 - damping**2))
    residue = 2 * natural**2 / (p - p.conjugate())
    pole = cmath.exp(p * step_s)
    now_gain = residue * (pole - 1 - p * step_s) / (p**2 * step_s)
    return pole, now_gain, residue * (pole - 1) / p - now_gain
