"""The base of everything that a user writes in a file."""

from typing import Any

from pydantic import BaseModel, ConfigDict, ValidationError, model_validator

_NUMBERS = int, float, int | None, float | None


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
