"""The page of `ied locate --plot`: each end's channels around its front."""

import html
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from plotly.subplots import make_subplots

from ied.files import InputError
from sv_ingest.records.record import Record

_MOST_CHANNELS = 12
_REACH_S, _REACH_SAMPLES = 1e-3, (200, 5000)
"""How much is kept on each side of the front. The page opens on a tenth of it."""


def write_plot(
    path: Path, fronts: Mapping[str, tuple[Record, float]], distance_km: float | None, echoes_s: Sequence[float] = ()
) -> None:
    """`fronts` gives each end's record, and when in it the front came. `echoes_s` follow the front of a lone end."""
    titles = [html.escape(f"{end}: {r.path.name}, front at {1e3 * at_s:.4f} ms") for end, (r, at_s) in fronts.items()]
    figure, reach_us = (
        make_subplots(rows=len(fronts), shared_xaxes=True, subplot_titles=titles, vertical_spacing=0.1),
        0.0,
    )
    for row, (end, (record, at_s)) in enumerate(fronts.items(), 1):
        at, reach = round(at_s * record.rate_hz), int(np.clip(_REACH_S * record.rate_hz, *_REACH_SAMPLES))
        k = np.arange(
            max(at - reach, 0), min(at + reach + round(max(echoes_s, default=0) * record.rate_hz), record.samples)
        )
        reach_us = max(reach_us, 1e6 * reach / record.rate_hz)
        for channel in record.channels[:_MOST_CHANNELS]:
            values = channel.measured()[k]
            if len(before := values[(k < at) & np.isfinite(values)]):
                name = html.escape(f"{end}: {channel.name} {channel.unit}")
                time_us = 1e6 * (k / record.rate_hz - at_s)
                figure.add_scatter(x=time_us, y=values - before[-20:].mean(), name=name, row=row, col=1)
        for after_s in (0, *echoes_s):
            figure.add_vline(x=1e6 * after_s, line_dash="dot", row=row, col=1)
    figure.update_xaxes(range=[-reach_us / 10, reach_us / 10 + 1e6 * max(echoes_s, default=0)])
    figure.update_xaxes(title="µs from the front", row=len(fronts))
    figure.update_yaxes(title="change from before the front")
    figure.update_layout(
        title="No place" if distance_km is None else f"{distance_km:.2f} km from A", template="plotly_white"
    )
    try:
        path.write_text(figure.to_html(config={"displaylogo": False}), encoding="utf-8")
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
