"""Runs the compose file under podman, and fails unless both stations clear and locate the test generator's fault."""

import json
import subprocess
import time
import tomllib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import httpx

HERE = Path(__file__).parent
PROJECT = "hvdc-ied-check"
COMPOSE = ("podman-compose", "--in-pod", "false", "--project-name", PROJECT, "--file", str(HERE / "compose.yaml"))
FAULT = tomllib.loads((HERE / "events.toml").read_text())["events"][0]
ENDS = {"a": (8081, FAULT["km"]), "b": (8082, 3500 - FAULT["km"])}
NET_RAW = 1 << 13


def run(*words: str) -> str:
    done = subprocess.run(words, capture_output=True, text=True, timeout=300)
    if done.returncode:
        raise SystemExit(f"error: {' '.join(words)}:\n{done.stdout}{done.stderr}")
    return done.stdout


def inside(service: str, *words: str) -> str:
    return run("podman", "exec", f"{PROJECT}_{service}_1", *words)


def expect(what: str, holds: Callable[[], Any], within_s: float = 0) -> None:
    deadline_s = time.monotonic() + within_s
    while not holds():
        if time.monotonic() > deadline_s:
            raise SystemExit(f"FAILED: {what}\n{run(*COMPOSE, 'logs')}")
        time.sleep(0.5)
    print(f"ok: {what}", flush=True)


def check_station(end: str, port: int, truth_km: float) -> None:
    service, base = f"station-{end}", f"http://127.0.0.1:{port}/api/v1"
    probe = ("podman", "healthcheck", "run", f"{PROJECT}_{service}_1")
    expect(f"{service} is healthy", lambda: not subprocess.run(probe, capture_output=True).returncode, 60)
    expect("it refuses to be read with no token", lambda: httpx.get(f"{base}/status").status_code == 401)
    token = inside(service, "ied", "token", "create", "/etc/ied/station.toml", "check", "--role", "viewer").strip()

    def get(route: str) -> Any:
        return httpx.get(f"{base}/{route}", headers={"Authorization": f"Bearer {token}"}, timeout=30).json()

    expect("it has a fault with a record", lambda: any(fault["record"] for fault in get("faults")), 120)
    (fault,), (terminal,) = get("faults"), get("status")["terminals"]
    km = fault["double_ended_km"]
    expect(f"it tripped pole {fault['faulted']}", lambda: fault["trip"] and fault["faulted"] == [FAULT["conductors"]])
    expect(f"it placed the fault at {km} km, for {truth_km} km", lambda: km and abs(km - truth_km) < 0.3)
    expect("it reclosed", lambda: [order["kind"] for order in get("orders")] == ["reclose", "trip"])
    states = lambda: {pole["state"] for pole in get("status")["terminals"][0]["poles"].values()}  # noqa: E731
    expect(
        f"the line is back in service; {terminal['sv']['lost']} samples lost", lambda: states() == {"in_service"}, 30
    )
    status = inside(service, "cat", f"/proc/{get('status')['protection_pid']}/status")
    process = dict(line.split(":", 1) for line in status.splitlines())
    held = {int(process[name], 16) for name in ("CapEff", "CapBnd")}
    expect("it is not root, and has only NET_RAW", lambda: "0" not in process["Uid"].split() and held == {NET_RAW})
    compiled = inside(service, "find", "/var/cache/ied", "-type", "f", "-newer", "/opt/ied/compiled")
    expect("it compiled nothing", lambda: not compiled)
    retained = inside("broker", "mosquitto_sub", "-t", f"hvdc-ied/{end.upper()}/status", "-C", "1", "-W", "20")
    expect("the broker has its status", lambda: json.loads(retained)["online"])


if __name__ == "__main__":
    try:
        run(*COMPOSE, "up", "--detach", "--no-build")
        for end, (port, truth_km) in ENDS.items():
            check_station(end, port, truth_km)
    finally:
        run(*COMPOSE, "down", "--volumes")
