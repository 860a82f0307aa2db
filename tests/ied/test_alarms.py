"""Which alarm a status raises, and when, on a clock that the test moves."""

from copy import deepcopy

import pytest

from ied.config.station import read_bays, read_station
from ied.live.channel import unarmed
from ied.service.alarms import Alarms
from tests.ied.bay import bay

TICK_S = 0.125


@pytest.fixture(scope="module")
def healthy(tmp_path_factory):
    """The status of a real station whose peer is silent, with its settings."""
    with bay(tmp_path_factory.mktemp("alarms"), 'settings.crcc.mode = "off"') as b:
        b.until(lambda: b.terminal["plant"]["alive"])
        return b.station.get("status"), read_bays(b.path, read_station(b.path))[0].settings


class Panel:
    def __init__(self, status, settings):
        self.status, self.now_s, self.events = deepcopy(status), 100.0, []
        self.terminal = self.status["terminals"][0]
        self.alarms = Alarms({"L1": settings}, lambda: self.now_s)

    def after(self, seconds):
        for _ in range(round(seconds / TICK_S)):
            self.now_s += TICK_S
            self.events += [event.body for event in self.alarms.note(self.alarms.conditions(self.status))]
        return {name: alarm["text"] for name, alarm in self.alarms.raised.items()}


@pytest.fixture
def panel(healthy):
    """Of a terminal that has no peer, once anything that its start upset is over."""
    panel = Panel(*healthy)
    panel.terminal["peer"] = None
    assert panel.after(5) == {}
    panel.events.clear()
    return panel


def test_elements_that_wait_for_a_peer_that_is_set_up_are_named(healthy):
    alarms = Panel(*healthy).after(5)
    assert alarms.keys() == {"peer:L1", "elements:L1"}
    assert "differential" in alarms["elements:L1"]
    assert "differential" in alarms["peer:L1"].partition("This turns off")[2]


def test_a_failed_sensor_is_named_with_what_it_blocks(panel):
    panel.terminal["sensors"] = {"IP": "it reads nothing"}
    panel.terminal["elements"]["wavefront"]["blocked"] = "sensor IP has failed"
    assert panel.after(2) == {
        "sensor:L1": "a sensor of L1 has failed: IP (it reads nothing)",
        "elements:L1": "elements of L1 are out of service: wavefront (sensor IP has failed)",
    }


@pytest.mark.parametrize(
    ("change", "words"),
    [({"blocked": "failed: KeyError"}, "failed: KeyError"), ({"mode": "off"}, "off"), ({"mode": "alarm"}, "alarm")],
)
def test_an_element_that_cannot_trip_is_named(panel, change, words):
    panel.terminal["elements"]["undervoltage"] |= change
    assert panel.after(2)["elements:L1"].endswith(f"{words})")


def test_a_part_with_no_settings_that_has_failed_is_named(panel):
    panel.terminal["elements"]["readings"] = {"mode": "alarm", "blocked": "failed: KeyError"}
    assert panel.after(2)["elements:L1"].endswith("readings (failed: KeyError)")


def test_an_element_that_the_station_file_turns_off_and_a_relay_that_is_not_armed_add_nothing(panel):
    panel.terminal["elements"]["crcc"]["blocked"] = "the converter is blocked"
    assert panel.after(2) == {}
    panel.terminal |= unarmed(panel.terminal, "no samples")
    assert panel.after(2).keys() == {"armed:L1"}


def test_a_plant_that_is_contradicted(panel):
    panel.terminal["plant_doubt"] = "current flows"
    assert panel.after(2) == {"plant:L1": "the plant of L1 is in doubt: current flows"}


def test_a_busbar_s_plant_is_each_terminal_s(panel):
    plant, panel.terminal["plant"] = panel.terminal["plant"], None
    panel.status["busbar"] = {"plant": plant | {"alive": False}, "far": {"L1": plant | {"alive": False}}}
    assert panel.after(2).keys() == {"busbar:plant", "plant:L1", "far:L1"}
    panel.status["busbar"] = {"plant": plant | {"ignored": "invalid"}, "far": {"L1": plant | {"ignored": "invalid"}}}
    assert panel.after(3).keys() == {"busbar:plant", "plant-data:L1", "far:L1"}


@pytest.mark.parametrize(
    ("kind", "key", "reason"),
    [("sv", "dropped", "kernel"), ("goose", "dropped", "malformed"), ("published", "failed", "x")],
)
def test_a_counter_that_grows_keeps_its_alarm_for_3_s(panel, kind, key, reason):
    counts = panel.status["links"][kind][0][key]
    counts[reason] = counts.get(reason, 0) + 1
    assert [list(panel.after(seconds)) for seconds in (1, 1.75, 0.5)] == [[], [f"frames:{kind}1"], []]


def test_a_brief_condition_raises_nothing_and_one_that_comes_and_goes_raises_one_alarm(panel):
    def flicker(on_s, off_s, times):
        for _ in range(times):
            for doubt, seconds in ("current flows", on_s), (None, off_s):
                panel.terminal["plant_doubt"] = doubt
                panel.after(seconds)

    flicker(0.75, 1.25, 3)
    assert panel.events == []
    flicker(0.5, 0.5, 5)
    flicker(2, 0.5, 5)
    panel.after(1)
    assert panel.events == [{"name": "plant:L1", "active": active} for active in (True, False)]


def test_an_alarm_that_keeps_returning_stands_until_its_cause_has_stayed_away(panel):
    for _ in range(20):
        for doubt, seconds in ("current flows", 3), (None, 12):
            panel.terminal["plant_doubt"] = doubt
            raised = panel.after(seconds)
    assert [event["active"] for event in panel.events] == [True, False, True, False, True]
    assert raised == {"plant:L1": "the plant of L1 is in doubt: current flows (this comes and goes)"}
    assert (panel.alarms.raised["plant:L1"]["present"], panel.after(19)) == (False, {})


def test_a_mode_that_an_engineer_keeps_changing_is_shown_as_it_is(panel):
    for behaviour in ("test", "on") * 4:
        panel.terminal["behaviour"] = behaviour
        assert bool(panel.after(2)) == (behaviour == "test")


def test_no_alarm_clears_while_protection_is_silent(panel):
    panel.terminal["sensors"] = {"VP": "it is frozen"}
    raised, panel.status = panel.after(2), None
    assert panel.after(10) == raised != {}


def test_a_loop_that_is_nearly_full_says_so_before_it_loses_samples(panel):
    panel.status["load"]["share"] = 0.8
    assert panel.after(2) == {}
    panel.status["load"]["share"] = 0.9
    assert list(raised := panel.after(2)) == ["load"]
    assert "busy for 90%" in raised["load"]
