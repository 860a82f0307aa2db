import csv
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from distributed import LocalCluster

from ied.files import InputError
from logic.settings import Settings
from testgen.shipped import CONFIG
from testgen.study import figures, report
from testgen.study.plan import read_study
from testgen.study.runner import JOURNAL, run_study
from tests.commands import refusal, run
from tests.netns import until

LINE = CONFIG / "lines/lcc-900.toml"
SMALL = {"faults": 6, "others": 6}


@pytest.fixture(scope="module")
def rows(tmp_path_factory):
    return run_study(read_study(LINE, **SMALL), tmp_path_factory.mktemp("local"), workers=1)


def test_a_slice_of_the_security_study(tmp_path):
    rows = run_study(read_study(CONFIG / "studies/lcc-security.toml", faults=100, others=150), tmp_path)
    assert figures.score(rows)[1:5] == (100, 0, 150, 0)
    assert len({row["event"] for row in rows}) == 9
    assert figures.score(rows, "crcc").false > 0


def test_a_dask_cluster_gives_the_same_results(rows, tmp_path):
    with LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as cluster:
        assert run_study(read_study(LINE, **SMALL), tmp_path, scheduler=cluster.scheduler_address) == rows


def test_an_interrupted_study_resumes(tmp_path):
    words = ["study", LINE, "--faults", "30", "--others", "30", "--workers", "1", "--out", tmp_path]
    journal = tmp_path / JOURNAL
    with subprocess.Popen([Path(sys.executable).parent / "ied-testgen", *words], stdout=subprocess.DEVNULL) as process:
        until(lambda: journal.exists() and journal.read_bytes().count(b"\n") > 2, timeout_s=200)
        process.send_signal(signal.SIGINT)
    assert process.returncode == 130
    kept = journal.read_bytes()
    journal.write_bytes(kept + b'[{"case": 59, "pla')
    assert run("ied-testgen", *words).returncode == 0
    assert journal.read_bytes().startswith(kept)
    assert journal.read_bytes().count(b"\n") == 61
    with (tmp_path / "results.csv").open(encoding="utf-8-sig") as file:
        assert [int(row["case"]) for row in csv.DictReader(file)] == [k // 2 for k in range(120)]
    assert "results of another study" in refusal("ied-testgen", *words, "--seed", "2")


def test_a_relay_that_cannot_trip_is_marked_as_missing(tmp_path):
    (tmp_path / "s.toml").write_text(
        f'name = "x"\nplants = [{{ file = "{LINE}" }}]\nsweep = {{ faults = 2, others = 0 }}\n'
    )
    study = read_study(tmp_path / "s.toml")
    assert {row["verdict"] for row in run_study(study, tmp_path / "on", workers=1)} == {"right"}
    groups = Settings.model_fields.items()
    off = {name: {"mode": "alarm"} for name, group in groups if "mode" in group.annotation.model_fields}
    rows = run_study(study._replace(file=study.file.model_copy(update={"settings": off})), tmp_path / "off", workers=1)
    assert {row["verdict"] for row in rows} == {"miss"}


def test_the_confidence_bound():
    assert figures.upper_bound(0, 10_000) == pytest.approx(1 - 0.05 ** (1 / 10_000))
    assert figures.upper_bound(1, 10) == pytest.approx(0.3942, abs=1e-4)


def test_names_stay_text_in_the_report_and_the_spreadsheet(rows, tmp_path):
    name = "=1+1<script>alert(1)</script>"
    named, study = [row | {"plant": name} for row in rows], read_study(LINE, **SMALL)
    report.write_csv(tmp_path / "r.csv", named)
    report.write_report(tmp_path / "r.html", study, named)
    with (tmp_path / "r.csv").open(encoding="utf-8-sig") as file:
        assert next(csv.DictReader(file))["plant"] == f"'{name}"
    page = (tmp_path / "r.html").read_text()
    assert "<script>alert" not in page
    assert "<script src" not in page


def test_a_bad_study_file_is_refused(tmp_path):
    (tmp_path / "s.toml").write_text(f'name = "x"\nplants = [{{ file = "{LINE}" }}]\nsweep = {{ ohm = [5, 1] }}\n')
    with pytest.raises(InputError, match=r"s.toml: sweep.ohm: a range is \[least, most\]"):
        read_study(tmp_path / "s.toml")
