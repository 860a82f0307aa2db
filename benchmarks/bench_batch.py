"""Time for `ied analyze` on a folder of runs in PSCAD's own format, with both ends in each."""

import resource
import shutil
import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from logic.line.model import DC_CHANNELS
from testgen.shipped import CONFIG
from testgen.simulator import Fault, MergingUnit, Simulation, read_network

LINE = CONFIG / "lines/lcc-900.toml"
RATE_HZ, SAMPLES, PLACES = 100_000, 6000, 20
NAMES = [f"{name}{end}" for end in (1, 2) for name in DC_CHANNELS]


def write_runs(folder: Path, count: int) -> None:
    """Faults at a few places, copied until there are enough."""
    labels = "".join(
        f'PGB({k}) Output Desc="{name}" Group="Main" Max=2.0 Min=-2.0 Units="k{"V" if name[0] == "V" else "A"}"\n'
        for k, name in enumerate(NAMES, 1)
    )
    for run in range(count):
        (folder / f"line_r{run:05d}.inf").write_text(labels)
        out = folder / f"line_r{run:05d}_01.out"
        if run >= PLACES:
            shutil.copy(folder / f"line_r{run % PLACES:05d}_01.out", out)
            continue
        fault = Fault(at_ms=20, km=20 + 45 * run, conductors="+-"[run % 2], ohm=10 * run)
        blocks = Simulation(read_network(LINE), [fault], MergingUnit(rate_hz=RATE_HZ)).advance(SAMPLES)
        columns = np.arange(SAMPLES) / RATE_HZ, blocks["A"].values / 1e3, blocks["B"].values / 1e3
        np.savetxt(out, np.column_stack(columns), "%20.12g", header=" ", comments="")


def main() -> None:
    maps = [f"--map={end}:{name}={name}{k}" for k, end in enumerate("AB", 1) for name in DC_CHANNELS]
    for count in (100, 1000):
        with TemporaryDirectory() as runs, TemporaryDirectory() as out:
            write_runs(Path(runs), count)
            before, began_s = resource.getrusage(resource.RUSAGE_CHILDREN), time.perf_counter()
            command = [sys.executable, "-m", "ied", "analyze", str(LINE), runs, "--out", out, *maps]
            said = subprocess.run(command, check=True, capture_output=True, text=True).stdout
            took_s, used = time.perf_counter() - began_s, resource.getrusage(resource.RUSAGE_CHILDREN)
            cpu_s = used.ru_utime + used.ru_stime - before.ru_utime - before.ru_stime
            print(f"{took_s:.0f} s, {cpu_s:.0f} s of CPU, {used.ru_maxrss >> 10} MiB a process.", said.splitlines()[-2])


if __name__ == "__main__":
    main()
