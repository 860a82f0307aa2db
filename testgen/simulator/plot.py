"""Voltages and currents of each terminal, as one page that needs no network."""

import html
from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray
from plotly import graph_objects  # type: ignore[import-untyped, unused-ignore]
from plotly.subplots import make_subplots  # type: ignore[import-untyped, unused-ignore]

from sv_ingest.block import Block
from testgen.simulator.modes import Floats
from testgen.simulator.network import Network

_POINTS = 10_000
_COLOURS = ("#c0392b", "#1f5fa8", "#2e8b57")


def page(network: Network, blocks: Mapping[str, Block], title: str) -> str:
    terminals = network.terminals
    # Plotly reads a little HTML in its labels, so users' names are escaped.
    titles = [f"{html.escape(t.name, quote=False)}: {what}" for t in terminals for what in ("kV", "kA")]
    spacing = {"horizontal_spacing": 0.06, "vertical_spacing": 0.2 / len(terminals)}
    figure = make_subplots(len(terminals), 2, shared_xaxes="all", subplot_titles=titles, **spacing)
    for row, terminal in enumerate(terminals, 1):
        block, count = blocks[terminal.name], len(terminal.line.channels) // 2
        time_ms = (block.time_ns - block.time_ns[0]) * 1e-6
        for k, channel in enumerate(terminal.line.channels):
            keep = extremes(block.values[:, k], _POINTS)
            trace = graph_objects.Scatter(
                x=time_ms[keep],
                y=(block.values[keep, k] * 1e-3).astype(np.float32),
                name=channel,
                legendgroup=channel,
                showlegend=row == 1,
                line={"color": _COLOURS[k % count], "width": 1},
            )
            figure.add_trace(trace, row, 1 + k // count)
    figure.update_xaxes(title_text="ms", row=len(terminals))
    figure.update_layout(template="plotly_white", height=140 + 300 * len(terminals), margin={"t": 40})
    plot = figure.to_html(include_plotlyjs=True, full_html=False, div_id="plot", config={"displaylogo": False})
    return (
        f'<!doctype html><html lang="en"><meta charset="utf-8"><title>{html.escape(title)}</title>'
        f'<body style="font-family: sans-serif"><h3>{html.escape(title)}</h3>{plot}</body></html>'
    )


def extremes(values: Floats, points: int) -> NDArray[np.intp]:
    """About `points` indices, in order, that keep every peak."""
    if len(values) <= points:
        return np.arange(len(values))
    width = -(-2 * len(values) // points)
    rows = np.pad(values, (0, -len(values) % width), "edge").reshape(-1, width)
    return np.unique(np.arange(0, rows.size, width) + np.array([rows.argmin(1), rows.argmax(1)]))
