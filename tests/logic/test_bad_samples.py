"""What docs/failures.md says of samples, clocks and a slow channel, watched for longer than the slowest element."""

import functools

import numpy as np
import pytest

from ied.offline.relays import LineRelays, channel_delay_ns
from logic.events import Fault as Found
from logic.events import Order
from logic.settings import derive
from sv_ingest.block import Block
from testgen.simulator import Fault, MergingUnit, Simulation
from tests.bench import SLOWEST_MS, network

PER_MS = 96
AT, FAULT_MS = 100 * PER_MS, 100 + SLOWEST_MS
LINES = pytest.mark.parametrize("name", ["lcc-900", "ac-200"])


@functools.cache
def recorded(name):
    line = (grid := network(name)).links[0].line
    fault = Fault(at_ms=FAULT_MS, km=100, conductors=line.conductors[0], ohm=5)
    return line, Simulation(grid, [fault], MergingUnit()).advance((FAULT_MS + 200) * PER_MS)


def pair_of(line, delay_ms=None):
    delay_ns = channel_delay_ns(line) if delay_ms is None else delay_ms * 10**6
    return LineRelays(line, {end: (96_000, derive(line, end, 96_000)) for end in "AB"}, delay_ns)


def only_the_fault_trips(pair, line, blocks):
    fault_ns = recorded(line.name)[1]["B"].time_ns[FAULT_MS * PER_MS]
    pair.feed(blocks)
    for end in "AB":
        first = next(event for event in pair.events[end] if isinstance(event, Order))
        assert (first.kind, first.poles) == ("trip", line.conductors[:1])
        assert 0 < first.time_ns - fault_ns < 6e6
    return [event for event in pair.events["A"] if isinstance(event, Found)][-1]


def missing(block, count):
    return Block(*(np.delete(column, slice(AT, AT + count), axis=0) for column in block))


def invalid(block, count):
    block.valid[AT : AT + count], block.values[AT : AT + count] = False, 1e9
    return block


@LINES
@pytest.mark.parametrize("spoil", [missing, invalid])
@pytest.mark.parametrize("count", [19, 20, 70 * PER_MS])
def test_a_gap_is_bridged_or_disarms_for_a_time_and_trips_nothing(name, spoil, count):
    line, blocks = recorded(name)
    block, pair = spoil(Block(*map(np.copy, blocks["A"])), count), pair_of(line)
    back, again = AT + count * (spoil is invalid) + 2, (33 if name == "ac-200" else 3) * PER_MS
    pair.feed({"A": block.cut(0, back), "B": blocks["B"].cut(0, AT + count)})
    assert pair.relays["A"].status()["armed"] == (count == 19)
    pair.feed({"A": block.cut(back, back + again), "B": blocks["B"].cut(AT + count, AT + count + again)})
    assert pair.relays["A"].status()["armed"]
    only_the_fault_trips(
        pair, line, {"A": block.cut(back + again, 10**9), "B": blocks["B"].cut(AT + count + again, 10**9)}
    )


@LINES
@pytest.mark.parametrize("channel", [0, -1])
@pytest.mark.parametrize("size_pu", [-4, 30])
def test_a_wild_sample_is_counted_and_trips_nothing(name, channel, size_pu):
    line, blocks = recorded(name)
    block, pair = Block(*map(np.copy, blocks["A"])), pair_of(line)
    block.values[AT, channel] = size_pu * 1e3 * (line.rated_ka if channel else line.rated_kv)
    only_the_fault_trips(pair, line, blocks | {"A": block})
    assert (pair.relays["A"].status()["wild"], pair.relays["A"].failed_sensors) == (1, ())


@LINES
def test_lost_synchronism_stops_what_needs_both_ends_and_nothing_else(name):
    line, blocks = recorded(name)
    block, pair = Block(*map(np.copy, blocks["A"])), pair_of(line)
    block.synced[AT:] = False
    block.time_ns[AT:] += 2_000_000
    found = only_the_fault_trips(pair, line, blocks | {"A": block})
    on_clocks = {"differential"} if line.system == "ac" else {"permissive", "differential"}
    # A place by the two ends' impedances needs no common clock.
    by_time = [place for place in found.locations if place.method == "double_ended" and place.by != "impedance"]
    assert (by_time, on_clocks & set(found.operated)) == ([], set())


@LINES
@pytest.mark.parametrize("delay_ms", [120, 400])
def test_a_slow_channel_trips_nothing_and_delays_no_trip(name, delay_ms):
    line, blocks = recorded(name)
    only_the_fault_trips(pair_of(line, delay_ms), line, blocks)
