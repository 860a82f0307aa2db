"""The engine alone, and a warm `ied analyze`. With RELEASE set to another checkout, its engine is timed in turn."""

import os
import pickle
import statistics
import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

from ied.files import read_line
from logic.relay import Relay
from logic.settings import derive
from testgen.shipped import CONFIG
from testgen.simulator import Simulation, two_terminal

HERE, RATE_HZ, SECONDS, ROUNDS = Path(__file__).resolve().parents[1], 96_000, 3, 3
LINE = CONFIG / "lines/lcc-3500.toml"


def timed(command: str, *arguments: object) -> float:
    began_s = time.perf_counter()
    subprocess.run([Path(sys.executable).parent / command, *map(str, arguments)], check=True, capture_output=True)
    return time.perf_counter() - began_s


def times_real_time(line_file: Path, samples_file: Path) -> float:
    """Of the checkout that this process imports. The best of several runs, since a shared host's speed varies."""
    line, samples, took_s = read_line(line_file), pickle.loads(samples_file.read_bytes()), []
    for _ in range(5):
        relay = Relay(line, "A", RATE_HZ, derive(line, "A", RATE_HZ), lambda event: None)
        began_s = time.thread_time()
        relay.feed(*samples)
        took_s.append(time.thread_time() - began_s)
    return SECONDS / min(took_s)


def engine(name: str, checkouts: list[Path]) -> None:
    line_file = checkouts[-1] / f"config/lines/{name}.toml"
    with TemporaryDirectory() as folder:
        block = Simulation(two_terminal(read_line(line_file)), []).advance(SECONDS * RATE_HZ)["A"]
        (samples_file := Path(folder, "samples")).write_bytes(pickle.dumps(tuple(block)))
        command = [sys.executable, __file__, line_file, samples_file]
        rounds = [
            [float(subprocess.check_output(command, env=os.environ | {"PYTHONPATH": str(code)})) for code in checkouts]
            for _ in range(ROUNDS)
        ]
    ours, *theirs = map(max, zip(*rounds, strict=True))
    beside = f"; {checkouts[-1].name} {theirs[0]:.0f}; ratio {ours / theirs[0]:.2f}" if theirs else ""
    print(f"Engine alone, {name} at 96 kHz, no event: {ours:.0f} times real time{beside}")


def commands() -> None:
    with TemporaryDirectory() as folder:
        timed("ied-testgen", "simulate", LINE, "--fault-km", 853.24, "--out", folder)
        runs = [timed("ied", "analyze", LINE, "--a", f"{folder}/A.cfg", "--b", f"{folder}/B.cfg") for _ in range(6)]
        print(f"ied analyze, two records, warm: {statistics.median(runs[1:]):.2f} s")


if __name__ == "__main__":
    if sys.argv[1:]:
        print(times_real_time(*map(Path, sys.argv[1:])))
    else:
        release = [Path(os.environ["RELEASE"]).resolve()] if os.environ.get("RELEASE") else []
        for each in "lcc-3500", "vsc-cable", "ac-200":
            engine(each, [HERE, *release])
        commands()
