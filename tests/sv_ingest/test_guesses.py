"""Files that invite a misreading. Each is read right, or the reader says what it guessed, or it refuses."""

import bz2
import gzip
import lzma
import struct
from contextlib import suppress
from datetime import UTC, datetime

import numpy as np
import pytest

from ied.commands.inspect.command import summarise
from process_bus.frame import Protocol, SessionEnvelope
from process_bus.pcap import Packet, write_pcap
from sv_ingest.formats import read_record
from sv_ingest.records.record import RecordError
from tests.process_bus.wire import SECOND, asdu, dissect, sv_frame, time_of
from tests.sv_ingest.records import COUNTS, GAIN, NAMES, OFFSET, comtrade_data, comtrade_text, values_of, write_pair
from tests.sv_ingest.test_table import HEAD, PLAIN, read, record_of, rows, selected
from tests.sv_ingest.test_table import VALUES as TABLE

VALUES = COUNTS * GAIN + OFFSET
BINARY, ROW = comtrade_data("BINARY"), 20


def renumbered(numbers, data=BINARY):
    return b"".join(struct.pack("<I", n) + data[ROW * k + 4 : ROW * (k + 1)] for k, n in enumerate(numbers))


@pytest.mark.parametrize(
    "data",
    [BINARY, renumbered([0] * 60), comtrade_data("BINARY", stamps=np.arange(60))],
    ids=["numbered", "not numbered", "stamps that count as the numbers do"],
)
@pytest.mark.parametrize("added", [-21, -8, -4, -3, -2, -1, 1, 2, 3, 4, 8, 20, 23])
def test_octets_added_or_lost_anywhere_never_give_a_wrong_value(tmp_path, data, added):
    read_on = 0
    for at in [*range(10, 800, 97), *range(800, 800 + ROW), *range(1130, 1170, 7)]:
        spoilt = data[:at] + b"\x07" * added + data[at - min(added, 0) :]
        with suppress(RecordError):
            record = read_record(write_pair(tmp_path, comtrade_text(form="BINARY"), spoilt))
            values = values_of(record)
            wrong = np.flatnonzero((np.isfinite(values) & (values != VALUES[: len(values)])).any(axis=1)).tolist()
            assert wrong == [], at
            assert "sample numbers break" in record.notes[0] or (at > 1140 and added < 0), at
            read_on += np.isfinite(values[:, 0]).sum() >= at // ROW - 1
    assert read_on >= ROW


def test_rows_that_were_overwritten_are_missing_and_the_rest_is_kept(tmp_path):
    record = read_record(write_pair(tmp_path, comtrade_text(form="BINARY"), BINARY[:210] + bytes(45) + BINARY[255:]))
    assert np.flatnonzero(~record.block(NAMES).valid).tolist() == [10, 11, 12]
    assert record.notes == ("the sample numbers break at row 12, so 3 damaged rows count as missing",)


@pytest.mark.parametrize(
    "numbers", [np.r_[1:31, 1:31], np.r_[65_500:65_536, :24], [0] * 60, np.r_[:60], np.r_[1:60, 1]]
)
def test_numbers_that_only_start_again_are_no_damage(tmp_path, numbers):
    record = read_record(write_pair(tmp_path, comtrade_text(form="BINARY"), renumbered(numbers)))
    np.testing.assert_array_equal(values_of(record)[:58], VALUES[:58])
    assert bool(record.notes) == (numbers[-1] == 1)


def test_a_row_of_text_that_lost_a_field_or_came_twice(tmp_path):
    lines = comtrade_data().splitlines(keepends=True)
    with pytest.raises(RecordError, match="line 3: 22 fields, expected 23"):
        read_record(write_pair(tmp_path, data=b"".join(lines).replace(b"\n3,200,", b"\n3,")))
    record = read_record(write_pair(tmp_path, data=b"".join(lines[:9] + lines[8:])))
    np.testing.assert_allclose(record.block(NAMES).values, 1e3 * VALUES)
    assert "1 rows repeat the row before, the first at row 10" in record.notes


@pytest.mark.parametrize("separator", [b";", b"\t", b'","'])
def test_data_that_a_spreadsheet_has_saved(tmp_path, separator):
    quote = b'"' * (len(separator) > 1)
    data = b"".join(quote + line.replace(b",", separator) + quote + b"\n" for line in comtrade_data().split())
    np.testing.assert_array_equal(values_of(read_record(write_pair(tmp_path, data=data))), VALUES)
    with pytest.raises(RecordError, match="line 1: "):
        read_record(write_pair(tmp_path, data=data.replace(b"1682", b"1.682")))


@pytest.mark.parametrize(("said", "is_"), [("BINARY32", "FLOAT32"), ("FLOAT32", "BINARY32")])
def test_integers_and_floats_of_one_size_are_told_apart(tmp_path, said, is_):
    record = read_record(write_pair(tmp_path, comtrade_text(2013, said), comtrade_data(is_, abs(COUNTS))))
    assert record.notes == (f"its values do not look like {said}; check the format in r.cfg",)


@pytest.mark.parametrize(
    ("revision", "old", "new", "day", "note"),
    [
        (1999, ",1999", "", (3, 4), "names no revision, and was read as 1999"),
        (1999, ",1999", ",2005", (3, 4), "names the unknown revision 2005"),
        (1991, "Station,", "North, bay 1,", (3, 4), "names no revision, and was read as 1991"),
        (1991, "/26,", "/2026,", (3, 4), "read as 04 March 2026, but may be 03 April 2026"),
        (1999, "/2026,", "/26,", (3, 4), "read as 04 March 2026, but may be 03 April 2026"),
        (1999, "04/03/", "03/14/", (3, 14), "day and month are swapped"),
        (1999, "04/03/", "12/37/", None, "no start time, so its times count from 0: '12/37/2026"),
        (1999, "04/03/2026", "00/00/0000", None, "no start time"),
        (2013, ",05:06", ",25:06", None, "no start time"),
    ],
)
def test_a_revision_or_a_date_that_is_guessed_is_said(tmp_path, revision, old, new, day, note):
    record = read_record(write_pair(tmp_path, comtrade_text(revision).replace(old, new)))
    assert record.start_ns // 10**9 == (datetime(2026, *day, 5, 6, 7, tzinfo=UTC).timestamp() if day else 0)
    assert note in record.notes[0]


def test_a_record_of_status_channels_alone(tmp_path):
    lines = comtrade_text(form="BINARY", status=2).replace("6,4A", "2,0A").splitlines(keepends=True)
    data = b"".join(struct.pack("<IIH", k + 1, 100 * k, k % 4) for k in range(60))
    summary = summarise(str(cfg := write_pair(tmp_path, "".join(lines[:2] + lines[6:]), data)))
    assert [summary[key] for key in ("samples", "status_channels", "analog", "warnings")] == [60, 2, [], []]
    with pytest.raises(RecordError, match="has no analog channel"):
        read_record(cfg).block(NAMES)


def test_a_name_goes_before_a_phase_letter_that_the_recorder_made_up():
    poles = record_of(("A1: VP", "kV", 1, "A"), ("A2: VN", "kV", 2, "B"))
    phases = record_of(("A1: Ib", "A", 2, "A"), ("A2: Ia", "A", 1, "B"))
    assert (selected(poles, "VP VN"), selected(phases, "IA IB")) == ([1000, 2000], [1, 2])


SPACED = rows(delimiter="  ")
UNLIKE = {
    "commas over spaces": HEAD + SPACED,
    "spaces over commas": HEAD.replace(",", " ") + rows(),
    "commas over semicolons": HEAD + rows(delimiter=";"),
    "names with spaces": "time [s]  Line 1 VP [kV]  Line 1 VN [kV]  Line 1 IP [A]  Line 1 IN [A]\n" + SPACED,
    "bare units": "time s VP kV VN kV IP A IN A\n" + SPACED,
    "units after commas": "time, s, VP, kV, VN, kV, IP, A, IN, A\n" + rows(),
    "commas in brackets": HEAD.replace("VP", "V(p,0)") + rows(),
}


@pytest.mark.parametrize("text", UNLIKE.values(), ids=UNLIKE)
def test_a_heading_that_is_split_unlike_its_rows(tmp_path, text):
    record = read(tmp_path, text)
    np.testing.assert_allclose(record.block(NAMES).values, TABLE * [1e3, 1e3, 1, 1])
    assert "line 1 is not split as its rows are" in record.notes[0]


@pytest.mark.parametrize(
    "text", ["Pole fault with time step\n" + SPACED, "A fault\n" + SPACED, "Case 7, second run\n" + rows()]
)
def test_a_title_is_no_heading(tmp_path, text):
    record = read(tmp_path, text)
    np.testing.assert_array_equal(values_of(record), TABLE)
    assert (record.names[0], record.rate_hz, "numbered" in record.notes[0]) == ("column 2", 10_000, True)


def test_a_time_column_that_is_guessed_is_said(tmp_path):
    assert read(tmp_path, rows()).notes == ("no column is named time, so column 1 is taken for the time in seconds",)
    for late_s, notes in ((0, 0), (0.001, 1)):
        text = "t,VP,t,VN\n" + "".join(f"{k / 1e4},1,{k / 1e4 + late_s},2\n" for k in range(9))
        assert sum("more time columns" in note for note in read(tmp_path, text).notes) == notes


@pytest.mark.parametrize("title", ["Pole fault with time step", "500 kV 3 10 20", "t [ms] a b c d", "1 2", ""])
def test_pscad_with_any_description_and_fortrans_numbers(tmp_path, title):
    (tmp_path / "c.inf").write_text("".join(f'PGB({k}) Desc="{n}" Units="kV"\n' for k, n in enumerate(NAMES, 1)))
    body = "".join(f" {k}.0E-05 0.314-101 -0.5+100 0.2E+01-0.3E+01\n" for k in range(9)).replace(
        "0.2E+01-", "**** -", 1
    )
    record = read(tmp_path, f"{title}\n{body}", "c_01.out")
    assert (record.samples, record.rate_hz, record.names, record.notes) == (9, 100_000, NAMES, ())
    np.testing.assert_array_equal(values_of(record)[:2], [[0.314e-101, -0.5e100, x, -3] for x in (np.nan, 2)])


@pytest.mark.parametrize("filler", [",", ",NaN", ""])
def test_an_empty_column_does_not_vanish(tmp_path, filler):
    text = HEAD.replace("\n", ",VBUS [kV]\n") + rows().replace("\n", f"{filler}\n")
    if not filler:
        with pytest.raises(RecordError, match="6 headings, over rows of 5 cells"):
            read(tmp_path, text)
        return
    record = read(tmp_path, text)
    assert (record.names[-1], record.notes) == ("VBUS", ("columns with no value at all: VBUS",))
    assert read(tmp_path, PLAIN.replace("\n", ",\n")).names == NAMES


def capture(tmp_path, data, wrap=lambda frame: frame, link_type=1):
    indices = range(SECOND * 4000, SECOND * 4000 + 20)
    write_pcap(tmp_path / "c", (Packet(time_of(k, 4000), wrap(sv_frame(asdu(k, 4000, data=data)))) for k in indices))
    octets = (tmp_path / "c").read_bytes()
    (tmp_path / "c").write_bytes(octets[:20] + struct.pack("<I", link_type) + octets[24:])
    return tmp_path / "c"


@pytest.mark.parametrize(
    ("form", "members", "values", "doubted"),
    [
        ("ffII", (250.5, -0.125, SECOND, 20), [250.5, -0.125], True),
        ("fIIIfIII", (250.5, 0, SECOND, 20) * 2, [250.5] * 2, True),
        ("4i", (2 * 10**6, 0, 5 * 10**7, 0), [2e6, 0, 5e7, 0], True),
        ("4f", (2e3, 0, 5e5, 0), [2e3, 0, 5e5, 0], True),
        ("4f", (0, -2e3, 0, -5e5), [0, -2e3, 0, -5e5], True),
        ("fIiIfIiI", (2.5, 0, -70_000, 0) * 2, [2.5, -70_000] * 2, True),
        ("8i", (2 * 10**6, 0, 0, 0, 5 * 10**7, 0, 0, 0), [2e6, 0, 5e7, 0], False),
        ("fIfIfIfI", (2e3, 0, 2.0**-40, 0, 5e5, 0, 0, 0), [2e3, 2.0**-40, 5e5, 0], False),
    ],
)
def test_the_layout_of_a_data_set_is_told_or_doubted(tmp_path, form, members, values, doubted):
    path = capture(tmp_path, struct.pack(">" + form, *members))
    record = read_record(path)
    assert values_of(record)[0].tolist() == values
    for notes in (record.notes, summarise(str(path))["warnings"]):
        assert any("cannot be told" in note for note in notes) == doubted


def test_a_layout_can_be_stated(tmp_path):
    path = capture(tmp_path, struct.pack(">hdxI", -7, 0.1, 0) + struct.pack(">hdxI", 8, 0.2, 1))
    assert "not whole words" in read_record(path).notes[0]
    for choice in ("#MU=hdxq", "#=hdxqhdxq"):
        record = read_record(path.with_name("c" + choice))
        np.testing.assert_array_equal(values_of(record)[0], [-7, 0.1, np.nan, np.nan])
        assert not any("cannot be told" in note for note in record.notes)
    for choice, message in (("#=iq", "8 octets, which do not fill the data set's 30"), ("#=z", "a letter for each")):
        with pytest.raises(RecordError, match=message):
            read_record(path.with_name("c" + choice))


def ip(protocol, payload):
    return bytes(12) + struct.pack(">HBxH4xBB10x", 0x0800, 0x45, 20 + len(payload), 64, protocol) + payload


def udp(port, payload):
    return ip(17, struct.pack(">HHH2x", 50_000, port, 8 + len(payload)) + payload)


WRAPPINGS = {
    "preamble": (274, lambda f: b"\x55" * 7 + b"\xd5" + f + bytes(4)),
    "netANALYZER": (240, lambda f: b"\0\4\0\0" + f + bytes(4)),
    "PPI": (192, lambda f: struct.pack("<BBHI", 0, 0, 8, 1) + f),
    "old double tag": (1, lambda f: f[:12] + b"\x91\0\0\5\x81\0\0\1" + f[12:]),
    "GRE": (1, lambda f: ip(47, b"\0\0\x65\x58" + f)),
    "ERSPAN": (1, lambda f: ip(47, b"\x10\0\x88\xbe" + bytes(4) + b"\x10" + bytes(7) + f)),
    "VXLAN": (1, lambda f: udp(4789, b"\x08" + bytes(7) + f)),
    "TZSP": (1, lambda f: udp(37_008, b"\1\0\0\1\1" + f)),
    "MPLS": (1, lambda f: bytes(12) + b"\x88\x47\0\1\1\x40" + bytes(4) + f),
}
DATA = struct.pack(">8i", 1, 0, 2, 0, 3, 0, 4, 0)


@pytest.mark.parametrize(("link_type", "wrap"), WRAPPINGS.values(), ids=WRAPPINGS)
def test_frames_in_another_wrapping(tmp_path, link_type, wrap):
    record = read_record(capture(tmp_path, DATA, wrap, link_type))
    assert values_of(record).tolist() == [[1, 2, 3, 4]] * 20
    assert ("20 packets hold their SV or GOOSE inside" in record.notes[0]) == (link_type != 274)


def test_wireshark_finds_the_same_frames_in_those_tunnels(tmp_path, tool):
    frames = [wrap(sv_frame(asdu(7, 4000, data=DATA))) for link_type, wrap in WRAPPINGS.values() if link_type == 1]
    write_pcap(tmp_path / "c", [Packet(0, frame) for frame in frames])
    assert dissect(tool("tshark"), tmp_path / "c", "sv", "sv.smpCnt") == [{"sv.smpCnt": ["7"]}] * len(frames)


def test_a_routable_message_in_a_tunnel_counts_but_not_one_that_an_error_quotes():
    datagram = udp(102, SessionEnvelope(Protocol.SV, 0x4000).wrap(sv_frame(asdu(7, 4000))[22:]))
    assert Packet(0, ip(4, datagram[14:])).payloads() == Packet(0, datagram).payloads() != []
    assert Packet(0, ip(1, b"\3\3" + bytes(6) + datagram[14:])).payloads() == []


@pytest.mark.parametrize("packer", [gzip, bz2, lzma])
def test_a_packed_capture(tmp_path, packer, monkeypatch):
    path = capture(tmp_path, DATA)
    path.write_bytes(packer.compress(path.read_bytes()))
    assert read_record(path).samples == 20
    monkeypatch.setattr("process_bus.pcap.MAX_UNPACKED", 1000)
    with pytest.raises(RecordError, match="unpacks to over"):
        read_record(path)


@pytest.mark.parametrize(
    ("name", "data", "message"),
    [
        ("e.txt", b'"FID","0143"\n' + PLAIN.encode(), r"an SEL compressed event report \(\.cev\).* as COMTRADE"),
        ("r.xlsx", b"PK\3\4", r"a spreadsheet \(\.xlsx\).* save it as CSV"),
        ("r.cfg", b"PK\3\4", "a zip archive"),
        ("r.PL4", b"\0\1\2", r"ATP or EMTP \(\.pl4\)"),
        ("r.csv.gz", gzip.compress(PLAIN.encode(), mtime=0), "gzip.* unpack it first"),
        ("r.pcap", b"snoop\0\0\0", "snoop.* save it as pcapng"),
        ("r.infx", b"<?xml version='1.0'?><Output/>", "PSCAD's index"),
    ],
    ids=range(7),
)
def test_a_format_that_is_not_read_is_named(tmp_path, name, data, message):
    (tmp_path / name).write_bytes(data)
    with pytest.raises(RecordError, match=f"{name}: is .*{message}"):
        summarise(str(tmp_path / name))
