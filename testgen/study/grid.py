"""Marks a grid's terminals by what their busbar units ordered, which may differ from what their relays found."""

from collections.abc import Callable
from typing import Any

from logic.events import Event, Finding, Order, Progress
from logic.line.model import Line
from logic.sequences.grid import Cause, State
from testgen.loop.lockstep import ClosedLoop

_BACK_UP_MS, _STEP_MS = 200, 20


def wait_for_back_up(loop: ClosedLoop, link: str | None, poles: tuple[str, ...]) -> None:
    """Runs on while an end of the faulted link has no verdict on a pole, so that most cases can be short."""
    ends = [loop.events[t.name] for t in loop.simulation.network.terminals if t.link == link]
    for _ in range(_BACK_UP_MS // _STEP_MS):
        if all(_chosen(events).keys() >= set(poles) for events in ends):
            return
        loop.run(_STEP_MS)


def mark_grid(row: dict[str, Any], line: Line, events: list[Event], after_ms: Callable[[int], float]) -> None:
    """Amends a relay's own row. Its trip stays in `relay_alone_ms`, and CRCC counts as Dantas uses it."""
    chosen = _chosen(events)
    should = "+-" if row["should_trip"] and line.system == "vsc-monopole" else row["should_trip"]
    if row["operate_ms"] is not None:
        row["relay_alone_ms"] = row["operate_ms"]
    if "crcc_ms" in row and not _as_published(events):
        del row["crcc_ms"]
    tripped = "".join(sorted(chosen))
    row |= {"should_trip": should, "tripped": tripped, "operate_ms": after_ms(min(chosen.values())) if chosen else None}
    ordered_by = next((e.reason for e in events if isinstance(e, Order)), row["tripped_by"] or "comparison")
    row["tripped_by"] = ordered_by if chosen else None


def _chosen(events: list[Event]) -> dict[str, int]:
    """When each pole was first picked to open. The progressive strategy's opening of every link is no such pick."""
    chosen: dict[str, int] = {}
    for event in events:
        if isinstance(event, Progress):
            if event.state in (State.SELECTED, State.OPENING) and event.why != Cause.STATION_CLEARS:
                chosen.setdefault(event.pole, event.time_ns)
                if event.why == Cause.NO_BLOCKING_SIGNAL:  # A breaker's time is that of its order.
                    chosen[event.pole] = event.time_ns
            elif event.why == Cause.BLOCKING_SIGNAL:
                del chosen[event.pole]
    return chosen


def _as_published(events: list[Event]) -> bool:
    """Whether the link was the potential one, and CRCC's first verdict was a fault."""
    findings = [(e.element, e.outcome) for e in events if isinstance(e, Finding) and e.element in ("busbar", "crcc")]
    first = next(k for k, (element, _) in enumerate(findings) if element == "crcc")
    return findings[first][1] == "operated" and ("busbar", "started") in findings[:first]
