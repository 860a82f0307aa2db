"""The direction of an earth fault in a symmetric monopole that comes too slowly to make a wave.

Such a grid is like an AC network with an isolated neutral: the fault is fed only by the charge of the links. A sound
link gives charge up as the pole's voltage sinks, so only the faulted one can take it in at both ends.
"""

import numpy as np

from logic.busbar.meter import Meter

_WINDOW_MS = 20
"""A cycle of what a parallel AC line induces."""
LEAST_EARTH_PU = 0.01
"""A ninth of what a fault of 1 kΩ draws from a link of 200 kV and 2 kA, of which one end may bring the smaller part."""


def earth_current_pu(meter: Meter, now_ns: int) -> float:
    """The mean that has gone into the link on the pole that is sinking. It is nil unless it has kept to one way."""
    rows = meter.rows(now_ns - _WINDOW_MS * 10**6, now_ns)
    shift, current = rows[:, 0] - rows[:, 1], rows[:, 3] - rows[:, 2]
    if not (shift[-1] - shift[0]) * shift[-1] > 0:
        return 0.0
    mean = float(current.mean())
    # After a stroke, or a fault that has been cut off, charge swings between the links.
    swings = (current * np.sign(mean)).min() < -abs(mean)
    return 0.0 if swings or np.isnan(mean) else mean * float(np.sign(shift[-1]))
