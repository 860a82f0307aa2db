"""Trip latency with the API idle and with it saturated, in alternate rounds so that both meet the same noise."""

import multiprocessing
import os
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from http.client import HTTPConnection
from typing import Any

import numpy as np

from benchmarks import live
from benchmarks.bench_latency import SETTINGS, trip_latencies_us
from ied.commands.admin import create_token

ROUTES = ("/api/v1/status", "/api/v1/faults", "/api/v1/events", "/api/v1/settings", "/metrics")
CLIENTS = 4
MOST_REQUESTS = 100_000
TRIPS = 25


def ask(address: tuple[str, int], stop: Any, answered: Any) -> None:
    """Stands for clients on other hosts, so it gives way to the station."""
    os.nice(10)

    def client(_: int) -> None:
        with closing(HTTPConnection(*address, timeout=60)) as connection:
            for k in range(MOST_REQUESTS):
                if stop.is_set():
                    return
                connection.request("GET", ROUTES[k % len(ROUTES)])
                answer = connection.getresponse()
                answer.read()
                with answered.get_lock():
                    answered.value += answer.status == 200

    with ThreadPoolExecutor(CLIENTS) as pool:
        list(pool.map(client, range(CLIENTS)))


def one_round(station: live.Running, token: str) -> list[float]:
    with suppress(RuntimeError):  # A stall of the host in the last round may have locked the pole out.
        station.request("POST", "commands", {"command": "reset_lockout"}, token)
    return trip_latencies_us(TRIPS)


def main(rounds: int) -> None:
    found: dict[str, list[list[float]]] = {"idle": [], "loaded": []}
    answered, loaded_s = multiprocessing.Value("q"), 0.0
    with live.station(f"{SETTINGS}\n[api]\nrequests_per_s = 100000") as station:
        token = create_token(station.path, "benchmark", "operator")
        for _ in range(rounds):
            found["idle"].append(one_round(station, token))
            stop = multiprocessing.Event()
            clients = multiprocessing.Process(target=ask, args=(station.address, stop, answered), daemon=True)
            began_s = time.monotonic()
            clients.start()
            found["loaded"].append(one_round(station, token))
            stop.set()
            clients.join()
            loaded_s += time.monotonic() - began_s
    print(f"Deciding frame to trip GOOSE, µs. The load was {answered.value / loaded_s:.0f} answers a second.")
    for name, each in found.items():
        medians = [np.median(one) for one in each]
        median, p90, worst = np.percentile(np.concatenate(each), [50, 90, 100])
        print(f"  API {name:<7} {sum(map(len, each))} trips: median {median:.0f} ", end="")
        print(f"(rounds {min(medians):.0f} to {max(medians):.0f}), p90 {p90:.0f}, worst {worst:.0f}")
    print(f"Load average of the host: {os.getloadavg()[0]:.1f}")


if __name__ == "__main__":
    live.enter_namespace()
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 10)
