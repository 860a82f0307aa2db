"""Three-phase streams into a whole station."""

import socket
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import numpy as np
import pytest

from ied.analyze import play_records
from ied.api.models import Status
from ied.config.station import read_station
from ied.web.report import write_report
from logic.events import Order
from logic.line.model import AC_CHANNELS
from sv_ingest.block import Block
from sv_ingest.records.comtrade import read_comtrade
from sv_ingest.records.comtrade_writer import write_comtrade
from testgen.replay.records import Target, replay_records
from testgen.shipped import CONFIG
from testgen.simulator import Fault, Simulation, read_network
from testgen.stations import free_ports, running, write_stations
from tests.commands import run
from tests.ied.station import configure, replay
from tests.libiec61850 import Client
from tests.netns import until

DC = '["IP", "IN", "VP", "VN"]'
IN_PROGRESS = "2"
"""Of AutoRecSt."""


def test_two_stations_trip_one_phase_and_locate(tmp_path):
    fault = Fault(at_ms=103, link="line", km=60, conductors="b", ohm=5)
    for end, block in Simulation(read_network(CONFIG / "networks/thomas-single.toml"), [fault]).advance(15_000).items():
        write_comtrade(tmp_path / f"{end}.cfg", block, AC_CHANNELS, 96000, end, 50)
    paths = write_stations(tmp_path, CONFIG / "lines/ac-200.toml")
    for path in paths:
        path.write_text(path.read_text().replace(DC, '["IA", "IB", "IC", "VA", "VB", "VC"]'))
    with running(paths[0]) as a, running(paths[1]) as b:
        targets = [Target.of(read_station(path).terminals[0].sv) for path in paths]
        replay_records([read_comtrade(tmp_path / f"{end}.cfg") for end in "AB"], targets, lead_in_s=0.2)
        for station, km in ((a, 60), (b, 140)):
            (found,) = until(lambda s=station: [f for f in s.get("faults") if f["double_ended_km"]])
            assert (found["faulted"], found["double_ended_km"]) == (["b"], pytest.approx(km, abs=0.3))
            assert (station.get("orders")[-1]["kind"], station.get("orders")[-1]["poles"]) == ("trip", ["b"])
            assert list(station.get("status")["terminals"][0]["poles"]) == ["a", "b", "c"]


def test_a_busbar_voltage_is_fed_recorded_and_played_again(tmp_path):
    fault, line = Fault(at_ms=103, link="line", km=60, conductors="b", ohm=5), CONFIG / "lines/ac-200.toml"
    block = Simulation(read_network(CONFIG / "networks/thomas-single.toml"), [fault]).advance(15_000)["A"]
    block = block._replace(values=np.column_stack([block.values, 0.9 * block.values[:, 0]]))
    write_comtrade(tmp_path / "A.cfg", block, (*AC_CHANNELS, "VBUS"), 96000, "A", 50)
    path = write_stations(tmp_path, line)[0]
    path.write_text(path.read_text().replace(DC, '["VBUS", "IA", "IB", "IC", "VA", "VB", "VC"]'))
    with running(path) as station:
        target = Target.of(read_station(path).terminals[0].sv)
        replay_records([read_comtrade(tmp_path / "A.cfg")], [target], lead_in_s=0.2)
        until(lambda: any(found["record"] for found in station.get("faults")))
        assert list(station.get("faults/1/view")["ends"][0]["waves"]) == list(AC_CHANNELS)
    played = play_records(line, max(tmp_path.glob("data-A/*/0*.cfg")), None)
    values = played.ends["A"].block.values
    assert values[:, 6] == pytest.approx(0.9 * values[:, 0], abs=1)
    assert next(event.poles for event in played.ends["A"].events if isinstance(event, Order)) == ("b",)
    write_report(tmp_path / "report.html", played)


def test_a_following_end_shows_that_it_is_synchronising(tmp_path):
    """The line stays dead, since the record knows nothing of the leading end's reclose."""
    fault = Fault(at_ms=103, link="line", km=60, conductors="abc", ohm=0.1)
    block = Simulation(read_network(CONFIG / "networks/thomas-single.toml"), [fault]).advance(15_000)["B"]
    dead = np.random.default_rng(1).normal(0, [100] * 3 + [1] * 3, (96_000, 6))
    count, good = 15_000 + len(dead), np.ones(15_000 + len(dead), bool)
    time_ns = block.time_ns[0] + np.rint(np.arange(count) * 1e9 / 96_000).astype(np.int64)
    write_comtrade(
        tmp_path / "B.cfg", Block(time_ns, np.vstack([block.values, dead]), good, good), AC_CHANNELS, 96000, "B", 50
    )
    path, (port,) = write_stations(tmp_path, CONFIG / "lines/ac-200.toml")[1], free_ports(1, socket.SOCK_STREAM)
    channels, end = (
        '["IA", "IB", "IC", "VA", "VB", "VC"]',
        '"B"\nsettings.restart = { deionisation_ms = 100, follow_ms = 5000 }',
    )
    configure(path, f'mms = {{ listen = "127.0.0.1:{port}" }}', channels=channels, end=end)
    with running(path) as station, closing(Client(port)) as mms, ThreadPoolExecutor() as pool:
        sending = pool.submit(replay, [path], [tmp_path / "B.cfg"])

        def state():
            time.sleep(0.02)
            return Status.model_validate(station.get("status")).terminals[0].poles["a"].state

        until(lambda: state() == "synchronising")
        assert mms.read("BLINE1/RREC1.AutoRecSt.stVal") == IN_PROGRESS
        sending.result()
        until(lambda: state() == "locked_out" and station.get("records"))
        assert [order["kind"] for order in station.get("orders")] == ["lockout", "trip"]


def test_a_real_4800_hz_stream_is_metered_and_does_not_trip(shared, tmp_path):
    line = (CONFIG / "lines/ac-200.toml").read_text().replace("rated_kv = 400", "rated_kv = 230")
    (tmp_path / "line.toml").write_text(line.replace("frequency_hz = 50", "frequency_hz = 60"))
    path = write_stations(tmp_path, tmp_path / "line.toml", rate_hz=4800)[0]
    channels = '["IA", "IB", "IC", "IN", "VA", "VB", "VC", "VN"]'
    path.write_text(path.read_text().replace(DC, channels).replace("A_MU01", "4001"))
    words = "replay", shared / "real/captures/sv-4800-vlan.pcap", "--link", read_station(path).terminals[0].sv.link
    with running(path) as station:
        replay = threading.Thread(target=run, args=("ied-testgen", *words))
        replay.start()
        terminal = until(lambda: (t := station.get("status")["terminals"][0])["armed"] and t, timeout_s=200)
        replay.join()
        assert until(lambda: station.get("status")["terminals"][0]["sv"]["samples"] == 10_161)
        assert station.get("faults") == station.get("orders") == []
    assert "4800 Hz is too low for the wave elements" in terminal["elements"]["thomas"]["blocked"]
    assert [terminal["measured"][name] for name in ("VA", "VB", "VC")] == pytest.approx([230e3 / 3**0.5] * 3, rel=0.02)
