import json
import shutil

import pytest

from ied.commands.locate import locate_records
from ied.files import InputError
from tests.commands import refusal, run

LINE = 3500, 296.029


@pytest.mark.parametrize(
    ("name", "length_km", "km", "warnings"), [("chusui", 1373.47, 259.33, 0), ("tianguang", 964.266, 874, 1)]
)
def test_field_records_and_their_mirror(shared, name, length_km, km, warnings):
    a, b = (shared / f"real/field/{name}-{end}.cfg" for end in "AB")
    found, mirrored = locate_records(a, b, length_km), locate_records(b, a, length_km)
    assert found["distance_km"] == pytest.approx(km, abs=7)
    assert found["distance_km"] + mirrored["distance_km"] == pytest.approx(length_km, abs=0.002)
    assert len(found["warnings"]) == len(mirrored["warnings"]) == warnings


def test_the_command_and_its_plot(fault_records, tmp_path):
    a = tmp_path / "<b>.cfg"
    a.write_text(fault_records[0].read_text().replace(",VP,", ",<img src=x>,"))
    shutil.copy(fault_records[0].with_suffix(".dat"), a.with_suffix(".dat"))
    options = "--length-km", LINE[0], "--km-per-ms", LINE[1], "--plot", tmp_path / "p.html", "--json"
    result = json.loads(run("ied", "locate", "--a", a, "--b", fault_records[1], *options).stdout)
    assert (result["distance_km"], result["warnings"]) == (pytest.approx(1234.5, abs=2), [])
    page = (tmp_path / "p.html").read_text()
    assert all(text in page for text in ("A: &lt;img src=x&gt; kV", "A: &lt;b&gt;.cfg", "B: VN kV"))
    assert "<script src=" not in page


def test_a_clock_in_another_time_zone_is_corrected(fault_records, tmp_path):
    (tmp_path / "B.cfg").write_text(fault_records[1].read_text().replace("\n0,0\n0,0", "\n-8,0\n0,0"))
    shutil.copy(fault_records[1].with_suffix(".dat"), tmp_path)
    result = locate_records(fault_records[0], tmp_path / "B.cfg", *LINE)
    assert result["distance_km"] == locate_records(*fault_records, *LINE)["distance_km"]
    assert result["warnings"] == ["the clock of B is 28800 s ahead of that of A, which was corrected"]


def test_channels_can_be_chosen(fault_records):
    assert locate_records(*fault_records, *LINE, ["A:vn", "B:#2"])["distance_km"] == pytest.approx(1234.5, abs=3)
    with pytest.raises(InputError, match=r"B\.cfg: --channel: no channels are named 'TW1'; it has #1 VP"):
        locate_records(*fault_records, *LINE, ["B:TW1"])


def test_a_distance_off_the_line_is_refused(fault_records):
    message = refusal("ied", "locate", "--a", fault_records[0], "--b", fault_records[1], "--length-km", 900)
    assert "cannot be on the line" in message


@pytest.mark.parametrize("line", [(0, 298), (float("nan"), 298), (3500, 3e5)])
def test_an_impossible_line_is_refused(fault_records, line):
    with pytest.raises(InputError, match="must be from"):
        locate_records(*fault_records, *line)
