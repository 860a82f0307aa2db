"""Files of elements, as a researcher would write them."""

SAG = """\
from logic.core.element import ElementSettings, PeriodicElement, setting


class PoleSag(PeriodicElement):
    systems = ("lcc-bipole",)

    class Settings(ElementSettings):
        below_pu: float = setting(0.7, 0.1, 0.95, "voltage below which a pole has sagged")

    def on_tick(self):
        for pole, channel in ("+", "VP"), ("-", "VN"):
            level = abs(self.signals.last(channel, 0.5, per_unit=True).mean())
            if level < self.settings.below_pu:
                return self.operate("the pole sagged", [pole], ratio=level, ratio_limit=self.settings.below_pu)
        return None
"""

BROKEN = """\
from logic.core.element import PeriodicElement


class Broken(PeriodicElement):
    def on_tick(self):
        return 1 / 0
"""


def write(folder, text=SAG, name="sag.py"):
    (path := folder / name).write_bytes(text if isinstance(text, bytes) else text.encode())
    return path
