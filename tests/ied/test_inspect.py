import json
import socket
import subprocess
import sys
import time
from collections import Counter
from xml.etree import ElementTree

import numpy as np
import pytest

from ied.commands.inspect.command import summarise
from ied.commands.inspect.text import show
from ied.files import InputError
from process_bus.goose import GooseOutput
from process_bus.sv import SvOutput, sample_time_ns
from tests import netns
from tests.commands import refusal, run
from tests.process_bus.wire import SECOND, dissect
from tests.sv_ingest.records import COUNTS, GAIN, OFFSET, comtrade_text, write_pair


def test_a_record(tmp_path):
    summary = json.loads(run("ied", "inspect", write_pair(tmp_path), "--json").stdout)
    assert (summary["kind"], summary["samples"], summary["status_channels"]) == ("record", 60, 17)
    assert summary["start"] == "2026-03-04T05:06:07.123456000Z"
    extremes = COUNTS[:, 0].min() * GAIN + OFFSET, COUNTS[:, 0].max() * GAIN + OFFSET
    assert [summary["analog"][0][key] for key in ("name", "unit", "min", "max")] == ["VP", "kV", *extremes]


def test_names_cannot_drive_the_terminal(tmp_path, capsys):
    show(summarise(str(write_pair(tmp_path, comtrade_text().replace("VP", "\x1b[2J[bold]x")))))
    assert "\ufffd[2J[bold]x" in capsys.readouterr().out


def test_a_missing_file():
    assert "nowhere.pcap: No such file" in refusal("ied", "inspect", "nowhere.pcap")


def test_real_captures_agree_with_tshark(shared, tool, capsys):
    for path in (shared / "real/captures").iterdir():
        theirs = dissect(tool("tshark"), path, "sv or goose", "sv.svID", "goose.gocbRef")
        ours = summarise(str(path))
        assert {s["sv_id"]: s["samples"] for s in ours["sv"]} == Counter(x for f in theirs for x in f["sv.svID"])
        blocks = Counter(x for frame in theirs for x in frame["goose.gocbRef"])
        assert {block["gocb_ref"]: block["frames"] for block in ours["goose"]} == blocks
        assert sum(stream["lost"] for stream in ours["sv"]) == (7 if path.name == "sv-gap.pcap" else 0)
        show(ours)
        assert "warning" not in capsys.readouterr().out


def test_real_scl_files_agree_with_another_parser(shared):
    for path in (shared / "real/scl").iterdir():
        root, ours = ElementTree.parse(path), summarise(str(path))

        def every(tag, attribute, root=root):
            return [element.get(attribute) for element in root.iter("{http://www.iec.ch/61850/2003/SCL}" + tag)]

        assert ours["ieds"] == every("IED", "name") != []
        assert [stream["sv_id"] for stream in ours["sv"]] == every("SampledValueControl", "smvID")
        assert [block["name"] for block in ours["goose"]] == every("GSEControl", "name")


SCL = """<SCL xmlns="http://www.iec.ch/61850/2003/SCL" xmlns:v="urn:vendor">
<Communication><SubNetwork><ConnectedAP iedName="R"><GSE ldInst="P" cbName="g"><Address>
<P type="APPID">001F</P></Address></GSE></ConnectedAP></SubNetwork></Communication><v:IED name="private"/>
<IED name="R"><AccessPoint/><AccessPoint><Server><LDevice inst="P"><LN0><DataSet name="d"><FCDA/><FCDA/></DataSet>
<GSEControl name="g" datSet="d"/><SampledValueControl name="s" smvID="MU" smpRate="x"/>
</LN0></LDevice></Server></AccessPoint></IED></SCL>"""


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_scl_of_the_first_edition_with_private_elements_and_no_address(tmp_path, encoding):
    (tmp_path / "x").write_text(SCL, encoding=encoding)
    summary = summarise(str(tmp_path / "x"))
    assert (summary["edition"], summary["ieds"], summary["warnings"]) == (
        "2003",
        ["R"],
        ["RP/LLN0$MS$s has no address"],
    )
    assert [summary["goose"][0][key] for key in ("gocb_ref", "appid", "members")] == ["RP/LLN0$GO$g", 31, 2]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('<!DOCTYPE SCL [<!ENTITY x SYSTEM "beside.txt">]><SCL>&x;</SCL>', "declares XML entities"),
        ("<SCL>" + "<a>" * 5000, "not well-formed XML: .*depth"),
        (SCL[:-3], "not well-formed XML: .*line 6"),
        ("<html/>", "its root is html, not SCL"),
        ("", "not well-formed XML"),
    ],
    ids=range(5),
)
def test_bad_scl(tmp_path, text, message):
    (tmp_path / "beside.txt").write_text("<broken")
    (tmp_path / "x.scd").write_text(text)
    with pytest.raises(InputError, match=f"x.scd: .*{message}"):
        summarise(str(tmp_path / "x.scd"))


def watched(listen, send):
    """Sends a stream with every tenth sample left out, and a trip, for as long as the command listens."""
    command = [sys.executable, "-m", "ied", "inspect", listen, "--seconds", "0.3", "--json"]
    sv, goose = SvOutput(send, "MU", 4000, 0x4001, 1, scales=[1.0] * 4), GooseOutput(send, 7, "R/LLN0$GO$g", "d", "i")
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
        for first in range(SECOND * 4000, SECOND * 4000 + 40_000, 10):
            if process.poll() is not None:
                break
            ones = np.ones(9, bool)
            for frame in sv.encode(sample_time_ns(first + np.arange(9), 4000), np.ones((9, 4)), ones, ones):
                sv.sender.send(frame.tobytes())
            goose.publish([True, 0.5], time.time_ns())
            time.sleep(0.01)
        return json.loads(process.communicate(timeout=120)[0])


@pytest.mark.parametrize("kind", ["udp", "eth"])
def test_a_link(kind):
    if kind == "eth":
        summary = netns.run(watched, "eth:pb1", "eth:pb0")
    else:
        with socket.socket(type=socket.SOCK_DGRAM) as free:
            free.bind(("127.0.0.1", 0))
            link = f"udp:127.0.0.1:{free.getsockname()[1]}"
        summary = watched(link, link)
    (stream,), (block,) = summary["sv"], summary["goose"]
    assert [stream[key] for key in ("sv_id", "appid", "rate_hz", "synchronism")] == ["MU", 0x4001, 4000, ["global"]]
    assert stream["lost"] == stream["gaps"] == pytest.approx(stream["samples"] / 9, abs=1)
    assert (block["values"], block["states"], block["missed"]) == ([True, 0.5], block["frames"], 0)
