"""The waves that a fault at a given place would send to this end after its first front.

The waves that leave this end are measured, so its own reactor and filter need no model. For each mode, the line on
the near side of the fault brings P of them to it and reflects r, and the far side reflects R, junctions included.
With A = (1 + R)/(1 − r·R), W = A·(1 + r) − 1 and z = Z₀/Z₁, a fault whose first wave is E = −k·V launches

    e = (E − k·(A₁·P₁ + A₀·P₀))/(1 + k·(W₁ + z·W₀)),

and R₁·P₁/(1 − r₁·R₁) + A₁·e sets out for this end. A fault between the poles has no ground mode. E is taken from the
first front as it was measured, so the fault's onset and the sensors' band need no model either.
"""

import cmath
from itertools import pairwise

import numpy as np
from numba import njit

from logic.line.arrays import Complexes, Floats
from logic.line.dispersion import dispersion
from logic.line.model import Section
from logic.location.correlate import quick_size

FAR_ENDS = 3
"""One that reflects nothing, a bare reactor, and one built like this end."""
_AERIAL, _GROUND, _FIRST = range(3)
_PADDING, _DAMPING = 1.4, 5
"""The transform is this much longer than the look, and what wraps round it is exp(−5) of itself."""
_COARSE_POINTS = 48
"""The frequencies at which the dispersion is worked out: the Bessel functions are slow."""
_RUN = 16
"""Above the lowest so many frequencies, γ is straight over so many, which saves most of the exponentials."""
_LEAST_HEARD = 1e-3
"""Where the first front has less than this share of its greatest power, it says nothing of this end's reflection."""


class Echoes:
    """For the end at which `sections` begin, with samples `step_ms` apart and up to `count` of them in a look."""

    def __init__(self, sections: tuple[Section, ...], far_reactor_mh: float, step_ms: float, count: int) -> None:
        self._sections, self.size = sections, 2 * quick_size(round(_PADDING * count / 2))
        self._lengths = np.array([section.length_km for section in sections])
        self._starts = np.cumsum(self._lengths) - self._lengths
        omega = 2 * np.pi * np.fft.rfftfreq(self.size)
        self._s = s = _DAMPING / self.size + 1j * omega
        self._fade = np.exp(-_DAMPING / self.size * np.arange(count))
        coarse = np.append(0, np.geomspace(omega[1], omega[-1], _COARSE_POINTS))
        at = (s[0] + 1j * coarse) / (step_ms * 1e-3)
        spreads = np.array([[np.interp(omega, coarse, dispersion(x, at, g)) for x in sections] for g in (False, True)])
        modes = [[x.aerial for x in sections], [x.ground for x in sections]]
        self._spreads = spreads[_AERIAL]
        self._gammas = spreads + np.array([[[1 / (m.km_per_ms * step_ms)] for m in mode] for mode in modes]) * s
        self._wholes = np.exp(-self._gammas * self._lengths[:, None])
        self._ohms = np.array([[m.surge_ohm for m in mode] for mode in modes], float)
        reactor_ohm, far_ohm = s * far_reactor_mh / step_ms, self._ohms[:, -1:]
        self._bare = (reactor_ohm - far_ohm) / (reactor_ohm + far_ohm)

    def section_at(self, km: float) -> int:
        return max(0, int(self._starts.searchsorted(km)) - 1)

    def spectrum(self, waves: Floats) -> Complexes:
        return np.fft.rfft(waves * self._fade[: waves.shape[-1]], self.size)

    def wave(self, spectra: Complexes, count: int) -> Floats:
        return np.asarray(np.fft.irfft(spectra)[..., :count] / self._fade[:count])

    def spread(self, km: float) -> Complexes:
        """What the way from `km` does to an aerial wave, beyond delaying it."""
        return np.asarray(np.exp(-np.clip(km - self._starts, 0, self._lengths) @ self._spreads))

    def arriving(self, km: float, after: float) -> float:
        """The share of a step at `km` that has arrived `after` samples after its front, over the junctions too."""
        lead = self.size // 8
        response = np.fft.irfft(self.spread(km) * np.exp(self._s * (after - 0.5 - lead)))[: lead + 1]
        share = float(response @ np.exp(_DAMPING / self.size * np.arange(lead + 1)))
        for nearer, farther in pairwise(self._ohms[_AERIAL, : self.section_at(km) + 1].tolist()):
            share *= 2 * nearer / (nearer + farther)
        return share

    def far_ends(self, incident: Complexes, outgoing: Complexes) -> Complexes:
        """What each of FAR_ENDS reflects of each mode, given the spectra of the first front here."""
        power = np.abs(incident) ** 2
        floor = _LEAST_HEARD * power.max() + 1e-30
        here = (outgoing * incident.conj() + floor) / (power + floor)
        here /= np.maximum(1, np.abs(here))
        near_ohm, far_ohm = self._ohms[_AERIAL, 0], self._ohms[:, -1:]
        unlike = (near_ohm - far_ohm) / (near_ohm + far_ohm)
        return np.array([np.zeros_like(self._bare), self._bare, (here + unlike) / (1 + unlike * here)])

    def expect(
        self, sent: Complexes, far_ends: Complexes, km: float, longer_km: float, k: float, one_pole: bool
    ) -> Complexes:
        """For each far end, on a line `longer_km` longer than its file says.

        `sent` holds the outgoing aerial and ground waves and the first front.
        """
        at = self.section_at(km)
        near_km = km - self._starts[at]
        kms = np.array([near_km, max(0.0, self._lengths[at] - near_km + longer_km)])
        made = np.empty((FAR_ENDS, len(self._s)), complex)
        _expect(self._gammas, self._wholes, self._ohms, far_ends, sent, at, kms, float(k), 1 + one_pole, made)
        return made


@njit(cache=True, inline="always", error_model="numpy")
def _over(x: complex) -> complex:
    """1/x, without the guards against overflow that make a complex division slow."""
    scale = 1 / (x.real * x.real + x.imag * x.imag)
    return complex(x.real * scale, -x.imag * scale)


@njit(cache=True)
def _along(gamma: Complexes, km: float, ways: Complexes) -> None:
    """exp(−γ·km)."""
    f = 0
    while f < len(ways):
        run = min(_RUN if f >= _RUN else 1, len(ways) - f)
        way = cmath.exp(-km * gamma[f])
        further = cmath.exp(-km * (gamma[f + run - 1] - gamma[f]) / max(1, run - 1))
        for n in range(run):
            ways[f + n], way = way, way * further
        f += run


@njit(cache=True, error_model="numpy")
def _expect(
    gammas: Complexes,
    wholes: Complexes,
    ohms: Floats,
    far_ends: Complexes,
    sent: Complexes,
    at: int,
    kms: Floats,
    k: float,
    modes: int,
    made: Complexes,
) -> None:
    """The fault is in section `at`, of which `kms` lie on its near side and on its far side."""
    ways = np.empty((modes, 2, made.shape[1]), np.complex128)
    for mode in range(modes):
        for side in range(2):
            _along(gammas[mode, at], kms[side], ways[mode, side])
    junctions = (ohms[:, 1:] - ohms[:, :-1]) / (ohms[:, 1:] + ohms[:, :-1])
    drive, load = np.empty(FAR_ENDS, np.complex128), np.empty(FAR_ENDS, np.complex128)
    for f in range(made.shape[1]):
        for end in range(FAR_ENDS):
            drive[end], load[end] = 0, 1
        for mode in range(modes - 1, -1, -1):  # The aerial mode comes last, when the fault's equation is whole.
            down, up, repeats, near, returned = sent[mode, f], 1 + 0j, 1 + 0j, 0j, 0j
            for section in range(at):
                way, rho = wholes[mode, section, f], junctions[mode, section]
                down, up, near = down * way, up * way, near * way * way
                again = _over(1 - rho * near)
                returned += up * rho * again * down
                down, up, repeats = down * (1 + rho) * again, up * (1 - rho) * again, repeats * again
                near = (1 - rho * rho) * near * again - rho
            way, beyond = ways[mode, 0, f], ways[mode, 1, f]
            down, up, near = down * way, up * way, near * way * way
            for end in range(FAR_ENDS):
                far = far_ends[end, mode, f]
                for section in range(ohms.shape[1] - 1, at, -1):
                    far, rho = far * wholes[mode, section, f] * wholes[mode, section, f], junctions[mode, section - 1]
                    far = (rho + far) * _over(1 + rho * far)
                far *= beyond * beyond
                again = _over(1 - near * far) if at else 1 + 0j
                a = (1 + far) * again
                drive[end] += k * a * down
                load[end] += k * ohms[mode, at] / ohms[_AERIAL, at] * (a * (1 + near) - 1)
                if mode == _AERIAL:
                    launched = (repeats * sent[_FIRST, f] - up * drive[end]) * _over(load[end])
                    made[end, f] = returned + up * far * again * down + a * launched - sent[_FIRST, f]
