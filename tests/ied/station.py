"""Drives a running station as its users would."""

import json
import re
from contextlib import contextmanager
from pathlib import Path

import httpx

from ied.commands.admin import create_token
from ied.config.station import read_station
from sv_ingest.records.comtrade import read_comtrade
from testgen.replay.records import Target, replay_records
from testgen.shipped import CONFIG
from testgen.stations import free_ports, running, write_stations
from tests import netns
from tests.outside import BROKEN, write

ANY = {"If-Match": "*"}
_AC_TERMINAL = """
[[terminals]]
name = "L2"
line = "{line}"
end = "A"
sv = {{ link = "udp:127.0.0.1:{port}", sv_id = "AC", rate_hz = 96000, channels = ["IA", "IB", "IC", "VA", "VB", "VC"] }}
settings.pole_sag.below_pu = 0.5
"""


def until(condition, timeout_s=60):
    return netns.until(condition, timeout_s)


def configure(path, text="", api="requests_per_s = 100000", **replaced):
    """Adds top-level keys and keys of `api` to a station file, and replaces the first of other lines by their key."""
    content = re.sub(r"(?m)^(api = \{.*) \}", rf"\1, {api} }}", path.read_text())
    for key, value in replaced.items():
        content = re.sub(rf"(?m)^{key} = .*", lambda _, k=key, v=value: f"{k} = {v}", content, count=1)
    path.write_text(f"{text}\n{content}")
    return path


def mixed(folder, more=""):
    """A station with two elements from outside. Its terminal L1 is DC, and L2 is AC."""
    path, (port,) = write_stations(folder, CONFIG / "lines/lcc-3500.toml")[0], free_ports(1)
    path.write_text(path.read_text() + _AC_TERMINAL.format(line=CONFIG / "lines/ac-100.toml", port=port))
    wordy = BROKEN.replace("return 1 / 0", "raise ZeroDivisionError('too long to send ' * 50_000)")
    wordy += "\n    every_ms = 50\n"
    files = [write(folder).name, write(folder, wordy, "broken.py").name]
    return configure(path, f"elements = {json.dumps(files)}\n{more}")


def client(path, role=None, name=None, **options):
    headers = {"Authorization": f"Bearer {create_token(path, name or role, role)}"} if role else {}
    url = f"{read_station(path).api.url}/api/v1/"
    return httpx.Client(base_url=url, headers=headers, timeout=60, trust_env=False, **options)


@contextmanager
def engineered(path):
    """The station, and an engineer's client."""
    with client(path, "engineer") as api, running(path) as station:
        yield station, api


def replay(paths, records, lead_in_s=0.2, **options):
    """To as many terminals as there are records."""
    targets = [Target.of(terminal.sv) for path in paths for terminal in read_station(path).terminals][: len(records)]
    return replay_records([read_comtrade(path) for path in records], targets, lead_in_s, tail_s=0.03, **options)


def children(station):
    pid = station.process.pid
    pids = map(int, Path(f"/proc/{pid}/task/{pid}/children").read_text().split())
    return {Path(f"/proc/{child}/comm").read_text().strip(): child for child in pids}


def locked_out(station):
    """A record ends in the dead time, and so each terminal locks a pole out when its samples have stopped."""
    terminals = station.get("status")["terminals"]
    return all(any(pole["state"] == "locked_out" for pole in each["poles"].values()) for each in terminals)


def command(api, name, **more):
    return api.post("commands", json={"command": name, **more})


def patch(api, section, headers=ANY, **values):
    return api.patch("settings", json={"terminals": {"L1": {section: values}}}, headers=headers)
