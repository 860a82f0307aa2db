"""Speed of the simulator on one core. Exits 1 if the bipole at 96 kHz runs less than 3 times faster than real time."""

import os
import statistics
import sys
import time
from collections.abc import Callable
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from testgen.simulator import Fault, MergingUnit, Network, Simulation, read_network

CONFIG = Path(__file__).parent.parent / "config"
LEAST_SPEED = 3


def median_s(work: Callable[[int], object], runs: int) -> float:
    """CPU time, after one run that compiles the solver and fits the line."""
    times = []
    for run in range(runs + 1):
        start = time.process_time()
        work(run)
        times.append(time.process_time() - start)
    return statistics.median(times[1:])


def faulted(network: Network, share: float = 0.4, rate_hz: int = 96_000) -> Simulation:
    link = network.links[0]
    conductors = "a" if link.line.system == "ac" else "+"
    fault = Fault(link=link.name, km=share * link.line.length_km, conductors=conductors, ohm=10, lasting=False)
    return Simulation(network, [fault], MergingUnit(rate_hz=rate_hz))


def speed(network: Network, block_ms: float, rate_hz: int = 96_000) -> float:
    """Simulated over CPU time, for half a second with the set-up, a fault, a trip and a reclose."""

    def work(_: int) -> None:
        simulation = faulted(network, rate_hz=rate_hz)
        for span_ms, order in (50, "trip"), (150, "reclose"), (300, None):
            for _ in range(round(span_ms / block_ms)):
                simulation.advance(round(block_ms * rate_hz / 1e3))
            for terminal in network.terminals[:2] if order else ():
                simulation.order(terminal.name, str(order), ())

    return 0.5 / median_s(work, 5)


def main() -> int:
    bipole = read_network(CONFIG / "lines" / "lcc-3500.toml")
    headline = speed(bipole, 50)
    rows = [("lcc-3500, 96 kHz", headline)]
    rows += [(f"  in calls of {ms} ms", speed(bipole, ms)) for ms in (1, 0.25)]
    rows += [(f"lcc-3500, {khz} kHz", speed(bipole, 50, khz * 1000)) for khz in (10, 1000)]
    for file in "lines/vsc-cable", "lines/ac-200", "networks/four-terminal":
        rows.append((f"{Path(file).name}, 96 kHz", speed(read_network(CONFIG / f"{file}.toml"), 50)))
    for name, times in rows:
        print(f"{name:28} {times:5.1f} × real time")
    set_up_s = median_s(lambda run: faulted(bipole, (run + 1) / 32), 30)
    case_s = median_s(lambda run: faulted(bipole, (run + 1) / 32).advance(80 * 96), 30)
    print(f"{'set-up of a new position':28} {set_up_s * 1e3:5.1f} ms")
    print(f"{'cases of 80 ms':28} {1 / case_s:5.1f} a second")
    if slow := headline < LEAST_SPEED:
        print(f"error: the first figure should be {LEAST_SPEED} or more", file=sys.stderr)
    return int(slow)


if __name__ == "__main__":
    sys.exit(main())
