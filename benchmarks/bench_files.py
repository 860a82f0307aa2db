"""Time and memory to read each kind of file, at a usual size and at ten times that."""

import struct
import time
import tracemalloc
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from logic.line.model import DC_CHANNELS
from process_bus import ber
from process_bus.frame import EthernetEnvelope, Protocol
from process_bus.pcap import Packet, write_pcap
from process_bus.sv import sample_time_ns
from sv_ingest.block import Block
from sv_ingest.formats import read_record
from sv_ingest.records.comtrade_writer import write_comtrade

RATE_HZ = 96_000
SIZES = 19_200, 192_000


def binary(folder: Path, block: Block) -> Path:
    write_comtrade(folder / "r.cfg", block, DC_CHANNELS, RATE_HZ, "A", 50)
    return folder / "r.cfg"


def text(folder: Path, block: Block) -> Path:
    cfg = binary(folder, block)
    cfg.write_text(cfg.read_text().replace("BINARY32", "ASCII"))
    numbers = np.arange(1, len(block.values) + 1)
    np.savetxt(folder / "r.dat", np.c_[numbers, block.time_ns - block.time_ns[0], block.values], "%d", ",")
    return cfg


def table(folder: Path, block: Block, cell: str = "%.9g") -> Path:
    rows = np.c_[(block.time_ns - block.time_ns[0]) / 1e9, block.values]
    np.savetxt(folder / "r.csv", rows, cell, ",", header="t,VP [V],VN [V],IP [A],IN [A]", comments="")
    return folder / "r.csv"


def untidy_table(folder: Path, block: Block) -> Path:
    """Fortran's exponents, like a blank cell or a footer, have it read cell by cell."""
    return table(folder, block, "%.9fD0")


def capture(folder: Path, block: Block) -> Path:
    envelope = EthernetEnvelope(Protocol.SV, 0x4000, bytes(6), None, None, 4)

    def frame(k: int) -> bytes:
        data = struct.pack(">" + "i4x" * 4, *block.values[k].astype(int))
        asdu = ber.element(0x30, ber.element(0x80, b"MU") + ber.integer(0x82, k % RATE_HZ) + ber.element(0x87, data))
        return envelope.wrap(ber.element(0x60, ber.integer(0x80, 1) + ber.element(0xA2, asdu)))

    write_pcap(folder / "r.pcap", (Packet(time_ns, frame(k)) for k, time_ns in enumerate(block.time_ns.tolist())))
    return folder / "r.pcap"


def cost(write: Callable[[Path, Block], Path], samples: int) -> tuple[float, float]:
    """Milliseconds of CPU at best of three, and peak MiB, from the file to a block."""
    time_ns, good = sample_time_ns(1_790_000_000 * RATE_HZ + np.arange(samples), RATE_HZ), np.ones(samples, bool)
    values = np.random.default_rng(0).normal([5e5, -5e5, 2e3, -2e3], 50, (samples, 4))
    with TemporaryDirectory() as folder:
        path, runs_s = write(Path(folder), Block(time_ns, values, good, good)), []
        for _ in range(3):
            began_s = time.process_time()
            assert read_record(path).block(DC_CHANNELS).valid.sum() == samples
            runs_s.append(time.process_time() - began_s)
        tracemalloc.start()
        read_record(path).block(DC_CHANNELS)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    return 1e3 * min(runs_s), peak / 2**20


if __name__ == "__main__":
    kinds = {"COMTRADE, binary": binary, "COMTRADE, ASCII": text, "CSV": table, "CSV, untidy": untidy_table}
    for name, write in (kinds | {"Capture": capture}).items():
        (ms, mib), (large_ms, large_mib) = (cost(write, samples) for samples in SIZES)
        print(
            f"{name}, 0.2 s and 2 s at 96 kHz: {ms:.1f} and {large_ms:.0f} ms (×{large_ms / ms:.1f}), "
            f"{mib:.1f} and {large_mib:.0f} MiB (×{large_mib / mib:.1f})"
        )
