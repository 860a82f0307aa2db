from functools import cache
from pathlib import Path

import pytest

from ied.files import read_line
from testgen.simulator import MergingUnit

CONFIG = Path(__file__).parents[3] / "config"


@pytest.fixture(scope="session")
def line():
    """A shipped line, by name."""
    return cache(lambda name: read_line(CONFIG / "lines" / f"{name}.toml"))


@pytest.fixture(scope="session")
def config():
    return CONFIG


@pytest.fixture(scope="session")
def exact():
    """A merging unit with nothing but its filter, at a given rate."""
    return lambda rate_hz=96_000, **fields: MergingUnit(rate_hz=rate_hz, noise_pu=0, gain_error=0, bits=None, **fields)
