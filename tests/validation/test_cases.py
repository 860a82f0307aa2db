"""The relay against the records beside this file, whose answers and tolerances are data."""

import tomllib
from pathlib import Path

import pytest

from ied.analyze import analyze_records

HERE = Path(__file__).parent
CASES = [
    pytest.param(path.parent, name, case, id=f"{path.parent.name}/{name}")
    for path in sorted(HERE.glob("*/cases.toml"))
    for name, case in tomllib.loads(path.read_text(encoding="utf-8")).items()
]


def test_every_record_has_a_case():
    named = {folder / f"{name}-{end}.cfg" for folder, name, _ in (case.values for case in CASES) for end in "AB"}
    assert named == set(HERE.glob("*/*.cfg")) != set()


@pytest.mark.parametrize(("folder", "name", "case"), CASES)
def test_both_ends(folder, name, case):
    ends = analyze_records(folder / "line.toml", folder / f"{name}-A.cfg", folder / f"{name}-B.cfg")["ends"]
    for end in "AB":
        assert (ends[end]["trip"], ends[end]["faulted"]) == (bool(case["faulted"]), case["faulted"])
        if truth := case.get(end):
            assert ends[end]["double_ended_km"] == pytest.approx(truth["km"], abs=truth["double_ended_within_km"])


@pytest.mark.parametrize("end", "AB")
@pytest.mark.parametrize(("folder", "name", "case"), CASES)
def test_one_end_alone(folder, name, case, end):
    records = [folder / f"{name}-{each}.cfg" if each == end else None for each in "AB"]
    found, truth = analyze_records(folder / "line.toml", *records)["ends"][end], case.get(end, {})
    assert not found["trip"] or found["faulted"] == case["faulted"] != []
    if "alone_within_ms" in truth:
        assert found["trip"]
        assert 0 < found["trip_ms"] - truth["arrival_ms"] <= truth["alone_within_ms"]
    if "single_ended_within_km" in truth:
        assert found["single_ended_km"] == pytest.approx(truth["km"], abs=truth["single_ended_within_km"])
