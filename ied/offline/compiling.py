"""Says why the first run is slow."""

import sys
from collections.abc import Callable
from typing import Any

from numba.core import event

_NOTICE = "Compiling the relay for this machine. It takes up to a minute, once for DC lines and once for AC."


class _Listener(event.Listener):  # type: ignore[misc]
    """numba tells of a compilation only when its cache lacks the kernel."""

    def __init__(self, first: Callable[[], bool]) -> None:
        self._first, self._said = first, False

    def on_start(self, compiling: Any) -> None:
        # The readers' small kernels come before the input has been checked, and a refusal is one message.
        if not self._said and compiling.data["dispatcher"].py_func.__module__.startswith("logic."):
            self._said = True
            if self._first():
                print(_NOTICE, file=sys.stderr, flush=True)

    def on_end(self, compiling: Any) -> None:
        """numba requires it."""


def say_when_compiling(first: Callable[[], bool] = lambda: True) -> None:
    """`first` lets only one of several processes say it."""
    event.register("numba:compile", _Listener(first))
