"""A station on one end of a veth pair, and its test set on the other, in a network namespace of their own."""

import ctypes
import multiprocessing
import os
import socket
import struct
import subprocess
import sys
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from ied.files import read_line
from logic.line.model import DC_CHANNELS
from process_bus.sv import SvOutput
from sv_ingest.block import Block
from testgen.shipped import CONFIG
from testgen.simulator import Fault, MergingUnit, Simulation, two_terminal
from testgen.stations import Running, running

LINE = CONFIG / "lines/lcc-3500.toml"
RATE_HZ = 96_000
GOOSE, SV = 0x88B8, 0x88BA
_SO_ATTACH_FILTER, _SO_TIMESTAMPNS = 26, 35
SCALES = (0.01, 0.01, 0.001, 0.001)

_CORES = sorted(os.sched_getaffinity(0))
CORE = _CORES[-1]
"""For whatever is measured. Left alone, the kernel would wake it on the core where its sender spins."""

_STATION = f"""
name = "A"
realtime.cpus = [{CORE}]
orders = {{ link = "eth:pb0", appid = 0x0101 }}
storage.records_mb = 50
"""
_TERMINAL = """
[[terminals]]
name = "L{k}"
line = "{line}"
end = "{end}"
sv = {{ link = "eth:pb0", sv_id = "MU{k:02}", rate_hz = {rate_hz}, asdus = {asdus}, channels = {channels} }}
publish = {{ link = "udp:127.0.0.1:10200", appid = {appid} }}
peer = {{ link = "udp:127.0.0.1:10200", appid = {other} }}
{settings}
"""


def enter_namespace() -> None:
    """Runs this program again where it has raw sockets and the pair pb0, pb1."""
    if not os.environ.get("BENCH_NAMESPACE"):
        os.environ.update(BENCH_NAMESPACE="1", PATH=f"{os.environ['PATH']}:/usr/sbin:/sbin", OPENBLAS_NUM_THREADS="1")
        os.execvp("unshare", ["unshare", "-Urn", sys.executable, *sys.orig_argv[1:]])
    for command in ("add pb0 type veth peer name pb1", "set lo up", "set pb0 up", "set pb1 up"):
        subprocess.run(["ip", "link", *command.split()], check=True)
    time.sleep(0.2)
    os.sched_setaffinity(0, _CORES[:-1] or _CORES)


@contextmanager
def station(settings: str = "", terminals: int = 1, rate_hz: int = RATE_HZ, asdus: int = 1) -> Iterator[Running]:
    """Terminals 0 and 1 are the two ends of one line, and so on. A terminal with no partner sends to nobody."""
    common = {"line": LINE, "rate_hz": rate_hz, "asdus": asdus, "settings": settings, "channels": list(DC_CHANNELS)}
    tables = (
        _TERMINAL.format(k=k, end="AB"[k % 2], appid=k + 2, other=(k ^ 1) + 2, **common) for k in range(terminals)
    )
    with TemporaryDirectory() as folder:
        path = Path(folder, "a.toml")
        path.write_text(_STATION + "".join(tables))
        with running(path) as started:
            yield started


@contextmanager
def awake() -> Iterator[None]:
    """Keeps the measured core from sleeping, as `idle=poll` does. A virtual one can take milliseconds to wake."""

    def spin() -> None:
        os.sched_setaffinity(0, [CORE])
        os.sched_setscheduler(0, os.SCHED_IDLE, os.sched_param(0))
        while True:
            pass

    (spinner := multiprocessing.Process(target=spin, daemon=True)).start()
    try:
        yield
    finally:
        spinner.terminate()


def merging_unit(k: int = 0, rate_hz: int = RATE_HZ, asdus: int = 1) -> SvOutput:
    output = SvOutput("eth:pb1", f"MU{k:02}", rate_hz, asdus=asdus, scales=SCALES)
    output.encode(0, np.zeros((asdus, len(SCALES))))  # The first call is slow, and would leave the stream late.
    return output


def simulate(samples: int, *events: Fault, rate_hz: int = RATE_HZ) -> Mapping[str, Block]:
    return Simulation(two_terminal(read_line(LINE)), events, MergingUnit(rate_hz=rate_hz)).advance(samples)


def fading_fault(samples: int, from_ms: float, to_ms: float, rate_hz: int = RATE_HZ) -> dict[str, Block]:
    """At 22 ms, 300 km from A. The line is as healthy afterwards as before, so that the samples can be repeated."""
    fault = Fault(at_ms=22, km=300, conductors="+")
    healthy, faulted = simulate(samples, rate_hz=rate_hz), simulate(samples, fault, rate_hz=rate_hz)
    fade = np.interp(np.arange(samples) * 1e3 / rate_hz, [from_ms, to_ms], [1, 0])[:, None]
    return {e: b._replace(values=b.values + fade * (faulted[e].values - b.values)) for e, b in healthy.items()}


def stream(output: SvOutput, values: np.ndarray, cycles: int, start_ns: int = 0) -> Iterator[tuple[np.ndarray, int]]:
    """Each 10 ms of frames, with the time at which its first is due."""
    start_ns, piece = start_ns or soon_ns(), output.rate_hz // 100
    for k, at in enumerate(range(0, cycles * len(values), piece)):
        yield output.encode(due_ns := start_ns + k * 10**7, values[at % len(values) :][:piece]), due_ns


def soon_ns() -> int:
    return time.time_ns() // 20_000_000 * 20_000_000 + 60_000_000


def send(output: SvOutput, frames: np.ndarray, due_ns: int, each: int, more: np.ndarray | None = None) -> None:
    """`each` frames at a time, when the last of them is due. `more` are another stream's, for the same time."""
    for at in range(0, len(frames), each):
        while (late_ns := time.time_ns() - due_ns - (at + each) * output.asdus * 10**9 // output.rate_hz) < 0:
            pass
        if each == 1 and late_ns > 10**9 // output.rate_hz:  # No merging unit makes up for a stall by sampling faster.
            due_ns += late_ns
        if each == 1:
            output.sender.send(frames[at].tobytes())
        else:
            output.sender.send_many(frames[at : at + each])
        if more is not None and (at + each) % (ratio := len(frames) // len(more)) == 0:
            output.sender.send(more[(at + each) // ratio - 1].tobytes())


def send_together(signals: Sequence[np.ndarray], cycles: int, rate_hz: int, asdus: int, pieces: int) -> Iterator[None]:
    """A stream for each signal, every 10 ms in so many pieces. It sleeps between them, and yields after each 10 ms."""
    with ExitStack() as stack:
        outputs = [stack.enter_context(closing(merging_unit(k, rate_hz, asdus))) for k in range(len(signals))]
        start_ns = soon_ns()
        for batches in zip(
            *(stream(*pair, cycles, start_ns) for pair in zip(outputs, signals, strict=True)), strict=True
        ):
            frames = np.stack([frames for frames, _ in batches], axis=1)
            for k, piece in enumerate(np.array_split(frames.reshape(-1, frames.shape[2]), pieces), 1):
                time.sleep(max(0, batches[0][1] + k * 10**7 // pieces - time.time_ns()) / 1e9)
                outputs[0].sender.send_many(piece)
            yield


def cpu_s(pid: int) -> float:
    return sum(int(thread.read_text().split()[0]) for thread in Path(f"/proc/{pid}/task").glob("*/schedstat")) / 1e9


def memory_mb(station: Running) -> float:
    """Proportional set size of the station's processes, which counts a shared page once."""
    pids = [station.process.pid]
    for pid in pids:
        pids += map(int, Path(f"/proc/{pid}/task/{pid}/children").read_text().split())
    lines = (line for each in pids for line in Path(f"/proc/{each}/smaps_rollup").read_text().splitlines())
    return sum(int(line.split()[1]) for line in lines if line.startswith("Pss:")) / 1024


def tap(interface: str, ether_type: int, mark: int | None = None) -> socket.socket:
    """Hears the frames that arrive, with the kernel's time of each: all, or those whose destination ends in `mark`."""
    listener = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0)
    if mark is not None:
        # Load the octet, compare it, and keep all of the frame or none.
        steps = (0x30, 0, 0, 5), (0x15, 0, 1, mark), (0x06, 0, 0, 2048), (0x06, 0, 0, 0)
        program = ctypes.create_string_buffer(b"".join(struct.pack("HBBI", *step) for step in steps))
        listener.setsockopt(socket.SOL_SOCKET, _SO_ATTACH_FILTER, struct.pack("HP", 4, ctypes.addressof(program)))
    listener.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMPNS, 1)
    listener.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 22)
    listener.bind((interface, ether_type))
    listener.setblocking(False)
    return listener


def heard(listener: socket.socket) -> list[tuple[int, bytes]]:
    frames = []
    while True:
        try:
            frame, extra, _, _ = listener.recvmsg(2048, 64)
        except BlockingIOError:
            return frames
        seconds, nanoseconds = struct.unpack("qq", extra[0][2])
        frames.append((seconds * 10**9 + nanoseconds, frame))
