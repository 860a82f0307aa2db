import csv
import json
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from distributed import LocalCluster

from ied.files import InputError
from logic.settings import model_of
from testgen.shipped import CONFIG
from testgen.study import figures, final, report
from testgen.study.plan import read_study
from testgen.study.runner import JOURNAL, run_study
from tests.commands import refusal, run
from tests.netns import until
from tests.outside import BROKEN, SAG, write

LINE = CONFIG / "lines/lcc-900.toml"
SMALL = {"faults": 6, "others": 6}


@pytest.fixture(scope="module")
def rows(tmp_path_factory):
    return run_study(read_study(LINE, **SMALL), tmp_path_factory.mktemp("local"), workers=1)


def test_a_slice_of_the_security_study(tmp_path):
    study = read_study(CONFIG / "studies/lcc-security.toml", faults=18, others=45, conditions=False)
    lone = tuple(plant for plant in study.plants if not plant.source.sections[0].twin)
    rows = run_study(study._replace(plants=lone), tmp_path, workers=1)
    assert figures.score(rows)[1:5] == (18, 0, 45, 0)
    assert [row for row in rows if row["final"] != "right"] == []
    endings = {(row["fault"], row["ending"]) for row in rows}
    assert endings == {("passing", "restored"), ("lasting", "locked out"), (None, "in service")}
    table = {ending: [int(count) for count in counts] for ending, *counts in final.endings(rows)[1:]}
    assert (table["restored"][0] + table["locked out"][1], table["in service"]) == (18, [0, 0, 45])
    assert len({row["event"] for row in rows}) == 9
    assert figures.score(rows, "crcc").false > 0


def test_a_slice_in_the_conditions_of_service(tmp_path):
    study = read_study(CONFIG / "studies/lcc-security.toml", faults=18, others=30, conditions={"cut_channel": 0})
    rows = run_study(study, tmp_path, workers=1)
    assert figures.score(rows)[1:5] == (18, 0, 30, 0)
    assert [row for row in rows if row["final"] != "right"] == []
    assert len({name for row in rows for name in row["conditions"].split("; ")}) > 15


def test_a_dask_cluster_gives_the_same_results_and_needs_no_file_of_an_element(rows, tmp_path):
    study = read_study(LINE, [path := write(tmp_path)], **SMALL)
    path.unlink()
    with LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as cluster:
        found = run_study(study, tmp_path, scheduler=cluster.scheduler_address)
    assert figures.score(found, "pole_sag").times_ms
    ours, theirs = (
        [{key: row[key] for key in row if not key.startswith("pole_sag")} for row in own] for own in (found, rows)
    )
    assert ours == theirs


def test_elements_from_outside_are_compared(tmp_path):
    write(tmp_path)
    broken = write(tmp_path, f"{BROKEN}class ForAc(Broken):\n    systems = ('ac',)", "broken.py")
    (path := tmp_path / "s.toml").write_text(
        f'name = "x"\nplants = [{{ file = "{LINE}" }}]\nelements = ["sag.py"]\nwatch = "short"\nafter_ms = 30\n'
        "sweep = { faults = 2, others = 0, ohm = [1, 5], conditions = false }\nsettings.pole_sag.below_pu = 0.8\n"
    )
    words = "study", path, "--element", broken, "--workers", 1, "--out", tmp_path / "out"
    said = run("ied-testgen", *words).stdout
    assert "warning: for_ac suits no line of this study" in said
    assert "warning: broken raised an error in 2 of 2 cases; in case 0, ZeroDivisionError" in said
    page = (tmp_path / "out/report.html").read_text()
    for name, missed in ("relay", 0), ("pole_sag", 0), ("broken", 2):
        assert f"<td>{name}</td><td>2</td><td>{missed}</td>" in page
    with (tmp_path / "out/results.csv").open(encoding="utf-8-sig") as file:
        row = next(csv.DictReader(file))
    assert (float(row["pole_sag_ms"]) > 0, row["pole_sag_raised"], row["broken_ms"]) == (True, "", "")
    write(tmp_path, f"{SAG}# An edit.")
    assert "results of another study" in refusal("ied-testgen", *words)
    write(tmp_path, SAG.replace("PoleSag", "Operate"))
    with pytest.raises(InputError, match="the name 'operate' is taken"):
        read_study(path)


def test_an_interrupted_study_resumes(tmp_path):
    words = ["study", LINE, "--faults", "2", "--others", "18", "--workers", "1", "--out", tmp_path]
    journal = tmp_path / JOURNAL
    command = ["env", "--default-signal=INT", Path(sys.executable).parent / "ied-testgen", *words]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:
        until(lambda: journal.exists() and journal.read_bytes().count(b"\n") > 2, timeout_s=200)
        process.send_signal(signal.SIGINT)
    assert process.returncode == 130
    kept = journal.read_bytes()
    journal.write_bytes(kept + b'[{"case": 19, "pla')
    assert run("ied-testgen", *words).returncode == 0
    assert journal.read_bytes().startswith(kept)
    assert journal.read_bytes().count(b"\n") == 21
    with (tmp_path / "results.csv").open(encoding="utf-8-sig") as file:
        assert [int(row["case"]) for row in csv.DictReader(file)] == [k // 2 for k in range(40)]
    assert "results of another study" in refusal("ied-testgen", *words, "--seed", "2")


def test_results_of_an_earlier_format_are_not_resumed(tmp_path):
    study = read_study(LINE, **SMALL)
    (tmp_path / JOURNAL).write_text(json.dumps({"format": 1, "study": study.fingerprint}) + "\n")
    with pytest.raises(InputError, match="is not in this version's format"):
        run_study(study, tmp_path)


def test_passing_faults_change_nothing_else_in_a_case():
    mixed, lasting = (read_study(LINE, faults=40, passing=share, conditions=False) for share in (0.5, 0))
    faults = [mixed.case(number).events[0] for number in range(40)]
    assert {fault.lasting for fault in faults} == {True, False}
    for number, fault in enumerate(faults):
        same = mixed.case(number)._replace(events=(fault.model_copy(update={"lasting": True}),))
        assert same == lasting.case(number)
    assert faults[7].km == pytest.approx(784.556, abs=0.001)  # A seed keeps its cases from release to release.


def test_a_cable_fault_is_never_drawn_passing():
    study = read_study(CONFIG / "lines/vsc-mixed.toml", faults=20, passing=1, conditions=False)
    faults = [study.case(number).events[0] for number in range(20)]
    assert {(fault.km > 100, fault.lasting) for fault in faults} == {(True, True), (False, False)}


def test_a_short_watch_says_that_it_judges_no_final_state(tmp_path):
    study = read_study(LINE, faults=2, others=0, watch="short", after_ms=30, conditions=False)
    rows = run_study(study, tmp_path, workers=1)
    assert {row["verdict"] for row in rows} == {"right"}
    assert not set(final.COLUMNS) & set(rows[0])
    report.write_report(tmp_path / "r.html", study, rows)
    assert "Short watch: each case stopped 30 ms after its event" in (tmp_path / "r.html").read_text()


def test_a_relay_that_cannot_trip_is_marked_as_missing(tmp_path):
    (tmp_path / "s.toml").write_text(
        f'name = "x"\nplants = [{{ file = "{LINE}" }}]\nsweep = {{ faults = 2, others = 0, passing = 0 }}\n'
    )
    study = read_study(tmp_path / "s.toml", conditions=False)
    assert {row["verdict"] for row in run_study(study, tmp_path / "on", workers=1)} == {"right"}
    groups = model_of("dc").model_fields.items()
    off = {name: {"mode": "alarm"} for name, group in groups if "mode" in group.annotation.model_fields}
    rows = run_study(study._replace(file=study.file.model_copy(update={"settings": off})), tmp_path / "off", workers=1)
    assert {row["verdict"] for row in rows} == {"miss"}
    assert {row["ending"] for row in rows} == {"feeding the fault"}
    assert final.flaws(rows)[1][:2] == ["not cleared", "2"]
    report.write_csv(tmp_path / "r.csv", rows)
    report.write_report(tmp_path / "r.html", study, rows)
    for name in "r.csv", "r.html":
        assert "still feeds the fault" in (tmp_path / name).read_text()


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
