"""Reading a station that has seen a fault, and commanding one."""

import csv
import io
import json
import os
import signal
import zipfile
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from itertools import islice

import comtrade
import numpy as np
import pytest
from prometheus_client.parser import text_string_to_metric_families

from ied.api.models import Status
from ied.config.station import read_station
from process_bus.goose import GooseInput
from process_bus.sv import SvOutput
from tests.commands import run
from tests.ied.station import children, client, command, configure, engineered, replay, until


@pytest.fixture
def api(faulted):
    with client(faulted[0].path) as opened:
        yield opened


def test_the_status_says_why_and_names_strangers(faulted, api):
    with closing(SvOutput(read_station(faulted[0].path).terminals[0].sv.link, "Stranger", 4000)) as stranger:
        stranger.publish(np.array([0]), np.zeros((1, 4)))
    assert until(lambda: api.get("status").json()["links"]["sv"][0]["heard"])[0]["sv_id"] == "Stranger"
    (terminal,) = Status.model_validate(api.get("status").json()).terminals
    assert (terminal.armed, terminal.blocked, terminal.clock.synchronised) == (False, "no samples", False)
    assert {element.blocked for element in terminal.elements.values()} == {"no samples"}
    assert terminal.poles["-"].state == "locked_out"
    assert (terminal.sensors, terminal.plant_doubt) == ({}, None)
    assert (api.get("health").status_code, api.get("ready").status_code) == (200, 503)
    assert api.get("ready").json() == {"detail": "L1: no samples"}


def test_pages_join_up_and_filters_select(api):
    wanted = {"type": ["finding", "order"]}
    whole, pages, answer = api.get("events", params=wanted).json(), [], api.get("events", params=wanted | {"limit": 4})
    while pages.append(answer.json()) or "next" in answer.links:
        answer = api.get(answer.url.join(answer.links["next"]["url"]))
    assert len(pages) > 2
    assert [event for page in pages for event in page] == whole
    assert api.get("events", params=wanted | {"after": 0}).json() == whole[::-1]
    _, order = api.get("orders").json()
    assert api.get("orders", params={"since": order["time"], "until": order["time"]}).json() == [order]
    for nothing in (
        {"terminal": "L1' OR 1=1 --"},
        {"since": "9999-01-01T00:00:00Z"},
        {"until": "0001-01-01T00:00:00Z"},
    ):
        assert api.get("orders", params=nothing).json() == []
    assert "limt" in api.get("orders", params={"limt": 1}).json()["detail"]


def test_the_monitor_counts_the_lightning(api):
    monitor = api.get("monitor", params={"stretch_km": 1500}).json()
    assert monitor["counts"] == [0, 1, 0]
    assert (monitor["transients"][0]["km"], monitor["transients"][0]["record"]) == (pytest.approx(2000, abs=1), 1)


def test_metrics(api):
    text = api.get(api.base_url.join("/metrics")).text
    samples = {(s.name, *s.labels.values()): s.value for f in text_string_to_metric_families(text) for s in f.samples}
    assert (samples["ied_events_total", "order"], samples["ied_protection_up",]) == (2, 1)
    assert samples["ied_sv_samples_total", "L1"] == api.get("status").json()["terminals"][0]["sv"]["samples"]


def test_the_records_are_comtrade_2013_and_give_the_same_decision(faulted, line, tmp_path):
    faults = [station.get("faults")[0] for station in faulted]
    for station, fault in zip(faulted, faults, strict=True):
        with client(station.path) as api:
            zipfile.ZipFile(io.BytesIO(api.get(f"records/{fault['record']}").content)).extractall(tmp_path / "out")
    a, b = sorted((tmp_path / "out").glob("*.cfg"))
    done = run("ied", "analyze", line, "--a", a, "--b", b, "--settings", a.with_suffix(".toml"), "--json")
    for station, live, offline in zip(faulted, faults, json.loads(done.stdout)["ends"].values(), strict=True):
        assert (offline["trip"], offline["faulted"]) == (True, live["faulted"])
        assert sorted(offline["operated"]) == sorted(live["operated"])
        assert offline["double_ended_km"] == pytest.approx(live["double_ended_km"], abs=0.005)
        start = np.datetime64(station.get("records")[0]["start"][:-1])
        trip_ms = (np.datetime64(live["trip_time"][:-1]) - start) / np.timedelta64(1, "ms")
        assert offline["trip_ms"] == pytest.approx(trip_ms, abs=1e-5)

    other = comtrade.load(str(b), ignore_warnings=True)
    assert (other.rev_year, other.analog_channel_ids) == ("2013", ["VP", "VN", "IP", "IN"])
    assert str(start)[11:] in b.read_text()
    levels = dict(zip(other.status_channel_ids, map(np.array, other.status), strict=True))
    assert levels["TRIP -"].argmax() == levels["wavefront"].argmax() == round(trip_ms * 96)
    assert 95 < levels["starter"].argmax() / 96 < trip_ms
    assert not levels["TRIP +"].any()


def test_the_lattice_reaches_each_end_when_the_waves_did(faulted):
    view = faulted[0].get("faults/1/view")
    a, b = (np.datetime64(station.get("faults")[0]["arrival"][:-1]) for station in faulted)
    first = {ray["km"][-1]: ray["ms"][-1] for ray in view["lattice"]["rays"] if not ray["generation"]}
    assert first == pytest.approx({0: 0, 3500: (b - a) / np.timedelta64(1, "ms")}, abs=0.03)
    assert view["ends"][0]["waves"]["VN"]["values"][0] == pytest.approx(-500, rel=0.05)


def test_commands_reach_the_plant_the_stream_and_the_audit_trail(station_files):
    path, states = configure(station_files[0]), []
    orders = read_station(path).orders
    with closing(GooseInput(orders.link)) as plant, engineered(path) as (_, api):
        plant.subscribe(orders.appid, 12)
        with api.stream("GET", "events/stream", params={"type": "order"}) as stream:
            assert command(api, "trip", poles=["+"], reason="drill").status_code == 204
            first = [line.partition(": ")[2] for line in islice(filter(lambda x: len(x) > 1, stream.iter_lines()), 3)]
        assert (first[1], json.loads(first[2])["text"]) == ("order", "TRIP +: by engineer: drill")
        assert command(api, "reclose").json() == {"detail": "the relay is not armed"}
        assert command(api, "trigger_record").status_code == 409
        assert command(api, "trip", poles=["a"]).json() == {"detail": "the poles of L1 are + and -"}
        assert command(api, "reset_lockout").status_code == 204
        assert command(api, "trip").status_code == 204
        until(lambda: len(api.get("orders").json()) == 4)
        resumed = api.get("events/stream?type=order&follow=false", headers={"Last-Event-ID": first[0]}).text
        kinds = [json.loads(line[6:])["data"]["kind"] for line in resumed.splitlines() if line.startswith("data")]
        assert kinds == ["lockout", "trip", "lockout"]
        states += [tuple(message.values[:3]) for _ in range(20) for _, message in plant.poll(0)]
        assert list(dict.fromkeys(states)) == [(False, False, False), (True, False, False), (True, False, True)]
        assert states[states.index((True, False, True)) + 1] == (False, False, False)
        trail = [event["data"]["outcome"][:7] for event in api.get("events?type=audit&after=1").json()]
        assert trail == ["done", "refused", "refused", "refused", "done", "done"]


def test_reclosing_and_recording_by_command(station_files, fault_records):
    path = configure(station_files[0])
    with engineered(path) as (_, api), ThreadPoolExecutor() as pool:
        sending = pool.submit(replay, [path], fault_records[:1], lead_in_s=6)
        until(lambda: api.get("ready").status_code == 200)
        until(lambda: command(api, "trigger_record").status_code == 204)
        answers = [
            command(api, name, poles=["+"]) for name in ("trip", "block_reclosing", "reclose", "allow_reclosing")
        ]
        assert [answer.status_code for answer in answers] == [204, 204, 409, 204]
        assert command(api, "reclose").status_code == 204
        sending.result()
        until(lambda: api.get("faults").json() and api.get("faults").json()[0]["record"])
        orders = api.get("orders?after=0").json()
        assert [order["kind"] for order in orders[:3]] == ["trip", "lockout", "reclose"]
        assert api.get("records?after=0").json()[0]["time"] < orders[0]["time"]


def test_a_paused_protection_process_is_reported_and_obeys_nothing_late(station_files):
    path = configure(station_files[0])
    with engineered(path) as (station, api), ExitStack() as stack:
        protection = children(station)["ied-protection"]
        station.process.send_signal(signal.SIGSTOP)  # Or on a slow host the watchdog would end the pause.
        stack.callback(station.process.send_signal, signal.SIGCONT)
        os.kill(protection, signal.SIGSTOP)
        assert command(api, "trip").status_code == 503
        until(lambda: api.get("health").status_code == 503)
        assert api.get("status").json()["terminals"][0]["blocked"] == "the protection process does not answer"
        assert run("ied", "health", path).returncode == 1
        os.kill(protection, signal.SIGCONT)
        assert command(api, "block_reclosing").status_code == 204
        until(lambda: api.get("status").json()["terminals"][0]["reclosing_blocked"])
        assert api.get("orders").json() == []
        assert run("ied", "health", path).returncode == 0


def test_text_stays_text_in_a_spreadsheet_and_a_file_name(station_files):
    path = configure(station_files[0], name='"../É \\"1\\""')
    path.write_text(path.read_text().replace('"L1"', '"=1+1"'))
    with engineered(path) as (_, api):
        command(api, "trip", reason='a,"b"\nΩ')
        until(lambda: api.get("orders").json())
        row = next(csv.DictReader(io.StringIO(api.get("orders?format=csv").content.decode("utf-8-sig"))))
    assert (row["terminal"], row["poles"], row["reason"]) == ("'=1+1", "'+ -", 'by engineer: a,"b"\nΩ')
    assert [file.parent.name for file in path.parent.rglob("*.sqlite")] == ["data-A"]
