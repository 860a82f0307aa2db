"""Close to a fault the reflections overlap into a ringing. The fault's own equation is fitted over all of it:

b₁(t) = −k·(V + f₁(t − 2x/v₁) ± f₀(t − 2x/v₀)).
"""

import math

import numpy as np

from logic.line.arrays import Complexes, Floats
from logic.line.dispersion import dispersion
from logic.line.model import Section
from logic.location.waves import Found, Waves

# Each of these was found by trial.
_POINTS, _LAGS = 128, 30
"""A ringing is fitted in a transform of so many samples, for round trips to the fault of up to so many."""
_STEP, _FINE_POINTS = 0.25, 11
"""The places are tried this many samples apart, and then at so many points between the best one's neighbours."""
_BLUR, _MARGIN = 0.9, 4
"""In samples: the smoothing of the waves, and what it spoils after the first front and before the end."""
_STEP_FLOOR, _LEEWAY = 0.1, 4
"""The fitted k may differ from the first wave by about the root of the leeway, times that wave plus the floor."""
_LEAST_EXPLAINED, _LEAST_REFLECTION = 0.6, 0.35
"""A ringing must explain this share of the wave, with a k of at least this share of the first wave."""
_FURTHEST = _LAGS - 2
"""A best lag at the very end of the search may belong to a place beyond it."""
_LEAST_DOUBT = 0.15
"""In samples, with a perfect fit."""


class Ringing:
    """For the end at which `section` begins, with samples `step_ms` apart."""

    def __init__(self, section: Section, step_ms: float) -> None:
        self._omega = 2 * np.pi * np.fft.rfftfreq(_POINTS)
        s = 1j * self._omega[1:] / (step_ms * 1e-3)
        self._gammas = [
            np.append(0, dispersion(section, s, ground) + s * 1e-3 / mode.km_per_ms)
            for ground, mode in ((False, section.aerial), (True, section.ground))
        ]
        self._sample_km = section.aerial.km_per_ms * step_ms / 2
        self._furthest_km = min(section.length_km, _FURTHEST * self._sample_km)
        self._kms = np.arange(_STEP, _LAGS, _STEP) * self._sample_km
        self._ways = self._there_and_back(self._kms)

    def _there_and_back(self, kms: Floats) -> list[Complexes]:
        """What the way to each near place and back does to the aerial and the ground mode."""
        return [np.exp(-2 * kms[:, None] * gamma) for gamma in self._gammas]

    def fit(self, waves: Waves) -> Found | None:
        count = min(_POINTS // 2 + waves.front, _POINTS, len(waves.incident))
        blur = np.exp(-0.5 * (_BLUR * self._omega) ** 2)
        incident, aerial, ground = (np.fft.rfft(np.diff(wave[:count]), _POINTS) * blur for wave in waves[:3])
        # The first front is the fault's own doing, not a reflection.
        kept = slice(waves.front + _MARGIN, count - _MARGIN)
        seen = np.fft.irfft(incident)[kept]
        sample_km, kms = self._sample_km, self._kms
        for finely in False, True:
            ways = self._there_and_back(kms) if finely else self._ways
            made = -np.fft.irfft(aerial * ways[0] + ground * ways[1])[:, kept]
            along, size = made @ seen, (made * made).sum(axis=1) + 1e-30
            explained = np.maximum(along, 0) ** 2 / size / (seen @ seen + 1e-30)
            # A ringing fits its own multiples nearly as well, but only the true lag has the true reflection.
            mismatch = (along / size - waves.step) / (waves.step + _STEP_FLOOR)
            explained *= np.exp(-(mismatch**2) / _LEEWAY)
            best = int(explained.argmax())
            km, share, reflection = float(kms[best]), float(explained[best]), float(along[best] / size[best])
            kms = np.maximum(km + np.linspace(-_STEP, _STEP, _FINE_POINTS) * sample_km, 0)
        if share < _LEAST_EXPLAINED or reflection < _LEAST_REFLECTION * waves.step or km > self._furthest_km:
            return None
        doubt_km = sample_km * (_LEAST_DOUBT + math.sqrt(max(0, 1 - share)))
        return Found("ringing", km, doubt_km, share, reflection=reflection)
