"""MATLAB files, in the forms that Simulink and scripts give them."""

import io
import re
import struct
import zlib
from pathlib import Path

import numpy as np
import pytest
import scipy.io

from sv_ingest.formats import read_record
from sv_ingest.records.record import RecordError
from tests.sv_ingest.records import NAMES, values_of

TIME_S = 0.5 + np.arange(12) / 10_000
VALUES = np.random.default_rng(0).normal([5e5, -5e5, 2000, -2000], size=(12, 4))
NAMED = {f"{name}_{'V' if name[0] == 'V' else 'amps'}": x for name, x in zip(NAMES, VALUES.T, strict=True)}


def with_time(labels, columns, time_s=TIME_S):
    """Simulink's Structure With Time."""
    signals = np.zeros((1, len(labels)), [("values", "O"), ("dimensions", "O"), ("label", "O")])
    signals[0] = [(x, 1, label) for label, x in zip(labels, columns, strict=True)]
    return {"time": time_s[:, None], "signals": signals, "blockName": "model/Scope"}


def numbered(name, count=4):
    return tuple(f"{name}({k})" for k in range(1, count + 1))


SAVED = {
    "vectors": ({"t": TIME_S, "R": 10.0, "title": "case 1", **NAMED}, NAMES, None),
    "milliseconds": ({"t_ms": 1e3 * TIME_S, **NAMED}, NAMES, None),
    "tout and yout": ({"tout": TIME_S[:, None], "yout": VALUES}, numbered("yout"), None),
    "two times": ({"tout": TIME_S[:7], "t": TIME_S, **NAMED}, NAMES, "of the times tout, t, t is used"),
    "To File": ({"ans": np.c_[TIME_S, VALUES].T, "Ts": 1.0}, numbered("ans"), "first row of ans is taken for the time"),
    "Scope array": ({"s": np.c_[TIME_S, VALUES]}, numbered("s"), "first column of s is taken for the time"),
    "Scope array and tout": ({"tout": TIME_S, "s": np.c_[TIME_S, VALUES]}, numbered("s"), None),
    "Scope": ({"ScopeData": with_time(NAMES, VALUES.T[:, :, None])}, NAMES, None),
    "To Workspace": ({n: with_time([""], [x[None, None]]) for n, x in zip(NAMES, VALUES.T, strict=True)}, NAMES, None),
    "a vector signal": ({"out": {"dc": with_time([""], [VALUES])}}, numbered("out.dc"), None),
    "other times": (
        {"slow": with_time([""], [np.ones(6)], TIME_S[::2]), "x": with_time(NAMES, VALUES.T)},
        NAMES,
        "other times, or none, were left out: slow",
    ),
}


def mat_file(variables, **options):
    scipy.io.savemat(file := io.BytesIO(), variables, **options)
    return b"MATLAB 5.0".ljust(116) + file.getvalue()[116:] if "format" not in options else file.getvalue()


def read(tmp_path, data):
    (tmp_path / "r.mat").write_bytes(data)
    return read_record(tmp_path / "r.mat")


@pytest.mark.parametrize("packed", [False, True])
@pytest.mark.parametrize(("variables", "names", "note"), SAVED.values(), ids=SAVED)
def test_each_way_of_saving_gives_the_same_signals(tmp_path, variables, names, note, packed):
    record = read(tmp_path, mat_file(variables, do_compression=packed))
    assert (record.names, record.start_ns, record.rate_hz, record.time_s) == (names, 500_000_000, 10_000, None)
    assert [note in each for each in record.notes] == [True] * bool(note)
    np.testing.assert_array_equal(values_of(record), VALUES)


def test_version_4_with_a_rate_in_place_of_times(tmp_path):
    record = read(tmp_path, mat_file({"Fs": 1e6, **NAMED}, format="4"))
    assert (record.rate_hz, record.notes) == (1e6, ("it has no time vector, so Fs is taken to give a step of 1e-06 s",))
    np.testing.assert_array_equal(record.block(NAMES).values, VALUES)


def test_what_matlab_itself_wrote_is_never_called_damaged():
    """scipy ships files of many releases and both byte orders. Few hold a signal, but each must get that far."""
    paths = sorted((Path(scipy.io.__file__).parent / "matlab/tests/data").glob("test*_[4-7].*_*.mat"))
    if not paths:
        pytest.skip("this scipy has no test data")
    outcomes = []
    for path in paths:
        try:
            outcomes.append(read_record(path).form)
        except RecordError as error:
            outcomes.append(str(error))
    assert [x for x in outcomes if not re.search(r"^MATLAB|holds no signal|are not read|MATLAB 7\.3", x)] == []


def element(kind, body):
    return struct.pack("<II", kind, len(body)) + body + bytes(-len(body) % 8 * (kind != 15))


HEADER = mat_file({})
TIMESERIES = element(6, struct.pack("<II", 17, 0)) + b"".join(element(1, x) for x in (b"vp", b"MCOS", b"timeseries"))
DEEP = {"t": TIME_S}
for _ in range(20):
    DEEP = {"x": DEEP}


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (mat_file(NAMED), "holds no signal with its time"),
        (mat_file({"t": TIME_S[::-1], **NAMED}), "t must rise"),
        (HEADER + element(14, TIMESERIES + mat_file({"x": 1})[128:]), "timeseries, .* log as Structure With Time"),
        (b"MATLAB 7.3 MAT-file".ljust(600), r"is a MATLAB 7\.3 file \(\.mat\), .* '-v7'"),
        (mat_file({"t": TIME_S})[:-9], "cut short"),
        (mat_file(DEEP), "16 levels of nesting"),
    ],
    ids=range(6),
)
def test_refusals(tmp_path, data, message):
    with pytest.raises(RecordError, match=rf"r\.mat: .*{message}"):
        read(tmp_path, data)


def test_the_limit_is_on_what_it_unpacks_to(tmp_path, monkeypatch):
    monkeypatch.setattr("sv_ingest.records.matlab.MAX_BYTES", 1 << 20)
    with pytest.raises(RecordError, match="unpacks to over 1 MiB"):
        read(tmp_path, HEADER + element(15, zlib.compress(bytes(2 << 20))))
