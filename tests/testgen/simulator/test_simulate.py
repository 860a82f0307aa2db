"""The `simulate` command."""

import re
import shlex

import comtrade
import numpy as np
import pytest
import typer
from typer.testing import CliRunner

from ied.files import InputError
from testgen.simulate import file_names, simulate
from testgen.simulator.plot import extremes

pytestmark = pytest.mark.filterwarnings("ignore:Unsupported datetime objects")


@pytest.fixture
def command(config, tmp_path):
    app = typer.Typer()
    app.command()(simulate)

    def invoke(file, options=""):
        path = config / "lines" / f"{file}.toml" if isinstance(file, str) else file
        arguments = [str(path), "--out", str(tmp_path / "out"), *shlex.split(options)]
        assert CliRunner().invoke(app, arguments, catch_exceptions=False).exit_code == 0
        return {path.stem: comtrade.load(str(path)) for path in sorted((tmp_path / "out").glob("*.cfg"))}

    return invoke


def first_change_ms(record, channel):
    volts = np.array(record.analog[channel])
    steady = np.resize(volts[:1920], len(volts))
    return record.time[np.argmax(np.abs(volts - steady) > 0.03 * np.abs(steady).max())] * 1e3


def test_a_fault_reaches_each_end_after_its_travel_time(command, tmp_path):
    records = command("lcc-1500", "--fault-km 400 --conductors=- --ohm 10 --clock-offset-us B=500")
    assert records["A"].analog_channel_ids == ["VP", "VN", "IP", "IN"]
    assert first_change_ms(records["A"], 1) == pytest.approx(20.055 + 400 / 297.274, abs=0.03)
    assert first_change_ms(records["B"], 1) == pytest.approx(20.555 + 1100 / 297.274, abs=0.03)
    assert records["A"].time[-1] * 1e3 > 20 + 3 * 1500 / 297 + 0.5 + 1500 * 0.005
    assert not re.search(r"<(script|link|img)[^>]* (src|href)=\"?http", (tmp_path / "out" / "plot.html").read_text())


def test_an_ac_record_has_three_cycles_before_the_fault(command):
    assert 60 < first_change_ms(command("ac-200", "--fault-km 0 --conductors ab --earthed")["A"], 0) < 60.1


@pytest.mark.parametrize(
    "options",
    [
        "--event lightning --fault-km 90 --flashover --passing --peak-ka -20",
        "--event bus-fault --bus B --conductors=+-",
        "--event commutation-failure --load-pu -0.5 --duration-ms 10",
        "--event ac-sag --bus A --retained-pu 0.5",
        "--event filter-switching --terminal A --filters shu",
        "--event power-ramp --to-pu 0.2 --poles=+",
        "--event start-up",
        "--event pole-outage --conductors=+",
    ],
)
def test_every_event_shows_in_the_record(command, options):
    record = command("lcc-1500", f"{options} --rate-hz 10000 --noise-pu 0")["A"]
    current = np.array(record.analog[2])
    assert np.ptp(current[:200]) < 0.02 < 0.3 < np.ptp(current)


def test_a_network_with_a_file_of_events(command, config, tmp_path):
    events = tmp_path / "events.toml"
    events.write_text(
        '[[events]]\nkind = "fault"\nat_ms = 1\nlink = "L23"\nkm = 20\nconductors = "+-"\n'
        '[[events]]\nkind = "operation"\nat_ms = 2\ndevice = "23"\naction = "open"\n'
    )
    records = command(config / "networks" / "four-terminal.toml", f"--events {events} --after-ms 18")
    assert list(records) == ["12", "14", "21", "23", "24", "32", "41", "42"]
    assert first_change_ms(records["23"], 0) == pytest.approx(21 + 20 / 192.262, abs=0.02)
    assert abs(records["23"].analog[2][-1]) < 0.01 < 1 < records["32"].analog[2][-1]


def test_names_stay_text(command, config, tmp_path):
    text = (config / "networks" / "four-terminal.toml").read_text().replace("../lines", str(config / "lines"))
    path = tmp_path / "grid.toml"
    path.write_text(text.replace('"12"', '"../<i>x</i>"').replace('"four-terminal"', '"<script>alert(1)</script>"'))
    assert "_.__i_x__i_" in command(path, "--event none")
    page = (tmp_path / "out" / "plot.html").read_text()
    assert "<script>alert" not in page
    assert "i>x" not in page
    assert r"\u003ci\u003ex" not in page
    assert file_names(["a", "A", "a/", "a?", "Süd"]) == ["a", "A_", "a__", "a___", "Süd"]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("", "--fault-km: is required"),
        ("--fault-km 2000", "lcc-1500.toml: 2000 km is beyond the end"),
        ("--fault-km 1 --conductors x", "--conductors: input should be"),
        ("--fault-km 1 --ohm nan", "--ohm: input should be a finite number"),
        ("--fault-km 1 --rate-hz 5", "--rate-hz: input should be greater"),
        ("--fault-km 1 --clock-offset-us 5", "as in B=1.5"),
        ("--fault-km 1 --after-ms 1e9", "no longer than 120 s"),
        ("--event start-up --ohm 1", "--ohm does not apply to --event start-up"),
        ("--events e.toml --ohm 1", "takes the place of"),
        ("--fault-km 1 --out /dev/null/x", "/dev/null/x: Not a directory"),
    ],
)
def test_unusable_options(command, options, cause):
    with pytest.raises(InputError, match=cause):
        command("lcc-1500", options)


def test_a_long_plot_keeps_its_peaks():
    values = np.sin(np.arange(100_003) / 500)
    values[[777, 100_002]] = 9, -9
    kept = extremes(values, 1000)
    assert len(kept) <= 1000
    assert {777, 100_002} <= set(kept)
