"""The stations of a grid as processes, over SV and GOOSE on the loopback address."""

import os
import signal
import time
from contextlib import ExitStack, closing

import pytest

from ied.config.station import read_bays, read_station
from ied.datasets import busbar as busbar_data
from ied.files import InputError
from logic.busbar import Positions, TeleprotectionSignal
from testgen.grid import write_grid
from testgen.loop.live_grid import LiveGrid
from testgen.shipped import CONFIG
from testgen.simulator import MergingUnit, Simulation, read_network
from testgen.stations import Running
from tests import commands
from tests.grids import fault, network
from tests.ied.station import children, until

RATE_HZ = 24_000
PATIENT = {"breaker_ms": 500, "closing_ms": 2000, "skew_ms": 200, "channel_ms": 5, "give_up_ms": 900}
"""A loaded host may stall a station, or the plant, for longer than a real breaker takes. An end that so misses
the far one's signal locks out only when it gives up."""
GRID = CONFIG / "networks" / "four-terminal.toml"


def run(*arguments):
    done = commands.run("ied-testgen", *arguments)
    assert done.returncode == 0, done.stderr


@pytest.fixture
def stations(tmp_path, request):
    grid = network(getattr(request, "param", "four-terminal"))
    with ExitStack() as stack:
        started = [Running(path) for path in write_grid(tmp_path, grid, RATE_HZ, PATIENT)]
        for station in started:
            stack.callback(station.process.wait)
            stack.callback(station.process.terminate)
        for station in started:
            station.wait_until_ready()
        yield started


def links(stations):
    sections = [station.get("status")["busbar"]["sections"][0] for station in stations]
    return {name: link for section in sections for name, link in section["links"].items()}


def test_a_replayed_fault_trips_the_two_ends_of_its_link_and_no_other(stations, tmp_path):
    where = "--link", "L12", "--fault-km", 60, "--conductors=+-", "--ohm", 5
    run("loop", GRID, *where, "--after-ms", 100, "--rate-hz", RATE_HZ, "--out", tmp_path / "records")
    names = [terminal.name for station in stations for terminal in read_station(station.path).terminals]
    records = [tmp_path / "records" / f"{name}.cfg" for name in names]
    with closing(LiveGrid(network("four-terminal"), [station.path for station in stations])) as plant:
        run("replay", *records, *(f"--station={station.path}" for station in stations), "--lead-in-s", 1)
        for station in stations:
            station.wait_until_idle()
        heard = {(name, order.kind, *order.poles) for _ in range(200) for name, order in plant.heard(0)}
    assert {each for each in heard if each[1] == "trip"} == {(name, "trip", p) for name in ("12", "21") for p in "+-"}
    assert {("2", "block", "+"), ("2", "deblock", "+")} <= heard
    assert {name for name, link in links(stations).items() if link["faulted"]} == {"12", "21"}
    assert stations[0].get("faults")[0]["double_ended_km"] == pytest.approx(60, abs=2)
    # The replay ended in the middle of the sequence, and the plant has never spoken.
    until(lambda: {link["state"] for link in links(stations).values()} == {"in_service", "locked_out"})
    assert {name for name, link in links(stations).items() if link["state"] == "locked_out"} == {"12", "21"}
    until(lambda: "plant:12" in {alarm["name"] for alarm in stations[0].get("status")["alarms"]})
    assert (None, "block") in {(order["terminal"], order["kind"]) for order in stations[1].get("orders")}


@pytest.mark.parametrize("stations", ["three-terminal"], indirect=True)
def test_in_closed_loop_the_link_is_cut_off_and_the_rest_restored(stations):
    """Two slow cores cannot carry the plant and more disturbed terminals than these."""
    grid, events = network("three-terminal"), [fault("L23", 40, "+-", 20, at_ms=600)]
    Simulation(grid, events, MergingUnit(rate_hz=RATE_HZ)).advance(1)
    with closing(LiveGrid(grid, [station.path for station in stations])) as plant:
        simulation = Simulation(grid, events, MergingUnit(rate_hz=RATE_HZ), start_ns=time.time_ns(), step_us=20)
        plant.run(simulation, 2000, lambda *_: None)
        assert not plant.unheard
        for station in stations:
            station.wait_until_idle()
    assert {c.device for c in simulation.changes if c.kind == "switch" and c.device[-1].isdigit()} == {"23", "32"}
    assert [simulation.state("converter", bus, "+") for bus in "12"] == ["running"] * 2
    states = {name: link["state"] for name, link in links(stations).items() if link["state"] != "in_service"}
    assert states == {"23": "locked_out", "32": "locked_out"}
    os.kill(children(stations[1])["ied-protection"], signal.SIGKILL)
    order = until(lambda: "relay stopped" in (order := stations[1].get("orders")[0])["reason"] and order)
    assert (order["terminal"], order["kind"]) == ("23", "lockout")


@pytest.mark.parametrize(("grid", "strategy", "count"), [("three-terminal", "ac-breaker", 3), ("cigre-b4", None, 11)])
def test_the_command_writes_stations_that_hear_each_other(tmp_path, grid, strategy, count):
    run(
        "grid", CONFIG / "networks" / f"{grid}.toml", "--out", tmp_path, *(["--strategy", strategy] if strategy else [])
    )
    assert read_network(tmp_path / "network.toml") == network(grid, strategy)
    compose = (tmp_path / "compose.yaml").read_text()
    for place in "local", "compose":
        paths = sorted((tmp_path / place).glob("*.toml"))
        assert len(paths) == count
        assert all(f"ied run compose/{path.name}" in compose for path in paths)
        ends = {(bay.line.name, bay.terminal.end): bay.terminal for p in paths for bay in read_bays(p, read_station(p))}
        for (link, end), terminal in ends.items():
            far = ends[link, "B" if end == "A" else "A"]
            for sent, heard in (terminal.publish, far.peer), (terminal.teleprotection_send, far.teleprotection_receive):
                assert (sent.link, sent.appid) == (heard.link, heard.appid)


@pytest.mark.parametrize(
    ("old", "new", "why"),
    [
        ('strategy = "dc-breaker"', 'strategy = "fuse"', "busbar.settings.strategy"),
        ('strategy = "dc-breaker"', 'strategy = "dc-breaker"\ndead_ms = 5000', "dead_ms must be less than give_up_ms"),
        ("../lines/L14.toml", str(CONFIG / "lines/lcc-400.toml"), "busbar: a busbar unit protects VSC links"),
    ],
)
def test_a_bad_busbar_is_explained(tmp_path, old, new, why):
    path = write_grid(tmp_path, network("four-terminal"), RATE_HZ)[0]
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(InputError, match=why):
        read_bays(path, read_station(path))


def test_teleprotection_has_two_spellings(tmp_path):
    path = write_grid(tmp_path, network("four-terminal"), RATE_HZ)[0]
    station, text = read_station(path), path.read_text()
    path.write_text(text.replace("teleprotection_send", "word").replace("teleprotection_receive", "far_word"))
    assert "far_word" in path.read_text()
    assert read_station(path) == station


def test_the_data_sets_carry_positions_and_signals_and_refuse_other_types():
    sent = TeleprotectionSignal(True, False, ("-",), ("+", "-"))
    assert busbar_data.unpack_signal(busbar_data.pack_signal(sent)) == sent
    values = busbar_data.pack_positions(Positions({"+": "bypassed"}, switch={("b", "-"): "closed"}), "ab")
    assert (values[:2], values[9].bits) == ([2, 4], "10")
    back = busbar_data.unpack_positions(values, "ab")
    assert (back.converter["+"], back.switch["b", "-"], back.switch["a", "-"]) == ("bypassed", "closed", "unknown")
    with pytest.raises(ValueError, match="double point"):
        busbar_data.unpack_positions([*values[:-1], True], "ab")
