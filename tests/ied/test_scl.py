"""`ied scl export` against the schema and the namespace files, and `ied scl import` of other makers' files."""

import tomllib

import pytest
from lxml import etree
from open61850 import scl as their_scl

from ied.config.station import read_station
from ied.config.streams import Sv
from ied.datasets.plant import pick_plant
from ied.files import InputError
from ied.scl.export import export
from ied.scl.importing import import_scl
from logic.events import Plant
from process_bus.values import BitString, Quality
from testgen.grid import write_grid
from testgen.shipped import CONFIG
from testgen.stations import write_stations
from tests.commands import refusal, run
from tests.grids import network

AC = """
name = "3 <Süd> & \\"co\\""
orders = { link = "prp:lan_a,lan_b", appid = 0x0101, vlan = 5 }
mms = { listen = "127.0.0.1:102" }
[[terminals]]
name = "]]>\\uffff"
line = "%s"
end = "A"
sv = { link = "eth:pb0", sv_id = "MU", rate_hz = 96000, channels = ["IA", "IB", "IC", "VA", "VB", "VC"] }
publish = { link = "udp:192.0.2.1:102", appid = 1, keys = "secret.keys" }
"""

FIRST_EDITION = """<SCL xmlns="http://www.iec.ch/61850/2003/SCL" xmlns:v="urn:vendor">
<Communication><SubNetwork name="N">
  <ConnectedAP iedName="MU" apName="P2"><SMV ldInst="D" cbName="cb"><Address><P type="APPID">4abc</P></Address></SMV>
  </ConnectedAP><ConnectedAP iedName="MU" apName="P1"><SMV ldInst="D" cbName="cb"/></ConnectedAP>
</SubNetwork></Communication>
<IED name="MU"><v:AccessPoint/><AccessPoint name="P1"/><AccessPoint name="P2"><Server><LDevice inst="D">
  <LN0 lnClass="LLN0"><Private type="v"><v:SampledValueControl name="theirs"/></Private>
    <DataSet name="S">%s</DataSet><SampledValueControl name="cb" datSet="S" smvID="DC1" smpRate="1920" nofASDU="2"/>
  </LN0>
  <LN prefix="Neg" lnClass="TCTR" inst="1" lnType="T"/><LN prefix="Pos" lnClass="TCTR" inst="1" lnType="T"/>
</LDevice></Server></AccessPoint></IED>
<IED name="Relay"><AccessPoint name="P"><LN lnClass="IHMI" inst="1"><Inputs>
  <ExtRef iedName="MU" ldInst="D" prefix="Neg" lnClass="TCTR" lnInst="1" doName="Amp"/>
</Inputs></LN></AccessPoint></IED>
<DataTypeTemplates><LNodeType id="T"><DO name="Amp" type="A"/></LNodeType>
  <DOType id="A"><DA name="sVC" type="V"/></DOType>
  <DAType id="V"><BDA name="scaleFactor"><Val>0.004</Val></BDA></DAType>
</DataTypeTemplates></SCL>""" % "".join(  # noqa: UP031
    f'<FCDA ldInst="D" prefix="{pole}" lnClass="{kind}" lnInst="1" doName="{name}" fc="MX"/>'
    for kind, name in (("TCTR", "Amp"), ("TVTR", "Vol"))
    for pole in ("Neg", "Pos")
)


def ac_station(folder):
    (folder / "ac.toml").write_text(AC % (CONFIG / "lines/ac-200.toml"))
    return folder / "ac.toml"


@pytest.fixture(scope="module", params=["dc", "ac", "busbar"])
def exported(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("scl")
    makers = {
        "dc": lambda: write_stations(folder, CONFIG / "lines/lcc-3500.toml")[0],
        "ac": lambda: ac_station(folder),
        "busbar": lambda: write_grid(folder, network("four-terminal"), 24_000, {})[0],
    }
    return etree.fromstring(export(makers[request.param]()))


def test_the_export_is_valid(exported, shared):
    etree.XMLSchema(etree.parse(shared / "real/schema/SCL2007B4/SCL.xsd")).assertValid(exported)
    assert b"secret" not in etree.tostring(exported)


def test_the_export_keeps_to_the_namespace_files(exported, shared):
    files = [etree.parse(path) for path in (shared / "real/schema/nsd").glob("*.nsd")]
    kinds = "{*}LNClass", "{*}AbstractLNClass", "{*}CDC", "{*}Enumeration"
    known = {e.get("name"): e for file in files for e in file.iter(*kinds) if e.get("variant") in (None, "SE")}
    types = {each.get("id"): each for each in exported.find("{*}DataTypeTemplates")}

    def objects(name):
        own = {each.get("name"): each for each in known[name].iterfind("{*}DataObject")}
        return own | (objects(base) if (base := known[name].get("base")) else {})

    for node in exported.iter("{*}LNodeType"):
        ours = {each.get("name"): types[each.get("type")] for each in node}
        assert len(ours) == len(node)
        private = node.get("lnClass") not in known
        assert not private or ours["NamPlt"].find("*[@name='lnNs']") is not None
        standard = objects("DomainLN" if private else node.get("lnClass"))
        assert {name for name, each in standard.items() if each.get("presCond") in ("M", "MOrootLD")} <= set(ours)
        for name, kind in ours.items():
            attributes = {each.get("name"): each for each in kind}
            defined = {each.get("name"): each for each in known[kind.get("cdc")].iterfind("{*}DataAttribute")}
            assert {key for key, each in defined.items() if each.get("presCond") == "M"} <= set(attributes), name
            if "dataNs" in attributes or (private and name in ("Str", "Op", "Blk")):
                continue
            rule = standard[name if name in standard else name.rstrip("0123456789")]
            assert rule.get("type") == kind.get("cdc")
            for key in set(attributes) - {"Oper"}:
                assert attributes[key].get("fc") == defined[key].get("fc")
                if attributes[key].get("bType") == "Enum":
                    literals = known[defined[key].get("type") or rule.get("underlyingType")]
                    values = {(each.get("ord"), each.text) for each in types[attributes[key].get("type")]}
                    assert values <= {(each.get("literalVal"), each.get("name")) for each in literals}


def test_one_station_subscribes_from_the_others_export(tmp_path, station_files):
    (tmp_path / "b.icd").write_text(run("ied", "scl", "export", station_files[1]).stdout)
    assert their_scl.load_ieds(tmp_path / "b.icd")[0].name == "B"
    before = read_station(station_files[0]).terminals[0]
    done = run("ied", "scl", "import", tmp_path / "b.icd", "--into", station_files[0], "--peer", "Waves1")
    station_files[0].write_text(done.stdout)
    peer = before.peer.model_copy(update={"gocb_ref": "BPROT/LLN0$GO$Waves1"})
    assert read_station(station_files[0]).terminals[0] == before.model_copy(update={"peer": peer})


@pytest.mark.parametrize(
    ("name", "sv", "goose"), [("SV_and_GOOSE", 1, 4), ("GOOSE-2007B4-LGOS", 0, 4), ("SMV-2007B4-LSVS", 15, 0)]
)
def test_every_block_of_the_real_files_is_imported(shared, name, sv, goose):
    found = tomllib.loads(import_scl(shared / f"real/scl/{name}.scd", None, None, {}, "eth:pb0")[0])
    assert (len(found.get("sv", ())), len(found.get("goose", ()))) == (sv, goose)


def test_a_vendors_merging_unit_and_breaker_go_into_a_station(shared, tmp_path):
    path, chosen = ac_station(tmp_path), {"sv": ["24576"], "plant": ["Ind_1"]}
    text, warnings = import_scl(shared / "real/scl/SV_and_GOOSE.scd", None, path, chosen, None)
    path.write_text(text)
    (terminal,) = read_station(path).terminals
    sv, plant = terminal.sv, terminal.plant
    assert (sv.sv_id, sv.appid, sv.rate_hz, sv.amps_per_count, sv.volts_per_count) == (
        "24576",
        0x6000,
        4000,
        0.001,
        0.01,
    )
    assert (len(sv.channels), sv.channels[:3]) == (12, ("IA", "IB", "IC"))
    assert (plant.link, plant.appid, plant.members) == ("eth:pb0", 0x8FF7, 6)
    assert "IA = PowS_PhaseCT/I01ATCTR1" in "".join(warnings)


def test_channels_are_named_by_their_sensors_and_not_by_their_order(shared):
    text, warnings = import_scl(shared / "real/scl/SMV-2007B4-LSVS.scd", None, None, {}, None)
    assert tomllib.loads(text)["sv"][0]["channels"] == ["IC", "IB", "IA", "VC", "VB", "VA"]
    assert sum("has no address" in warning for warning in warnings) == 12


def test_a_first_edition_file_with_two_access_points_and_private_elements(tmp_path, station_files):
    (file := tmp_path / "old.scd").write_text(FIRST_EDITION)
    text, warnings = import_scl(file, "Relay", station_files[0], {"sv": ["L1=DC1"]}, "eth:pb0")
    sv = tomllib.loads(text)["terminals"][0]["sv"]
    assert (sv["link"], sv["appid"], sv["rate_hz"], sv["amps_per_count"]) == ("eth:pb0", 0x4ABC, 96_000, 0.004)
    assert sv["channels"] == ["IN", "IP", "VN", "VP"]
    assert any("no scale factor for TVTR" in warning for warning in warnings)
    assert import_scl(file, "MU", None, {}, None) == ("", ["there is no control block to subscribe to"])


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ('smpRate="1920"', 'smpRate="fast"', r"MUD/LLN0\$MS\$cb: smpRate is 'fast'"),
        ('smpRate="1920"', 'smpRate="8"', "sv.rate_hz"),
        ("0.004", "nan", "positive scale factor"),
        ('datSet="S"', "", "data set"),
        ("TVTR", "TTMP", "needs VP once"),
        ('smvID="DC1"', 'smvID="other"', "names 0 control blocks"),
    ],
)
def test_a_block_that_cannot_be_used_is_refused(tmp_path, station_files, old, new, cause):
    (file := tmp_path / "bad.scd").write_text(FIRST_EDITION.replace(old, new))
    with pytest.raises(InputError, match=f"bad.scd: .*{cause}"):
        import_scl(file, None, station_files[0], {"sv": ["DC1"]}, None)


def test_an_external_entity_is_not_read(tmp_path):
    (tmp_path / "private").write_text("4001")
    head = f'<!DOCTYPE SCL [<!ENTITY x SYSTEM "{tmp_path}/private">]>'
    (tmp_path / "x.scd").write_text(head + FIRST_EDITION.replace("4abc", "&x;"))
    assert "entities" in refusal("ied", "scl", "import", tmp_path / "x.scd")


def test_another_makers_data_set_reports_the_plant():
    values = [(BitString("01"), Quality.GOOD), BitString("10"), True, 7]
    assert pick_plant(values, ("+", "-"), (3, 3), (1, 2)) == Plant(blocked=("+", "-"), isolated=("+",))
    with pytest.raises(ValueError, match="wrong types"):
        pick_plant(values, ("+", "-"), (), (4, 4))


def imported(folder, text, ied=None, station=None, subnetwork=None, **chosen):
    (folder / "x.scd").write_text(text)
    document, warnings = import_scl(folder / "x.scd", ied, station, chosen, None, subnetwork)
    return tomllib.loads(document), " ".join(warnings)


def test_the_export_says_that_the_relay_subscribes_and_how_many_clients_it_takes(exported):
    services = exported.find("{*}IED/{*}Services")
    assert [services.find("{*}ClientServices").get(kind) for kind in ("goose", "sv", "rGOOSE", "rSV")] == ["true"] * 4
    assert services.find("{*}DynAssociation").get("max") == "5"


def with_multiplier(multiplier):
    units = f'<DOI name="Amp"><SDI name="units"><DAI name="multiplier"><Val>{multiplier}</Val></DAI></SDI></DOI>'
    return FIRST_EDITION.replace('lnType="T"/>', f'lnType="T">{units}</LN>', 1)


@pytest.mark.parametrize(("multiplier", "times"), [("k", 1000), ("3", 1000), ("m", 0.001), ("", 1)])
@pytest.mark.parametrize(("attribute", "count"), [("instMag.i", 0.004), ("instMag.f", 1)])
def test_each_channel_has_its_own_scale_and_multiplier(tmp_path, station_files, multiplier, times, attribute, count):
    text = with_multiplier(multiplier).replace('fc="MX"', f'daName="{attribute}" fc="MX"')
    sv = Sv.model_validate(imported(tmp_path, text, station=station_files[0], sv=["DC1"])[0]["terminals"][0]["sv"])
    assert sv.per_count[:2] == pytest.approx([count * times, count])


def test_an_unknown_multiplier_is_refused(tmp_path, station_files):
    with pytest.raises(InputError, match="multiplier of D/NegTCTR1 is 'kilo'"):
        imported(tmp_path, with_multiplier("kilo"), station=station_files[0], sv=["DC1"])


def test_a_channel_that_is_reversed_stays_so_when_its_stream_is_imported_again(tmp_path, station_files):
    path = station_files[0]
    path.write_text(path.read_text().replace('"IN"', '"-IN"').replace("A_MU01", "DC1") + "scales.VP = 0.02\n")
    sv = imported(tmp_path, FIRST_EDITION, station=path)[0]["terminals"][0]["sv"]
    assert (sv["channels"], sv["scales"]) == (["-IN", "IP", "VN", "VP"], {"VP": 0.02})


TWO_ADDRESSES = """<SCL><Communication>%s</Communication>
<IED name="U"><AccessPoint name="P1"><Server><LDevice inst="L"><LN0 lnClass="LLN0">
  <DataSet name="d"><FCDA ldInst="L" lnClass="XCBR" lnInst="1" doName="Pos" daName="stVal" fc="ST"/></DataSet>
  <GSEControl name="g" datSet="d" confRev="1"></GSEControl></LN0></LDevice></Server></AccessPoint></IED>
<IED name="R"><AccessPoint name="P"><LN lnClass="IHMI" inst="1"><Inputs>
  <ExtRef iedName="U" ldInst="L" lnClass="XCBR" lnInst="1" doName="Pos" serviceType="GOOSE"/>
</Inputs></LN></AccessPoint></IED></SCL>""" % "".join(  # noqa: UP031
    f'<SubNetwork name="{name}">{more}<ConnectedAP iedName="U"><GSE ldInst="L" cbName="g">'
    f'<Address><P type="APPID">{appid}</P></Address></GSE></ConnectedAP></SubNetwork>'
    for name, appid, more in (("station", "0011", '<ConnectedAP iedName="R"/>'), ("process", "0022", ""))
)


def test_a_block_with_two_addresses_is_listed_twice_unless_one_is_chosen(tmp_path):
    def appids(**how):
        return [block["appid"] for block in imported(tmp_path, TWO_ADDRESSES, **how)[0]["goose"]]

    assert (appids(), appids(subnetwork="process"), appids(ied="R")) == ([0x11, 0x22], [0x22], [0x11])
    assert "'process'; --subnetwork chooses" in imported(tmp_path, TWO_ADDRESSES)[1]
    with pytest.raises(InputError, match="no subnetwork named 'bus'"):
        appids(subnetwork="bus")


def test_a_station_is_never_given_one_of_two_addresses_by_chance(tmp_path, station_files):
    with pytest.raises(InputError, match="2 addresses; give --subnetwork, one of 'station', 'process'"):
        imported(tmp_path, TWO_ADDRESSES, station=station_files[0], plant=["g"])
    words = "scl", "import", tmp_path / "x.scd", "--into", station_files[0], "--plant", "g", "--subnetwork", "process"
    station_files[0].write_text(run("ied", *words).stdout)
    assert imported(tmp_path, TWO_ADDRESSES, station=station_files[0])[0]["terminals"][0]["plant"]["appid"] == 0x22


@pytest.mark.parametrize("service", ["Report", "Poll", "SMV"])
def test_an_input_by_another_service_is_no_goose_subscription(tmp_path, service):
    assert imported(tmp_path, TWO_ADDRESSES.replace('"GOOSE"', f'"{service}"'), "R")[0] == {}


def test_a_routable_block_has_its_own_reference(tmp_path):
    text = TWO_ADDRESSES.replace("</GSEControl>", "<Protocol>R-GOOSE</Protocol></GSEControl>")
    assert imported(tmp_path, text, "R")[0]["goose"][0]["gocb_ref"] == "UL/LLN0$RG$g"
    text = FIRST_EDITION.replace("<Address>", '<Address><P type="IP">192.0.2.7</P>')
    assert imported(tmp_path, text)[0]["sv"][0]["svcb_ref"] == "MUD/LLN0$RS$cb"
