"""Relays on the simulator's lines."""

from logic.events import Fault, Finding, Order
from testgen.loop.judge import judge
from testgen.loop.lockstep import ClosedLoop
from testgen.shipped import CONFIG
from testgen.simulator import MergingUnit, Simulation, read_network, two_terminal


def line(name, **changes):
    found = read_network(CONFIG / f"lines/{name}.toml").links[0].line
    return type(found).model_validate(found.model_dump() | changes)


def run(plant, *events, ms=100, settings=None, channel=True, rate_hz=96000, noise_pu=1e-3, keep=False, **options):
    network = two_terminal(plant, **options) if hasattr(plant, "sections") else plant
    simulation = Simulation(network, events, MergingUnit(rate_hz=rate_hz, noise_pu=noise_pu))
    loop = ClosedLoop(simulation, settings, channel, keep=keep)
    loop.run(ms)
    assert not [e for own in loop.events.values() for e in own if isinstance(e, Finding) and e.outcome == "failed"]
    return loop


def judged(loop):
    """Runs on until nothing more can happen, and judges the orders and the plant."""
    assert loop.run_until_settled()
    return judge(loop)


def ends_right(loop):
    """The same, for a line that must have no flaw. Gives what it came to."""
    endings, wrongs = judged(loop)
    assert wrongs == ()
    (ending,) = endings.values()
    return ending


def fault_at(loop, end):
    return next(iter({e.number: e for e in loop.events[end] if isinstance(e, Fault)}.values()), None)


def orders_at(loop, end):
    return [(e.kind, "".join(e.poles)) for e in loop.events[end] if isinstance(e, Order)]


def finding_at(loop, end, element, outcome=None):
    found = (e for e in loop.events[end] if isinstance(e, Finding) and e.element == element)
    return next((e for e in found if outcome in (None, e.outcome)), None)


def ms_of(loop, event):
    return (event.time_ns - loop.simulation.start_ns) / 1e6
