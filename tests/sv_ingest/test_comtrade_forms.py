"""The revisions and dialects of COMTRADE."""

import comtrade
import numpy as np
import pytest

from sv_ingest.formats import read_record
from sv_ingest.records.record import RecordError
from tests.sv_ingest.records import (
    COUNTS,
    GAIN,
    NAMES,
    OFFSET,
    START_NS,
    combined,
    comtrade_data,
    comtrade_text,
    values_of,
    write_pair,
)

VALUES = COUNTS * GAIN + OFFSET
FORMS = [(1991, "ASCII"), (1991, "BINARY"), (1999, "ASCII"), (1999, "BINARY")]
FORMS += [(2013, form) for form in ("ASCII", "BINARY", "BINARY32", "FLOAT32")]


def test_every_real_record_reads_as_another_reader_reads_it_or_has_no_data(shared):
    paths = [path for path in (shared / "real").rglob("*") if path.suffix.lower() in (".cfg", ".cff")]
    assert len(paths) >= 18
    for path in paths:
        if path.suffix != ".cff" and not [p for p in path.parent.glob(f"{path.stem}.*") if p.suffix.lower() == ".dat"]:
            with pytest.raises(RecordError, match=f"data file {path.stem}.dat is missing"):
                read_record(path)
            continue
        theirs = comtrade.load(str(path), use_double_precision=True, ignore_warnings=True, encoding="latin-1")
        ours = read_record(path)
        np.testing.assert_allclose(values_of(ours).T, theirs.analog, rtol=1e-9, err_msg=path.name)
        assert ours.status_channels == theirs.status_count
        if ours.time_s is None:
            assert ours.span_s == pytest.approx(theirs.time[-1] - theirs.time[0], abs=2e-6)


@pytest.mark.parametrize(("revision", "form"), FORMS)
def test_each_form_as_a_pair_and_as_one_file(tmp_path, revision, form):
    cfg = write_pair(tmp_path, comtrade_text(revision, form), comtrade_data(form))
    (tmp_path / "one.CFF").write_bytes(combined(revision, form))
    np.testing.assert_allclose(np.transpose(comtrade.load(str(cfg), ignore_warnings=True).analog), VALUES)
    for record in map(read_record, (cfg, tmp_path / "r.dat", tmp_path / "one.CFF")):
        assert (record.start_ns, record.rate_hz, record.time_s, record.notes) == (START_NS, 10_000, None, ())
        assert (record.names, record.status_channels) == (NAMES, 17)
        np.testing.assert_array_equal(record.block(NAMES).values, 1e3 * VALUES)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        (",1999", ",2001"),
        (",1999", ", 1997 "),
        (",1999", ",99"),
        ("Station,", "North, bay 1,"),
        (",", " , "),
        ("\r\n", "\n"),
        ("\r\n", ",\r\n"),
        (",,,0\r", ",,,\r"),
        ("0,-32767,32767", ",,"),
        ("ASCII\r\n1\r\n", "ascii\r\n\x1a\x1a"),
        ("04/03/2026", "2026-03-04"),
        ("04/03/2026", "4.3.26"),
        ("0.25,", "2.5D-1,"),
        ("1\r\n10000,60", "2\r\n10000,40\r\n10000,20"),
        ("1\r\n10000,60", "0\r\n0,60"),
        ("1\r\n10000,60", "0"),
    ],
)
def test_dialects_of_the_configuration(tmp_path, old, new):
    record = read_record(write_pair(tmp_path, comtrade_text().replace(old, new)))
    assert (record.start_ns, record.rate_hz, record.time_s, record.names) == (START_NS, 10_000, None, NAMES)
    np.testing.assert_array_equal(values_of(record), VALUES)


@pytest.mark.parametrize("names", [("R.CFG", "R.DAT"), ("r.cfg", "r.DAT"), ("r.Cfg", "R.Dat")])
def test_any_case_of_the_names(tmp_path, names):
    write_pair(tmp_path, names=names)
    assert [read_record(tmp_path / name).samples for name in names] == [60, 60]


@pytest.mark.parametrize(
    ("name", "encoding"),
    [("直流电压", "gb18030"), ("Tensão medição", "cp1252"), ("Напряжение", "cp1251"), ("Größe", "utf-16-le")],
)
def test_code_pages(tmp_path, name, encoding):
    assert read_record(write_pair(tmp_path, comtrade_text().replace("VP", name).encode(encoding))).names[0] == name


@pytest.mark.parametrize(
    ("revision", "form", "marker"),
    [
        (1991, "ASCII", 999_999),
        (1991, "BINARY", -1),
        (1999, "ASCII", 99_999),
        (1999, "ASCII", 999_999),
        (1999, "BINARY", -(2**15)),
        (2013, "ASCII", ""),
        (2013, "BINARY32", -(2**31)),
        (2013, "FLOAT32", float("nan")),
    ],
)
def test_a_missing_value_makes_its_sample_invalid(tmp_path, revision, form, marker):
    counts = (COUNTS // 100 + [20_000, 0, 0, 0]).astype(object)
    counts[7, 0], counts[9, 1] = marker, -1
    record = read_record(write_pair(tmp_path, comtrade_text(revision, form), comtrade_data(form, counts)))
    assert np.flatnonzero(~record.block(NAMES).valid).tolist() == [7]


@pytest.mark.parametrize("form", ["ASCII", "BINARY"])
@pytest.mark.parametrize("announced", [0, 50, 60, 70])
@pytest.mark.parametrize("padding", [b"", b"\x1a" * 200, bytes(200)])
def test_the_data_decide_how_many_samples_there_are(tmp_path, form, announced, padding):
    text = comtrade_text(form=form, rates=("1", f"10000,{announced}"))
    record = read_record(write_pair(tmp_path, text, comtrade_data(form) + padding))
    np.testing.assert_array_equal(values_of(record), VALUES)
    assert any(f"announces {announced} samples" in note for note in record.notes) == (announced != 60)


@pytest.mark.parametrize("form", ["ASCII", "BINARY"])
def test_a_copy_cut_short_loses_only_its_last_sample(tmp_path, form):
    data = comtrade_data(form)[: -38 if form == "ASCII" else -5]
    np.testing.assert_array_equal(
        values_of(read_record(write_pair(tmp_path, comtrade_text(form=form), data))), VALUES[:-1]
    )


def test_secondary_values_become_primary(tmp_path):
    record = read_record(write_pair(tmp_path, comtrade_text().replace("kA,", "A,").replace("1,1,P", "3000,5,s")))
    np.testing.assert_allclose(record.block(["IP"]).values[:, 0], VALUES[:, 2] * 600)


def ramp(stamps_us):
    """Counts that are the time in µs, so that any error of timing shows in them."""
    return np.repeat(np.asarray(stamps_us)[:, None], 4, axis=1)


def timing_error_us(record):
    block = record.block(NAMES)
    return ((block.values / 1e3 - OFFSET) / GAIN - (block.time_ns[:, None] - START_NS) / 1e3)[block.valid]


@pytest.mark.parametrize("rates", [("2", "10000,40", "1000,60"), ("0", "0,60")])
def test_several_rates_are_resampled_to_the_highest(tmp_path, rates):
    stamps = np.cumsum([0] + [100] * 39 + [1000] * 20)
    record = read_record(write_pair(tmp_path, comtrade_text(rates=rates), comtrade_data("ASCII", ramp(stamps), stamps)))
    assert (record.evened().rate_hz, record.block(NAMES).valid.sum()) == (10_000, 240)
    assert "resampled to 10000 Hz" in record.evened().notes[-1]
    np.testing.assert_allclose(timing_error_us(record), 0, atol=1e-3)


@pytest.mark.parametrize("rates", [("1", "10000,60"), ("0", "0,60")])
def test_a_pause_in_the_time_stamps_is_a_gap(tmp_path, rates):
    stamps = 100 * np.r_[:30, 35:65]
    record = read_record(write_pair(tmp_path, comtrade_text(rates=rates), comtrade_data("ASCII", ramp(stamps), stamps)))
    assert np.flatnonzero(~record.block(NAMES).valid).tolist() == [30, 31, 32, 33, 34]
    np.testing.assert_allclose(timing_error_us(record), 0, atol=1e-3)


def test_nanosecond_stamps_with_a_multiplier(tmp_path):
    text = comtrade_text(2013, rates=("0", "0,60")).replace(".123456", ".123456789").replace("II\r\n1\r", "II\r\n2.5\r")
    record = read_record(write_pair(tmp_path, text))
    assert (record.start_ns, record.rate_hz) == (START_NS + 789, 4e6)
    assert record.evened(1e6).rate_hz == 1e6


def test_skew_is_taken_out(tmp_path):
    text = comtrade_text().replace("1.5,0,", "1.5,10,", 3).replace("1.5,0,", "1.5,40,")
    counts = ramp(100 * np.arange(60)) + np.array([10, 10, 10, 40])
    errors_us = timing_error_us(read_record(write_pair(tmp_path, text, comtrade_data("ASCII", counts))))
    np.testing.assert_allclose(errors_us[1:], 0, atol=1e-3)


@pytest.mark.parametrize(
    ("text", "data", "message"),
    [
        (comtrade_text(form="BINARY"), comtrade_data("BINARY32"), "r.dat: is not rows of 20 octets"),
        (comtrade_text(form="BINARY"), comtrade_data(), "r.dat: is not rows of 20 octets"),
        (comtrade_text(), comtrade_data("BINARY"), "r.dat: is binary, but r.cfg says ASCII"),
        (comtrade_text(), comtrade_data().replace(b"\n3,200,", b"\n3,200,x"), "r.dat: line 3: 'x.*' is not a number"),
        (comtrade_text(), comtrade_data().replace(b"\n3,200,", b"\n3,200,1,"), "line 3: 24 fields, expected 23"),
        (comtrade_text(), b"", "r.dat: holds no samples"),
        (comtrade_text().replace("0.25", "0,25"), comtrade_data(), "line 3: .*written with commas"),
        (comtrade_text(rates=("0", "0,60")), comtrade_data(stamps=[5] * 9 + [1] * 51), "sample 10: .*goes back"),
        (comtrade_text(rates=("99999999",)), comtrade_data(), "number of rates is 99999999, and the limit is 999"),
    ],
    ids=range(9),
)
def test_refusals(tmp_path, text, data, message):
    with pytest.raises(RecordError, match=message):
        read_record(write_pair(tmp_path, text, data))


def test_data_with_no_configuration_do_not_pass_for_a_table(tmp_path):
    write_pair(tmp_path).unlink()
    with pytest.raises(RecordError, match=r"configuration file r\.cfg is missing"):
        read_record(tmp_path / "r.dat")


def test_a_huge_file_is_refused_unread(tmp_path):
    cfg = write_pair(tmp_path)
    with (tmp_path / "r.dat").open("r+b") as sparse:
        sparse.truncate(1 << 36)
    with pytest.raises(RecordError, match="larger than the limit of 1024 MiB"):
        read_record(cfg)
