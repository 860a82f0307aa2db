"""A station with elements of its user's own, and with an AC and a DC terminal that each show their own settings."""

import os
import re
import signal
import socket
import tomllib
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from types import SimpleNamespace

import pytest
from lxml import etree

from ied.commands.admin import create_token
from ied.config.station import read_bays, read_station
from ied.scl.export import export
from ied.store.database import Database
from ied.store.settings import SettingsBook
from testgen.stations import free_ports
from tests.commands import refusal, run
from tests.ied.station import ANY, children, engineered, mixed, patch, replay, until
from tests.libiec61850 import Client
from tests.outside import SAG, write


@contextmanager
def book_of(path):
    with closing(Database(station := read_station(path))) as database:
        yield SettingsBook(database, read_bays(path, station))


def test_check_shows_them_and_each_terminals_own_settings(tmp_path):
    head, dc, ac = run("ied", "check", mixed(tmp_path)).stdout.split("\nTerminal ")
    assert f"Element pole_sag, from {tmp_path}/sag.py: on L1\n" in head
    assert f"Element broken, from {tmp_path}/broken.py: on L1, L2\n" in head
    assert re.search(r"pole_sag\.mode +alarm", dc)
    assert re.search(r"pole_sag\.below_pu +0\.7 +default", dc)
    assert ("poles." in dc, "thomas." in dc) == (True, False)
    assert ("poles." in ac, "thomas." in ac, "pole_sag." in ac) == (False, True, False)


def test_a_bad_file_or_setting_stops_the_station_with_one_message(tmp_path):
    path = mixed(tmp_path)
    path.write_text(path.read_text().replace('end = "A"', 'end = "A"\nsettings.pole_sag.belo_pu = 0.5', 1))
    assert refusal("ied", "check", path).endswith("settings.pole_sag.belo_pu: unknown key; did you mean below_pu?")
    write(tmp_path, "def")
    assert f"{path}: elements: {tmp_path}/sag.py: line 1: not valid Python" in refusal("ied", "run", path)


def test_names_in_the_scl_never_collide(tmp_path):
    path = mixed(tmp_path)
    keys = "op", "op_mode", "vol", "a_very_long_name_one_ms", "a_very_long_name_once_ms"
    fields = "".join(f"        {key}: float = setting(1, 0, 2, 'x')\n" for key in keys)
    alike = "".join(f"class {name}(PoleSag): ...\n" for name in ("PoleSagging", "Wavefront2"))
    write(tmp_path, SAG.replace("        below_pu:", f"{fields}        below_pu:") + alike)
    scl = etree.fromstring(export(path))
    nodes = scl.findall(".//{*}LDevice[@inst='LINE1']/{*}LN")
    named = {f"{each.get('prefix', '')}{each.get('lnClass')}{each.get('inst')}": each for each in nodes}
    assert {"WavefrPTWV1", "XWavePTWV1", "XPoSaPTWV1", "XPoSaPTWV2", "XBrokPTWV1"} < set(named)
    objects = [each.get("name") for each in scl.find(f".//{{*}}LNodeType[@id='{named['XPoSaPTWV2'].get('lnType')}']")]
    assert len(set(objects)) == len(objects)
    assert sum(name.startswith("X") for name in objects) == len(keys) + 1
    assert all(re.fullmatch("[A-Z][A-Za-z0-9]{0,11}", name) for name in objects)


def test_stored_settings_outlive_their_element_and_the_other_systems_are_ignored(tmp_path):
    path = mixed(tmp_path)
    stored = {"restart": {"deionisation_ms": 222}, "pole_sag": {"mode": "trip"}, "thomas": {"mode": "off"}}
    with book_of(path) as book:
        book.store(book.document.patched(1, {"L1": stored}, None), {})
    text = path.read_text()
    path.write_text(text.replace('"sag.py", ', "").replace("settings.pole_sag.below_pu = 0.5", ""))
    with book_of(path) as book:
        assert (book.problems(book.document), book.bays[0].settings.restart.deionisation_ms) == ([], 222)
        assert book.unknown("L1", {"pole_sag": {"mode": None}}, stored) is None
        assert "pole_sag: unknown key" in book.unknown("L1", {"pole_sag": {"mode": "off"}}, stored)
    assert "L1 has stored settings that no element uses: pole_sag.mode\n" in run("ied", "check", path).stdout
    path.write_text(text)
    with book_of(path) as book:
        assert book.bays[0].settings.pole_sag.mode == "trip"


@pytest.fixture(scope="module")
def a(tmp_path_factory):
    (port,) = free_ports(1, socket.SOCK_STREAM)
    path = mixed(tmp_path_factory.mktemp("outside"), f'mms = {{ listen = "127.0.0.1:{port}", writes = true }}')
    with engineered(path) as (station, api):
        yield SimpleNamespace(path=path, port=port, station=station, api=api)


def test_each_terminal_has_its_own_settings_and_schema(a):
    dc, ac = (terminals := a.api.get("settings").json()["terminals"]).values()
    assert ({"poles", "pole_sag"} <= dc.keys() - ac.keys(), "thomas" in ac.keys() - dc.keys()) == (True, True)

    def described(**query):
        schema = a.api.get("settings/schema", params=query).json()
        groups = {name: schema["$defs"][each["$ref"].split("/")[-1]] for name, each in schema["properties"].items()}
        return {(name, key) for name, group in groups.items() for key in group["properties"]}

    own = {name: {(s, key) for s, table in each.items() for key in table} for name, each in terminals.items()}
    assert {name: described(terminal=name) for name in own} == own
    assert described() == own["L1"] | own["L2"]
    assert a.api.get("settings/schema", params={"terminal": "L9"}).status_code == 404


def test_a_change_to_the_other_systems_settings_is_accepted_and_ignored(a):
    before = a.api.get("settings").json()
    body = {"L1": {"thomas": {"mode": "off"}}, "L2": {"crcc": {"mode": None}, "pole_sag": {"below_pu": 0.2}}}
    assert a.api.patch("settings", json={"terminals": body}, headers=ANY).json() == before
    assert patch(a.api, "thomas", nonsense=1).status_code == 422
    assert patch(a.api, "pole_sga", mode="off").json()["detail"].endswith("unknown key; did you mean pole_sag?")
    assert patch(a.api, "pole_sag", below_pu=2).status_code == 422


def test_it_is_set_by_rest_and_mms_trips_and_is_recorded(a, fault_records):
    def elements():
        return a.station.get("status")["terminals"][0]["elements"]

    assert elements()["pole_sag"]["mode"] == "alarm"
    alone = {name: {"mode": "alarm"} for name, each in elements().items() if each["mode"] == "trip"}
    body = {"terminals": {"L1": alone | {"pole_sag": {"mode": "trip"}}}}
    assert a.api.patch("settings", json=body, headers=ANY).status_code == 200
    with closing(Client(a.port, create_token(a.path, "mms", "engineer"))) as mms:
        assert mms.write("ALINE1/LLN0.SGCB.EditSG", "SP", 1)
        assert mms.write("ALINE1/XPoSaPTWV1.XBelowPu.setMag.f", "SE", 0.75)
        assert mms.write("ALINE1/LLN0.SGCB.CnfEdit", "SP", True)

        # A protection process that restarts runs the code that the station started with.
        write(a.path.parent, "1 / 0")
        os.kill(killed := children(a.station)["ied-protection"], signal.SIGKILL)
        until(lambda: a.station.get("status")["protection_pid"] != killed)
        restarted = children(a.station)["ied-protection"]

        with ThreadPoolExecutor() as pool:
            pool.submit(replay, [a.path], fault_records[:1], lead_in_s=3)
            until(lambda: any("broken (failed: ZeroDivisionError" in x["text"] for x in alarms(a, "elements:L1")))
        until(lambda: (faults := a.station.get("faults")) and faults[0]["record"] and a.station.get("orders"))
        assert mms.read("ALINE1/XPoSaPTWV1.XBelowPu.setMag.f", "SG").startswith("0.75")
    assert a.station.get("status")["protection_pid"] == restarted
    fault, order = a.station.get("faults")[0], a.station.get("orders")[-1]
    assert (order["kind"], order["reason"], "-" in fault["faulted"]) == ("trip", "pole_sag", True)
    record = a.path.parent / f"data-A/A-records/{fault['record']:06d}.cfg"
    assert ",pole_sag," in record.read_text()
    assert tomllib.loads(record.with_suffix(".toml").read_text())["pole_sag"] == {"mode": "trip", "below_pu": 0.75}


def alarms(a, name):
    return [alarm for alarm in a.station.get("status")["alarms"] if alarm["name"] == name]
