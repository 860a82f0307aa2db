"""The first hour: `ied init`, and `ied check` on what it writes."""

import re
import shlex

import pytest
from typer.testing import CliRunner

from ied.cli import app
from ied.config.station import read_station
from ied.files import InputError, read_line

DC = "--system lcc-bipole --rated-kv 500 --rated-ka 3 --length-km 900 --reactor-mh '290, 150'"


def ied(*words, answers=""):
    done = CliRunner().invoke(app, list(map(str, words)), answers, catch_exceptions=False)
    assert done.exit_code == 0, done.output
    return done.output


def init(folder, options="", answers=""):
    return ied("init", folder, *shlex.split(options), answers=answers)


@pytest.mark.parametrize(
    ("options", "travel_ms", "guessed"),
    [
        (DC + """ --name 'a "b" \\ ü'""", 900 / 297.5, True),
        ("--system vsc-mono --rated-kv 320 --rated-ka 1.6 --length-km '120, cable 38' --reactor-mh 50", 0.6034, True),
        (
            "--system vsc-b --rated-kv 525 --rated-ka 2 --length-km cable:360 --reactor-mh 90 "
            "--surge-ohm 30 --km-per-ms 180",
            2,
            False,
        ),
        ("--system ac --rated-kv 400 --rated-ka 2 --length-km 148 --rate-hz 4800 --interface pb0", 0.5, True),
        (
            "--system AC --rated-kv 500 --rated-ka 2 --length-km 200 --positive 0.02,0.33,4.97 "
            "--zero 0.1,1,2.8 --frequency-hz 60 --shunt-mvar '0, 150'",
            0.6745,
            False,
        ),
    ],
)
def test_what_it_writes_passes_the_check_and_the_two_ends_fit(tmp_path, options, travel_ms, guessed):
    assert ("only typical" in init(tmp_path / "new", options)) == guessed
    line, a, b = (tmp_path / "new" / f"{name}.toml" for name in ("line", "a", "b"))
    assert read_line(line).travel_ms == pytest.approx(travel_ms, rel=0.01)
    assert all(ied("check", path).endswith("is valid.\n") for path in (line, a, b))
    (at_a,), (at_b,) = read_station(a).terminals, read_station(b).terminals
    for sent, heard in ((at_a.publish, at_b.peer), (at_b.publish, at_a.peer)):
        assert (sent.link, sent.appid) == (heard.link, heard.appid)


def test_it_asks_for_what_it_was_not_given_and_again_after_a_slip(tmp_path):
    said = init(tmp_path / "asked", "--rated-ka 3", "hvdc\nlcc\n500 kV\n\n500\n900\n290, 150\n\n\n\n\n\n\n")
    assert all(text in said for text in ("'hvdc' is not one of", "number alone", "Sample rate in Hz [96000]"))
    init(tmp_path / "told", DC + " --name asked")
    assert (tmp_path / "asked/line.toml").read_text() == (tmp_path / "told/line.toml").read_text()
    assert [end.reactor_mh for end in read_line(tmp_path / "asked/line.toml").ends.values()] == [290, 150]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--system ac", "--rated-kv is needed"),
        (DC + " --length-km 1,500", "--length-km: '1,500' may be one number or two"),
        (DC + " --rated-kv 500000", "nothing was written, since line.toml: rated_kv: .* 1500"),
        (DC + " --rate-hz 100", "nothing was written, since a.toml: .*rate_hz"),
        (DC + " --zero 1,2,3", "--zero is not for"),
    ],
)
def test_nothing_is_written_from_wrong_answers(tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        init(tmp_path, options)
    assert list(tmp_path.iterdir()) == []


def test_nothing_is_overwritten(tmp_path):
    (tmp_path / "b.toml").write_text("mine")
    with pytest.raises(InputError, match=r"b\.toml: is there already"):
        init(tmp_path, DC)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


@pytest.mark.parametrize(("columns", "gap"), [(80, "\n {6}"), (140, " +")])
def test_the_settings_table_fits_the_terminal_and_keeps_its_sentences_whole(line, monkeypatch, columns, gap):
    monkeypatch.setenv("COLUMNS", str(columns))
    shown = ied("check", line)
    assert max(len(row) for row in shown.splitlines() if row.startswith(" ")) <= columns
    assert re.search(rf"double_ended.sensitivity +0.5 +default{gap}share of front.pickup_pu that two ends", shown)
    assert " below_pu = 0.25, delay_ms = 150\n" in shown


def test_a_line_file_is_checked_as_a_line(line):
    shown = ied("check", line, "--rate-hz", 50_000)
    assert all(text in shown for text in ("3500 km overhead", "End B, at 50000 Hz", "front.pickup_pu"))
    line.write_text(line.read_text().replace("rated_kv", "rated_kw"))
    with pytest.raises(InputError, match=r"rated_kw: unknown key; did you mean rated_k"):
        ied("check", line)
