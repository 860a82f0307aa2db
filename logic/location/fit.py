"""Double-ended location by fitting one end's front to the other's through the line model.

A front spreads as it travels, which biases any time stamp. But both ends must agree on the voltage at the fault.
With H = exp(−γ(s)·x) for the stretch between an end and the fault, that end gives it as

    U = b/H + f·H,

whatever its reactor and filter reflect. The distance sought makes the two ends' U most alike. Both are multiplied by
the H that they do not share, so that dispersion is only ever added, never undone.
"""

from typing import NamedTuple

import numpy as np

from logic.events import Arrival
from logic.line.constants import Complexes
from logic.line.dispersion import dispersion
from logic.line.model import Section
from logic.location.travel import distance_km
from logic.scan import Floats

_LOSS_SCALES = (0.0, 0.6, 1.0, 1.5, 2.2)
_FREQUENCIES = 64


class Fit(NamedTuple):
    distance_km: float
    misfit: float
    """√(1 − ρ²) of the two voltages: 0 where they have the same shape."""
    gain: float
    """The ratio of their sizes: 1 for two views of one event."""

    @property
    def cost(self) -> float:
        return self.misfit + 0.1 * abs(self.gain - 1)


class Fitter:
    """For the end at which `sections` begin, whose fronts are sampled every `step_ns`."""

    def __init__(self, sections: tuple[Section, ...], step_ns: float) -> None:
        self._sections, self._step = sections, step_ns * 1e-9
        self._lengths = np.array([section.length_km for section in sections])
        self._starts = np.cumsum(self._lengths) - self._lengths
        self._slowness = np.array([1e-3 / section.aerial.km_per_ms for section in sections])
        self._ohms = [section.aerial.surge_ohm for section in sections]
        # A numerical Laplace transform up to half the sample rate. The damping keeps the tail from wrapping round.
        period = 2 * _FREQUENCIES * self._step
        self._s = np.asarray(6 / period + 2j * np.pi / period * (np.arange(_FREQUENCIES) + 0.5), complex)
        # Where the geometry is unknown, so are the losses: the fit tries multiples of a typical line's.
        scales = (1.0,) if all(section.has_geometry for section in sections) else _LOSS_SCALES
        known = np.array([[section.has_geometry] for section in sections])
        typical = np.array([dispersion(section, self._s) for section in sections])
        self._models = [typical * np.where(known, 1, scale) for scale in scales]

    def fit(self, here: Arrival, there: Arrival) -> Fit:
        s = self._s
        step = max(here.step_ns, there.step_ns) * 1e-9
        blur = 1.1 * step
        spectra = [self._spectra(arrival) for arrival in (here, there)]
        first = max(a.first_ns for a in (here, there)) * 1e-9 + step
        last = min(a.first_ns + (len(a.incident) - 1) * a.step_ns for a in (here, there)) * 1e-9 - 3 * blur
        times = np.linspace(first, last, 32)
        # From the spectrum of the increments to the smoothed wave. The smoothing removes what the sampling folded.
        inverse = (np.exp(0.5 * (s * blur) ** 2) / s)[:, None] * np.exp(s[:, None] * times)
        later_ns = here.time_ns - there.time_ns

        fits = []
        for model in self._models:
            shift = 0.0
            for reach, points in ((4 * step, 9), (0.5 * step, 3), (0.1 * step, 3)):
                shifts = shift + np.linspace(-reach, reach, points)
                km = np.array([distance_km(self._sections, later_ns - 1e9 * each) for each in shifts])
                near, far = (self._centred(u @ inverse) for u in self._voltages(spectra, model, km, shifts))
                near_size, far_size = (np.sqrt((u * u).sum(axis=1)) + 1e-30 for u in (near, far))
                alike = (near * far).sum(axis=1) / (near_size * far_size)
                k = int(np.clip(alike.argmax(), 1, points - 2))
                left, top, right = alike[k - 1 : k + 2]
                between = np.clip(0.5 * (left - right) / min(left - 2 * top + right, -1e-15), -2, 2)
                shift = shifts[k] + between * (shifts[1] - shifts[0])
            misfit = float(np.sqrt(1 - np.clip(top, 0, 1) ** 2))
            km_found = distance_km(self._sections, later_ns - 1e9 * float(shift))
            fits.append(Fit(km_found, misfit, float(near_size[k] / far_size[k])))
        return min(fits, key=lambda fit: fit.cost)

    @staticmethod
    def _centred(waves: Complexes) -> Floats:
        return np.asarray(waves.real - waves.real.mean(axis=1, keepdims=True))

    def _spectra(self, arrival: Arrival) -> Complexes:
        """Of the increments of the two waves, with time counted from the arrival."""
        times = (arrival.first_ns + (np.arange(1, len(arrival.incident)) - 0.5) * arrival.step_ns) * 1e-9
        return np.asarray(np.diff([arrival.incident, arrival.outgoing]) @ np.exp(-times[:, None] * self._s))

    def _voltages(
        self, spectra: list[Complexes], model: Complexes, km: Floats, shifts: Floats
    ) -> tuple[Complexes, Complexes]:
        """Each end's view of the voltage at each trial distance, equally dispersed and on one time axis."""
        near_km = np.clip(km[:, None] - self._starts, 0, self._lengths)
        far_km = self._lengths - near_km
        order = list(range(len(self._sections)))
        near = self._at_fault(spectra[0], model, near_km, order)
        far = self._at_fault(spectra[1], model, far_km, order[::-1])
        more_near, more_far = np.maximum(far_km - near_km, 0) @ model, np.maximum(near_km - far_km, 0) @ model
        # The time axis stays with the end whose front is changed least.
        delay = self._s * shifts[:, None]
        if more_near[0, -1].real > more_far[0, -1].real:
            return near * np.exp(-more_near - delay), far * np.exp(-more_far)
        return near * np.exp(-more_near), far * np.exp(-more_far + delay)

    def _at_fault(self, waves: Complexes, model: Complexes, km: Floats, order: list[int]) -> Complexes:
        """U·H, walking from an end through the sections in `order` and over their junctions."""
        incident, outgoing = waves
        for previous, k in zip([order[0], *order], order, strict=False):
            if k != previous:
                voltage, current = incident + outgoing, (outgoing - incident) * self._ohms[k] / self._ohms[previous]
                incident, outgoing = (voltage - current) / 2, (voltage + current) / 2
            outgoing = outgoing * np.exp(-2 * km[:, k, None] * (model[k] + self._s * self._slowness[k]))
        return np.asarray(incident + outgoing)
