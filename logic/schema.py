"""The base of everything that a user writes in a file."""

from pydantic import BaseModel, ConfigDict


class Table(BaseModel):
    """A table of a TOML file: immutable, with no unknown key and no NaN."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)
