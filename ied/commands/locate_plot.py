"""The page of `ied locate --plot`: each end's channels around its front."""

import html
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from plotly.subplots import make_subplots

from ied.files import InputError
from sv_ingest.records.record import Record

_MOST_CHANNELS = 12
_REACH_S, _REACH_SAMPLES = 1e-3, (200, 5000)
"""How much is kept on each side of the front. The page opens on a tenth of it."""


def write_plot(path: Path, fronts: Mapping[str, tuple[Record, float]], distance_km: float) -> None:
    """`fronts` gives each end's record, and when in it the front came."""
    titles = [html.escape(f"{end}: {r.path.name}, front at {1e3 * at_s:.4f} ms") for end, (r, at_s) in fronts.items()]
    figure, reach_us = make_subplots(rows=2, shared_xaxes=True, subplot_titles=titles, vertical_spacing=0.1), 0.0
    for row, (end, (record, at_s)) in enumerate(fronts.items(), 1):
        at, reach = round(at_s * record.rate_hz), int(np.clip(_REACH_S * record.rate_hz, *_REACH_SAMPLES))
        k = np.arange(max(at - reach, 0), min(at + reach, record.samples))
        reach_us = max(reach_us, 1e6 * reach / record.rate_hz)
        for channel in record.channels[:_MOST_CHANNELS]:
            values = channel.measured()[k]
            if len(before := values[(k < at) & np.isfinite(values)]):
                name = html.escape(f"{end}: {channel.name} {channel.unit}")
                time_us = 1e6 * (k / record.rate_hz - at_s)
                figure.add_scatter(x=time_us, y=values - before[-20:].mean(), name=name, row=row, col=1)
        figure.add_vline(x=0, line_dash="dot", row=row, col=1)
    figure.update_xaxes(range=[-reach_us / 10, reach_us / 10])
    figure.update_xaxes(title="µs from the front", row=2)
    figure.update_yaxes(title="change from before the front")
    figure.update_layout(title=f"{distance_km:.2f} km from A", template="plotly_white")
    try:
        path.write_text(figure.to_html(config={"displaylogo": False}), encoding="utf-8")
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
