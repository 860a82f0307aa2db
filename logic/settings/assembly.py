"""Puts the model of a terminal's settings together: its system's groups, and one for each element."""

import re
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, ClassVar, Self

from pydantic import create_model, model_validator
from pydantic.fields import FieldInfo

from logic.ac.system import AC
from logic.core.element import Element
from logic.core.settings import ElementSettings, Settings
from logic.core.system import System
from logic.dc.system import DC
from logic.line.model import Line
from logic.line.schema import Table

SYSTEMS = {system.name: system for system in (DC, AC)}
MOST_OUTSIDE = 16
_NAME = re.compile(r"[a-z][a-z0-9_]{0,31}")
_RESERVED = "busbar", "comparison", "guard", "impedance_location", "order", "readings", "single_ended", "supervision"
"""What else reports findings."""


def system_of(line: Line) -> System:
    return AC if line.system == "ac" else DC


def _groups(system: System) -> dict[str, type[Table]]:
    return {**system.groups, **{kind.name: kind.Settings for kind in system.elements}}


_KNOWN = {
    (group, key)
    for system in SYSTEMS.values()
    for group, model in _groups(system).items()
    for key in model.model_fields
}
_KNOWN_GROUPS = {group for group, _ in _KNOWN}


class _Assembled(Settings):
    system_name: ClassVar[str]
    outside: ClassVar[tuple[type[Element], ...]]

    @model_validator(mode="before")
    @classmethod
    def _ignoring_the_other_system(cls, tables: Any) -> Any:
        """A file or a database may hold the settings of both, as those of release 0.1 do."""
        if not isinstance(tables, dict):
            return tables
        kept = {name: table for name, table in tables.items() if name in cls.model_fields or name not in _KNOWN_GROUPS}
        for name, field in cls.model_fields.items():
            if isinstance(table := kept.get(name), dict):
                own = field.annotation.model_fields  # type: ignore[union-attr]
                kept[name] = {key: value for key, value in table.items() if key in own or (name, key) not in _KNOWN}
        return kept

    def __reduce__(self) -> Any:
        """Its class is made at run time, so another process makes its own."""
        kinds = tuple(getattr(kind, "pickled_as", kind) for kind in self.outside)
        return _rebuilt, (self.system_name, kinds, self.model_dump())

    def __deepcopy__(self, memo: Any = None) -> Self:
        return self


def _rebuilt(system: str, outside: tuple[type[Element], ...], tables: dict[str, Any]) -> Settings:
    return model_of(system, outside).model_validate(tables)


def outside_elements(settings: Settings) -> tuple[type[Element], ...]:
    """Those that they were derived with."""
    return getattr(type(settings), "outside", ())


def model_of(system: str, outside: Sequence[type[Element]] = ()) -> type[Settings]:
    """`system` is "dc" or "ac". Raises ValueError for an element from outside that does not keep the contract."""
    return _model_of(system, *outside)  # type: ignore[arg-type]


@lru_cache(64)
def _model_of(system: str, *outside: Any) -> type[Settings]:
    check_outside(outside)
    prefix, groups = system.capitalize(), dict(SYSTEMS[system].groups)
    for kind in (*SYSTEMS[system].elements, *outside):
        title = f"{prefix}{kind.name.title().replace('_', '')}Settings"
        groups[kind.name] = create_model(title, __base__=kind.Settings)
    fields: dict[str, Any] = {name: (model, ...) for name, model in groups.items()}
    model = create_model(f"{prefix}Settings", __base__=_Assembled, **fields)
    model.system_name, model.outside = system, outside
    return model


def check_outside(outside: Sequence[Any]) -> None:
    if len(outside) > MOST_OUTSIDE:
        raise ValueError(f"{len(outside)} elements from outside are more than the limit of {MOST_OUTSIDE}")
    taken = {*_KNOWN_GROUPS, *_RESERVED, *dir(_Assembled), *_Assembled.__class_vars__}
    for kind in outside:
        if not (isinstance(kind, type) and issubclass(kind, Element)):
            raise ValueError(f"{kind!r} is not a subclass of Element")
        if not (isinstance(kind.name, str) and _NAME.fullmatch(kind.name)):
            raise ValueError(
                f"{kind.__name__}: its name must be up to 32 small letters, digits and _, not {kind.name!r}"
            )
        if kind.name in taken:
            raise ValueError(f"{kind.__name__}: the name {kind.name!r} is taken")
        taken.add(kind.name)
        if not (isinstance(kind.Settings, type) and issubclass(kind.Settings, ElementSettings)):
            raise ValueError(f"{kind.__name__}: its Settings must be a subclass of ElementSettings")
        for key, field in kind.Settings.model_fields.items():
            if field.annotation in (int, float) and len(limits_of(field)) < 2:
                raise ValueError(
                    f"{kind.__name__}: {key} needs a range, as setting(default, least, most, meaning) gives"
                )


def limits_of(field: FieldInfo) -> dict[str, float]:
    keys = {"ge": "least", "gt": "least", "le": "most", "lt": "most"}
    return {name: getattr(rule, key) for rule in field.metadata for key, name in keys.items() if hasattr(rule, key)}
