"""The settings of a terminal, and how they follow from its line."""

from logic.settings.derivation import derive
from logic.settings.models import MAX_RATE_HZ, MIN_RATE_HZ, Settings

__all__ = ["MAX_RATE_HZ", "MIN_RATE_HZ", "Settings", "derive"]
