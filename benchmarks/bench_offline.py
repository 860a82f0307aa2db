"""The engine alone, a warm `ied analyze`, and a study, each on one core."""

import statistics
import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.live import LINE, RATE_HZ
from ied.files import read_line
from logic.relay import Relay
from logic.settings import derive
from testgen.shipped import CONFIG
from testgen.simulator import Simulation, two_terminal


def timed(command: str, *arguments: object) -> float:
    began_s = time.perf_counter()
    subprocess.run([Path(sys.executable).parent / command, *map(str, arguments)], check=True, capture_output=True)
    return time.perf_counter() - began_s


def engine() -> None:
    line = read_line(LINE)
    block = Simulation(two_terminal(line)).advance(10 * RATE_HZ)["A"]
    relay = Relay(line, "A", RATE_HZ, derive(line, "A", RATE_HZ), lambda event: None)
    began_s = time.perf_counter()
    relay.feed(*block)
    print(f"Engine alone, 96 kHz, no event: {10 / (time.perf_counter() - began_s):.0f} times real time")


def commands() -> None:
    with TemporaryDirectory() as folder:
        timed("ied-testgen", "simulate", LINE, "--fault-km", 853.24, "--out", folder)
        runs = [timed("ied", "analyze", LINE, "--a", f"{folder}/A.cfg", "--b", f"{folder}/B.cfg") for _ in range(6)]
        print(f"ied analyze, two records, warm: {statistics.median(runs[1:]):.2f} s")
        study = CONFIG / "studies/lcc-security.toml"
        took_s = timed("ied-testgen", "study", study, "--faults", 100, "--others", 200, "--workers", 1, "--out", folder)
        print(f"Study, start-up and report included: {300 / took_s:.1f} cases a second a core")


if __name__ == "__main__":
    engine()
    commands()
