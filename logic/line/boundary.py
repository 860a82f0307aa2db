"""The boundary that a reactor and its filter put at the end of a line, seen through a wavelet (Shu, Tian and Dai).

    K_q = Σ|d_1| + … + Σ|d_n|  over  Σ|a_n|          (6)

He names no wavelet. This is Daubechies's with four vanishing moments, to the level at which the approximation ends
near 3 kHz, as his does.
"""

import math
from functools import lru_cache

import numpy as np
import pywt
from numpy.typing import NDArray

from logic.line.model import End, EndName, Line, other_end

LEAD_MS = 0.5
"""The window begins this long before the front. Found by trial."""
_WAVELET = pywt.Wavelet("db4")
_FILTER_SHARE = 0.03
"""Of a step beyond the reactor, what the filter's own inductance passes at once. Found by trial."""
_APPROXIMATION_RATE_HZ = 6250
"""Each level halves the rate, down to about this, whose band ends near Shu's 3 kHz."""


def through_ms(line: Line, end: EndName) -> float:
    """L/Z of the reactor at the far end from `end`: the time constant with which a step beyond it comes through."""
    return line.ends[other_end(end)].reactor_mh / line.sections_from(end)[-1].aerial.surge_ohm


def ratio(change: NDArray[np.float64], rate_hz: float, noise: float = 0.0) -> float:
    """K_q of a change of voltage. Details count by what they exceed `noise`, or noise alone would add up to a fault."""
    details = 0.0
    for _ in range(max(1, round(math.log2(rate_hz / _APPROXIMATION_RATE_HZ)))):
        # Straight lines past the ends, so that a ramp has no detail there.
        change, detail = pywt.dwt(change, _WAVELET, "antireflect")
        details += np.maximum(np.abs(detail) - noise, 0).sum()
    return float(details / (np.abs(change).sum() + 1e-12))


@lru_cache(64)
def threshold(far: End, surge_ohm: float, rise_us: float, rate_hz: float, window_ms: float = 2.0) -> float:
    """Midway, in proportion, between K_q of a step beyond the far reactor and of the bluntest fault on the line."""
    t_ms = np.maximum(np.arange(-round(LEAD_MS * rate_hz / 1e3), round(window_ms * rate_hz / 1e3)) * 1e3 / rate_hz, 0)
    # The line is a resistance across the filter: 1/(1 + sL/Z + s²LC), in milliseconds.
    first, second = far.reactor_mh / surge_ohm, max(far.reactor_mh * far.filter_uf * 1e-3, 1e-9)
    p, q = np.roots([second, first * (1 + 1e-9), 1]).astype(complex)
    beyond = 1 + ((q * np.exp(p * t_ms) - p * np.exp(q * t_ms)) / (p - q)).real
    fault = -np.expm1(-t_ms * 2e3 / rise_us)
    return math.sqrt(ratio(beyond + _FILTER_SHARE * fault, rate_hz) * ratio(fault, rate_hz))
