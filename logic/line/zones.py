"""What the sample rate lets a one-terminal wave element see (França et al. 2023), with v taken as c."""

from typing import NamedTuple

from logic.line.model import Line

LIGHT_KM_PER_S = 300_000


class Zones(NamedTuple):
    """From each end inwards: blind, then uncertain; the rest is protected."""

    blind_km: float
    uncertain_km: float
    protected_km: float


def least_rate_hz(line: Line) -> float:
    """(41): f_s ≥ 6c/d."""
    return 6 * LIGHT_KM_PER_S / line.length_km


def zones(line: Line, rate_hz: float) -> Zones:
    """(29), (32) and (24), from the sampling distance v/f_s."""
    sampling_km = LIGHT_KM_PER_S / rate_hz
    return Zones(sampling_km / 2, sampling_km / 2, max(0.0, line.length_km - 2 * sampling_km))
