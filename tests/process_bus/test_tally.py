"""What `ied inspect` says of GOOSE that was lost, late, repeated or altered."""

import pytest

from ied.commands.inspect.traffic import of_capture
from process_bus.frame import EthernetEnvelope, Payload, Protocol
from process_bus.goose.codec import Encoder
from process_bus.goose.subscriber import Subscriber
from process_bus.pcap import Packet, write_pcap
from process_bus.values import encode_time, encode_values
from tests.process_bus.wire import NS, SECOND

COUNTS = "missed", "out_of_order", "duplicates", "restarts"


def apdu(st_num, sq_num, changed_s=0, value=True, name="U/LLN0$GO$g"):
    data = encode_values([value])
    before, between = Encoder(name, "set", "id", 1).heads(2000, st_num, sq_num, 1, len(data))
    return before + encode_time((SECOND + changed_s) * NS, 0) + between + data


def inspected(folder, *messages):
    envelope = EthernetEnvelope(Protocol.GOOSE, 1, bytes(6), None, None, 4)
    write_pcap(folder / "x.pcap", [Packet(SECOND * NS + k, envelope.wrap(apdu(*m))) for k, m in enumerate(messages)])
    return of_capture(folder / "x.pcap")


@pytest.mark.parametrize(
    ("messages", "expected"),
    [
        ([(1, 7), (2, 1), (2, 0), (2, 2), (2, 3)], {"out_of_order": 1}),
        ([(1, 7), (3, 0), (2, 0), (3, 1)], {"out_of_order": 1}),
        ([(1, 5), (2, 3)], {"missed": 3}),
        ([(1, 0), (1, 3), (4, 1)], {"missed": 5}),
        ([(1, 5), (2, 1), (2, 2), (3, 1)], {}),
        ([(1, 0), (1, 0), (1, 1), (1, 1)], {"duplicates": 2}),
        ([(9, 40), (1, 0, 5), (1, 1, 5)], {"restarts": 1}),
        ([(2**32 - 1, 2**32 - 1), (2**32 - 1, 1), (1, 0)], {}),
    ],
)
def test_lost_and_late_messages_are_told_apart(tmp_path, messages, expected):
    summary = inspected(tmp_path, *messages)
    assert ({key: x for key in COUNTS if (x := summary["goose"][0][key])}, summary["warnings"]) == (expected, [])


def test_values_that_change_within_a_state_are_warned_of(tmp_path):
    (warning,) = inspected(tmp_path, (1, 0, 0, 5), (1, 1, 0, 6), (1, 2, 0, 7))["warnings"]
    assert "values changed within a state, in 2 messages" in warning


def test_a_subscriber_counts_the_start_of_a_state_that_it_missed_and_takes_either_name_of_a_routable_block():
    subscriber = Subscriber()
    subscription = subscriber.subscribe(1, 1, gocb_ref="U/LLN0$RG$g")
    for message in apdu(1, 5), apdu(2, 3), apdu(3, 0, name="U/LLN0$RG$h"):
        subscriber.receive(Payload(Protocol.GOOSE, 1, False, message), 0)
    assert [subscription.status(0)[key] for key in ("st_num", "missed_repeats")] == [2, 3]
