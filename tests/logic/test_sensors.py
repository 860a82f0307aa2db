"""One sensor that fails outright trips nothing and is named, and a real change is not taken for one."""

import functools

import numpy as np
import pytest

from ied.datasets import peer
from ied.files import read_line
from ied.offline.relays import LineRelays, channel_delay_ns
from logic.events import Finding, Order, PeerMessage, Reading
from logic.settings import derive
from testgen.loop.lockstep import ClosedLoop
from testgen.shipped import CONFIG
from testgen.simulator import (
    AcSag,
    BusFault,
    CommutationFailure,
    Fault,
    FilterSwitching,
    Lightning,
    MergingUnit,
    Operation,
    PoleOutage,
    PowerRamp,
    Simulation,
    StartUp,
    two_terminal,
)
from testgen.simulator.channel import Channel
from tests.bench import SLOWEST_MS, Bench, network

RATE_HZ, PER_MS = 32_000, 32
MENDED_MS = 103 + SLOWEST_MS
FAULT_MS = MENDED_MS + 200
WAYS = {
    "noise": lambda x, rated: np.random.default_rng(1).normal(0, 1e-3 * rated, len(x)),
    "loud noise": lambda x, rated: np.random.default_rng(1).normal(0, 0.02 * rated, len(x)),
    "shorted": lambda x, rated: 0 * x,
    "frozen": lambda x, rated: 0 * x + x[0],
    "full scale": lambda x, rated: 0 * x - 4 * rated,
    "reversed": lambda x, rated: -x,
    "halved": lambda x, rated: x / 2,
    "quadrupled": lambda x, rated: 4 * x,
    "offset": lambda x, rated: x + 0.3 * rated,
}
CHANNELS = [
    ("lcc-900", "+", "VP"),
    ("lcc-900", "-", "IP"),
    ("vsc-cable", "+", "VN"),
    ("vsc-cable", "+", "IN"),
    ("ac-200", "a", "VA"),
    ("ac-200", "a", "IB"),
]


@functools.cache
def recorded(name, conductor):
    grid, fault = network(name), Fault(at_ms=FAULT_MS, km=150, conductors=conductor)
    blocks = Simulation(grid, [fault], MergingUnit(rate_hz=RATE_HZ)).advance((FAULT_MS + 20) * PER_MS)
    return grid.links[0].line, blocks


class Replay:
    def __init__(self, name, conductor, channel, end, way, from_ms, paired):
        line, blocks = recorded(name, conductor)
        values, rated = blocks[end].values.copy(), 1e3 * (line.rated_kv if "V" in channel else line.rated_ka)
        bad = values[round(from_ms * PER_MS) : MENDED_MS * PER_MS, line.channels.index(channel)]
        bad[:] = WAYS[way](bad, rated)
        self.blocks, self.at = blocks | {end: blocks[end]._replace(values=values)}, 0
        ends = {e: (RATE_HZ, derive(line, e, RATE_HZ)) for e in "AB"}
        self.pair = LineRelays(line, ends, channel_delay_ns(line) if paired else None)

    def orders_until(self, ms):
        self.pair.feed({e: block.cut(self.at, ms * PER_MS) for e, block in self.blocks.items()})
        self.at = ms * PER_MS
        return [[(o.kind, o.poles) for o in self.pair.events[e] if isinstance(o, Order)] for e in "AB"]


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize(("name", "conductor", "channel"), CHANNELS)
def test_it_gives_no_order_is_named_and_protection_returns(name, conductor, channel, way):
    """Each way, and each channel, meets all three places."""
    turn = CHANNELS.index((name, conductor, channel)) + list(WAYS).index(way)
    end, paired = [("A", False), ("A", True), ("B", True)][turn % 3]
    replay = Replay(name, conductor, channel, end, way, 97 + list(WAYS).index(way) * 1.1, paired)
    assert replay.orders_until(MENDED_MS) == [[], []]
    status = replay.pair.relays[end].status()
    assert (status["armed"], list(status["sensors"])) == (True, [channel])
    assert status["elements"]["wavefront"]["blocked"] == f"sensor {channel} has failed"
    assert replay.orders_until(FAULT_MS) == [[], []]
    assert not any(relay.failed_sensors for relay in replay.pair.relays.values())
    assert [own[0] for own in replay.orders_until(FAULT_MS + 20)] == [("trip", (conductor,))] * 2


@pytest.mark.parametrize("end", "AB")
@pytest.mark.parametrize(("name", "conductor", "channel"), CHANNELS)
def test_one_that_was_dead_before_the_relay_started_is_found(name, conductor, channel, end):
    replay = Replay(name, conductor, channel, end, "noise", 0, paired="I" in channel or name == "ac-200")
    assert replay.orders_until(MENDED_MS) == [[], []]
    reasons = [element["blocked"] or "" for element in replay.pair.relays[end].status()["elements"].values()]
    assert any(reason.startswith(f"sensor {channel} ") for reason in reasons)


@pytest.mark.parametrize(
    ("name", "channel", "conductor", "within_ms"),
    [("lcc-900", "IN", "+", 15), ("lcc-900", "VP", "+", 15), ("ac-200", "IB", "a", 15), ("ac-200", "VA", "a", 15)],
)
def test_a_fault_is_still_cleared_at_both_ends_but_not_reclosed_where_the_sensor_is(
    name, channel, conductor, within_ms
):
    bench = Bench(name, Fault(at_ms=200, km=120, conductors=conductor, ohm=10, lasting=False)).run(100)
    bench.fail("B", channel, "noise")
    bench.until(900)
    assert all(0 < bench.times(end, "trip")[0] - 200 < within_ms for end in "AB")
    assert [kind for kind, _ in bench.orders("B")] == ["trip", "lockout"]


@pytest.mark.parametrize(("channel", "blocked"), [("VP", {"undervoltage"}), ("IP", {"undervoltage", "differential"})])
def test_of_the_elements_that_need_no_waves_it_blocks_only_those_that_it_could_fool(channel, blocked):
    bench = Bench("lcc-900").run(60)
    bench.fail("A", channel, "noise")
    elements = bench.run(60).relays["A"].status()["elements"]
    assert {name for name in ("undervoltage", "differential", "permissive") if elements[name]["blocked"]} == blocked


@pytest.mark.parametrize("strategy", ["dc-breaker", "ac-breaker"])
@pytest.mark.parametrize(("channel", "way"), [("VP", "noise"), ("IN", 6), ("VN", 2)])
def test_a_busbar_unit_gives_no_order_for_one(strategy, channel, way):
    bench = Bench(network("three-terminal", strategy), rate_hz=32_000).run(40)
    name = list(bench.terminals)[-1]
    bench.fail(name, channel, way)
    assert bench.run(SLOWEST_MS, step_ms=2).all_orders() == {}
    assert bench.relays[name].failed_sensors == (channel,)


@pytest.mark.parametrize("rate_hz", [4000, 96_000])
@pytest.mark.parametrize(
    ("name", "events"),
    [
        ("lcc-900", [StartUp()]),
        ("lcc-900", [PoleOutage(pole="-")]),
        ("lcc-900", [CommutationFailure()]),
        ("lcc-900", [FilterSwitching(terminal="A", conductors="+")]),
        ("lcc-900", [PowerRamp(to_pu=0.1, duration_ms=20)]),
        ("lcc-900", [Fault(km=899, conductors="+", ohm=250)]),
        ("lcc-2900", [Fault(at_ms=28, km=2470, conductors="+", ohm=0.3, lasting=False)]),
        ("four-terminal", [Fault(link="L14", km=14, conductors="-", ohm=195, lasting=False)]),
        (
            "lcc-400",
            [Fault(at_ms=35, km=42, conductors="-", ohm=133), Fault(at_ms=46.2, km=42, conductors="+", ohm=22)],
        ),
        ("vsc-cable", [BusFault(bus="A", conductors="+")]),
        ("vsc-cable", [Operation(device="B", action="block"), Fault(at_ms=150, km=100, conductors="+", ohm=50)]),
        ("vsc-mixed", [Lightning(km=10, conductor="+", peak_ka=-2)]),
        ("thomas-single", [Operation(at_ms=60, device="B", action="open", conductors="a")]),
        (
            "thomas-single",
            [
                Operation(at_ms=60, device="B", action="open"),
                Fault(at_ms=200, link="line", km=199, conductors="b", ohm=100),
            ],
        ),
        ("thomas-single", [Fault(at_ms=65, link="line", km=1, conductors="a", ohm=400)]),
        ("ac-200", [AcSag(at_ms=60, bus="A", conductors="a")]),
        ("ac-200", [StartUp(at_ms=60)]),
    ],
)
def test_what_really_happens_on_a_line_is_not_taken_for_one(name, events, rate_hz):
    assert Bench(name, *events, rate_hz=rate_hz).run(320).findings("supervision") == []


def test_a_slow_fault_that_takes_the_whole_of_a_light_load_is_no_dead_sensor():
    grid = two_terminal(read_line(CONFIG / "lines/lcc-1100-twin.toml"), load_pu=0.18, filters="shu")
    fault = Fault(at_ms=33.9, km=108, conductors="+", ohm=645, onset_ms=13.3)
    loop = ClosedLoop(Simulation(grid, [fault], MergingUnit(rate_hz=RATE_HZ)), channel=Channel(extra_ms=7))
    loop.watch(250)
    assert [(loop.relays[end].failed_sensors, loop.acts(end)[0].kind) for end in "AB"] == [((), "trip")] * 2


@pytest.mark.parametrize("ohm", [10, 300])
def test_a_fault_beside_a_very_strong_source_trips_although_only_its_current_moves(ohm):
    line, blocks = recorded("ac-200", "a")
    blocks = {end: block.cut(0, 200 * PER_MS) for end, block in blocks.items()}
    values = blocks["A"].values.copy()
    values[100 * PER_MS :, 3] += np.roll(values[:, 0], 2 * PER_MS)[100 * PER_MS :] / ohm * 2
    pair = LineRelays(line, {e: (RATE_HZ, derive(line, e, RATE_HZ)) for e in "AB"}, channel_delay_ns(line))
    pair.feed(blocks | {"A": blocks["A"]._replace(values=values)})
    assert all(any(isinstance(event, Order) for event in pair.events[end]) for end in "AB")
    assert not [e for e in pair.events["A"] if isinstance(e, Finding) and e.element == "supervision"]


@pytest.mark.parametrize("doubt", [{"failed": ("+",)}, {"compensated": False}])
def test_a_peer_that_does_not_know_of_failed_sensors_gets_a_reading_that_is_not_timed(doubt):
    reading = Reading(10**18, True, (0.5, -0.5, 0.0), ("-",), **doubt)
    values = peer.pack(PeerMessage(0, (), reading))
    members = dict(zip(peer.READING, values[-1 - len(peer.READING) :], strict=False))
    assert (members["timed"], members["stVal"] & 0b11111) == (False, 0b10)
    assert peer.unpack(values).reading == reading
