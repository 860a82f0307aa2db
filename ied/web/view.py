"""All that is drawn of one fault, as JSON. Times are in ms from the first wave, and distances in km from A."""

import heapq
from collections.abc import Sequence
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from ied.store.database import nanoseconds, rfc3339
from logic.line.model import EndName, Line
from sv_ingest.block import Block

Json = dict[str, Any]

_FINE_POINTS = 20_000
_COARSE_POINTS = 4_000
_MOST_RAYS = 60
_GENERATIONS = 6


class End(NamedTuple):
    name: EndName
    fault: Json | None
    block: Block | None
    events: list[Json]
    """As the journal gives them."""


def fault_view(line: Line, ends: Sequence[End]) -> Json:
    faults = [(end.name, end.fault) for end in ends if end.fault]
    times = [fault["arrival"] or fault["time"] for _, fault in faults] or [e["time"] for x in ends for e in x.events]
    starts = [int(end.block.time_ns[0]) for end in ends if end.block]
    zero_ns = min(map(nanoseconds, times)) if times else min(starts)
    span_ms = _span_ms(line)

    def ms(stamp: str | None) -> float | None:
        return None if stamp is None else (nanoseconds(stamp) - zero_ns) / 1e6

    lattice = None
    if placed := [(name, fault) for name, fault in faults if fault["locations"] and fault["arrival"]]:
        name, fault = placed[0]
        km = min(max(line.from_a_km(name, fault["locations"][0]["km"]), 0), line.length_km)
        lattice = _lattice(line, km, name, (nanoseconds(fault["arrival"]) - zero_ns) / 1e6, 2 * span_ms)
    return {
        "zero": rfc3339(zero_ns),
        "span_ms": span_ms,
        "line": line.model_dump(
            mode="json", include={"name", "system", "rated_kv", "frequency_hz", "sections", "stretches"}
        )
        | {"length_km": line.length_km, "conductors": line.conductors},
        "ends": [
            {
                "end": name,
                "fault": fault and fault | {"arrival_ms": ms(fault["arrival"]), "trip_ms": ms(fault["trip_time"])},
                "waves": block and waves_of(line, block, zero_ns),
                "events": [event | {"ms": ms(event["time"])} for event in events],
            }
            for name, fault, block, events in ends
        ],
        "lattice": lattice,
    }


def _span_ms(line: Line) -> float:
    return max(2.2 * line.travel_ms, 4)


def waves_of(line: Line, block: Block, zero_ns: int) -> Json:
    """In kV and kA. Every sample near the fault; elsewhere each bucket's extremes, so that no peak is lost."""
    time_ms, count = (block.time_ns - zero_ns) / 1e6, len(block.time_ns)
    first, stop = time_ms.searchsorted([-2, 2 * _span_ms(line)])
    size = -(-2 * count // _COARSE_POINTS)
    starts, waves = np.arange(0, count - size + 1, size), {}
    for name, values in zip(line.channels, block.values.T[: len(line.channels)], strict=True):
        buckets = values[: len(starts) * size].reshape(-1, size)
        fine = np.arange(first, min(stop, first + _FINE_POINTS))
        kept = np.unique(np.concatenate([starts + buckets.argmin(axis=1), starts + buckets.argmax(axis=1), fine]))
        shown = np.round(values[kept] / 1e3, 4).astype(object)
        shown[~block.valid[kept]] = None
        waves[name] = {"ms": np.round(time_ms[kept], 4).tolist(), "values": shown.tolist()}
    return waves


def _lattice(line: Line, fault_km: float, end: EndName, arrival_ms: float, until_ms: float) -> Json:
    """Bewley's diagram of the aerial wave, which reflects at the ends and the fault, and also passes the fault."""
    joints_km = [0.0, *accumulate(section.length_km for section in line.sections)]
    joints_ms = [0.0, *accumulate(section.travel_ms for section in line.sections)]
    places_km = 0.0, fault_km, joints_km[-1]
    from_a_ms = np.interp(places_km, joints_km, joints_ms).tolist()
    began_ms = arrival_ms - abs(from_a_ms[1] - from_a_ms[0 if end == "A" else 2])
    # The earliest generations first, so that a fault beside one end does not use up the rays on that side.
    waiting, seen = [(0, began_ms, 1, 0), (0, began_ms, 1, 2)], set()
    rays: list[Json] = []
    while waiting and len(rays) < _MOST_RAYS:
        generation, start_ms, here, there = heapq.heappop(waiting)
        if (key := (round(start_ms, 6), here, there)) in seen or start_ms > until_ms or generation > _GENERATIONS:
            continue
        seen.add(key)
        low, high = sorted((places_km[here], places_km[there]))
        kms = [low, *(km for km in joints_km if low < km < high), high][:: 1 if here < there else -1]
        times_ms = (start_ms + np.abs(np.interp(kms, joints_km, joints_ms) - from_a_ms[here])).tolist()
        rays.append({"ms": times_ms, "km": kms, "generation": generation})
        for onward in (0, 2) if there == 1 else (1,):
            heapq.heappush(waiting, (generation + 1, times_ms[-1], there, onward))
    return {"km": fault_km, "began_ms": began_ms, "rays": rays}
