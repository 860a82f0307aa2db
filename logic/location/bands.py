"""Gives unlike sensors one band, that of the narrowest. So a pulse is only ever blunted, never sharpened.

The history has already taken off each sensor's lag. What is left of it is a second-order Butterworth band, brought
forward by that band's own lag. Where no band is stated there is still the merging unit's filter, whose lag has not been
taken off.
"""

import math
from collections.abc import Sequence

import numpy as np

from logic.line.arrays import Complexes, Floats
from logic.line.model import End, Sensor

USUAL_BAND = 0.3
"""Of the sample rate: where a merging unit's filter must end for little to fold back from above half of it."""
_REACH = 32
"""The samples either way over which a band is applied to a wave. A rise time is about five."""


def _lag_s(sensor: Sensor) -> float:
    return (sensor.lag_us - sensor.delay_us) * 1e-6


def _sensors(ends: Sequence[End]) -> list[Sensor]:
    return [sensor for end in ends for sensor in (end.voltage_sensor, end.current_sensor)]


def unlike_s(ends: Sequence[End]) -> float:
    """By how much more the narrowest band holds a wave back than the widest."""
    lags_s = [_lag_s(sensor) for sensor in _sensors(ends)]
    return max(lags_s) - min(lags_s)


def guessed_s(ends: Sequence[End], rate_hz: float) -> float:
    """The lag that rests on the usual band. It cancels unless some sensors state their band and others do not."""
    some = len({sensor.bandwidth_hz is None for sensor in _sensors(ends)}) > 1
    return some * math.sqrt(2) / (2 * math.pi * USUAL_BAND * rate_hz)


def alike(ends: Sequence[End], rate_hz: float, s: Complexes) -> Complexes:
    """The filter for each end's voltage and current, at each complex frequency."""
    sensors = _sensors(ends)
    bands_hz = np.array([sensor.bandwidth_hz or USUAL_BAND * rate_hz for sensor in sensors])
    p = s / (2 * np.pi * bands_hz[:, None])
    bands = np.exp(np.outer([_lag_s(sensor) for sensor in sensors], s)) / (1 + math.sqrt(2) * p + p * p)
    return np.asarray(bands[bands_hz.argmin()] / bands).reshape(len(ends), 2, -1)


class OneBand:
    """For the waves of one end, with samples `step_ms` apart."""

    def __init__(self, end: End, rate_hz: float, step_ms: float) -> None:
        filters = alike([end], rate_hz, 2j * np.pi * np.fft.rfftfreq(2 * _REACH + 1, step_ms * 1e-3))[0]
        self._taps = np.roll(np.fft.irfft(filters, 2 * _REACH + 1), _REACH, 1) if unlike_s([end]) else None

    def waves(self, incident: Floats, outgoing: Floats) -> tuple[Floats, Floats]:
        if self._taps is None:
            return incident, outgoing
        voltage, current = (
            np.convolve(np.pad(wave, _REACH, "edge"), taps, "valid")
            for wave, taps in zip((outgoing + incident, outgoing - incident), self._taps, strict=True)
        )
        return (voltage - current) / 2, (voltage + current) / 2
