"""Fills numba's cache while the image is built, so that a container arms without compiling."""

import tempfile
import time
from contextlib import closing
from pathlib import Path

from ied.files import read_line
from sv_ingest.streams.drain import ring_drain
from testgen.loop.lockstep import ClosedLoop
from testgen.loop.realtime import RealTimeLoop, find_terminals
from testgen.shipped import CONFIG
from testgen.simulator import Fault, Simulation, read_network, two_terminal
from testgen.stations import running, write_stations

ring_drain()  # A build has no raw sockets, so the station below does not use it.

line_path = CONFIG / "lines/lcc-3500.toml"
line, fault = read_line(line_path), Fault(at_ms=100, km=1000, conductors=("+",))
Simulation(two_terminal(line), [fault]).advance(1)
for network in ("networks/three-terminal.toml", "lines/ac-200.toml"):
    ClosedLoop(Simulation(read_network(CONFIG / network))).run(1)
with tempfile.TemporaryDirectory() as folder:
    path = write_stations(Path(folder), line_path)[0]
    with running(path), closing(RealTimeLoop(line, find_terminals([path], line))) as loop:
        loop.run(Simulation(two_terminal(line), [fault], start_ns=time.time_ns()), 300)
