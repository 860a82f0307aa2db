"""Both ends of a line in one station, with a passing fault every 4 s: the memory over so many minutes."""

import sys

import numpy as np

from benchmarks import live

EVERY_S = 4


def main(minutes: int) -> None:
    fault, healthy = live.fading_fault(live.RATE_HZ // 5, 40, 80), live.simulate(live.RATE_HZ // 5)
    signals = [
        np.vstack([healthy[end].values] * (5 * EVERY_S - 2) + [fault[end].values, healthy[end].values]) for end in "AB"
    ]
    faults = minutes * 60 // EVERY_S
    with live.station("settings.restart.reclaim_ms = 0", terminals=2, asdus=8) as station:
        for k, _ in enumerate(live.send_together(signals, faults, live.RATE_HZ, 8, pieces=2), 1):
            if k % 6000 == 0:
                print(f"minute {k // 6000}: {live.memory_mb(station):.1f} MB", flush=True)
        station.wait_until_idle()
        lost = sum(terminal["sv"]["lost"] for terminal in station.get("status")["terminals"])
        print(f"{faults} faults: {station.get('faults')[0]['id']} listed at the two ends, {lost} samples lost")


if __name__ == "__main__":
    live.enter_namespace()
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 30)
