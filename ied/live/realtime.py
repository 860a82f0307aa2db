"""Gives the protection process a core, a priority and memory that stays put, as far as the host allows."""

import ctypes
import os
from collections.abc import Callable
from typing import Any

from ied.config.station import Realtime

_MCL_CURRENT = 1
"""Not MCL_FUTURE, with which an allocation past the limit would fail in the middle of a fault."""


def apply(wanted: Realtime) -> dict[str, dict[str, Any]]:
    """For each setting that is given, whether it took effect. Call it once all is loaded."""
    steps: dict[str, tuple[Callable[[], None], str]] = {
        "cpus": (lambda: _pin(wanted.cpus), "each must be a core that this process may use"),
        "priority": (lambda: _raise(wanted.priority or 0), "it needs CAP_SYS_NICE, or a limit of rtprio as high"),
        "lock_memory": (_lock, "it needs CAP_IPC_LOCK, or no limit of memlock"),
    }
    outcomes = {}
    for name, (step, hint) in steps.items():
        if value := getattr(wanted, name):
            problem = None
            try:
                step()
            except OSError as error:
                problem = f"{error.strerror}: {hint}"
            outcomes[name] = {"wanted": value, "in_force": not problem, "problem": problem}
    return outcomes


def _pin(cpus: tuple[int, ...]) -> None:
    os.sched_setaffinity(0, cpus)
    if missing := set(cpus) - os.sched_getaffinity(0):
        raise OSError(0, f"Core {min(missing)} was left out")


def _raise(priority: int) -> None:
    os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(priority))


def _lock() -> None:
    if ctypes.CDLL(None, use_errno=True).mlockall(_MCL_CURRENT):
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
