"""How a front spreads on a tower whose aerial modes differ.

With the phases side by side, the mode between the outer two is up to 1 % slower than the other, and loses more. A front
is a mix of modes, which its axis tells. So it travels neither at their mean velocity nor with their mean losses.
"""

import numpy as np

from logic.line.arrays import Complexes, Floats
from logic.line.constants import per_km, propagation
from logic.line.model import Section
from logic.line.modes import phase_model

_AXIS_HZ = 3000
"""A front's axis is taken over some tens of microseconds, and so shows the mix at about this frequency."""
_LEAST_APART_KM = 1.0


class AerialModes:
    """Of a section with a geometry, at the complex frequencies `s`."""

    def __init__(self, section: Section, s: Complexes) -> None:
        s = np.append(s, 2j * np.pi * _AXIS_HZ)
        z, y = per_km(section, s)
        squares, vectors = np.linalg.eig(z @ y)
        gammas = s[:, None] * np.sqrt(squares / s[:, None] ** 2)
        aerial = np.argsort((gammas / s[:, None]).real, axis=1)[:, :-1]
        self._apart = np.take_along_axis(gammas, aerial, axis=1) - propagation(section, s, transposed=False)[:, None]
        to_phases, inverse = phase_model(section).to_phases, np.linalg.inv(vectors)
        # A fault draws current from its own circuit alone, and launches Z times that on every conductor.
        surge_ohm = (vectors / gammas[:, None] @ inverse @ z)[:, :, :3]
        launched = inverse @ surge_ohm @ np.linalg.solve(surge_ohm[:, :3], to_phases[None, :, :2])
        self._to_modes = np.take_along_axis(launched, aerial[:, :, None], axis=1)
        self._to_axes = np.take_along_axis(np.linalg.inv(to_phases)[:2] @ vectors[:, :3], aerial[:, None], axis=2)

    def excess(self, axis: Floats, near_km: float, far_km: float) -> Complexes:
        """The γ per km, over the modes' mean, that turns the front after `near_km` into that after `far_km`."""
        far_km += 2 * _LEAST_APART_KM * (abs(far_km - near_km) < _LEAST_APART_KM)
        near, far = (self._to_axes * np.exp(-km * self._apart)[:, None] @ self._to_modes for km in (near_km, far_km))
        launched = np.linalg.solve(near[-1].real, axis)
        far_axis = far[-1].real @ launched
        ratio = (far[:-1] @ launched @ far_axis) / (near[:-1] @ launched @ axis) / np.linalg.norm(far_axis)
        return np.asarray(-(np.log(np.abs(ratio)) + 1j * np.unwrap(np.angle(ratio))) / (far_km - near_km))
