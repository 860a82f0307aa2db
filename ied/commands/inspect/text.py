"""A summary for the terminal. It shows the fields of the JSON, under the same names."""

from typing import Any

from sv_ingest.text import printable

_WIDTH = 120
_QUIET = ("simulated", "needs_commissioning", "duplicates", "restarts", "expiries", "missing", "phase")
"""Columns that are shown only if they have something to say."""


def show(summary: dict[str, Any]) -> None:
    tables = {key: summary[key] for key in ("analog", "sv", "goose") if summary.get(key)}
    for key, value in summary.items():
        if key not in tables and key != "warnings":
            print(f"{key:<16}{_cell(key, value, 2000)}")
    for title, rows in tables.items():
        print(f"\n{title}")
        keys = [key for key in rows[0] if key not in _QUIET or any(row[key] for row in rows)]
        lines = [["#", *keys], *([str(k), *(_cell(key, row[key]) for key in keys)] for k, row in enumerate(rows, 1))]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        if sum(widths) + 2 * len(widths) <= _WIDTH:
            for line in lines:
                print("  " + "  ".join(map(str.ljust, line, widths)).rstrip())
        else:
            for line in lines[1:]:
                _show_wrapped(line, keys)
    for warning in summary["warnings"]:
        print(f"warning: {printable(warning, 1000)}")


def _show_wrapped(line: list[str], keys: list[str]) -> None:
    print(f"  {line[0]:<4}{line[1]}")
    text = ""
    for field in map(" ".join, zip(keys[1:], line[2:], strict=True)):
        if text and len(text) + len(field) > _WIDTH - 8:
            print(f"      {text.rstrip()}")
            text = ""
        text += f"{field}, "
    print(f"      {text.removesuffix(', ')}")


def _cell(key: str, value: Any, most: int = 100) -> str:
    if value is None or value == []:
        return "-"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return f"{value:.9g}" if key in ("rate_hz", "duration_ms") else f"{value:.6g}"
    if isinstance(value, list):
        text = " ".join(f"({_cell(key, v)})" if isinstance(v, list) else _cell(key, v) for v in value)
    else:
        text = f"0x{value:04X}" if key == "appid" else str(value)
    return printable(text, most) + "..." * (len(text) > most)
