import errno
import os
import re
import signal
import socket
from concurrent.futures import ThreadPoolExecutor

import pytest

from ied.analyze import analyze_records
from ied.store.database import nanoseconds
from sv_ingest.records.comtrade import read_comtrade
from testgen.shipped import CONFIG
from testgen.stations import running, write_stations
from tests.commands import run
from tests.ied.station import ANY, children, client, command, configure, engineered, locked_out, patch, replay, until


@pytest.fixture(scope="module")
def started(tmp_path_factory):
    path = write_stations(tmp_path_factory.mktemp("settings"), CONFIG / "lines/lcc-3500.toml")[0]
    with engineered(configure(path)) as (_, api):
        yield api


@pytest.fixture
def api(started):
    assert started.post("settings/rollback", json={"revision": 0}, headers=ANY).json()["changed"] == {}
    return started


def restart(answer):
    return answer.json()["terminals"]["L1"]["restart"]


def test_a_change_needs_the_current_etag_and_only_one_racer_wins(api):
    tag = {"If-Match": api.get("settings").headers["ETag"]}
    assert patch(api, "restart", {}, extra_ms=1).status_code == 428
    with ThreadPoolExecutor(8) as pool:
        answers = list(pool.map(lambda ms: patch(api, "restart", tag, extra_ms=ms), range(1, 9)))
    assert sorted(answer.status_code for answer in answers) == [200] + [412] * 7
    (won,) = (answer for answer in answers if answer.is_success)
    assert (api.get("settings").json(), api.get("settings").headers["ETag"]) == (won.json(), won.headers["ETag"])


@pytest.mark.parametrize(
    ("bad", "cause"),
    [
        ({"front": {"hold_ms": 0}}, "L1: front.hold_ms: input should be greater"),
        ({"front": {"hold_ms": 9}}, "at most watch_ms"),
        ({"front": {"hold_ms": True}}, "front.hold_ms: input should be a valid number"),
        ({"front": {"hld_ms": 1}}, "did you mean hold_ms?"),
        ({"front": {"hld_ms": None}}, "front.hld_ms: unknown key"),
        ({"crc": {"mode": "off"}}, "did you mean crcc?"),
    ],
)
def test_a_bad_change_is_refused_whole(api, bad, cause):
    before, body = api.get("settings").json(), {"terminals": {"L1": {"restart": {"extra_ms": 7}, **bad}}}
    for answer in (api.post("settings/validate", json=body), api.patch("settings", json=body, headers=ANY)):
        assert answer.status_code == 422
        assert cause in answer.json()["detail"]
    assert api.get("settings").json() == before
    assert cause in api.get("events?type=audit&limit=1").json()[0]["text"]


def test_groups_history_and_roll_back(api):
    body = {"group": 2, "terminals": {"L1": {"restart": {"enabled": False}}}, "comment": "live-line work"}
    change = {"group": 2, "terminal": "L1", "setting": "restart.enabled", "old": True, "new": False}
    assert api.post("settings/validate", json=body).json() == [change]
    assert restart(api.get("settings?group=2"))["enabled"]
    revision = api.patch("settings", json=body, headers=ANY).json()["revision"]
    assert restart(api.get("settings"))["enabled"]
    assert not restart(api.patch("settings", json={"active_group": 2}, headers=ANY))["enabled"]
    assert restart(patch(api, "restart", enabled=None))["enabled"]
    entry = api.get("settings/history", params={"before": revision + 1}).json()[0]
    assert (entry["who"], entry["comment"], entry["changes"]) == ("engineer", "live-line work", [change])
    back = api.post("settings/rollback", json={"revision": revision + 1}, headers=ANY)
    assert (back.json()["revision"], back.json()["active_group"], restart(back)["enabled"]) == (revision + 3, 2, False)
    until(lambda: api.get("status").json()["settings_revision"] == revision + 3)
    assert api.post("settings/rollback", json={"revision": 9999}, headers=ANY).status_code == 404


def test_changes_made_all_through_a_fault_leave_no_gap(station_files, fault_records, line):
    path = configure(station_files[0])
    with engineered(path) as (station, api), ThreadPoolExecutor() as pool:
        patch(api, "restart", enabled=False)
        sending, changes = pool.submit(replay, [path], fault_records[:1], lead_in_s=1), 0
        while not sending.done():
            changes += patch(api, "front", pickup_pu=0.02 + changes * 1e-5).is_success
        station.wait_until_idle()
        assert changes > 1
        assert api.get("status").json()["terminals"][0]["sv"]["lost"] == 0
        assert [order["kind"] for order in api.get("orders?after=0").json()] == ["trip", "lockout"]
        fault, start_ns = api.get("faults").json()[0], read_comtrade(fault_records[0]).start_ns
    trip_ms = (nanoseconds(fault["trip_time"]) - sending.result().shift_ns - start_ns) / 1e6
    assert trip_ms == pytest.approx(analyze_records(line, fault_records[0], None)["ends"]["A"]["trip_ms"], abs=0.003)


def refuses(address):
    with socket.socket() as probe:
        return probe.connect_ex(address) == errno.ECONNREFUSED


def test_what_was_acknowledged_survives_kill_9(station_files, fault_records):
    path = configure(station_files[0])
    with engineered(path) as (station, api):
        replay([path], fault_records[:1])
        fault = until(lambda: [fault for fault in api.get("faults").json() if fault["record"]])
        until(lambda: locked_out(station))
        record, events = api.get("records/1").content, api.get("events?after=0").json()
        assert command(api, "block_reclosing").is_success
        changed = patch(api, "restart", extra_ms=77)
        for pid in (*children(station).values(), station.process.pid):
            os.kill(pid, signal.SIGKILL)
        station.process.wait()
        until(lambda: refuses(station.address))
        with running(path):
            assert api.get("settings").json() == changed.json()
            assert (api.get("faults").json(), api.get("records/1").content) == (fault, record)
            assert api.get("events?after=0").json()[: len(events)] == events
            status = api.get("status").json()
            assert (status["settings_revision"], status["terminals"][0]["reclosing_blocked"]) == (1, True)
            assert status["terminals"][0]["poles"]["-"]["state"] == "locked_out"
            assert command(api, "reset_lockout", poles=["-"]).is_success
            replay([path], fault_records[:1])
            until(lambda: [each["id"] for each in api.get("faults").json()] == [2, 1])
    assert re.search(r"restart.extra_ms +77 +stored", run("ied", "check", path).stdout)


def test_stored_settings_that_no_longer_fit_raise_an_alarm(station_files):
    path = configure(station_files[0])
    with engineered(path) as (_, api):
        tag = patch(api, "front", hold_ms=3).headers["ETag"]
    path.write_text(path.read_text().replace('end = "A"', 'end = "A"\nsettings.front.watch_ms = 2'))
    with running(path) as station, client(path) as api:
        alarm = until(lambda: [alarm for alarm in station.get("status")["alarms"] if alarm["name"] == "settings"])
        assert "at most watch_ms" in alarm[0]["text"]
        assert api.get("settings").headers["ETag"] != tag
