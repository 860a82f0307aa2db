"""Runs a function in a network namespace of its own, where an ordinary user has raw sockets.

    def scenario(count):          # at the top level of a module
        ...                       # `lo` is up, and so is each veth pair
        return result             # anything that pickles

    result = netns.run(scenario, 3, veth=[("pb0", "pb1")])

Processes that the function starts share its namespace, and die with it. Return what was seen and assert outside,
where pytest explains a failure.
"""

import gc
import importlib.util
import inspect
import os
import pickle
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pytest

from tests.forked import fork_stations

ROOT = Path(__file__).parent.parent
ENV = os.environ | {"PATH": f"{os.environ['PATH']}:/usr/sbin:/sbin"}
# With a namespace of processes too, nothing outlives a run that fails or times out.
UNSHARE = ["unshare", "-Urn", "--pid", "--fork", "--kill-child", "--mount-proc"]


def run(function, *args, veth=(("pb0", "pb1"),), timeout_s=180, env=None):
    probe = subprocess.run(["env", *UNSHARE, "ip", "link"], env=ENV, capture_output=True, text=True)
    if probe.returncode:
        pytest.skip(f"cannot make a network namespace: {probe.stderr.strip()}")
    with tempfile.TemporaryDirectory() as folder:
        call = Path(folder, "call")
        call.write_bytes(pickle.dumps((inspect.getfile(function), function.__name__, args, veth)))
        command = [*UNSHARE, sys.executable, "-m", "tests.netns", call]
        done = subprocess.run(
            command, cwd=ROOT, env=ENV | (env or {}), capture_output=True, text=True, timeout=timeout_s
        )
        assert done.returncode == 0, f"{done.stdout[-2000:]}\n{done.stderr[-4000:]}"
        return pickle.loads(call.read_bytes())


def ip(command):
    """For use inside the namespace: ip("link set pb0 down")."""
    return subprocess.run(["ip", *command.split()], env=ENV, check=True, capture_output=True, text=True).stdout


def add_veth(one, other):
    ip(f"link add name {one} type veth peer name {other}")
    ip(f"link set dev {other} up")
    set_up(one, other)


def set_up(name, peer):
    """The kernel brings a link up in the background, and drops what is sent before it has."""
    ip(f"link set dev {name} up")
    until(lambda: all("state UP" in ip(f"link show dev {end}") for end in (name, peer)))


def until(condition, timeout_s=30):
    """The first true value of `condition()`."""
    deadline = time.monotonic() + timeout_s
    while not (value := condition()):
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.001)
    return value


def _main(call):
    gc.set_threshold(50_000)
    file, name, args, veth = pickle.loads(call.read_bytes())
    ip("link set lo up")
    for pair in veth:
        add_veth(*pair)
    spec = importlib.util.spec_from_file_location("scenario", file)
    sys.modules[spec.name] = module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    if "testgen.stations" in sys.modules:
        fork_stations()
    call.write_bytes(pickle.dumps(getattr(module, name)(*args)))


if __name__ == "__main__":
    _main(Path(sys.argv[1]))
