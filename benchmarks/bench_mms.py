"""The MMS server under updates and clients: cost, memory, and the time that it takes to stop. Also signing's cost."""

import socket
import threading
import time
import timeit
from contextlib import ExitStack, closing
from pathlib import Path
from tempfile import TemporaryDirectory

from open61850 import mms
from open61850.mms import rcb

from benchmarks.live import LINE
from ied.config.station import read_bays, read_station
from ied.mms.server import Server
from ied.model.station import build
from process_bus.frame import Protocol, SessionEnvelope
from process_bus.signing import Key, Keyring, Signer, Verifier
from process_bus.values import Quality, UtcTime
from testgen.stations import free_ports, write_stations

UPDATES, STOPS = 100_000, 100


def resident_kb() -> int:
    return int(Path("/proc/self/statm").read_text().split()[1]) * 4


def started(folder: Path) -> tuple[Server, int]:
    station = read_station(path := write_stations(folder, LINE)[0])
    server = Server(build(station, read_bays(path, station), {"L1": ["wavefront"]}), folder)
    (port,) = free_ports(1, socket.SOCK_STREAM)
    server.listen("127.0.0.1", port)
    return server, port


def served(server: Server, work) -> None:
    """Serves while a client works in another thread."""
    (thread := threading.Thread(target=work)).start()
    while thread.is_alive():
        server.step(1)


def subscribe(stack: ExitStack, port: int, take) -> None:
    client = stack.enter_context(closing(mms.MmsClient.connect("127.0.0.1", port, on_information_report=take)))
    for block in "BR$brcbEvents01", "RP$urcbEvents01":
        rcb.enable(client, mms.to_object_name(f"ALINE1/LLN0${block}"))


def updates(folder: Path) -> None:
    """Each changes a value of every type, and causes two reports. A client comes and goes every 500."""
    (server, port), sizes_kb, reports = started(folder), [], [0]
    with ExitStack() as stack:
        served(server, lambda: subscribe(stack, port, lambda _: reports.__setitem__(0, reports[0] + 1)))
        began_s = time.thread_time()
        for k in range(UPDATES + 10_001):
            changes = {
                "PTRC1.Tr.t": UtcTime(time.time_ns()),
                "PTRC1.Tr.q": Quality.TEST if k // 5 % 3 else Quality.GOOD,
                "PTRC1.Tr.general": bool(k // 5 % 2),
                "MMDC1.Vol.mag.f": float(k),
                "RDRE1.FltNum.stVal": k,
                "LTMS1.TmSrc.stVal": "x" * (k % 200),
                "PeerPTWX1.Front1.seconds": k,
                "PeerPTWX1.Front1.incident1": bytes(k % 65),
            }
            server.update((f"LINE1/{name}", value) for name, value in changes.items())
            server.step(0)
            if k % 500 == 0:
                served(server, lambda: mms.MmsClient.connect("127.0.0.1", port).close())
            if k % 10_000 == 0 and k:  # The first 10,000 fill the report buffers.
                sizes_kb.append(resident_kb())
        cpu_us = (time.thread_time() - began_s) / k * 1e6
    server.close()
    print(f"{UPDATES} updates of 8 attributes, {reports[0]} reports received: {cpu_us:.0f} µs of CPU each")
    print(f"growth of resident memory at each 10,000, kB: {[size - sizes_kb[0] for size in sizes_kb[1:]]}")


def stops(folder: Path) -> None:
    """Each time with a client that has reports on, one that says nothing, and one that stops within a packet."""
    worst_ms, sizes_kb = 0.0, []
    for _ in range(STOPS):
        server, port = started(folder)
        with ExitStack() as stack:
            for octets in b"", b"\x03\x00\x7f":
                stack.enter_context(socket.create_connection(("127.0.0.1", port))).sendall(octets)
                server.step(1)
            served(server, lambda s=stack, p=port: subscribe(s, p, lambda _: None))
            began_s = time.perf_counter()
            server.close()
            worst_ms = max(worst_ms, (time.perf_counter() - began_s) * 1e3)
        sizes_kb.append(resident_kb())
    print(
        f"{STOPS} stops with three clients: {worst_ms:.0f} ms at worst, {sizes_kb[-1] - sizes_kb[9]} kB since the 10th"
    )


def signing() -> None:
    keyring, frame = Keyring([Key(1, bytes(32))]), SessionEnvelope(Protocol.GOOSE, 1).wrap(bytes(600))
    signer, verifier = Signer(keyring), Verifier(keyring, 0)
    runs_s = timeit.repeat(lambda: verifier.refusal(signer.sign(frame, 1), 1), number=1000, timer=time.thread_time)
    print(f"signing and checking a message of 600 octets: {min(runs_s) * 1e3:.1f} µs")


if __name__ == "__main__":
    with TemporaryDirectory() as name:
        updates(Path(name))
        stops(Path(name))
    signing()
