"""The base of everything that a user writes in a file."""

from typing import Any

from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator

_NUMBERS = int, float, int | None, float | None


def setting(default: float | None, least: float, most: float, meaning: str) -> Any:
    """A number with its range. With no default, it must be derived from the line or given."""
    return Field(... if default is None else default, ge=least, le=most, description=meaning)


class Table(BaseModel):
    """A table of a TOML file: immutable, with no unknown key and no NaN."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _true_is_no_number(cls, table: Any) -> Any:
        for key, value in table.items() if isinstance(table, dict) else ():
            if isinstance(value, bool) and key in cls.model_fields and cls.model_fields[key].annotation in _NUMBERS:
                raise ValidationError.from_exception_data("", [{"type": "float_type", "loc": (key,), "input": value}])
        return table
