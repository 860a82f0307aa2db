"""The JSON Schema of the settings, for a station whose terminals may each have different ones."""

from collections.abc import Sequence
from typing import Any

from pydantic import create_model

from logic.line.schema import Table
from logic.settings import Settings


def schema_of(models: Sequence[type[Settings]]) -> dict[str, Any]:
    """Where they differ, it has every setting of any of them, described as the first has it, and requires none."""
    if len(set(models)) == 1:
        return models[0].model_json_schema() | {"title": "Settings"}
    sections: dict[str, dict[str, Any]] = {}
    for model in models:
        for name, section in model.model_fields.items():
            group: Any = section.annotation
            for key, field in group.model_fields.items():
                sections.setdefault(name, {}).setdefault(key, (field.annotation, field))
    groups: dict[str, Any] = {
        name: (create_model(f"{name}_settings", __base__=Table, **fields), ...) for name, fields in sections.items()
    }
    merged = create_model("Settings", __base__=Table, **groups)
    schema = merged.model_json_schema()
    for table in (schema, *(schema["$defs"][f"{name}_settings"] for name in sections)):
        table.pop("required", None)
    return schema
