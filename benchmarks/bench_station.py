"""A live station on healthy lines: CPU a frame beside two other subscribers, many terminals, memory and start-up."""

import ctypes
import multiprocessing
import os
import sys
import time
from collections.abc import Callable
from contextlib import closing
from typing import Any

from open61850 import sv
from open61850.capture import PacketCapture

from benchmarks import live
from tests import libiec61850

PEER_S = SCALE_S = 3


def one_stream(pid: int, seconds: int) -> float:
    """96,000 frames a second, four at a time. Gives the CPU that the process spent."""
    values = live.simulate(live.RATE_HZ)["A"].values
    with closing(live.merging_unit()) as output:
        before_s = live.cpu_s(pid)
        for frames, due_ns in live.stream(output, values, seconds):
            live.send(output, frames, due_ns, 4)
        return live.cpu_s(pid) - before_s


def taken(station: live.Running) -> str:
    station.wait_until_idle()
    streams = [terminal["sv"] for terminal in station.get("status")["terminals"]]
    return f"{sum(s['samples'] for s in streams):,} samples taken, {sum(s['lost'] for s in streams)} lost"


def ours(seconds: int) -> None:
    with live.station() as station:
        cpu_s = one_stream(station.get("status")["protection_pid"], seconds)
        print(f"{seconds * live.RATE_HZ:,} frames in {seconds} s: {taken(station)}; {live.memory_mb(station):.0f} MB")
        print(f"  Protection process: {cpu_s / seconds / live.RATE_HZ * 1e6:.2f} µs of CPU a frame")


def with_libiec61850(count: Any) -> None:
    read = libiec61850.library().SVSubscriber_ASDU_getINT32
    read.argtypes = ctypes.c_void_p, ctypes.c_int

    @ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_void_p)
    def take(_subscriber: int, _parameter: int, asdu: int) -> None:
        read(asdu, 0), read(asdu, 8), read(asdu, 16), read(asdu, 24)
        count.value += 1

    receiver, subscriber = libiec61850.new("SVReceiver_create"), libiec61850.new("SVSubscriber_create", None, 0x4000)
    libiec61850.call("SVSubscriber_setListener", subscriber, take, None)
    libiec61850.call("SVReceiver_setInterfaceId", receiver, "pb0")
    libiec61850.call("SVReceiver_addSubscriber", receiver, subscriber)
    libiec61850.call("SVReceiver_start", receiver)
    time.sleep(60)


def with_open61850(count: Any) -> None:
    with PacketCapture("pb0") as capture:
        while True:
            if (frame := capture.recv()) and (decoded := sv.decode_sv_frame(frame.data)):
                sv.decode_int32_samples(decoded[1].asdus[0].sample)
                count.value += 1


def peer(subscribe: Callable[[Any], None]) -> None:
    count = multiprocessing.RawValue("q")
    (process := multiprocessing.Process(target=subscribe, args=(count,), daemon=True)).start()
    os.sched_setaffinity(process.pid or 0, [live.CORE])
    time.sleep(0.5)
    cpu_s, frames = one_stream(process.pid or 0, PEER_S), count.value
    process.terminate()
    name, share = subscribe.__name__.removeprefix("with_"), frames / PEER_S / live.RATE_HZ
    print(f"  {name}, only reading the values: {cpu_s / frames * 1e6:.2f} µs a frame, for {share:.0%} of the frames")


def many(terminals: int, rate_hz: int, asdus: int) -> None:
    blocks = live.simulate(rate_hz // 5, rate_hz=rate_hz)
    signals, began_s = [blocks["AB"[k % 2]].values for k in range(terminals)], time.monotonic()
    with live.station("", terminals, rate_hz, asdus) as station:
        ready_s, pid = time.monotonic() - began_s, station.get("status")["protection_pid"]
        before_s = live.cpu_s(pid)
        list(live.send_together(signals, 5 * SCALE_S, rate_hz, asdus, pieces=20))
        share, memory_mb = (live.cpu_s(pid) - before_s) / SCALE_S, live.memory_mb(station)
        print(f"{terminals} at {rate_hz:,} Hz, {asdus} ASDUs: {share:.0%} of a core, {taken(station)}", end="")
        print(f"; {memory_mb:.0f} MB; receiving and serving {ready_s:.1f} s after the start")


if __name__ == "__main__":
    live.enter_namespace()
    ours(int(sys.argv[1]) if len(sys.argv) > 1 else 60)
    peer(with_libiec61850)
    peer(with_open61850)
    for count in 1, 4, 8, 16:
        many(count, live.RATE_HZ, 8)
    many(1, 1_000_000, 16)
