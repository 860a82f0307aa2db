"""A running station, as three other stacks' clients see it. The tests share it, and leave it as they found it."""

import os
import signal
import socket
from contextlib import ExitStack, closing
from datetime import datetime
from types import SimpleNamespace

import iec61850
import pytest
from lxml import etree
from open61850 import mms
from open61850.data import BoolData
from open61850.mms import rcb

from ied.commands.admin import create_token, revoke_token
from ied.config.station import read_station
from ied.mms import MOST_CLIENTS
from ied.scl.export import export
from process_bus.goose import GooseInput
from process_bus.pcap import write_pcap
from testgen.shipped import CONFIG
from testgen.stations import free_ports, running, write_stations
from tests import netns
from tests.commands import refusal
from tests.ied.station import children, command, configure, engineered, mixed, patch, replay, until
from tests.libiec61850 import Client
from tests.process_bus.wire import dissect, tap, tapped

NO_AUTHORITY, BY_MODE, BY_PROCESS = 20, 8, 9
DEAD_TIME = "ALINE1/RREC1.DeionisatiMs.setMag.f"


def with_mms(folder, line="lcc-3500", more=""):
    (port,) = free_ports(1, socket.SOCK_STREAM)
    path = write_stations(folder, CONFIG / f"lines/{line}.toml")[0]
    if line.startswith("ac"):
        path.write_text(path.read_text().replace('"IP", "IN", "VP", "VN"', '"IA", "IB", "IC", "VA", "VB", "VC"'))
    return configure(path, f'mms = {{ listen = "127.0.0.1:{port}"{more} }}'), port


@pytest.fixture(scope="module")
def a(tmp_path_factory):
    path, port = with_mms(tmp_path_factory.mktemp("mms"), more=", writes = true")
    with ExitStack() as stack:
        station, api = stack.enter_context(engineered(path))
        clients = {
            role or "anonymous": stack.enter_context(
                closing(Client(port, role and create_token(path, f"m{role}", role)))
            )
            for role in (None, "operator", "engineer")
        }
        yield SimpleNamespace(path=path, port=port, station=station, api=api, **clients)


def audit(a, kind="audit"):
    return a.api.get("events", params={"type": kind}).json()[0]["data"]


def declared(scl):
    """The MMS name of every attribute that an SCL file declares."""
    types = {each.get("id"): each for each in scl.find("{*}DataTypeTemplates")}

    def below(attribute):
        yield attribute.get("name")
        for part in types[attribute.get("type")].iterfind("{*}BDA") if attribute.get("bType") == "Struct" else ():
            yield from (f"{attribute.get('name')}${name}" for name in below(part))

    return {
        (
            f"A{device.get('inst')}",
            f"{node.get('prefix', '')}{node.get('lnClass')}{node.get('inst')}${fc}${do.get('name')}${name}",
        )
        for device in scl.iter("{*}LDevice")
        for node in device
        for do in types[node.get("lnType")]
        for attribute in types[do.get("type")]
        for fc in (("SE", "SG") if attribute.get("fc") == "SE" else (attribute.get("fc"),))
        for name in below(attribute)
    }


def test_mms_scl_and_goose_agree(a):
    scl = etree.fromstring(export(a.path))
    with closing(mms.MmsClient.connect("127.0.0.1", a.port)) as client:
        model = mms.discover(client, types=True)
        assert {"PTRC2", "RREC1", "RFLO1", "RDRE1", "MMDC2", "LSVS1", "LGOS1", "LTMS1", "WavefrPTWV1"} < set(
            model.logical_devices["ALINE1"].logical_nodes
        )
        served = {
            (device, name)
            for device in model.logical_devices
            for name in client.get_name_list(mms.OBJECT_CLASS_NAMED_VARIABLE, device)
            if name.count("$") > 2 and name.split("$")[1] not in ("RP", "BR", "GO") and "SGCB" not in name
        }
        assert served == declared(scl)
        terminal, orders = read_station(a.path).terminals[0], read_station(a.path).orders
        for name, where in ("Orders", orders), ("Waves1", terminal.publish):
            members = client.get_data_set_members(f"APROT/LLN0${name}")
            listed = scl.find(f".//{{*}}DataSet[@name='{name}']")
            assert [m.item.split("$", 2)[2] for m in members] == [
                f"{f.get('doName')}.{f.get('daName')}".replace(".", "$") for f in listed
            ]
            with closing(GooseInput(where.link)) as source:
                source.subscribe(where.appid, len(members), gocb_ref=f"APROT/LLN0$GO${name}")
                message = until(lambda s=source: s.poll(0))[0][1]
            assert message.dataset == client.read(f"APROT/LLN0$GO${name}$DatSet").value
            assert client.read(f"APROT/LLN0$GO${name}$GoEna").value is True
        with pytest.raises(mms.MmsError):
            client.write("APROT/LLN0$GO$Orders$GoEna", BoolData(False))


async def test_two_clients_get_a_report_for_a_trip_and_a_third_downloads_its_record(a, fault_records):
    rust, theirs, ours = await iec61850.IedConnection.connect(f"127.0.0.1:{a.port}"), [], []
    assert sorted(await rust.get_server_directory()) == ["ALINE1", "APROT"]
    assert "PTRC2" in await rust.get_logical_device_directory("ALINE1")
    block = await rust.get_rcb_values(reference := "ALINE1/LLN0$RP$urcbEvents01")
    block.resv = block.rpt_ena = True
    await rust.install_report_handler(reference, theirs.append)
    await rust.set_rcb_values(block, iec61850.RcbWriteMask.fields("resv", "rpt_ena"))

    replay([a.path], fault_records[:1])
    fault = until(lambda: [fault for fault in a.api.get("faults").json() if fault["record"]])[0]
    for _ in range(100):
        if await rust.poll_reports(100) == 0 and theirs:
            break
    assert any(entry.ref == "ALINE1/PTRC2$ST$Tr" for report in theirs for entry in report.entries)
    await rust.disconnect()

    # This client comes only afterwards, so its report is one that was buffered.
    with closing(mms.MmsClient.connect("127.0.0.1", a.port, on_information_report=ours.append)) as client:
        rcb.enable(client, mms.to_object_name("ALINE1/LLN0$BR$brcbEvents01"), rcb.RcbSettings(None, None, None))

        def raised(name):
            entries = (entry for report in ours for entry in mms.decode_report(report).entries)
            return [e.value.members for e in entries if e.reference.endswith(name) and e.value.members[0].value]

        tripped_at = until(lambda: raised("PTRC2$ST$Tr"))[0][2].value
        assert abs((tripped_at - datetime.fromisoformat(fault["trip_time"])).total_seconds()) < 2e-6
        assert raised("WavefrPTWV1$ST$Op")
        assert not raised("PTRC1$ST$Tr")
    assert float(a.anonymous.read("ALINE1/RFLO1.FltDiskm.mag.f", "MX")) == pytest.approx(fault["locations"][0]["km"])

    until(lambda: a.anonymous.read("ALINE1/RDRE1.FltNum.stVal") == "1")
    names = ["COMTRADE/000001.cfg", "COMTRADE/000001.dat"]
    assert a.anonymous.files("COMTRADE") == names
    for name in names:
        assert a.anonymous.download(name) == next(a.path.parent.glob(f"data-A/*-records/{name[9:]}")).read_bytes()
    database = next(a.path.parent.glob("data-A/*.*")).name
    assert [a.engineer.download(name) for name in (f"../{database}", f"COMTRADE/../../{database}")] == [None, None]
    assert not a.engineer.delete(names[0])
    assert command(a.api, "trip").status_code == command(a.api, "reset_lockout").status_code == 204


def test_setting_groups_are_edited_and_switched_as_by_rest(a):
    for client in a.anonymous, a.operator:
        assert not client.write("ALINE1/LLN0.SGCB.ActSG", "SP", 2)
        assert not client.write("ALINE1/LLN0.SGCB.EditSG", "SP", 2)
    assert a.engineer.write("ALINE1/LLN0.SGCB.EditSG", "SP", 2)
    assert not a.operator.write(DEAD_TIME, "SE", 220.0)
    assert not a.engineer.write(DEAD_TIME, "SE", 1.0)
    assert "deionisation_ms" in audit(a)["outcome"]
    assert not a.engineer.write("ALINE1/LLN0.NamPlt.d", "DC", "mine")
    assert a.engineer.write(DEAD_TIME, "SE", 210.1)
    assert a.engineer.write("ALINE1/WavelePTWV1.OpMode.setVal", "SE", 3)
    assert a.engineer.write("ALINE1/LLN0.SGCB.CnfEdit", "SP", True)
    assert float(a.anonymous.read(DEAD_TIME, "SG")) == 150

    assert a.engineer.write("APROT/LLN0.SGCB.ActSG", "SP", 2)
    settings = a.api.get("settings").json()
    assert settings["active_group"] == 2
    assert settings["changed"] == {"L1": {"restart": {"deionisation_ms": 210.1}, "wavelet": {"mode": "off"}}}
    assert (audit(a)["who"], audit(a)["source"].split(":")[0]) == ("mengineer", "mms 127.0.0.1")
    until(lambda: float(a.anonymous.read(DEAD_TIME, "SG")) == pytest.approx(210.1))

    assert a.engineer.write("ALINE1/LLN0.SGCB.EditSG", "SP", 3)
    assert a.engineer.write(DEAD_TIME, "SE", 230.0)
    a.api.patch("settings", json={"active_group": 1}, headers={"If-Match": "*"}).raise_for_status()
    assert not a.engineer.write("ALINE1/LLN0.SGCB.CnfEdit", "SP", True)  # The settings have changed meanwhile.
    until(lambda: a.anonymous.read("ALINE1/LLN0.SGCB.ActSG", "SP") == "1")


def test_groups_that_are_open_on_two_devices_are_both_confirmed_or_refused(tmp_path):
    (port,) = free_ports(1, socket.SOCK_STREAM)
    path = mixed(tmp_path, f'mms = {{ listen = "127.0.0.1:{port}", writes = true }}')
    with engineered(path) as (_, api), closing(Client(port, create_token(path, "mms", "engineer"))) as client:

        def edit(device, tolerance):
            assert client.write(f"{device}/LLN0.SGCB.EditSG", "SP", 1)
            assert client.write(f"{device}/DouEndPTWV1.Tolerance.setMag.f", "SE", tolerance)

        def confirm():
            done = [client.write(f"ALINE{k}/LLN0.SGCB.CnfEdit", "SP", True) for k in (1, 2)]
            return done, [t["double_ended"]["tolerance"] for t in api.get("settings").json()["terminals"].values()]

        edit("ALINE1", 0.031)
        edit("ALINE2", 0.032)
        assert confirm() == ([True, True], [0.031, 0.032])
        edit("ALINE1", 0.041)
        patch(api, "double_ended", tolerance=0.035).raise_for_status()
        edit("ALINE2", 0.042)
        assert confirm() == ([False, True], [0.035, 0.042])

        with ExitStack() as stack:  # It takes as many clients as it says.
            more = [stack.enter_context(closing(Client(port))).connected for _ in range(MOST_CLIENTS)]
        assert more == [True] * (MOST_CLIENTS - 1) + [False]


def test_controls_need_the_role_the_selection_and_the_mode(a):
    assert a.anonymous.operate("ALINE1/PTRC1.TrCmd", True, select=True) == NO_AUTHORITY
    assert audit(a, "intrusion")["action"] == "trip +"
    assert a.operator.operate("ALINE1/PTRC1.TrCmd", True) is not None
    assert a.operator.operate("ALINE1/PTRC1.TrCmd", True, select=True, test=True) == BY_MODE
    assert a.operator.operate("ALINE1/LLN0.Mod", 3) == NO_AUTHORITY
    assert a.anonymous.read("ALINE1/PTRC1.Tr.general") == "false"

    assert a.operator.operate("ALINE1/PTRC1.TrCmd", True, select=True) is None
    until(lambda: a.anonymous.read("ALINE1/RREC1.Lockout.stVal") == "true")
    assert (audit(a)["who"], audit(a)["action"]) == ("moperator", "trip +")
    assert a.operator.operate("ALINE1/RREC1.ClsCmd", True, select=True) == BY_PROCESS
    assert a.operator.operate("ALINE1/RREC1.LockoutRs", True, select=True) is None
    until(lambda: a.anonymous.read("ALINE1/PTRC1.Tr.general") == "false")

    assert a.engineer.operate("ALINE1/LLN0.Mod", 9) is not None
    for mod, sim, quality in (3, True, "0000000000010"), (1, False, "0" * 13):
        assert a.engineer.operate("ALINE1/LLN0.Mod", mod) is a.engineer.operate("APROT/LPHD1.Sim", sim) is None
        until(lambda s=sim: a.anonymous.read("APROT/LPHD1.Sim.stVal") == str(s).lower())
        assert a.anonymous.read("ALINE1/PTRC1.Beh.stVal") == str(mod)
        assert a.anonymous.read("ALINE1/PTRC1.Tr.q") == quality


def test_a_wrong_password_is_refused_and_a_revoked_one_loses_its_role(a):
    with closing(Client(a.port, "ied_wrong")) as client:
        assert not client.connected
    with closing(Client(a.port, create_token(a.path, "brief", "operator"))) as client:
        assert client.operate("ALINE1/LLN0.RecBlk", False) is None
        revoke_token(a.path, "brief")
        assert client.operate("ALINE1/LLN0.RecBlk", True) == NO_AUTHORITY


def test_values_are_invalid_while_protection_is_silent(a):
    os.kill(pid := children(a.station)["ied-protection"], signal.SIGSTOP)
    try:
        until(lambda: a.anonymous.read("ALINE1/PTRC1.Tr.q").startswith("01"))
    finally:
        os.kill(pid, signal.SIGCONT)
    until(lambda: a.anonymous.read("ALINE1/PTRC1.Tr.q").startswith("00"))


def test_a_port_in_use_is_refused(a, tmp_path):
    path, port = with_mms(tmp_path)
    path.write_text(path.read_text().replace(f":{port}", f":{a.port}"))
    assert "mms.listen: cannot listen" in refusal("ied", "run", path)


def read_only_until_stopped(path):
    with running(path) as station, ExitStack() as stack:
        watch, client = tap("lo"), stack.enter_context(closing(Client(102, create_token(path, "e", "engineer"))))
        seen = [client.operate("ALINE1/PTRC3.TrCmd", True, select=True), client.write("APROT/LLN0.SGCB.ActSG", "SP", 2)]
        seen.append(until(lambda: client.read("ALINE1/MMXN3.Vol.q", "MX"))[:2])
        packets = tapped(watch)
        for octets in b"", b"\x03\x00\x7f", bytes(range(256)):  # A mute client, a stalled one and a foreign one.
            stack.enter_context(socket.create_connection(("127.0.0.1", 102))).sendall(octets)
        seen.append(client.read("APROT/LPHD1.Proxy.stVal"))
        station.process.terminate()
        seen += [station.process.wait(20), station.log.read_text()]
    return seen, packets


def test_an_ac_station_is_read_only_by_default_and_stops_whatever_its_clients_do(tmp_path, tool):
    path, port = with_mms(tmp_path, "ac-200")
    path.write_text(path.read_text().replace(f":{port}", ":102"))
    (*seen, log), packets = netns.run(read_only_until_stopped, path, veth=())
    assert seen == [NO_AUTHORITY, False, "01", "false", 0]
    assert "Traceback" not in log
    write_pcap(tmp_path / "mms.pcap", packets)
    read = dissect(tool("tshark"), tmp_path / "mms.pcap", "mms", "mms.itemId")
    assert {"mms.itemId": ["MMXN3$MX$Vol$q"]} in read
