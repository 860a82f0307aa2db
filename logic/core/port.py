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

from logic.core.kernels import MOST_CHANNELS, Sums
from logic.line.arrays import Floats, Marks, Times

PORT = np.dtype(
    [
        # The block: four addresses, its shape, and the sample to go on from.
        *((name, "i8") for name in ("time_ns", "values", "valid", "synced", "count", "columns", "at")),
        ("why", "i8"),  # that it has stopped, as the bits of `kernels`, until the engine has attended to it
        ("trips", "i8"),  # a bit for each conductor that the engine is then certain to trip
        # The history: its addresses and its sizes.
        *((name, "i8") for name in ("setup", "state", "sums", "times", "waiting", "template", "fronts")),
        ("rows", "i8"),
        ("waiting_rows", "i8"),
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
def history(port: Any, columns: int) -> tuple[Sums, Times, Floats]:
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
    def __init__(self, step: Step, **fields: int) -> None:
        self._record, self._call = np.zeros(1, PORT), step.call
        for name, value in fields.items():
            self._record[name] = value
        self.step_address, self.address = step.address, self._record.ctypes.data
        self._why, self._trips = self._record["why"].data, self._record["trips"].data
        self._block: tuple[Any, ...] = ()
        """Kept from being freed while the record points at it."""

    def point(self, time_ns: Times, values: Floats, valid: Marks, synced: Marks) -> None:
        packed = np.ascontiguousarray
        self._block = packed(time_ns, np.int64), packed(values, float), packed(valid, bool), packed(synced, bool)
        _point(self._record, *self._block)

    def step(self) -> None:
        """Takes samples until one needs attention, or the block ends."""
        self._call(self.address)

    @property
    def why(self) -> int:
        return self._why[0]

    @property
    def trips(self) -> bool:
        return bool(self._trips[0])

    def take_why(self) -> int:
        """0 if nothing needs attention."""
        why, self._why[0] = self._why[0], 0
        return why
