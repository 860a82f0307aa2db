"""Both ends of several lines in one station, all faulted at once every 4 s: the memory over so many minutes.

The arguments are the minutes, the lines, and the sample rate.
"""

import sys
import time
from threading import Thread

import numpy as np

from benchmarks import live

EVERY_S = 4
PLACES_KM = 300, 3200


def show(minute: int, station: live.Running) -> None:
    terminals = station.get("status")["terminals"]
    locked = [terminal["name"] for terminal in terminals if terminal["poles"]["+"]["state"] == "locked_out"]
    print(f"minute {minute}: {live.memory_mb(station):.1f} MB, {len(locked)} terminals locked out", flush=True)


def main(minutes: int = 30, lines: int = 2, rate_hz: int = live.RATE_HZ) -> None:
    fault, healthy = live.fading_fault(rate_hz // 5, 40, 80, rate_hz), live.simulate(rate_hz // 5, rate_hz=rate_hz)
    signals = [
        np.vstack([healthy[end].values] * (5 * EVERY_S - 2) + [fault[end].values, healthy[end].values])
        for end in "AB" * lines
    ]
    faults, sent_s = minutes * 60 // EVERY_S, []
    with live.station("settings.restart.reclaim_ms = 0", 2 * lines, rate_hz, asdus=8) as station:
        for k, _ in enumerate(live.send_together(signals, faults, rate_hz, 8, pieces=2), 1):
            sent_s.append(time.monotonic() - k / 100)
            if k % 6000 == 0:  # Not on this thread, which would fall behind.
                Thread(target=show, args=(k // 6000, station)).start()
        station.wait_until_idle()
        lost = sum(terminal["sv"]["lost"] for terminal in station.get("status")["terminals"])
        listed, found = station.get("faults")[0]["id"], station.get("faults")
        placed = sum(x["trip"] and min(abs((x["double_ended_km"] or 0) - km) for km in PLACES_KM) < 1 for x in found)
        print(f"{faults} faults on each of {2 * lines} terminals: {listed} listed, {lost} samples lost")
        print(f"The test set was up to {np.ptp(sent_s):.2f} s late")
        print(
            f"Of the last {len(found)}, {placed} tripped and were placed within 1 km; {station.get('status')['load']}"
        )


if __name__ == "__main__":
    live.enter_namespace()
    main(*map(int, sys.argv[1:]))
