"""A three-phase line at its own frequency: the voltages and currents along it, from those at one end.

With Z and Y the matrices of a kilometre, d/dx [V; I] = −[[0, Z], [Y, 0]]·[V; I]. All is per unit.
"""

import math
from functools import lru_cache
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np
from scipy.linalg import expm

from logic.line.arrays import Complexes, Floats
from logic.line.model import EndName, Line, Section
from logic.line.power_frequency import phase_matrices

_CELLS = 48
"""Between two points so near, the phasors are straight to 0.01 % on a line of 1000 km."""
_MUTUALS = np.exp(2j * np.pi / 3 * np.add.outer(range(3), range(3))) * (1 - np.eye(3))


class Variant(NamedTuple):
    """How the line may differ from its file."""

    positive: complex = 1
    zero: complex = 1
    charging: float = 1
    """Factors on the impedances and the admittance."""
    unlike: complex = 0
    """The mutual reactances differ by this share of the positive sequence's. Its angle says which is the greatest."""
    capacitors: tuple[float, ...] = (1.0, 1.0, 1.0)
    """The share of their reactance that is in circuit, by phase."""


class Chain:
    def __init__(self, line: Line) -> None:
        self._line, self.base_ohm = line, line.rated_kv / math.sqrt(3) / line.rated_ka
        joints_km = [0.0, *accumulate(section.length_km for section in line.sections)]
        self._pieces: list[tuple[Section | None, float, int]] = []
        """From A: so many cells of a section, each so long; or with no section, a capacitor of so many ohms."""
        capacitors, kms = sorted(line.series_capacitors, key=lambda each: each.km), [0.0]
        for section, (start_km, end_km) in zip(line.sections, pairwise(joints_km), strict=True):
            while start_km < end_km:
                while capacitors and capacitors[0].km <= start_km:
                    self._pieces.append((None, capacitors.pop(0).ohm, 1))
                    kms.append(start_km)
                stop_km = min(end_km, capacitors[0].km) if capacitors else end_km
                count = math.ceil(_CELLS * (stop_km - start_km) / line.length_km)
                self._pieces.append((section, (stop_km - start_km) / count, count))
                kms += np.linspace(start_km, stop_km, count + 1)[1:].tolist()
                start_km = stop_km
        self._pieces += [(None, capacitor.ohm, 1) for capacitor in capacitors]
        self._kms = np.array(kms + kms[-1:] * len(capacitors))
        self.matrices = lru_cache(64)(self._matrices)

    def kms(self, end: EndName) -> Floats:
        """Of its points, from that end. A series capacitor has one on each side."""
        return self._kms if end == "A" else self._kms[-1] - self._kms[::-1]

    def _matrices(self, end: EndName, variant: Variant) -> Complexes:
        """For each point from that end, from what its sensors show to the voltages and the onward currents there."""
        line, chain = self._line, [np.eye(6, dtype=complex)]
        chain[0][3:, :3] = 1j * np.eye(3) * line.end(end).shunt_mvar * self.base_ohm / line.rated_kv**2
        for section, size, count in self._pieces[:: 1 if end == "A" else -1]:
            step = np.zeros((6, 6), complex)
            if section:
                z, y = phase_matrices(line, section)
                zero = np.full((3, 3), z.mean())
                unlike = 0.5j * np.trace(z - zero).imag * (variant.unlike * _MUTUALS).real
                step[:3, 3:] = -size * (variant.positive * (z - zero) + variant.zero * zero + unlike) / self.base_ohm
                step[3:, :3] = -size * variant.charging * y * self.base_ohm
            else:
                step[:3, 3:] = 1j * size / self.base_ohm * np.diag(variant.capacitors)
            step = expm(step)
            for _ in range(count):
                chain.append(step @ chain[-1])
        return np.array(chain)
