"""The conditions of service: how studies draw and report them, and how a user asks for them."""

import csv
import json
from collections import Counter

import pytest

from ied.files import InputError, read_line
from logic.line.model import Mode
from sv_ingest.records.comtrade import read_comtrade
from testgen.loop.lockstep import ClosedLoop
from testgen.shipped import CONFIG
from testgen.simulator import Fault, Simulation, read_network, two_terminal
from testgen.simulator.channel import Channel
from testgen.study import breakdown
from testgen.study.as_built import rough
from testgen.study.case import run_cases
from testgen.study.conditions import Conditions
from testgen.study.plan import read_study
from tests.commands import refusal, run

LINE = CONFIG / "lines/lcc-900.toml"
TWIN = CONFIG / "lines/lcc-1100-twin.toml"


def cases(path, **changes):
    study = read_study(path, **changes)
    return [study.case(number) for number in range(study.size)]


def test_the_security_study_draws_every_condition_and_each_can_be_simulated():
    drawn = cases(CONFIG / "studies/lcc-security.toml", faults=150, others=250)
    first = {name: case for case in reversed(drawn) for name in case.conditions}
    on_ac = {
        name for case in cases(CONFIG / "studies/ac-security.toml", faults=50, others=0) for name in case.conditions
    }
    assert set(first) | on_ac == set(Conditions.model_fields)
    assert Counter(case.name for case in drawn)["twin-fault"] > 5
    for case in first.values():
        values = Simulation(case.network, case.events, case.unit).advance(100)["A"].values
        assert 0.6 < abs(values[:, :2].mean(axis=0)).max() / case.network.links[0].line.rated_kv / 1e3 < 1.15


def test_turning_a_condition_off_changes_no_other():
    usual, without = (cases(LINE, faults=40, others=0, conditions=shares) for shares in (None, {"clock_error": 0}))
    assert any("clock_error" in case.conditions for case in usual)
    for one, other in zip(usual, without, strict=True):
        left = {name: values for name, values in one.conditions.items() if name != "clock_error"}
        assert other == one._replace(conditions=left, unit=one.unit.model_copy(update={"clock_offset_us": {}}))


@pytest.mark.parametrize("name", ["naidoo", "shu", "franca", "thomas"])
def test_the_papers_keep_ideal_conditions(name):
    study = read_study(CONFIG / f"studies/{name}.toml")
    assert not any(study.case(number).conditions for number in range(0, study.size, study.size // 20 + 1))


def test_with_one_pole_in_service_only_that_one_is_faulted():
    for case in cases(LINE, faults=30, others=0, conditions={"metallic_return": 1}):
        live = case.network.buses[0].converter.poles
        assert {event.truth(case.network).trip for event in case.events} <= {live, ()}


def test_a_grid_draws_other_events_and_no_mode():
    drawn = cases(CONFIG / "studies/grids.toml", faults=0, others=60)
    assert {case.name for case in drawn} == {"lightning", "bus-fault", "ac-sag", "power-ramp"}
    names = {name for case in drawn for name in case.conditions}
    assert "rough_line_file" in names
    assert "earth_return" not in names


@pytest.mark.parametrize(
    ("path", "link", "terminal"), [(LINE, None, "A"), (CONFIG / "networks/four-terminal.toml", "L12", "12")]
)
def test_a_slow_channel_delays_messages_and_a_cut_stops_them(path, link, terminal):
    def ages_ms(channel):
        simulation = Simulation(read_network(path), [Fault(link=link, km=80, conductors="+", ohm=5)])
        loop, ages = ClosedLoop(simulation, channel=channel), {}
        loop.relays[terminal].receive = lambda m: ages.update(
            {m.time_ns: (loop.relays[terminal].now_ns - m.time_ns) / 1e6}
        )
        loop.run(45)
        return [age for sent_ns, age in ages.items() if sent_ns > simulation.first_event_ns]

    assert min(ages_ms(Channel(extra_ms=4))) - min(ages_ms(True)) == pytest.approx(4, abs=0.3)
    assert ages_ms(Channel(cut_at_ms=15)) == []


def test_the_relay_takes_its_own_line_file_and_the_plant_the_true_one():
    line = read_line(LINE)
    told = rough(line, 0.15, -0.1, Mode(surge_ohm=500, km_per_ms=240))
    assert not told.sections[0].has_geometry
    loops = [ClosedLoop(Simulation(two_terminal(line, relay_line=own)), keep=True) for own in (None, told)]
    for loop in loops:
        loop.run(2)
    assert (loops[0].records()["A"].values == loops[1].records()["A"].values).all()
    assert loops[0].settings["A"] != loops[1].settings["A"] == ClosedLoop(Simulation(two_terminal(told))).settings["A"]


def test_a_given_case_takes_conditions_and_its_second_pole_is_timed(tmp_path):
    (path := tmp_path / "s.toml").write_text(
        f'name = "x"\nwatch = "short"\nafter_ms = 30\nplants = [{{ file = "{LINE}", relay_file = "{LINE}" }}]\n'
        '[[cases]]\nname = "both"\nreversed_polarity = true\nchannel.extra_ms = 2\nsensors.A.current.delay_us = 5\n'
        'events = [{ kind = "fault", km = 300, conductors = "+" }, { kind = "fault", km = 300, conductors = "-" }]\n'
    )
    study = read_study(path)
    assert study.case(0).network.buses[0].converter.reversed_polarity
    (rows,) = run_cases(study, [0])
    assert [(row["verdict"], row["channel"]) for row in rows] == [("right", "slow")] * 2
    assert rows[0]["second_pole_ms"] - rows[0]["operate_ms"] == pytest.approx(1, abs=0.05)


def test_misses_and_wrong_orders_are_counted_under_each_condition():
    fault = {"should_trip": "+", "verdict": "right", "operate_ms": 1.0, "final": "right", "double_ended_error_m": -30.0}
    fault |= {"channel": "up", "conditions": ""}
    other = fault | {"should_trip": "", "double_ended_error_m": None}
    rows = [
        fault,
        fault | {"conditions": "corona; evolving", "operate_ms": 9.0},
        fault | {"conditions": "evolving; cut_channel", "channel": "cut", "verdict": "miss", "operate_ms": None},
        other | {"conditions": "corona", "verdict": "false trip", "final": "wrong order; not restored"},
    ]
    channels, up, cut = (
        {name: cells for name, *cells in table}
        for table in breakdown.tables([row | {"case": k} for k, row in enumerate(rows)])
    )
    assert channels["direct"] == ["2", "0", "1", "1", "1", "1", "5.00", "9.00", "30", "30"]
    assert (up["none"][:4], up["corona"][:5]) == (["1", "0", "0", "0"], ["1", "0", "1", "1", "1"])
    assert (up["evolving"][:2], cut["evolving"][:2]) == (["1", "0"], ["1", "1"])


def test_a_study_names_its_conditions_and_shows_one_case(tmp_path):
    words = "study", LINE, "--faults", 0, "--others", 1, "--ideal", "--condition", "clock-error=1"
    assert run("ied-testgen", *words, "--workers", 1, "--out", tmp_path).returncode == 0
    with (tmp_path / "results.csv").open(encoding="utf-8-sig") as file:
        row = next(csv.DictReader(file))
    assert row["conditions"] == "clock_error"
    assert "<td>clock_error</td>" in (tmp_path / "report.html").read_text()
    assert row["drawn"] in run("ied-testgen", *words, "--case", 0).stdout
    assert "coruna" in refusal("ied-testgen", *words, "--condition", "coruna=1", "--out", tmp_path)


def test_a_share_above_one_is_refused(tmp_path):
    (tmp_path / "s.toml").write_text(f'name = "x"\nplants = [{{ file = "{LINE}" }}]\nsweep.conditions.corona = 2\n')
    with pytest.raises(InputError, match=r"sweep\.conditions\.corona"):
        read_study(tmp_path / "s.toml")


def test_an_event_file_and_options_give_the_same_records(tmp_path):
    (path := tmp_path / "e.toml").write_text(
        "plant = { reversed_polarity = true, voltage_pu = 0.8, induced = { km = 550, kv = 1 } }\n"
        "merging_unit.sensors.B.voltage = { delay_us = 50, ratio_error = 0.05 }\nchannel.cut_at_ms = 10\n"
        '[[events]]\nkind = "fault"\nat_ms = 20\nkm = 90\nconductors = "+"\ncircuit = 2\nonset_ms = 1\n'
        '[[events]]\nkind = "fault"\nat_ms = 23\nkm = 90\nconductors = "-"\ncircuit = 2\nonset_ms = 1\n'
    )
    options = (
        "--reversed-polarity --voltage-pu 0.8 --induced-kv 1 --at-ms 20 --fault-km 90 --circuit 2 --onset-ms 1 "
        "--second-pole-ms 3 --sensor B.voltage.delay_us=50 --sensor B.voltage.ratio_error=0.05"
    )
    records = []
    for k, words in enumerate((["--events", path], options.split())):
        assert run("ied-testgen", "simulate", TWIN, *words, "--out", tmp_path / str(k)).returncode == 0
        records.append(read_comtrade(tmp_path / f"{k}/B.cfg").block(("VP", "VN", "IP", "IN")).values)
    assert (records[0] == records[1]).all()
    assert -0.84 < records[0][:1920, 0].mean() / 500e3 < -0.75
    result = json.loads(run("ied-testgen", "loop", TWIN, "--events", path, "--after-ms", 20, "--json").stdout)
    assert {change["conductor"] for change in result["plant"] if ".twin." in change["device"]} == {"+", "-"}
    assert "B.voltage.delay_us=50" in refusal("ied-testgen", "simulate", TWIN, "--sensor", "B=1", "--out", tmp_path)
