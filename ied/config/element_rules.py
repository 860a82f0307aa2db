"""What an element from outside must keep to, so that the station can store, serve and show its settings."""

import re
from collections.abc import Sequence
from typing import Annotated, Any, get_origin

from pydantic import PydanticUserError, TypeAdapter, ValidationError

from logic.core.element import Element
from logic.settings.assembly import check_outside

_KEY = re.compile(r"[A-Za-z][A-Za-z0-9_]{0,63}")
"""The API takes 64 characters, and MMS only ASCII."""
_NUMBERS = "number", "integer"
_BOUNDS = {"minimum", "exclusiveMinimum"}, {"maximum", "exclusiveMaximum"}


class Breach(ValueError):
    def __init__(self, sentence: str, key: str | None = None) -> None:
        """`key` is the attribute or the setting at fault."""
        super().__init__(sentence)
        self.key = key


def check_element(kind: type[Element], others: Sequence[type[Element]]) -> None:
    try:
        check_outside([*others, kind])
    except ValueError as error:
        keys = getattr(kind.Settings, "model_fields", ())
        raise Breach(str(error), next((key for key in keys if f": {key} " in str(error)), None)) from None
    systems: Any = kind.systems
    if not (isinstance(systems, tuple | list) and systems and all(each in Element.systems for each in systems)):
        raise Breach(f"{kind.__name__}: systems must be a tuple of some of {', '.join(Element.systems)}", "systems")
    if kind.Settings.model_fields["mode"].annotation != Element.Settings.model_fields["mode"].annotation:
        raise Breach(f"{kind.__name__}: mode is every element's, so give this setting another name", "mode")
    for key in kind.Settings.model_fields:
        if problem := _problem(kind, key):
            raise Breach(f"{kind.__name__}: {key} {problem}", key)


def _problem(kind: type[Element], key: str) -> str | None:
    field = kind.Settings.model_fields[key]
    if not _KEY.fullmatch(key) or field.alias:
        return "needs a name of up to 64 ASCII letters, digits and _, with no alias"
    bounded: Any = Annotated[field.annotation, *field.metadata] if field.metadata else field.annotation
    try:
        adapter = TypeAdapter(bounded)
        schema = adapter.json_schema()
    except PydanticUserError:
        schema = {}
    values = [each for each in schema.get("anyOf", [schema]) if each.get("type") != "null"]
    value = values[0] if len(values) == 1 else {}
    row = get_origin(field.annotation) is tuple and "items" in value
    if not row and (value.get("type") not in (*_NUMBERS, "boolean", "string") or {"format", "title"} & value.keys()):
        return "must be a float, an int, a bool, a str, a Literal, or a tuple of any length"
    if value["type"] in _NUMBERS and "enum" not in value and not all(bound & value.keys() for bound in _BOUNDS):
        return "needs a range, as setting(default, least, most, meaning) gives"
    if not field.is_required():
        try:
            adapter.validate_python(default := field.get_default(call_default_factory=True), strict=True)
        except ValidationError as error:
            return f"has the default {default!r}, but {error.errors()[0]['msg'].replace('Input', 'it')}"
    return None
