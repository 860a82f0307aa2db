import json
import time
from contextlib import closing

import numpy as np
import pytest

from ied.config.station import read_station
from ied.files import read_line
from logic.events import Order
from sv_ingest.stream import SvInput
from testgen.loop.lockstep import ClosedLoop
from testgen.loop.realtime import RealTimeLoop, find_terminals
from testgen.shipped import CONFIG
from testgen.simulator import BusFault, Fault, Lightning, MergingUnit, Operation, Simulation, read_network, two_terminal
from testgen.stations import running, write_stations
from tests.commands import refusal, run
from tests.outside import BROKEN, write
from tests.process_bus.wire import Collector
from tests.simulated import ends_right, judged, line
from tests.simulated import run as simulate

LINE = CONFIG / "lines/lcc-1500.toml"


def close_loop(path, fault):
    loop = ClosedLoop(Simulation(read_network(path), [fault]), keep=True)
    assert loop.run_until_settled()
    orders = {name: [(e.kind, *e.poles) for e in own if isinstance(e, Order)] for name, own in loop.events.items()}
    return loop, orders


def test_a_passing_fault_is_cleared_and_the_power_comes_back():
    loop, orders = close_loop(LINE, Fault(km=400, conductors="+", lasting=False))
    assert ends_right(loop) == "restored"
    assert orders == {end: [("trip", "+"), ("reclose", "+")] for end in "AB"}
    values = loop.records()["A"].values
    assert abs(values[160 * 96, 2]) < 100
    assert values[-2000:].mean(axis=0) == pytest.approx(values[:1000].mean(axis=0), rel=0.03)


def test_a_lasting_fault_locks_its_pole_out_and_the_position_comes_back():
    loop, orders = close_loop(LINE, Fault(km=1100, conductors="-", ohm=5))
    assert ends_right(loop) == "locked out"
    for end in "AB":
        assert orders[end] == [("trip", "-"), ("reclose", "-")] * 3 + [("trip", "-"), ("lockout", "-")]
        assert loop.status(end)["poles"]["-"] == {
            "state": "locked_out",
            "restarts": 3,
            "blocked": True,
            "isolated": True,
        }
    assert np.mean(loop.records()["A"].values[-2000:, 0]) == pytest.approx(800e3, rel=0.1)


def test_in_a_grid_only_the_faulted_link_opens():
    path = CONFIG / "networks/four-terminal.toml"
    link = read_network(path).links[0]
    loop, orders = close_loop(path, Fault(link=link.name, km=60, conductors="+-", ohm=1))
    endings, wrongs = judged(loop)
    assert (list(endings.values()), wrongs) == (["locked out"] + ["in service"] * 3, ())
    assert {name for name, own in orders.items() if own} == {terminal.name for terminal in link.terminals}
    assert not loop.simulation.positions(link.terminals[0].name)["+"].closed


def test_an_ac_relay_is_told_which_pole_of_its_breaker_is_open():
    loop = simulate(line("ac-200"), Fault(at_ms=61, km=80, conductors="b", lasting=False), ms=200, load_pu=0.5)
    for end in "AB":
        assert [phase for phase, pole in loop.status(end)["poles"].items() if pole["isolated"]] == ["b"]
    assert ends_right(loop) == "restored"
    assert not any(pole["isolated"] for end in "AB" for pole in loop.status(end)["poles"].values())


@pytest.mark.parametrize("action", ["block", "bypass"])
def test_a_converter_that_has_stopped_says_so(action):
    loop = simulate(line("lcc-400"), Operation(device="B", action=action, conductors="-"), ms=25, rate_hz=10_000)
    assert [pole["blocked"] for end in "AB" for pole in loop.status(end)["poles"].values()] == [False] * 3 + [True]


@pytest.mark.parametrize(
    ("event", "settings", "least_ms", "most_ms"),
    [
        (Lightning(km=100, conductor="+"), {}, 120, 700),
        (Lightning(km=100, conductor="+"), {"differential": {"delay_ms": 900}}, 900, 1200),
        # The voltage stays low, so the last undervoltage stage is waited for, as long as it takes with no peer.
        (BusFault(bus="B", conductors="+"), {}, 1200, 1500),
    ],
)
def test_a_run_outlasts_the_slowest_element_that_could_act(event, settings, least_ms, most_ms):
    loop = simulate(line("lcc-400"), event, ms=1, settings=settings, rate_hz=10_000)
    assert ends_right(loop) == "in service"
    assert least_ms < (loop.simulation.now_ns - loop.simulation.first_event_ns) / 1e6 < most_ms


def test_a_run_outlasts_the_wait_for_a_pole_that_something_else_has_opened():
    opened = Operation(at_ms=60, device="A", action="open", conductors="a")
    loop = simulate(line("ac-200"), opened, ms=1, rate_hz=10_000, load_pu=0.5)
    assert judged(loop).wrongs == ()
    assert not any(position.closed for position in loop.simulation.positions("A").values())


def test_the_command_judges_the_whole_sequence():
    words = "loop", CONFIG / "lines/lcc-400.toml", "--fault-km", 100, "--rate-hz", 10_000
    assert run("ied-testgen", *words).stdout.endswith(" ms: right\n  lcc-400: locked out\n")


def test_the_command_in_lock_step(tmp_path):
    done = run(
        "ied-testgen", "loop", LINE, "--fault-km", 700, "--passing", "--after-ms", 300, "--json", "--out", tmp_path
    )
    result = json.loads(done.stdout)
    assert result["ends"]["B"]["double_ended_km"] == pytest.approx(800, abs=0.1)
    assert [c["state"] for c in result["plant"] if c["device"] == "A"] == ["retarded", "running"]
    assert result["final"]["endings"] == {"lcc-1500": "unfinished"}
    assert {wrong["flaw"] for wrong in result["final"]["wrongs"]} == {"unfinished"}
    assert sorted(path.name for path in tmp_path.iterdir()) == ["A.cfg", "A.dat", "B.cfg", "B.dat", "plot.html"]


def test_the_command_in_real_time(tmp_path):
    a, b = write_stations(tmp_path, LINE)
    command = "loop", LINE, "--fault-km", 700, "--passing", "--after-ms", 500, "--station", a, "--station", b
    assert "no orders were heard from end A or B" in refusal("ied-testgen", *command)
    with running(a), running(b):
        lines = run("ied-testgen", *command).stdout.splitlines()
    heard = sorted(line.split("ms  ")[1] for line in lines[:-1])
    assert heard == ["A: reclose + at 100%", "A: trip +", "B: reclose + at 100%", "B: trip +"]


def test_the_loop_takes_elements_from_outside(tmp_path):
    words = "loop", CONFIG / "lines/lcc-400.toml", "--fault-km", 100, "--rate-hz", 10_000, "--after-ms", 50
    for_ac = write(tmp_path, f"{BROKEN}    systems = ('ac',)", "ac.py")
    result = json.loads(run("ied-testgen", *words, "--element", write(tmp_path), "--element", for_ac, "--json").stdout)
    assert all("pole_sag" in end["operated"] for end in result["ends"].values())
    assert result["warnings"] == ["broken suits no line of lcc-400"]
    assert refusal("ied-testgen", *words, "--element", tmp_path / "no.py").endswith("no.py: No such file or directory")


def test_a_loop_that_has_fallen_behind_goes_on_from_the_present_with_its_busbar_voltage(tmp_path):
    line = read_line(file := CONFIG / "lines/ac-200.toml")
    path = write_stations(tmp_path, file, 4800)[0]
    channels = '["VBUS", "IA", "IB", "IC", "-VA", "VB", "VC"]'
    path.write_text(path.read_text().replace('["IP", "IN", "VP", "VN"]', channels))
    with closing(SvInput(read_station(path).terminals[0].sv.link)) as source:
        heard = Collector(source, source.subscribe("A_MU01", 4800, [0, 4], [0.01, 0.01]))
        with closing(RealTimeLoop(line, find_terminals([path], line))) as loop:
            start_ns = (time.time_ns() // 10**9 - 24) * 10**9
            unit = MergingUnit(rate_hz=4800)
            simulation = Simulation(two_terminal(line), (), unit, start_ns=start_ns, with_busbar=True)
            assert loop.skip_backlog(simulation, 3600) == 0
            gap_s = loop.skip_backlog(simulation, 0.25)
            loop.run(simulation, 20)
        heard.poll()
    (block,) = heard.all()
    assert (gap_s >= 24, block.time_ns[0]) == (True, start_ns + round(gap_s * 1e3) * 10**6)
    assert block.values[:, 0].max() == pytest.approx(400e3 * (2 / 3) ** 0.5, rel=0.1)
    assert block.values[:, 0] == pytest.approx(-block.values[:, 1], abs=5000)
