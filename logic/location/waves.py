"""What one end saw of a fault, and what it makes of it."""

from typing import NamedTuple

from logic.events import Method
from logic.line.arrays import Floats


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
    one_pole: bool
    ground_lag_ms: float | None
    noise: float
    """RMS, of one sample of the incident wave."""


class Found(NamedTuple):
    method: Method
    km: float
    uncertainty_km: float
    explained: float
    """The share of the later waves that a fault there explains."""
    candidates: tuple[tuple[float, float], ...] = ()
    reflection: float | None = None
    """k, where the ringing gave it."""
