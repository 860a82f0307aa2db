"""What a terminal spares the channel."""

import time
from types import SimpleNamespace

import pytest

from ied.config.station import read_bays, read_station
from ied.live.far_station import FarStation
from ied.live.links import Links
from logic.events import Direction, PeerMessage, Reading

MS = 10**6


@pytest.fixture
def ends(station_files):
    """A's side of the channel, and its control block."""
    station = read_station(station_files[0])
    bays = read_bays(station_files[0], station)
    links = Links(station, bays)
    yield FarStation(0, bays[0], links, SimpleNamespace(lag_ns=0), print, bool), links.outputs[0]
    for each in *links.outputs, *links.goose.values():
        each.close()


def message(time_ns, forward=()):
    return PeerMessage(time_ns, (), Reading(time_ns, True, (1.0, -1.0), (), knows_fast=True), Direction(forward))


def test_news_is_repeated_after_2_ms_and_a_mere_reading_after_32(ends):
    far, output = ends
    gaps_ms = []
    for forward in (), (), ("+",), ("+",):
        before_ns = time.time_ns()
        far.tell(message(before_ns + 10**10, forward), True)
        gaps_ms.append((output._publisher.due_ns(before_ns) - before_ns) // MS)
    assert gaps_ms == [2, 32, 2, 32]
