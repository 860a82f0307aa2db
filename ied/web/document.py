"""The parts of a report of many cases: one HTML file that needs no network."""

from collections.abc import Sequence
from html import escape

from ied.web.assets import PLOTLY

COLOURS = "#111827 #2563eb #dc2626 #059669 #d97706 #7c3aed #0891b2 #db2777 #65a30d #92400e #64748b #f472b6".split()
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #111827; max-width: 72rem; margin: 2rem auto; padding: 0 1rem }
table { border-collapse: collapse; margin: 1rem 0; font-variant-numeric: tabular-nums }
th, td { padding: .3rem .8rem; text-align: right; border-bottom: 1px solid #e5e7eb }
th:first-child, td:first-child, .words th, .words td { text-align: left }
h2 { margin-top: 2.5rem } p { color: #4b5563; max-width: 50rem }
"""


def opening(title: str) -> str:
    return (
        f'<!doctype html><html lang=en><meta charset=utf-8><link rel=icon href="data:,"><title>{escape(title)}</title>'
        f"<style>{_STYLE}</style>\n<script>{PLOTLY.read_text(encoding='utf-8')}</script><h1>{escape(title)}</h1>"
    )


def table(cells: Sequence[Sequence[str]], words: bool = False) -> str:
    """The first row is the heading. A table of `words` is set to the left."""
    tags = ["th"] + ["td"] * len(cells)
    lines = ("".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in row) for tag, row in zip(tags, cells, strict=False))
    return f"<table{' class=words' if words else ''}><tr>{'</tr><tr>'.join(lines)}</tr></table>"
