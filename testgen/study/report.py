"""A study's CSV file and its HTML report."""

import csv
from html import escape
from pathlib import Path
from typing import Any

import numpy as np
from plotly import graph_objects as go
from plotly.subplots import make_subplots

from ied.web.document import COLOURS, opening, table
from sv_ingest.text import no_formula
from testgen.study import breakdown, clearing, figures, final
from testgen.study.figures import Row
from testgen.study.plan import Study

_MOST_POINTS = 2000
_MOST_LISTED = 200
_POLES = {"+": "positive", "-": "negative", "+-": "both"}


def write_csv(path: Path, rows: list[Row]) -> None:
    times = {figures.time_key(element) for element in figures.elements(rows)}
    names = list(dict.fromkeys(key for row in rows for key in row if key not in times and key not in final.COLUMNS))
    names += [figures.time_key(element) for element in figures.elements(rows)]
    names += [key for key in final.COLUMNS if key in rows[0]]
    with path.open("w", newline="", encoding="utf-8-sig") as file:
        writer = csv.DictWriter(file, names)
        writer.writeheader()
        writer.writerows({key: _cell(key, value) for key, value in row.items()} for row in rows)


def _cell(key: str, value: Any) -> Any:
    if key in ("should_trip", "tripped"):
        return _POLES.get(value, value)
    return no_formula(value) if isinstance(value, str) else value


def write_report(path: Path, study: Study, rows: list[Row]) -> None:
    overall = figures.score(rows)
    faults = [row for row in rows if row["should_trip"]]
    times = {each: figures.time_key(each) for each in (figures.OVERALL, *figures.elements(rows))}
    errors = {key.removesuffix("_error_m"): key for key in figures.location_keys(rows)}
    wrong = [row for row in rows if row["verdict"] != "right"]
    given = [row for row in rows if row["case"] < len(study.file.cases)]
    keys = "case event plant terminal km ohm should_trip tripped verdict operate_ms conditions".split()
    keys += figures.location_keys(rows)
    parts = [
        opening(study.file.name),
        f"<p>{study.size:,} simulated cases in closed loop, seed {study.file.seed}. The relay missed or misnamed "
        f"<b>{overall.missed:,} of {overall.faults:,}</b> faults, and tripped on "
        f"<b>{overall.false:,} of {overall.events:,}</b> other events. It is not type-tested or certified.</p>",
        *_final_state(study, rows),
        "<h2>Dependability and security</h2><p>An element's row counts its own decisions, before the trip logic "
        "supervises them. The bound is the chance of operating on such an event that the result rules out with 95 % "
        "confidence. Times run from the first wave.</p>",
        table(figures.summary(rows)),
        *(f"<p><b>{escape(sentence)}</b></p>" for sentence in figures.element_errors(rows)),
        *(_breakdown(rows, key) for key in ("plant", "event") if len({row[key] for row in rows}) <= 40),
        "<h2>By channel and by condition</h2><p>A case counts under each condition that it drew. Wrong orders and "
        "other flaws are the judge's, by case. Times run from the first wave, and so include a fault's slow onset. "
        "Errors are those of the place found by both ends.</p>",
        *map(table, breakdown.tables(rows)),
        "<h2>Operate time</h2>",
        _charts(faults, times, "ms after the first wave"),
        "<h2>Location error</h2>",
        table(figures.location_summary(rows)),
        _charts(faults, errors, "m"),
        *(["<h2>Given cases</h2>", _listing(given, keys)] if given else []),
        *([f"<h2>Wrong first trips: {len(wrong):,}</h2>", _listing(wrong, keys)] if wrong else []),
    ]
    path.write_text("\n".join(parts), encoding="utf-8")


def _final_state(study: Study, rows: list[Row]) -> list[str]:
    if study.file.watch == "short":
        return [f"<p><b>{final.short_watch(study.file.after_ms)}</b></p>"]
    wrong = [row for row in rows if row["final"] != "right"]
    keys = "case event plant terminal km ohm fault ending final why conditions".split()
    return [
        "<h2>Orders and final state</h2><p>Each case ran until its sequences had ended and the slowest element had "
        "had its time. It is judged by the orders and by the plant, not by what a relay believed. A passing fault "
        "locks out by right where reclosing is forbidden or disabled, or if its arc outlives the dead time.</p>",
        *(f"{table(each)}<p>{clearing.SCOPE}</p>" for each in clearing.tables(rows)),
        table(final.endings(rows)),
        table(final.flaws(rows)),
        *([f"<h3>Terminals with a flaw: {len(wrong):,}</h3>", _listing(wrong, keys)] if wrong else []),
    ]


def _breakdown(rows: list[Row], key: str) -> str:
    cells = [[key.capitalize(), *figures.summary([])[0][1:]]]
    for value in dict.fromkeys(row[key] for row in rows):
        cells.append([value, *figures.summary([row for row in rows if row[key] == value])[1][1:]])
    return table(cells)


def _listing(rows: list[Row], keys: list[str]) -> str:
    shown = [[_text(row[key]) for key in keys] for row in rows[:_MOST_LISTED]]
    more = f"<p>The CSV file has the other {len(rows) - _MOST_LISTED:,}.</p>" if len(rows) > _MOST_LISTED else ""
    return table([[key.replace("_", " ") for key in keys], *shown]) + more


def _text(value: Any) -> str:
    return "" if value is None else f"{value:.5g}" if isinstance(value, float) else str(value)


def _charts(rows: list[Row], series: dict[str, str], unit: str) -> str:
    """Each quantity as a distribution, and against distance."""
    figure = make_subplots(1, 2, horizontal_spacing=0.09)
    for k, (name, key) in enumerate(series.items()):
        points = np.array([(row["km"], abs(row[key])) for row in rows if row.get(key) is not None]).reshape(-1, 2)
        points = points[:: len(points) // _MOST_POINTS + 1]
        style = {"name": name, "legendgroup": name, "marker": {"color": COLOURS[k % len(COLOURS)], "size": 3}}
        shares = np.linspace(0, 100, len(points) + 1)[1:]
        figure.add_trace(go.Scatter(x=np.sort(points[:, 1]), y=shares, mode="lines", **style), 1, 1)
        figure.add_trace(go.Scatter(x=points[:, 0], y=points[:, 1], mode="markers", showlegend=False, **style), 1, 2)
    figure.update_layout(template="plotly_white", height=400, margin={"t": 10, "l": 10, "r": 10, "b": 10})
    figure.update_layout(xaxis={"title": unit, "type": "log"}, yaxis={"title": "% of results within"})
    figure.update_layout(xaxis2={"title": "km from the relay"}, yaxis2={"title": unit, "type": "log"})
    return str(figure.to_html(full_html=False, include_plotlyjs=False, config={"displaylogo": False}))
