"""One stream of 96,000 one-ASDU frames a second into a live station: loss, CPU, memory and trip latency."""

import sys
import time
from collections.abc import Iterator
from contextlib import closing

import numpy as np

from benchmarks import live
from ied.files import read_line
from ied.offline import LineRelays
from logic.events import Order
from logic.settings import derive
from process_bus.sv import SvOutput, sample_index
from sv_ingest.block import Block
from testgen.simulator import Fault, Simulation, two_terminal

SCALES = (0.01, 0.01, 0.001, 0.001)
# Short waits, so that the pole is back in service for the next fault.
QUICK = {
    "front": {"settle_ms": 5, "memory_ms": 1},
    "restart": {"deionisation_ms": 20, "steady_ms": 2, "reclaim_ms": 0},
}
CYCLE = 7680


def stream(output: SvOutput, values: np.ndarray, cycles: int) -> Iterator[tuple[np.ndarray, int]]:
    """Each 10 ms of frames, with the time at which its first is due."""
    first = sample_index(time.time_ns() // 20_000_000 * 20_000_000 + 60_000_000, live.RATE_HZ)
    for at in range(0, cycles * len(values), 960):
        due_ns = (first + at) * 10**9 // live.RATE_HZ
        yield output.encode(due_ns, values[at % len(values) :][:960]), due_ns


def send(output: SvOutput, frames: np.ndarray, due_ns: int, each: int) -> None:
    """`each` frames at a time, when the last of them is due."""
    for at in range(0, len(frames), each):
        while time.time_ns() < due_ns + (at + each) * 10**9 // live.RATE_HZ:
            pass
        output.sender.send_many(frames[at : at + each])


def steady(seconds: int) -> None:
    values = Simulation(two_terminal(read_line(live.LINE))).advance(live.RATE_HZ)["A"].values
    with live.station() as station, closing(SvOutput("eth:pb1", "A_MU01", live.RATE_HZ, scales=SCALES)) as output:
        pid = station.get("status")["protection_pid"]
        before_s = live.cpu_s(pid)
        for frames, due_ns in stream(output, values, seconds):
            send(output, frames, due_ns, 4)
        cpu_s, armed = live.cpu_s(pid) - before_s, station.get("status")["terminals"][0]["armed"]
        time.sleep(0.3)
        sv, sent = station.get("status")["terminals"][0]["sv"], seconds * live.RATE_HZ
        print(f"{sent:,} frames in {seconds} s: {sv['samples']:,} taken, {sv['lost']} lost, armed: {armed}")
        print(f"Protection process: {cpu_s / sent * 1e6:.2f} µs of CPU a frame, {cpu_s / seconds:.0%} of a core")
        print(f"Station: {live.memory_mb(station):.0f} MB")


def one_fault() -> tuple[np.ndarray, int]:
    """A cycle of samples in which a fault comes and fades, and the sample that trips."""
    line = read_line(live.LINE)
    healthy, faulted = (
        Simulation(two_terminal(line), events).advance(CYCLE)["A"]
        for events in ([], [Fault(at_ms=22, km=300, conductors="+")])
    )
    fade = np.interp(np.arange(CYCLE) / 96, [26, 40], [1, 0])[:, None]
    values = healthy.values + fade * (faulted.values - healthy.values)
    relays = LineRelays(line, {"A": (live.RATE_HZ, derive(line, "A", live.RATE_HZ, QUICK))}, None)
    relays.feed({"A": Block(healthy.time_ns, values, healthy.valid, healthy.synced)})
    trip = next(event for event in relays.events["A"] if isinstance(event, Order))
    return values, int(np.searchsorted(healthy.time_ns, trip.time_ns))


def trip_latencies_us(station: live.Running, trips: int) -> list[float]:
    values, deciding = one_fault()
    piece, at = divmod(deciding, 960)
    sent_ns, states = [], {}
    output = SvOutput("eth:pb1", "A_MU01", live.RATE_HZ, scales=SCALES)
    with closing(output), live.tap("pb1", live.GOOSE) as orders:
        for k, (frames, due_ns) in enumerate(stream(output, values, trips)):
            if k % (CYCLE // 960) != piece:
                send(output, frames, due_ns, 4)
                # A state's first frame is told from its repeats by its data set, which ends the frame.
                for time_ns, frame in live.heard(orders):
                    if frame[14:16] == b"\x01\x01" and frame[-52:] != states.get("last"):
                        states["last"] = frame[-52:]
                        states[time_ns] = frame[-50]
                continue
            send(output, frames[:at], due_ns, 1)
            while time.time_ns() < due_ns + (at + 1) * 10**9 // live.RATE_HZ:
                pass
            # Read before the frame is handed to the kernel, so the figure errs on the slow side.
            sent_ns.append(time.time_ns())
            send(output, frames[at:], due_ns + at * 10**9 // live.RATE_HZ, 1)
    tripped_ns = np.array([time_ns for time_ns, trip in states.items() if trip == 1])
    if len(tripped_ns) != trips:
        print(f"{len(tripped_ns)} trips for {trips} faults: {station.get('status')['terminals'][0]['sv']}")
    return [(ns - min(sent_ns, key=lambda sent: abs(sent - ns))) / 1e3 for ns in tripped_ns]


def latency(trips: int) -> None:
    settings = "\n".join(f"settings.{group}.{k} = {v}" for group, table in QUICK.items() for k, v in table.items())
    with live.station(settings) as station:
        found = trip_latencies_us(station, trips)
    least, median, p99, worst = np.percentile(found, [0, 50, 99, 100])
    print(f"Deciding frame to trip GOOSE, {len(found)} trips, µs: ", end="")
    print(f"least {least:.0f}, median {median:.0f}, p99 {p99:.0f}, worst {worst:.0f}")


if __name__ == "__main__":
    live.enter_namespace()
    seconds = int(sys.argv[1]) if len(sys.argv) > 1 else 60
    steady(seconds)
    latency(5 * seconds)
