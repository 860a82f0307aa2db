"""The busbar unit of a station in a DC grid, after Dantas (thesis, Cardiff). docs/grids.md describes it."""

from logic.busbar.settings import BusbarSettings
from logic.busbar.signals import ConverterState, Position, Positions, Word
from logic.busbar.unit import Busbar, Feeder
from logic.sequences.grid import Strategy

__all__ = ["Busbar", "BusbarSettings", "ConverterState", "Feeder", "Position", "Positions", "Strategy", "Word"]
