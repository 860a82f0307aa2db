"""The simulation flag and the test bit, on the wire."""

import time

import numpy as np

from process_bus.goose import GooseInput, GooseOutput
from process_bus.pcap import write_pcap
from process_bus.sv import SvOutput
from testgen.replay.capture import replay_capture
from testgen.replay.player import Impairments
from tests import netns
from tests.process_bus.wire import NS, SECOND, dissect, tap, tapped


def exchange(capture):
    watch, source, switched, heard = tap("pb0"), GooseInput("eth:pb1"), [], []
    subscription = source.subscribe(1, 1)
    outputs = [GooseOutput("eth:pb0", 1, "g", "set", "id", simulated=twin) for twin in (False, True)]
    for count, on_twin in enumerate([None, lambda: switched.append(True), None], 1):
        subscription.await_twin(on_twin)
        for name, output in [*zip(("real", "twin"), outputs, strict=True)] * 2:
            output.publish([name], time.time_ns())
        heard.append(states := [])
        netns.until(
            lambda s=states, c=count: (
                s.extend(m.values[0] for _, m in source.poll(0)) or source.status()["frames"] == 4 * c
            )
        )
    packets = tapped(watch)
    SvOutput("eth:pb0", "MU", 4000).publish(SECOND * NS, np.ones((2, 4)))
    write_pcap(capture, tapped(watch))
    SvOutput("eth:pb0", "MU", 4000, simulated=True, test=True).publish(SECOND * NS, np.ones((1, 4)))
    replay_capture(capture, "eth:pb0", Impairments(simulated=True, test=True))
    return heard, switched, packets + tapped(watch)


def test_a_subscription_switches_to_its_twin_and_tshark_reads_the_marks(tool, tmp_path):
    heard, switched, packets = netns.run(exchange, tmp_path / "plain.pcap")
    assert (heard, switched) == ([["real", "real"], ["real", "twin", "twin"], ["real", "real"]], [True])
    write_pcap(path := tmp_path / "marked.pcap", packets)
    goose = dissect(tool("tshark"), path, "goose", "goose.reserve1.s_bit", "goose.simulation")
    assert [list(row.values()) for row in goose] == [[["0"], ["0"]], [["1"], ["1"]]] * 6
    samples = dissect(tool("tshark"), path, "sv", "sv.reserve1.s_bit", "sv.meas_quality.test")
    assert [list(row.values()) for row in samples] == [[["1"], ["1"] * 4]] * 3
