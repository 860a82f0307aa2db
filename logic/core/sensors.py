"""Supervision of each voltage and current sensor: one has failed when no event on the line explains what it reads.

Whatever happens on a line moves more than one channel. A change of current launches a wave of voltage or drops some
across the source, a change of voltage drives current, and the conductors are coupled. So a channel that moves while
all the others stay within their noise has failed. There are two real look-alikes, and the peer or the other conductors
must rule them out: beside a strong source, or when a far pole opens, the current moves almost alone, and at an open
end the voltage does.

A sensor that was dead from the start makes no change. It shows as a current that is null here, at a healthy voltage,
while the peer says that it flows; or as a voltage that is null under a balanced load.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numba import njit

from logic.events import Poles
from logic.line.arrays import Complexes, Floats

Levels = Complexes
"""Of the voltages and then the currents, per unit: means on DC, and phasors on AC."""

LEAST_VOLTAGE_PU, LEAST_CURRENT_PU = 0.1, 0.04
"""The least change that is put down to a sensor. A smaller one is under the pickup of every back-up element."""
_NULL_PU = 0.02
"""What a sensor with no input may read, by its offset."""
LIVE_PU, _HEALTHY_PU = 0.5, 0.65
"""A pole is live above the first, and a line that runs at reduced voltage is above the second."""
RETURN_DROP_PU = 0.2
"""The most that the load drops along a metallic return."""
_MOST_LOAD_PU = 1.2
"""More than this is no load that a converter sends on."""
_WITNESS_SHARE = 0.002
"""Of the change, what must show on another channel: the drop across a source of 500 times the line's rating."""
_MOST_NOISE_SHARE, _MOST_NOISE_PU = 0.2, 0.04
"""A channel that has moved by this share of the change, or by this, is not still, whatever it did before."""
_STANDS_OUT = 2
"""Times its own noise. On a line that still rings from something else, no channel can be judged."""
_SAME_ANGLE_RAD = 0.035
"""A wrong ratio keeps the angle of the load to within 2°, which a fault does only by chance."""
_SOUND_LOOKS = 3
"""Looks in a row at which a failed sensor must read right again."""


class Lone(NamedTuple):
    """A channel that has moved by itself."""

    channel: int
    peak_pu: float
    last_pu: float
    """The change at the end."""
    noise_pu: float
    """What the other quantity of its conductor could have hidden."""


@njit(cache=True)
def _lone(means: Floats, to_channels: Floats, lead: int) -> tuple[int, float, float, float]:
    count, bins = len(to_channels), means.shape[1]
    peak, last, noise, wave = np.zeros(count), np.zeros(count), np.zeros(count), np.empty(bins)
    most, most_share = -1, 1.0
    for channel in range(count):
        for k in range(bins):
            wave[k] = 0.0
            for column in range(to_channels.shape[1]):
                wave[k] += to_channels[channel, column] * means[column, k]
        before, low, high = 0.0, wave[0], wave[0]
        for k in range(lead):
            before, low, high = before + wave[k] / lead, min(low, wave[k]), max(high, wave[k])
        for k in range(lead, bins):
            peak[channel] = max(peak[channel], abs(wave[k] - before))
        # Twice the range before is about seven standard deviations of noise, and covers a ramp or a ripple too.
        last[channel], noise[channel] = wave[-1] - before, 2 * (high - low)
        share = peak[channel] / (LEAST_VOLTAGE_PU if 2 * channel < count else LEAST_CURRENT_PU)
        if share > most_share:
            most, most_share = channel, share
    if most < 0 or peak[most] < _STANDS_OUT * noise[most]:
        return -1, 0.0, 0.0, 0.0
    for channel in range(count):
        still = min(noise[channel], _MOST_NOISE_SHARE * peak[most], _MOST_NOISE_PU) + _WITNESS_SHARE * peak[most]
        if channel != most and peak[channel] > still:
            return -1, 0.0, 0.0, 0.0
    return most, peak[most], last[most], noise[(most + count // 2) % count]


def lone(means: Floats, to_channels: Floats, lead: int) -> Lone | None:
    """`means` are bins of the history, of which the first `lead` are from before the change."""
    found = _lone(means, to_channels, lead)
    return Lone(*found) if found[0] >= 0 else None


def by_ratio(before: complex, after: complex) -> bool:
    """Whether a phasor has only been scaled or reversed."""
    return abs(before) > _NULL_PU and abs(np.sin(np.angle(after / before))) < _SAME_ANGLE_RAD


def null(level: complex) -> bool:
    return abs(level) < _NULL_PU


def dead_voltage(levels: Levels, balance: float, below_pu: float = _NULL_PU) -> int | None:
    """A conductor with no voltage under a balanced load. A fault that took all of it would unbalance the currents."""
    voltages, currents = np.abs(levels).reshape(2, -1)
    k = int(voltages.argmin())
    balanced = abs(levels[len(voltages) :].sum()) < _NULL_PU + balance * currents.max()
    others_live = np.delete(voltages, k).min() > LIVE_PU
    return k if voltages[k] < below_pu and others_live and balanced and currents[k] > LEAST_CURRENT_PU else None


def dead_current(levels: Levels, conductor: int, far_pu: float) -> bool:
    """A current that is null here at a healthy voltage, while the far end sends or takes `far_pu` of load."""
    voltages, currents = levels.reshape(2, -1)
    return null(currents[conductor]) and abs(voltages[conductor]) > _HEALTHY_PU and abs(far_pu) < _MOST_LOAD_PU


@dataclass
class _Failure:
    why: str
    before: complex
    was_dead: bool = False
    sound_looks: int = 0


class Sensors:
    """Which of a terminal's sensors have failed, until each reads right again."""

    def __init__(self, channels: Sequence[str], conductors: Poles, changed: Callable[[str, str | None], None]) -> None:
        """`changed` gets a channel, and why it has failed or None."""
        self._channels, self._changed, self._half = channels, changed, len(channels) // 2
        self._conductors = conductors
        self._failures: dict[int, _Failure] = {}
        self.unproven: str | None = None
        """A pole that has carried its share of the load since the start, with no voltage."""

    def __bool__(self) -> bool:
        return bool(self._failures)

    def __contains__(self, channel: int) -> bool:
        return channel in self._failures

    @property
    def failed(self) -> dict[str, str]:
        return {self._channels[k]: self._failures[k].why for k in sorted(self._failures)}

    def trusts(self, pole: str) -> bool:
        k = self._conductors.index(pole)
        return k not in self._failures and k + self._half not in self._failures

    def conductors(self, suspects: Sequence[int] = ()) -> tuple[Poles, Poles]:
        """Those whose voltage sensor, and whose current sensor, has failed or is among the `suspects`."""
        if not (bad := {*self._failures, *suspects}):
            return (), ()
        voltages, currents = (
            tuple(p for k, p in enumerate(self._conductors, at) if k in bad) for at in (0, self._half)
        )
        return voltages, currents

    def fail(self, channel: int, why: str, before: complex = np.nan) -> None:
        if channel not in self._failures:
            self._failures[channel] = _Failure(why, before)
            self._changed(self._channels[channel], why)

    def review(
        self, levels: Levels, balanced: Sequence[bool], frozen: Sequence[int], agreed: Sequence[bool | None]
    ) -> None:
        """`balanced` is of the voltages and of the currents.

        `agreed` says by conductor whether the peer's current is ours, where that is known.
        """
        for channel, failure in tuple(self._failures.items()):
            current = channel >= self._half
            own, peer = levels[channel], agreed[channel - self._half] if current else None
            dead = channel in frozen or abs(own) < (LEAST_CURRENT_PU if current else LIVE_PU)
            failure.was_dead |= channel in frozen or null(own)
            if peer is None:
                within = (LEAST_CURRENT_PU if current else LEAST_VOLTAGE_PU) / 2
                peer = balanced[current] or (self._half == 2 and abs(own - failure.before) < within)
                # With one pole in service there is nothing to compare with, and a sign of life must do.
                peer |= failure.was_dead and self._half == 2 and null(levels[channel ^ 1])
            failure.sound_looks = failure.sound_looks + 1 if peer and not dead else 0
            if failure.sound_looks >= _SOUND_LOOKS:
                del self._failures[channel]
                self._changed(self._channels[channel], None)
