"""Cross-correlation of two waves with their means removed (Naidoo 2005, (38)–(41)), and peaks between samples."""

import numpy as np
from numba import njit
from numba.extending import register_jitable

from logic.line.arrays import Floats


def quick_size(least: int) -> int:
    """A length of FFT that is quick: a power of two times 1, 3 or 5."""
    return min(factor << ((least - 1) // factor).bit_length() for factor in (1, 3, 5))


def correlate(template: Floats, wave: Floats) -> Floats:
    """Φ(τ) = Σ [wave(k + τ) − mean]·[template(k) − mean] / N, for each τ at which the template fits.

    The template's deviations sum to zero, so the mean of each section of the wave drops out by itself.
    """
    size = quick_size(len(wave))
    spectrum = np.fft.rfft(wave, size) * np.fft.rfft(template - template.mean(), size).conj()
    return np.fft.irfft(spectrum, size)[: len(wave) - len(template) + 1] / len(template)


@register_jitable
def peak_between(values: Floats | list[float], at: int) -> float:
    """The top of the parabola through the maximum at `at` and its neighbours."""
    if not 0 < at < len(values) - 1:
        return float(at)
    left, top, right = float(values[at - 1]), float(values[at]), float(values[at + 1])
    return at + min(0.5, max(-0.5, 0.5 * (left - right) / min(left - 2 * top + right, -1e-30)))


@njit(cache=True)
def increments(wave: Floats, width: int) -> Floats:
    """The change from each run of `width` samples to the next. Element k is centred on sample k + width − ½."""
    sums, changes = np.zeros(len(wave) + 1), np.empty(max(0, len(wave) + 1 - 2 * width))
    for k in range(len(wave)):
        sums[k + 1] = sums[k] + wave[k]
    for k in range(len(changes)):
        changes[k] = (sums[k + 2 * width] - 2 * sums[k + width] + sums[k]) / width
    return changes


@njit(cache=True)
def first_peak(incident: Floats, outgoing: Floats, rise: int) -> tuple[float, float, int, float]:
    """Times a front by the first peak of a differentiator-smoother, in waves of two rise times on either side of it.

    It gives each wave's largest increment, the incident one's peak, and that peak's place between samples. Increment 1
    belongs to the sample that noticed the front.
    """
    edges, others = increments(incident, rise), increments(outgoing, rise)
    sign, edge, other, top = 1.0 if edges[1] > 0 else -1.0, 0.0, 0.0, 0.0
    for k in range(len(edges)):
        edges[k] *= sign
        edge, other, top = max(edge, abs(edges[k])), max(other, abs(others[k])), max(top, edges[k])
    peak = 1
    while peak < 2 * rise and (edges[peak + 1] > edges[peak] or edges[peak] < top / 2):
        peak += 1
    return edge, other, peak, 0.5 + peak_between(edges, peak) - peak
