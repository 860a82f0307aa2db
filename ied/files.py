"""Reads the TOML files that users write, and says exactly what is wrong with them."""

import difflib
import re
import tomllib
from collections.abc import Iterable
from pathlib import Path
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ValidationError

from logic.line.model import Line
from sv_ingest.text import decode, printable, read_bytes

MAX_BYTES = 1 << 20

_HINTS = {
    "^```": "delete the line of backquotes",
    "[“”‘’„]": 'use straight quotes, "like these"',
    "[\xa0\u200b\u202f\u3000\ufeff]": "the line holds an invisible character, such as a no-break space; type it again",
    r"=\s*[−–]": "use a plain hyphen for minus",
    r"=\s*-?\d+,\d": "write numbers with a decimal point, and no commas",
    r'"[^"]*\\': "a backslash within double quotes must be doubled; / serves in paths too",
    r"=\s*(True|False|TRUE|FALSE)\b": "write true and false in small letters",
    r"=\s*-?[\d.]+ *(?!x|[eE][-+\d])[^\W\d_]": "write the number alone, in the unit that the key names",
    r"=\s*(?!true|false)[^\W\d]": "put text in quotes",
}

Model = TypeVar("Model", bound=BaseModel)


class InputError(ValueError):
    """Input that a command cannot use. The message names the file, the place and the cause."""


def read_line(path: Path) -> Line:
    return read_model(path, Line)


def read_model(path: Path, model: type[Model]) -> Model:
    table = read_toml(path)
    try:
        return model.model_validate(table, context=path.parent)
    except ValidationError as error:
        known = [key for key in table if key.lower() in model.model_fields]
        hint = "; is it the right kind of file? Most of its keys do not belong" if 2 * len(known) < len(table) else ""
        raise InputError(f"{path}: {explain(error, model)}{hint}") from None


def explain(error: ValidationError, model: type[BaseModel]) -> str:
    """The first problem. A misspelt key comes before the missing one that it causes."""
    problem = min(error.errors(), key=lambda e: e["type"] != "extra_forbidden")
    keys = [part for part in problem["loc"] if not str(part).endswith("]")]  # The rest are pydantic's names of types.
    place = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in keys).lstrip(".")
    if problem["type"] == "extra_forbidden":
        cause = unknown_key(str(problem["loc"][-1]), _keys_at(model, problem["loc"][:-1]))
    elif problem["type"] == "missing":
        cause = "is required"
    elif problem["type"] == "union_tag_not_found":
        cause = f"the key {problem['ctx']['discriminator']} is required"
    elif problem["type"] == "union_tag_invalid":
        cause = "{discriminator} should be one of {expected_tags}, not '{tag}'".format_map(problem["ctx"])
    elif problem["type"] == "value_error":
        cause = problem["msg"].removeprefix("Value error, ")
    else:
        cause = f"{problem['msg'][0].lower()}{problem['msg'][1:]}, not {repr(problem['input'])[:60]}"
    return printable(f"{place}: {cause}" if place else cause, 1000)


def unknown_key(key: str, known: Iterable[str]) -> str:
    close = difflib.get_close_matches(key.lower(), known, n=1)
    return "unknown key" + (f"; did you mean {close[0]}?" if close else "")


def _keys_at(model: type[BaseModel], place: tuple[int | str, ...]) -> list[str]:
    models = [model]
    for part in place:
        fields = [m.model_fields[str(part)] for m in models if part in m.model_fields]
        models = [m for field in fields for m in _models_in(field.annotation)] or models
    return [key for m in models for key in m.model_fields]


def _models_in(annotation: Any) -> list[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return [annotation]
    return [model for argument in get_args(annotation) for model in _models_in(argument)]


def read_toml(path: Path) -> dict[str, Any]:
    try:
        text, code_page = decode(read_bytes(path, MAX_BYTES))
        table = tomllib.loads(text)
        # A guess at the code page does no harm to comments, but could change a name or a path.
        if code_page and table != tomllib.loads(re.sub("[^\0-\x7f]", "?", text)):
            lines = (n for n, line in enumerate(text.split("\n"), 1) if not line.partition("#")[0].isascii())
            raise ValueError(f"line {next(lines, 1)}: not UTF-8 or UTF-16 text; save the file as UTF-8")
    except tomllib.TOMLDecodeError as error:
        hint = "; also, it is not UTF-8 text, so save it as that" if code_page else _hint(text, str(error))
        raise InputError(f"{path}: not valid TOML: {error}{hint}") from None
    except RecursionError:
        raise InputError(f"{path}: tables or arrays are nested too deeply") from None
    except ValueError as error:
        raise InputError(f"{path}: {error}") from None
    return table


def _hint(text: str, error: str) -> str:
    """What a word processor or another language's habits have done to the line at fault."""
    place = re.search(r"at line (\d+)", error)
    line = text.split("\n")[int(place[1]) - 1 if place else -1].partition("#")[0]
    return next((f"; {hint}" for pattern, hint in _HINTS.items() if re.search(pattern, line)), "")
