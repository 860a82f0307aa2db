"""The engine's events as JSON and as text."""

import json
from dataclasses import asdict
from typing import Any

from logic.events import Event, Fault, Finding, Order, Progress, Transient

_MOST_LINES = 20


def first_fault(events: list[Event]) -> Fault:
    """The first that tripped, or else the first that an element operated on, as last known."""
    faults = {event.number: event for event in events if isinstance(event, Fault)}.values()
    return min(faults, key=lambda f: f.trip_ns is None, default=Fault(0, None, ()))


def summarise(events: list[Event], start_ns: int) -> dict[str, Any]:
    def ms(time_ns: int | None) -> float | None:
        return None if time_ns is None else round((time_ns - start_ns) / 1e6, 6)

    fault = first_fault(events)
    return {
        "trip": fault.trip_ns is not None,
        "faulted": list(fault.faulted),
        "operated": list(fault.operated),
        "arrival_ms": ms(fault.arrival_ns),
        "trip_ms": ms(fault.trip_ns),
        "single_ended_km": None if fault.single_ended_km is None else round(fault.single_ended_km, 3),
        "double_ended_km": None if fault.double_ended_km is None else round(fault.double_ended_km, 3),
        "confirmed": fault.confirmed,
        "locations": [asdict(location) for location in fault.locations],
        "resistance_ohm": fault.resistance_ohm,
        "transients": [
            {
                "arrival_ms": ms(event.arrival_ns),
                "km": round(event.km, 3),
                "size_pu": event.size_pu,
                "tower": event.tower,
            }
            for event in events
            if isinstance(event, Transient)
        ],
        "events": [
            {"time_ms": ms(event.time_ns), **describe(event)}
            for event in events
            if isinstance(event, Order | Finding | Progress)
        ],
    }


def describe(event: Order | Finding | Progress) -> dict[str, Any]:
    """One line of the sequence of events."""
    if isinstance(event, Finding):
        return {"element": event.element, "outcome": event.outcome, "why": event.why, "values": event.values}
    if isinstance(event, Progress):
        return {"element": "restart", "outcome": event.state, "why": f"{event.pole} pole: {event.why}", "values": {}}
    values = {} if event.voltage_pu is None else {"voltage_pu": event.voltage_pu}
    why = f"{' and '.join(event.poles)} pole: {event.reason}"
    return {"element": "order", "outcome": event.kind, "poles": list(event.poles), "why": why, "values": values}


def show(result: dict[str, Any], as_json: bool, most: int = _MOST_LINES) -> None:
    if as_json:
        print(json.dumps(result))
        return
    for name, end in result["ends"].items():
        verdict = "TRIP" if end["trip"] else "alarm" if end["operated"] else "no trip"
        print(f"End {name}: {verdict}" + (f", pole {' and '.join(end['faulted'])}" if end["faulted"] else ""))
        if end["trip"] and end["arrival_ms"] is not None:
            print(f"  wave at {end['arrival_ms']:.3f} ms, trip {end['trip_ms'] - end['arrival_ms']:.2f} ms later")
        elif end["arrival_ms"] is not None:
            print(f"  wave at {end['arrival_ms']:.3f} ms")
        for place in end["locations"]:
            print(f"  {_place(place, name, end['confirmed'])}")
        if end["resistance_ohm"] is not None:
            print(f"  fault resistance about {end['resistance_ohm']:.0f} Ω")
        for transient in end["transients"]:
            print(f"  a transient {transient['km']:.3f} km from {name}, at {transient['arrival_ms']:.3f} ms")
        for event in end["events"][:most]:
            print(f"  {event['time_ms']:10.3f} ms  {event['element']:<19}{event['outcome']:<10} {event['why']}")
        if (more := len(end["events"]) - most) > 0:
            print(f"  and {more} more, which --json lists with their values")
    for warning in result["warnings"]:
        print(f"warning: {warning}")


def _place(place: dict[str, Any], end: str, confirmed: bool) -> str:
    how = {
        "double_ended": f"by both ends, {'' if confirmed else 'not '}confirmed by the peer",
        "single_ended": "by its reflections",
        "ringing": "by its ringing",
    }[place["method"]]
    if place["by"] == "impedance":
        how = f"by the impedance from {'both ends' if place['method'] == 'double_ended' else 'this end'}"
    parts = [f"{place['km']:.3f} ± {place['uncertainty_km']:.2f} km from {end}", how]
    parts += [f"nearest tower {place['tower']}"] if place["tower"] else []
    return ", ".join(parts + [f"or {km:.1f} km ({weight:.0%})" for km, weight in place["candidates"][1:]])
