"""Marks a grid's terminals by what their busbar units ordered, which may differ from what their relays found."""

from typing import Any

from logic.busbar.tables import Cause, State
from logic.events import Event, Fault, Finding, Progress
from testgen.loop.lockstep import ClosedLoop


def mark_grid(rows: list[dict[str, Any]], loop: ClosedLoop) -> list[dict[str, Any]]:
    """`rows` are the relays' own. Their trips stay in `relays_alone_ms`, and CRCC counts only on the potential link."""
    for row, terminal in zip(rows, loop.simulation.network.terminals, strict=True):
        events = loop.events[terminal.name]
        if row["should_trip"] and terminal.line.system == "vsc-monopole":
            row["should_trip"] = "+-"
        chosen = _chosen(events)
        should, tripped = row["should_trip"], "".join(sorted(chosen))
        if row["operate_ms"] is not None:
            row["relays_alone_ms"] = row["operate_ms"]
        if "crcc_ms" in row and not _potential(events):
            del row["crcc_ms"]
        if not chosen:
            row["operate_ms"] = row["tripped_by"] = None
        else:
            relay_ns = next((e.trip_ns for e in events if isinstance(e, Fault) and e.trip_ns), None)
            began_ns = loop.simulation.start_ns + row["at_ms"] * 1e6
            wave_ns = relay_ns - row["operate_ms"] * 1e6 if relay_ns else began_ns
            row["operate_ms"] = round((min(chosen.values()) - wave_ns) / 1e6, 4)
        if "failed" not in row["verdict"]:
            row["verdict"] = (
                "right" if tripped == should else "false trip" if not should else "wrong poles" if tripped else "miss"
            )
        row["tripped"] = tripped
    return rows


def _chosen(events: list[Event]) -> dict[str, int]:
    """When each pole was first picked to open. The progressive strategy's opening of every link is no such pick."""
    chosen: dict[str, int] = {}
    for event in events:
        if isinstance(event, Progress):
            if event.state in (State.SELECTED, State.OPENING) and event.why != Cause.STATION_CLEARS:
                chosen.setdefault(event.pole, event.time_ns)
            elif event.why == Cause.ACQUITTED:
                del chosen[event.pole]
    return chosen


def _potential(events: list[Event]) -> bool:
    """Whether the link had been picked by the time that CRCC operated."""
    wanted = ("busbar", "started"), ("crcc", "operated")
    return next(e for e in events if isinstance(e, Finding) and (e.element, e.outcome) in wanted).element == "busbar"
