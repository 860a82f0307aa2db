"""The next frame of the orders, made in advance, so that compiled code need only write a trip into it and send it.

This takes a plain Ethernet link. Over PRP or UDP a frame is numbered or signed as it is sent, which Python does.
"""

from typing import Any

import numpy as np
from numba import carray, njit, types

from ied.datasets.plant import TRIPPED, Orders
from logic.core.port import pointer
from logic.events import Poles
from process_bus.goose import GooseOutput
from process_bus.values import TIME_GOOD, TIME_UNSYNCHRONISED

_MOST_OCTETS = 2048
_TRIPPED = np.frombuffer(TRIPPED, np.uint8)
_FRAME = np.dtype(
    [("socket", "i8"), ("size", "i8"), ("time_at", "i8"), ("data_at", "i8"), ("octets", "u1", _MOST_OCTETS)]
)
_TRIP = np.dtype([("levels_at", "i8", 3), ("quality", "i8"), ("latch", "i8")])
"""Of one terminal: where each conductor's levels are in the data, the quality of the time, and its latch's address."""
_send = types.ExternalFunction("send", types.intp(types.intc, types.uintp, types.uintp, types.intc))


@njit
def send(frame_address: int, trip_address: int, conductors: int, now_ns: int) -> bool:
    """Trips the conductors whose bits are set. False if the frame has not gone out."""
    frame, trip = carray(pointer(frame_address), 1, _FRAME)[0], carray(pointer(trip_address), 1, _TRIP)[0]
    if not frame.size:
        return False
    carray(pointer(trip.latch), 1, np.int64)[0] = conductors
    for conductor in range(len(trip.levels_at)):
        for k in range(len(_TRIPPED) * (conductors >> conductor & 1)):
            frame.octets[frame.data_at + trip.levels_at[conductor] + k] = _TRIPPED[k]
    seconds, ns = divmod(now_ns, 10**9)
    stamp = (seconds << 24) + ((ns << 24) + 10**9 // 2) // 10**9
    for k in range(7):
        frame.octets[frame.time_at + k] = stamp >> 8 * (6 - k) & 0xFF
    frame.octets[frame.time_at + 7] = trip.quality
    size, frame.size = frame.size, 0
    return bool(_send(frame.socket, frame.octets.ctypes.data, size, 0) == size)


class Prepared:
    def __init__(self, output: GooseOutput, orders: Orders, conductors: list[Poles], latches: Any) -> None:
        """`conductors` are each terminal's, and `latches` has a number for each."""
        self._output, self._frame, self._trips = output, np.zeros(1, _FRAME), np.zeros(len(conductors), _TRIP)
        self.address = self._frame.ctypes.data
        self._head, self._octets = self._frame.view(np.int64)[:4].data, self._frame["octets"][0].data
        for number, poles in enumerate(conductors):
            self._trips["levels_at"][number, : len(poles)] = [orders.octets_before(number, pole) for pole in poles]
            self._trips["latch"][number] = latches[number:].ctypes.data
        self._qualities, self._size = self._trips["quality"].data, 0

    def trip_address(self, terminal: int) -> int:
        return int(self._trips[terminal:].ctypes.data)

    def set_synced(self, terminal: int, synced: bool) -> None:
        self._qualities[terminal] = TIME_GOOD if synced else TIME_UNSYNCHRONISED

    def renew(self) -> None:
        """Must follow each new state of the orders."""
        if following := self._output.following():
            head, self._size = self._head, len(following.frame)
            self._octets[: self._size] = following.frame
            head[0], head[1], head[2], head[3] = following.socket, self._size, following.time_at, following.data_at

    def adopt(self, now_ns: int) -> None:
        """The frame has gone out, and is now the state that is repeated."""
        time_at, data_at = self._head[2], self._head[3]
        self._output.sent_following(
            bytes(self._octets[time_at:][:8]), bytes(self._octets[data_at : self._size]), now_ns
        )
        self.renew()
