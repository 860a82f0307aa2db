"""When the breakers of an AC line cleared its fault, and the figures by which an AC study is judged."""

from testgen.loop.judge import Flaw
from testgen.loop.lockstep import ClosedLoop
from testgen.simulator import Event, Fault, Lightning
from testgen.study.breakdown import BETWEEN
from testgen.study.figures import Row, by_case, spread, upper_bound

_ALONE_S, _PROMPT_S = 1.5, 0.2
"""By when a fault must be cleared with no channel; and a time that no delayed stage meets."""
_EARTH_OHM, _PHASES_OHM = 100, 20
"""The most resistance that must be cleared with no channel."""
_WRONG = {Flaw.WRONG_ORDER.value, Flaw.UNSAFE_CLOSE.value}
SCOPE = (
    f"With no channel, the faults counted are those up to {_EARTH_OHM} Ω to earth or {_PHASES_OHM} Ω between phases."
)


def _ends(loop: ClosedLoop, event: Event) -> list[str]:
    """The terminals of the AC line that the event is a fault on."""
    truth = event.truth(loop.simulation.network)
    return [name for name, t in loop.terminals.items() if truth.trip and t.link == truth.link and t.line.system == "ac"]


def _cleared_s(loop: ClosedLoop, terminal: str, event: Event) -> float | None:
    """Until all its faulted poles were first open, or the arc had gone out for good."""
    simulation = loop.simulation
    began_ns, faulted = simulation.start_ns + round(event.at_ms * 1e6), set(event.truth(simulation.network).trip)
    own = [c for c in simulation.changes if (c.kind, c.device) == ("switch", terminal) and c.conductor in faulted]
    if not own and not any(simulation.positions(terminal)[pole].closed for pole in faulted):
        return 0.0
    opened: set[str] = set()
    for change in own:
        opened = opened | {change.conductor} if change.state == "open" else opened - {change.conductor}
        if opened == faulted:
            return round((change.time_ns - began_ns) / 1e9, 4)
    arcs = {(c.device, c.conductor): c for c in simulation.changes if c.kind == "arc" and c.device.startswith("events")}
    if arcs and all(change.state == "out" for change in arcs.values()):
        return round((max(change.time_ns for change in arcs.values()) - began_ns) / 1e9, 4)
    return None


def wait_for_clearing(loop: ClosedLoop, event: Event) -> None:
    """A fault that still stands has all of its time, whatever the settings say of the slowest element."""
    left_ms = event.at_ms + _ALONE_S * 1e3 - (loop.simulation.now_ns - loop.simulation.start_ns) / 1e6
    if left_ms > 0 and any(_cleared_s(loop, name, event) is None for name in _ends(loop, event)):
        loop.watch(left_ms)
        loop.run_until_settled()


def mark_clearing(loop: ClosedLoop, terminal: str, event: Event) -> Row:
    if loop.terminals[terminal].line.system != "ac":
        return {}
    if terminal not in _ends(loop, event) or not isinstance(event, Fault | Lightning):
        return {"cleared_s": None, "alone": None}
    within = event.ohm <= _EARTH_OHM
    if isinstance(event, Fault) and (not event.to_earth or len(event.conductors) == 3):
        within = event.ohm * (1 + event.to_earth) <= _PHASES_OHM
    return {"cleared_s": _cleared_s(loop, terminal, event), "alone": "must clear" if within else "beyond"}


def tables(rows: list[Row]) -> list[list[list[str]]]:
    """One table with its heading, if the study has AC lines."""
    cases = by_case(row for row in rows if "cleared_s" in row)
    faults = [own for ends in cases if (own := [row for row in ends if row["alone"]])]
    paired, alone = ([ends for ends in faults if (ends[0]["channel"] == "cut") == cut] for cut in (False, True))
    others = [ends for ends in cases if not any(row["alone"] for row in ends)]
    due = [ends for ends in alone if ends[0]["alone"] == "must clear"]
    lines = [
        _line("Other events: wrong order", [_has(ends, _WRONG) for ends in others]),
        _line("Channel: not cleared", [_took_s(ends) is None for ends in paired], paired),
        _line(f"No channel: not cleared in {_ALONE_S:g} s", [_late(ends, _ALONE_S) for ends in due], due),
        _line(f"Channel: not cleared in {_PROMPT_S:g} s", [_late(ends, _PROMPT_S) for ends in paired]),
        _line("Faults: wrong order", [_has(ends, _WRONG) for ends in faults]),
    ]
    return [[["By the breakers", "Found", "Cases", "95 % bound", "Median s", "Worst s"], *lines]] if cases else []


def _has(ends: list[Row], flaws: set[str]) -> bool:
    return any(flaws.intersection(row["final"].split(BETWEEN)) for row in ends)


def _took_s(ends: list[Row]) -> float | None:
    """Of the later end. A fault that was closed onto again and left standing is not cleared."""
    times_s = [row["cleared_s"] for row in ends]
    return None if None in times_s or _has(ends, {Flaw.NOT_CLEARED.value}) else float(max(times_s))


def _late(ends: list[Row], limit_s: float) -> bool:
    return (took_s := _took_s(ends)) is None or took_s > limit_s


def _line(name: str, found: list[bool], timed: list[list[Row]] | None = None) -> list[str]:
    bound, times_s = upper_bound(sum(found), len(found)), [s for s in map(_took_s, timed or ()) if s is not None]
    return [name, str(sum(found)), str(len(found)), "" if bound is None else f"{bound:.3%}", *spread(times_s, 3)[::2]]
