"""What the docs take from the code is current."""

import re

import pytest

from logic.sequences import recloser, restart
from logic.sequences.line import Cause
from logic.settings.reference import reference
from tests.conftest import ROOT

PAGES = sorted(page for pattern in ("*.md", "docs/*.md", "examples/*.md") for page in ROOT.glob(pattern))


def diagram(table):
    """The rows that every state has, a trip command and lost samples, are in the text."""
    lines = (
        f"    {state} --> {to}: {cause}" + (f" / {', '.join(orders)}" if orders else "")
        for state, cause, to, orders in table.rows
        if cause not in (Cause.TRIP, Cause.BLIND)
    )
    return "\n".join(["```mermaid", "stateDiagram-v2", *lines, "```"])


@pytest.mark.parametrize(("page", "table"), [("dc-protection", restart.TABLE), ("ac", recloser.TABLE)])
def test_a_sequences_diagram_is_its_table(page, table):
    assert diagram(table) in (ROOT / f"docs/{page}.md").read_text()


def test_the_settings_reference_is_the_models():
    assert (ROOT / "docs/settings.md").read_text() == reference(), "run python -m logic.settings.reference"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / name if name else page
        assert target.exists(), name
        headings = re.findall(r"(?m)^#+ (.*)", target.read_text()) if anchor else []
        assert not anchor or anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]
