"""A merging unit that calls frozen or saturated channels good."""

import functools

import pytest

from ied.offline.relays import LineRelays, channel_delay_ns
from logic.events import Order
from logic.relay import Relay
from logic.settings import derive
from testgen.loop.lockstep import ClosedLoop
from testgen.shipped import CONFIG
from testgen.simulator import Fault, MergingUnit, Simulation, read_network
from tests.simulated import finding_at

RATE_HZ, PER_MS = 32_000, 32
FROM_MS, TO_MS, FAULT_MS = 103, 1500, 1650


@functools.cache
def recorded(name, conductor):
    network = read_network(CONFIG / f"lines/{name}.toml")
    fault = Fault(at_ms=FAULT_MS, km=150, conductors=conductor)
    simulation = Simulation(network, [fault], MergingUnit(rate_hz=RATE_HZ, noise_pu=1e-3))
    return network.links[0].line, simulation.advance((FAULT_MS + 20) * PER_MS)


@pytest.mark.parametrize("stuck_pu", [None, 0, 4])
@pytest.mark.parametrize("end", "AB")
@pytest.mark.parametrize(
    ("name", "conductor", "channels"),
    [("lcc-900", "+", ("VP", "VN")), ("lcc-900", "-", ("IP", "IN")), ("ac-200", "a", ("VA", "IB"))],
)
def test_two_disarm_the_relay_are_named_and_protection_returns(name, conductor, channels, end, stuck_pu):
    line, blocks = recorded(name, conductor)
    values = blocks[end].values.copy()
    for channel in channels:
        stuck = values[FROM_MS * PER_MS : TO_MS * PER_MS, line.channels.index(channel)]
        stuck[:] = (
            stuck[0] if stuck_pu is None else stuck_pu * 1e3 * (line.rated_kv if "V" in channel else line.rated_ka)
        )
    blocks = blocks | {end: blocks[end]._replace(values=values)}
    pair = LineRelays(line, {e: (RATE_HZ, derive(line, e, RATE_HZ)) for e in "AB"}, channel_delay_ns(line))

    def orders_until(from_ms, to_ms):
        pair.feed({e: block.cut(from_ms * PER_MS, to_ms * PER_MS) for e, block in blocks.items()})
        return [[(o.kind, o.poles) for o in pair.events[e] if isinstance(o, Order)] for e in "AB"]

    assert orders_until(0, TO_MS) == [[], []]
    assert pair.relays[end].status()["blocked"] == f"frozen or saturated: {', '.join(channels)}"
    assert orders_until(TO_MS, FAULT_MS) == [[], []]
    assert orders_until(FAULT_MS, FAULT_MS + 20) == [[("trip", (conductor,))]] * 2


@pytest.mark.parametrize("name", ["lcc-900", "ac-200"])
@pytest.mark.parametrize(("noise_pu", "bits"), [(0, None), (0, 16), (0, 12), (1e-4, 16), (3e-4, 16), (1e-3, 12)])
def test_a_sound_channel_is_not_taken_for_one_however_quiet_or_coarse(name, noise_pu, bits):
    network = read_network(CONFIG / f"lines/{name}.toml")
    line, unit = network.links[0].line, MergingUnit(rate_hz=RATE_HZ, noise_pu=noise_pu, bits=bits)
    block = Simulation(network, [], unit).advance(400 * PER_MS)["B"]
    relay = Relay(line, "B", RATE_HZ, derive(line, "B", RATE_HZ), lambda event: None)
    relay.feed(*block.cut(0, 100 * PER_MS))
    for at in range(100 * PER_MS, 400 * PER_MS, 5 * PER_MS):
        relay.feed(*block.cut(at, at + 5 * PER_MS))
        assert (relay.status()["armed"], relay.failed_sensors) == (True, ())


def test_a_current_that_a_heavy_fault_clips_does_not_hold_up_the_differential():
    network, unit = read_network(CONFIG / "lines/ac-200.toml"), MergingUnit(rate_hz=RATE_HZ, current_range_pu=4)
    loop = ClosedLoop(Simulation(network, [Fault(at_ms=100, km=100, conductors="abc")], unit), None, True)
    loop.run(112)
    assert all(finding_at(loop, end, "differential", "operated") for end in "AB")
