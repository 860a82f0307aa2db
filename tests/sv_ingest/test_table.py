"""Tables of text, and the matching of channels."""

import re
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sv_ingest.formats import read_record
from sv_ingest.records.record import Channel, Record, RecordError
from tests.sv_ingest.records import NAMES, values_of

TIME_S = np.arange(50) / 10_000
VALUES = np.random.default_rng(0).normal([500, -500, 2000, -2000], size=(50, 4)).round(2)
HEAD = "time [s],VP [kV],VN [kV],IP [A],IN [A]\n"
RATED = {"V": 500e3, "I": 2e3}


def rows(time="{:.4f}".format, value="{:.2f}".format, delimiter=","):
    return "".join(delimiter.join([time(t), *map(value, row)]) + "\n" for t, row in zip(TIME_S, VALUES, strict=True))


def read(tmp_path, text, name="r.csv"):
    (tmp_path / name).write_bytes(text if isinstance(text, bytes) else text.encode())
    return read_record(tmp_path / name)


PLAIN = HEAD + rows()
SAVED = {
    "plain": PLAIN,
    "mark and CRLF": PLAIN.replace("\n", "\r\n").encode("utf-8-sig"),
    "Unicode text": PLAIN.replace(",", "\t").encode("utf-16"),
    "decimal comma": "sep=;\n" + PLAIN.replace(",", ";").replace(".", ","),
    "quoted decimal comma": HEAD + rows(lambda t: f'"{t:.4f}"'.replace(".", ","), lambda x: f'"{x}"'.replace(".", ",")),
    "quoted": HEAD + rows(value='"{}"'.format),
    "thousands": HEAD + rows(value='"{:,.2f}"'.format),
    "spaces for thousands": HEAD.replace(",", "\t") + rows(value="{:,.2f}".format, delimiter="\t").replace(",", "\xa0"),
    "title and footer": f"Case 7, run 2\nSamples,50\n\n{PLAIN},,,,\nMean,1,2,3,4\n",
    "row of units": "Time,VP,VN,IP,IN\n(s),(kV),(kV),(A),(A)\n" + rows(),
    "milliseconds": HEAD.replace("[s]", "(ms)") + rows(lambda t: f"{1e3 * t:.1f}"),
    "microseconds": (HEAD.replace("[s]", "[µs]") + rows(lambda t: f"{1e6 * t:.0f}")).encode("cp1252"),
    "row index": "," + HEAD + "".join(f"{k},{row}\n" for k, row in enumerate(rows().split())),
    "text column": PLAIN.replace("\n", ",ok\n"),
    "typeset minus": PLAIN.replace("-", "−"),
    "MATLAB timetable": "Time,VP_kV,VN_kV,IP (A),IN (A)\n" + rows("{:g} sec".format),
    "Fortran columns": "# t (s)   VP (kV)  VN (kV)  IP (A)  IN (A)\n"
    + rows("{:15.6E}".format, "{:15.6E}".format, "").replace("E", "D"),
    "ATP": "ADF file\nt\tv:POS [kV]\tv:NEG [kV]\ti:POS [A]\ti:NEG [A]\t\n" + rows(delimiter="\t").replace("\n", "\t\n"),
    "clock times": HEAD + rows("00:00:{:07.4f}".format),
}


@pytest.mark.parametrize("text", SAVED.values(), ids=SAVED)
def test_a_table_reads_the_same_however_it_was_saved(tmp_path, text):
    record = read(tmp_path, text)
    assert (record.start_ns, record.rate_hz, record.time_s) == (0, 10_000, None)
    np.testing.assert_allclose(record.block(NAMES).values, VALUES * [1e3, 1e3, 1, 1])


@pytest.mark.parametrize(
    "time",
    [lambda t: f"1790000000.{round(t * 1e9) + 7:09d}", lambda t: f"2026-09-21T16:13:20.{round(t * 1e9) + 7:09d}+02:00"],
)
def test_dates_keep_their_nanoseconds(tmp_path, time):
    assert read(tmp_path, HEAD + rows(time)).start_ns == 1_790_000_000 * 10**9 + 7


@given(st.sampled_from([4000, 12_800, 96_000, 250_000]), st.integers(6, 12), st.integers(-500, 9000))
def test_rounded_times_give_back_the_rate(tmp_path_factory, rate, digits, first):
    text = "".join(f"{k / rate:.{digits}f},1\n" for k in range(first, first + 2000))
    record = read(tmp_path_factory.getbasetemp(), "t,x\n" + text)
    assert (record.rate_hz, record.time_s) == (rate, None)
    assert record.start_ns == pytest.approx(first / rate * 1e9, abs=1)


def test_names_and_units_in_a_heading(tmp_path):
    record = read(tmp_path, "t[ms],x [V],U[kV],V(p),I_A,Idc_kA\n0,1,1,1,1,1\n1,1,1,1,1,1\n")
    labels = [("x", "V"), ("U", "kV"), ("V(p)", ""), ("I_A", ""), ("Idc", "kA")]
    assert (record.rate_hz, [(channel.name, channel.unit) for channel in record.channels]) == (1000, labels)


def test_missing_rows_and_cells_are_invalid_samples(tmp_path):
    lines = PLAIN.splitlines(keepends=True)
    lines[4] = re.sub(",[^,]*", ",#N/A", lines[4], count=1)
    del lines[21:23]
    assert np.flatnonzero(~read(tmp_path, "".join(lines)).block(NAMES).valid).tolist() == [3, 20, 21]


def test_the_steps_of_a_variable_step_solver_are_resampled(tmp_path):
    time_s = np.cumsum(np.r_[0, np.random.default_rng(1).uniform(1e-5, 1e-4, 300), 0, 1e-12, 1e-5])
    record = read(tmp_path, "time,VP [V]\n" + "".join(f"{t:.15g},{1e9 * t:.15g}\n" for t in time_s))
    block = record.block(["VP"])
    assert block.valid.all()
    assert "resampled" in record.evened().notes[0]
    np.testing.assert_allclose(block.values[:, 0], block.time_ns, atol=0.5)


def test_averaging_down_keeps_the_time(tmp_path):
    record = read(tmp_path, "t [ns],VP [V]\n" + "".join(f"{t},{t}\n" for t in range(0, 100_000, 400))).evened(1e6)
    block = record.block(["VP"])
    assert record.rate_hz == pytest.approx(2.5e6 / 3)
    np.testing.assert_allclose(block.values[:, 0], block.time_ns)


def test_pscad_output_in_several_files(tmp_path):
    names = [*(f"x{k}" for k in range(8)), *NAMES]
    lines = (f'PGB({k}) Output Desc="{n}" Group="Main" Max=2 Min=-2 Units="kV"\n' for k, n in enumerate(names, 1))
    (tmp_path / "case.inf").write_text("".join(lines))
    table = np.c_[np.ones((50, 8)), VALUES]
    np.savetxt(tmp_path / "case_01.out", np.c_[TIME_S, table[:, :10]], "%20.11E", header=" ", comments="")
    with pytest.raises(RecordError, match=r"names 12 channels, but case_02\.out is missing"):
        read_record(tmp_path / "case.inf")
    np.savetxt(tmp_path / "case_02.out", np.c_[TIME_S, table[:, 10:]], "%20.11E")
    for name in ("case.inf", "case_02.out"):
        record = read_record(tmp_path / name)
        assert (record.names, record.channels[0].unit, record.rate_hz) == (tuple(names), "kV", 10_000)
        np.testing.assert_allclose(values_of(record), table)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (PLAIN.replace("0.0003,", "0.0003,x"), "line 5, VP: 'x.*' is not a number"),
        (PLAIN.replace("0.0000,", "#DIV/0!,"), "line 2, time: '#DIV/0!' is not a number"),
        (PLAIN.replace("0.0009,", "0.0001,"), "line 11, time: the time goes back"),
        (PLAIN.replace("0.0003,", "0.0003,1,"), "line 5: 6 cells, where other rows have 5"),
        (PLAIN.replace(".", ","), "line 1: 5 headings, over rows of 10 cells"),
        (SAVED["decimal comma"].replace("0,0003;", "0.0003;"), "line 6, time: .* with the decimal comma"),
        ("t;VP\n1;1,234\n2;1,235\n3;1,236\n", "may mark decimals or thousands"),
        (PLAIN.replace("time [s]", "x [kV]"), "needs a time column"),
        ("\0\1\2", "not COMTRADE, a capture, SCL or a table"),
        ("", "is empty"),
    ],
    ids=range(10),
)
def test_refusals(tmp_path, text, message):
    with pytest.raises(RecordError, match=f"r.csv: .*{message}"):
        read(tmp_path, text)


def record_of(*labels):
    """Each label is a name, a unit, a value and perhaps a phase."""
    channels = (Channel(name, unit, np.full(3, float(x)), phase="".join(phase)) for name, unit, x, *phase in labels)
    return Record(Path("r"), 0, 1e4, tuple(channels))


def selected(record, quantities, sources=None):
    return [channel.values[0] for channel in record.select(quantities.split(), sources or {}, RATED).channels]


@pytest.mark.parametrize(
    ("quantities", "names"),
    [
        ("VP VN", ("Udc+", "Udc-")),
        ("VP VN", ("Rect:Vdc_pos", "Rect:Vdc_neg")),
        ("VP VN", ("V(p)", "V(n)")),
        ("VA VB", ("Line 1 Ua", "Line 1 Ub")),
        ("VA VB", ("UL1", "UL2")),
        ("VA VB", ("U1", "U2")),
    ],
)
def test_usual_names(quantities, names):
    record = record_of(("dVp/dt", "kV/ms", 9), (names[1], "kV", 2), (names[0], "volts", 1), ("Ip", "A", 9))
    assert selected(record, quantities) == [1, 2000]


def test_phase_and_unit_are_enough():
    record = record_of(("x", "kA", 1, "A"), ("y", "kV", 2, "B"), ("z", "kV", 3, "L1"))
    assert selected(record, "VA VB IA") == [3000, 2000, 1000]


def test_an_ambiguous_record_lists_its_channels_and_the_option_that_works():
    record = record_of(("Ia 1", "A", 1), ("Ia 2", "A", 2))
    with pytest.raises(RecordError, match=r"2 could be IA\. It has #1 Ia 1 \[A\], #2 Ia 2 \[A\].* --map 'IA=Ia 1'$"):
        selected(record, "IA")
    assert selected(record, "IA", {"IA": "Ia 1"}) == [1]


@pytest.mark.parametrize(
    ("source", "amperes"),
    [
        ("x", 3e3),
        ("-X", -3e3),
        ("#1*2", 6e3),
        ("x*-0.5", -1.5e3),
        ("y*2kA", 2e3),
        ("-z*10", -40),
        ("z", 4e3),
        ("-w", 5),
    ],
)
def test_sign_and_scale(source, amperes):
    record = record_of(("x", "kA", 3), ("y", "pu", 1), ("z", "", 4), ("-w", "A", 5))
    assert selected(record, "IP", {"IP": source}) == [amperes]


def test_units_that_are_not_given_follow_from_the_rating_or_are_asked_for():
    assert selected(record_of(("VP", "", 500), ("VN", "", -5e5), ("IP", "", 1800)), "VP VN IP") == [5e5, -5e5, 1800]
    with pytest.raises(RecordError, match=r"VP has no unit.*--map 'VP=VP\*1kV'"):
        selected(record_of(("VP", "", 1.0)), "VP")


@pytest.mark.parametrize(
    ("sources", "message"),
    [({"IP": "x", "IN": "x"}, "cannot be both"), ({"IP": "q"}, "no channels are named 'q'"), ({"IP": "x*0"}, "but 0")],
)
def test_a_wrong_map_is_refused(sources, message):
    with pytest.raises(RecordError, match=message):
        selected(record_of(("x", "A", 1), ("IN", "A", 1)), "IP IN", sources)


@pytest.mark.parametrize(
    ("source", "volts"),
    [
        ("U0+U1", 5000),
        ("U0 - U1", 1000),
        ("-#1*0.5+#2*1e-3kV", 500),
        ("Udc+-Udc-", 11),
        ("Udc- + Udc+", 3),
        ("U0-2", 9),
    ],
)
def test_channels_are_added_and_subtracted(source, volts):
    labels = ("U0", "kV", 3), ("U1", "V", 2000), ("Udc+", "V", 7), ("Udc-", "V", -4), ("U0-2", "V", 9), ("2", "V", 1)
    assert selected(record_of(*labels), "VP", {"VP": source}) == [volts]


def test_a_sum_leaves_its_channels_free_and_meets_their_skew():
    ramp = np.arange(5.0)
    record = Record(Path("r"), 0, 1e4, (Channel("IA", "A", ramp), Channel("IB", "A", ramp + 0.5, skew_s=5e-5)))
    np.testing.assert_allclose(
        record.select(["IA", "IB", "IC"], {"IC": "-IA-IB"}).channels[2].values[1:], -2 * ramp[1:]
    )


@pytest.mark.parametrize(
    ("source", "message"), [("a+q", "no channels are named 'q'"), ("a-b-c", "two ways"), ("a+" * 17 + "a", "16 signs")]
)
def test_a_wrong_sum_is_refused(source, message):
    with pytest.raises(RecordError, match=message):
        selected(record_of(*((name, "A", 1) for name in ("a", "c", "a-b", "b-c"))), "IP", {"IP": source})
