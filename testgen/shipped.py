"""The ready-made line, station, network and study files."""

from pathlib import Path

_HERE = Path(__file__).parent

CONFIG = _HERE / "config" if (_HERE / "config").is_dir() else _HERE.parent / "config"
"""A wheel carries the checkout's config folder inside this package."""
