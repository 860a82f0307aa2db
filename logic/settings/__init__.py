"""The settings of a terminal, and how they follow from its line."""

from logic.core.settings import MAX_RATE_HZ, MIN_RATE_HZ, Settings
from logic.settings.assembly import SYSTEMS, model_of, outside_elements, system_of
from logic.settings.derivation import derive

__all__ = ["MAX_RATE_HZ", "MIN_RATE_HZ", "SYSTEMS", "Settings", "derive", "model_of", "outside_elements", "system_of"]
