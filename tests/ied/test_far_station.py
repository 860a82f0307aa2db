"""What a terminal spares the channel, and itself."""

import time
from contextlib import closing
from types import SimpleNamespace

import pytest

from ied.config.station import read_bays, read_station
from ied.datasets import peer
from ied.live.far_station import FarStation
from ied.live.links import Links
from logic.events import Direction, PeerMessage, Reading
from process_bus.goose import GooseInput

MS = 10**6


@pytest.fixture
def ends(station_files):
    """A's side of the channel, its control block, and what B hears."""
    station = read_station(station_files[0])
    bays, sent = read_bays(station_files[0], station), station.terminals[0].publish
    links = Links(station, bays)
    with closing(GooseInput(sent.link)) as heard:
        heard.subscribe(sent.appid, peer.MEMBERS)
        far = FarStation(0, bays[0], links, SimpleNamespace(lag_ns=0), print, bool)
        heard.poll(time.time_ns())
        yield far, links.outputs[0], heard
    for each in *links.outputs, *links.goose.values():
        each.close()


def message(time_ns, forward=()):
    return PeerMessage(time_ns, (), Reading(time_ns, True, (1.0, -1.0), (), knows_fast=True), Direction(forward))


def test_news_is_repeated_after_2_ms_and_a_mere_reading_after_32(ends):
    far, output, _ = ends
    gaps_ms = []
    for forward in (), (), ("+",), ("+",):
        before_ns = time.time_ns()
        far.tell(message(before_ns + 10**10, forward), True)
        gaps_ms.append((output._publisher.due_ns(before_ns) - before_ns) // MS)
    assert gaps_ms == [2, 32, 2, 32]


@pytest.mark.parametrize(("behind_s", "sent_ms"), [(-10, [*range(0, 50, 2)]), (10, [0, 20, 26, 46])])
def test_a_loop_that_is_behind_sends_its_news_but_few_readings(ends, behind_s, sent_ms):
    (far, _, heard), first_ns = ends, time.time_ns() - behind_s * 10**9
    for ms in range(0, 50, 2):
        far.tell(message(first_ns + ms * MS, ("+",) * (ms > 24)), True)
    readings = [peer.unpack(each.values).reading for _, each in heard.poll(time.time_ns(), 100)]
    assert [(reading.time_ns - first_ns) // MS for reading in readings] == sent_ms
