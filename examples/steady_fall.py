"""An element of your own: a fault's incident wave falls and stays down, where lightning's comes back."""

from logic.core.element import ElementSettings, Front, FrontElement, setting
from logic.core.results import Conclusion


class SteadyFall(FrontElement):
    systems = ("lcc-bipole",)

    class Settings(ElementSettings):
        pickup_pu: float = setting(0.05, 0.01, 1, "least fall of the incident wave that is a fault")
        hold_ms: float = setting(0.6, 0.2, 5, "how long after the front it is measured")

    @property
    def after_ms(self) -> float:
        return float(self.settings.hold_ms)

    def on_front(self, front: Front) -> Conclusion:
        wave = self.signals.last("incident", self.after_ms + 1, per_unit=True)
        polarity = 1 if self.signals.last("u1", self.after_ms + 1)[0] > 0 else -1
        few = max(1, round(0.1 / self.signals.step_ms))
        fall, pickup = polarity * (wave[:few].mean() - wave[-few:].mean()), self.settings.pickup_pu
        if fall > pickup:
            return self.operate("the wave fell and stayed", fall_pu=fall, fall_pu_limit=pickup)
        return self.restrain("the wave did not stay down", fall_pu=fall, fall_pu_limit=pickup)
