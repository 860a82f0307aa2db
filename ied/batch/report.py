"""The report of a batch."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from plotly import graph_objects as go

from ied.batch import comparison
from ied.batch.case import Result
from ied.batch.table import Row
from ied.web.document import COLOURS, opening, table
from sv_ingest.text import printable

_MOST_LISTED = 2000
_MOST_POINTS = 2000
_LISTED = "case end trip faulted should_trip verdict operate_ms double_ended_km single_ended_km true_km".split()


def write_report(path: Path, title: str, results: Sequence[Result], rows: Sequence[Row]) -> None:
    played = [row for row in rows if row["end"]]
    places = comparison.location(results)
    parts = [
        opening(printable(title)),
        f"<p>{comparison.headline(results)} The relay is not type-tested or certified.</p>",
        _listing("Not played", [row for row in rows if row["error"]], ["case", "error"]),
        "<h2>The elements compared</h2><p>Each row counts the ends at which that element operated, "
        f"before the trip logic supervises it. {comparison.basis(results)} Times run from the first wave.</p>",
        table(comparison.elements(results)),
        _chart(comparison.operate_times(results)),
        f"<h2>Location error</h2>{table(places)}" if places[1:] else "",
        _listing("Wrong answers", [row for row in played if row.get("verdict") not in (None, "right")], _LISTED),
        _listing("Errors of elements", [row for row in played if row["failed"]], ["case", "end", "failed"]),
        _listing("Warnings", list({x["case"]: x for x in played if x["warnings"]}.values()), ["case", "warnings"]),
        _listing("Every end", played, _LISTED),
    ]
    path.write_text("\n".join(parts), encoding="utf-8")


def _listing(title: str, rows: Sequence[Row], keys: Sequence[str]) -> str:
    if not rows:
        return ""
    keys = [key for key in keys if key in rows[0]]
    cells = [[key.replace("_", " ") for key in keys], *([_text(x[key]) for key in keys] for x in rows[:_MOST_LISTED])]
    more = f"<p>The CSV file has the other {len(rows) - _MOST_LISTED:,}.</p>" if len(rows) > _MOST_LISTED else ""
    return f"<h2>{title}: {len(rows):,}</h2>{table(cells, words='trip' not in keys)}{more}"


def _text(value: str | float | None) -> str:
    return "" if value is None else printable(value, 2000) if isinstance(value, str) else f"{value:.2f}"


def _chart(times: dict[str, list[float]]) -> str:
    figure = go.Figure()
    for k, (name, found) in enumerate(times.items()):
        if found:
            step = len(found) // _MOST_POINTS + 1
            ms, count = np.sort(found)[::step], np.arange(1, len(found) + 1)[::step]
            line = {"color": COLOURS[k % len(COLOURS)], "shape": "hv", "dash": "dash" if k >= len(COLOURS) else "solid"}
            figure.add_trace(go.Scatter(x=ms, y=count, name=name, line=line, marker={"size": 4}))
    if not figure.data:
        return ""
    figure.update_layout(template="plotly_white", height=400, margin={"t": 10, "l": 10, "r": 10, "b": 10})
    figure.update_layout(xaxis={"title": "ms after the first wave", "type": "log"}, yaxis_title="ends operated")
    return str(figure.to_html(full_html=False, include_plotlyjs=False, config={"displaylogo": False}))
