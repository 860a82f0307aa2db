"""The codec, and the publisher and subscriber on a fake clock."""

import math
import random
from contextlib import suppress
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from process_bus.ber import Malformed
from process_bus.frame import Payload, Protocol, SessionEnvelope, unwrap_session
from process_bus.goose import BitString, Opaque, Quality, Unsigned, UtcTime
from process_bus.goose.codec import DataDecoder, Encoder, decode
from process_bus.goose.publisher import Publisher
from process_bus.goose.subscriber import MAX_HEARD, Subscriber
from process_bus.values import decode_values, encode_values
from tests.process_bus.wire import NS, SECOND, tlv

NOW, MS = SECOND * NS, 10**6
VALUES = [
    (False, "830100"),
    (True, "830101"),
    (127, "85017f"),
    (128, "85020080"),
    (-128, "850180"),
    (-(2**63), "85088000000000000000"),
    (Unsigned(2**32 - 1), "860500ffffffff"),
    (-2.5, "870508c0200000"),
    ("ab", "8a026162"),
    ("Ω", "9002cea9"),
    (bytes(128), "898180" + "00" * 128),
    (bytes(256), "89820100" + "00" * 256),
    (BitString("10"), "84020680"),
    (Quality.INVALID | Quality.TEST, "8403034010"),
    (UtcTime(NS + NS // 2, 0x0A), "9108000000018000000a"),
    ((True, [1, 2]), "a20b830101a106850101850102"),
    (Opaque(0x8C, b"\1\2\3\4"), "8c0401020304"),
]


@pytest.mark.parametrize(("value", "octets"), VALUES, ids=lambda v: repr(v)[:24])
def test_values_both_ways(value, octets):
    assert encode_values([value]).hex() == octets
    (decoded,) = decode_values(bytes.fromhex(octets))
    assert (decoded, type(decoded)) == (value, type(value))


def test_values_that_need_care():
    values = [np.True_, np.int64(3), np.float64(0.5), -1e300, UtcTime(2 * NS - 1)]
    assert decode_values(encode_values(values)) == [True, 3, 0.5, -math.inf, UtcTime(2 * NS)]


def test_deep_nesting_is_refused():
    data = b""
    for _ in range(300):
        data = tlv(0xA2, data)
    with pytest.raises(Malformed, match="nested"):
        decode_values(data)


def publisher(name="X/LLN0$GO$g"):
    return Publisher(Encoder(name, "X/LLN0$Set", "g", 1))


def test_repeats_back_off_to_the_heartbeat_and_each_outlives_the_next_gap():
    source, now = publisher(), NOW
    assert source.repeat(now) is None
    sent = [(now, decode(source.publish([True], now)))]
    for _ in range(12):
        now = source.due_ns(now)
        assert source.repeat(now - 1) is None
        sent.append((now, decode(source.repeat(now))))
    gaps = [(b - a) // MS for (a, _), (b, _) in pairwise(sent)]
    assert gaps == [2, 4, 8, 16, 32, 64, 128, 256, 512, 1000, 1000, 1000]
    assert all(message.ttl_ms >= 3 * gap for (_, message), gap in zip(sent, gaps, strict=False))
    assert [(m.st_num, m.sq_num, m.t.time_ns, m.t.synced) for _, m in sent] == [(1, k, NOW, False) for k in range(13)]
    change = decode(source.publish([False], now, synced=True))
    assert (change.st_num, change.sq_num, change.t.synced, source.due_ns(now)) == (2, 0, True, now + 2 * MS)


@pytest.mark.parametrize("step_ns", [-3600 * NS, 3600 * NS])
def test_a_clock_step_neither_stops_nor_floods_the_repeats(step_ns):
    source = publisher()
    source.publish([1], NOW)
    assert source.repeat(NOW + step_ns)
    assert not source.repeat(NOW + step_ns)
    assert source.due_ns(NOW + step_ns) == NOW + step_ns + 4 * MS


def test_counters_roll_over_to_one():
    source, subscription = publisher(), Subscriber().subscribe(1, 1)
    source.st_num = 2**32 - 2
    messages = [source.publish([1], NOW), source.publish([2], NOW)]
    source.sq_num = 2**32 - 1
    messages = [decode(apdu) for apdu in (*messages, source.repeat(NOW + 2 * MS))]
    assert [(m.st_num, m.sq_num) for m in messages] == [(2**32 - 1, 0), (1, 0), (1, 1)]
    assert [subscription.receive(message, False, NOW) for message in messages] == [True, True, False]
    assert (subscription.status(NOW)["missed_states"], subscription.status(NOW)["dropped"]) == (0, {})


def test_a_state_too_large_for_a_frame_is_refused_and_the_last_goes_on():
    source = publisher()
    source.publish([1], NOW)
    with pytest.raises(ValueError, match="has room for"):
        source.publish([bytes(1400)], NOW)
    assert decode(source.repeat(NOW + 2 * MS)).values == (1,)


LIVE = replace(decode(publisher().publish([True, math.nan], NOW)), st_num=5, sq_num=3, ttl_ms=2000)


@pytest.fixture
def subscription():
    subscription = Subscriber().subscribe(1, 2)
    assert not subscription.alive(NOW)
    assert subscription.receive(LIVE, False, NOW)
    return subscription


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({}, "duplicate"),
        ({"sq_num": 2}, "old_repeat"),
        ({"st_num": 4}, "old_state"),
        ({"sq_num": 4, "data": b"other"}, "changed_within_state"),
        ({"st_num": 6, "gocb_ref": "Y"}, "other_publisher"),
        ({"st_num": 6, "simulation": True}, "simulated"),
        ({"st_num": 6, "nds_com": True}, "needs_commissioning"),
        ({"st_num": 6, "conf_rev": 2}, "conf_rev"),
        ({"st_num": 6, "values": (True,)}, "members"),
    ],
)
def test_a_dropped_message_is_counted_and_keeps_nothing_alive(subscription, change, reason):
    assert not subscription.receive(replace(LIVE, **change), False, NOW + NS)
    assert subscription.alive(NOW + 2 * NS)
    status = subscription.status(NOW + 2 * NS + 1)
    assert (status["dropped"], status["alive"], status["expiries"], status["st_num"]) == ({reason: 1}, False, 1, 5)


def test_the_simulate_bit_of_the_header_is_enough(subscription):
    assert not subscription.receive(replace(LIVE, st_num=6), True, NOW)


def test_what_was_missed_is_counted(subscription):
    assert not subscription.receive(replace(LIVE, sq_num=6), False, NOW)
    assert subscription.receive(replace(LIVE, st_num=9, sq_num=1), False, NOW)
    assert (subscription.status(NOW)["missed_repeats"], subscription.status(NOW)["missed_states"]) == (2, 3)


@pytest.mark.parametrize("st_num", [1, 5])
def test_a_rebooted_peer_gets_in_once_its_old_state_expires(subscription, st_num):
    rebooted = replace(LIVE, st_num=st_num, sq_num=0, t=UtcTime(NOW + NS))
    assert not subscription.receive(rebooted, False, NOW + NS)
    assert subscription.receive(replace(rebooted, sq_num=1), False, NOW + 3 * NS)
    assert subscription.status(NOW + 3 * NS)["restarts"] == 1


def test_a_mended_channel_revives_the_state_without_announcing_it_again(subscription):
    assert not subscription.receive(replace(LIVE, sq_num=60), False, NOW + 60 * NS)
    assert subscription.alive(NOW + 60 * NS)


def test_a_state_still_expires_after_the_clock_steps_back(subscription):
    assert subscription.alive(NOW - 3600 * NS)
    assert not subscription.alive(NOW - 3597 * NS)


def test_blocks_that_nobody_wants_are_listed_up_to_a_limit():
    subscriber = Subscriber()
    wanted = subscriber.subscribe(1, 1, gocb_ref="g7")
    payloads = [Payload(Protocol.GOOSE, 1, False, publisher(f"g{k}").publish([k], NOW)) for k in range(100)]
    assert [(s, m.values) for payload in payloads for s, m in subscriber.receive(payload, NOW)] == [(wanted, (7,))]
    assert subscriber.heard()[0] == {"appid": 1, "gocb_ref": "g0", "frames": 1}
    assert (len(subscriber.heard()), subscriber.dropped) == (MAX_HEARD, {"not_subscribed": 99})


@given(st.randoms(use_true_random=True))
def test_a_damaged_message_is_delivered_or_counted(random):
    whole = SessionEnvelope(Protocol.GOOSE, 1).wrap(publisher().publish([v for v, o in VALUES if len(o) < 50], NOW))
    for _ in range(40):
        datagram, subscriber = bytearray(whole), Subscriber()
        subscription = subscriber.subscribe(1, None)
        for _ in range(random.randint(1, 3)):
            datagram[random.randrange(len(whole))] = random.randrange(256)
        payloads = []
        with suppress(Malformed):
            payloads = unwrap_session(bytes(datagram))
        delivered = sum(len(subscriber.receive(payload, NOW)) for payload in payloads)
        dropped = subscriber.dropped.total() + sum(subscription.status(NOW)["dropped"].values())
        assert delivered + dropped == len(payloads)


def test_decoding_from_the_first_change_gives_what_a_whole_decoding_does():
    chance, decoder, values = random.Random(7), DataDecoder(), [0] * 12
    for _ in range(500):
        values[chance.randrange(len(values))] = chance.choice([True, 1, 300, 2.5, b"", b"x" * 200, (1, [2.0])])
        sent = values[: chance.choice([0, 5, 12, 12, 12])]
        assert decoder.decode(encode_values(sent)) == tuple(sent)
