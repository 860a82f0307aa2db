"""Where on the line a fault would have to be for the incident wave to be what it is.

Thomas compares one reflection with the first wave. The same relation holds for all time, whatever this bus reflects:

    b(t) = −k·[v(t) + f(t − 2x/u) + f₀(t − x/u − x/u₀)] + r(t),

where v is the steady voltage at the fault and f₀, the ground mode, counts only for a fault on one phase. What the far
bus sends back, r, is the fault's own voltage 2(ℓ − x)/u earlier, through an unknown reflection that a few first-order
lags span. For each x this is a linear least-squares problem. A fault on the line has an x at which little is left
over and k is that of the first wave. One beyond the far bus has none.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from logic.line.dispersion import dispersion
from logic.line.model import Section
from logic.location.correlate import peak_between
from logic.scan import Floats

_LAGS_MS = (0.0, 0.12, 0.5, 2.0)
_ZONES = 8
_BEYOND = 1.15
"""The search runs past the far bus, so that a fault just beyond it is not taken for one just before."""


class Found(NamedTuple):
    km: float
    reflection: float
    """k."""
    left: float
    """The share of the later waves that this place leaves unexplained, by RMS."""
    doubt_km: float


class Signals(NamedTuple):
    """Along one aerial axis, from before the front."""

    incident: Floats
    outgoing: Floats
    ground_incident: Floats
    ground_outgoing: Floats
    steady: Floats
    front: int


class FaultFit:
    """For `count` samples that are `step_ms` apart."""

    def __init__(self, sections: tuple[Section, ...], step_ms: float, count: int, blur_ms: float) -> None:
        self._length_km, self.count = sum(section.length_km for section in sections), count
        self._round_trip = 2 * sum(section.travel_ms for section in sections) / step_ms
        self._size = size = 2 << count.bit_length()
        self._lags = np.arange(min(round(_BEYOND * self._round_trip), count - 4) + 1)
        self._blur = max(1.0, blur_ms / step_ms)
        damping = 5 / size
        s = np.asarray(damping + 2j * np.pi * np.fft.rfftfreq(size), complex) / (step_ms * 1e-3)
        self._weights = np.exp(-damping * np.arange(count))
        self._smooth = np.exp(0.5 * (s * step_ms * 1e-3 * self._blur) ** 2)
        self._reflections = 1 / (1 + s * np.array(_LAGS_MS)[:, None] * 1e-3)
        near = sections[0]
        late = dispersion(near, s, ground=True) + s * (1e-3 / near.ground.km_per_ms - 1e-3 / near.aerial.km_per_ms)
        self._zone = np.minimum(self._lags * _ZONES // len(self._lags), _ZONES - 1)
        kms = (np.arange(_ZONES) + 0.5) / _ZONES * len(self._lags) / self._round_trip * self._length_km
        self._ground = np.exp(-kms[:, None] * late)

    def find(self, signals: Signals, reflection: float, settling: int, span_km: tuple[float, float]) -> Found:
        """`reflection` is k by the first wave, which takes `settling` samples to reach its size."""
        incident, outgoing, ground_incident, ground_outgoing, steady = (
            np.fft.rfft(np.diff(wave, prepend=wave[0]) * self._weights, self._size) * self._smooth
            for wave in signals[:5]
        )
        begin = signals.front + max(settling, round(3 * self._blur) + 1)
        kept, lags = slice(begin, self.count - round(3 * self._blur)), self._lags
        seen = self._in_time(incident)[kept]
        own = self._delayed(outgoing + ground_outgoing * self._ground, lags, kept)[self._zone, np.arange(len(lags))]
        own = -(own + self._in_time(steady)[kept])

        # The far bus first sees the first wave. What this end adds to it comes a round trip after it left.
        back = np.clip(np.rint(self._round_trip - lags).astype(int), 0, None)
        whole = np.full(len(lags), round(self._round_trip))
        sources = [(incident, outgoing, slice(None)), (ground_incident, ground_outgoing, slice(1, 3))]
        far = np.concatenate(
            [
                self._delayed(b * self._reflections[some], back, kept)
                + self._delayed(f * self._reflections[some], whole, kept)
                for b, f, some in sources
                if b.any()
            ]
        )
        # Next to the far bus its reflection cannot be told from the first wave, so it explains nothing there.
        far *= (back > 3 * self._blur)[None, :, None]
        columns = np.concatenate([own[None], far]).transpose(1, 0, 2)
        gains, left = self._solve(columns, seen, reflection)
        km_per_lag = self._length_km / self._round_trip
        best = int((left + 10 * ((lags * km_per_lag < span_km[0]) | (lags * km_per_lag > span_km[1]))).argmin())
        lag = peak_between(-left, best)
        near = left[max(0, best - 8) : best + 9]
        doubt = 0.3 + float((near < 1.2 * left[best]).sum()) / 2
        return Found(lag * km_per_lag, float(gains[best, 0]), float(np.sqrt(left[best])), doubt * km_per_lag)

    @staticmethod
    def _solve(columns: Floats, seen: Floats, reflection: float) -> tuple[Floats, Floats]:
        """Least squares at each place, drawn gently towards the first wave's k and a far bus that sends nothing."""
        total = float(seen @ seen) + 1e-30
        prior = np.zeros(columns.shape[1])
        prior[0], stiffness = reflection, np.full(columns.shape[1], 0.002 * total / (1.02 - min(reflection, 1)) ** 2)
        stiffness[0] = 0.2 * total / reflection**2
        products = columns @ columns.transpose(0, 2, 1) + np.diag(stiffness)
        along = columns @ seen + stiffness * prior
        gains = np.linalg.solve(products, along[..., None])[..., 0]
        return gains, np.maximum(total + stiffness[0] * reflection**2 - (gains * along).sum(axis=1), 0) / total

    def _in_time(self, spectra: np.ndarray) -> Floats:
        return np.asarray(np.fft.irfft(spectra)[..., : self.count] / self._weights)

    def _delayed(self, spectra: np.ndarray, lags: np.ndarray, kept: slice) -> Floats:
        """Of shape (spectrum, lag, time)."""
        most = len(self._lags) + 1
        waves = np.pad(self._in_time(spectra), ((0, 0), (most, 0)))
        return np.asarray(sliding_window_view(waves, self.count, axis=1)[:, most - lags, kept])
