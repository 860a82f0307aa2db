"""A section as independent modes, each fitted in the z-plane (after Martí, 1982).

A mode is its surge admittance Yc = √(Y/Z) and its propagation H = exp(−l·√(ZY)). Both are written as
d + Σ r/(1 − p·z⁻¹) on one fixed set of real poles, so that a new length costs one linear least squares.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import eigh, lstsq

from logic.line.arrays import Complexes
from logic.line.constants import MU0, per_km
from logic.line.model import Line, Section

Floats = NDArray[np.float64]

ORDER = 32
LEAK_S = 10.0
"""Time constant of the insulation. With none, Yc would vanish at DC and no rational function could follow it."""
_SHAPES_HZ, _VELOCITY_HZ = 2e3, 1e4
"""Where constant modes best match the true ones of an untransposed line, and where a line file gives its velocity."""
_TWIN_SHAPES_HZ = 300.0
"""The modes of two bipoles turn with frequency. Those of 300 Hz best give the step that each induces in the other."""
_SKIN_POWER, _EARTH_POWER = 0.5, 0.8
"""The power of frequency by which the impedance of a wire grows, and about that of the earth."""


class Rational(NamedTuple):
    direct: float
    residues: Floats


class Modes(NamedTuple):
    shapes: Floats
    """Row k is mode k: conductor currents are shapesᵀ·i and modal voltages are shapes·v."""
    admittance: tuple[Rational, ...]
    gamma_per_km: Complexes
    """Of shape (mode, frequency of the fit)."""


class _Basis(NamedTuple):
    omega: Floats
    poles: Floats
    columns: NDArray[np.inexact]
    weight: Floats
    span: Floats
    """Orthonormal columns that span the weighted basis."""


def typical_ohm_per_km(line: Line) -> float:
    """Aluminium at 1 A/mm², for a section that has no geometry."""
    return 0.028 / line.rated_ka


def resistance_ohm(line: Line) -> float:
    """Of one conductor, at DC."""
    dc = np.array([1e-3j])
    return sum(
        s.length_km * (float(_per_km(s, dc, 2)[0][0, 0, 0].real) if s.has_geometry else typical_ohm_per_km(line))
        for s in line.sections
    )


def poles(step_s: float) -> Floats:
    return _basis(step_s).poles


@lru_cache(maxsize=256)
def modes(
    section: Section,
    conductors: int,
    ohm_per_km: float,
    step_s: float,
    apart_m: float = math.inf,
    frequency_hz: float = 50.0,
) -> Modes:
    basis = _basis(step_s)
    shapes_hz = _TWIN_SHAPES_HZ if section.twin else _SHAPES_HZ
    s = 1j * np.concatenate([[2 * np.pi * shapes_hz, 2 * np.pi * _VELOCITY_HZ], basis.omega])
    z, y = (
        _from_geometry(section, s, conductors, apart_m)
        if section.has_geometry
        else _transposed(section, s, conductors, ohm_per_km, frequency_hz)
    )
    # A real transformation that makes L and C diagonal. As a congruence, it keeps the line passive.
    shapes = eigh(z[0].imag, np.linalg.inv(y[0].imag))[1].T
    shapes /= np.linalg.norm(shapes, axis=1, keepdims=True)
    y = y + np.eye(conductors) * np.trace(y[0].imag) / (conductors * s[0].imag * LEAK_S)
    inverse = np.linalg.inv(shapes).T
    root_z = np.sqrt(np.einsum("mi,fij,mj->mf", shapes, z[2:], shapes))
    root_y = np.sqrt(np.einsum("mi,fij,mj->mf", inverse, y[2:], inverse))
    return Modes(shapes, tuple(_fit(basis, target) for target in root_y / root_z), root_z * root_y)


def propagation(gamma: Complexes, step_s: float) -> tuple[float, Rational]:
    """exp(−γl) as a delay, in steps, and what is left of it."""
    basis = _basis(step_s)
    # The best delay lies a little below the phase delay of the highest frequency that gets through.
    top = min(int(np.searchsorted(np.maximum.accumulate(gamma.real), 5.0)), len(gamma) - 1)
    delays_s = (gamma[top].imag - np.linspace(0, 2.5, 16) * gamma[top].real) / basis.omega[top]
    delays_s = delays_s[delays_s > 0] if delays_s[0] > 0 else np.zeros(1)
    rests = np.expm1(1j * basis.omega[:, None] * delays_s - gamma[:, None])
    weighted = _stack(rests * basis.weight[:, None])
    best = int(np.argmin(np.linalg.norm(weighted - basis.span @ (basis.span.T @ weighted), axis=0)))
    # Fitting H − 1 to a relative error keeps the resistance of even the shortest piece right.
    rest = _fit(basis, rests[:, best])
    return float(delays_s[best] / step_s), Rational(rest.direct + 1, rest.residues)


def interpolation(delay_steps: float) -> tuple[int, Floats]:
    """The first of four taps and their weights: Lagrange's cubic, or a straight line within the first step.

    Neither has a gain above one at any frequency, and both give the delay exactly at low frequency.
    """
    if delay_steps < 1:
        return 0, np.array([1 - delay_steps, delay_steps, 0, 0])
    first = math.floor(delay_steps) - 1
    return first, np.array(
        [math.prod((delay_steps - first - j) / (k - j) for j in range(4) if j != k) for k in range(4)]
    )


def _per_km(section: Section, s: Complexes, conductors: int, apart_m: float = math.inf) -> tuple[Complexes, Complexes]:
    """With the earth in parallel with a cable's sheath: below some 20 Hz it takes the return current."""
    z, y = per_km(section, s, conductors)
    if cable := section.cable:
        sheath = cable.sheath_ohm_m / (np.pi * (cable.sheath_radius_m**2 - cable.insulation_radius_m**2))
        distances_m = np.where(np.eye(conductors), 0, apart_m) + cable.sheath_radius_m
        depth_m = np.sqrt(section.earth_ohm_m / (s * MU0))
        earth = (s * MU0 / (2 * np.pi))[:, None, None] * np.log1p(depth_m[:, None, None] / distances_m)
        z = z - 1e3 * sheath**2 * np.linalg.inv(sheath * np.eye(conductors) + earth)
    return z, y


def _from_geometry(section: Section, s: Complexes, conductors: int, apart_m: float) -> tuple[Complexes, Complexes]:
    """Stretched, as sag stretches a line, until its aerial velocity, if transposed, is the line file's."""
    z, y = _per_km(section, s, conductors, apart_m)
    if section.twin:  # It has three aerial velocities, and the file does not say which it gives.
        return z, y
    n = min(conductors, 3)
    z1, y1 = ((n * np.trace(m[1, :n, :n]) - m[1, :n, :n].sum()) / (n * (n - 1)) for m in (z, y))
    stretch = s[1].imag / np.sqrt(z1 * y1).imag * 1e-3 / section.aerial.km_per_ms
    return z * stretch, y * stretch


def _transposed(
    section: Section, s: Complexes, conductors: int, ohm_per_km: float, frequency_hz: float
) -> tuple[Complexes, Complexes]:
    """From its sequence data if it has them, and else with constant parameters."""
    common = np.full((conductors, conductors), 1 / conductors)
    z, y = np.zeros((2, len(s), conductors, conductors), complex)
    for mode, data, power, part in (
        (section.ground, section.zero, _EARTH_POWER, common),
        (section.aerial, section.positive, _SKIN_POWER, np.eye(conductors) - common),
    ):
        henry, farad = mode.surge_ohm / mode.km_per_ms / 1e3, 1 / mode.surge_ohm / mode.km_per_ms / 1e3
        ohm = s * henry + ohm_per_km
        if data:
            omega = 2 * np.pi * frequency_hz
            farad = data.siemens_per_km.imag / omega
            ohm = _spreading(s / omega, data.ohm_per_km, omega / farad / (mode.km_per_ms * 1e3) ** 2, power, omega)
        z, y = z + ohm[:, None, None] * part, y + s[:, None, None] * farad * part
    return z, y


def _spreading(u: Complexes, stated: complex, fast_ohm: float, power: float, omega: float) -> Complexes:
    """R + X·u + K·uᵖ, which is passive. It is `stated` at u = j, and at 10 kHz has the inductance of `fast_ohm`.

    The power p is raised from the usual one if that would need more resistance than is stated.
    """
    for p in np.linspace(power, 0.999, 200):
        spread_ohm = max(stated.imag - fast_ohm, 0) / (1 - (2 * np.pi * _VELOCITY_HZ / omega) ** (p - 1))
        spread_ohm = min(spread_ohm, stated.imag / 1.2)
        if (rest_ohm := stated.real - spread_ohm / math.tan(p * np.pi / 2)) > 0.1 * stated.real:
            break
    return np.asarray(max(rest_ohm, 0) + (stated.imag - spread_ohm) * u + spread_ohm / math.sin(p * np.pi / 2) * u**p)


@lru_cache(maxsize=16)
def _basis(step_s: float) -> _Basis:
    angle = np.concatenate(
        [np.geomspace(0.02 / LEAK_S * step_s, 0.3, 110, endpoint=False), np.linspace(0.3, np.pi, 24)]
    )
    rates = np.geomspace(0.7 / LEAK_S * step_s, 2.5, ORDER)
    columns = np.expm1(-rates) / np.expm1(-rates - 1j * angle[:, None])
    columns = np.column_stack([np.ones_like(angle), columns])
    # No sampled function can follow the phase up to half the step rate, and no sensor passes that far.
    weight = 1 / (1 + (angle / 0.6) ** 3)
    return _Basis(angle / step_s, np.exp(-rates), columns, weight, np.linalg.qr(_stack(columns * weight[:, None]))[0])


def _fit(basis: _Basis, target: Complexes) -> Rational:
    weight = basis.weight / np.abs(target)
    matrix = _stack(basis.columns * weight[:, None])
    scale = np.linalg.norm(matrix, axis=0)
    gains = lstsq(matrix / scale, _stack(target * weight), lapack_driver="gelsy", check_finite=False)[0] / scale
    return Rational(float(gains[0]), gains[1:] * (1 - basis.poles))


def _stack(values: NDArray[np.inexact]) -> Floats:
    return np.concatenate([values.real, values.imag])
