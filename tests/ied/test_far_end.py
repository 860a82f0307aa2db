"""The far end's record, as a user gives it to the page. test_web.py draws one."""

import base64
import io
import zipfile
from itertools import count

import numpy as np
import pytest

from ied.files import InputError, read_line
from ied.store.database import rfc3339
from ied.web import far_end
from sv_ingest.formats import read_record
from testgen.shipped import CONFIG
from tests.ied.station import client

LINE = read_line(CONFIG / "lines/lcc-3500.toml")
AT_A_NS, LATER_MS = round((25.003 + 1234.5 / 296.029) * 1e6), (3500 - 2 * 1234.5) / 296.029


def front_ms(answer):
    wave = answer["waves"]["VN"]
    return wave["ms"][np.argmax(np.array(wave["values"]) > -450)]


@pytest.fixture
def folder(tmp_path, fault_records):
    for suffix in (".cfg", ".dat"):
        (tmp_path / f"B{suffix}").write_bytes(fault_records[1].with_suffix(suffix).read_bytes())
    return tmp_path


def read(folder, fault_records, later_s=0):
    time = rfc3339(read_record(fault_records[0]).start_ns + AT_A_NS + round(later_s * 1e9))
    return far_end._read(folder, LINE, "B", time, "", "")


def test_its_clock_may_be_whole_seconds_out_but_it_must_be_of_this_fault(folder, fault_records):
    answer = read(folder, fault_records, 3600)
    assert front_ms(answer) == pytest.approx(LATER_MS, abs=0.1)
    assert answer["warnings"] == [f"{folder / 'B.cfg'}: its clock is -3600 s out, which was corrected"]
    with pytest.raises(InputError, match="not of this fault"):
        read(folder, fault_records, 0.5)


def test_a_table_with_no_date_is_drawn_by_its_wave(tmp_path, fault_records):
    values = read_record(fault_records[1]).block(LINE.channels).values[:4000]
    np.savetxt(tmp_path / "b.csv", np.c_[np.arange(4000) / 96e3, values], "%.9g", ",", header="t,VP,x,IP,IN")
    (tmp_path / "map.toml").write_text('VN = "x"')
    answer = read(tmp_path, fault_records)
    assert (front_ms(answer), "no date" in answer["warnings"][-1]) == (pytest.approx(0, abs=0.1), True)


def test_what_a_zip_file_may_hold(tmp_path, fault_records):
    with zipfile.ZipFile(packed := io.BytesIO(), "w") as archive:
        for k in range(17):
            archive.writestr(f"{k}.cfg", "")
    for data, message in ((packed.getvalue(), "over 16 files or 64 MiB"), (b"PK", "cannot be unpacked")):
        (tmp_path / "r.zip").write_bytes(data)
        with pytest.raises(InputError, match=message):
            read(tmp_path, fault_records)


def test_the_route_and_its_limits(faulted):
    station = faulted[0]

    def post(files, role="viewer", **more):
        with client(station.path, role, f"uploader {next(numbers)}") as api:
            answer = api.post("faults/1/far-end", json={"files": files, **more})
        return answer.status_code, answer.json()["detail"]

    numbers = count()
    assert post({"b.csv": ""}, role=None)[0] == 401
    assert post({"../b.csv": ""}) == (422, "'../b.csv' is not a plain file name of up to 200 octets")
    assert post({"b.csv": "é"})[0] == post({f"{k}.out": "" for k in range(17)})[0] == 422
    assert "give its file with the record's" in post({"b.csv": ""}, map=str(station.path))[1]
    assert post({"b.csv": base64.b64encode(bytes(far_end.MOST_BYTES + 1)).decode()}) == (
        413,
        "the files are over 16 MiB",
    )
