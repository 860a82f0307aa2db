"""Location on an AC line from its phasors, which the line's own equations carry from an end to each place x.

By both ends, the two must agree on the voltage that the fault has added there. Only its aerial part is taken, so that
neither the load nor the earth return matter. The angle δ between the clocks is that which makes them agree before it:

    ΔV_A(x) = exp(jδ)·ΔV_B(x).

By one end, the fault is a resistance, so the voltage of its loop is in phase with its current. That is the change of
this end's current, and what the change of voltage draws from the line and the source beyond, whose Y is guessed:

    Im[V(x)·conj(ΔI(x) − Y(x)·ΔV(x))] = 0.

Each doubt, of a phasor, of the line or of that source, moves the root. The uncertainty adds the moves in quadrature.
"""

import cmath
import math
from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import numpy as np

from logic.events import FaultPhasors
from logic.line.arrays import Complexes, Floats
from logic.line.chain import Chain, Variant
from logic.line.model import EndName, Line, other_end
from logic.line.power_frequency import doubts, sequence_data
from logic.location.model import Model

_RATIO_DOUBT = np.repeat([0.007, 0.012], 3)
"""Of a voltage and of a current transformer, in size and in radians: about the classes 0.5 and 5P."""
_LENGTH_DOUBT, _CHARGING_DOUBT, _ANGLE_DOUBT = 0.005, 0.1, 0.4
"""Of the line, as shares; and of an impedance's angle, in radians for each unit of doubt in its size."""
_UNLIKE_DOUBT = 0.1
"""Phases that lie side by side differ so, and no file says where they change places. A second circuit adds as much."""
_SOURCE, *_OTHER_SOURCES = (cmath.rect(size, math.radians(deg)) for size, deg in ((0.5, 82), (0.1, 88), (3, 68)))
"""Behind the far end, per unit of the line's impedance: a usual one, a strong one, and a weak one with much load."""
_OPEN = 1e4 + 0j
_ONE_PHASE = 0.3
"""A fault to earth changes the currents of the two sound phases alike, to within this share of the largest loop's."""
_THREE_PHASES = 0.85
"""A fault on all three changes every loop's current by more than this share of the largest."""
_BEYOND, _BEYOND_DOUBTS = 0.25, 2
"""A root is sought this share of the line past an end or a capacitor, and counts within so many times its doubt."""
_SAME_LOAD_PU = 0.3
"""Before the fault, the ends agree to within this, even if the file has left out their reactors."""
_MOST_DOUBT = 0.25
"""Of the line's length. A place that is less sure says nothing."""
_SWING_DOUBT = 0.3
"""Of a series capacitor's reactance: it rings with the line below the power frequency, which no window keeps out."""
_GAP_DOUBT, _GAP, _VARISTOR = 0.45, 0.8, 0.2
"""With an offset, a capacitor's gap may fire at the first share of its setting, and is taken to at the second. A
varistor in its place leaves about the third share of the reactance."""

_AERIAL = np.eye(3) - 1 / 3
_PAIRS = np.eye(3) - np.roll(np.eye(3), 1, axis=1)


class Place(NamedTuple):
    kms: tuple[float, ...]
    """More than one if a series capacitor, or a high resistance, allows that."""
    doubt_km: float
    ohm: float | None = None


class _Seen(NamedTuple):
    """Each column is one end's phasors: the first as measured, and the others each moved by one doubt."""

    during: Complexes
    change: Complexes

    @classmethod
    def of(cls, phasors: FaultPhasors) -> "_Seen":
        during = np.array(phasors.during)[:, None]
        change = during - np.array(phasors.before)[:, None]
        ratios, added = (np.hstack([np.diag(x), 1j * np.diag(x)]) for x in (_RATIO_DOUBT, np.array(phasors.doubts)))
        return cls(*(np.hstack([x, x * (1 + ratios), x + added]) for x in (during, change)))

    @property
    def measured(self) -> "_Seen":
        return _Seen(self.during[:, :1], self.change[:, :1])


def _along(phasors: Complexes, way: Complexes) -> Floats:
    """Their part that is in step with `way`. Both are by point, phase and doubt."""
    return np.asarray((phasors * way.conj()).real.sum(axis=1) / (np.linalg.norm(way, axis=1) + 1e-30))


class ImpedanceLocator(Model):
    def __init__(self, line: Line, end: EndName) -> None:
        self._line, self._end, self._far = line, end, other_end(end)
        self._chain = Chain(line)
        self._kms = self._chain.kms(end)
        ohm = sum(s.length_km * sequence_data(line, s)[0].ohm_per_km for s in line.sections)
        self._line_pu, self._line_turn = abs(ohm) / self._chain.base_ohm, ohm / abs(ohm)
        positive, zero = doubts(line)
        circuits = 2 if any(len(section.conductors) > 3 for section in line.sections) else 1
        self._variants = [
            *(Variant(positive=1 + positive * way) for way in (1, 1j * _ANGLE_DOUBT)),
            *(Variant(zero=1 + zero * way) for way in (1, 1j * _ANGLE_DOUBT)),
            Variant(charging=1 + _CHARGING_DOUBT),
            *(Variant(unlike=_UNLIKE_DOUBT * circuits * way) for way in (1, 1j)),
        ]

    def by_one_end(self, own: FaultPhasors) -> Place | str:
        """A place, or the reason for none."""
        if self._line.series_capacitors:
            return "a series capacitor hides the place"
        seen = _Seen.of(own)
        loops = np.abs(_PAIRS @ seen.change[3:, 0])
        if loops.min() < _ONE_PHASE * loops.max():
            voltage = np.eye(3)[[loops.argmin() - 1]]
        else:
            voltage = _PAIRS if loops.min() > _THREE_PHASES * loops.max() else _PAIRS[[loops.argmax()]]
        current = voltage @ _AERIAL  # The zero sequence divides less surely between the ends.
        live = any(own.before)

        def balance(seen: _Seen, variant: Variant, source: complex = _SOURCE if live else _OPEN) -> Floats:
            near, far = self._chain.matrices(self._end, variant), self._chain.matrices(self._far, variant)[::-1]
            beyond = far[:, :, 3:] - source * self._line_pu * far[:, :, :3]
            change = near @ seen.change
            drawn = current @ (change[:, 3:] + beyond[:, 3:] @ np.linalg.solve(beyond[:, :3], change[:, :3]))
            return _along(voltage @ near[:, :3] @ seen.during, 1j * drawn)

        curves = [balance(seen, Variant()), *(balance(seen.measured, variant) for variant in self._variants)]
        curves += [balance(seen.measured, Variant(), source) for source in _OTHER_SOURCES if live]
        return self._place(np.hstack(curves), [])

    def by_both_ends(self, own: FaultPhasors, peer: FaultPhasors) -> Place | str:
        here, there = _Seen.of(own), _Seen.of(peer)
        (kept, *other_kept), (far_kept, *other_far_kept) = self._capacitors(own), self._capacitors(peer)

        def views(
            one: _Seen, other: _Seen, variant: Variant, far_kept: tuple[float, ...]
        ) -> tuple[Complexes, Complexes]:
            """The changes along the line, by each end, on this end's clock."""
            near = self._chain.matrices(self._end, variant) @ one.change
            far = self._chain.matrices(self._far, variant._replace(capacitors=far_kept))[::-1] @ other.change
            before, far_before = self._before(one, other, variant._replace(capacitors=Variant().capacitors))
            # A line that was dead has only the fault's own voltages to set the clocks by.
            alike = (before * far_before.conj())[None] if any(own.before) else (near * far.conj())[:, :3]
            return near, far * np.exp(1j * np.angle(alike.sum(axis=1, keepdims=True)))

        usual = Variant(capacitors=kept)
        before, far_before = self._before(here.measured, there.measured, Variant())
        if np.abs(before - far_before * np.exp(1j * np.angle(np.vdot(far_before, before)))).max() > _SAME_LOAD_PU:
            return "before the fault the two ends' phasors do not agree: check their polarity and their phases"
        near, far = views(here.measured, there.measured, usual, far_kept)
        way = self._line_turn * _AERIAL @ (near + far)[:, 3:]
        trials = [(here, there.measured, usual, far_kept), (here.measured, there, usual, far_kept)]
        trials += [(here.measured, there.measured, variant, far_kept) for variant in self._with(kept)]
        count, states = len(trials), list(product((kept, *other_kept), (far_kept, *other_far_kept)))
        trials += [(here.measured, there.measured, Variant(capacitors=one), other) for one, other in states[1:]]
        curves = [_along(np.subtract(*views(*trial))[:, :3], way) for trial in trials]
        # What no place can take up shows that something is wrong which no doubt has allowed for.
        left_over = curves[0][:, :1] + _along((near - far)[:, :3], 1j * way)
        place = self._place(np.hstack([*curves[:count], left_over]), curves[count:])
        if isinstance(place, str):
            return place
        if len(place.kms) > 1:
            misfits = np.linalg.norm(_AERIAL @ (near - far)[:, :3], axis=(1, 2))
            return place._replace(kms=tuple(sorted(place.kms, key=lambda km: np.interp(km, self._kms, misfits))))
        voltages = self._chain.matrices(self._end, usual)[:, :3] @ own.during
        return place._replace(ohm=self._ohm(place.kms[0], voltages, (near + far)[:, 3:, 0]))

    def _before(self, here: _Seen, there: _Seen, variant: Variant) -> tuple[Complexes, Complexes]:
        """The voltages and currents at the middle before the fault, by each end."""
        middle = len(self._kms) // 2
        near = self._chain.matrices(self._end, variant)[middle] @ (here.during - here.change)
        far = self._chain.matrices(self._far, variant)[-1 - middle] @ (there.during - there.change)
        return near, far * np.repeat([[1], [-1]], 3, axis=0)

    def _with(self, kept: tuple[float, ...]) -> list[Variant]:
        variants = [variant._replace(capacitors=kept) for variant in self._variants]
        swinging = Variant(capacitors=tuple(share * (1 - _SWING_DOUBT) for share in kept))
        return variants + [swinging] * bool(self._line.series_capacitors)

    def _capacitors(self, phasors: FaultPhasors) -> list[tuple[float, ...]]:
        """By phase, what is left of those that this end's current passes: most likely, and then what else may be."""
        if not (capacitors := self._line.series_capacitors):
            return [Variant().capacitors]
        loads = np.abs(phasors.during[3:]) / min(capacitor.gap_pu for capacitor in capacitors)
        likely = np.where(loads < _GAP, 1.0, 0.0)
        other = np.select([loads < _GAP_DOUBT, loads < 1], [1.0, 1 - likely], _VARISTOR)
        return list(dict.fromkeys([tuple(likely.tolist()), tuple(other.tolist())]))

    def _place(self, curves: Floats, others: list[Floats]) -> Place | str:
        """The first column falls through zero at the fault, and each other is the same with one doubt.

        `others` are what the first may be in its place, with the capacitors in other states.
        """
        moves, kms, doubt_km = curves - curves[:, :1], list[float](), 0.0
        roots = [root for curve in (curves, *others) for root in sorted(self._roots(curve[:, 0], moves))]
        for _, km, own_km in roots:
            apart_km = min((abs(km - known) for known in kms), default=math.inf)
            kms += [km] * (apart_km > own_km)
            doubt_km = max(doubt_km, own_km if apart_km > own_km else math.hypot(own_km, apart_km))
        if not kms:
            return "no place on the line fits the phasors"
        if doubt_km > _MOST_DOUBT * self._line.length_km:
            return f"the phasors leave the place in doubt by {doubt_km:.0f} km"
        return Place(tuple(kms), doubt_km)

    def _roots(self, curve: Floats, moves: Floats) -> Iterator[tuple[float, float, float]]:
        """How far each lies off the line, its place and its doubt."""
        kms, length_km = self._kms, self._line.length_km
        widths_km, falls = np.diff(kms), -np.diff(curve)
        # Past an end or a capacitor, the curve of the cell before it goes on.
        edges = np.concatenate([[True], widths_km == 0, [True]])
        for k in np.flatnonzero((falls > 0) & (widths_km > 0)):
            share, spare = curve[k] / falls[k], _BEYOND * length_km / widths_km[k]
            if -spare * edges[k] <= share < 1 + spare * edges[k + 2]:
                inside = min(max(share, 0), 1)
                moved = np.linalg.norm(moves[k] + inside * (moves[k + 1] - moves[k]))
                doubt_km = math.hypot(moved / falls[k] * widths_km[k], _LENGTH_DOUBT * length_km)
                if (off_km := abs(share - inside) * widths_km[k]) <= _BEYOND_DOUBTS * doubt_km:
                    yield off_km, float(kms[k] + inside * widths_km[k]), doubt_km

    def _ohm(self, km: float, voltages: Complexes, currents: Complexes) -> float | None:
        """To earth, or between two phases, from the voltages along the line and the current that it loses there."""
        volts, amps = (np.array([np.interp(km, self._kms, phase) for phase in each.T]) for each in (voltages, currents))
        faulted = np.flatnonzero(np.abs(amps) > _ONE_PHASE * np.abs(amps).max())
        if len(faulted) == 3:
            return None
        signs = np.array([1, -1])[: len(faulted)]
        return max(
            0.0, float((signs @ volts[faulted] / (signs @ amps[faulted])).real) * len(faulted) * self._chain.base_ohm
        )
