"""Nothing holds a trip up: not Python, not an analysis, and not an element from outside."""

import os
import signal
import socket
import time
from contextlib import closing
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from open61850 import goose

from ied.datasets.plant import Orders
from ied.live.load import Load
from ied.live.prepared import Prepared
from ied.live.pump import TERMINAL, Pump
from ied.live.ring import Ring
from logic.events import Finding, Order
from logic.relay import Relay
from logic.settings import derive
from process_bus.goose import GooseOutput
from process_bus.goose.codec import decode
from process_bus.sv import SvOutput
from sv_ingest.stream import SvInput
from testgen.simulator import Fault, Simulation, two_terminal
from testgen.stations import running
from tests import netns
from tests.ied.station import children, configure, replay, until
from tests.outside import write
from tests.simulated import line

RATE_HZ, SCALES, POLES = 96000, (0.01, 0.01, 0.001, 0.001), ("+", "-")

STUCK = """\
import time

from logic.core.element import PeriodicElement


class Stuck(PeriodicElement):
    def on_tick(self):
        time.sleep(3600)
"""


def pumped_fault(faulted, cores):
    """Two terminals, of which the second is faulted. Its engine has not heard of that when the pump sends the trip."""
    plant, source, orders = line("lcc-900"), SvInput("eth:pb0"), Orders([POLES] * 2)
    output, latches = GooseOutput("eth:pb0", 1, "A/LLN0$GO$O", "A/LLN0$O", "O"), np.zeros(2, np.int64)
    plant_side = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0)
    plant_side.bind(("pb1", 0x88B8))
    plant_side.settimeout(5)
    prepared, records, rings, relays, events = (
        Prepared(output, orders, [POLES] * 2, latches),
        np.zeros(2, TERMINAL),
        [],
        [],
        [],
    )
    for k in range(2):
        stream = source.subscribe(f"MU{k}", RATE_HZ, range(4), SCALES, asdus=8)
        relays.append(Relay(plant, "A", RATE_HZ, derive(plant, "A", RATE_HZ), events.append))
        rings.append(Ring(RATE_HZ, 4))
        relays[k].foresee()
        port = relays[k].attach(*stream.output)
        records[k] = (
            port.step_address,
            port.address,
            stream.count_address,
            *rings[k].addresses,
            0,
            prepared.trip_address(k),
        )
    output.publish(orders.values, time.time_ns())
    prepared.renew()
    faults = [], [Fault(at_ms=22, km=300, conductors=faulted, ohm=5)]
    blocks = [Simulation(two_terminal(plant), each).advance(2880)["A"] for each in faults]
    began_ns = time.time_ns()
    for k, block in enumerate(blocks):
        with closing(SvOutput("eth:pb1", f"MU{k}", RATE_HZ, asdus=8, scales=SCALES)) as unit:
            unit.publish(began_ns // 10**7 * 10**7, block.values)
    pumps, load, sent = [Pump(records, [source.compiled], prepared.address) for _ in range(2)], Load(2), 0
    while not sent and time.time_ns() - began_ns < 10**10:
        source.poll()
        runs = [partial(pumps[k].run, 1 << k) for k in range(2)] if cores > 1 else [partial(pumps[0].run, -1, 10**6)]
        _, scouting, _, _, sent = np.max(load.together(runs), axis=0)
        for relay in () if sent or scouting else relays:
            relay.attend()
    ordered_before, latched = any(isinstance(event, Order | Finding) for event in events), latches.tolist()
    prepared.adopt(time.time_ns())
    output.tick(time.time_ns() + 10**7)
    frames, kept = [plant_side.recv(2048) for _ in range(3)], rings[0].read(0, 1000)[1].values
    recorded = rings[1].count > 22 * RATE_HZ / 1e3  # Up to the fault, though later samples are still waiting.
    relays[1].attend()
    (order,) = (event for event in events if isinstance(event, Order))
    seen = ordered_before, latched, order.poles, recorded
    return frames, (began_ns, time.time_ns()), seen, kept - blocks[0].values[:1000]


@pytest.mark.parametrize(("faulted", "bits", "cores"), [("-", 2, 1), ("+-", 3, 2)])
def test_compiled_code_alone_sends_the_trip_and_it_is_then_repeated(faulted, bits, cores):
    frames, (began_ns, ended_ns), seen, kept_error = netns.run(pumped_fault, faulted, cores)
    assert seen == (False, [0, bits], tuple(faulted), True)
    assert np.abs(kept_error).max() < 0.1
    (expected := Orders([POLES] * 2)).give(1, Order(0, "trip", tuple(faulted), ""))
    _, trip, repeat = (decode(frame[22:]) for frame in frames)
    assert trip.values == repeat.values == tuple(expected.values)
    assert began_ns < trip.t.time_ns == repeat.t.time_ns < ended_ns
    theirs = [goose.decode_goose_frame(frame)[1] for frame in frames]
    assert [(message.st_num, message.sq_num) for message in theirs] == [(1, 0), (2, 0), (2, 1)]


def helpers(station):
    pid = children(station)["ied-protection"]
    pids = map(int, Path(f"/proc/{pid}/task/{pid}/children").read_text().split())
    return {Path(f"/proc/{child}/comm").read_text().strip(): child for child in pids}


def test_a_stuck_element_and_a_stuck_analysis_change_nothing_but_raise_alarms(station_files, fault_records):
    path = configure(station_files[0], f'elements = ["{write(station_files[0].parent, STUCK).name}"]')
    with running(path) as station:
        first = helpers(station)
        os.kill(first["ied-analysis"], signal.SIGSTOP)
        replay([path], fault_records[:1], lead_in_s=2.5)
        (fault,) = until(lambda: [fault for fault in station.get("faults") if fault["single_ended_km"]])
        assert (fault["operated"][0], fault["single_ended_km"]) == ("wavefront", pytest.approx(1234.5, abs=3))
        assert station.get("status")["terminals"][0]["sv"]["lost"] == 0
        until(
            lambda: all(
                each == {"running": True, "restarts": 1} for each in station.get("status")["load"]["helpers"].values()
            )
        )
        assert set(helpers(station).values()).isdisjoint(first.values())
        until(lambda: "the analysis process has failed" in station.log.read_text())


def test_a_busy_loop_takes_the_cores_that_it_may_and_gives_them_back(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0, 1, 2})
    load, now_s = Load(16), 0.0
    load.begin(now_s)

    def after(seconds, share):
        nonlocal now_s
        for _ in range(seconds * 8):
            load.slept_s, now_s = (1 - share) / 8, now_s + 1 / 8
            load.watch(now_s)
        return load.cores, round(load.share, 1)

    assert [after(5, 0.7), after(5, 0.9), after(10, 0.5), after(20, 0.1)] == [(1, 0.7), (3, 0.9), (3, 0.5), (1, 0.1)]
