"""Tells a protection process that hangs from one that is starting, and tells the supervisory one of each restart."""

import mmap
import time

import numpy as np

PROCESSES = "protection", "supervisor"
LOOK_S = 0.25
HUNG_S = 5
"""Long past any stall that the buffers ride through, and after the alarm `protection` has said that it is silent."""
STARTING_S = 600
"""Ten times what compiling the kernels takes at the first start."""


class Vitals:
    """In shared memory, made before the processes fork."""

    def __init__(self) -> None:
        self.turns = np.frombuffer(mmap.mmap(-1, 8), np.int64).data
        """Its one number counts the turns of the protection process's loop, and is 0 until that has begun."""
        self.tripping = np.frombuffer(mmap.mmap(-1, mmap.PAGESIZE), np.int64)
        """For each terminal, a bit for each conductor that compiled code is tripping, until that has been latched."""
        self._restarts = np.frombuffer(mmap.mmap(-1, 16 * len(PROCESSES))).reshape(-1, 2)

    def note_restart(self, process: str, hung: bool) -> None:
        row = self._restarts[PROCESSES.index(process)]
        row[1], row[0] = hung, time.monotonic()

    def restarts(self) -> dict[str, tuple[float, bool]]:
        """Of each process that has been started again: when last, on the monotonic clock, and whether it had hung."""
        rows = zip(PROCESSES, self._restarts.tolist(), strict=True)
        return {process: (when_s, bool(hung)) for process, (when_s, hung) in rows if when_s}


class Watchdog:
    """Of one run of the protection process. It counts its own looks, so a pause of the whole host is no hang."""

    def __init__(self, vitals: Vitals) -> None:
        self._turns = vitals.turns
        self._turns[0] = self._seen = self._still = 0

    def hung(self) -> bool:
        """Call it every LOOK_S."""
        turns = self._turns[0]
        self._seen, self._still = turns, self._still + 1 if turns == self._seen else 0
        return self._still * LOOK_S >= (HUNG_S if turns else STARTING_S)
