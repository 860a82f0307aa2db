"""Each example does what it says."""

import csv
import re
import subprocess
import sys

from testgen.shipped import CONFIG
from testgen.stations import running, write_stations
from tests.commands import run
from tests.conftest import ROOT
from tests.ied.station import client, command

EXAMPLES = ROOT / "examples"


def test_arrays_in_and_a_decision_out(tmp_path):
    said = subprocess.check_output([sys.executable, EXAMPLES / "arrays.py", "figure.html"], cwd=tmp_path, text=True)
    assert re.fullmatch(r"A: trip - after 0\.\d+ ms, 300 km away\nB: trip - after \S+ ms, 600 km away\n", said)
    assert "A: trip -" in (tmp_path / "figure.html").read_text()


def test_an_element_of_ones_own_is_compared_in_a_study(tmp_path):
    element = EXAMPLES / "steady_fall.py"
    assert len(element.read_text().splitlines()) < 30
    size = "--faults", 4, "--others", 2, "--workers", 1
    done = run("ied-testgen", "study", EXAMPLES / "compare.toml", "--element", element, "--out", tmp_path, *size)
    assert done.returncode == 0, done.stderr
    with (tmp_path / "results.csv").open(encoding="utf-8-sig") as file:
        times_ms = [float(row["steady_fall_ms"]) for row in csv.DictReader(file) if row["should_trip"]]
    assert len(times_ms) == 8
    assert all(0.5 < ms < 0.8 for ms in times_ms)
    assert "<td>steady_fall</td>" in (tmp_path / "report.html").read_text()


def test_a_stations_events_are_followed(tmp_path):
    path, _ = write_stations(tmp_path, CONFIG / "lines/lcc-900.toml")
    with client(path, "operator") as api, running(path) as station:
        words = ["timeout", "60", sys.executable, EXAMPLES / "follow_events.py", station.url, "0"]
        with subprocess.Popen(words, stdout=subprocess.PIPE, text=True) as follower:
            try:
                assert command(api, "trip", terminal="L1", reason="an example").status_code == 204
                order = next(line for line in follower.stdout if " order " in line)
            finally:
                follower.terminate()
    assert re.match(r"\d+ \S+Z L1 order .*an example", order)
