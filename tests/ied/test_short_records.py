"""Records as travelling-wave recorders make them: a few milliseconds, of one end or both, on clocks that disagree."""

import os
import re
import sys

import numpy as np
import pytest

from ied.analyze import analyze_records, play_records, summarise_played
from ied.commands.locate import locate_records
from ied.files import read_line
from ied.web.report import write_report
from sv_ingest.records.comtrade_writer import write_comtrade
from testgen.shipped import CONFIG
from testgen.simulator import BusFault, Fault, MergingUnit, Simulation, read_network
from tests.commands import run

DC, AC = CONFIG / "lines/lcc-900.toml", CONFIG / "lines/ac-200.toml"
AT_MS = 25.003


def simulate(line, event, rate_hz, ms=35):
    unit = MergingUnit(rate_hz=rate_hz)
    return Simulation(read_network(line), [event], unit, seed=1).advance(round(ms * rate_hz / 1e3)), rate_hz


@pytest.fixture(scope="module")
def dc():
    return simulate(DC, Fault(at_ms=AT_MS, km=210.4, conductors="+", ohm=10), 500_000)


def write(folder, line, simulated, km, before_ms=1.0, after_ms=4.0, ahead_s=0, synced=True):
    """Each recorder keeps so much around the wave that triggers it, from an event `km` from A."""
    (blocks, rate_hz), model = simulated, read_line(line)
    for (end, block), own_km in zip(blocks.items(), (km, model.length_km - km), strict=True):
        wave_ms = AT_MS + model.travel_ms * own_km / model.length_km
        cut = block.cut(*(max(0, round((wave_ms + ms) * rate_hz / 1e3)) for ms in (-before_ms, after_ms)))
        cut = cut._replace(time_ns=cut.time_ns + ahead_s * 10**9 * (end == "B"), synced=cut.synced & synced)
        write_comtrade(folder / f"{end}.cfg", cut, model.channels, rate_hz, end, 50)
    return folder / "A.cfg", folder / "B.cfg"


def warned(result, text):
    return sum(text in warning for warning in result["warnings"])


@pytest.mark.parametrize("ahead_s", [0, 1, -37, 8 * 3600])
def test_five_milliseconds_give_the_verdict_the_arrival_and_the_place(tmp_path, dc, ahead_s):
    paths, line = write(tmp_path, DC, dc, 210.4, ahead_s=ahead_s), read_line(DC)
    result = analyze_records(DC, *paths)
    for end, km in zip(result["ends"].values(), (210.4, line.length_km - 210.4), strict=True):
        assert (end["trip"], end["faulted"], end["confirmed"]) == (True, ["+"], True)
        assert (end["arrival_ms"], end["double_ended_km"]) == (pytest.approx(1, abs=0.03), pytest.approx(km, abs=0.3))
        assert all(0 <= event["time_ms"] <= 5 for event in end["events"])
    assert (warned(result, "to arm"), len(result["warnings"])) == (2, 2 + bool(ahead_s))
    assert warned(result, f"is {abs(ahead_s)} s ahead") == bool(ahead_s)
    located = locate_records(*paths, line.length_km, line.length_km / line.travel_ms)
    assert located["distance_km"] == pytest.approx(210.4, abs=1)


@pytest.mark.parametrize("before_ms", [4.7, 20])
def test_a_record_that_ends_before_the_verdict_still_gives_the_arrival_and_the_place(tmp_path, dc, before_ms):
    result = analyze_records(DC, *write(tmp_path, DC, dc, 210.4, before_ms, 0.3))
    a = result["ends"]["A"]
    assert (a["trip"], warned(result, "too short for a verdict")) == (False, 2)
    assert a["arrival_ms"] == pytest.approx(before_ms, abs=0.03)
    assert abs(a["double_ended_km"] - 210.4) < a["locations"][0]["uncertainty_km"] < 3


def test_a_recorder_of_raw_channels_gives_the_arrival_and_the_place_alone(tmp_path, dc):
    for path in (paths := write(tmp_path, DC, dc, 210.4, ahead_s=-1)):
        path.write_text(re.sub(r",([VI][PN]),.?,(.*?),k[VA],", r",raw,,\2,,", path.read_text()))
    played = play_records(DC, *paths)
    write_report(tmp_path / "r.html", played)
    result = summarise_played(played)
    assert (warned(result, "there is no verdict"), result["ends"]["B"]["trip"]) == (1, False)
    assert result["ends"]["B"]["arrival_ms"] == pytest.approx(1, abs=0.03)
    assert result["ends"]["A"]["double_ended_km"] == pytest.approx(210.4, abs=1)


def test_a_fault_beyond_the_line_neither_trips_nor_is_placed(tmp_path):
    simulated = simulate(DC, BusFault(at_ms=AT_MS, bus="B", conductors="+"), 200_000)
    result = analyze_records(DC, *write(tmp_path, DC, simulated, read_line(DC).length_km))
    assert [(end["trip"], end["locations"]) for end in result["ends"].values()] == [(False, [])] * 2


def test_five_milliseconds_of_an_ac_line(tmp_path):
    simulated = simulate(AC, Fault(at_ms=AT_MS, km=61.7, conductors="ab", ohm=1), 500_000)
    a = analyze_records(AC, *write(tmp_path, AC, simulated, 61.7))["ends"]["A"]
    assert (a["faulted"], a["double_ended_km"]) == (["a", "b"], pytest.approx(61.7, abs=0.3))


def test_records_that_no_whole_second_brings_together_are_played_apart(tmp_path, dc):
    a, b = write(tmp_path, DC, dc, 210.4, ahead_s=2 * 86_400)
    result = analyze_records(DC, a, b)
    assert (result["ends"]["A"]["double_ended_km"], warned(result, "172800.002 s apart; check the dates")) == (None, 1)


def test_the_owner_can_say_that_two_doubtful_clocks_are_one(tmp_path, dc):
    paths = write(tmp_path, DC, dc, 210.4, synced=False)
    doubted, shared = analyze_records(DC, *paths), analyze_records(DC, *paths, shared_clock=True)
    assert (doubted["ends"]["A"]["double_ended_km"], warned(doubted, "turned off all that compares")) == (None, 1)
    assert (shared["ends"]["A"]["double_ended_km"], warned(shared, "turned off")) == (pytest.approx(210.4, abs=0.3), 0)
    assert warned(shared, "taken to share one clock") == 1


@pytest.mark.parametrize(
    ("line", "conductors", "text"),
    [(AC, "a", "They are off (wavefront, thomas"), (CONFIG / "lines/lcc-400.toml", "+", "one_terminal is off")],
)
def test_a_warning_names_the_elements_that_the_rate_turns_off(tmp_path, line, conductors, text):
    simulated = simulate(line, Fault(at_ms=AT_MS, km=80, conductors=conductors), 4000, 60)
    assert warned(analyze_records(line, write(tmp_path, line, simulated, 80, 25, 30)[0], None), text) == 1


def test_one_end_gives_candidates(tmp_path, dc):
    (a, b), line = write(tmp_path, DC, dc, 210.4), read_line(DC)
    known = line.length_km, line.length_km / line.travel_ms
    for result in (locate_records(a, None, *known, plot=tmp_path / "p.html"), locate_records(None, b, *known)):
        assert result["distance_km"] == result["candidates"][0]["distance_km"] == pytest.approx(210.4, abs=2)
        assert sum(candidate["weight"] for candidate in result["candidates"]) == pytest.approx(1, abs=0.01)
    # One raw channel says nothing of the sign, so the mirror image is as likely.
    places = [candidate["distance_km"] for candidate in locate_records(a, None, *known, ["IP"])["candidates"]]
    assert np.abs(np.subtract.outer([210.4, line.length_km - 210.4], places)).min(axis=1).max() < 0.01 * line.length_km


def test_one_end_with_no_echo_gives_the_arrival_alone(tmp_path, dc):
    result = locate_records(write(tmp_path, DC, dc, 210.4, 4.3, 0.7)[0], None, 900)
    assert (result["distance_km"], result["arrival_ms"]) == (None, {"A": pytest.approx(4.3, abs=0.03)})
    assert warned(result, "too short to show the echo") == 1


def test_a_compilation_is_announced_and_a_cached_kernel_is_not(tmp_path):
    code = (
        "from ied.offline.compiling import *; say_when_compiling(); import numpy; "
        "from logic.location.correlate import increments; increments(numpy.ones(9), 2)"
    )
    env = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path), "NUMBA_OPT": "0"}
    said = [run(os.path.basename(sys.executable), "-c", code, env=env).stderr for _ in range(2)]
    assert (said[0].count("Compiling the relay"), said[1]) == (1, "")
