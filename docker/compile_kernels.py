"""Fills numba's cache while the image is built, so that a container arms without compiling."""

import tempfile
import time
from contextlib import closing
from pathlib import Path

import numpy as np

from ied.files import read_line
from process_bus.buffers import RING_HEADER, SLOT
from sv_ingest.stream import SvReceiver
from sv_ingest.streams.drain import drain_ring
from testgen.loop.lockstep import ClosedLoop
from testgen.loop.realtime import RealTimeLoop, find_terminals
from testgen.shipped import CONFIG
from testgen.simulator import Fault, Simulation, read_network, two_terminal
from testgen.stations import running, write_stations

# A build has no raw sockets, so the receiver of Ethernet is given an empty ring.
ring = bytearray(SLOT)
slots = np.frombuffer(ring, np.uint8).reshape(1, SLOT), np.frombuffer(ring, RING_HEADER), np.zeros(1, np.int64)
drain_ring(*slots, *SvReceiver().arrays, 0, 0)

line_path = CONFIG / "lines/lcc-3500.toml"
line, fault = read_line(line_path), Fault(at_ms=100, km=1000, conductors=("+",))
Simulation(two_terminal(line), [fault]).advance(1)
for network in ("networks/three-terminal.toml", "lines/ac-200.toml"):
    ClosedLoop(Simulation(read_network(CONFIG / network))).run(1)
with tempfile.TemporaryDirectory() as folder:
    path = write_stations(Path(folder), line_path)[0]
    with running(path), closing(RealTimeLoop(line, find_terminals([path], line))) as loop:
        loop.run(Simulation(two_terminal(line), [fault], start_ns=time.time_ns()), 300)
