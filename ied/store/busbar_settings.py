"""The busbar unit's part of a setting group."""

from typing import Any

from pydantic import ValidationError

from ied.files import explain, unknown_key
from logic.busbar.settings import BusbarSettings

STATION, BUSBAR = "", "busbar"
"""In a group its changes are stored as a section of a terminal with no name, which no real one can be."""


def unknown_setting(filed: BusbarSettings | None, changes: dict[str, Any], stored: dict[str, Any]) -> str | None:
    """What is wrong with the keys of a change. One that is `stored` can always be taken back."""
    for key, value in changes.items():
        if value is None and key in stored:
            continue
        if filed is None:
            return "this station has no busbar unit"
        if key not in BusbarSettings.model_fields:
            return f"busbar: {key}: {unknown_key(key, BusbarSettings.model_fields)}"
    return None


def laid_over(filed: BusbarSettings | None, changes: dict[str, Any]) -> tuple[BusbarSettings | None, str | None]:
    """Changes that do not fit are left out whole, and the reason is given."""
    if filed is None or not changes:
        return filed, None
    try:
        # Left alone, pydantic would take true for 1 and "no" for false.
        settings = BusbarSettings.model_validate(filed.model_dump() | changes, strict=True)
        filed.check_change(settings)
    except ValidationError as error:
        return filed, f"busbar: {explain(error, BusbarSettings)}"
    except ValueError as error:
        return filed, f"busbar: {error}"
    return settings, None
