"""Test modes, signed links, PRP and clock supervision, on live stations."""

import os
import re
import signal
import socket
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import partial

import pytest

from ied.analyze import analyze_records
from ied.config.keys import add_key, read_keys
from ied.config.station import read_station
from ied.files import InputError
from ied.live.clock import ClockWatch
from ied.model.goose import ied_name
from logic.line.model import DC_CHANNELS
from process_bus.goose import GooseInput, Quality
from process_bus.sv import SvOutput
from sv_ingest.records.comtrade import read_comtrade
from sv_ingest.records.comtrade_writer import write_comtrade
from testgen.grid import write_grid
from testgen.replay.player import Impairments
from testgen.replay.records import Target, replay_records
from testgen.shipped import CONFIG
from testgen.simulator import Fault, MergingUnit, Simulation, read_network
from testgen.stations import Running, free_ports, running, write_stations
from tests import netns
from tests.commands import run
from tests.grids import network
from tests.ied import station as helpers
from tests.ied.station import children, client, command, configure, engineered
from tests.libiec61850 import Client

SIMULATED, TEST = Impairments(simulated=True), Impairments(test=True)
LINE, RATE_HZ, ASDUS = CONFIG / "lines/lcc-3500.toml", 24_000, 20
replay = partial(helpers.replay, asdus=ASDUS)
QUIET = (False, Quality.GOOD)


@pytest.fixture
def station_files(tmp_path):
    """These tests stream for seconds, so at a low rate and in long frames, which a loaded host can keep up with."""
    return write_stations(tmp_path, LINE, RATE_HZ)


@pytest.fixture(scope="module")
def fault_records(tmp_path_factory):
    folder, fault = tmp_path_factory.mktemp("slow"), Fault(at_ms=25.003, km=1234.5, conductors="-", ohm=20)
    for end, block in Simulation(read_network(LINE), [fault], MergingUnit(rate_hz=RATE_HZ)).advance(2400).items():
        write_comtrade(folder / f"{end}.cfg", block, DC_CHANNELS, RATE_HZ, end, 50)
    return [folder / "A.cfg", folder / "B.cfg"]


def until(condition):
    """Asks seldom, so as to leave the interpreter to a replay in another thread."""
    return netns.until(lambda: condition() or time.sleep(0.1), 60)


def terminal(station):
    return station.get("status")["terminals"][0]


def alarms(station):
    return {alarm["name"]: alarm["text"] for alarm in station.get("status")["alarms"]}


def both(stack, paths):
    stations = [Running(configure(path)) for path in paths]
    for station in stations:
        stack.callback(station.process.wait)
        stack.callback(station.process.terminate)
    for station in stations:
        station.wait_until_ready()
    return stations


def test_simulated_and_test_data_never_give_a_real_order(station_files, fault_records):
    path = configure(station_files[0])
    orders = read_station(path).orders
    with (
        closing(GooseInput(orders.link)) as plant,
        engineered(path) as (station, api),
        client(path, "operator") as other,
    ):
        plant.subscribe(orders.appid, 12)
        states = []

        def outcome(marks, **mode):
            """Each state of the − pole's trip on the wire, and the behaviour under which a fault was found."""
            known = len(station.get("faults"))
            states.clear()
            assert not mode or api.post("mode", json=mode).status_code == 204
            replay([path], fault_records[:1], impairments=marks)
            time.sleep(0.3)  # Three statuses.
            station.wait_until_idle()
            while heard := [message.values for _ in range(50) for _, message in plant.poll(0)]:
                states.extend(heard)
            faults = station.get("faults")
            return {(s[6], s[10]) for s in states}, [f.get("behaviour", "on") for f in faults[: len(faults) - known]]

        assert other.post("mode", json={"mod": "test"}).status_code == 403
        assert api.post("mode", json={}).status_code == 422
        assert command(api, "trip", poles=["+"]).status_code == 204
        assert outcome(SIMULATED) == ({QUIET}, [])
        assert outcome(TEST) == (set(), [])
        assert outcome(SIMULATED, sim=True) == ({(False, Quality.TEST)}, ["test/blocked"])
        assert command(api, "trip").status_code == 409
        assert outcome(SIMULATED, mod="test") == ({(False, Quality.TEST), (True, Quality.TEST)}, ["test"])
        assert outcome(TEST, mod="test/blocked", sim=False) == ({(False, Quality.TEST)}, ["test/blocked"])
        assert outcome(Impairments(), mod="blocked") == ({QUIET}, ["blocked"])
        assert outcome(Impairments(), mod="off") == ({(False, Quality.INVALID)}, [])
        # The real lockout has waited, and no sequence of a test goes on.
        assert outcome(TEST, mod="on") == ({QUIET}, [])
        assert states[-1][:3] == (True, False, True)
        assert outcome(Impairments()) == ({(True, Quality.GOOD)}, ["on"])


def test_a_mode_outlasts_a_restart_and_the_far_end_ignores_a_test(station_files, fault_records):
    with ExitStack() as stack:
        a, b = both(stack, station_files)
        with client(a.path, "engineer") as api:
            api.post("mode", json={"terminal": "L1", "mod": "test"}).raise_for_status()
        os.kill(pid := children(a)["ied-protection"], signal.SIGKILL)
        until(lambda: a.get("status")["protection_pid"] != pid and "mode:L1" in alarms(a))
        sent = a.get("status")["links"]["published"][-1]["st_num"]
        until(lambda: [terminal(b)["peer"][key] for key in ("alive", "st_num", "ignored")] == [True, sent, "test"])
        replay(station_files, fault_records)
        until(lambda: a.get("faults") and a.get("faults")[0]["double_ended_km"] and b.get("faults"))
        b.wait_until_idle()
        assert [(fault["trip"], fault["double_ended_km"]) for fault in b.get("faults")] == [(True, None)]


def test_a_busbar_station_is_tested_as_a_whole(tmp_path):
    path, (port,) = write_grid(tmp_path, network("four-terminal"), 24_000, {})[0], free_ports(1, socket.SOCK_STREAM)
    station = read_station(configure(path, f'mms = {{ listen = "127.0.0.1:{port}" }}'))
    name, states = station.terminals[0].name, []
    with closing(GooseInput(station.busbar.orders.link)) as plant, engineered(path) as (running_, api):
        plant.subscribe(station.busbar.orders.appid, None)
        for mod, quality in ("test", Quality.TEST), ("on", Quality.GOOD):
            api.post("mode", json={"terminal": name, "mod": mod}).raise_for_status()
            until(lambda m=mod: {each["behaviour"] for each in running_.get("status")["terminals"]} == {m})
            until(lambda q=quality: states.extend(m.values[-1] for _, m in plant.poll(0)) or states[-1:] == [q])
        assert states == [Quality.GOOD, Quality.TEST, Quality.GOOD]
        with closing(Client(port)) as client_:
            until(lambda: client_.read(f"{ied_name(station)}PROT/BusbarGGIO1.Ind1.q") == "0" * 13)
        assert "Traceback" not in running_.log.read_text()


def sign(paths):
    for path in paths:
        path.write_text(re.sub(r"(?m)^((publish|peer) = .*) \}", r'\1, keys = "wan.keys" }', path.read_text()))
    return paths[0].with_name("wan.keys")


def test_a_signed_channel_changes_its_key_with_no_gap_and_shows_its_delay(station_files, fault_records):
    keys = sign(station_files)
    printed = run("ied", "key", keys).stdout
    with ExitStack() as stack, ThreadPoolExecutor() as pool:
        a, b = both(stack, station_files)
        until(lambda: terminal(a)["peer"]["alive"] and terminal(b)["peer"]["alive"])
        add_key(keys, after_s=4)
        until(lambda: all(s.get("status")["links"]["goose"][0]["signed"][0]["key_id"] == 2 for s in (a, b)))
        assert (a.get("status")["links"]["goose"][0]["dropped"], terminal(a)["peer"]["missed_repeats"]) == ({}, 0)
        replay(station_files, fault_records)
        (fault,) = until(lambda: [fault for fault in a.get("faults") if fault["confirmed"]])
        offline_km = analyze_records(LINE, *fault_records)["ends"]["A"]["double_ended_km"]
        assert fault["double_ended_km"] == pytest.approx(offline_km, abs=0.02)
        playing = pool.submit(replay, station_files, fault_records, lead_in_s=3)
        assert -5 < until(lambda: terminal(a)["clock"]["channel_delay_ms"]) < 400
        playing.result()

        secrets = [key.secret.hex() for key in read_keys(keys)]
        keys.write_text(keys.read_text().replace('secret = "', "secret = "))
        until(lambda: "keys" in alarms(a))
        assert terminal(a)["peer"]["alive"]
        shown = str([printed, a.log.read_text(), *map(a.get, ("status", "settings", "events"))])
        assert not any(secret[:12] in shown for secret in secrets)


def test_frames_under_another_key_are_not_acted_on(station_files, fault_records):
    add_key(sign(station_files), 0)
    add_key(station_files[1].with_name("other.keys"), 0)
    station_files[1].write_text(station_files[1].read_text().replace("wan.keys", "other.keys"))
    with ExitStack() as stack:
        a, _ = both(stack, station_files)
        replay(station_files, fault_records)
        until(lambda: a.get("faults") and a.get("status")["links"]["goose"][0]["dropped"].get("bad_signature", 0) > 5)
        assert (terminal(a)["peer"]["frames"], a.get("faults")[0]["double_ended_km"]) == (0, None)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("id = 1", "id = 0", r"keys\[0\].id"),
        ('secret = "', 'secret = "x', r"keys\[0\].secret"),
        ("Z\n", "\n", r"keys\[0\].from"),
        ("format = 1", "format = 2", "format = 1"),
        ('"\n', "\n", "line 6"),
    ],
)
def test_a_bad_key_file_is_refused_and_not_quoted(tmp_path, old, new, cause):
    secret = add_key(path := tmp_path / "k", 0).secret.hex()
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(InputError, match=cause) as raised:
        read_keys(path)
    assert secret[:8] not in str(raised.value)
    path.chmod(0o644)
    with pytest.raises(InputError, match="chmod"):
        read_keys(path)


def test_a_clock_that_is_0_6_s_off_is_alarmed_at_both_ends_and_gives_no_distance(station_files, fault_records):
    early, late = map(read_comtrade, fault_records)
    targets = [Target.of(read_station(path).terminals[0].sv) for path in station_files]
    with ExitStack() as stack, ThreadPoolExecutor() as pool, pytest.MonkeyPatch.context() as patch:
        a, b = both(stack, station_files)
        encode = SvOutput.encode
        patch.setattr(
            SvOutput,
            "encode",
            lambda s, ns, *rest: encode(s, ns + 6 * 10**8 * (s.status()["sv_id"] == "B_MU01"), *rest),
        )
        playing = pool.submit(replay_records, [early, late], targets, 6, 0.03, ASDUS)
        said = [until(lambda s=s: "far station" in (text := alarms(s).get("clock:L1", "")) and text) for s in (a, b)]
        assert ("behind" in said[0], "ahead" in said[1]) == (True, True)
        assert not terminal(a)["clock"]["synchronised"]
        playing.result()
        for station in a, b:
            station.wait_until_idle()
            assert [(f["trip"], f["double_ended_km"]) for f in until(lambda s=station: s.get("faults"))] == [
                (True, None)
            ]


@pytest.mark.parametrize(("off_ms", "doubted"), [(0, False), (-30, True), (1000, True), (-600, True), (-1000, False)])
def test_the_delay_is_the_least_and_a_stall_casts_no_doubt(off_ms, doubted):
    watch, verdicts = ClockWatch(), set()
    for sent_ms in range(2000, 6000, 20):
        heard_ms = max(sent_ms + 18, 4500 if sent_ms >= 3600 else 0) + sent_ms % 60 // 20
        watch.reading(sent_ms * 10**6, (heard_ms + off_ms) * 10**6)
        verdicts |= {watch.off_ms is not None} if sent_ms > 2600 and not doubted else set()
    assert (watch.off_ms is not None, watch.delay_ms, verdicts - {False}) == (doubted, None if doubted else 18, set())


def cut_lan_a_before_the_fault(path, record):
    target = replace(Target.of(read_station(path).terminals[0].sv), link="prp:a0,b0")
    with closing(GooseInput("prp:a0,b0")) as plant, running(path) as station, ThreadPoolExecutor() as pool:
        plant.subscribe(read_station(path).orders.appid, 12)
        playing = pool.submit(replay_records, [read_comtrade(record)], [target], 3, 0.03, ASDUS)
        until(lambda: terminal(station)["sv"]["samples"])
        netns.ip("link set a0 down")
        playing.result()
        until(lambda: any(message.values[6] for _, message in plant.poll(0)))
        return terminal(station)["sv"], until(lambda: "path:a1" in (raised := alarms(station)) and raised)


def test_a_station_on_prp_trips_with_one_lan_cut(station_files, fault_records):
    path = station_files[0]
    path.write_text(re.sub(r'"udp:[^"]*"', '"prp:a1,b1"', path.read_text()))
    sv, raised = netns.run(cut_lan_a_before_the_fault, path, fault_records[0], veth=[("a0", "a1"), ("b0", "b1")])
    assert (sv["lost"], sv["dropped"]) == (0, {})
    assert "LAN A" in raised["path:a1"]
    assert "path:b1" not in raised
