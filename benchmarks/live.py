"""A station on one end of a veth pair, and its test set on the other, in a network namespace of their own."""

import os
import socket
import struct
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from testgen.shipped import CONFIG
from testgen.stations import Running, running

LINE = CONFIG / "lines/lcc-3500.toml"
RATE_HZ = 96_000
GOOSE, SV = 0x88B8, 0x88BA
_SO_TIMESTAMPNS = 35

_STATION = """
name = "A"
orders = {{ link = "eth:pb0", appid = 0x0101 }}
[[terminals]]
name = "L1"
line = "{line}"
end = "A"
sv = {{ link = "eth:pb0", sv_id = "A_MU01", rate_hz = {rate_hz}, channels = ["VP", "VN", "IP", "IN"] }}
publish = {{ link = "eth:pb0", appid = 1 }}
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


@contextmanager
def station(settings: str = "") -> Iterator[Running]:
    with TemporaryDirectory() as folder:
        path = Path(folder, "a.toml")
        path.write_text(_STATION.format(line=LINE, rate_hz=RATE_HZ, settings=settings))
        with running(path) as started:
            yield started


def cpu_s(pid: int) -> float:
    return int(Path(f"/proc/{pid}/schedstat").read_text().split()[0]) / 1e9


def memory_mb(station: Running) -> float:
    """Proportional set size of the station's processes, which counts a shared page once."""
    pid = station.process.pid
    pids = [pid, *Path(f"/proc/{pid}/task/{pid}/children").read_text().split()]
    lines = (line for each in pids for line in Path(f"/proc/{each}/smaps_rollup").read_text().splitlines())
    return sum(int(line.split()[1]) for line in lines if line.startswith("Pss:")) / 1024


def tap(interface: str, ether_type: int) -> socket.socket:
    """Hears the frames that arrive on an interface, with the kernel's time of each."""
    listener = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0)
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
