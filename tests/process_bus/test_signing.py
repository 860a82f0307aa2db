"""Signed routable frames: the checks on a made-up clock, then sockets, libiec61850 and tshark."""

import ctypes
import socket
import time
from contextlib import closing

import numpy as np
import pytest

from process_bus.frame import Protocol, SessionEnvelope, unwrap_session
from process_bus.goose import GooseInput, GooseOutput
from process_bus.link import LinkError
from process_bus.pcap import write_pcap
from process_bus.signing import FRESH_NS, Key, Keyring, Signer, Verifier
from process_bus.sv import SvOutput
from sv_ingest.stream import SvInput
from testgen.stations import free_ports
from tests import libiec61850, netns
from tests.libiec61850 import call, new
from tests.netns import until
from tests.process_bus.wire import NS, SECOND, dissect, tap, tapped

NOW = SECOND * NS
KEY = Key(1, bytes(range(16)))
FRAME = SessionEnvelope(Protocol.GOOSE, 7).wrap(b"\x61\x03abc")
GOCB = "A/LLN0$GO$Waves1"


def pair(*keys):
    return Signer(Keyring(keys or [KEY])), Verifier(Keyring(keys or [KEY]), NOW - 1)


def test_no_bit_of_a_frame_can_be_changed_and_none_cut_off():
    signer, verifier = pair()
    signed = signer.sign(FRAME, NOW)
    for bit in range(8 * len(signed)):
        if bit // 8 != len(signed) - 17:  # The stated length of the code, which other stacks get wrong.
            assert verifier.refusal(
                (int.from_bytes(signed) ^ 1 << (8 * len(signed) - 1 - bit)).to_bytes(len(signed)), NOW
            )
    assert all(verifier.refusal(signed[:size], NOW) for size in range(len(signed)))
    assert verifier.refusal(FRAME, NOW) == "unsigned"
    assert verifier.refusal(signed, NOW) is None
    assert unwrap_session(signed) == unwrap_session(FRAME)


def test_a_frame_is_taken_once_whoever_restarts():
    signer, verifier = pair()
    frames = [signer.sign(FRAME, NOW) for _ in range(200)]
    frames[3], frames[9] = frames[9], frames[3]
    assert {verifier.refusal(frame, NOW) for frame in frames} == {None}
    assert verifier.refusal(Signer(Keyring([KEY])).sign(FRAME, NOW + 500), NOW + 500) is None
    assert {verifier.refusal(frame, NOW + NS) for frame in frames} == {"replayed"}
    assert {verifier.refusal(frame, NOW + 3 * NS) for frame in frames} == {"stale"}
    restarted = Verifier(Keyring([KEY]), NOW + 1000)
    assert {restarted.refusal(frame, NOW + 1000) for frame in frames} == {"replayed"}


def test_the_link_comes_back_after_both_clocks_are_stepped_back():
    signer, verifier = pair()
    times = [NOW, *range(NOW - 60 * NS, NOW - 55 * NS, NS // 10)]
    refused = [time_ns for time_ns in times if verifier.refusal(signer.sign(FRAME, time_ns), time_ns)]
    assert max(refused) - min(refused) <= FRESH_NS
    assert times[-1] not in refused


def test_keys_change_with_no_gap_though_the_clocks_differ():
    signer, verifier = pair(KEY, following := Key(2, bytes(32), SECOND + 5))
    used = []
    for time_ns in range(NOW, NOW + 10 * NS, NS // 2):
        assert verifier.refusal(signer.sign(FRAME, time_ns), time_ns - NS + 1) is None
        used.append(verifier.key_id)
    assert used == [1] * 10 + [2] * 10
    assert Verifier(Keyring([following]), 0).refusal(Signer(Keyring([KEY])).sign(FRAME, NOW), NOW) == "unknown_key"
    assert Signer(Keyring()).sign(FRAME, NOW) is None
    assert repr(KEY.secret) not in repr(KEY)


def test_only_signed_samples_reach_a_stream():
    link = f"udp:127.0.0.1:{free_ports(1)[0]}"
    with closing(SvInput(link, Keyring([KEY]))) as source:
        stream, now_ns, values = source.subscribe("MU", 4000, [0], [1.0]), time.time_ns(), []
        for level, keyring in enumerate([None, Keyring([Key(1, bytes(16))]), Keyring([KEY])]):
            with closing(SvOutput(link, "MU", 4000, scales=[1.0], keyring=keyring)) as output:
                output.publish(now_ns, np.full((8, 1), float(level)))

        def heard():
            source.poll()
            values.extend(block.values[:, 0] if (block := stream.take()) else ())
            return len(values) >= 8

        until(heard)
        assert values == [2.0] * 8
        assert source.status()["dropped"] == {"unsigned": 8, "bad_signature": 8}


def test_ethernet_cannot_be_signed():
    with pytest.raises(LinkError, match="only a udp: link"):
        GooseOutput("eth:none", 1, "g", "set", "id", keyring=Keyring([KEY]))


def exchange():
    watch, keyring = tap("lo"), Keyring([KEY])
    source = GooseInput("udp:127.0.0.1:10102")
    source.subscribe(5, 1, keyring=keyring)
    libiec61850.GoosePublisher("udp:127.0.0.1:10102", 5, GOCB).publish([42])
    ((_, message),) = until(lambda: source.poll(time.time_ns()))
    with socket.socket(type=socket.SOCK_DGRAM) as again:
        again.sendto(
            next(p.frame[42:] for p in tapped(watch) if p.frame[23] == socket.IPPROTO_UDP), ("127.0.0.1", 10102)
        )
    until(lambda: source.poll(time.time_ns()) or source.status()["dropped"])

    session, heard = new("RSession_create"), []
    call("RSession_setLocalAddress", session, "127.0.0.1", 102)
    # Version 1.6.1 looks for the code one octet early, and so refuses even its own. It can only be asked to read ours.
    call("RSession_addKey", session, KEY.id, KEY.secret, len(KEY.secret), 0, 0)
    receiver, subscriber = new("GooseReceiver_createRemote", session), new("GooseSubscriber_create", GOCB, None)
    listener = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p)(
        lambda *_: heard.append(call("GooseSubscriber_getConfRev", subscriber, returns=ctypes.c_uint32))
    )
    call("GooseSubscriber_setListener", subscriber, listener, None)
    call("GooseReceiver_addSubscriber", receiver, subscriber)
    call("GooseReceiver_startThreadless", receiver)
    GooseOutput("udp:127.0.0.1:102", 5, GOCB, "set", "id", 9, keyring=keyring).publish([True], time.time_ns())
    until(lambda: call("GooseReceiver_tick", receiver) if not heard else True)
    return message.values, source.status()["dropped"], heard, tapped(watch)


def test_we_check_libiec61850s_frames_and_it_and_tshark_read_ours(tool, tmp_path):
    values, dropped, heard, packets = netns.run(exchange, veth=())
    assert (values, dropped, heard) == ((42,), {"replayed": 1}, [9])
    write_pcap(tmp_path / "signed.pcap", packets)
    fields = "rgoose.key_id", "goose.gocbRef", "rgoose.hmac", "_ws.malformed"
    seen = dissect(tool("tshark"), tmp_path / "signed.pcap", "udp.dstport == 102", *fields)[-1]
    assert (int(seen["rgoose.key_id"][0], 0), seen["goose.gocbRef"], seen["_ws.malformed"]) == (1, [GOCB], [])
    assert seen["rgoose.hmac"][0].endswith(packets[-1].frame[-16:].hex())
