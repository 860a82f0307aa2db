"""What stands on the wire when the samples, the plant's report or the station's own processes fail."""

import json
import os
import signal
import sqlite3
import time
from contextlib import closing

import numpy as np

from ied.config.station import read_station
from ied.store.database import Database, database_path, nanoseconds
from process_bus.goose import Quality
from tests.ied.bay import bay
from tests.ied.rig import ASDUS, LOCKOUT, NONE, RATE_HZ, RECLOSE, TRIP, WATCH_S
from tests.ied.station import children, command, configure, engineered, patch, until

PATIENT = "settings.restart = { deionisation_ms = 600, recovery_ms = 2000, steady_ms = 1000 }"
"""Each order stands for long enough for a test to break something meanwhile."""
BLOCKED = [True, False, False, False]


def reset(b):
    """Back to a sound merging unit and a pole in service."""
    b.merge = b.output.publish
    b.until(lambda: b.terminal["armed"])
    command(b.api, "reset_lockout", poles=["+"]).raise_for_status()
    b.until(lambda: b.orders[-1] == NONE)
    time.sleep(0.3)  # The last fault's echoes are no longer expected.
    b.orders = [NONE]


def test_a_sequence_ends_in_lockout_by_the_host_s_clock(tmp_path):
    def trickle(time_ns, values):
        """One frame for each twenty, with nothing missing, so that only the host's clock can tell."""
        trickled.append(time_ns)
        b.output.publish(trickled[0] + (len(trickled) - 1) * 500_000, values[:ASDUS])

    with bay(tmp_path, PATIENT) as b:
        b.until(lambda: b.orders)
        trickled = []
        for before, merge in ([TRIP], None), ([TRIP, RECLOSE], None), ([TRIP, RECLOSE], trickle):
            b.faulted = True
            b.until(lambda before=before: b.orders == [NONE, *before])
            b.merge, stopped_ns = merge, time.time_ns()
            time.sleep(WATCH_S)
            assert b.orders[: len(before) + 1] == [NONE, *before]
            assert b.orders[len(before) + 1 :] in ([LOCKOUT], [TRIP, LOCKOUT])
            b.until(lambda: b.station.get("orders")[0]["kind"] == "lockout")  # Storing it may take longer.
            assert merge or nanoseconds(b.station.get("orders")[0]["time"]) > stopped_ns + 200_000_000
            reset(b)

        b.api.post("mode", json={"sim": True}).raise_for_status()
        b.faulted = True
        b.until(lambda: b.orders == [NONE, TRIP])
        assert b.api.post("mode", json={"mod": "test"}).json() == {"detail": "a restart of L1 is under way"}
        b.until(lambda: b.orders[-1] == RECLOSE)
        b.merge = b.merging_unit(simulated=True).publish
        b.until(lambda: b.terminal["behaviour"] == "test/blocked" and b.orders[-1] == LOCKOUT)


def test_latches_outlast_protection_while_the_supervisor_is_stalled_and_the_database_locked(tmp_path):
    with bay(tmp_path) as b:
        patch(b.api, "restart", extra_ms=77).raise_for_status()
        command(b.api, "block_reclosing").raise_for_status()
        pids = children(b.station)
        with closing(sqlite3.connect(database_path(read_station(b.path)), timeout=30)) as db:
            db.execute("BEGIN EXCLUSIVE")
            os.kill(pids["ied-supervisor"], signal.SIGSTOP)
            b.faulted = True
            b.until(lambda: b.orders[-1] == LOCKOUT)
            time.sleep(0.03)
            os.kill(pids["ied-protection"], signal.SIGKILL)
            # By the time that it has restarted the last message has expired, so its very first is taken.
            b.until(lambda: b.subscription.status(time.time_ns())["restarts"])
            assert b.subscription.message.st_num == 1
            time.sleep(WATCH_S)
        b.stop()
        b.start()
        assert (b.terminal["poles"]["+"]["state"], b.terminal["reclosing_blocked"]) == ("locked_out", True)
        assert b.orders == [NONE, TRIP, LOCKOUT]


def test_a_failed_sensor_is_named_and_outlasts_a_hang_of_protection(tmp_path):
    def opened(time_ns, values):
        values[:, 2] = noise.normal(0, 2, len(values))
        b.output.publish(time_ns, values)

    with bay(tmp_path) as b:
        noise, b.merge = np.random.default_rng(1), opened
        assert "IP" in b.until(lambda: b.alarms.get("sensor:L1"))
        assert "sensor IP" in b.until(lambda: b.alarms.get("elements:L1"))
        os.kill(hung := children(b.station)["ied-protection"], signal.SIGSTOP)
        b.until(lambda: "hung, was killed" in b.alarms.get("restart:protection", "") and b.terminal["armed"])
        assert hung not in children(b.station).values()
        time.sleep(WATCH_S)
        assert "before the relay started" in b.terminal["sensors"]["IP"]
        b.merge = b.output.publish
        b.until(lambda: not b.terminal["sensors"])
        assert b.orders == [NONE]
    with closing(Database(read_station(b.path))) as database:
        assert database.get("failed_sensors") == {"L1": []}


def test_a_stored_restart_blocks_reclosing_until_it_is_allowed(tmp_path):
    """The rows are as release 0.1.0 writes them."""
    with bay(tmp_path) as b:
        b.stop()
        rows = {
            "pole_states": {"L1": {"+": "restarting", "-": "locked_out"}},
            "reclosing_blocked": [],
            "modes": [{"L1": "on"}, True],
        }
        with closing(sqlite3.connect(database_path(read_station(b.path)))) as db, db:
            assert db.execute("PRAGMA user_version").fetchone() == (1,)
            db.executemany("REPLACE INTO state VALUES (?, ?)", [(k, json.dumps(v)) for k, v in rows.items()])
        for _ in range(2):
            b.stop()
            b.start()
            assert [pole["state"] for pole in b.terminal["poles"].values()] == ["in_service", "locked_out"]
            assert b.terminal["reclosing_blocked"]
        assert b.station.get("status")["sim"]
        command(b.api, "allow_reclosing").raise_for_status()
        b.stop()
        b.start()
        assert (b.terminal["poles"]["+"]["state"], b.terminal["reclosing_blocked"]) == ("in_service", False)


def test_a_plant_s_report_counts_only_while_it_is_heard_and_sound(tmp_path):
    def blocked():
        return b.terminal["poles"]["+"]["blocked"]

    def sagging(time_ns, values):
        """The pole sinks to 0.1 per unit in half a second with its current flowing, which only undervoltage sees."""
        began.append(time_ns)
        after_s = (time_ns - began[0]) / 1e9 + np.arange(len(values)) / RATE_HZ
        values[:, 0] *= np.interp(after_s, [0, 0.5], [1, 0.1])
        b.output.publish(time_ns, values)

    with bay(tmp_path) as b:
        for bad, word in ([*BLOCKED[:3], Quality.INVALID], "invalid"), ([*BLOCKED[:3], 7], "unreadable"):
            b.report = BLOCKED
            b.until(blocked)
            b.report = bad
            b.until(lambda word=word: word in b.alarms.get("plant-data:L1", ""))
            assert not blocked()
        b.report = BLOCKED
        b.until(blocked)
        b.report = None
        assert b.until(lambda: b.alarms.get("plant:L1")) == "the plant of L1 is silent"
        assert not blocked()
        b.report = BLOCKED  # Only a repeat, and no new state.
        b.until(lambda: blocked() and "plant:L1" not in b.alarms)
        b.plant().publish([False] * 4, time.time_ns())  # The first state, again.
        b.until(lambda: "old state" in b.alarms.get("plant-messages:L1", ""))
        assert blocked()
        assert b.orders == [NONE]
        began, b.report = [], None
        b.merge = sagging
        b.until(lambda: TRIP in b.orders)
        assert b.until(lambda: b.station.get("faults"))[-1]["operated"][0] == "undervoltage"


def test_a_second_publisher_that_leads_over_udp_trips_nothing(tmp_path):
    def both(time_ns, values):
        second.publish(time_ns, values * [0.2, 1, 2, 1])
        b.output.publish(time_ns, values)

    with bay(tmp_path) as b:
        second = b.merging_unit()
        b.merge = both
        time.sleep(WATCH_S)
        b.until(lambda: "conflict" in b.alarms.get("samples:L1", "") and "armed:L1" in b.alarms)
        b.merge = b.merging_unit().publish  # It has restarted, on a new port.
        b.until(lambda: "armed:L1" not in b.alarms)
        assert b.orders == [NONE]
        b.faulted = True
        b.until(lambda: b.orders == [NONE, TRIP, RECLOSE, NONE])


def test_an_element_that_is_turned_off_and_a_plant_that_never_spoke_raise_alarms(station_files):
    with engineered(configure(station_files[0])) as (station, api):

        def alarms():
            time.sleep(0.05)
            return {alarm["name"]: alarm["text"] for alarm in station.get("status")["alarms"]}

        patch(api, "undervoltage", mode="off").raise_for_status()
        assert until(lambda: alarms().get("elements:L1")).endswith("undervoltage (set to off)")
        assert alarms()["plant:L1"] == "the plant of L1 is silent"
        patch(api, "undervoltage", mode=None).raise_for_status()
        until(lambda: "elements:L1" not in alarms())
