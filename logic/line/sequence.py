"""A three-phase section as its owner knows it, and the waves that follow from that."""

import math

from pydantic import Field

from logic.line.schema import Table

_LIGHT_KM_PER_MS = 299.79
_OVERHEAD_KM_PER_MS, _CABLE_KM_PER_MS = 296.5, 190.0
"""At 10 kHz: within 0.6 % for overhead lines, and that of light in polyethylene, less the skin effect."""
_EARTH_LEFT = 0.3
"""The share of the earth return's inductance that is left at 10 kHz, for 100 Ω·m under a line 20 m high."""


class SequenceData(Table):
    """Of one sequence, at the line's frequency."""

    r_ohm_per_km: float = Field(gt=0, le=10)
    x_ohm_per_km: float = Field(ge=0.01, le=20)
    b_us_per_km: float = Field(ge=0.2, le=1000)

    @property
    def ohm_per_km(self) -> complex:
        return complex(self.r_ohm_per_km, self.x_ohm_per_km)

    @property
    def siemens_per_km(self) -> complex:
        return 1e-6j * self.b_us_per_km

    def km_per_ms(self, frequency_hz: float) -> float:
        """1/√(LC)."""
        return 2 * math.pi * frequency_hz / math.sqrt(self.x_ohm_per_km * self.b_us_per_km)

    def mode(self, frequency_hz: float, km_per_ms: float) -> dict[str, float]:
        """The capacitance does not change with frequency, so Z = 1/(u·C)."""
        surge_ohm = 2e3 * math.pi * frequency_hz / (km_per_ms * self.b_us_per_km)
        return {"surge_ohm": round(surge_ohm, 1), "km_per_ms": round(km_per_ms, 3)}


def wave_modes(kind: str, positive: SequenceData, zero: SequenceData, frequency_hz: float) -> dict[str, object]:
    """The tables `aerial` and `ground` of a section."""
    if kind == "cable":  # A front stays within the sheath, however that is bonded.
        return dict.fromkeys(("aerial", "ground"), positive.mode(frequency_hz, _CABLE_KM_PER_MS))
    aerial, ground = (each.km_per_ms(frequency_hz) for each in (positive, zero))
    for name, km_per_ms, least in ("positive", aerial, 200), ("zero", ground, 100):
        # Figures that are rounded to two digits can pass the speed of light by a little.
        if not least <= km_per_ms <= 1.05 * _LIGHT_KM_PER_MS:
            raise ValueError(
                f"by {name}, a wave would travel at {km_per_ms:.0f} km/ms, which it does on no overhead line: "
                f"give X in Ω/km and B in µS/km, at {frequency_hz:g} Hz"
            )
    aerial = min(max(aerial, _OVERHEAD_KM_PER_MS), _LIGHT_KM_PER_MS)
    ground = min(aerial, (_EARTH_LEFT / ground**2 + (1 - _EARTH_LEFT) / _LIGHT_KM_PER_MS**2) ** -0.5)
    return {"aerial": positive.mode(frequency_hz, aerial), "ground": zero.mode(frequency_hz, ground)}
