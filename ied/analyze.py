"""`ied analyze`: records through the relays, and what they did."""

import json
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from ied.files import InputError, explain, read_line, read_toml
from ied.offline import LineRelays, channel_delay_ns
from logic.events import Event, Fault, Finding, Order, Progress
from logic.line.model import EndName
from logic.settings import Settings, derive
from sv_ingest.comtrade import read_comtrade

_ARMS_MS = 15
_MOST_LINES = 20


def analyze_records(line_path: Path, a: Path | None, b: Path | None, settings: Path | None = None) -> dict[str, Any]:
    paths: dict[EndName, Path | None] = {"A": a, "B": b}
    if not (a or b):
        raise InputError("give a record with --a, --b or both")
    line, overrides = read_line(line_path), read_toml(settings) if settings else {}
    records = {end: read_comtrade(path) for end, path in paths.items() if path}
    ends = {}
    for end, record in records.items():
        try:
            ends[end] = record.rate_hz, derive(line, end, record.rate_hz, overrides)
        except ValidationError as error:
            raise InputError(f"{settings or line_path}: {explain(error, Settings)}") from None
        except ValueError as error:
            raise InputError(f"{line_path} with {record.path}: {error}") from None
    blocks = {end: record.block(line.channels) for end, record in records.items()}
    warnings = []
    for end, block in blocks.items():
        if block.valid.sum() < _ARMS_MS * records[end].rate_hz / 1e3:
            raise InputError(f"{records[end].path}: under {_ARMS_MS} ms of good samples, which the relay needs to arm")
    if a and b and max(x.time_ns[0] for x in blocks.values()) > min(x.time_ns[-1] for x in blocks.values()):
        warnings.append("the two records do not overlap in time, so each end decided alone")

    relays = LineRelays(line, ends, channel_delay_ns(line))
    relays.feed(blocks)
    return {"ends": {end: _end(relays.events[end], records[end].start_ns) for end in records}, "warnings": warnings}


def _end(events: list[Event], start_ns: int) -> dict[str, Any]:
    """The first fault that tripped, or else the first that an element operated on."""

    def ms(time_ns: int | None) -> float | None:
        return None if time_ns is None else round((time_ns - start_ns) / 1e6, 6)

    faults = {event.number: event for event in events if isinstance(event, Fault)}.values()
    fault = min(faults, key=lambda f: f.trip_ns is None, default=Fault(0, None, ()))
    return {
        "trip": fault.trip_ns is not None,
        "faulted": list(fault.faulted),
        "operated": list(fault.operated),
        "arrival_ms": ms(fault.arrival_ns),
        "trip_ms": ms(fault.trip_ns),
        "single_ended_km": None,
        "double_ended_km": None if fault.double_ended_km is None else round(fault.double_ended_km, 3),
        "confirmed": fault.confirmed,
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
    return {"element": "order", "outcome": event.kind, "why": why, "values": values}


def show(result: dict[str, Any], as_json: bool) -> None:
    if as_json:
        print(json.dumps(result))
        return
    for name, end in result["ends"].items():
        verdict = "TRIP" if end["trip"] else "alarm" if end["operated"] else "no trip"
        print(f"End {name}: {verdict}" + (f", pole {' and '.join(end['faulted'])}" if end["faulted"] else ""))
        if end["trip"] and end["arrival_ms"] is not None:
            print(f"  wave at {end['arrival_ms']:.3f} ms, trip {end['trip_ms'] - end['arrival_ms']:.2f} ms later")
        if end["double_ended_km"] is not None:
            confirmed = "confirmed" if end["confirmed"] else "not confirmed"
            print(f"  {end['double_ended_km']:.3f} km from {name}, by both ends, {confirmed} by the peer")
        for event in end["events"][:_MOST_LINES]:
            print(f"  {event['time_ms']:10.3f} ms  {event['element']:<13}{event['outcome']:<11}{event['why']}")
        if (more := len(end["events"]) - _MOST_LINES) > 0:
            print(f"  and {more} more, which --json lists with their values")
    for warning in result["warnings"]:
        print(f"warning: {warning}")
