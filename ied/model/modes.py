"""The modes of IEC 61850-7-4, with which a terminal is tested in place."""

from typing import Literal, NamedTuple

from process_bus.values import Quality

Mod = Literal["on", "blocked", "test", "test/blocked", "off"]

QUALITY: dict[str, Quality] = {
    "on": Quality.GOOD,
    "blocked": Quality.GOOD,
    "test": Quality.TEST,
    "test/blocked": Quality.TEST,
    "off": Quality.INVALID,
}
"""Of all that a terminal gives out, by its behaviour."""
GIVES_ORDERS = ("on", "test")


class Modes(NamedTuple):
    mods: dict[str, Mod]
    """By terminal. One that is left out is on."""
    sim: bool
    """LPHD.Sim"""


def behaviour(mod: Mod, simulated: bool) -> Mod:
    """Simulated data can give an order only if an engineer has asked for test orders."""
    return "test/blocked" if simulated and mod in ("on", "blocked") else mod
