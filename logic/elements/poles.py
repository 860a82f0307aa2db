"""Pole selection by the ground mode (Naidoo 2005, 3.2.9).

A fault from one pole to earth drives the ground mode towards the opposite of that pole's voltage. A fault between
the poles makes none, but the ground mode is slow, so its absence proves that only after a wait. A large wave needs
no wait: one pole can launch at most Z1/(Z1 + Z0) of its voltage, which is below a half.
"""

from typing import NamedTuple

from logic.elements.shape import Measures
from logic.events import Poles
from logic.line.model import POLES
from logic.settings.models import PoleSettings

_MORE_THAN_ONE_POLE = 0.62
_BOTH_COLLAPSED = 0.92
_LIVE_PU = 0.1


class Selection(NamedTuple):
    poles: Poles
    lag_ms: float | None = None
    """How long after the aerial front the ground mode came, if it did."""
    at_once: bool = False
    """The size of the wave alone named both poles."""


def select(m: Measures, elapsed_ms: float, bin_ms: float, settings: PoleSettings) -> Selection | None:
    """The faulted poles, or None while it is too early to say."""
    if abs(m.ground) > m.ground_least:
        found = Selection(("+",) if m.ground > 0 else ("-",), m.ground_from * bin_ms)
    elif m.later_mean > _MORE_THAN_ONE_POLE * m.voltage or m.voltage_fall > _BOTH_COLLAPSED * m.voltage:
        found = Selection(POLES, at_once=True)
    elif elapsed_ms >= settings.wait_ms * max(1.0, m.ground_least / (1.5 * settings.ground_share * m.early + 1e-12)):
        # Noise raises the threshold, which the ground mode then needs longer to reach.
        found = Selection(POLES)
    else:
        return None
    before = {"+": m.plus_before, "-": m.minus_before}
    live = tuple(pole for pole in found.poles if abs(before[pole]) > _LIVE_PU)
    return found._replace(poles=live) if live else None
