"""Series impedance and shunt admittance of a section from its geometry, at any complex frequency s.

Skin effect follows Schelkunoff (1934) and earth return the complex depth of Deri et al. (1981).
"""

import numpy as np
from scipy.special import ive, kve

from logic.line.arrays import Complexes
from logic.line.model import Cable, Section

MU0 = 4e-7 * np.pi
EPS0 = 8.8541878128e-12
STATED_AT = 2 * np.pi * 10e3
"""The angular frequency of the velocities and surge impedances in a line file."""


def per_km(section: Section, s: Complexes, conductors: int = 2) -> tuple[Complexes, Complexes]:
    """Z in Ω/km and Y in S/km, each of shape (frequency, conductor, conductor), with earth wires eliminated.

    `conductors` counts the cables of a cable section; an overhead section lists its own.
    """
    z, y = _cables(section.cable, s, conductors) if section.cable else _overhead(section, s)
    return z * 1e3, y * 1e3


def propagation(section: Section, s: Complexes, ground: bool = False, transposed: bool = True) -> Complexes:
    """γ per km of the aerial or the ground mode of the first circuit.

    An untransposed three-phase circuit has two aerial modes, and this is then their mean. A second bipole on the
    same towers is left out.
    """
    if section.twin:
        section = section.model_copy(update={"conductors": section.conductors[:2]})
    if not (transposed or ground) and len(section.conductors) > 2:
        z, y = per_km(section, s)
        gammas = s[:, None] * np.sqrt(np.linalg.eigvals(z @ y) / s[:, None] ** 2)
        fastest = np.argsort((gammas / s[:, None]).real, axis=1)[:, : 2 * len(section.conductors) // 3]
        return np.asarray(np.take_along_axis(gammas, fastest, axis=1).mean(axis=1))
    modal = []
    for matrix in per_km(section, s):
        count = min(3, matrix.shape[1])
        own = np.trace(matrix[:, :count, :count], axis1=1, axis2=2) / count
        mutual = (matrix[:, :count, :count].sum(axis=(1, 2)) / count - own) / (count - 1)
        modal.append(np.sqrt(own + (count - 1) * mutual if ground else own - mutual))
    return np.asarray(modal[0] * modal[1])


def _solid_wire(s: Complexes, radius_m: float, ohm_m: float) -> Complexes:
    m = np.sqrt(s * MU0 / ohm_m)
    return np.asarray(ohm_m * m / (2 * np.pi * radius_m) * ive(0, m * radius_m) / ive(1, m * radius_m))


def _tube_from_inside(s: Complexes, inner_m: float, outer_m: float, ohm_m: float) -> Complexes:
    m = np.sqrt(s * MU0 / ohm_m)
    a, b = m * inner_m, m * outer_m
    # What is left of the exponential scaling of the Bessel functions, which would overflow unscaled.
    decay = np.exp((a - b) + (a - b).real)
    top = ive(0, a) * kve(1, b) * decay + kve(0, a) * ive(1, b)
    bottom = ive(1, b) * kve(1, a) - ive(1, a) * kve(1, b) * decay
    return np.asarray(ohm_m * m / (2 * np.pi * inner_m) * top / bottom)


def _cables(cable: Cable, s: Complexes, count: int) -> tuple[Complexes, Complexes]:
    log_ratio = np.log(cable.insulation_radius_m / cable.core_radius_m)
    z = (
        _solid_wire(s, cable.core_radius_m, cable.core_ohm_m)
        + s * MU0 / (2 * np.pi) * log_ratio
        + _tube_from_inside(s, cable.insulation_radius_m, cable.sheath_radius_m, cable.sheath_ohm_m)
    )
    y = s * 2 * np.pi * EPS0 * cable.permittivity / log_ratio
    return z[:, None, None] * np.eye(count), y[:, None, None] * np.eye(count)


def _overhead(section: Section, s: Complexes) -> tuple[Complexes, Complexes]:
    wires = section.conductors + section.earth_wires
    x = np.array([w.x_m for w in wires])
    height = np.array([w.height_m for w in wires])
    across, summed = x[:, None] - x, height[:, None] + height
    direct = np.hypot(across, height[:, None] - height)
    np.fill_diagonal(direct, [(w.bundle * w.radius_m * w.circle_m ** (w.bundle - 1)) ** (1 / w.bundle) for w in wires])

    depth = np.sqrt(section.earth_ohm_m / (s * MU0))[:, None, None]
    z = s[:, None, None] * MU0 / (2 * np.pi) * np.log(np.sqrt((summed + 2 * depth) ** 2 + across**2) / direct)
    for k, w in enumerate(wires):
        z[:, k, k] += _solid_wire(s, w.radius_m, w.dc_ohm_per_km * 1e-3 * np.pi * w.radius_m**2) / w.bundle
    capacitance = np.linalg.inv(np.log(np.hypot(across, summed) / direct) / (2 * np.pi * EPS0))

    n = len(section.conductors)
    return np.asarray(np.linalg.inv(np.linalg.inv(z)[:, :n, :n]), complex), s[:, None, None] * capacitance[:n, :n]
