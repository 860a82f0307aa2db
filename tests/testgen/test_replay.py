"""The replay command, heard on real sockets. Each replay fits the receiver's buffer, which is read afterwards."""

import json
import socket
import time
from pathlib import Path

import numpy as np
import pytest
import typer
from typer.testing import CliRunner

from ied.files import InputError
from process_bus.pcap import Packet, write_pcap
from sv_ingest.records.comtrade import read_comtrade
from sv_ingest.records.record import Channel, Record, RecordError
from sv_ingest.stream import SvInput
from testgen.replay.command import replay
from testgen.replay.records import Target, replay_records
from tests import netns
from tests.process_bus.wire import NS, SECOND, Collector, asdu, sv_frame, tap, tapped, time_of

STATION = """
name = "{end}"
orders = {{ link = "udp:127.0.0.1:9", appid = 1 }}
[[terminals]]
name = "L1"
line = "line.toml"
end = "{end}"
sv = {{ link = "eth:pb0", sv_id = "{end}", rate_hz = 96000, channels = {channels}, amps_per_count = 0.005 }}
"""
CHANNELS = {"A": ["IP", "IN", "VP", "VN"], "B": ["VN", "spare", "IP", "VP", "IN"]}


def command(*args):
    app = typer.Typer()
    app.command()(replay)
    result = CliRunner().invoke(app, [*map(str, args)], catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return json.loads(result.output) if "--json" in args else result.output


def heard(source, streams, outcome):
    collector = Collector(source, *streams)
    netns.until(lambda: collector.poll() == sum(stream["sent"] for stream in outcome["streams"]))
    return collector.all()


@pytest.fixture(scope="module")
def stations(tmp_path_factory):
    folder = tmp_path_factory.mktemp("stations")
    for end, channels in CHANNELS.items():
        (folder / f"{end}.toml").write_text(STATION.format(end=end, channels=json.dumps(channels)))
    return ["--station", folder / "A.toml", "--station", folder / "B.toml"]


@pytest.fixture(scope="module")
def pair(shared):
    return [shared / f"reference/lcc-3500/far-{end}.cfg" for end in "AB"]


def two_ends(pair, stations):
    source = SvInput("eth:pb1")
    streams = [
        source.subscribe(end, 96_000, [names.index(name) for name in CHANNELS["A"]], [0.005, 0.005, 0.01, 0.01])
        for end, names in CHANNELS.items()
    ]
    before_ns = time.time_ns()
    outcome = command(*pair, *stations, "--lead-in-s", 0.05, "--tail-s", 0.06, "--json")
    return before_ns, time.time_ns(), outcome, heard(source, streams, outcome)


def test_two_ends_arrive_aligned_whole_and_never_early(pair, stations):
    before_ns, after_ns, outcome, blocks = netns.run(two_ends, pair, stations)
    assert np.array_equal(blocks[0].time_ns, blocks[1].time_ns)
    assert before_ns < blocks[0].time_ns[0] < blocks[0].time_ns[-1] < after_ns
    assert set(np.diff(blocks[0].time_ns)) == {10_416, 10_417}
    for path, live, lead_in in zip(pair, blocks, (4800, 4896), strict=True):
        record = read_comtrade(path).block(CHANNELS["A"])
        part = live.cut(lead_in, lead_in + len(record.time_ns))
        assert np.abs(part.time_ns - outcome["shift_ns"] - record.time_ns).max() <= 1
        assert np.abs(part.values - record.values).max() <= 0.005001
        assert live.valid.all()
        assert live.synced.all()
        assert live.values[-900:, 2].mean() == pytest.approx(record.values[:900, 2].mean(), rel=1e-3)


def sine(start_ns, rate, count):
    """A record of one wave, whenever it is sampled."""
    wave = 1000 * np.sin(2 * np.pi * 300 * ((start_ns - SECOND * NS) / NS + np.arange(count) / rate))
    channels = tuple(Channel(name, "V" if name[0] == "V" else "A", wave) for name in CHANNELS["A"])
    return Record(Path("sine.cfg"), start_ns, rate, channels)


def off_the_grid():
    source, rates = SvInput("udp:127.0.0.1:5000"), {"A": 96_000, "B": 10_000}
    streams = [source.subscribe(end, rate, [2], [0.01]) for end, rate in rates.items()]
    records = [sine(SECOND * NS + 3000, 96_000, 803), sine(SECOND * NS + 1_040_000, 10_000, 80)]
    outcome = replay_records(records, [Target("udp:127.0.0.1:5000", end) for end in rates], lead_in_s=0)._asdict()
    return outcome, heard(source, streams, outcome)


def test_ends_that_start_between_samples_keep_their_alignment():
    outcome, blocks = netns.run(off_the_grid, veth=())
    assert [stream["resampled"] for stream in outcome["streams"]] == [False, True]
    for block, count in zip(blocks, (803, 78), strict=True):
        seconds = (block.time_ns - outcome["shift_ns"] - SECOND * NS) / NS
        # 0.1 V of this wave is 53 ns.
        assert block.values[2:count, 0] == pytest.approx(1000 * np.sin(2 * np.pi * 300 * seconds[2:count]), abs=0.1)


IMPAIRED = {
    "none": [],
    "lose": ["--lose", 0.1],
    "lose again": ["--lose", 0.1],
    "lose others": ["--lose", 0.1, "--seed", 1],
    "repeat": ["--repeat", 0.1],
    "reorder": ["--reorder", 0.1],
    "delay": ["--delay", 0.1, "--delay-ms", 2.05],
    "marks": ["--bad-quality", 0.1, "--unsynced-from-s", 0.05],
}


def impaired(path):
    watch, seen = tap("pb0"), {}
    watch.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 22)
    for name, options in IMPAIRED.items():
        outcome = command(path, "--link", "eth:pb0", "--sv-id", "A", "--lead-in-s", 0, "--asdus", 5, "--json", *options)
        frames = [frame for _, frame in tapped(watch) if frame[12:14] == b"\x88\xba"]
        assert len(frames) == outcome["streams"][0]["sent"]
        # From the last ASDU of each frame: its time in frames since the record began, smpSynch and a quality word.
        start_ns = read_comtrade(path).start_ns + outcome["shift_ns"]
        times_ns = [int.from_bytes(frame[-45:-38]) * NS >> 24 for frame in frames]
        order = [round((time_ns - start_ns) / 1e5) // 5 for time_ns in times_ns]
        seen[name] = np.array(order), [frame[-35] for frame in frames], [frame[-1] for frame in frames]
    return seen


def test_impairments(shared):
    seen = netns.run(impaired, shared / "reference/lcc-2900/solid-A.cfg")
    order = {name: frames[0] for name, frames in seen.items()}
    every, share = order["none"].tolist(), pytest.approx(0.1, abs=0.06)
    assert every == list(range(len(every)))
    assert 1 - len(order["lose"]) / len(every) == share
    assert order["lose"].tolist() == order["lose again"].tolist() != order["lose others"].tolist()
    assert (len(order["repeat"]) / len(every) - 1, set(np.diff(order["repeat"]))) == (share, {0, 1})
    for name, places in (("reorder", 1), ("delay", 4)):
        overtaken = np.maximum.accumulate(order[name]) - order[name]
        assert (sorted(order[name]), np.mean(overtaken > 0), overtaken.max()) == (every, share, places)
    _, synch, quality = seen["marks"]
    assert (synch, np.mean(np.equal(quality, 2))) == ([2] * 100 + [0] * (len(every) - 100), share)


def captures(real, stamped):
    seen = []
    for path, out, back, stream, options in (
        (real, "eth:pb0", "eth:pb1", ("MU857SJ85Mod2MU103", 4000, [1], [1.0]), []),
        (stamped, "udp:127.0.0.1:500", "udp:127.0.0.1:500", ("MU", 96_000, [0], [1.0]), []),
        (stamped, "eth:pb0", "eth:pb1", ("MU", 96_000, [0], [1.0]), ["--bad-quality", 1, "--unsynced-from-s", 0]),
    ):
        source = SvInput(back)
        stream, before_ns = source.subscribe(*stream), time.time_ns()
        outcome = command(path, "--link", out, "--json", *options)
        seen.append((before_ns, time.time_ns(), outcome, *heard(source, [stream], outcome), stream.status()))
        source.close()
    return seen


def test_a_capture_is_timed_anew_on_either_link(shared, tmp_path):
    first = SECOND * 96_000 - 50
    # The capturing host's clock is 7.3 s off, and it hears other traffic too.
    packets = [
        Packet(time_of(first + k, 96_000) + 7_300_000_000, sv_frame(asdu(first + k, 96_000, [k]))) for k in range(100)
    ]
    write_pcap(tmp_path / "x.pcap", [Packet(0, bytes(60)), *packets])
    real, plain, marked = netns.run(captures, shared / "real/captures/sv-gap.pcap", tmp_path / "x.pcap")
    assert (real[4]["samples"], real[4]["lost"], real[3].values[0, 0]) == (73, 7, -4330)
    for before_ns, after_ns, outcome, block, _ in (plain, marked):
        assert block.values[:, 0].tolist() == list(range(100))
        assert (block.time_ns - outcome["shift_ns"]).tolist() == [time_of(first + k, 96_000) for k in range(100)]
        assert before_ns < block.time_ns[0] < after_ns
        assert outcome["streams"][0]["skipped"] == 1
    assert [(run[3].valid.sum(), run[3].synced.sum()) for run in (plain, marked)] == [(100, 100), (0, 0)]


def plain_output(path):
    return command(path, "--link", "udp:127.0.0.1:5000", "--sv-id", "A", "--lead-in-s", 0.01).splitlines()


def test_the_shift_and_the_counts_are_printed(shared):
    lines = netns.run(plain_output, shared / "reference/ac-200/ab-A.cfg", veth=())
    assert int(lines[0].split()[-2]) % 31_250 == 0
    assert lines[1] == f"A on udp:127.0.0.1:5000: {(7488 + 960) // 8} frames sent."


def test_what_cannot_be_replayed_is_refused_with_its_cause(shared, pair, stations):
    link, slow = ["--link", "udp:127.0.0.1:9"], shared / "reference/lcc-2900/solid-A.cfg"
    for args, cause in [
        (pair, "say where to publish"),
        ([*pair, *link, "--sv-id", "A"], "--sv-id once for each"),
        ([*pair, *link, "--sv-id", "A", "--sv-id", "A"], "same svID"),
        ([pair[0], *stations], "each of the streams A, B"),
        ([*pair, *stations, "--terminal", "L2"], "have only L1"),
        ([slow, *stations[:2]], "solid-A.cfg: sampled at 10000 Hz, but the station expects A at 96000 Hz"),
        ([shared / "reference/ac-200/ab-A.cfg", *stations[:2]], "none could be IP"),
        ([pair[0], slow, *stations], "starts .* s after"),
        (["missing.cfg", *stations[:2]], "missing.cfg"),
        ([pair[0], *link, "--sv-id", "A", "--asdus", 99], "1 to 22 ASDUs"),
        ([*pair, *stations, "--lose", 10], "--lose must be from 0 to 1"),
        ([*pair, *stations, "--tail-s", "nan"], "tail must be"),
        ([shared / "real/captures/goose-sel.pcap", *link], "none of its 16 packets"),
    ]:
        with pytest.raises((InputError, RecordError), match=cause):
            command(*args)
