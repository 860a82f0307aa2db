"""Two veth pairs as LAN A and LAN B."""

import subprocess
import time

import numpy as np
import pytest

from process_bus.goose import GooseInput, GooseOutput
from process_bus.link import parse_link
from process_bus.pcap import write_pcap
from process_bus.sv import SvOutput
from sv_ingest.stream import SvInput
from tests import netns
from tests.netns import ip, until
from tests.process_bus.wire import NS, SECOND, tap, tapped

RATE_HZ, BURST = 4000, 40


def cut_each_in_turn():
    samples, messages, watch = SvInput("prp:a1,b1"), GooseInput("prp:a1,b1"), tap("b0")
    stream, subscription = samples.subscribe("MU", RATE_HZ, [0], [1.0]), messages.subscribe(1, 1)
    output = SvOutput("prp:a0,b0", "MU", RATE_HZ, scales=[1.0], vlan=3)
    orders, stranger = GooseOutput("prp:a0,b0", 1, "g", "set", "id"), SvOutput("eth:lo", "MU", RATE_HZ, scales=[1.0])
    values, states, paths, captured = [], [], [], []

    def hear():
        samples.poll()
        values.extend(block.values[:, 0].tolist() if (block := stream.take()) else ())
        states.extend(message.values[0] for _, message in messages.poll(time.time_ns()))

    def run():
        samples.status(), messages.status()
        for _ in range(5):
            count, number = len(values), len(states)
            stranger.publish(SECOND * NS + count * NS // RATE_HZ, np.full((1, 1), -1.0))
            output.publish(SECOND * NS + count * NS // RATE_HZ, count + np.arange(BURST, dtype=float)[:, None])
            orders.publish([number], time.time_ns())
            until(lambda c=count, n=number: hear() or (len(values), len(states)) == (c + BURST, n + 1))
            samples.status(), messages.status()
        paths.append([[path["alive"] for path in each.status()["paths"]] for each in (samples, messages)])

    run()
    captured += tapped(watch)
    ip("link set a0 down")
    run()
    netns.set_up("a0", "a1")
    ip("link del b0")
    run()
    netns.add_veth("b0", "b1")
    run()
    ip("link set a1 down")
    run()
    dropped = [stream.status()["dropped"], subscription.status(time.time_ns())["dropped"], output.status()["failed"]]
    return values, states, paths, dropped, captured


@pytest.fixture(scope="module")
def seen():
    return netns.run(cut_each_in_turn, veth=[("a0", "a1"), ("b0", "b1")])


def test_cutting_either_path_loses_nothing_and_repeats_nothing(seen):
    values, states, _, dropped, _ = seen
    assert (values, states) == (list(range(25 * BURST)), list(range(25)))
    assert dropped == [{}, {}, {}]


def test_each_path_is_supervised(seen):
    assert seen[2] == [
        [alive] * 2 for alive in ([True, True], [False, True], [True, False], [True, True], [False, True])
    ]


def test_tshark_reads_the_trailers_and_the_supervision_frame(seen, tool, tmp_path):
    write_pcap(tmp_path / "b.pcap", seen[4])
    fields = ["-eframe.protocols", "-eprp.trailer.prp_lan", "-eprp.trailer.prp_sequence_nr", "-e_ws.expert"]
    command = [
        tool("tshark"),
        "-r",
        tmp_path / "b.pcap",
        "--enable-protocol",
        "prp",
        "-Y",
        "not ipv6",
        "-Tfields",
        *fields,
    ]
    rows = [line.split("\t") for line in subprocess.check_output(command, text=True).splitlines()]
    assert {row[0].split(":")[-1] for row in rows} == {"sv", "goose", "hsr_prp_supervision"}
    assert {(row[1], row[3]) for row in rows} == {("11", "")}
    assert [int(row[2]) for row in rows] == list(range(1, len(rows) + 1))


@pytest.mark.parametrize("spec", ["prp:a", "prp:a,a", "prp:a,b,c", "prp:a,"])
def test_a_pair_is_two_interfaces(spec):
    with pytest.raises(ValueError, match="interface"):
        parse_link(spec)
