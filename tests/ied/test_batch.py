"""`ied analyze` on a folder or a list of cases."""

import csv
import json
import os
import pty
import shutil
import signal
import subprocess
import sys
from contextlib import suppress

import numpy as np
import pytest

from ied.batch.case import Case, Options, run_case
from ied.batch.folder import cases_in
from ied.batch.listing import read_cases
from ied.files import InputError
from logic.line.model import DC_CHANNELS
from sv_ingest.formats import read_record
from tests.commands import refusal, run
from tests.conftest import ROOT
from tests.ied.station import until

RECORDS = ROOT / "tests/validation/lcc-2900"
LINE, ELEMENT = RECORDS / "line.toml", ROOT / "examples/steady_fall.py"


def table(folder):
    with (folder / "results.csv").open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def test_a_folder_gives_one_table_and_one_report_and_goes_on_past_a_bad_case(tmp_path):
    runs = shutil.copytree(RECORDS, tmp_path / "runs")
    (runs / "=1+1<img src=x>.csv").write_text("not a record")
    done = run("ied", "analyze", LINE, runs, "--out", runs, "--element", ELEMENT)
    assert done.returncode == 1, done.stderr
    assert "Cases played: 5 of 6. With a trip: 3." in done.stdout
    assert done.stderr.startswith("not played: =1+1<img src=x>: ")
    bad, *rows = table(runs)
    assert (bad["case"], bad["trip"]) == ("'=1+1<img src=x>", "")
    assert "nor a table" in bad["error"]
    faulted = {"bus-a": "", "bus-b": "", "far": "positive", "pole-to-pole": "both", "solid": "positive"}
    assert [(x["case"], x["end"], x["faulted"]) for x in rows] == [(c, e, f) for c, f in faulted.items() for e in "AB"]
    assert float(rows[-2]["double_ended_km"]) == pytest.approx(1122.355, abs=1.5)
    assert float(rows[-2]["steady_fall_ms"]) == pytest.approx(0.6, abs=0.2)
    report = (runs / "report.html").read_text()
    assert "<td>steady_fall</td><td>alarm</td><td>6 of 6</td>" in report
    assert "=1+1&lt;img src=x&gt;" in report
    assert "<img src=x>" not in report


def test_a_list_with_answers_is_marked_against_them(tmp_path):
    lines = ["Case;A;B;Fault;km;Ohm"] + [
        f"{name};{RECORDS / record}-A.cfg;{RECORDS / record}-B.cfg;{answer}"
        for name, record, answer in [
            ("right", "solid", "positive;1122,355;-0.1"),
            ("poles", "far", "negative;;@SUM(1)"),
            ("miss", "bus-a", "yes;;"),
            ("false", "pole-to-pole", "none;;"),
            ("open", "bus-b", ";;"),
        ]
    ]
    (tmp_path / "list.csv").write_text("\r\n".join(lines), encoding="utf-16")
    done = run("ied", "analyze", LINE, tmp_path / "list.csv", "--out", tmp_path, "--workers", 1, "--json")
    assert done.returncode == 0, done.stderr
    rows = json.loads(done.stdout)["results"]
    assert [row["verdict"] for row in rows[::2]] == ["right", "wrong poles", "miss", "false trip", None]
    assert rows[1]["true_km"] == 2900 - 1122.355
    assert abs(rows[1]["double_ended_error_m"]) < 1500
    assert [row["Ohm"] for row in table(tmp_path)[:4:2]] == ["-0.1", "'@SUM(1)"]
    report = (tmp_path / "report.html").read_text()
    assert "Wrong: 3 of 4 with a known answer" in report
    assert "<td>the relay</td><td></td><td>4 of 6</td><td>2 of 4</td>" in report


def test_pscad_runs_that_hold_both_ends(tmp_path):
    a, b = (read_record(RECORDS / f"solid-{end}.cfg").block(DC_CHANNELS) for end in "AB")
    _, in_a, in_b = np.intersect1d(a.time_ns, b.time_ns, return_indices=True)
    names = [f"{name}{k}" for k in (1, 2) for name in DC_CHANNELS]
    for stem in ("line_r00001", "line_r00002"):
        labels = (f'PGB({k}) Output Desc="{x}" Units="{"V" if x[0] == "V" else "A"}"\n' for k, x in enumerate(names))
        (tmp_path / f"{stem}.inf").write_text("".join(labels))
        columns = np.arange(len(in_a)) / 1e4, a.values[in_a], b.values[in_b]
        np.savetxt(tmp_path / f"{stem}_01.out", np.column_stack(columns))
    maps = [f"--map={end}:{name}={name}{k}" for k, end in enumerate("AB", 1) for name in DC_CHANNELS]
    done = run("ied", "analyze", LINE, tmp_path, "--out", tmp_path / "out", "--workers", 1, *maps)
    assert done.returncode == 0, done.stderr
    rows = table(tmp_path / "out")
    assert [float(row["double_ended_km"]) for row in rows] == pytest.approx([1122.4, 1777.6] * 2, abs=1.5)


def test_a_case_that_kills_its_process_costs_no_other(tmp_path):
    (tmp_path / "crash.py").write_text(
        "import os\nfrom logic.core.element import PeriodicElement\n"
        "class Crash(PeriodicElement):\n"
        "    def on_tick(self):\n"
        "        if self.line.name == 'doomed':\n"
        "            os._exit(1)\n"
    )
    (tmp_path / "doomed.toml").write_text(LINE.read_text().replace("lcc-2900", "doomed"))
    (tmp_path / "list.csv").write_text(f"a,line\n{RECORDS}/solid-A.cfg,doomed.toml\n{RECORDS}/far-A.cfg,\n")
    options = "--out", tmp_path, "--workers", 1, "--element", tmp_path / "crash.py"
    assert run("ied", "analyze", LINE, tmp_path / "list.csv", *options).returncode == 1
    doomed, other = table(tmp_path)
    assert "died" in doomed["error"]
    assert other["trip"] == "yes"


def test_a_terminal_shows_progress_and_ctrl_c_keeps_what_is_done(tmp_path):
    (tmp_path / "list.csv").write_text("a\n" + f"{RECORDS}/solid-A.cfg\n" * 3000)
    ours, theirs = pty.openpty()
    command = [sys.executable, "-m", "ied", "analyze", LINE, tmp_path / "list.csv", "--out", tmp_path, "--workers=1"]
    command = ["env", "--default-signal=INT", "TERM=xterm", *command]  # A job in the background inherits it ignored.
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=theirs) as job:
        os.close(theirs)
        until(lambda: b"/3000" in (shown := os.read(ours, 1 << 16)) and b" 0/3000" not in shown)
        job.send_signal(signal.SIGINT)
        with suppress(OSError):
            while os.read(ours, 1 << 16):
                pass
    os.close(ours)
    rows = table(tmp_path)
    assert (job.returncode, rows[0]["trip"], rows[-1]["error"]) == (130, "yes", "interrupted")


def test_one_case_takes_an_element_too():
    done = run("ied", "analyze", LINE, "--a", RECORDS / "solid-A.cfg", "--element", ELEMENT, "--json")
    assert "steady_fall" in json.loads(done.stdout)["ends"]["A"]["operated"]


def test_what_would_spoil_every_case_is_refused_at_once(tmp_path):
    (settings := tmp_path / "settings.toml").write_text("front.hold_ms = 99")
    assert "needs --out" in refusal("ied", "analyze", LINE, RECORDS)
    assert "front.hold_ms" in refusal("ied", "analyze", LINE, RECORDS, "--out", tmp_path, "--settings", settings)
    assert "holds no record" in refusal("ied", "analyze", LINE, tmp_path, "--out", tmp_path)


def test_an_answer_on_another_kind_of_line_is_an_error():
    case = Case("x", {"A": RECORDS / "solid-A.cfg"}, fault=True, conductors=("a",))
    assert "no conductor of this line" in run_case(Options(LINE, None, (), ()), case).error


def paired(folder, names):
    for name in names.split():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).touch()
    return [
        " ".join([case.name, *(f"{end}={path.relative_to(folder)}" for end, path in case.records.items())])
        for case in cases_in(folder, lambda _: False, "A")
    ]


@pytest.mark.parametrize(
    ("names", "cases"),
    [
        ("x-A.cfg x-A.dat x-A.hdr x-B.CFG x-B.DAT", ["x A=x-A.cfg B=x-B.CFG"]),
        ("r10/A.cfg r10/B.cfg r9/A.cfg r9/B.cfg", ["r9 A=r9/A.cfg B=r9/B.cfg", "r10 A=r10/A.cfg B=r10/B.cfg"]),
        ("A/bus-a.csv B/bus-a.csv A/bus-b.csv B/bus-b.csv", [f"bus-{x} A=A/bus-{x}.csv B=B/bus-{x}.csv" for x in "ab"]),
        ("run1a.csv run1b.csv", ["run1 A=run1a.csv B=run1b.csv"]),
        ("FaultEndA.csv FaultEndB.csv", ["FaultEnd A=FaultEndA.csv B=FaultEndB.csv"]),
        ("f_inv_7.csv f_rect_7.csv", ["f_7 A=f_rect_7.csv B=f_inv_7.csv"]),
        ("f-a.csv f-b.csv f-c.csv", [f"f-{x} A=f-{x}.csv" for x in "abc"]),
        ("x-B.csv data.csv", ["data A=data.csv", "x-B B=x-B.csv"]),
        ("x.inf x_01.out x_02.out README.txt results.csv .x.csv ~$x.csv __MACOSX/x.csv x.png", ["x A=x.inf"]),
    ],
)
def test_ends_are_paired_by_their_names(tmp_path, names, cases):
    assert paired(tmp_path, names) == cases


def test_a_record_that_has_lost_its_partner_is_played_alone_with_a_warning(tmp_path):
    assert paired(tmp_path, "x-a.csv x-b.csv y-b.csv")[1] == "y-b B=y-b.csv"
    assert cases_in(tmp_path, lambda _: False, "A")[1].warning == "no record of end A was found for y-b"


def test_names_that_pair_in_two_ways_are_refused(tmp_path):
    with pytest.raises(InputError, match="in two ways"):
        paired(tmp_path, "A_A.csv A_B.csv B_A.csv B_B.csv")


@pytest.mark.parametrize(
    "saved",
    [
        "case,a,b,fault,km\nsüd,r/1.cfg,r/2.cfg,+,12.5\n".encode(),
        "\ufeffsep=;\r\nName;End A;End B;Fault;Distance (km)\r\nsüd;r\\1.cfg;r\\2.cfg;'+;12,5\r\n;;;;\r\n".encode(),
        'My runs, May\n\nkm\tB\tA\tcase\tfault\t\n"12.5"\t r/2.cfg \tr/1.cfg\t="süd"\tPositive\t\n'.encode("utf-16"),
        "# case, a, b, fault, km\rsüd, r/1.cfg, r/2.cfg, pos, 12.5 km\r# the end".encode("cp1252"),
    ],
)
def test_a_list_reads_the_same_however_it_was_saved(tmp_path, saved):
    (tmp_path / "list.csv").write_bytes(saved)
    records = {"A": tmp_path / "r/1.cfg", "B": tmp_path / "r/2.cfg"}
    warning = "the list is not UTF-8, and was read as cp1252" if saved.startswith(b"#") else ""
    assert read_cases(tmp_path / "list.csv") == [Case("süd", records, None, True, ("+",), 12.5, warning=warning)]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time,VP\n0,1", "no heading names a column a or b"),
        ("a,b\n", "lists no case"),
        ("a,A\nx,y", "two columns are headed a"),
        ("a;km\nx;1,234", "decimals or thousands"),
        ('a,b\n"x,y\nz,w\n', "line 2: a quotation mark is not closed"),
        ("PK\3\4\0\0xl", "save a workbook as CSV"),
    ],
)
def test_a_list_that_cannot_be_read_is_refused(tmp_path, text, message):
    (tmp_path / "list.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        read_cases(tmp_path / "list.csv")


def test_a_bad_row_spoils_only_its_own_case(tmp_path):
    (tmp_path / "list.csv").write_text("a,fault,km\nx,#NAME?,\nx,,far\n,+,1\nx,+,1,5\nx,BC-G,3\n")
    *bad, good = read_cases(tmp_path / "list.csv")
    causes = "line 2: fault: '#NAME?'", "line 3: km: ", "line 4: names no record", "line 5: 4 cells"
    assert all(cause in case.error for cause, case in zip(causes, bad, strict=True))
    assert (good.error, good.conductors, good.km) == ("", ("b", "c"), 3)
