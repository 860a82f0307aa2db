"""Two senders of one svID: a second publisher, one that has restarted, and a redundant link."""

import socket
from contextlib import ExitStack, closing

import numpy as np
import pytest

from process_bus.signing import Key, Keyring
from process_bus.sv import SvOutput
from sv_ingest.stream import SvInput, SvReceiver
from testgen.stations import free_ports
from tests.netns import until
from tests.process_bus.wire import NS, SECOND, Collector, asdu, joined, sv_frame, time_of

RATE_HZ, PER_MS = 96_000, 96
FIRST = SECOND * RATE_HZ
REAL, FAULT = 1, -1


def heard(*frames):
    """Each frame is its time of receipt in samples, its sender, its sample and its value."""
    receiver, blocks = SvReceiver(), []
    stream = receiver.subscribe("MU", RATE_HZ, [0], [1.0])
    for at, sender, k, value in sorted(frames, key=lambda frame: frame[0]):
        frame = bytearray(sv_frame(asdu(FIRST + k, RATE_HZ, [value])))
        frame[11] = sender
        receiver.receive(frame, time_of(FIRST + at, RATE_HZ))
        if block := stream.take():
            blocks.append([part.copy() for part in block])
    return joined(blocks), stream.status()


def sent(sender, from_ms, to_ms, value=REAL, lead_ms=0):
    return [(k, sender, k + lead_ms * PER_MS, value) for k in range(from_ms * PER_MS, to_ms * PER_MS)]


@pytest.mark.parametrize("lead_ms", [-30, -1, 0, 1, 5, 30])
def test_a_second_publisher_is_never_mixed_in_and_casts_doubt_until_50_ms_after_it(lead_ms):
    block, status = heard(*sent(2, 40, 60, FAULT, lead_ms), *sent(1, 0, 120))
    assert block.values[:, 0].tolist() == [REAL] * 120 * PER_MS
    assert not block.valid[46 * PER_MS : 109 * PER_MS].any()
    assert block.valid[116 * PER_MS :].all()
    assert status["dropped"]["conflict"]


def test_one_that_agrees_at_first_is_not_believed_when_it_shows_a_fault():
    block, _ = heard(*sent(2, 5, 20, REAL, 2), *sent(2, 20, 40, FAULT, 2), *sent(1, 0, 40))
    assert (block.values == REAL).all()
    assert block.valid.tolist() == [True] * 22 * PER_MS + [False] * 18 * PER_MS


@pytest.mark.parametrize("lead_ms", [-3, 0, 3])
def test_a_redundant_link_casts_no_doubt_and_takes_over_within_30_ms(lead_ms):
    block, status = heard(*sent(1, 0, 30), *sent(2, 5, 90, REAL, lead_ms))
    assert block.valid.all()
    assert "conflict" not in status["dropped"]
    assert block.time_ns[-1] == time_of(FIRST + (90 + lead_ms) * PER_MS - 1, RATE_HZ)
    assert np.diff(block.time_ns).max() < 0.031 * NS


def test_a_publisher_that_restarts_elsewhere_is_followed_after_100_ms():
    block, _ = heard(*sent(1, 0, 10), *sent(2, 20, 130, 2))
    assert block.valid.all()
    assert np.count_nonzero(block.values == 2) == pytest.approx(20 * PER_MS, abs=2)


@pytest.mark.parametrize("signed", [False, True])
def test_over_udp_senders_are_told_apart(signed):
    link, keyring = f"udp:127.0.0.1:{free_ports(1)[0]}", None
    if signed:
        (keyring := Keyring()).replace((Key(1, bytes(32), 0),))
    with ExitStack() as stack:
        source = stack.enter_context(closing(SvInput(link, keyring)))
        collector = Collector(source, stream := source.subscribe("MU", 4000, [0], [1.0]))
        real, second = (
            stack.enter_context(closing(SvOutput(link, "MU", 4000, scales=[1.0], keyring=keyring))) for _ in range(2)
        )
        for output, first, value in (real, 0, REAL), (second, 10, FAULT), (real, 10, REAL):
            output.publish(time_of(SECOND * 4000 + first, 4000), np.full((10, 1), value))
        until(lambda: collector.poll() == 30)
        (block,) = collector.all()
        assert block.values[:, 0].tolist() == [REAL] * 20
        assert block.valid.tolist() == [True] * 10 + [False] * 10
        assert stream.status()["dropped"]["conflict"] == 10


def test_signed_frames_that_come_by_either_of_two_routes_make_one_stream():
    (keyring := Keyring()).replace((Key(1, bytes(32), 0),))
    port, hop_port = free_ports(2)
    with ExitStack() as stack:
        source = stack.enter_context(closing(SvInput(f"udp:127.0.0.1:{port}", keyring)))
        collector = Collector(source, source.subscribe("MU", 4000, [0], [1.0]))
        hop, *routes = (stack.enter_context(socket.socket(type=socket.SOCK_DGRAM)) for _ in range(3))
        hop.bind(("127.0.0.1", hop_port))
        output = SvOutput(f"udp:127.0.0.1:{hop_port}", "MU", 4000, scales=[1.0], keyring=keyring)
        stack.enter_context(closing(output)).publish(SECOND * NS, np.arange(20.0)[:, None])
        for k in range(20):
            routes[k % 2].sendto(hop.recv(2048), ("127.0.0.1", port))
        until(lambda: collector.poll() == 20)
        (block,) = collector.all()
        assert (block.values[:, 0].tolist(), block.valid.all()) == (list(range(20)), True)
