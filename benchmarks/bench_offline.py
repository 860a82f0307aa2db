"""The engine alone, a warm `ied analyze`, and a study, each on one core."""

import itertools
import statistics
import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks.live import LINE, RATE_HZ, simulate
from ied.files import read_line
from ied.offline.relays import LineRelays, channel_delay_ns
from logic.relay import Relay
from logic.settings import derive
from testgen.shipped import CONFIG
from testgen.simulator import Fault, Simulation, two_terminal


def timed(command: str, *arguments: object) -> float:
    began_s = time.perf_counter()
    subprocess.run([Path(sys.executable).parent / command, *map(str, arguments)], check=True, capture_output=True)
    return time.perf_counter() - began_s


def engine() -> None:
    line = read_line(LINE)
    block = simulate(10 * RATE_HZ)["A"]
    speeds = []
    for _ in range(9):
        relay = Relay(line, "A", RATE_HZ, derive(line, "A", RATE_HZ), lambda event: None)
        began_s = time.thread_time()
        relay.feed(*block)
        speeds.append(10 / (time.thread_time() - began_s))
    print(
        "Engine alone, 96 kHz, no event: {:.0f} times real time ({:.0f} to {:.0f})".format(
            *np.percentile(speeds, [50, 0, 100])
        )
    )


def after_a_fault(name: str, conductors: str) -> None:
    """One thread serves every terminal, so the longest piece of one's work is what another's trip can wait for."""
    line = read_line(CONFIG / f"lines/{name}.toml")
    fault = Fault(at_ms=62, km=0.4 * line.length_km, conductors=conductors)
    blocks = Simulation(two_terminal(line), [fault]).advance(RATE_HZ // 4)
    rounds = []
    for _ in range(9):
        pair = LineRelays(line, {end: (RATE_HZ, derive(line, end, RATE_HZ)) for end in blocks}, channel_delay_ns(line))
        rounds.append(took_ms := [])
        for at, (end, block) in itertools.product(range(0, RATE_HZ // 4, 24), blocks.items()):
            piece, began_s = block.cut(at, at + 24), time.thread_time()
            pair.feed({end: piece})
            took_ms.append((time.thread_time() - began_s) * 1e3)
    longest_ms = np.median(rounds, axis=0).max()
    print(f"Longest work on 0.25 ms of samples after a fault, {name}, {conductors}: {longest_ms:.2f} ms")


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
    for case in ("lcc-3500", "+"), ("vsc-cable", "+"), ("ac-200", "a"), ("ac-200", "abc"):
        after_a_fault(*case)
    commands()
