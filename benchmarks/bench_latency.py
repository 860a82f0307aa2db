"""From the deciding frame in to the trip GOOSE out, by the kernel's time stamps, beside bare echo loops."""

import functools
import multiprocessing
import os
import select
import socket
import sys
from collections.abc import Callable, Sequence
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
CYCLE, PIECE = 15360, 960
"""A cycle of 160 ms lets the analysis of one fault end before the next."""
AHEAD = range(0, 384, 8)
"""Samples by which the other fault leads: 0 to 4 ms, which spans its verdict and the work that follows it."""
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
    """Of the first terminal's + pole."""
    return decode(frame[22:]).values[:3] == (True, False, False)


def trip_latencies_us(
    trips: int, is_answer: Callable[[bytes], bool] = is_trip, other: Sequence[int | None] = ()
) -> list[float]:
    """From each deciding frame to the first answer.

    With `other`, a second line is fed too. In each cycle its fault comes so many samples earlier, or not at all.
    """
    values, deciding = one_fault()
    healthy, (piece, at), came, went = live.simulate(CYCLE)["A"].values, divmod(deciding, PIECE), [], []
    with (
        live.awake(),
        closing(live.merging_unit()) as output,
        closing(live.merging_unit(2, asdus=8)) as second,
        live.tap("pb0", live.SV, MARK) as marked,
        live.tap("pb1", live.GOOSE) as orders,
    ):
        second.encode(0, healthy[:PIECE])  # The first of this size is slow.
        for k, (frames, due_ns) in enumerate(live.stream(output, values, trips)):
            (cycle, part), frames[:, 5], more = divmod(k, CYCLE // PIECE), 0, None
            if other:
                ahead = other[cycle % len(other)]
                rows = np.arange(part * PIECE, (part + 1) * PIECE)
                more = second.encode(due_ns, healthy[rows] if ahead is None else values[(rows + ahead) % CYCLE])
            frames[at, 5] = MARK * (part == piece)
            live.send(output, frames, due_ns, 1 if part == piece else 8, more)
            if part != piece:
                came += live.heard(marked)
                went += live.heard(orders)
    went_ns = np.array([time_ns for time_ns, frame in went if is_answer(frame)] + [1 << 62], np.int64)
    came_ns = np.array([time_ns for time_ns, _ in came])
    late_us = (went_ns[np.searchsorted(went_ns, came_ns)] - came_ns) / 1e3
    return late_us[late_us < 1e6 * CYCLE / live.RATE_HZ / 2].tolist()


def echo(spinning: bool) -> None:
    """The floor: the kernel picks the deciding frame out for it, and it sends a frame at once."""
    os.sched_setaffinity(0, [live.CORE])
    answer = bytes(12) + live.GOOSE.to_bytes(2) + bytes(150)
    with live.tap("pb0", live.SV, MARK) as link:
        link.setblocking(not spinning)
        (waiting := select.poll()).register(link, select.POLLIN)
        with socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0) as out:
            out.bind(("pb0", 0))
            while True:
                if not spinning or waiting.poll(0):
                    link.recv(2048)
                    out.send(answer)


def show(name: str, latencies_us: list[float]) -> tuple[float, float]:
    median, p90, p99, worst = np.percentile(latencies_us, [50, 90, 99, 100])
    figures = f"median {median:.0f}, p90 {p90:.0f}, p99 {p99:.0f}, worst {worst:.0f}"
    print(f"  {name:<42}{len(latencies_us):5} trips: {figures}", flush=True)
    return median, p99


def main(trips: int) -> None:
    print("Deciding frame in to trip GOOSE out, µs:")
    with live.station(SETTINGS):
        relay = show("The relay", trip_latencies_us(trips))
    for name, spinning in ("Sleeping echo loop", False), ("Spinning echo loop", True):
        (loop := multiprocessing.Process(target=echo, args=(spinning,), daemon=True)).start()
        floor = show(name, trip_latencies_us(trips // 2, bool))
        loop.terminate()
    print(
        f"  Over the spinning loop: median {relay[0] / floor[0]:.1f} times; p99 {relay[1] - 2 * floor[1]:+.0f} on twice"
    )
    with live.station(SETTINGS, terminals=3):
        alone = show("Beside a healthy line", trip_latencies_us(trips // 2, other=[None]))
        beside = show("Beside a line that has just been faulted", trip_latencies_us(trips // 2, other=AHEAD))
    print(f"  Held up by the other's fault: median {beside[0] - alone[0]:.0f}, p99 {beside[1] - alone[1]:.0f}")


if __name__ == "__main__":
    live.enter_namespace()
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 500)
