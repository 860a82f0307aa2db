"""The surge impedance at an end, and the skew between its voltage and current, from a wave that left it.

Until that wave's first echo is back, the line is its surge impedance. With the current read δ late,

    u(s) = Z·(γ(s)·v/s)·i(s)·exp(s·δ),

where the bracket is how the impedance rises towards low frequencies. Z and δ are fitted. That rise looks much like
a skew, so the doubt in the line's losses is part of the doubt in both.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from logic.line.arrays import Floats
from logic.line.dispersion import dispersion
from logic.line.model import EndName, Line, Section
from logic.line.modes import phase_model
from logic.location.bands import alike

# Each of these was found by trial, unless it gives another reason.
_QUIET_MS, _LEAD_MS, _ONSET_NOISES = 10, 0.5, 8
"""A record begins with so long of steady line. The wave is fitted from so long before it stands so far above that."""
_LEAST_GROWTH = 4
"""Before its echo it must reach this many times that size, or it began long before it was noticed."""
_PULSES, _HARMONICS = 12, 4
"""What is steady: so many harmonics of the mains, or of a twelve-pulse converter's ripple."""
_BEFORE_ECHO, _LONGEST_MS, _LEAST_SAMPLES = 0.9, 10, 16
"""The fit takes this share of the time to the first echo, within these bounds."""
_BLUR_SAMPLES, _DAMPING = 2, 6
"""The smoothing of both waves; and what wraps round the transform is exp(−6) of itself."""
_MOST_UNEXPLAINED, _MOST_RATIO = 0.1, 2
"""A wave left this end if the fit leaves less than this share of it, with a Z within this ratio of the file's."""
_LOSS_DOUBT, _GUESSED_LOSS_DOUBT = 0.2, 1.0
"""The share by which the losses may differ from the model's: with the geometry, and with a typical line's."""
_COVERAGE = 2
"""The standard deviations in a stated uncertainty."""


class Surge(NamedTuple):
    surge_ohm: float
    """As the sensors show it, with their ratio errors, which is what the relay needs."""
    surge_uncertainty_ohm: float
    skew_us: float
    """By which the current lags the voltage, what the line file states included."""
    skew_uncertainty_us: float


def measure(line: Line, end: EndName, rate_hz: float, values: Floats) -> Surge:
    """`values` has the line's channels. Raises ValueError unless their first disturbance left this end."""
    section, per_ms = line.sections_from(end)[0], rate_hz / 1e3
    waves = _between_conductors(line, section, values)
    (onset, threshold), lead = _onset(line, rate_hz, waves), round(_LEAD_MS * per_ms)
    stop = min(len(waves), onset + round(min(_LONGEST_MS, _BEFORE_ECHO * 2 * section.travel_ms) * per_ms))
    if stop - onset < _LEAST_SAMPLES:
        raise ValueError("the first echo, or the end of the record, comes too soon after the wave")
    # The filters read a little ahead, so they get more than is fitted.
    changes, kept = _changes(line, rate_hz, waves, onset - lead)[onset - lead : stop + lead].T, stop - onset + lead
    if np.abs(changes[:, :kept]).sum(axis=0).max() < _LEAST_GROWTH * threshold:
        raise ValueError("the wave grows too slowly to be told from its echoes")
    size = 1 << (2 * changes.shape[1]).bit_length()
    s = (_DAMPING / size + 2j * np.pi * np.fft.rfftfreq(size)) * rate_hz
    fade = np.exp(-_DAMPING / size * np.arange(size))
    spectra = np.fft.rfft(changes * fade[: changes.shape[1]], size) * np.exp(0.5 * (s * _BLUR_SAMPLES / rate_hz) ** 2)
    built = line.end(end)
    voltage, current = spectra * alike([built], rate_hz, s)[0]
    rise = dispersion(section, s) * section.aerial.km_per_ms * 1e3 / s

    def unexplained(x: Floats, losses: float) -> Floats:
        left = voltage - x[0] * (1 + losses * rise) * current * np.exp(s * x[1] * 1e-6)
        wave = np.fft.irfft(left)[: kept - 3 * _BLUR_SAMPLES] / fade[: kept - 3 * _BLUR_SAMPLES]
        return np.asarray((wave - wave.mean()) / changes[0, :kept].std())

    start = np.array([1.0, built.current_sensor.lag_us - built.voltage_sensor.lag_us])
    bounds = [0, start[1] - 1e3 * _LEAD_MS], [np.inf, start[1] + 1e3 * _LEAD_MS]
    loss_doubt = _LOSS_DOUBT if section.has_geometry else _GUESSED_LOSS_DOUBT
    fit, lossier = (least_squares(unexplained, start, bounds=bounds, args=(x,)) for x in (1, 1 + loss_doubt))
    if fit.fun.std() > _MOST_UNEXPLAINED or not 1 / _MOST_RATIO < fit.x[0] < _MOST_RATIO or fit.active_mask.any():
        raise ValueError("the first wave did not leave this end, or is too small for its noise")
    # Neighbouring samples err together, so there are fewer independent ones than samples.
    together = np.correlate(fit.fun, fit.fun, "full")[len(fit.fun) - 1 :]
    run = 2 * together[: int((together <= 0).argmax())].sum() / together[0]
    scatter = np.sqrt(np.diag(np.linalg.pinv(fit.jac.T @ fit.jac)) * fit.fun.var() * run)
    share, doubt_us = np.hypot(_COVERAGE * scatter, lossier.x - fit.x).tolist()
    return Surge(
        float(fit.x[0]) * section.aerial.surge_ohm, share * section.aerial.surge_ohm, float(fit.x[1]), doubt_us
    )


def _changes(line: Line, rate_hz: float, waves: Floats, quiet: int) -> Floats:
    """The waves less what was steady in the first `quiet` samples."""
    hz = line.frequency_hz * (1 if line.system == "ac" else _PULSES)
    orders = np.arange(1, 1 + _HARMONICS * (line.system == "ac" or line.line_commutated))
    angles = 2 * math.pi * hz / rate_hz * np.outer(np.arange(len(waves)), orders)
    steady = np.column_stack([np.ones(len(waves)), np.cos(angles), np.sin(angles)])
    return np.asarray(waves - steady @ np.linalg.lstsq(steady[:quiet], waves[:quiet])[0])


def _onset(line: Line, rate_hz: float, waves: Floats) -> tuple[int, float]:
    """The first sample that stands out from the steady line, and the size at which one does."""
    quiet = round(max(_QUIET_MS, 1e3 / line.frequency_hz * (line.system == "ac")) * rate_hz / 1e3)
    changes = np.abs(_changes(line, rate_hz, waves, quiet)).sum(axis=1)
    threshold = _ONSET_NOISES * float(np.sqrt(np.mean(changes[:quiet] ** 2)))
    if not (loud := changes[quiet:] > threshold).any():
        raise ValueError("no wave stands out from the noise")
    return quiet + int(loud.argmax()), threshold


def _between_conductors(line: Line, section: Section, values: Floats) -> Floats:
    """Between the first two: the voltage, and the voltage that the currents give by the file's surge impedance."""
    count = len(line.conductors)
    voltages, currents = values[:, :count], values[:, count : 2 * count]
    # The phases of an untransposed line differ, and the file has their mean.
    ohms = phase_model(section).surge_ohm if line.system == "ac" else np.eye(count)
    mean = (np.trace(ohms) - ohms.sum() / count) / (count - 1)
    given = currents @ (ohms[0] - ohms[1]) * section.aerial.surge_ohm / mean
    return np.column_stack([voltages[:, 0] - voltages[:, 1], given])
