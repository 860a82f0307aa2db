"""The relay against records from a frequency-domain solver, with known answers."""

import json
import statistics

import pytest

from ied.analyze import analyze_records


@pytest.fixture(scope="module")
def results(shared):
    folder = shared / "reference"
    found = []
    for case in json.loads((folder / "cases.json").read_text()):
        a, b = (folder / case["ends"][end]["record"] for end in "AB")
        line = folder / case["line"]
        alone = analyze_records(line, a, None)["ends"] | analyze_records(line, None, b)["ends"]
        paired = analyze_records(line, a, b)["ends"]
        found += [(case, case["ends"][end], paired[end], alone[end]) for end in "AB"]
    assert len(found) == 132
    return found


def test_no_false_trip_and_the_right_poles(results):
    for case, truth, paired, alone in results:
        assert paired["faulted"] == case["trip"], truth
        assert paired["trip"] == bool(case["trip"]), truth
        assert alone["faulted"] in ([], case["trip"]), truth


def test_one_end_of_an_lcc_line_trips_in_time(results):
    for case, truth, _, alone in results:
        if case["trip"] and case["line"].startswith("lcc"):
            limit_ms = (2 if "2900" in case["line"] else 1) + 0.0008 * truth["distance_km"]
            assert 0 < alone["trip_ms"] - truth["arrival_ms"] <= limit_ms, truth


def test_double_ended_location(results):
    errors = [
        abs(paired["double_ended_km"] - truth["distance_km"]) for case, truth, paired, _ in results if case["trip"]
    ]
    assert statistics.median(errors) < 0.1
    assert max(errors) < 0.5


def test_one_end_of_an_ac_line_trips_within_5_ms(results):
    for case, truth, _, alone in results:
        if case["trip"] and case["line"].startswith("ac"):
            assert 0 < alone["trip_ms"] - truth["arrival_ms"] <= 5, truth


def test_single_ended_location_away_from_the_ends(results):
    errors = [
        abs(alone["single_ended_km"] - truth["distance_km"])
        for case, truth, _, alone in results
        if case["trip"] and case["noise_pu"] < 0.01 and "mixed" not in case["line"]
        if min(end["distance_km"] for end in case["ends"].values()) > 15
    ]
    assert max(errors) < 1.5
