import json
import re
import socket
import sys

import pytest

from ied.config.station import read_bays, read_station
from ied.files import InputError, read_line
from testgen.shipped import CONFIG
from tests.commands import refusal, run


def test_analyze_gives_the_json_of_the_interface(line, fault_records):
    ends = json.loads(run("ied", "analyze", line, "--a", fault_records[0], "--b", fault_records[1], "--json").stdout)
    a, b = ends["ends"]["A"], ends["ends"]["B"]
    assert (a["trip"], a["faulted"], a["operated"][0]) == (True, ["-"], "wavefront")
    assert a["arrival_ms"] == pytest.approx(25.003 + 1234.5 / 296.029, abs=0.02)
    assert (a["double_ended_km"], b["double_ended_km"]) == pytest.approx((1234.5, 2265.5), abs=0.1)
    orders = [event for event in a["events"] if event["element"] == "order"]
    assert [(o["outcome"], o["poles"], o["why"]) for o in orders] == [("trip", ["-"], "- pole: wavefront")]


def test_analyze_is_readable_and_takes_settings(line, fault_records, tmp_path):
    assert "End B: TRIP, pole -" in run("ied", "analyze", line, "--b", fault_records[1]).stdout
    (tmp_path / "s.toml").write_text("front.pickup_pu = 0.9")
    assert (
        "End B: no trip"
        in run("ied", "analyze", line, "--b", fault_records[1], "--settings", tmp_path / "s.toml").stdout
    )


def test_analyze_refuses_a_missing_record(line):
    assert "nowhere.cfg: No such file" in refusal("ied", "analyze", line, "--a", "nowhere.cfg")


@pytest.mark.parametrize("name", ["a", "b"])
def test_check_shows_the_derived_settings_of_the_shipped_stations(name):
    shown = run("ied", "check", CONFIG / f"stations/{name}.toml").stdout
    assert "blind for 1.6 km from each end" in shown
    # Half the aerial wave of a 1000 Ω fault.
    pickup = float(re.search(r"front.pickup_pu +(\S+) +line", shown)[1])
    assert pickup == pytest.approx(0.5 * 197 / (197 + 306.2 + 4000), rel=1e-3)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("sv_id", "svid", r"a.toml: terminals\[0\].sv.svid: unknown key; did you mean sv_id\?"),
        ("96000", "100", r"terminals\[0\].sv.rate_hz: input should be greater than or equal to 4000, not 100"),
        ('"IN", ', "", r"terminals\[0\].sv.channels: needs IN once"),
        ("line.toml", "gone.toml", r"terminals\[0\].line: .*gone.toml: No such file"),
        ('orders = { link = "udp', 'orders = { link = "tcp', "orders.link: .*eth:"),
        ("0x0101", "0x4001", "orders.appid: 0x4001 is in the range of Sampled Values"),
        ("0x0201", "2", "appid 0x0002 on .* is used more than once"),
        ('end = "A"', 'end = "A"\nsettings.front.hold_ms = 0', r"settings.front.hold_ms: input should be greater"),
        ('end = "A"', 'end = "A"\nsettings.crc.mode = "off"', r"settings.crc: unknown key; did you mean crcc\?"),
        ('name = "A"', "name = A", r"a.toml: not valid TOML: .*line 1"),
    ],
)
def test_a_bad_station_file_is_refused_with_place_and_cause(station_files, old, new, message):
    path = station_files[0]
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(InputError, match=message):
        read_bays(path, read_station(path))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_line_file_saved_on_windows_reads_the_same(line, encoding):
    clean = read_line(line)
    line.write_bytes(line.read_text().replace("\n", "\r\n").encode(encoding))
    assert read_line(line) == clean


def test_run_names_a_missing_interface(station_files):
    path = station_files[0]
    path.write_text(re.sub(r'(?m)^link = ".*"', 'link = "eth:nosuch0"', path.read_text()))
    assert "nosuch0" in refusal("ied", "run", path)


def test_run_names_a_missing_privilege(station_files, tool):
    path = station_files[0]
    path.write_text(re.sub(r'(?m)^link = ".*"', 'link = "eth:lo"', path.read_text()))
    # A user namespace of its own holds no power over the host's network.
    done = run(tool("unshare"), "-Ur", sys.executable, "-m", "ied", "run", path)
    assert done.returncode == 2
    assert "CAP_NET_RAW" in done.stderr
    assert len(done.stderr.strip().splitlines()) == 1


def test_run_names_a_port_in_use(station_files):
    with socket.create_server(read_station(station_files[0]).api.address):
        assert "api.listen: cannot listen" in refusal("ied", "run", station_files[0])
