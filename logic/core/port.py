"""The compiled step of a terminal, and the one record through which it is called.

The record holds addresses, so a step costs no more to call than a C function, and compiled code can call that of any
terminal. The engine calls it on the blocks that it is fed. A live station's compiled loop calls it on its streams.
"""

import ctypes
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from numba import carray, cfunc, from_dtype, njit, types
from numba.extending import intrinsic
from numpy.typing import NDArray

from logic.core.kernels import MOST_CHANNELS, Sums, fields
from logic.line.arrays import Floats, Marks, Times

ANSWERS = 4
"""One for each set of two poles, by its bits."""
_NO_ANSWERS = memoryview(np.zeros(ANSWERS, np.int64))  # type: ignore[arg-type]

PORT = np.dtype(
    [
        # The block: four addresses, its shape, and the sample to go on from.
        *fields("i8", "time_ns values valid synced count columns at"),
        ("why", "i8"),  # that it has stopped, as the bits of `kernels`, until the engine has attended to it
        ("scouting", "i8"),  # it has stopped, but a scout has yet to come to a verdict
        *fields("i8", "trips trips_at"),  # a bit for each conductor that is to trip, and the sample that decided it
        # From the engine: what a fault would trip, and until which sample no sequence will move.
        ("answers", "i8", ANSWERS),
        ("calm_until", "i8"),
        # The history: its addresses and its sizes.
        *fields("i8", "setup state sums times waiting template fronts unseen rows waiting_rows scout_samples"),
    ],
    align=True,
)


@intrinsic
def pointer(_: Any, address: Any) -> Any:
    return types.voidptr(address), lambda context, builder, signature, arguments: builder.inttoptr(
        arguments[0], context.get_value_type(signature.return_type)
    )


@njit(inline="always")
def block(port: Any) -> tuple[Times, Floats, Marks, Marks]:
    return (
        carray(pointer(port.time_ns), port.count, np.int64),
        carray(pointer(port.values), (port.count, port.columns), np.float64),
        carray(pointer(port.valid), port.count, np.bool_),
        carray(pointer(port.synced), port.count, np.bool_),
    )


@njit(inline="always")
def kept(port: Any, columns: int) -> tuple[Sums, Times, Floats]:
    """The running sums, the times, and the samples that wait for a later sensor."""
    return (
        carray(pointer(port.sums), (port.rows, columns), np.uint64),
        carray(pointer(port.times), port.rows, np.int64),
        carray(pointer(port.waiting), (port.waiting_rows, MOST_CHANNELS), np.float64),
    )


@njit(cache=True)
def _point(ports: Any, time_ns: Times, values: Floats, valid: Marks, synced: Marks) -> None:
    port = ports[0]
    port.time_ns, port.values = time_ns.ctypes.data, values.ctypes.data
    port.valid, port.synced = valid.ctypes.data, synced.ctypes.data
    (port.count, port.columns), port.at = values.shape, 0


class Step:
    """Compiled when it is first wanted, or loaded from numba's cache."""

    def __init__(self, function: Callable[[Any], None], record: np.dtype[np.void], *sources: str) -> None:
        """`function` takes the address of one `record`. `sources` are the files of all that it calls."""
        # numba checks only a function's own file, and would go on running the old code of the others.
        version = zlib.crc32(b"".join(Path(source).read_bytes() for source in (__file__, *sources)))
        function.__qualname__ += f"_{version:08x}"
        signature = types.none(types.CPointer(from_dtype(record)))
        self._compiled = cfunc(signature, cache=True, error_model="numpy")(function)
        self.address: int = self._compiled.address
        self.call = ctypes.CFUNCTYPE(None, ctypes.c_void_p)(self.address)


class Port:
    """The terminal's record, and after it its scout's."""

    def __init__(
        self, step: Step, sizes: dict[str, int], shared: dict[str, NDArray[Any]], changing: dict[str, NDArray[Any]]
    ) -> None:
        self._record, self._call = np.zeros(2, PORT), step.call
        self._copies = {name: np.zeros_like(array) for name, array in changing.items()}
        for record, own in zip(self._record, (changing, self._copies), strict=True):
            for name, value in (sizes | {name: array.ctypes.data for name, array in (shared | own).items()}).items():
                record[name] = value
        self.step_address, self.address = step.address, self._record.ctypes.data
        self._why, self._scouting, self._trips, self._trips_at, self._calm_until = (
            self._record[name][:1].data for name in ("why", "scouting", "trips", "trips_at", "calm_until")
        )
        self.answers = self._record["answers"][0].data
        self._block: tuple[Any, ...] = ()
        """Kept from being freed while the record points at it."""

    def point(self, time_ns: Times, values: Floats, valid: Marks, synced: Marks) -> None:
        packed = np.ascontiguousarray
        self._block = packed(time_ns, np.int64), packed(values, float), packed(valid, bool), packed(synced, bool)
        _point(self._record, *self._block)

    def step(self) -> None:
        """Takes samples until one needs attention, or the block ends. Once it has stopped, only a scout goes on."""
        self._call(self.address)

    @property
    def why(self) -> int:
        return self._why[0]

    @property
    def trips(self) -> tuple[int, int]:
        """The conductors that are to trip, as bits, and the sample at which."""
        return self._trips[0], self._trips_at[0]

    def take_why(self) -> int:
        """0 if nothing needs attention. It calls a scout back."""
        why, self._why[0], self._scouting[0] = self._why[0], 0, 0
        return why

    def forget_answers(self) -> None:
        self.answers[:] = _NO_ANSWERS

    def expect_calm_until(self, n: int) -> None:
        self._calm_until[0] = n
