"""The settings reference, from the models: `python -m logic.settings.reference > docs/settings.md`."""

from pydantic import BaseModel
from pydantic.fields import FieldInfo

from logic.settings.assembly import SYSTEMS, limits_of, model_of

_HEAD = """\
# Settings

Each terminal has those of its kind of line, [DC](#dc-lines) or [AC](#ac-lines); the other kind's are accepted and
ignored. One marked *line* is derived from the line file and the sample rate, and `ied check` shows its value. To change
one, write `settings.front.hold_ms = 1.0` in the terminal's table of the station file, use the [API](api.md), or give
`--settings FILE` to `ied analyze` or `ied-testgen loop`.

The unit ends each name. Per unit is of the rated voltage to earth and the rated current, peak on AC. An element's
`mode` is `trip`, `alarm` (it reports, and gives no order) or `off`; those that do not suit the line are off.
"""


def reference() -> str:
    parts = [_HEAD]
    for system in SYSTEMS:
        parts.append(f"## {system.upper()} lines\n")
        for group, field in model_of(system).model_fields.items():
            model: type[BaseModel] = field.annotation  # type: ignore[assignment]
            table = "".join(_row(name, each) for name, each in model.model_fields.items() if name != "mode")
            mode = "It has a `mode`.\n\n" if "mode" in model.model_fields else ""
            head = "| Setting | Default | Range | Meaning |\n|---|---|---|---|\n" if table else ""
            parts.append(f"### {group}\n\n{mode}{head}{table}".rstrip() + "\n")
    return "\n".join(parts)


def _row(name: str, field: FieldInfo) -> str:
    span = "{least:g} to {most:g}".format(**limits) if (limits := limits_of(field)) else ""
    default = "*line*" if field.is_required() else str(field.default)
    default = default.lower() if isinstance(field.default, bool) else default
    if isinstance(field.default, tuple):
        default = "; ".join(", ".join(f"{key} {value:g}" for key, value in each) for each in field.default)
    return f"| `{name}` | {default} | {span} | {field.description} |\n"


if __name__ == "__main__":
    print(reference(), end="")
