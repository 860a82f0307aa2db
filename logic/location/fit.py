"""Double-ended location by fitting one end's front to the other's through the line model.

A front spreads as it travels, which biases any time stamp. But both ends must agree on the voltage at the fault.
With H = exp(−γ(s)·x) for the stretch between an end and the fault, that end gives it as

    U = b/H + f·H,

whatever its reactor and filter reflect. The distance sought makes the two ends' U most alike. Both are multiplied by
the H that they do not share, so that dispersion is only ever added, never undone.

So it is with the sensors: the voltage and the current of both ends are given the band of the narrowest of the four.

It is compiled, because a trip by both ends waits for it.
"""

import cmath
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numba import njit

from logic.events import Arrival, Shape
from logic.line.arrays import Complexes, Floats
from logic.line.dispersion import dispersion
from logic.line.model import End, Section
from logic.location import bands
from logic.location.model import Model
from logic.location.travel import distance_km

_LOSS_SCALES = (0.0, 0.6, 1.0, 1.5, 2.2)
"""The multiples of a typical line's losses that are tried where the geometry is unknown. Found by trial."""
_FREQUENCIES, _POINTS = 64, 32
"""Of the transform, which then spans some three times a message's front; and the instants that are compared."""
_KM, _SLOWNESS, _OHM = range(3)
_DAMPING = 6
"""Over the length of the transform: what wraps round is exp(−6) of itself, a quarter of 1 %."""
_BLUR_STEPS, _BLUR_REACH = 1.1, 3
"""The smoothing is a Gaussian of this many samples, found by trial, which reaches three times its width."""
_SEARCH, _MOST_MOVE = ((4, 9), (0.5, 3), (0.1, 3)), 2
"""Each pass tries so many samples either way at so many points, and moves by at most so many. Found by trial."""
_GAIN_WEIGHT = 0.1
"""How much a difference in size counts against one in shape. Found by trial."""


class Fit(NamedTuple):
    distance_km: float
    misfit: float
    """√(1 − ρ²) of the two voltages: 0 where they have the same shape."""
    gain: float
    """The ratio of their sizes: 1 for two views of one event."""

    @property
    def cost(self) -> float:
        return self.misfit + _GAIN_WEIGHT * abs(self.gain - 1)


class Fitter(Model):
    """For the end at which `sections` begin, whose fronts are sampled every `step_ns`. `ends` has that end first."""

    def __init__(self, sections: tuple[Section, ...], step_ns: float, ends: Sequence[End], rate_hz: float) -> None:
        self._sections, self._step = sections, step_ns * 1e-9
        self._line = np.array([(s.length_km, 1e-3 / s.aerial.km_per_ms, s.aerial.surge_ohm) for s in sections], float)
        # A numerical Laplace transform up to half the sample rate. The damping keeps the tail from wrapping round.
        period = 2 * _FREQUENCIES * self._step
        self._s = np.asarray(_DAMPING / period + 2j * np.pi / period * (np.arange(_FREQUENCIES) + 0.5), complex)
        # Where the geometry is unknown, so are the losses: the fit tries multiples of a typical line's.
        scales = (1.0,) if all(section.has_geometry for section in sections) else _LOSS_SCALES
        known = np.array([[section.has_geometry] for section in sections])
        typical = np.array([dispersion(section, self._s) for section in sections])
        self._models = [typical * np.where(known, 1, scale) for scale in scales]
        self._unlike_s, self._alike = bands.unlike_s(ends), bands.alike(ends, rate_hz, self._s)
        # The kernels are compiled or loaded now, not in the middle of a fault.
        flat = Arrival(0, True, Shape.STEP, (), -round(4 * step_ns), step_ns, (0.0,) * 16, (0.0,) * 16)
        self.fit(flat, flat)

    @property
    def frequencies(self) -> Complexes:
        return self._s

    def fit(self, here: Arrival, there: Arrival, excess: Complexes | float = 0.0) -> Fit:
        """`excess` is what this front's γ has more than the line's, by section and frequency."""
        s, step = self._s, max(here.step_ns, there.step_ns) * 1e-9
        blur = _BLUR_STEPS * step
        near, far = (
            _spectra(s, np.array([a.incident, a.outgoing], float), a.first_ns * 1e-9, a.step_ns * 1e-9, alike)
            for a, alike in zip((here, there), self._alike, strict=True)
        )
        first = max(a.first_ns for a in (here, there)) * 1e-9 + step
        last = min(a.first_ns + (len(a.incident) - 1) * a.step_ns for a in (here, there)) * 1e-9 - _BLUR_REACH * blur
        # A band with its lag taken off reads that far ahead.
        last = max(last - self._unlike_s, last / 2)
        inverse, later_ns = _inverse(s, blur, first, last), here.time_ns - there.time_ns

        fits = []
        for model in (each + excess for each in self._models):
            shift = 0.0
            for steps, points in _SEARCH:
                reach = steps * step
                apart = 2 * reach / (points - 1)
                shifts = [shift - reach + k * apart for k in range(points)]
                kms = [distance_km(self._sections, later_ns - 1e9 * each) for each in shifts]
                alike, gains = _compare(s, self._line, model, near, far, inverse, np.array([kms, shifts])).tolist()
                k = min(max(alike.index(max(alike)), 1), points - 2)
                left, top, right = alike[k - 1 : k + 2]
                to_top = 0.5 * (left - right) / min(left - 2 * top + right, -1e-15)
                shift = shifts[k] + apart * min(max(to_top, -_MOST_MOVE), _MOST_MOVE)
            misfit = math.sqrt(1 - min(max(top, 0), 1) ** 2)
            fits.append(Fit(distance_km(self._sections, later_ns - 1e9 * shift), misfit, gains[k]))
        return min(fits, key=lambda fit: fit.cost)


@njit(cache=True)
def _spectra(s: Complexes, waves: Floats, first: float, step: float, alike: Complexes) -> Complexes:
    """Of the increments of the two waves, with time counted from the arrival. `alike` filters voltage and current."""
    spectra = np.zeros((2, len(s)), np.complex128)
    for f in range(len(s)):
        delay, further = cmath.exp(-s[f] * (first + step / 2)), cmath.exp(-s[f] * step)
        for k in range(1, waves.shape[1]):
            for wave in range(2):
                spectra[wave, f] += (waves[wave, k] - waves[wave, k - 1]) * delay
            delay *= further
        voltage, current = (spectra[1, f] + spectra[0, f]) * alike[0, f], (spectra[1, f] - spectra[0, f]) * alike[1, f]
        spectra[0, f], spectra[1, f] = (voltage - current) / 2, (voltage + current) / 2
    return spectra


@njit(cache=True)
def _inverse(s: Complexes, blur: float, first: float, last: float) -> Floats:
    """From a spectrum of increments to the smoothed wave less its mean. The smoothing removes what sampling folded."""
    inverse = np.empty((len(s), 2, _POINTS))
    for f in range(len(s)):
        value = cmath.exp(0.5 * (s[f] * blur) ** 2 + s[f] * first) / s[f]
        further, mean = cmath.exp(s[f] * (last - first) / (_POINTS - 1)), 0j
        for k in range(_POINTS):
            inverse[f, 0, k], inverse[f, 1, k] = value.real, value.imag
            mean, value = mean + value / _POINTS, value * further
        for k in range(_POINTS):
            inverse[f, 0, k] -= mean.real
            inverse[f, 1, k] -= mean.imag
    return inverse


@njit(cache=True, inline="always")
def _at_fault(s: complex, line: Floats, model: Complexes, waves: Complexes, km: Floats, backwards: bool) -> complex:
    """U·H at one frequency, walking from an end through `km` of each section and over their junctions."""
    incident, outgoing, last = waves[0], waves[1], len(line) - 1
    ohm = complex(line[last if backwards else 0, _OHM])
    for count in range(len(line)):
        k = last - count if backwards else count
        surge_ohm = line[k, _OHM] * (1 + model[k] / (s * line[k, _SLOWNESS]))  # Z = γ/(s·C)
        voltage, current = incident + outgoing, (outgoing - incident) * (surge_ohm / ohm)
        incident, ohm = (voltage - current) * 0.5, surge_ohm
        outgoing = (voltage + current) * 0.5 * cmath.exp(-2 * km[k] * (model[k] + s * line[k, _SLOWNESS]))
    return complex(incident + outgoing)


@njit(cache=True, error_model="numpy")
def _compare(
    s: Complexes, line: Floats, model: Complexes, here: Complexes, there: Complexes, inverse: Floats, trials: Floats
) -> Floats:
    """For each distance and shift, the correlation of the two ends' voltages at the fault, and their ratio."""
    found, km, near_keeps_time = np.empty(trials.shape), np.empty((2, len(line))), True
    for trial in range(trials.shape[1]):
        start_km, lead = 0.0, 0.0
        for k in range(len(line)):
            km[0, k] = min(max(trials[0, trial] - start_km, 0.0), line[k, _KM])
            km[1, k], start_km = line[k, _KM] - km[0, k], start_km + line[k, _KM]
            lead += (km[1, k] - km[0, k]) * model[k, -1].real
        if trial == 0:  # The time axis stays with the end whose front is changed least.
            near_keeps_time = lead <= 0
        views = np.zeros((2, _POINTS))
        for f in range(len(s)):
            more_near, more_far = (0j, -s[f] * trials[1, trial]) if near_keeps_time else (s[f] * trials[1, trial], 0j)
            for k in range(len(line)):
                more_near += max(km[1, k] - km[0, k], 0.0) * model[k, f]
                more_far += max(km[0, k] - km[1, k], 0.0) * model[k, f]
            near = _at_fault(s[f], line, model[:, f], here[:, f], km[0], False) * cmath.exp(-more_near)
            far = _at_fault(s[f], line, model[:, f], there[:, f], km[1], True) * cmath.exp(-more_far)
            for k in range(_POINTS):
                views[0, k] += near.real * inverse[f, 0, k] - near.imag * inverse[f, 1, k]
                views[1, k] += far.real * inverse[f, 0, k] - far.imag * inverse[f, 1, k]
        both = near_size = far_size = 0.0
        for k in range(_POINTS):
            both += views[0, k] * views[1, k]
            near_size, far_size = near_size + views[0, k] ** 2, far_size + views[1, k] ** 2
        near_size, far_size = math.sqrt(near_size) + 1e-30, math.sqrt(far_size) + 1e-30
        found[0, trial], found[1, trial] = both / (near_size * far_size), near_size / far_size
    return found
