"""From the deciding frame in to the trip GOOSE out, by the kernel's time stamps, beside a bare echo loop."""

import functools
import multiprocessing
import os
import socket
import sys
from collections.abc import Callable
from contextlib import closing

import numpy as np

from benchmarks import live
from ied.files import read_line
from ied.offline.relays import LineRelays
from logic.events import Order
from logic.settings import derive
from process_bus.goose.codec import decode

# Short waits, so that the pole is back in service for the next fault.
QUICK = {
    "front": {"settle_ms": 5, "memory_ms": 1},
    "restart": {"deionisation_ms": 20, "steady_ms": 2, "reclaim_ms": 0},
}
SETTINGS = "\n".join(f"settings.{group}.{k} = {v}" for group, table in QUICK.items() for k, v in table.items())
CYCLE, PIECE = 7680, 960
MARK = 0xEE
"""The last octet of the deciding frame's destination."""


@functools.cache
def one_fault() -> tuple[np.ndarray, int]:
    """A cycle of samples in which a fault comes and fades, and the sample that trips."""
    line, block = read_line(live.LINE), live.fading_fault(CYCLE, 26, 40)["A"]
    relays = LineRelays(line, {"A": (live.RATE_HZ, derive(line, "A", live.RATE_HZ, QUICK))}, None)
    relays.feed({"A": block})
    trip = next(event for event in relays.events["A"] if isinstance(event, Order))
    return block.values, int(np.searchsorted(block.time_ns, trip.time_ns))


def is_trip(frame: bytes) -> bool:
    message = decode(frame[22:])
    return message.sq_num == 0 and message.values[:3] == (True, False, False)


def trip_latencies_us(trips: int, is_answer: Callable[[bytes], bool] = is_trip) -> list[float]:
    """Each is from the last deciding frame before it."""
    values, deciding = one_fault()
    (piece, at), came, went = divmod(deciding, PIECE), [], []
    with (
        live.awake(),
        closing(live.merging_unit()) as output,
        live.tap("pb0", live.SV, MARK) as marked,
        live.tap("pb1", live.GOOSE) as orders,
    ):
        for k, (frames, due_ns) in enumerate(live.stream(output, values, trips)):
            frames[:, 5] = 0
            if k % (CYCLE // PIECE) == piece:
                frames[at, 5] = MARK
                live.send(output, frames, due_ns, 1)
            else:
                live.send(output, frames, due_ns, 4)
                came += live.heard(marked)
                went += live.heard(orders)
    came_ns = np.array([time_ns for time_ns, _ in came])
    went_ns = np.array([time_ns for time_ns, frame in went if is_answer(frame)], np.int64)
    return ((went_ns - came_ns[np.searchsorted(came_ns, went_ns) - 1]) / 1e3).tolist()


def echo() -> None:
    """The floor: it sleeps until the deciding frame, which the kernel picks out for it, and sends a frame at once."""
    os.sched_setaffinity(0, [live.CORE])
    answer = bytes(12) + live.GOOSE.to_bytes(2) + bytes(150)
    with live.tap("pb0", live.SV, MARK) as link:
        link.setblocking(True)
        with socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0) as out:
            out.bind(("pb0", 0))
            while link.recv(2048):
                out.send(answer)


def main(trips: int) -> None:
    with live.station(SETTINGS):
        found = {"Relay": trip_latencies_us(trips)}
    (loop := multiprocessing.Process(target=echo, daemon=True)).start()
    found["Echo loop"] = trip_latencies_us(trips, bool)
    loop.terminate()
    print("Deciding frame to trip GOOSE, µs:")
    for name, each in found.items():
        figures = np.percentile(each, [50, 99, 99.9, 100])
        print(
            f"  {name:<10}{len(each):5} trips: "
            + "median {:.0f}, p99 {:.0f}, p99.9 {:.0f}, worst {:.0f}".format(*figures)
        )


if __name__ == "__main__":
    live.enter_namespace()
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 1000)
