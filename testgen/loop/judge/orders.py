"""Judges each order by what was true when it was given."""

from collections.abc import Iterator

from logic.events import Order
from testgen.loop.judge.facts import Facts
from testgen.loop.judge.judgement import Flaw, Wrong
from testgen.loop.lockstep import Commanded
from testgen.simulator import Terminal

_OWN_PROTECTION_MS = 300
"""A fault elsewhere has outlasted its own protection and that one's breaker failure stage: the usual zone 2 time."""
_SCATTER_MS = 60
"""Poles that are told together part at their own current zeros, which a DC offset can put off for three cycles."""
_BREAKER_MS = 100
"""The last order's way to the plant, the breaker's 40 ms, and the scatter."""


def judge_orders(facts: Facts, terminal: Terminal) -> Iterator[Wrong]:
    ac, conductors = terminal.line.system == "ac", set(terminal.line.conductors)
    locked: set[str] = set()
    bidden: dict[str, set[str]] = {"trip": set(), "reclose": set()}
    """The conductors whose next order of each kind is the operator's."""
    closed_ns: dict[str, int] = {}
    blocked = False
    for act in facts.acts[terminal.name]:
        poles = set(act.poles)
        if isinstance(act, Commanded):
            # An AC line, and a symmetric monopole in a grid, is switched as one.
            poles = conductors if ac or (facts.loop.grid and terminal.line.system == "vsc-monopole") else poles
            blocked = {"block_reclosing": True, "allow_reclosing": False}.get(act.kind, blocked)
            locked -= poles if act.kind in ("reclose", "reset_lockout") else set()
            if act.kind in bidden:
                bidden[act.kind] |= poles
            continue
        why = None
        if act.kind in ("trip", "lockout") and not poles <= bidden["trip"]:
            why = _why_wrong(facts, terminal, act, closed_ns)
        elif act.kind == "reclose":
            if locked and (ac or locked & poles):
                why = "it was locked out"
            elif blocked:
                why = "reclosing was blocked"
            elif not poles <= bidden["reclose"]:
                why = _why_forbidden(facts, terminal, act)
            closed_ns |= dict.fromkeys(poles, act.time_ns)
            bidden = {kind: own - poles for kind, own in bidden.items()}
        locked |= poles if act.kind == "lockout" else set()
        if why:
            flaw = Flaw.UNSAFE_CLOSE if act.kind == "reclose" else Flaw.WRONG_ORDER
            yield Wrong(flaw, terminal.name, f"{_named(facts, act)}: {why}")
    if ac and terminal.name not in facts.stuck | facts.operated:
        yield from _open_phases(facts, terminal)


def judge_station(facts: Facts, terminal: str, orders: list[Order]) -> Iterator[Wrong]:
    """A station may stop for any fault in its grid, and after its converter has blocked itself."""
    changes = facts.simulation.changes
    causes_ns = [arc.began_ns for arc in facts.arcs if not arc.on_twin]
    buses = {bus.name for bus in facts.network.buses}
    causes_ns += [c.time_ns for c in changes if c.state == "blocked" and c.device in buses]
    stop = next((order for order in orders if order.kind in ("block", "open_ac")), None)
    if stop and not (facts.switched or any(ns < stop.time_ns for ns in causes_ns)):
        yield Wrong(Flaw.WRONG_ORDER, terminal, f"to its station, {_named(facts, stop)}: there was no fault")


def _named(facts: Facts, order: Order) -> str:
    return f"{order.kind} {''.join(order.poles)} at {facts.ms(order.time_ns):.1f} ms ({order.reason})"


def _why_wrong(facts: Facts, terminal: Terminal, order: Order, closed_ns: dict[str, int]) -> str | None:
    """Why it should not have tripped. `closed_ns` is when each conductor was last told to close."""
    begun = [arc for arc in facts.arcs if arc.began_ns <= order.time_ns and not arc.on_twin]
    # The progressive strategy opens every link of the grid, by design.
    if begun and (facts.network.strategy == "ac-breaker" or facts.backs_up(terminal)):
        return None
    if not (faults := facts.faults(terminal.link, order.time_ns)):
        # A breaker that something else has opened in part must be opened whole.
        if terminal.line.system == "ac" and terminal.name in facts.operated:
            return None
        # With no channel, only time tells a fault beyond the far end from one on the line. An AC line backs others up.
        standing = (arc for arc in begun if arc.link not in facts.ends and not facts.gone(arc, order.time_ns))
        backs_up = not facts.loop.channel or terminal.line.system == "ac"
        if backs_up and any(order.time_ns - arc.began_ns > _OWN_PROTECTION_MS * 1e6 for arc in standing):
            return None
        return "the line was sound" if any(a.began_ns <= order.time_ns for a in facts.arcs) else "there was no fault"
    sound = set(order.poles) - {conductor for arc in faults for conductor in arc.conductors}
    if sound and terminal.line.system.endswith("bipole"):
        return f"pole {min(sound)} was sound"
    # A restart fails by right if the far end stays out.
    far = (own for end in facts.ends[terminal.link] if end != terminal for own in facts.orders[end.name])
    alone = facts.switched or any(own.kind == "lockout" and own.time_ns < order.time_ns for own in far)
    closings_ns = [closed_ns[pole] for pole in order.poles if pole in closed_ns]
    if order.kind == "trip" and closings_ns and not alone and all(facts.gone(a, max(closings_ns)) for a in faults):
        return "the fault had gone before it closed"
    return None


def _why_forbidden(facts: Facts, terminal: Terminal, order: Order) -> str | None:
    apart = terminal.line.system.endswith("bipole")
    for arc in facts.faults(terminal.link, order.time_ns):
        if apart and not set(arc.conductors) & set(order.poles):
            continue
        if stretch := facts.forbidding(arc):
            return f"the fault was in {stretch}"
        if facts.energised_onto(arc):
            return "the line had been energised onto the fault"
        if not facts.reclosing(terminal).shots:
            return "reclosing is disabled"
    return None


def _open_phases(facts: Facts, terminal: Terminal) -> Iterator[Wrong]:
    """From the breaker's own poles, whatever they were told."""
    simulation = facts.simulation
    longest_ms = {1: _SCATTER_MS, 2: facts.reclosing(terminal).longest_ms + _BREAKER_MS}
    closed = {phase for phase in terminal.line.conductors if facts.closed(terminal.name, phase)}
    until_ns = simulation.now_ns
    for change in reversed(simulation.changes):
        if (change.kind, change.device) == ("switch", terminal.name):
            lasted_ms = (until_ns - change.time_ns) / 1e6
            too_long = lasted_ms > longest_ms.get(len(closed), lasted_ms)
            if too_long and not _no_zero(facts, terminal, closed, change.time_ns):
                why = f"left on {' and '.join(sorted(closed))} for {lasted_ms:.0f} ms"
                yield Wrong(Flaw.UNSAFE_CLOSE, terminal.name, f"{why}, from {facts.ms(change.time_ns):.1f} ms")
            closed, until_ns = closed ^ {change.conductor}, change.time_ns


def _no_zero(facts: Facts, terminal: Terminal, closed: set[str], time_ns: int) -> bool:
    """They had been told to open, but a shunt reactor's offset can keep a current from zero for a second or more."""
    orders = (order for order in facts.orders[terminal.name] if order.time_ns <= time_ns)
    last = {pole: order.kind for order in orders for pole in order.poles}
    told = all(last.get(pole) in ("trip", "lockout") for pole in closed)
    return told and any(end.shunt_mvar for end in terminal.line.ends.values())
