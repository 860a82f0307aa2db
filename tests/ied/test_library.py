"""Arrays through the relays, with no files."""

import dataclasses
import tomllib

import numpy as np
import pytest

from ied.analyze import InputError, analyze_records, load_elements, play
from ied.files import read_line
from logic.core.element import PeriodicElement
from sv_ingest.formats import read_record
from tests.conftest import ROOT

FOLDER = ROOT / "tests/validation/lcc-2900"
LINE = read_line(FOLDER / "line.toml")
A, B = (read_record(FOLDER / f"solid-{end}.cfg").block(LINE.channels) for end in "AB")
TIMES = {"rate_hz": 10_000, "start_ns": (A.time_ns[0], B.time_ns[0])}
BY_NAME = dict(zip(LINE.channels, A.values.T, strict=True))


def test_arrays_give_what_their_files_give():
    result = play(tomllib.loads((FOLDER / "line.toml").read_text()), BY_NAME, B.values, **TIMES)
    files = analyze_records(FOLDER / "line.toml", FOLDER / "solid-A.cfg", FOLDER / "solid-B.cfg")
    assert result.warnings == ()
    for name, end in result.ends.items():
        same = files["ends"][name]
        assert (end.trip, end.faulted, end.trip_ms) == (True, ("+",), same["trip_ms"])
        assert list(end.operated) == same["operated"]
        assert end.double_ended_km == pytest.approx(same["double_ended_km"], abs=1e-3)
        assert end.elements["wavefront"].time_ms == end.trip_ms
        assert (end.elements["undervoltage"].outcome, end.orders[0].kind) == ("silent", "trip")
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.ends["A"].trip = False


@pytest.mark.parametrize(
    "a",
    [
        A.values.astype(np.float32),
        A.values.round().astype(int),
        np.asfortranarray(A.values),
        A.values.tolist(),
        np.rec.fromarrays(A.values.T, names=LINE.channels),
        BY_NAME | {"time": ["unused"]},
    ],
    ids=["float32", "integers", "by columns", "lists", "structured", "more keys"],
)
def test_any_usual_form_of_array_serves(a):
    (end,) = play(LINE, a, rate_hz=10_000).ends.values()
    assert end.faulted == ("+",)
    assert end.single_ended_km == pytest.approx(1122, abs=10)


def test_with_no_channel_the_ends_decide_alone():
    ends = play(LINE, A.values, B.values, **TIMES, channel=False).ends.values()
    assert [(end.trip, end.double_ended_km) for end in ends] == [(True, None)] * 2


def test_an_ac_line_takes_its_six_channels():
    folder = FOLDER.with_name("ac-200")
    b = read_record(folder / "ab-B.cfg").block(read_line(folder / "line.toml").channels).values
    result = play(folder / "line.toml", b=b, rate_hz=96_000)
    assert (result.ends["B"].faulted, result.warnings) == (("a", "b"), ())
    assert result.figure().layout.annotations[0].text.startswith("B: trip a and b")


def test_an_element_of_ones_own_alarms_until_it_is_set_to_trip():
    own = load_elements([ROOT / "examples/steady_fall.py"])
    off = {name: {"mode": "off"} for name in play(LINE, A.values, rate_hz=10_000).ends["A"].elements}
    for mode, trip in (({}, False), ({"steady_fall": {"mode": "trip"}}, True)):
        end = play(LINE, A.values, rate_hz=10_000, settings=off | mode, elements=own).ends["A"]
        assert (end.trip, end.elements["steady_fall"].outcome) == (trip, "operated")
        assert end.elements["steady_fall"].values["fall_pu_limit"] == 0.05


def test_an_element_that_raises_is_shown_as_failed_and_the_relay_trips():
    class Broken(PeriodicElement):
        def on_tick(self):
            return 1 / 0

    end = play(LINE, A.values, rate_hz=10_000, elements=[Broken]).ends["A"]
    assert (end.trip, end.elements["broken"].outcome) == (True, "failed")


def test_masked_samples_are_missing_ones_and_the_callers_array_is_left_alone():
    a = np.ma.masked_array(A.values.copy())
    a[5, 1] = np.ma.masked
    result = play(LINE, a, rate_hz=10_000)
    assert result.warnings == ("a: samples missing or invalid: 1, the first at 0.500 ms",)
    assert result.ends["A"].trip
    assert (a.data == A.values).all()


def test_a_reversed_channel_is_a_warning_that_names_no_option():
    (warning,) = play(LINE, A.values * [1, -1, 1, 1], rate_hz=10_000).warnings
    assert "VN at A looks reversed" in warning
    assert "--map" not in warning


def test_the_noise_at_an_open_end_is_not_taken_for_kiloamperes():
    a = np.array([600e3, -600e3, 0, 0]) + np.random.default_rng(1).normal(0, [600, 600, 3, 3], (400, 4))
    assert not play(LINE, a, rate_hz=10_000).ends["A"].trip


def test_the_check_of_units_can_be_waived():
    assert "VP at A starts at 0.00" in play(LINE, A.values / 1e3, rate_hz=10_000, check_units=False).warnings[0]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"a": None}, "give the samples"),
        ({"a": A.values.T}, "transpose it"),
        ({"a": A.values[:, 0]}, r"not \(samples, 4\)"),
        ({"a": A.values[:0]}, "has 0 samples"),
        ({"a": A.values[:50]}, "has 50 good samples, and needs 64"),
        ({"a": A.values + 0j}, "holds complex128"),
        ({"a": A.values.astype(str)}, "not real numbers"),
        ({"a": [[1, 2, 3, 4], [1]]}, "rows differ"),
        ({"a": "A.cfg"}, "is a file name"),
        ({"a": {"VP": A.values[:, 0]}}, "has no VN, IP, IN"),
        ({"a": BY_NAME | {"IP": A.values[1:, 2]}}, "differ in length"),
        ({"a": BY_NAME | {"IP": A.values[:, 2:3]}}, "IP has the shape"),
        ({"b": np.where(np.arange(len(B.values))[:, None] == 7, np.nan, B.values)}, "b: VP is nan at sample 7"),
        ({"a": A.values / [1e3, 1e3, 1, 1]}, "give volts, not kV"),
        ({"a": A.values / [1, 1, 1e3, 1e3]}, "give amperes, not kA"),
        ({"a": A.values * 1e3}, "the voltages are about"),
        ({"a": A.values[:, [2, 3, 0, 1]]}, "in the order VP, VN, IP, IN"),
        ({"rate_hz": 96}, "rate_hz: give samples a second"),
        ({"rate_hz": float("nan")}, "rate_hz"),
        ({"rate_hz": (1e4, 1e4, 1e4)}, "two for ends A and B"),
        ({"start_ns": 0.02}, "whole nanoseconds"),
        ({"settings": {"front": {"hold_m": 1}}}, "settings: front.hold_m: unknown key; did you mean hold_ms"),
        ({"settings": "settings.toml"}, "give a dict"),
        ({"elements": ["mine.py"]}, "load_elements reads them"),
        ({"line": LINE.model_dump() | {"rated_kv": 600e3}}, "line: rated_kv"),
        ({"line": A.values}, "line: input should be"),
    ],
)
def test_bad_input_is_refused_with_its_cause(change, message):
    with pytest.raises(InputError, match=message):
        play(**{"line": LINE, "a": A.values, "rate_hz": 10_000} | change)


def test_the_figure_of_a_long_record_is_thinned_and_keeps_its_peak():
    a = np.tile([600e3, -600e3, 2e3, -2e3], (100_001, 1))
    a[54_321, 0] = 700e3
    trace = play(LINE, a, rate_hz=10_000).figure().data[0]
    assert (trace.name, trace.y.max()) == ("VP", 700)
    assert len(trace.y) <= 20_000
