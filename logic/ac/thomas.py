"""The travelling-wave distance element of Thomas (1990), chapters 2–5.

A fault reflects what reaches it by the same factor k with which it launched the first wave. So k is found twice:

    k₁ = −V₁/v_f,  from the first wave and the steady voltage at the fault          (2.19)
    k₂ = −V_i2/V_r1,  from a trough of the correlation with the outgoing wave       (2.20)

A trough is the fault's if the two give the same resistance, within 60 Ω or 60 % (4.17)–(4.18), and its time gives the
distance. An external fault can do that at special angles, so each kind of fault has a guard:

    one phase     the ground mode's delay must not put it far beyond the trough     (4.46)
    two phases    there must be no strong wave after a round trip of the line       (2.36)
    three phases  two of the three must agree, and the round trip is checked too    (4.3.2)

At midline the far bus's wave hides the fault's. There the first wave's gradient must show the phase of the line's
voltage (5.58), which also keeps out a series capacitor's gap, whose voltage is a quarter cycle off.

It assumes buses that reflect a front as a front. Where one reflects through its inductance instead, this element alone
both misses and overreaches.
"""

from functools import partial
from typing import Any

from logic.ac.front import AcFront, too_slow
from logic.ac.ground import FURTHEST
from logic.ac.history import AcHistory
from logic.ac.troughs import Trough, TroughSearch
from logic.core.element import Basis, Element, ElementSettings, setting
from logic.core.results import Analysis, Conclusion, Results
from logic.events import Shape

_GROUND_BEYOND = 0.45
"""The ground mode may put the fault this share of the line beyond the trough. It stands for the error in (4.46)."""


class Thomas(Element):
    history: AcHistory

    class Settings(ElementSettings):
        short_ms: float = setting(0.32, 0.1, 2, "the short correlation window, which resolves near reflections")
        long_ms: float = setting(0.84, 0.1, 4, "the long one, which sees further through the noise")
        nearest_km: float = setting(
            25, 15, 200, "the start of its zone: nearer reflections fall within the first front"
        )
        reach_share: float = setting(0.86, 0.3, 0.95, "reach of the wave elements, as a share of the line")
        highest_ohm: float = setting(None, 1, 2000, "the highest fault resistance that they trip on")
        agreement_ohm: float = setting(60, 1, 500, "the two estimates of the resistance may differ by this")
        agreement_share: float = setting(0.6, 0.05, 1, "or by this share, which counts for high resistances")

    @classmethod
    def derive(cls, basis: Basis) -> dict[str, Any]:
        return {"highest_ohm": basis.line.sections_from(basis.end)[0].aerial.surge_ohm}

    def blocked(self) -> str | None:
        return too_slow(self.terminal.rate_hz)

    def on_verdict(self, front: AcFront) -> Results:
        if front.shape not in (Shape.STEP, Shape.WEAK) or self.blocked():
            return None
        return Analysis(TroughSearch(self.terminal, front).run, partial(self._weigh, front))

    def _weigh(self, front: AcFront, found: list[Trough]) -> Conclusion:
        if not found:
            return self.restrain("no trough on which the two resistances agree" if front.sharp else "no clear front")
        best, line = found[0], self.line
        values = {"distance_km": best.km, "distance_km_limit": self.settings.reach_share * line.length_km}
        values |= {"first_ohm": best.first_ohm, "second_ohm": best.second_ohm}
        if len(front.poles) == 1:
            values |= {
                "ground_km": front.ground.km if front.ground else FURTHEST * line.length_km,
                "ground_km_limit": best.km + _GROUND_BEYOND * line.length_km,
            }
            restraints = {"the ground mode came from further away": values["ground_km"] > values["ground_km_limit"]}
        else:
            values |= {"round_trip": max(trough.round_trip for trough in found), "round_trip_limit": 1}
            restraints = {"a strong wave came back from the far bus": values["round_trip"] > 1}
        why = "at midline, by the gradient" if best.midline else "the two resistances agree"
        return self.conclude(front.start, restraints, why, **values)
