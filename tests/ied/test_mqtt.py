"""Against Mosquitto, with its own client as the subscriber."""

import json
import os
import signal
import socket
import subprocess
import threading
from contextlib import ExitStack, closing, contextmanager, suppress

import pytest
import trustme

from ied.config.station import read_station
from ied.store.database import Database
from ied.store.journal import Entry, Journal
from testgen.stations import free_ports, running
from tests.commands import run
from tests.ied.station import children, command, configure, engineered, replay, until


class Broker:
    """It wants TLS and a password, and keeps its subscriber's session through a restart."""

    def __init__(self, tool, folder):
        self.folder, self.tool, (self.port,) = folder, tool, free_ports(1, socket.SOCK_STREAM)
        authority = trustme.CA()
        authority.cert_pem.write_to_path(folder / "ca.pem")
        authority.issue_cert("localhost", "127.0.0.1").private_key_and_cert_chain_pem.write_to_path(folder / "own.pem")
        subprocess.run([tool("mosquitto_passwd"), "-b", "-c", folder / "users", "relay", "s3cret"], check=True)
        (folder / "password").write_text("s3cret\n")
        (folder / "broker.conf").write_text(
            f"user root\npersistence true\npersistence_location {folder}/\npassword_file {folder}/users\n"
            f"listener {self.port} 127.0.0.1\ncertfile {folder}/own.pem\nkeyfile {folder}/own.pem\n"
        )
        self.setting = (
            f'mqtt = {{ host = "127.0.0.1", port = {self.port}, username = "relay", password_file = "password", '
            'tls = { ca = "ca.pem" } }'
        )

    @contextmanager
    def up(self):
        with subprocess.Popen([self.tool("mosquitto"), "-c", self.folder / "broker.conf"]) as process:
            try:
                until(self._listening)
                yield
            finally:
                process.terminate()

    def _listening(self):
        with suppress(ConnectionError), socket.create_connection(("127.0.0.1", self.port)):
            return True

    def _sub(self, *options):
        words = [
            self.tool("mosquitto_sub"),
            "-h",
            "127.0.0.1",
            "-p",
            str(self.port),
            "--cafile",
            self.folder / "ca.pem",
        ]
        words += ["-u", "relay", "-P", "s3cret", "-q", "1", "-F", "%j", *options]
        lines = subprocess.run(words, capture_output=True, text=True, timeout=90).stdout.splitlines()
        return [message | {"payload": json.loads(message["payload"])} for message in map(json.loads, lines)]

    def events(self):
        """Those that have come since the last call."""
        return self._sub("-c", "-i", "scada", "-t", "+/+/faults/+", "-t", "+/+/orders/#", "-W", "1")

    def status(self):
        return self._sub("-t", "+/+/status", "-C", "1", "-W", "60")[0]


@pytest.fixture
def broker(tool, tmp_path):
    return Broker(tool, tmp_path)


def mqtt_alarm(station):
    return next((alarm["text"] for alarm in station.get("status")["alarms"] if alarm["name"] == "mqtt"), None)


def test_nothing_is_lost_through_an_outage_and_a_restart(broker, station_files, fault_records):
    path, got = configure(station_files[0], broker.setting, name='"A/#+"'), []
    with engineered(path) as (station, api):
        with broker.up():
            assert broker.events() == []
            until(lambda: broker.status()["retain"] and broker.status()["payload"]["online"])
            command(api, "trip", poles=["+"])
            until(lambda: got.extend(broker.events()) or len(got) == 2)
        assert f"127.0.0.1:{broker.port}" in until(lambda: mqtt_alarm(station))
        replay([path], fault_records[:1])
        until(lambda: api.get("faults").json() and api.get("faults").json()[0]["record"])
        os.kill(children(station)["ied-supervisor"], signal.SIGKILL)
        until(lambda: "restarting it" in station.log.read_text())
        station.wait_until_ready()
        stored = api.get("events?type=fault&type=order&after=0").json()
        until(lambda: mqtt_alarm(station))
        with broker.up():
            until(lambda: got.extend(broker.events()) or got[-1]["payload"]["id"] == stored[-1]["id"])
            until(lambda: not mqtt_alarm(station))
            until(lambda: broker.status()["payload"].get("terminals"))
            station.process.kill()
            until(lambda: broker.status()["payload"] == {"format": 1, "online": False})
    assert list(dict.fromkeys(message["payload"]["id"] for message in got)) == [event["id"] for event in stored]
    assert {(m["topic"], m["qos"]) for m in got} == {(f"hvdc-ied/A%2F%23%2B/{t}/L1", 1) for t in ("faults", "orders")}
    assert [m["payload"] for m in got if "faults" in m["topic"]][-1]["faulted"] == ["-"]


def test_the_will_of_a_session_that_was_cut_off_does_not_mark_the_station_offline(broker, station_files):
    """A router drops the first connection at the station's side. The broker learns of it only later."""
    with broker.up(), socket.create_server(("127.0.0.1", 0)) as router, ExitStack() as stack:
        setting = broker.setting.replace(str(broker.port), str(router.getsockname()[1]))
        stack.enter_context(running(configure(station_files[0], setting)))
        router.settimeout(30)

        def connect():
            near, far = router.accept()[0], socket.create_connection(("127.0.0.1", broker.port))
            for ends in (near, far), (far, near):
                threading.Thread(target=pass_on, args=ends, daemon=True).start()
            return stack.enter_context(near), stack.enter_context(far)

        near, far = connect()
        first = until(lambda: broker.status()["payload"].get("time"))
        near.shutdown(socket.SHUT_RDWR)
        connect()
        until(lambda: broker.status()["payload"].get("time", first) != first)
        with suppress(OSError):
            far.shutdown(socket.SHUT_RDWR)
        assert broker.status()["payload"]["online"]


def pass_on(source, sink):
    with suppress(OSError):
        while data := source.recv(4096):
            sink.sendall(data)


@pytest.mark.parametrize(("file", "cause"), [("password", "Not authorized"), ("ca.pem", "certificate verify failed")])
def test_wrong_credentials_raise_an_alarm_that_names_them(broker, station_files, file, cause):
    with broker.up():
        trustme.CA().cert_pem.write_to_path(broker.folder / file)
        with running(configure(station_files[0], broker.setting)) as station:
            assert cause in until(lambda: mqtt_alarm(station))


def test_an_order_of_no_terminal_has_a_topic_of_its_own(broker, station_files):
    path = configure(station_files[0], broker.setting)
    with broker.up(), running(path), closing(Database(read_station(path))) as database:
        assert broker.events() == []
        Journal(database, 10).store(Entry(1, None, "order", "BLOCK +", {"kind": "block"}))
        assert [(m["topic"], m["payload"]["kind"]) for m in until(broker.events)] == [("hvdc-ied/A/orders", "block")]


def test_a_missing_password_file_stops_the_start(broker, station_files):
    (broker.folder / "password").unlink()
    done = run("ied", "run", configure(station_files[0], broker.setting))
    assert done.returncode == 2
    assert "mqtt.password_file" in done.stderr
