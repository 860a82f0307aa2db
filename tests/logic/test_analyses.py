"""Analyses that are done elsewhere and come late, and trips that the compiled step knows before the engine does."""

import pickle

import pytest

from logic.events import Order
from logic.relay import Relay
from logic.settings import derive
from testgen.loop.lockstep import ClosedLoop
from testgen.simulator import Fault, Lightning, Simulation, two_terminal
from tests.simulated import fault_at, line, ms_of, orders_at


def with_analyses_late(plant, fault, late_ms, ms, settings=None):
    """Each goes through pickle, as to another process. None has them done at once."""
    loop, asked = ClosedLoop(Simulation(two_terminal(plant), [fault]), settings), []
    for relay in loop.relays.values() if late_ms else ():
        relay.leave_analyses_to(lambda work, done: asked.append((now_ms + late_ms, pickle.dumps(work), done)))
    for now_ms in range(0, ms, 5):
        loop.run(5)
        while asked and asked[0][0] <= now_ms:
            _, work, done = asked.pop(0)
            done(pickle.loads(work))
    return loop


@pytest.mark.parametrize(("name", "conductors"), [("lcc-900", "+"), ("ac-200", "ab")])
def test_a_late_analysis_finds_the_same_and_delays_no_trip(name, conductors):
    fault = Fault(at_ms=62, km=120, conductors=conductors, ohm=5)
    at_once, late = (with_analyses_late(line(name), fault, late_ms, 200) for late_ms in (None, 15))
    for end in "AB":
        expected, found = fault_at(at_once, end), fault_at(late, end)
        assert {place.method for place in expected.locations} >= {"double_ended"}
        assert (found.trip_ns, found.locations) == (expected.trip_ns, expected.locations)
        assert set(found.operated) == set(expected.operated)
        assert orders_at(late, end) == orders_at(at_once, end)


@pytest.mark.parametrize(("km", "kind"), [(200, "reclose"), (650, "lockout")])
def test_the_dead_time_waits_for_a_place_that_decides_the_restart(km, kind):
    plant = line("lcc-900", stretches=[{"name": "the town", "from_km": 600, "to_km": 700}])
    fault = Fault(at_ms=22, km=km, conductors="+", ohm=5)
    at_once, late = (with_analyses_late(plant, fault, late_ms, 260) for late_ms in (None, 200))
    times_ms = []
    for loop in at_once, late:
        assert orders_at(loop, "A")[:2] == [("trip", "+"), (kind, "+")]
        times_ms.append(ms_of(loop, [event for event in loop.events["A"] if isinstance(event, Order)][1]))
    assert times_ms[0] < 180 < 220 < times_ms[1]


@pytest.mark.parametrize(
    ("event", "mode", "foreseen"),
    [
        (Fault(at_ms=22, km=300, conductors="+", ohm=5), "trip", True),
        (Fault(at_ms=22, km=300, conductors="+-", ohm=5), "trip", True),
        (Fault(at_ms=22, km=300, conductors="-", ohm=5), "alarm", False),
        (Lightning(at_ms=22, km=300, conductor="+"), "trip", False),
    ],
)
def test_the_step_foresees_only_the_trip_that_the_engine_then_gives(event, mode, foreseen):
    plant, events, stops = line("lcc-900"), [], []
    block = Simulation(two_terminal(plant), [event]).advance(4800)["A"]
    relay = Relay(plant, "A", 96000, derive(plant, "A", 96000, {"wavefront": {"mode": mode}}), events.append)
    port = relay.attach(*block)
    while port.step() or port.why:
        stops += [relay.now_ns] * port.trips
        relay.attend()
    trips = [event for event in events if isinstance(event, Order) and event.reason == "wavefront"]
    assert stops == [order.time_ns for order in trips]
    assert len(stops) == foreseen
