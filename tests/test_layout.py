"""A folder has one subject, so little lies loose. `lint-imports` holds the rules on imports."""

import pytest

from tests.conftest import ROOT

MOST_LOOSE = 10


@pytest.mark.parametrize("package", ["ied", "sv_ingest"])
def test_few_files_lie_loose(package):
    loose = sorted(path.name for path in (ROOT / package).iterdir() if path.is_file())
    assert len(loose) <= MOST_LOOSE, f"move some into folders: {loose}"
