"""Starts a station at each end of a line, on free ports of the loopback address."""

import json
import socket
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from http.client import HTTPConnection
from pathlib import Path
from typing import Any

from ied.config.station import read_station

_READY_S = 300
"""The first start compiles the kernels."""

_IDLE_S = 20

_FILE = """\
name = "{end}"
data_dir = "data-{end}"
api = {{ listen = "127.0.0.1:{api}" }}
orders = {{ link = "udp:127.0.0.1:{orders}", appid = 0x010{own} }}

[[terminals]]
name = "L1"
line = {line}
end = "{end}"
publish = {{ link = "udp:127.0.0.1:{to_peer}", appid = {own} }}
peer = {{ link = "udp:127.0.0.1:{goose}", appid = {other} }}
plant = {{ link = "udp:127.0.0.1:{goose}", appid = 0x020{own} }}

[terminals.sv]
link = "udp:127.0.0.1:{sv}"
sv_id = "{end}_MU01"
rate_hz = {rate_hz}
channels = ["IP", "IN", "VP", "VN"]
asdus = {asdus}
"""


def free_ports(count: int, kind: socket.SocketKind = socket.SOCK_DGRAM) -> list[int]:
    with ExitStack() as stack:
        sockets = [stack.enter_context(socket.socket(type=kind)) for _ in range(count)]
        for each in sockets:
            each.bind(("127.0.0.1", 0))
        return [each.getsockname()[1] for each in sockets]


def write_stations(folder: Path, line: Path, rate_hz: int = 96_000, asdus: int = 8) -> list[Path]:
    """The files of ends A and B."""
    api, udp = free_ports(2, socket.SOCK_STREAM), free_ports(6)
    paths = [folder / "a.toml", folder / "b.toml"]
    for k, end in enumerate("AB"):
        ports = {"api": api[k], "orders": udp[k], "sv": udp[2 + k], "goose": udp[4 + k], "to_peer": udp[5 - k]}
        quoted = json.dumps(str(line.resolve()), ensure_ascii=False)
        text = _FILE.format(end=end, line=quoted, rate_hz=rate_hz, asdus=asdus, own=k + 1, other=2 - k, **ports)
        paths[k].write_text(text, encoding="utf-8")
    return paths


class Running:
    """One `ied run`, which logs to a file beside its station file."""

    def __init__(self, path: Path) -> None:
        api = read_station(path).api
        self.path, self.address, self.url, self.log = path, api.address, api.url, path.with_suffix(".log")
        self.process = self.start()

    def start(self) -> subprocess.Popen[bytes]:
        with self.log.open("w") as log:
            # -P keeps a folder named like one of the packages, where the user happens to be, from being imported.
            return subprocess.Popen([sys.executable, "-P", "-m", "ied", "run", self.path], stdout=log, stderr=log)

    def get(self, route: str) -> Any:
        return self.request("GET", route)

    def request(self, method: str, route: str, body: Any = None, token: str | None = None) -> Any:
        """Keeps within the station's limit of rate. Raises RuntimeError for any other refusal."""
        headers = {"Content-Type": "application/json"} | ({"Authorization": f"Bearer {token}"} if token else {})
        with closing(HTTPConnection(*self.address, timeout=30)) as connection:
            connection.request(method, f"/api/v1/{route}", body and json.dumps(body), headers)
            answer = connection.getresponse()
            content = json.loads(answer.read() or "null")
        if answer.status == 429:
            time.sleep(0.1)
            return self.request(method, route, body, token)
        if answer.status >= 400:
            raise RuntimeError(f"{method} {route}: {content['detail']}")
        return content

    def wait_until_idle(self) -> None:
        """Until it has noticed that its samples have stopped, and so has stored all that they led to."""
        deadline_s = time.monotonic() + _IDLE_S
        while time.monotonic() < deadline_s and self.get("status")["terminals"][0]["blocked"] != "no samples":
            time.sleep(0.02)

    def wait_until_ready(self) -> None:
        deadline_s = time.monotonic() + _READY_S
        while self.process.poll() is None and time.monotonic() < deadline_s:
            try:
                socket.create_connection(self.address, timeout=10).close()
                return
            except ConnectionError:
                time.sleep(0.05)
        raise RuntimeError(f"the station did not start:\n{self.log.read_text()}")


@contextmanager
def running(path: Path) -> Iterator[Running]:
    station = Running(path)
    try:
        station.wait_until_ready()
        yield station
    finally:
        station.process.terminate()
        station.process.wait()
