"""The figure of one event: for each end its voltages, its currents, and when each element concluded."""

from collections.abc import Mapping
from html import escape
from typing import Any

import numpy as np
from numpy.typing import NDArray
from plotly import graph_objects as go
from plotly.subplots import make_subplots

from ied.offline.decision import Decision
from logic.line.model import EndName, Line

_MOST_POINTS = 20_000
_HEIGHT = 680
_CONDUCTORS = "#dc2626", "#2563eb", "#059669"
_MARKS = {"operated": ("circle", "#dc2626"), "restrained": ("circle-open", "#64748b"), "failed": ("x", "#d97706")}


class Figure(go.Figure):  # type: ignore[misc]
    """A plotly figure that carries plotly's script with it, so that a notebook needs no network and no extension."""

    _ipython_display_ = None

    def _repr_mimebundle_(self, *_: Any, **__: Any) -> dict[str, str]:
        return {"text/html": self._repr_html_(), "text/plain": "<the figure of an event>"}

    def _repr_html_(self) -> str:
        page = self.to_html(include_plotlyjs=True, config={"displaylogo": False})
        # In a frame, the script cannot clash with the notebook's own module loader.
        style = f"width:100%;height:{(self.layout.height or _HEIGHT) + 30}px;border:0"
        return f'<iframe style="{style}" srcdoc="{escape(page)}"></iframe>'


def draw(line: Line, ends: Mapping[EndName, Decision]) -> Figure:
    """Both ends share one time axis, from the earlier first sample."""
    zero_ns = min(decision.start_ns for decision in ends.values())
    titles = [_title(end, decision) for end, decision in ends.items()]
    figure = Figure()
    make_subplots(
        3,
        len(ends),
        "all",
        "rows",
        subplot_titles=titles,
        vertical_spacing=0.03,
        horizontal_spacing=0.03,
        figure=figure,
    )
    for column, decision in enumerate(ends.values(), 1):
        time_ms, half = (decision.samples.time_ns - zero_ns) / 1e6, len(line.conductors)
        for k, name in enumerate(line.channels):
            values = np.where(decision.samples.valid, decision.samples.values[:, k] / 1e3, np.nan)
            kept, colour = _thinned(values), {"color": _CONDUCTORS[k % half], "width": 1.2}
            legend = {"name": name, "legendgroup": name, "showlegend": column == 1}
            trace = go.Scatter(x=time_ms[kept], y=values[kept], mode="lines", line=colour, **legend)
            figure.add_trace(trace, 1 + k // half, column)
        late_ms = (decision.start_ns - zero_ns) / 1e6
        for outcome, (symbol, colour_of) in _MARKS.items():
            found = {name: x for name, x in decision.elements.items() if x.outcome == outcome}
            shown = any(trace.name == outcome and trace.x for trace in figure.data)
            marks = go.Scatter(
                x=[late_ms + (x.time_ms or 0) for x in found.values()],
                y=list(found),
                hovertext=[escape(x.why, quote=False) for x in found.values()],
                mode="markers",
                marker={"symbol": symbol, "color": colour_of, "size": 9},
                name=outcome,
                legendgroup=outcome,
                showlegend=not shown,
            )
            figure.add_trace(marks, 3, column)
        for at_ms, dash in ((decision.arrival_ms, "dot"), (decision.trip_ms, "solid")):
            if at_ms is not None:
                figure.add_vline(late_ms + at_ms, col=column, line={"dash": dash, "width": 1, "color": "#111827"})
    figure.update_xaxes(title="ms (dotted: the first wave; solid: the trip)", row=3)
    figure.update_yaxes(title="kV", row=1, col=1)
    figure.update_yaxes(title="kA", row=2, col=1)
    figure.update_yaxes(type="category", dtick=1, row=3)
    figure.update_layout(title=escape(line.name, quote=False), template="plotly_white", height=_HEIGHT)
    return figure


def _title(end: EndName, decision: Decision) -> str:
    if not decision.trip:
        return f"{end}: no trip"
    place = f", at {decision.locations[0].km:.1f} km" if decision.locations else ""
    return f"{end}: trip {' and '.join(decision.faulted)}{place}"


def _thinned(values: NDArray[np.float64]) -> NDArray[np.intp]:
    """Of a long record, each bucket's extremes, so that no peak is lost."""
    if len(values) <= _MOST_POINTS:
        return np.arange(len(values))
    size = -(-2 * len(values) // _MOST_POINTS)
    buckets = np.pad(values, (0, -len(values) % size), "edge").reshape(-1, size)
    starts = np.arange(0, len(values), size)
    return np.unique(np.concatenate([starts + buckets.argmin(axis=1), starts + buckets.argmax(axis=1)]))
