"""`ied analyze` on the files that users have, and the TOML files that they write."""

import json
import socket

import numpy as np
import pytest

from ied.analyze import analyze_records
from ied.files import InputError, read_line
from ied.offline.plausibility import doubts
from logic.line.model import DC_CHANNELS
from process_bus.pcap import Packet, write_pcap
from process_bus.sv import sample_index
from sv_ingest.block import Block
from sv_ingest.records.comtrade import read_comtrade
from testgen.shipped import CONFIG
from tests.commands import refusal, run
from tests.process_bus.wire import asdu, sv_frame

LINE = CONFIG / "lines/lcc-3500.toml"
HEAD = "t,VP [V],VN [V],IP [A],IN [A]"


@pytest.fixture(scope="module")
def blocks(fault_records):
    return {end: read_comtrade(path).block(DC_CHANNELS) for end, path in zip("AB", fault_records, strict=True)}


def write_csv(path, block, head=HEAD, scales=1, time_s=None):
    own_s = (block.time_ns - block.time_ns[0]) / 1e9 - 0.02  # Times before a trigger are negative.
    time_s = own_s if time_s is None else time_s
    columns = [np.interp(time_s, own_s, column) for column in (block.values * scales).T]
    np.savetxt(path, np.column_stack([time_s, *columns]), "%.9g", ",", header=head, comments="")
    return path


def assert_located(result, within_km=0.1):
    for end, km in (("A", 1234.5), ("B", 2265.5)):
        assert (result["ends"][end]["trip"], result["ends"][end]["faulted"]) == (True, ["-"])
        assert result["ends"][end]["double_ended_km"] == pytest.approx(km, abs=within_km)


def test_tables_with_a_map(blocks, tmp_path):
    a = write_csv(tmp_path / "a.csv", blocks["A"], "Time,UDL1,UDL2,IDL1,IDL2", [1e-3, -1e-3, 1e-3, 1e-3])
    b = write_csv(tmp_path / "b.csv", blocks["B"], HEAD, [1, 1, -0.5, 1])
    assert "#1 UDL1, #2 UDL2, #3 IDL1, #4 IDL2. Choose" in refusal("ied", "analyze", LINE, "--a", a)
    maps = "--map", "A:VP=UDL1*kV, A:VN=-UDL2*1000,A:IP=IDL1*kA", "--map", "IN=#4", "--map", "B:IP=-IP*2"
    result = json.loads(run("ied", "analyze", LINE, "--a", a, "--b", b, *maps, "--json").stdout)
    assert_located(result)
    assert result["warnings"] == [f"{a}: it gives no units; to fit the line's ratings, took IN in kA"]


@pytest.mark.parametrize(
    ("time_s", "note"),
    [
        (np.arange(-0.02, 0.03, 1 / 50_000), None),
        (np.arange(-0.02, 0.03, 1 / 2_000_000), "each 2 samples are averaged"),
        (np.r_[-0.02:0.008:1e-4, 0.008:0.03:1e-5], "resampled to 100000 Hz"),
    ],
    ids=["slower", "too fast", "two rates"],
)
def test_the_ends_may_be_sampled_differently(blocks, tmp_path, time_s, note):
    a, b = write_csv(tmp_path / "a.csv", blocks["A"]), write_csv(tmp_path / "b.csv", blocks["B"], time_s=time_s)
    result = analyze_records(LINE, a, b)
    assert_located(result, within_km=1.5)
    assert [note in warning for warning in result["warnings"]] == [True] * bool(note)


def test_a_map_in_a_file_with_sums(blocks, tmp_path):
    modal = blocks["A"]._replace(values=blocks["A"].values @ np.kron(np.eye(2), [[0.5, 0.5], [0.5, -0.5]]))
    a = write_csv(tmp_path / "a.csv", modal, "t,U0 [V],U1 [V],I0 [A],I1 [A]")
    b, file = write_csv(tmp_path / "b.csv", blocks["B"], scales=[1, 1, -1, 1]), tmp_path / "map.toml"
    file.write_text('format = 1\nIP = "wrong"\n[A]\nVP = "U0+U1"\nVN = "U0-U1"\nIP = "I0+I1"\nIN = "#3 - #4"\n')
    assert_located(analyze_records(LINE, a, b, maps=["B:IP=-IP", str(file)]))
    for text, message in (
        ("format = 2", "reads 1, not 2"),
        ("[A]\nVX = 'x'", "A.VX: unknown key"),
        ("VP = 3", "quotes"),
    ):
        file.write_text(text)
        with pytest.raises(InputError, match=f"map.toml: .*{message}"):
            analyze_records(LINE, a, b, maps=[str(file)])


def test_replay_takes_a_table_with_a_map(blocks, tmp_path):
    table = write_csv(tmp_path / "a.csv", blocks["A"].cut(0, 8), HEAD.replace("VN", "x"))
    with socket.socket(type=socket.SOCK_DGRAM) as listener:
        listener.bind(("127.0.0.1", 0))
        listener.settimeout(10)
        options = "--link", f"udp:127.0.0.1:{listener.getsockname()[1]}", "--sv-id", "MU", "--lead-in-s", 0
        assert run("ied-testgen", "replay", table, *options, "--map", "VN=-x").returncode == 0
        last_count = int.from_bytes(listener.recv(2048)[-8:-4], signed=True)
    assert last_count == pytest.approx(-100 * blocks["A"].values[7, 1], abs=2)


def test_a_capture_of_both_ends(blocks, tmp_path):
    packets = [
        Packet(time_ns + 10**5, sv_frame(asdu(sample_index(time_ns, 96_000), 96_000, counts, end.encode())))
        for end, block in blocks.items()
        for time_ns, counts in zip(
            block.time_ns[:6500].tolist(),
            np.rint(block.values[:6500, [2, 3, 0, 1]] * [1e3, 1e3, 1e2, 1e2]).astype(int).tolist(),
            strict=True,
        )
    ]
    write_pcap(tmp_path / "c.pcap", sorted(packets))
    assert_located(analyze_records(LINE, tmp_path / "c.pcap#A", tmp_path / "c.pcap#B"))


@pytest.mark.parametrize("entry", ["VX=a", "C:VP=a", "VP", "VP=", "VP=a,VP=b"])
def test_a_map_that_makes_no_sense(fault_records, entry):
    with pytest.raises(InputError, match="--map"):
        analyze_records(LINE, *fault_records, maps=[entry])


@pytest.mark.parametrize(
    ("ends", "scales", "expected"),
    [
        ("AB", [1, 1, 1, 1], []),
        ("AB", [1, 1, 1, -1], ["polarity of IN at A"]),
        ("A", [1, 1, 1, -1], ["polarity of IP or IN at A"]),
        ("A", [1, 1, -1, -1], ["polarity of IP and IN at A"]),
        ("A", [1, -1, 1, 1], ["polarity of VN at A"]),
        ("A", [1e-3, 1, 1, 1], ["VP at A starts at 0.001"]),
        ("A", [1, 1, 1e3, 1], ["IP at A starts at"]),
    ],
)
def test_wrong_polarity_and_scale_are_noticed(blocks, ends, scales, expected):
    wired = {end: blocks[end] for end in ends} | {"A": blocks["A"]._replace(values=blocks["A"].values * scales)}
    found = doubts(read_line(LINE), wired)
    assert len(found) == len(expected)
    assert all(map(str.__contains__, found, expected)), found


def test_polarity_on_ac_and_between_the_ends():
    line = read_line(CONFIG / "lines/ac-200.toml")

    def end(start_ms, *signs):
        time_ns = 1_790_000_000 * 10**9 + start_ms * 10**6 + 100_000 * np.arange(400)
        phases = np.cos(100 * np.pi * (time_ns % 10**9)[:, None] / 1e9 - 2 * np.pi / 3 * np.arange(3))
        values = np.c_[816 * line.rated_kv * phases, 1e3 * line.rated_ka * phases * signs]
        return Block(time_ns, values, np.ones(400, bool), np.ones(400, bool))

    assert doubts(line, {"A": end(0, 1, 1, 1), "B": end(7, -1, -1, -1)}) == []
    assert "polarity of IB at B" in doubts(line, {"B": end(7, -1, 1, -1)})[0]
    assert "the currents at A or B" in doubts(line, {"A": end(0, 1, 1, 1), "B": end(7, 1, 1, 1)})[0]


def test_no_reference_record_is_doubted(shared):
    for case in json.loads((shared / "reference/cases.json").read_text()):
        line, ends = read_line(shared / "reference" / case["line"]), case["ends"].items()
        blocks = {
            end: read_comtrade(shared / "reference" / truth["record"]).block(line.channels) for end, truth in ends
        }
        assert doubts(line, blocks) == [], case["name"]


@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_more_encodings_of_a_line_file(line, encoding):
    clean = read_line(line)
    line.write_bytes((line.read_text().encode("ascii", "ignore").decode() + "# Süd, ±500 kV\n").encode(encoding))
    assert read_line(line) == clean


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('name = "Süd"'.encode("cp1252"), "line 1: not UTF-8"),
        ("name = “x”".encode(), "use straight quotes"),
        (b"rated_kv = 500,5", "decimal point"),
        (b"rated_kv = 500 kV", "the number alone"),
        (b'name = "C:\\lines"', "backslash"),
        (b"RATED_KV = 500", r"RATED_KV: unknown key; did you mean rated_kv\?"),
        (b'"\\u001b[2J" = 1', "\ufffd\\[2J: unknown key"),
        (b"a = " + b"9" * 9000, "digits"),
        (b"a = " + b"[" * 9000, "nested too deeply"),
    ],
    ids=range(9),
)
def test_slips_of_typing_are_explained(line, text, message):
    line.write_bytes(text)
    with pytest.raises(InputError, match=f"line.toml: .*{message}"):
        read_line(line)


def test_a_file_of_another_kind_is_called_that(line):
    assert "right kind of file" in refusal("ied", "run", LINE)
    with pytest.raises(InputError, match="right kind of file"):
        read_line(CONFIG / "stations/a.toml")
    line.write_text(LINE.read_text().replace("system", "colour"))
    with pytest.raises(InputError, match=r"colour: unknown key$"):
        read_line(line)
