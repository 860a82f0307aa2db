"""What the docs take from the code is current."""

import re

import pytest

from logic.sequences.restart import TABLE
from logic.settings.reference import reference
from tests.conftest import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def restart_diagram():
    lines = (
        f"    {state} --> {after}: {cause}" + (f" / {', '.join(orders)}" if orders else "")
        for (state, cause), (after, orders) in TABLE.items()
    )
    return "\n".join(["stateDiagram-v2", *lines])


def test_the_restart_diagram_is_the_table():
    assert f"```mermaid\n{restart_diagram()}\n```" in (ROOT / "docs/dc-protection.md").read_text()


def test_the_settings_reference_is_the_models():
    assert (ROOT / "docs/settings.md").read_text() == reference(), "run python -m logic.settings.reference"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / name if name else page
        assert target.exists(), name
        headings = re.findall(r"(?m)^#+ (.*)", target.read_text()) if anchor else []
        assert not anchor or anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]
