"""Cross-correlation of two waves with their means removed (Naidoo 2005, (38)–(41)), and peaks between samples."""

import numpy as np

from logic.scan import Floats


def correlate(template: Floats, wave: Floats) -> Floats:
    """Φ(τ) = Σ [wave(k + τ) − mean]·[template(k) − mean] / N, for each τ at which the template fits.

    The template's deviations sum to zero, so the mean of each section of the wave drops out by itself.
    """
    size = 1 << len(wave).bit_length()
    spectrum = np.fft.rfft(wave, size) * np.fft.rfft(template - template.mean(), size).conj()
    return np.fft.irfft(spectrum, size)[: len(wave) - len(template) + 1] / len(template)


def peak_between(values: Floats, at: int) -> float:
    """The top of the parabola through the maximum at `at` and its neighbours."""
    if not 0 < at < len(values) - 1:
        return at
    left, top, right = values[at - 1 : at + 2].tolist()
    return at + min(0.5, max(-0.5, 0.5 * (left - right) / min(left - 2 * top + right, -1e-30)))


def increments(wave: Floats, width: int) -> Floats:
    """The change from each run of `width` samples to the next. Element k is centred on sample k + width − ½."""
    sums = np.concatenate([[0], np.cumsum(wave)])
    return np.asarray((sums[2 * width :] - 2 * sums[width:-width] + sums[: -2 * width]) / width)
