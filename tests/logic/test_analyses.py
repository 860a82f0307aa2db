"""Analyses that are done elsewhere and come late, and trips that the compiled step knows before the engine does."""

import ctypes
import pickle

import numpy as np
import pytest

from logic.core.element import FrontElement
from logic.core.port import PORT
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


def test_fits_that_are_later_than_a_front_waits_for_its_pair_still_confirm_the_place():
    loop = with_analyses_late(line("lcc-400"), Fault(at_ms=22, km=120, conductors="+", lasting=False), 700, 800)
    assert [(fault_at(loop, end).confirmed, len(orders_at(loop, end))) for end in "AB"] == [(True, 2)] * 2


def scouted(name, events, settings=None):
    """As the pump runs it, a frame at a time. With each trip that the step gave: its time, and the engine's by then."""
    plant, said, ahead = line(name), [], []
    block = Simulation(two_terminal(plant), events).advance(9600)["A"]
    settings = derive(plant, "A", 96000, settings)
    relay = Relay(plant, "A", 96000, settings, said.append)
    relay.foresee()
    port = relay.attach(*block)
    record = np.ctypeslib.as_array((ctypes.c_int64 * (PORT.itemsize // 8)).from_address(port.address)).view(PORT)[0]
    for record["count"] in range(8, len(block.time_ns) + 1, 8):
        while port.step() or (port.why and not record["scouting"]):
            if port.trips[0]:
                ahead.append((port.trips[0], int(block.time_ns[port.trips[1]]), relay.now_ns))
            relay.attend()
    fed = []
    Relay(plant, "A", 96000, settings, fed.append).feed(*block)
    return ahead, said, fed


@pytest.mark.parametrize(
    ("name", "events", "mode", "bits", "by_scout"),
    [
        ("lcc-900", [Fault(at_ms=22, km=300, conductors="+", ohm=5)], "trip", 1, True),
        ("lcc-900", [Fault(at_ms=22, km=300, conductors="+-", ohm=5)], "trip", 3, True),
        ("lcc-900", [Fault(at_ms=22, km=300, conductors="-", ohm=5)], "alarm", 0, False),
        ("lcc-900", [Lightning(at_ms=22, km=300, conductor="+")], "trip", 0, False),
        ("lcc-3500", [Fault(at_ms=22, km=3400, conductors="+-", ohm=300)], "trip", 3, False),
        ("vsc-cable", [Fault(at_ms=22, km=100, conductors="-", ohm=1)], "trip", 2, True),
    ],
)
def test_the_step_foresees_only_the_trip_that_the_engine_then_gives(name, events, mode, bits, by_scout):
    ahead, said, fed = scouted(name, events, {"wavefront": {"mode": mode}})
    assert said == fed
    trips = [e.time_ns for e in fed if isinstance(e, Order) and (e.kind, e.reason) == ("trip", "wavefront")]
    assert [(each, time_ns) for each, time_ns, _ in ahead] == [(bits, time_ns) for time_ns in trips]
    assert [engine_ns < time_ns for _, time_ns, engine_ns in ahead] == [by_scout] * bool(bits)


@pytest.mark.parametrize("seed", range(12))
def test_a_scout_changes_nothing_whatever_comes_close_together(seed):
    random, name = np.random.default_rng(seed), ["lcc-900", "lcc-400", "vsc-mixed"][seed % 3]
    km, later_ms = random.uniform(1, 90, 2), 22 + random.uniform(0, 4)
    first = [Lightning(at_ms=22, km=km[0], conductor="+"), Fault(at_ms=22, km=km[0], conductors="+", ohm=300)][seed % 2]
    ahead, said, fed = scouted(name, [first, Fault(at_ms=later_ms, km=km[1], conductors="-", ohm=20)])
    assert said == fed
    assert {time_ns for _, time_ns, _ in ahead} <= {event.time_ns for event in fed if isinstance(event, Order)}


def test_a_trip_that_the_step_has_given_stands_although_the_front_has_become_an_echo():
    class Hasty(FrontElement):
        def on_front(self, front):
            return self.operate("at once", "-")

    plant, said = line("lcc-900"), []
    block = Simulation(two_terminal(plant), [Fault(at_ms=22, km=300, conductors="+", ohm=5)]).advance(2880)["A"]
    relay = Relay(plant, "A", 96000, derive(plant, "A", 96000, {"hasty": {"mode": "trip"}}, [Hasty]), said.append)
    relay.foresee()
    port = relay.attach(*block)
    while port.step() or port.why:
        relay.attend()
    orders = [(event.reason, event.poles) for event in said if isinstance(event, Order)]
    assert orders == [("hasty", ("-",)), ("wavefront", ("+",))]
