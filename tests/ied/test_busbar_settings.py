"""The busbar unit's settings and faults, through the API of a running station."""

from dataclasses import asdict

import pytest

from ied.store.journal import from_engine
from logic.events import Fault
from testgen.grid import write_grid
from testgen.shipped import CONFIG
from testgen.stations import running
from tests.commands import run
from tests.grids import network
from tests.ied.station import ANY, client, replay, until

RATE_HZ = 24_000
REFUSED = [
    ({"strategy": "full-bridge"}, "busbar: strategy: this follows from the plant"),
    ({"converter": "none"}, "busbar: converter: this follows from the plant"),
    ({"dead_ms": 5000}, "dead_ms must be less than give_up_ms"),
    ({"dead_ms": 1}, "busbar: dead_ms: input should be greater"),
    ({"reclose": "no"}, "busbar: reclose"),
    ({"dead_m": 100}, "dead_ms"),
]


@pytest.fixture
def record(tmp_path):
    (tmp_path / "bus.toml").write_text('events = [{ kind = "bus-fault", bus = "3", conductors = "+-" }]')
    options = "--events", tmp_path / "bus.toml", "--after-ms", 20, "--rate-hz", RATE_HZ, "--out", tmp_path / "records"
    assert run("ied-testgen", "loop", CONFIG / "networks/four-terminal.toml", *options).returncode == 0
    return tmp_path / "records/32.cfg"


def test_a_change_is_checked_kept_through_a_restart_and_put_in_force(tmp_path, record):
    path = write_grid(tmp_path, network("four-terminal"), RATE_HZ)[2]
    with client(path, "engineer") as api:

        def patch(**body):
            return api.patch("settings", json=body, headers=ANY)

        def pickups_pu():
            findings = [event["data"] for event in api.get("events", params={"type": "finding"}).json()]
            return [f["values"]["inflow_pu_limit"] for f in findings if f["element"] == "busbar_differential"]

        with running(path):
            before = api.get("settings").json()
            assert before["busbar"].keys() == api.get("settings/schema/busbar").json()["properties"].keys()
            for bad, why in REFUSED:
                answer = patch(busbar=bad)
                assert (answer.status_code, why in answer.json()["detail"]) == (422, True), answer.text
            assert patch(busbar={"differential": "alarm", "differential_pu": 0.2}, group=2).is_success
            assert api.get("settings").json() == before | {"revision": 1}
            now = patch(active_group=2).json()
            assert (now["busbar_changed"], now["changed"]) == ({"differential": "alarm", "differential_pu": 0.2}, {})
            change = {"group": 2, "terminal": None, "setting": "busbar.differential", "old": "trip", "new": "alarm"}
            assert change in api.get("settings/history").json()[1]["changes"]
            replay([path], [record], lead_in_s=0.5)
            assert until(pickups_pu) == [0.2]
            until(lambda: "busbar:differential" in {alarm["name"] for alarm in api.get("status").json()["alarms"]})
        with running(path):
            assert api.get("settings").json() == now
            replay([path], [record], lead_in_s=0.5)
            until(lambda: pickups_pu() == [0.2, 0.2])
            assert not [fault for fault in api.get("faults").json() if fault["busbar"]]
            back = api.post("settings/rollback", json={"revision": 0}, headers=ANY).json()
            assert back == before | {"revision": 3}


def test_an_overruled_trip_is_stored_as_no_trip():
    fault = Fault(1, 5, ("+",), ("wavefront",), overruled="the disturbance came from the busbar")
    entry = from_engine({"type": "Fault", "body": asdict(fault), "time_ns": 5, "terminal": "12", "serial": [1, 1]})
    assert (entry.body["trip"], entry.body["overruled"]) == (False, fault.overruled)
    assert entry.text == "fault on +: wavefront; overruled, since the disturbance came from the busbar"
