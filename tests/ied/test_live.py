"""Whole stations, as processes, on real sockets."""

import os
import re
import signal
from contextlib import ExitStack, closing
from datetime import datetime
from pathlib import Path

import pytest

from ied.analyze import analyze_records
from ied.config.station import read_station
from process_bus.goose import GooseInput
from sv_ingest.records.comtrade import read_comtrade
from testgen.replay.player import Impairments
from testgen.stations import running
from tests import netns
from tests.ied.station import children, configure, locked_out, replay, until


def play(paths, records, located=True, **options):
    """Each station's faults, orders and status, and the shift from record time to wire time."""
    with ExitStack() as stack:
        stations = [stack.enter_context(running(path)) for path in paths]
        shift_ns = replay(paths, records, **options).shift_ns
        for station in stations:
            until(lambda s=station: s.get("status")["terminals"][0]["blocked"] == "no samples" and s.get("faults"))
            until(lambda s=station: locked_out(s))
            until(lambda s=station: not located or all(fault["confirmed"] for fault in s.get("faults")))
        return [{route: s.get(route) for route in ("faults", "orders", "status")} for s in stations], shift_ns


def assert_as_offline(seen, shift_ns, line, records):
    offline = analyze_records(line, *records)["ends"]
    for live, end, record in zip(seen, "AB", records, strict=True):
        (fault,) = live["faults"]
        start_s = (read_comtrade(record).start_ns + shift_ns) / 1e9
        assert (fault["trip"], fault["faulted"]) == (True, offline[end]["faulted"])
        assert fault["operated"][0] == offline[end]["operated"][0]
        assert fault["double_ended_km"] == pytest.approx(offline[end]["double_ended_km"], abs=0.02)
        for key, offline_key in (("arrival", "arrival_ms"), ("trip_time", "trip_ms")):
            live_ms = (datetime.fromisoformat(fault[key]).timestamp() - start_s) * 1e3
            assert live_ms == pytest.approx(offline[end][offline_key], abs=0.003)
        assert [(order["kind"], order["poles"]) for order in live["orders"]] == [("lockout", ["-"]), ("trip", ["-"])]
        assert live["status"]["terminals"][0]["sv"]["lost"] == 0


def test_live_over_udp_decides_as_offline(station_files, line, fault_records):
    assert_as_offline(*play(station_files, fault_records), line, fault_records)


def test_live_over_ethernet_decides_as_offline(station_files, line, fault_records):
    for path in station_files:
        path.write_text(re.sub(r'"udp:[^"]*"', '"eth:lo"', path.read_text()).replace("asdus = 8", ""))
    assert_as_offline(*netns.run(play, station_files, fault_records), line, fault_records)


def test_with_the_channel_cut_both_trip(station_files, fault_records):
    for path in station_files:
        path.write_text(re.sub(r"(?m)^publish.*", "", path.read_text()))
    for live in play(station_files, fault_records, located=False)[0]:
        assert [(f["trip"], f["faulted"], f["double_ended_km"]) for f in live["faults"]] == [(True, ["-"], None)]
        assert not live["status"]["terminals"][0]["peer"]["alive"]


def test_with_synchronism_lost_both_trip_and_give_no_distance(station_files, fault_records):
    for live in play(station_files, fault_records, located=False, impairments=Impairments(unsynced_from_s=0.1))[0]:
        assert [(f["trip"], f["faulted"], f["double_ended_km"]) for f in live["faults"]] == [(True, ["-"], None)]
        assert live["status"]["terminals"][0]["peer"]["alive"]


def test_one_station_serves_two_terminals_on_shared_links(station_files, fault_records):
    a, b = (path.read_text() for path in station_files)
    second = b[b.index("[[terminals]]") :].replace('"L1"', '"L2"')
    second = re.sub(r"(?m)^link = .*", re.search(r"(?m)^link = .*", a)[0], second)
    station_files[0].write_text(a + second)
    ((live,), _) = play(station_files[:1], fault_records)
    found = {fault["terminal"]: fault["double_ended_km"] for fault in live["faults"]}
    assert found == pytest.approx({"L1": 1234.5, "L2": 2265.5}, abs=0.1)


def test_the_trip_goes_out_as_goose_while_the_supervisory_process_is_stopped(station_files, fault_records):
    path, states = station_files[0], []
    orders = read_station(path).orders
    with closing(GooseInput(orders.link)) as plant, running(path) as station:
        plant.subscribe(orders.appid, 12)
        supervisor = children(station)["ied-supervisor"]
        os.kill(supervisor, signal.SIGSTOP)
        replay([path], fault_records[:1])
        until(lambda: states.extend(list(m.values) for _, m in plant.poll(0)) or len(states) >= 2)
        assert states[:2] == [
            [False, False, False, 0, 0, 0] * 2,
            [False, False, False, 0, 0, 0, True, False, False, 0, 0, 0],
        ]
        os.kill(supervisor, signal.SIGKILL)
        until(lambda: "restarting it" in station.log.read_text())
        station.wait_until_ready()
        assert until(lambda: station.get("faults"))[0]["faulted"] == ["-"]
        assert until(lambda: station.get("faults")[0]["record"]) == 1


def test_sigterm_stops_everything(station_files):
    with running(station_files[0]) as station:
        pids = children(station)
        assert sorted(pids) == ["ied-protection", "ied-supervisor"]
        station.process.terminate()
        assert station.process.wait(20) == 0
    assert not any(Path(f"/proc/{pid}").exists() for pid in pids.values())
    assert "Traceback" not in station.log.read_text()


def test_the_status_says_which_real_time_settings_took_effect(station_files):
    core = min(os.sched_getaffinity(0))
    path = configure(station_files[0], f"realtime = {{ cpus = [{core}], priority = 1, lock_memory = true }}")
    with running(path) as station:
        said, pid = station.get("status")["realtime"], children(station)["ied-protection"]
        locked = int(re.search(r"VmLck:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())[1])
        assert os.sched_getaffinity(pid) == {core}
        assert {name: each["in_force"] for name, each in said.items()} == {
            "cpus": True,
            "priority": os.sched_getscheduler(pid) == os.SCHED_FIFO,
            "lock_memory": locked > 0,
        }
    with running(configure(station_files[1], "realtime = { cpus = [4000] }")) as station:
        assert until(lambda: [a for a in station.get("status")["alarms"] if a["name"] == "realtime:cpus"])
