import os
import socket
import sqlite3
import subprocess
from contextlib import closing, suppress
from dataclasses import asdict, replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ied.config.station import read_bays, read_station
from ied.live.channel import Retune, endpoint_pair, listen, tell
from ied.live.latches import Latched
from ied.live.ring import Ring
from ied.store.database import Database, database_path
from ied.store.journal import Entry, Filter, Journal, from_engine
from ied.store.records import Recorder, Shelf
from logic.events import Fault, Location
from process_bus.goose import GooseInput
from sv_ingest.block import Block
from testgen.stations import running
from tests import netns
from tests.commands import refusal
from tests.ied.station import command, configure, engineered, patch, replay, until


def samples(numbers):
    """At 4 kHz, each holding its own number."""
    numbers = np.asarray(numbers, np.int64)
    good = np.ones(len(numbers), bool)
    return Block(10**18 + numbers * 250_000, np.repeat(numbers[:, None], 4, 1).astype(float), good, good)


@given(st.lists(st.integers(1, 30_000), min_size=1, max_size=8), st.integers(-10, 100_000))
def test_the_ring_gives_back_the_latest_samples(sizes, first):
    ring = Ring(4000, 4)
    for size in sizes:
        ring.write(samples(range(ring.count, ring.count + size)))
    start, block = ring.read(first, 10**9)
    assert start == max(first, 0, sum(sizes) - 16_000)
    assert block.values[:, 3].tolist() == list(range(start, sum(sizes)))


def test_a_record_marks_lost_samples_ends_at_a_clock_step_and_outlives_its_recorder():
    ring = Ring(4000, 4)
    ring.write(samples([*range(9000, 9700), *range(700, 990), *range(1000, 1500), *range(50_000, 51_000)]))
    Recorder(ring, 4000, pre_fault_ms=100).trigger(1000, after_ms=200)
    ((block, trigger_ns),) = Recorder(ring, 4000, pre_fault_ms=100).finished()
    assert block.time_ns.tolist() == samples(range(700, 1500)).time_ns.tolist()
    assert (700 + np.flatnonzero(~block.valid)).tolist() == list(range(990, 1000))
    assert trigger_ns == samples([1010]).time_ns[0]


def test_triggers_without_end_give_records_of_bounded_length_that_miss_nothing():
    ring, covered = Ring(4000, 4), set()
    recorder = Recorder(ring, 4000, pre_fault_ms=100)
    for at in range(0, 40_000, 400):
        ring.write(samples(range(at, at + 400)))
        recorder.trigger(ring.count, after_ms=300)
        for block, _ in recorder.finished(now=at == 39_600):
            assert len(block.time_ns) <= 10_000
            covered.update(block.values[:, 0])
    assert covered == set(range(40_000))


def test_retention_is_bounded_by_type_and_by_size(station_files):
    path = configure(station_files[0], "storage = { events = 10, records_mb = 1 }")
    station = read_station(path)
    with closing(Database(station)) as database:
        journal = Journal(database, station.storage.events)
        journal.add(Entry(1, "L1", "audit", "kept", {}), *(Entry(1, "L1", "noise", str(k), {}) for k in range(500)))
        assert [event["text"] for event in journal.events(Filter(after=0))] == ["kept", *map(str, range(490, 500))]
        shelf = Shelf(station, database, journal)
        for _ in range(5):
            shelf.keep(read_bays(path, station)[0], samples(range(15_000)), 10**18, ())
        assert [record["id"] for record in journal.listed("records", Filter())] == [5, 4]
        assert {file.stem for file in shelf.folder.iterdir()} == {"000004", "000005"}


def test_the_log_tells_a_fault_once_and_then_only_its_news(station_files, caplog):
    first = Fault(1, 5, ("+",), ("wavefront",), trip_ns=9)
    placed = replace(first, locations=(Location("single_ended", 301.0, 3.0),))
    better = replace(first, locations=(Location("double_ended", 300.0, 0.3), *placed.locations))
    updates = [
        *(("L1", 1, fault) for fault in (first, replace(first, operated=("wavefront", "crcc")), placed)),
        ("L2", 1, first),
        *(("L1", 1, fault) for fault in (better, replace(better, confirmed=True), replace(better, faulted=("+", "-")))),
        ("L1", 2, first),  # Protection has restarted, and counts its faults from 1 again.
    ]
    with closing(Database(read_station(station_files[0]))) as database, caplog.at_level("INFO", "ied"):
        journal = Journal(database, 100)
        for k, (terminal, run, fault) in enumerate(updates):
            message = {"type": "Fault", "body": asdict(fault), "time_ns": 9, "terminal": terminal, "serial": [run, k]}
            journal.add(from_engine(message))
        assert len(journal.events(Filter(["fault"]))) == len(updates)
    assert caplog.messages == [
        "L1: fault on +: wavefront",
        "L1: fault located at 301.00 km by this end alone",
        "L2: fault on +: wavefront",
        "L1: fault located at 300.00 km by both ends",
        "L1: fault now involves + -",
        "L1: fault on +: wavefront",
    ]


class Died(BaseException):
    pass


def test_an_event_is_stored_once_wherever_its_reader_dies(station_files):
    inner, outer = endpoint_pair({}, Latched(), Retune(0, {}, None))
    tell(inner.reports, {"serial": [7, 0]})
    with closing(Database(read_station(station_files[0]))) as database:
        with pytest.raises(Died), listen(outer.reports, 0) as messages:  # noqa: PT012
            Journal(database, 10).add(*(Entry(1, "L1", "order", "", {}, m["serial"]) for m in messages))
            raise Died
        tell(inner.reports, {"serial": [7, 1]})
        with listen(outer.reports, 0) as messages:
            assert len(messages) == 2
            (journal := Journal(database, 10)).add(*(Entry(1, "L1", "order", "", {}, m["serial"]) for m in messages))
        assert journal.last_id == 2
    with pytest.raises(BlockingIOError):
        outer.reports.recv(1, socket.MSG_PEEK)


def test_a_newer_schema_is_refused_and_a_file_that_is_no_database_is_put_aside(station_files, fault_records):
    path = station_files[0]
    file = database_path(read_station(path))
    file.parent.mkdir()
    with closing(sqlite3.connect(file)) as newer:
        newer.execute("PRAGMA user_version = 99")
    assert "schema is version 99" in refusal("ied", "run", path)
    file.write_bytes(b"damaged" * 1000)
    with running(path) as station:
        replay([path], fault_records[:1])
        assert until(lambda: station.get("orders"))[-1]["kind"] == "trip"
        assert until(lambda: alarms(station).get("database")).endswith("remove A.damaged")
    assert file.with_suffix(".damaged").read_bytes() == b"damaged" * 1000
    file.write_bytes(b"again" * 1000)
    with running(path) as station:
        replay([path], fault_records[:1])
        until(lambda: "TRIP -" in station.log.read_text())
        assert "not a database" in until(lambda: alarms(station).get("storage"))
    assert (file.read_bytes(), file.with_suffix(".damaged").read_bytes()) == (b"again" * 1000, b"damaged" * 1000)


def test_damage_to_a_running_station_s_events_costs_no_setting_token_or_record(station_files, fault_records):
    file = database_path(read_station(path := configure(station_files[0])))
    with engineered(path) as (station, api):
        settings = patch(api, "restart", extra_ms=77).json()
        replay([path], fault_records[:1])
        until(lambda: api.get("records").json())
        record, last_id = api.get("records/1").content, api.get("events").json()[0]["id"]
        with closing(sqlite3.connect(file, isolation_level=None, timeout=30)) as db, file.open("r+b", 0) as raw:
            db.execute("BEGIN EXCLUSIVE")
            ((page, size),) = db.execute(
                "SELECT rootpage, page_size FROM sqlite_master, pragma_page_size WHERE name = 'events'"
            )
            os.pwrite(raw.fileno(), b"\xff" * size, (page - 1) * size)
            db.execute("REPLACE INTO state VALUES ('any change empties the caches of others', 0)")
            db.execute("COMMIT")
        until(lambda: "database" in alarms(station))
        assert command(api, "trip", poles=["+"]).is_success
        assert until(lambda: api.get("orders").json())[0]["id"] > last_id
        assert (api.get("settings").json(), api.get("records/1").content) == (settings, record)
        file.with_suffix(".damaged").unlink()
        until(lambda: not alarms(station).keys() & {"database", "storage"})


def alarms(station):
    return {alarm["name"]: alarm["text"] for alarm in station.get("status")["alarms"]}


def on_a_disk_that_fills(path, records):
    folder, orders, seen = read_station(path).data_dir, read_station(path).orders, {}
    folder.mkdir()
    subprocess.run(["mount", "-t", "tmpfs", "-o", "size=30m", "tmpfs", folder], check=True)
    with closing(GooseInput(orders.link)) as plant, engineered(path) as (station, api):
        plant.subscribe(orders.appid, 12)
        with suppress(OSError):
            (folder / "filler").write_bytes(bytes(31 << 20))
        replay([path], records[:1])
        until(lambda: any(message.values[6] for _, message in plant.poll(0)))
        seen["alarm"] = until(lambda: "records" in alarms(station) and alarms(station)["storage"])
        seen["answers"] = [patch(api, "restart", extra_ms=1).status_code, command(api, "trip").status_code]
        seen["revision"] = api.get("settings").json()["revision"]
        (folder / "filler").unlink()
        until(lambda: "storage" not in alarms(station))
        seen["faults"] = [fault["faulted"] for fault in api.get("faults").json()]
        seen["audited"] = [event["data"]["action"] for event in api.get("events?type=audit&after=1").json()]
    return seen


def test_a_full_disk_raises_an_alarm_and_protection_goes_on(station_files, fault_records):
    assert netns.run(on_a_disk_that_fills, configure(station_files[0]), fault_records, veth=()) == {
        "alarm": "A.sqlite: database or disk is full",
        "answers": [507, 204],
        "revision": 0,
        "faults": [["-"]],
        "audited": ["change settings", "trip"],
    }
