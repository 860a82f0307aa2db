"""Judges what a link has come to, once nothing more will happen."""

from collections.abc import Iterator

from testgen.loop.judge.facts import Arc, Facts
from testgen.loop.judge.judgement import Ending, Flaw, Wrong
from testgen.loop.lockstep import Commanded
from testgen.simulator import Fault, Lightning, Terminal

_OF_SWITCH = "trip", "reclose", "lockout"
_BACK = 0.85
"""The share of its voltage and current that a restored line has. A grid's droop moves the voltage by up to 0.12."""
_BACK_IN_MESH = 0.5
"""The same for a grid's current, which divides between parallel paths only with their L/R of several tenths of 1 s."""
_CURRENT_FLOOR_PU = 0.05
"""Noise, ripple and charging current, below which a load cannot be told."""
_LIVE_PU = 0.5
_STARTED_PU = 0.7
"""The voltage asked of a line that was dead before: an inverter's, at the far end of a long and loaded one."""
_DOUBT_SHARE = 0.03
"""Of the line's length. This near a stretch with no reclosing, the doubt in a located place may reach into it."""


def judge_ending(facts: Facts, link: str) -> tuple[Ending, list[Wrong]]:
    ends, now_ns = facts.ends[link], facts.simulation.now_ns
    faults = facts.faults(link, now_ns)
    standing = [arc for arc in faults if not facts.gone(arc, now_ns)]
    if fed := [wrong for end in ends for wrong in _feeding(facts, end, standing)]:
        return Ending.FED, fed
    tripped = {p for end in ends for order in facts.orders[end.name] if order.kind == "trip" for p in order.poles}
    missing = [wrong for end in ends for wrong in _not_back(facts, end, tripped)]
    if not (standing or missing):
        return Ending.RESTORED if tripped else Ending.IN_SERVICE, []
    # An AC line is locked out whole.
    out = {conductor for arc in standing or faults for conductor in arc.conductors} or tripped
    out = set(ends[0].line.conductors) if out and ends[0].line.system == "ac" else out
    loose = [wrong for end in ends for wrong in _not_locked_out(facts, end, out)]
    ending = Ending.OUT if loose or not out else Ending.LOCKED_OUT
    if not standing and _must_be_back(facts, link, faults):
        return ending, missing
    # Where an operator has had a hand, a line may rest open with no lockout.
    return ending, loose if faults and not _commanded(facts, link, "reset_lockout") else []


def _feeding(facts: Facts, end: Terminal, standing: list[Arc]) -> Iterator[Wrong]:
    for conductor in sorted({conductor for arc in standing for conductor in arc.conductors}):
        if buses := [bus.name for bus in facts.behind(end, conductor) if facts.feeds(bus, conductor)]:
            yield Wrong(Flaw.NOT_CLEARED, end.name, f"bus {buses[0]} still feeds the fault on {conductor}")


def _not_locked_out(facts: Facts, end: Terminal, conductors: set[str]) -> Iterator[Wrong]:
    last = {pole: order.kind for order in facts.orders[end.name] for pole in order.poles if order.kind in _OF_SWITCH}
    # A switch that has failed cannot open, and its station is stopped in its place.
    excused = end.name in facts.stuck or facts.never_closed(end)
    if not excused and (loose := sorted(c for c in conductors if last.get(c) != "lockout")):
        yield Wrong(Flaw.NOT_LOCKED_OUT, end.name, f"no lockout stands on {''.join(loose)}")


def _not_back(facts: Facts, end: Terminal, tripped: set[str]) -> Iterator[Wrong]:
    """In a grid that has had a fault, a link that was never tripped must have come through too."""
    before, now = facts.loop.levels.before(end), facts.loop.levels.now(end)
    positions, shaken = facts.simulation.positions(end.name), bool(facts.loop.grid and facts.arcs)
    share = _BACK_IN_MESH if facts.loop.grid else _BACK
    for conductor, position in positions.items():
        was, live = before[conductor], before[conductor].voltage_pu > _LIVE_PU
        if not (conductor in tripped or (shaken and live)):
            continue
        recloses = (o for o in reversed(facts.orders[end.name]) if o.kind == "reclose" and conductor in o.poles)
        ordered_pu = next((order.voltage_pu for order in recloses), None) or 1.0
        voltage_pu, current_pu = now[conductor]
        why = None
        if not position.closed:
            why = "its switch is open"
        elif not _held(facts, end, conductor):
            continue
        elif position.converter not in (None, "running"):
            why = f"its converter is {position.converter}"
        elif voltage_pu < _BACK * ordered_pu * (was.voltage_pu if live else _STARTED_PU):
            why = f"its voltage is {voltage_pu:.2f} pu"
        elif _as_it_was(facts) and current_pu < share * ordered_pu * was.current_pu - _CURRENT_FLOOR_PU:
            why = f"its current is {current_pu:.2f} pu, and was {was.current_pu:.2f}"
        if why:
            yield Wrong(Flaw.NOT_RESTORED, end.name, f"{conductor}: {why}")


def _held(facts: Facts, end: Terminal, conductor: str) -> bool:
    """False in a part of a grid that has been cut off from every converter that holds the voltage."""
    joined = (bus for each in facts.ends[end.link] for bus in facts.behind(each, conductor))
    return not facts.loop.grid or any(bus.converter and bus.converter.current_pu is None for bus in joined)


def _as_it_was(facts: Facts) -> bool:
    """Whether the load should flow as before: nothing has changed an order, and no other path is out or shorted."""
    simulation = facts.simulation
    only_faults = all(isinstance(event, Fault | Lightning) for event in simulation.events)
    others_back = all(facts.closed(name, c) for name, end in facts.loop.terminals.items() for c in end.line.conductors)
    # The spark gap of a series capacitor burns on once it has fired.
    bypassed = {c.device for c in simulation.changes if c.kind == "arc"} - {arc.name for arc in facts.arcs}
    return only_faults and others_back and not bypassed and all(facts.gone(a, simulation.now_ns) for a in facts.arcs)


def _commanded(facts: Facts, link: str, *kinds: str) -> bool:
    acts = (act for end in facts.ends[link] for act in facts.acts[end.name])
    return any(isinstance(act, Commanded) and act.kind in kinds for act in acts)


def _must_be_back(facts: Facts, link: str, faults: list[Arc]) -> bool:
    """Of a link whose faults, if it had any, have all gone."""
    ends = facts.ends[link]
    if facts.switched or facts.backs_up(ends[0]) or _commanded(facts, link, "trip", "block_reclosing"):
        return False
    if not faults:
        # A line that has backed up another's protection stays out; a wrong trip has been judged as an order.
        return bool(facts.loop.grid)
    if any(facts.forbidding(arc, _DOUBT_SHARE * ends[0].line.length_km) or facts.energised_onto(arc) for arc in faults):
        return False
    if len({arc.began_ns for arc in faults}) > min(facts.reclosing(end).shots for end in ends):
        return False
    # An arc that outlives the last dead time is a lasting fault to any relay.
    tries_ns = [order.time_ns for end in ends for order in facts.orders[end.name] if order.kind == "reclose"]
    return not tries_ns or all(facts.gone(arc, max(tries_ns)) for arc in faults)
