"""Single-ended location from the waves that follow the first front.

Any later front may be an echo between the fault and this end, the far end or a junction, so each suggests a few
places, and a ringing suggests one more. All are judged alike: the line model gives the waves that a fault there would
have sent, and the place whose waves best account for those that came is the answer. Those that do nearly as well are
its candidates. If none accounts for much, there is no place.
"""

import math
from bisect import bisect
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from logic.line.arrays import Complexes, Floats
from logic.line.model import Section
from logic.location.correlate import peak_between
from logic.location.echoes import FAR_ENDS, Echoes
from logic.location.evidence import Evidence
from logic.location.model import Model
from logic.location.ringing import Ringing
from logic.location.waves import Found, Waves

# A number below that gives no other source was found by trial. A rise is the rise time of a front. A lag is the time
# to a place and back, in samples.
LEAST_RISES = 8
"""With less of the waves than this after the first front, there is nothing to judge a place by."""
_ZONES, _ZONE_GROWTH = 8, 1.5
"""The spreading is worked out for so many distances, spaced by this power, since it changes fastest near this end."""
_TEMPLATE_RISES, _TERMINAL_RISES = 6, 48
"""The length of the outgoing wave that is looked for, and of the waves that show how this end reflects."""
_FIRST_RISES = 2, 5, 12, 30
"""The first front is taken for the longest of these that ends before any echo, since its tail is echoed too."""
_MOST_FRONTS, _LEAST_NOISES, _MOST_PLACES = 8, 4, 100
"""So many later fronts suggest places, if they stand so far above the noise; and so many places are judged."""
_EARLIEST, _PLAIN_SHARE = 3, 0.05
"""So do so many of the earliest, if they have this share of the strongest."""
_LEAST_OHM_RATIO = 1.1
"""Between the surge impedances at a junction whose echo is looked for. It reflects 5 % of a wave."""
_LENGTH_DOUBT = 0.003
"""The share by which the round trip may differ from the line file's."""
_RESOLVED_RISES = 2
"""How far apart two waves can be told."""
_BESIDE_RISES = 0.2, 1, 2, 3
"""The places this far from each end and from each junction are always judged."""
_REFINED, _REFINED_SHARE, _MOST_MOVES, _MOVE_RISES = 5, 0.3, 5, 0.2
"""So many places, with this share of the best one's evidence, are moved up to so many times by this much."""
_LEAST_EVIDENCE, _LEAST_EXPLAINED = 2.5, 0.2
"""A place needs about one clear echo, and must explain this share: of those that explain less, one in five is wrong."""
_WELL_EXPLAINED, _SWEEP_RISES, _MOST_SWEPT = 0.6, 0.7, 130
"""If the best place explains less than this share, places so far apart are judged, where that takes no more."""
_MOST_CANDIDATES, _CANDIDATE_SHARES = 4, (0.45, 0.6)
"""So many places are listed, with this share of the best one's evidence: if that explains nothing, and if well."""
_LEAST_DOUBT_RISES = 0.1
"""With a perfect fit."""
_NEAR_LAG_RISES, _NEAR_STEP = 5, 0.6
"""A fault may ring if its ground mode lags by no more, or, between poles, its wave is larger."""
_LEAST_LAG, _MOST_LAG, _LAG_SLACK_RISES, _UNLIKELY = 0.7, 2.5, 3, 0.3
"""The ground mode lags by between these multiples of what the velocities at 10 kHz give, give or take the slack. A
place for which it does not keeps this share of its evidence."""
_LEAST_ARRIVED = 0.01
"""A floor under the divisor of k, for a wave that has all but died away."""


class _Place(NamedTuple):
    evidence: float
    lag: float
    longer: float
    """The lag by which the line is taken to be longer than its file says."""
    fitted: Floats
    doubt: float = math.inf
    ringing: Found | None = None


class SingleEnded(Model):
    """For the end at which `sections` begin, with samples `step_ms` apart and up to `count` of them in a look.

    The first front lies at sample `front` of a look and takes `rise` samples. Its size is measured `level_after` later.
    """

    def __init__(
        self,
        sections: tuple[Section, ...],
        far_reactor_mh: float,
        step_ms: float,
        count: int,
        level_after: float,
        front: int,
        rise: float,
    ) -> None:
        self.sections, self.step_ms = sections, step_ms
        self.echoes = Echoes(sections, far_reactor_mh, step_ms, count)
        self.ringing = Ringing(sections[0], step_ms)
        self._kms = [0.0, *accumulate(s.length_km for s in sections)]
        self._lags = [0.0, *accumulate(2 * s.travel_ms / step_ms for s in sections)]
        self._ground_ms = [0.0, *accumulate(s.length_km / s.ground.km_per_ms - s.travel_ms for s in sections)]
        # A second bipole adds a fast mode that looks like the ground mode on this one's two conductors.
        self.least_lag = 0.0 if any(section.twin for section in sections) else _LEAST_LAG
        self.cable = any(section.kind == "cable" for section in sections)
        self.round_trip = self._lags[-1]
        ratios = (a.aerial.surge_ohm / b.aerial.surge_ohm for a, b in pairwise(sections))
        self.junctions = [x for x, r in zip(self._lags[1:-1], ratios, strict=True) if max(r, 1 / r) > _LEAST_OHM_RATIO]
        shares = np.linspace(0, 1, _ZONES + 1) ** _ZONE_GROWTH
        self.zones = [(a, b, self.echoes.spread(self.km((a + b) / 2)) ** 2) for a, b in pairwise(shares * count)]
        kms = [km for a, b in pairwise(self._kms) for km in a + (b - a) * np.clip(shares, 1e-6, 1 - 1e-6)]
        self._arrived = np.array(kms), np.array([self.echoes.arriving(km, level_after) for km in kms])
        # The kernels are compiled or loaded now, not in the middle of a fault.
        step = np.append(np.zeros(front), np.ones(round(LEAST_RISES * rise)))
        _Search(self, Waves(step, step, step, front, rise, 1.0, True, None, 0.0)).run(None)

    def km(self, lag: float) -> float:
        return float(np.interp(lag, self._lags, self._kms))

    def lag(self, km: float) -> float:
        return float(np.interp(km, self._kms, self._lags))

    def ground_lag_ms(self, km: float) -> float:
        return float(np.interp(km, self._kms, self._ground_ms))

    def launched(self, km: float, step: float) -> float:
        """k of a fault at `km` whose first wave is `step` here."""
        return step / max(_LEAST_ARRIVED, float(np.interp(km, *self._arrived)))

    def locate(self, waves: Waves) -> Found | str:
        """Gives the place, or why there is none."""
        lag_rises = (waves.ground_lag_ms or 0) / self.step_ms / waves.rise
        near = lag_rises <= _NEAR_LAG_RISES if waves.one_pole else waves.step > _NEAR_STEP
        ringing = self.ringing.fit(waves) if near else None
        return _Search(self, waves).run(ringing)


class _Search:
    """For the place of one fault."""

    def __init__(self, line: SingleEnded, waves: Waves) -> None:
        self._line, self._waves, self._evidence = line, waves, Evidence(waves, line.cable)
        self._resolved = _RESOLVED_RISES * waves.rise
        self._sent: list[Complexes] = []
        """For each of _FIRST_RISES: the outgoing waves, and so much of the first front."""
        self._far_ends = np.empty(0, complex)
        self._sound, self._common = np.zeros(self._evidence.count), 0.0
        """The junctions' echoes as they would be with no fault on the line, and the evidence that those alone give."""

    def run(self, ringing: Found | None) -> Found | str:
        self._listen()
        places = [self._judge(lag, longer) for lag, longer in self._suggest()]
        if ringing:
            rung = self._judge(self._line.lag(ringing.km), 0.0, ringing.reflection)
            places.append(rung._replace(ringing=ringing, doubt=0.0))
        # The fronts may have been too many, or not the fault's. A short line can be searched from end to end.
        sweep = np.arange(self._resolved, self._line.round_trip, _SWEEP_RISES * self._waves.rise).tolist()
        if len(sweep) <= _MOST_SWEPT and self._explained(max(places, key=lambda p: p.evidence)) < _WELL_EXPLAINED:
            places += map(self._judge, sweep)
        furthest = self._line.round_trip - _BESIDE_RISES[-1] * self._waves.rise
        far = max((place for place in places if place.lag >= furthest), key=lambda place: place.evidence, default=None)
        places = self._distinct(places, _REFINED_SHARE)
        for k, place in enumerate(places[:_REFINED]):
            places[k] = place if place.ringing else self._refine(place)
        return self._conclude(places, far)

    def _listen(self) -> None:
        echoes, evidence = self._line.echoes, self._evidence
        incident, outgoing, ground = evidence.moves[:, : evidence.count]
        leaving = echoes.spectrum(np.array([outgoing, ground]))
        for rises in _FIRST_RISES:
            self._sent.append(np.vstack([leaving, echoes.spectrum(incident * self._window(rises))]))
        first = echoes.spectrum(np.array([incident, outgoing]) * self._window(_TERMINAL_RISES))
        self._far_ends = echoes.far_ends(*first)

    def _window(self, rises: float) -> Floats:
        """Keeps so long after the first front, and fades over the second half of that."""
        return np.asarray(np.clip(2 - 2 * self._evidence.rises / rises, 0, 1))

    def _suggest(self) -> list[tuple[float, float]]:
        """The lag of each place that a later front suggests, and how much longer the line would then be."""
        line, evidence, round_trip = self._line, self._evidence, self._line.round_trip
        fronts = self._fronts(evidence.seen)
        if line.junctions:  # Their echoes may hide those of a fault beyond them.
            sound = line.echoes.expect(self._sent[0], self._far_ends, line.km(round_trip), 0.0, 0.0, False)
            common, fitted = evidence.weigh(line.echoes.wave(sound[[0] * FAR_ENDS], evidence.count))
            if common > 0:
                self._sound, self._common = fitted, common
            fronts += self._fronts(evidence.seen - fitted)
        # Next to an end or a junction, a fault has no echo that stands apart from the first front.
        beside = [self._waves.rise * rises for rises in _BESIDE_RISES]
        places = [(end, 0.0) for lag in beside if lag < round_trip for end in (lag, round_trip - lag)]
        places += [(x + side * lag, 0.0) for x in line.junctions for side in (-1, 1) for lag in beside]
        for front in fronts:
            lags = front, round_trip - front, *(x + side * front for x in line.junctions for side in (-1, 1))
            places += [(lag, 0.0) for lag in lags if 0 < lag < round_trip]
            longer = (front + other - round_trip for other in fronts)
            places += [
                (front, x) for x in longer if _MOVE_RISES * self._waves.rise < abs(x) < _LENGTH_DOUBT * round_trip
            ]
        return list({(round(lag), round(longer)): (lag, longer) for lag, longer in places}.values())[:_MOST_PLACES]

    def _fronts(self, seen: Floats) -> list[float]:
        """The lags at which the outgoing front, spread by its way, shows most plainly in `seen`."""
        line, evidence, waves, size = self._line, self._evidence, self._waves, self._line.echoes.size
        template = np.fft.rfft(evidence.moves[1, : evidence.count] * self._window(_TEMPLATE_RISES), size)
        template *= evidence.fronts_band(size)
        count = min(evidence.count - waves.front, round(line.round_trip - waves.rise))
        both, strengths = np.fft.rfft(seen, size), np.zeros(max(1, count))
        for begin, stop, spread in line.zones:
            if (zone := slice(round(begin), min(count, round(stop)))).start < count:
                sought = template * spread
                norm = math.sqrt(2 * np.vdot(sought, sought).real / size) + 1e-30
                strengths[zone] = np.abs(np.fft.irfft(both * sought.conj())[zone]) / norm
        strengths /= np.sqrt(evidence.floor[waves.front :][: len(strengths)])
        tops = np.flatnonzero((strengths[1:-1] > strengths[:-2]) & (strengths[1:-1] >= strengths[2:])) + 1
        found: list[float] = []
        for top in tops[np.argsort(-strengths[tops])].tolist():
            if len(found) == _MOST_FRONTS or strengths[top] < _LEAST_NOISES:
                break
            if all(abs(top - other) > waves.rise for other in found):
                found.append(peak_between(strengths, top))
        # Whatever came later may be a second fault and its echoes, so the earliest of the plain ones count too.
        plain = tops[strengths[tops] > max(_LEAST_NOISES, _PLAIN_SHARE * strengths.max())]
        return found + [peak_between(strengths, top) for top in plain[:_EARLIEST].tolist()]

    def _judge(self, lag: float, longer: float = 0.0, k: float | None = None) -> _Place:
        line, waves, km = self._line, self._waves, self._line.km(lag)
        section = line.sections[line.echoes.section_at(km)]
        solid = 1 / (1 + waves.one_pole * section.ground.surge_ohm / section.aerial.surge_ohm)
        k = min(solid, k or line.launched(km, waves.step))
        longer_km = longer * section.aerial.km_per_ms * line.step_ms / 2
        clear_rises = min(abs(lag - x) for x in (0, *line.junctions, line.round_trip)) / waves.rise
        sent = self._sent[max(0, bisect(_FIRST_RISES, clear_rises) - 1)]
        spectra = line.echoes.expect(sent, self._far_ends, km, longer_km, k, waves.one_pole)
        evidence, fitted = self._evidence.weigh(line.echoes.wave(spectra, self._evidence.count))
        evidence -= self._common
        if waves.ground_lag_ms is not None and evidence > 0:
            due_ms, slack_ms = line.ground_lag_ms(km), _LAG_SLACK_RISES * waves.rise * line.step_ms
            if not line.least_lag * due_ms - slack_ms <= waves.ground_lag_ms <= _MOST_LAG * due_ms + slack_ms:
                evidence *= _UNLIKELY
        return _Place(evidence, lag, longer, fitted)

    def _refine(self, place: _Place) -> _Place:
        """Climbs to the most evidence, and works out the doubt there."""
        move = _MOVE_RISES * self._waves.rise
        row = [self._judge(place.lag - move, place.longer), place, self._judge(place.lag + move, place.longer)]
        for _ in range(_MOST_MOVES):
            if row[0].evidence > max(row[1].evidence, row[2].evidence):
                row = [self._judge(row[0].lag - move, place.longer), *row[:2]]
            elif row[2].evidence > row[1].evidence:
                row = [*row[1:], self._judge(row[2].lag + move, place.longer)]
        before, top, after = row
        lag = top.lag + move * (peak_between([each.evidence for each in row], 1) - 1)
        slope = (after.fitted - before.fitted) / (2 * move)
        doubt = self._evidence.doubt(top.fitted + (lag - top.lag) * slope, slope)
        # The fault's own echo needs neither the length nor a model of the far end, so it has the last word.
        # In a cable the tails of the earlier waves lie under it, and at a junction other echoes may.
        plain = not (self._line.junctions or self._line.cable)
        alone = plain and abs(2 * top.lag - self._line.round_trip) > 2 * self._resolved
        shift = self._evidence.shift(top.fitted, slope, top.lag / self._waves.rise) if alone else None
        if shift is not None and abs(shift) < 2 * move:
            lag = top.lag + shift
        return top._replace(lag=lag, doubt=doubt)

    def _explained(self, place: _Place) -> float:
        return self._evidence.explained(place.fitted, self._sound)

    def _distinct(self, places: list[_Place], share: float) -> list[_Place]:
        """Best first, those with that share of the best one's evidence. A ringing stands for the places next to it."""
        kept: list[_Place] = []
        for place in sorted(places, key=lambda place: -place.evidence):
            if kept and place.evidence < share * kept[0].evidence:
                break
            same = next((k for k, other in enumerate(kept) if abs(other.lag - place.lag) < self._waves.rise), None)
            if same is None:
                kept.append(place)
            elif place.ringing:
                kept[same] = place._replace(evidence=kept[same].evidence, doubt=abs(kept[same].lag - place.lag))
        return kept

    def _conclude(self, places: list[_Place], far: _Place | None) -> Found | str:
        line, explained = self._line, self._explained(max(places, key=lambda place: place.evidence))
        # The less the best place explains, the less its lead over the others means.
        places = self._distinct(places, float(np.interp(explained, (0, _WELL_EXPLAINED), _CANDIDATE_SHARES)))
        best = places[0]
        if best.evidence < _LEAST_EVIDENCE or explained < _LEAST_EXPLAINED:
            return "no place on the line explains the waves that followed the first"
        # A fault next to the far end shows no echo of its own within a round trip. Nor does one at a junction, or in
        # the middle, where the far end's cancels it. The model is at its worst for the first, which then loses.
        mute = min(abs(best.lag - x) for x in (line.round_trip / 2, *line.junctions)) < self._resolved
        if mute and explained < _WELL_EXPLAINED and far and all(far.lag - p.lag > self._resolved for p in places):
            places.append(far._replace(evidence=max(far.evidence, _LEAST_EVIDENCE)))
        # Places that cannot be told from the best one widen its doubt. The others are candidates.
        apart = [abs(place.lag - best.lag) for place in places]
        beside = max(each for each in apart if each <= self._resolved)
        listed = [best, *(place for place, each in zip(places, apart, strict=True) if each > self._resolved)]
        if len(listed) > _MOST_CANDIDATES:
            return f"more than {_MOST_CANDIDATES} places explain the waves about as well"
        total = sum(place.evidence for place in listed)
        candidates = tuple((line.km(p.lag), p.evidence / total) for p in listed) if len(listed) > 1 else ()
        km = line.km(best.lag)
        doubt = max(beside, math.hypot(_LEAST_DOUBT_RISES * self._waves.rise, min(best.doubt, line.round_trip)))
        # Next to an end or a junction, the echo between it and the fault is lost in the first front.
        if not best.ringing and min(abs(best.lag - x) for x in (0, *line.junctions, line.round_trip)) < self._resolved:
            doubt = max(doubt, self._resolved)
        doubt_km = max(abs(line.km(best.lag + side * doubt) - km) for side in (-1, 1))
        if rung := best.ringing:
            return Found(
                "ringing", km, math.hypot(doubt_km, rung.uncertainty_km), explained, candidates, rung.reflection
            )
        return Found("single_ended", km, doubt_km, explained, candidates)
