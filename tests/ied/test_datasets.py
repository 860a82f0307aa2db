import contextlib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ied.datasets import peer
from ied.datasets import plant as plant_data
from logic.events import PeerMessage, Plant
from process_bus.values import Quality, UtcTime, decode_values, encode_values
from sv_ingest.records.survey import survey_capture
from tests.waves import both_ends, play, pulse, relays, waves

BLOCKS = both_ends(waves(700, at_ms=15, shape=pulse), waves(300, at_ms=25))
MESSAGE = [e for e in play(BLOCKS)["B"] if isinstance(e, PeerMessage)][-1]
ARRIVALS = MESSAGE.arrivals


def test_arrivals_cross_the_wire_to_the_nanosecond():
    back = peer.unpack(decode_values(encode_values(peer.pack(MESSAGE))))
    assert back.reading.time_ns == MESSAGE.reading.time_ns
    assert back.reading.currents[:2] == pytest.approx(MESSAGE.reading.currents)
    assert len(back.arrivals) == len(ARRIVALS) > 1
    for got, sent in zip(back.arrivals, ARRIVALS, strict=True):
        for name in ("time_ns", "timed", "shape", "poles", "first_ns", "paired_ns"):
            assert getattr(got, name) == getattr(sent, name)
        assert got.incident == pytest.approx(sent.incident, abs=3e-4)


def test_the_fullest_message_fits_a_frame():
    assert len(encode_values(peer.pack(PeerMessage(0, ARRIVALS[-1:] * 4, MESSAGE.reading)))) < 1100


@given(st.integers(-6, 25), st.integers(-(2**63), 2**63) | st.floats() | st.binary(max_size=200) | st.booleans())
def test_a_damaged_member_is_refused_or_harmless(at, value):
    values, pair = peer.pack(MESSAGE), relays("A")
    pair.feed({"A": BLOCKS["A"]})
    values[at], message = value, PeerMessage(0, ())
    with contextlib.suppress(ValueError):
        message = peer.unpack(values)
    pair.relays["A"].receive(message)
    assert pair.relays["A"].status()["poles"]["-"]["state"] == "in_service"


def test_the_plants_report():
    plant = Plant(blocked=("-",), isolated=("+", "-"))
    assert plant_data.pack_plant(plant, ("+", "-")) == [False, True, True, True]
    assert plant_data.unpack_plant([False, True, True, True], ("+", "-")) == plant
    with pytest.raises(ValueError, match="wrong types"):
        plant_data.unpack_plant([0, 1, 1, 1], ("+", "-"))


GOOD, BAD, TIME = Quality.GOOD, Quality.QUESTIONABLE, UtcTime(0)


@pytest.mark.parametrize(
    ("values", "sound", "doubtful"),
    [
        ([True, BAD, TIME, False, GOOD, TIME], 4, 1),
        ([True, TIME, GOOD, False, TIME, BAD], 1, 4),
        ([(True, BAD, TIME), (False, GOOD, TIME)], 2, 1),
        ([BAD, True, GOOD, False], 4, 2),
        ([True, False, GOOD, BAD, True], 5, 2),
    ],
)
def test_only_the_qualities_of_the_members_that_are_used_count(values, sound, doubtful):
    assert [plant_data.marks(values, used) for used in ([sound], [sound, doubtful], None)] == [GOOD, BAD, BAD]


def test_one_questionable_member_does_not_void_another_makers_data_set(shared):
    blocks = survey_capture(shared / "real/captures/goose-rtds.pcapng")[0].goose.values()
    doubted = [block.last.values for block in blocks if plant_data.marks(block.last.values)]
    assert [(plant_data.marks(values, [1]), plant_data.marks(values, [4, 7])) for values in doubted] == [
        (BAD, GOOD)
    ] * 7
