import gc
import os
import shutil
from pathlib import Path

import pytest
from hypothesis import settings

from tests.forked import fork_stations

gc.set_threshold(50_000)  # As the commands do.
fork_stations()
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=50)
settings.load_profile("seeded")

ROOT = Path(__file__).parent.parent
NO_OUTSIDE_FILES = "the folder of outside test files is not beside the checkout"


@pytest.fixture(scope="session")
def shared():
    """Other people's files and the reference records, which live beside the checkout."""
    folder = ROOT.parent / "shared"
    if not folder.is_dir():
        pytest.skip(NO_OUTSIDE_FILES)
    return folder


@pytest.fixture(scope="session")
def tool():
    """Finds a system tool, or skips the test."""

    def find(name):
        return shutil.which(name, path=f"{os.environ['PATH']}:/usr/sbin:/sbin") or pytest.skip(
            f"{name} is not installed"
        )

    return find


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    """A plain clone has no outside files. Any other skip in CI would hide a test."""
    report = yield
    if report.skipped and os.environ.get("CI") and NO_OUTSIDE_FILES not in str(report.longrepr):
        report.outcome, report.longrepr = "failed", f"this may not skip in CI: {report.longrepr}"
    return report
