"""What protection must find again when it restarts, in memory that the launcher made and that outlives it.

The database cannot serve for this. A supervisory process that has stalled has not stored the latest lockout, and may
hold the file locked. So protection writes its latches here, and the database is only a copy, for the next start.
"""

import mmap
import pickle
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

from ied.model.modes import Modes

Value = TypeVar("Value")

_MOST_BYTES = 1 << 20
"""Over ten times the settings of 16 terminals. A page that is never written takes no memory."""


class Shared(Generic[Value]):
    """One process writes and never waits. It fills the half that is not read, so being killed leaves the last whole."""

    def __init__(self, value: Value) -> None:
        self._halves = mmap.mmap(-1, _MOST_BYTES), mmap.mmap(-1, _MOST_BYTES)
        self._writes = memoryview(mmap.mmap(-1, 8)).cast("q")
        self.write(value)

    @property
    def writes(self) -> int:
        return self._writes[0]

    def write(self, value: Value) -> None:
        data = pickle.dumps(value)
        self._halves[(self.writes + 1) % 2][: 4 + len(data)] = len(data).to_bytes(4) + data
        self._writes[0] += 1

    def read(self) -> Value:
        while True:
            half = self._halves[(writes := self.writes) % 2]
            data = half[4 : 4 + int.from_bytes(half[:4])]
            if writes == self.writes:
                value: Value = pickle.loads(data)
                return value


@dataclass
class Latched:
    """Each field is stored under its name, as JSON."""

    pole_states: dict[str, dict[str, str]] = field(default_factory=dict)
    """The latest state of each sequence, by terminal and conductor. A busbar's own has no name."""
    reclosing_blocked: list[str] = field(default_factory=list)
    """The names of those terminals."""
    failed_sensors: dict[str, list[str]] = field(default_factory=dict)
    """Channels, by terminal."""
    modes: list[Any] = field(default_factory=lambda: [{}, False])
    """The fields of `Modes`."""


class Latches:
    """The protection process's hand on them."""

    def __init__(self, shared: Shared[Latched]) -> None:
        self._shared, self.held = shared, shared.read()

    def set_state(self, terminal: str | None, poles: tuple[str, ...], state: str) -> None:
        self.held.pole_states.setdefault(terminal or "", {}).update(dict.fromkeys(poles, state))
        self._shared.write(self.held)

    def set_blocks(self, terminal: str, reclosing_blocked: bool, failed_sensors: tuple[str, ...]) -> None:
        held, failed = self.held, list(failed_sensors)
        if (terminal in held.reclosing_blocked, held.failed_sensors.get(terminal, [])) != (reclosing_blocked, failed):
            held.reclosing_blocked = sorted({*held.reclosing_blocked} - {terminal}) + [terminal] * reclosing_blocked
            held.failed_sensors[terminal] = failed
            self._shared.write(held)

    def set_modes(self, modes: Modes) -> None:
        self.held.modes = list(modes)
        self._shared.write(self.held)
