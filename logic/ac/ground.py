"""The distance of a fault to earth from the delay of its ground mode (Thomas 1990, 4.4.3).

He reads the delay off the wave. But the ground mode arrives as a slow swell, which on an untransposed line also shows
in the aerial axes, so here it is fitted. Whatever current flows in the fault, the incident waves are

    b(s) = −exp(−x·√(ZY))·Zc·e·I(s)/2,     e being the faulted phase,

so the ratio of their ground part G to their aerial part A depends on x alone. The x sought makes g∗A and a∗G alike.
"""

from typing import NamedTuple

import numpy as np

from logic.line.arrays import Floats
from logic.line.constants import per_km
from logic.line.dispersion import dispersion
from logic.line.model import Section
from logic.line.modes import phase_model

FURTHEST, _PLACES = 3, 31
"""The search runs to so many lengths of the line, in steps of a tenth of one."""
DAMPING = 5
"""Of a numerical Laplace transform, over its length: what wraps round is exp(−5) of itself, under 1 %."""
SPOILT = 3
"""The last samples, which the smoothing mixes with what lies past the end: three times its width."""
_GROUND_SIZE = (0.85, 1.15)
"""The ground wave may be between these multiples of the model's. Found by trial."""


class Delay(NamedTuple):
    km: float
    misfit: float
    """What is left of the ground wave, by RMS. It is large for a fault on another circuit."""


class GroundDelay:
    """For `count` samples that are `step_ms` apart."""

    def __init__(self, sections: tuple[Section, ...], step_ms: float, count: int) -> None:
        near, self._size = sections[0], 4 << count.bit_length()
        self.count = count
        self._kms = np.linspace(0, FURTHEST * sum(section.length_km for section in sections), _PLACES)
        self._weights = np.exp(-DAMPING / self._size * np.arange(count))
        s = np.asarray(DAMPING / self._size + 2j * np.pi * np.fft.rfftfreq(self._size), complex) / (step_ms * 1e-3)
        model = phase_model(near)
        if near.conductors:
            z, y = per_km(near, s)
            squares, vectors = np.linalg.eig(z @ y)
            gammas = s[:, None] * np.sqrt(squares / s[:, None] ** 2)
            launched = np.linalg.solve(vectors, z)[:, :, :3] / gammas[:, :, None]
        else:
            aerial = s * 1e-3 / near.aerial.km_per_ms
            ground = s * 1e-3 / near.ground.km_per_ms + dispersion(near, s, ground=True)
            gammas, vectors = (
                np.column_stack([aerial, aerial, ground]),
                np.broadcast_to(model.to_phases, (len(s), 3, 3)),
            )
            launched = np.linalg.solve(vectors, np.broadcast_to(model.surge_ohm, (len(s), 3, 3)))
        # Time counts from the fastest mode's arrival.
        later = gammas - np.take_along_axis(gammas, (gammas / s[:, None]).real.argmin(axis=1)[:, None], axis=1)
        travelled = np.exp(-self._kms[:, None, None] * later)
        modal = np.einsum("cp,fpm,xfm,fme->excf", np.linalg.inv(model.to_phases), vectors[:, :3], travelled, launched)
        smooth = np.exp(0.5 * (s * step_ms * 1e-3) ** 2) / model.surge_ohm[0, 0]
        self._axes = model.to_phases[:, :2]
        self._aerial, self._ground = (
            np.einsum("ec,excf->exf", self._axes, modal[:, :, :2]) * smooth,
            modal[:, :, 2] * smooth,
        )

    def find(self, incident: Floats, phase: int) -> Delay:
        """`incident` holds the modal waves, from before the front."""
        moves = np.fft.rfft(np.diff(incident[:, : self.count], prepend=incident[:, :1]) * self._weights, self._size)
        seen, made = (
            np.cumsum(np.fft.irfft(spectra)[:, : self.count] / self._weights, axis=1)[:, :-SPOILT]
            for spectra in (moves[2] * self._aerial[phase], self._axes[phase] @ moves[:2] * self._ground[phase])
        )
        # The size of the ground mode depends on the earth, which is not known well, so a little of it is left free.
        scale = np.clip((seen * made).sum(axis=1) / ((made * made).sum(axis=1) + 1e-30), *_GROUND_SIZE)
        left = np.linalg.norm(seen - scale[:, None] * made, axis=1) / (np.linalg.norm(seen, axis=1) + 1e-30)
        return Delay(float(self._kms[left.argmin()]), float(left.min()))
