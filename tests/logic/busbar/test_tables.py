"""Run as a script, this redraws the diagrams and the settings in the manual."""

import re
from pathlib import Path

import pytest

from logic.busbar import BusbarSettings
from logic.sequences.grid import DISCHARGE, LINK, STATION, Cause, State

PAGES = [Path(__file__).parents[3] / "docs" / f"grid-{name}.md" for name in ("sequences", "station")]
TABLES = {
    **{f"{strategy} station": table for strategy, table in STATION.items()},
    **{f"{strategy} link": table for strategy, table in LINK.items()},
    "discharge": DISCHARGE,
}
AT_REST = {"starting", "in_service", "stranded", "locked_out", "switched_out", "stuck", "idle", "spent"}


def diagram(table):
    """A cause that leads from three states or more to the same end is listed once, below the diagram."""
    sources = {}
    for row in table.rows:
        sources.setdefault(row[1:], []).append(row.state)
    arrows, notes = [f"[*] --> {table.rows[0].state}"], []
    for (cause, to, orders), states in sources.items():
        given = ", ".join(orders).replace("_", " ")
        if len(states) > 2:
            notes.append((states, cause, to, given))
            states = [state for state in states if state is State.IN_SERVICE]
        arrows += [f"{state} --> {to}: {cause}" + (f" / {given}" if given else "") for state in states]
    lines = ["```mermaid", "stateDiagram-v2", *(f"  {arrow}" for arrow in arrows), "```", ""]
    lines += ["| Also from | On | To | Orders |", "|---|---|---|---|"] * bool(notes)
    for states, cause, to, given in notes:
        lines.append(f"| {', '.join(s for s in states if s is not State.IN_SERVICE)} | {cause} | {to} | {given} |")
    return "\n".join(lines).strip()


def settings_table():
    lines = ["| Setting | Default | Range | Meaning |", "|---|---|---|---|"]
    for name, field in BusbarSettings.model_json_schema()["properties"].items():
        limits = field.get("anyOf", [field])[0]
        span = f"{limits['minimum']:g} to {limits['maximum']:g}" if "minimum" in limits else ""
        default = "" if field.get("default") is None else str(field["default"]).lower()
        lines.append(f"| `{name}` | {default} | {span or ', '.join(field.get('enum', ()))} | {field['description']} |")
    return "\n".join(lines)


def redrawn(path):
    diagrams = {name: diagram(table) for name, table in TABLES.items()}
    page = path.read_text(encoding="utf-8")
    for name, text in (diagrams if path == PAGES[0] else {"settings": settings_table()}).items():
        page, count = re.subn(f"(?s)<!-- {name} -->\n.*?<!-- end -->", f"<!-- {name} -->\n{text}\n\n<!-- end -->", page)
        assert count == 1, name
    return page


@pytest.mark.parametrize("path", PAGES, ids=lambda path: path.name)
def test_the_manual_is_drawn_from_the_tables(path):
    assert path.read_text(encoding="utf-8") == redrawn(path), "run python tests/logic/busbar/test_tables.py"


@pytest.mark.parametrize("table", TABLES.values(), ids=TABLES)
def test_every_wait_has_a_time_out(table):
    states = {row.state for row in table.rows}
    assert {table.rows[0].state, *(row.to for row in table.rows)} == states
    assert {row.state for row in table.rows if row.cause is Cause.TIME} == set(table.waits) == states - AT_REST


@pytest.mark.parametrize("table", TABLES.values(), ids=TABLES)
def test_time_alone_never_closes_a_switch_or_starts_a_converter(table):
    ordered = {order for row in table.rows if row.cause is Cause.TIME for order in row.orders}
    assert not ordered & {"reclose", "earth", "deblock", "close_ac", "discharge"}


if __name__ == "__main__":
    for each in PAGES:
        each.write_text(redrawn(each), encoding="utf-8")
