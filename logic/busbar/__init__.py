"""The busbar unit of a station in a DC grid, after Dantas (thesis, Cardiff). docs/grids.md describes it."""

from logic.busbar.inputs import Feeder
from logic.busbar.settings import BusbarSettings
from logic.busbar.signals import ConverterState, Position, Positions, TeleprotectionSignal
from logic.busbar.unit import Busbar
from logic.sequences.grid import Strategy

__all__ = [
    "Busbar",
    "BusbarSettings",
    "ConverterState",
    "Feeder",
    "Position",
    "Positions",
    "Strategy",
    "TeleprotectionSignal",
]
