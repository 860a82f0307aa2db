"""Single-ended location from the reflections that follow the first front.

A fault whose first wave is k of the voltage reflects −k of what reaches it, and lets the rest through. So the wave f
that leaves this end comes back twice, each time spread by its way there and back, H = exp(−γ(s)·x):

    from the fault:     −k·H²(x)·f        after 2x/v
    from the far end:   g·H²(ℓ − x)·f     after 2(ℓ − x)/v, with g unknown, since that end may reflect otherwise.

Each place x is scored by how much of the incident wave these two explain. The ground mode's lag, which grows with x,
settles what is left between x and ℓ − x.

Close to the fault the reflections overlap into a ringing. There the fault's own equation is fitted over all of it:

    b₁(t) = −k·(V + f₁(t − 2x/v₁) ± f₀(t − 2x/v₀)).
"""

import math
from collections.abc import Generator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from logic.line.arrays import Complexes, Floats
from logic.line.dispersion import dispersion
from logic.line.model import Section
from logic.location.correlate import peak_between
from logic.location.travel import distance_km

# A number below that gives no other source was found by trial. A rise is the rise time of a front.
_ZONES, _ZONE_GROWTH = 10, 1.5
"""The spreading is worked out for so many distances, spaced by this power, since it changes fastest near this end."""
_COARSE_POINTS = 48
"""The frequencies at which the dispersion is worked out."""

_RING_POINTS, _RING_LAGS = 128, 30
"""A ringing is fitted in a transform of so many samples, for round trips to the fault of up to so many."""
_RING_STEP, _RING_FINE_POINTS = 0.25, 11
"""The places are tried this many samples apart, and then at so many points between the best one's neighbours."""
_RING_BLUR, _RING_MARGIN = 0.9, 4
"""In samples: the smoothing of the waves, and what it spoils after the first front and before the end."""
_RING_STEP_FLOOR, _RING_LEEWAY = 0.1, 4
"""The fitted k may differ from the first wave by about the root of the leeway, times that wave plus the floor."""
_RING_LEAST_EXPLAINED, _RING_LEAST_REFLECTION = 0.6, 0.35
"""A ringing must explain this share of the wave, with a k of at least this share of the first wave."""
_RING_FURTHEST = _RING_LAGS - 2
"""A best lag at the very end of the search may belong to a place beyond it."""
_LEAST_DOUBT, _FAR_DOUBT = 0.15, 0.4
"""With no noise: the doubt by the fault's own wave and by the far end's, in rises, or in samples for a ringing."""
_NOISE_DOUBT = 2
"""The rises that noise adds to that doubt, when it is as strong as the wave."""

_MOST_OHM_RATIO = 1.3
"""Between the sections' surge impedances. Such a junction reflects 13 % of a wave."""
_LEAST_BLUR, _BLURS_PER_RISE, _LOWEST_RAD_PER_RISE = 0.8, 3, 0.2
"""The band of a front: smoothed over a third of a rise but no less than so many samples, and cut off below."""
_TEMPLATE_RISES, _TAPER_RISES = 8, 3
"""The length of the outgoing wave that is looked for, and of its fading end."""
_LENGTH_DOUBT, _LONGEST_ROUND_TRIP = 0.002, 1.004
"""The share by which the round trip may differ from the line file's. The search runs twice that beyond it."""
_RESOLVED_RISES, _TAIL_RISES, _ECHOES_RISES = 2, 4, 8
"""How far apart two waves can be told; a wave's tail lasts; and echoes near the far end may follow the first front."""
_UNLIKELY, _RATHER_UNLIKELY = 0.1, 0.5
"""The weight of a place that other evidence speaks against, and of a near one that did not ring."""
_LEAST_GAIN, _MOST_GAIN, _THROUGH_FLOOR = 0.5, 1.5, 0.05
"""A wave counts within these multiples of what k gives. Even a solid fault may let the floor through."""
_FAR_NEARBY_WEIGHT, _FAR_EXACT_WEIGHT = 0.7, 0.1
"""Against the fault's own wave: the far end's, found near where it is due, and what it adds if exactly there."""
_LEAST_SCORE = 25
"""A score is in variances of the noise, so this is five standard deviations."""
_MOST_CANDIDATES, _CANDIDATE_SHARE = 3, 0.6
"""So many places are listed, if they score this share of the best."""
_CLEAR_NOISES, _CLEAR_SHARE = 6, 0.05
"""The fault's own wave is clear at so many standard deviations of the noise, and this share of the far end's wave."""
_NEARBY_KM = 20
"""A fault within this rings, and its ground mode comes with the front."""
_LEAST_LAG, _MOST_LAG, _LAG_SLACK_RISES = 0.7, 2.5, 3
"""The ground mode lags by between these multiples of what the velocities at 10 kHz give, give or take the slack."""


class Waves(NamedTuple):
    """From before the first front to after a round trip, as falls per unit of the voltage before the fault."""

    incident: Floats
    outgoing: Floats
    ground_outgoing: Floats
    """With the sign that makes it add to the faulted pole; zeros for a fault between the poles."""
    front: int
    rise: float
    """In samples, as is `front`."""
    step: float
    """The fall of the first wave."""
    ground_lag_ms: float | None
    close: bool
    """The ground mode came in full with the front."""
    noise: float
    """RMS, of one sample of the incident wave."""


class Found(NamedTuple):
    km: float
    uncertainty_km: float
    candidates: tuple[tuple[float, float], ...] = ()
    reflection: float | None = None
    """k, where the ringing gave it."""


_Search = Generator[None, None, Found | None]


class SingleEnded:
    """For the end at which `sections` begin, with samples `step_ms` apart and `count` of them in a look."""

    def __init__(self, sections: tuple[Section, ...], step_ms: float, count: int) -> None:
        self._sections, self._step_ms = sections, step_ms
        self._travel_ms = sum(section.travel_ms for section in sections)
        self._lengths = np.array([section.length_km for section in sections])
        self._size = 1 << (count + count // 8).bit_length()
        self._omega = 2 * np.pi * np.fft.rfftfreq(self._size)
        self._dispersion = np.array([self._smooth(section, self._omega, False) for section in sections])
        self._ring_omega = 2 * np.pi * np.fft.rfftfreq(_RING_POINTS)
        near = sections[0]
        self._ring = [
            self._smooth(near, self._ring_omega, ground) + 1j * self._ring_omega / (mode.km_per_ms * step_ms)
            for ground, mode in ((False, near.aerial), (True, near.ground))
        ]
        self._sample_km = near.aerial.km_per_ms * step_ms / 2
        self._ring_kms = np.arange(_RING_STEP, _RING_LAGS, _RING_STEP) * self._sample_km
        self._ring_ways = self._there_and_back(self._ring_kms)

    def _there_and_back(self, kms: Floats) -> list[Complexes]:
        """What the way to each near place and back does to the aerial and the ground mode."""
        return [np.exp(-2 * kms[:, None] * mode) for mode in self._ring]

    def _smooth(self, section: Section, omega: Floats, ground: bool) -> Complexes:
        """The dispersion on a fine grid, from a coarse one: the Bessel functions are slow."""
        coarse = np.geomspace(omega[1] / 2, omega[-1], _COARSE_POINTS)
        found = dispersion(section, 1j * coarse / (self._step_ms * 1e-3), ground)
        return np.asarray(np.interp(omega, np.append(0, coarse), np.append(0, found)))

    def _km(self, lag: float) -> float:
        return distance_km(self._sections, (lag * self._step_ms - self._travel_ms) * 1e6)

    def _spread(self, km: float) -> Complexes:
        inside_km = np.clip(km - (np.cumsum(self._lengths) - self._lengths), 0, self._lengths)
        return np.asarray(np.exp(-inside_km @ self._dispersion))

    def arriving(self, km: float, after: float) -> float:
        """The share of a step at `km` that has arrived `after` samples after its front, over the junctions too."""
        response = np.fft.irfft(self._spread(km) * np.exp(1j * self._omega * (after - 0.5)))
        share = float(response[0] + response[-self._size // 8 :].sum())
        passed = self._sections[: int(np.searchsorted(np.cumsum(self._lengths[:-1]), km)) + 1]
        for nearer, farther in pairwise(passed):
            share *= 2 * nearer.aerial.surge_ohm / (nearer.aerial.surge_ohm + farther.aerial.surge_ohm)
        return share

    def ringing(self, waves: Waves) -> Found | None:
        count, omega = _RING_POINTS // 2 + waves.front, self._ring_omega
        blur = np.exp(-0.5 * (_RING_BLUR * omega) ** 2)
        incident, aerial, ground = (np.fft.rfft(np.diff(wave[:count]), _RING_POINTS) * blur for wave in waves[:3])
        # The first front is the fault's own doing, not a reflection.
        kept = slice(waves.front + _RING_MARGIN, count - _RING_MARGIN)
        seen = np.fft.irfft(incident)[kept]
        sample_km, kms = self._sample_km, self._ring_kms
        for finely in False, True:
            ways = self._there_and_back(kms) if finely else self._ring_ways
            made = -np.fft.irfft(aerial * ways[0] + ground * ways[1])[:, kept]
            along, size = made @ seen, (made * made).sum(axis=1) + 1e-30
            explained = np.maximum(along, 0) ** 2 / size / (seen @ seen + 1e-30)
            # A ringing fits its own multiples nearly as well, but only the true lag has the true reflection.
            mismatch = (along / size - waves.step) / (waves.step + _RING_STEP_FLOOR)
            explained *= np.exp(-(mismatch**2) / _RING_LEEWAY)
            best = int(explained.argmax())
            km, share, reflection = float(kms[best]), float(explained[best]), float(along[best] / size[best])
            kms = np.maximum(km + np.linspace(-_RING_STEP, _RING_STEP, _RING_FINE_POINTS) * sample_km, 0)
        poor_fit = share < _RING_LEAST_EXPLAINED or reflection < _RING_LEAST_REFLECTION * waves.step
        if poor_fit or km > min(self._lengths[0], _RING_FURTHEST * sample_km):
            return None
        return Found(km, sample_km * (_LEAST_DOUBT + math.sqrt(max(0, 1 - share))), reflection=reflection)

    def reflections(self, waves: Waves) -> _Search:
        """Yields between the steps of the work, each of which is short."""
        omega, rise, front = self._omega, waves.rise, waves.front
        ohms = [section.aerial.surge_ohm for section in self._sections]
        if max(ohms) > _MOST_OHM_RATIO * min(ohms):
            return None  # The junctions' echoes could not be told from the fault's.
        yield
        # Fronts only: what the filters and the converters add is slower.
        blur, lowest = max(_LEAST_BLUR, rise / _BLURS_PER_RISE), _LOWEST_RAD_PER_RISE / rise
        band = np.exp(-0.5 * (omega * blur) ** 2) * omega**2 / (omega**2 + lowest**2)
        length = front + round(_TEMPLATE_RISES * rise)
        taper = np.minimum(1, np.arange(length - 1, 0, -1) / (_TAPER_RISES * rise))
        template = np.fft.rfft(np.diff(waves.outgoing[:length]) * taper, self._size) * band
        later = np.diff(waves.incident) * np.clip((np.arange(len(waves.incident) - 1) - front - rise) / rise, 0, 1)
        seen = np.fft.rfft(later, self._size) * band
        round_trip = 2 * self._travel_ms / self._step_ms
        count = min(len(later) - length // 2, round(round_trip * _LONGEST_ROUND_TRIP + rise) + 2)
        gains, weights, noise = np.zeros(count), np.zeros(count), 1e-9
        edges = np.round(np.linspace(0, 1, _ZONES + 1) ** _ZONE_GROWTH * count).astype(int)
        for begin, stop in zip(edges[:-1].tolist(), edges[1:].tolist(), strict=True):
            yield
            spread = template * self._spread(self._km((begin + stop) / 2)) ** 2
            energy = 2 * float(np.vdot(spread, spread).real) / self._size + 1e-30
            gains[begin:stop], weights[begin:stop] = np.fft.irfft(seen * spread.conj())[begin:stop] / energy, energy
            if not begin:
                passed = np.abs(spread * band * 2 * np.sin(omega / 2)) ** 2
                noise += waves.noise * math.sqrt(2 * passed.sum() / self._size / energy)
        yield
        return (yield from self._choose(gains, weights, noise, waves, round_trip))

    def _choose(self, gains: Floats, weights: Floats, noise: float, waves: Waves, round_trip: float) -> _Search:
        """`gains` is how much of the template there is at each lag, and `weights` its energy there."""
        lags, rise = np.arange(len(gains)), waves.rise
        strengths = gains * np.sqrt(weights)
        # In a cable the ground mode keeps pace, and turns into as much again.
        together = waves.ground_lag_ms is not None and self._sections[0].kind == "cable"
        expected = -min(1.0, waves.step * (2 if together else 1))
        # The line's length and velocity are known only so well, so the far end's wave is looked for nearby.
        reach = max(1, round(_LENGTH_DOUBT * round_trip))
        # A wave that has run the whole line twice comes wherever the fault is, so it says little.
        # Nor does what follows the first front closely, which may be the tail of a stroke.
        resolved = _RESOLVED_RISES * rise
        says_little = (lags > round_trip - reach - resolved) | (lags < _TAIL_RISES * rise)
        weights = weights * np.where(says_little, _UNLIKELY, 1)
        through = np.minimum(np.abs(gains), _MOST_GAIN * (1 + expected) + _THROUGH_FLOOR)
        passing = weights * through * (2 * np.abs(gains) - through)
        wide = np.lib.stride_tricks.sliding_window_view(np.pad(passing, reach), 2 * reach + 1).max(axis=1)
        yield
        mirrored = np.clip(np.rint(round_trip - lags).astype(int), 0, len(gains) - 1)
        fitted = np.clip(gains, _MOST_GAIN * expected, _LEAST_GAIN * expected)
        own = weights * fitted * (2 * gains - fitted) * (lags > resolved)
        far = _FAR_NEARBY_WEIGHT * wide[mirrored] + _FAR_EXACT_WEIGHT * passing[mirrored]
        # Near the middle the two waves are one.
        scores = np.where(np.abs(lags - mirrored) < resolved, np.maximum(own, far), own + far) / noise**2
        scores = np.maximum(scores, 0) * self._plausible(lags / round_trip, waves)
        yield

        found: list[tuple[float, float, float]] = []
        least, tail = max(_LEAST_SCORE, _CANDIDATE_SHARE * float(scores.max())), _TAIL_RISES * round(rise) + 2 * reach
        while len(found) < _MOST_CANDIDATES and (score := float(scores.max())) > least:
            best = int(scores.argmax())
            scores[max(0, best - tail) : best + tail] = 0
            found.append((*self._refine(strengths, best, round_trip, reach, noise, rise), score))
        if not found:
            return None
        total, length_km = sum(score for *_, score in found), float(self._lengths.sum())
        places = tuple((min(max(self._km(lag), 0.0), length_km), score / total) for lag, _, score in found)
        doubt_km = found[0][1] * length_km / round_trip
        return Found(places[0][0], doubt_km, places if len(places) > 1 else ())

    def _plausible(self, shares: Floats, waves: Waves) -> Floats:
        """The weight of each place, by the ground mode's lag."""
        lag_ms = sum(s.length_km / s.ground.km_per_ms for s in self._sections) - self._travel_ms
        nearby = shares * self._lengths.sum() < _NEARBY_KM
        if waves.ground_lag_ms is None or lag_ms <= 0:
            return np.where(nearby, _RATHER_UNLIKELY, 1.0)  # It would have rung.
        slack_ms = _LAG_SLACK_RISES * waves.rise * self._step_ms
        least_ms, most_ms = _LEAST_LAG * shares * lag_ms - slack_ms, _MOST_LAG * shares * lag_ms + slack_ms
        within = (least_ms <= waves.ground_lag_ms) & (waves.ground_lag_ms <= most_ms)
        return np.where(within & (waves.close | ~nearby), 1.0, _UNLIKELY)

    @staticmethod
    def _refine(
        strengths: Floats, lag: int, round_trip: float, reach: int, noise: float, rise: float
    ) -> tuple[float, float]:
        """The lag between samples, and its doubt: by the fault's own wave, which needs no length, if that is clear."""

        def top(values: Floats, around: int, span: int) -> int:
            around = min(max(0, around), len(values) - 1)
            begin = max(0, around - span)
            return begin + int(values[begin : around + span + 1].argmax())

        own = top(-strengths, lag, reach + 1)
        far = top(np.abs(strengths), round(round_trip - lag), 2 * reach)
        clear = -strengths[own] > max(_CLEAR_NOISES * noise, _CLEAR_SHARE * abs(strengths[far]))
        resolved = min(own, abs(own - far)) > _RESOLVED_RISES * rise
        if clear and resolved:
            return peak_between(-strengths, own), rise * (_LEAST_DOUBT + _NOISE_DOUBT * noise / -strengths[own])
        doubt = rise * (_FAR_DOUBT + _NOISE_DOUBT * noise / (abs(strengths[far]) + noise))
        # So soon after the first front, this may be one of many echoes between the fault and the far end.
        return round_trip - peak_between(np.abs(strengths), far), max(doubt, far if far < _ECHOES_RISES * rise else 0)
