"""What one end's phasors say of a fault: its phases, its direction and the impedance of its loop. All is per unit.

A fault is the only source of negative and zero sequence. Ahead of this end it gives V₂ = −Zs·I₂, and behind it
V₂ = +(Z₁ + Zr)·I₂, whatever the load. I₂ − V₂/Z₁ then has the angle of the fault's own current, however weak the
source, and so has I₀ − V₀/Z₀. The two are in step only on the phase that differs from the other two. If that phase is
the faulted one they lag its voltage by 0 to 90°, and if it is the sound one they are opposite to that.
"""

import cmath
import math
from typing import NamedTuple

from logic.ac.phasors import TURNS, Phasors, sequences
from logic.events import Poles
from logic.line.model import PHASES, Line
from logic.line.power_frequency import sequence_data

LAG = cmath.rect(1, -math.pi / 4)
"""Of a fault's current behind its voltage: midway between a resistive fault's and a bolted one's."""
DRAWN_PU = 0.25
"""More current than an error in the charging current, or a reactor that the line file leaves out, can explain."""
_OPEN_END_PU, _OPEN_END_SHARE = 0.04, 0.25
"""What sensors, and of the charging current a rough line file, leave unexplained on a phase whose far end is open."""
SENSOR_ERROR_PU = 0.02
"""What the errors of three sensors can leave in a sequence."""
EARTH_SHARE, NEGATIVE_SHARE = 0.1, 0.25
"""Of the positive sequence, what load leaves in the other two on an untransposed line with one capacitor bypassed."""
UNTRANSPOSED = 0.04, 0.12
"""The same with no capacitor."""
_BEHIND_SHARE = 0.4
"""Of the line's reactance: under half way from the most that V₂/I₂ is for a fault ahead to the least for one behind."""
EARTHED = 0.2
"""With less zero sequence than this share of the negative, the fault is taken to be between phases."""


class Seen(NamedTuple):
    phasors: Phasors
    voltages: list[complex]
    currents: list[complex]
    """Zero, positive and negative sequence."""
    phases: Poles
    """Those of the fault, if there is one. All three if the line is balanced."""
    ahead: bool
    """By the negative sequence, so only for one or two phases."""


class Loops:
    def __init__(self, line: Line) -> None:
        base_ohm = line.rated_kv / math.sqrt(3) / line.rated_ka
        data = [(section.length_km, sequence_data(line, section)) for section in line.sections]
        self.z1, self.z0 = (sum(km * each[k].ohm_per_km for km, each in data) / base_ohm for k in (0, 1))
        self.capacitors = sum(capacitor.ohm for capacitor in line.series_capacitors) / base_ohm
        self.reactors = {end: line.end(end).shunt_mvar / (line.rated_kv**2 / base_ohm) for end in "AB"}
        """Each end's current at rated voltage."""
        self.reactors_pu = sum(self.reactors.values())
        """Of both ends."""
        self._y1, self._y0 = (
            sum(km * each[k].siemens_per_km for km, each in data) * base_ohm - 1j * self.reactors_pu for k in (0, 1)
        )
        self.base_ohm = base_ohm
        # With a share k of the reactance compensated on one phase alone, between strong sources, I₂/I₁ = k/(3 − 2k).
        k = min(1.0, self.capacitors / self.z1.imag)
        bypassed = k / (3 - 2 * k)
        self.earth_share = max(EARTH_SHARE, UNTRANSPOSED[0] + bypassed * self.z1.imag / abs(self.z0))
        self.negative_share = max(NEGATIVE_SHARE, UNTRANSPOSED[1] + bypassed)
        """Of the positive sequence, the most that load leaves in the other two here, whichever gaps have fired."""

    def see(self, phasors: Phasors) -> Seen:
        (v0, v1, v2), (i0, _, i2) = voltages, currents = sequences(phasors.voltages), sequences(phasors.currents)
        ahead = (v2 * i2.conjugate()).imag < _BEHIND_SHARE * (self.z1.imag - self.capacitors) * abs(i2) ** 2
        # Three phases that are joined, but not earthed, can float at a zero sequence. That makes no negative one.
        floating = max(abs(v2), abs(i2)) < SENSOR_ERROR_PU / 2
        if floating or not (unbalanced(currents, SENSOR_ERROR_PU) or unbalanced(voltages, SENSOR_ERROR_PU)):
            return Seen(phasors, voltages, currents, PHASES, ahead)
        zero, negative = i0 - v0 / self.z0, (i2 - v2 / self.z1) * TURNS.conj()
        drawn = (negative * (v1 * TURNS * LAG).conj()).real
        earthed = abs(zero) > EARTHED * abs(negative[0])
        odd = int((negative * zero.conjugate()).real.argmax() if earthed else drawn.argmin())
        phases = (PHASES[odd],) if drawn[odd] > 0 else PHASES[:odd] + PHASES[odd + 1 :]
        return Seen(phasors, voltages, currents, phases, ahead)

    def loop(self, seen: Seen, phases: Poles) -> tuple[complex, complex]:
        """A voltage and a current whose ratio is the positive-sequence impedance up to a bolted fault."""
        voltages, currents = seen.phasors
        p, q = PHASES.index(phases[0]), PHASES.index(phases[-1])
        if len(phases) == 1:
            return voltages[p], currents[p] + (self.z0 / self.z1 - 1) * seen.currents[0]
        if len(phases) == 2:
            return (voltages[p] - voltages[q]) / math.sqrt(3), (currents[p] - currents[q]) / math.sqrt(3)
        return seen.voltages[1], seen.currents[1]

    def drawing(self, phasors: Phasors) -> Poles:
        """The phases that carry more than their charging current, while the line is unbalanced.

        A phase that is open at the far end unbalances a loaded line too, but then carries nothing else.
        """
        if not unbalanced(sequences(phasors.currents), DRAWN_PU / 3):
            return ()
        drawn = map(min, abs(phasors.currents).tolist(), self._beyond_charging(phasors))
        return tuple(phase for phase, pu in zip(PHASES, drawn, strict=True) if pu > DRAWN_PU)

    def open_ended(self, phasors: Phasors) -> bool:
        """A phase carries just the whole line's charging current, as it does while its far end is open."""
        charging_pu = self._y1.imag + self.reactors_pu
        return bool(min(self._beyond_charging(phasors)) < _OPEN_END_PU + _OPEN_END_SHARE * charging_pu)

    def _beyond_charging(self, phasors: Phasors) -> list[float]:
        voltages, currents = (each.tolist() for each in phasors)
        common = (self._y0 - self._y1) * sum(voltages) / len(PHASES)
        return [abs(i - self._y1 * v - common) for v, i in zip(voltages, currents, strict=True)]


def unbalanced(sequence: list[complex], least_pu: float) -> bool:
    zero, positive, negative = map(abs, sequence)
    return zero > least_pu + EARTH_SHARE * positive or negative > least_pu + NEGATIVE_SHARE * positive
