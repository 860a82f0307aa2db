"""Works out a terminal's settings from its line."""

from collections.abc import Sequence
from typing import Any

from logic.core.element import Basis, Element
from logic.core.settings import MAX_RATE_HZ, Settings
from logic.line.model import EndName, Line
from logic.settings.assembly import check_outside, model_of, system_of


def derive(
    line: Line,
    end: EndName,
    rate_hz: float,
    overrides: dict[str, Any] | None = None,
    elements: Sequence[type[Element]] = (),
) -> Settings:
    """The settings for one end. Raises ValueError for a line, a rate or an override that cannot be used.

    `elements` are from outside. Each that suits the line is added to the relay, in alarm mode unless overridden.
    """
    if not (least_hz := system_of(line).least_rate_hz) <= rate_hz <= MAX_RATE_HZ:
        raise ValueError(f"the sample rate is {rate_hz:g} Hz; the relay takes {least_hz} to {MAX_RATE_HZ} Hz")
    if elements:
        check_outside(elements)
    system, outside = system_of(line), tuple(kind for kind in elements if line.system in kind.systems)
    tables: dict[str, Any] = {name: {} for name in system.groups} | system.derive(line, end, rate_hz)
    basis = Basis(line, end, rate_hz, system.groups["front"].model_construct(**tables["front"]))
    tables |= {kind.name: kind.derive(basis) for kind in system.elements}
    for kind in outside:
        try:
            tables[kind.name] = {**kind.derive(basis), "mode": "alarm"}
        except Exception as error:
            raise ValueError(f"{kind.name} could not derive its settings: {error!r}") from error
    left_out = {kind.name for kind in elements if kind not in outside}
    for name, table in (overrides or {}).items():
        if name not in left_out:
            tables[name] = {**tables.get(name, {}), **table} if isinstance(table, dict) else table
    settings = model_of(system.name, outside).model_validate(tables)
    for kind in (*system.elements, *outside):
        try:
            kind.check(basis, getattr(settings, kind.name))
        except ValueError:
            raise
        except Exception as error:
            raise ValueError(f"{kind.name} could not check its settings: {error!r}") from error
    return settings
