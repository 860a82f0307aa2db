"""What a closed-loop run came to, and what a grid's busbar units did in it, as JSON and as text."""

import json
from itertools import groupby
from typing import Any

from ied.views import show, summarise
from logic.events import Progress
from logic.sequences.grid import State
from testgen.loop.judge import Ending, judge
from testgen.loop.lockstep import ClosedLoop

_OF_BYPASS = State.BYPASSING, State.PAUSED


def show_run(closed: ClosedLoop, as_json: bool) -> None:
    simulation, network = closed.simulation, closed.simulation.network
    plant = [{"time_ms": (c.time_ns - simulation.start_ns) / 1e6} | c._asdict() for c in simulation.changes]
    ends = {name: summarise(own, simulation.start_ns) for name, own in closed.events.items()}
    warnings = [f"{name} suits no line of {network.name}" for name in closed.unused_elements]
    result: dict[str, Any] = {"ends": ends, "plant": plant, "warnings": warnings, "final": judged(closed)}
    if closed.grid:
        show_outcome(result | outcome(closed), as_json)
    else:
        show(result, as_json, most=60)
    if not (as_json or closed.grid):
        print("Plant")
        for change in plant:
            print("  {time_ms:10.3f} ms  {kind} {device} {conductor}: {state}".format_map(change))
    if not as_json:
        show_judged(result["final"])


def judged(loop: ClosedLoop) -> dict[str, Any]:
    endings, wrongs = judge(loop)
    time_ms = round((loop.simulation.now_ns - loop.simulation.start_ns) / 1e6, 3)
    return {"time_ms": time_ms, "endings": endings, "wrongs": [wrong._asdict() for wrong in wrongs]}


def show_judged(final: dict[str, Any]) -> None:
    flaws = ", ".join(dict.fromkeys(wrong["flaw"] for wrong in final["wrongs"]))
    print(f"Orders and final state, at {final['time_ms']:.0f} ms: {flaws or 'right'}")
    for link, ending in final["endings"].items():
        if ending != Ending.IN_SERVICE or len(final["endings"]) == 1:
            print(f"  {link}: {ending}")
    for wrong in final["wrongs"]:
        print("  {flaw} at {terminal}: {why}".format_map(wrong))


def outcome(loop: ClosedLoop) -> dict[str, Any]:
    """Times count from the first event."""
    assert loop.grid
    zero_ns = loop.simulation.first_event_ns
    sources = [(f"bus {name}", own) for name, own in loop.grid.station_events.items()] + list(loop.events.items())
    steps = [
        {"time_ms": round((e.time_ns - zero_ns) / 1e6, 3), "of": name, "pole": e.pole, "state": e.state, "why": e.why}
        for name, events in sources
        for e in events
        if isinstance(e, Progress) and e.time_ns >= zero_ns
    ]
    busbars = {name: unit.status() for name, unit in loop.grid.units.items()}
    return {"sequence": sorted(steps, key=lambda step: step["time_ms"]), "busbars": busbars}


def show_outcome(result: dict[str, Any], as_json: bool) -> None:
    if as_json:
        print(json.dumps(result))
        return
    bypassing: set[str] = set()
    for (time_ms, name, state, why), steps in groupby(
        result["sequence"], lambda step: (step["time_ms"], step["of"], step["state"], step["why"])
    ):
        poles = " ".join(step["pole"] for step in steps)
        if not (state in _OF_BYPASS and name in bypassing):
            print(f"{time_ms:10.2f} ms  {name} {poles}: {state.replace('_', ' ')} ({why})")
        bypassing = bypassing | {name} if state in _OF_BYPASS else bypassing - {name}
    for name, end in result["ends"].items():
        if end["double_ended_km"] is not None:
            print(f"Located {end['double_ended_km']:.3f} km from {name}")
    for warning in result["warnings"]:
        print(f"warning: {warning}")
    left = []
    for bus, busbar in result["busbars"].items():
        for section in busbar["sections"]:
            parts = {f"bus {bus}": section, **section["links"]}
            left += [
                (name, section["poles"], part) for name, part in parts.items() if part["state"] != State.IN_SERVICE
            ]
    print("Not in service at the end:" if left else "All is in service at the end.")
    for name, poles, part in left:
        print(f"  {name} {' '.join(poles)}: {part['state'].replace('_', ' ')}")
