"""Runs one case in closed loop, and marks each relay's first trip against the truth."""

from ied.config.elements import Elements
from ied.files import InputError
from logic.events import Event, Fault, Finding, Order
from logic.line.modes import wave_sections
from logic.settings import outside_elements
from testgen.loop.lockstep import ClosedLoop
from testgen.simulator import BusFault, Energisation, Lightning, Simulation, Terminal, Truth
from testgen.simulator.events import Short
from testgen.study.as_built import told
from testgen.study.breakdown import BETWEEN
from testgen.study.clearing import mark_clearing, wait_for_clearing
from testgen.study.figures import ERROR, Row, time_key
from testgen.study.final import mark_final
from testgen.study.grid import mark_grid, wait_for_back_up
from testgen.study.plan import Case, Study, StudyFile


def run_cases(study: Study, numbers: list[int]) -> list[list[Row]]:
    """A row for each terminal of each case."""
    results = []
    for number in numbers:
        try:
            results.append(run_case(study.case(number), study.file, study.elements.kinds)[0])
        except InputError as error:
            raise InputError(f"case {number}: {error}") from None
    return results


def run_case(case: Case, file: StudyFile, elements: Elements) -> tuple[list[Row], ClosedLoop]:
    simulation = Simulation(case.network, case.events, case.unit, case.seed, step_us=file.step_us)
    loop = ClosedLoop(simulation, told(case.conditions, file.settings), case.channel, elements=elements)
    # The event that the case is about: its first fault if it has one, or else the last.
    faults = sorted((each for each in case.events if each.truth(case.network).trip), key=lambda each: each.at_ms)
    event = faults[0] if faults else max(case.events, key=lambda each: each.at_ms)
    closing = next((each for each in case.events if isinstance(each, Energisation)), None)
    if faults and closing and closing.at_ms > event.at_ms:  # A fault on a dead line begins when that is energised.
        event = event.model_copy(update={"at_ms": closing.at_ms})
    truth, terminals = event.truth(case.network), case.network.terminals
    truths = (each.truth(case.network) for each in case.events)
    truth = truth._replace(trip=tuple({name for each in truths if each.link == truth.link for name in each.trip}))
    begun_ms = max(each.at_ms + (each.span_ms if isinstance(each, Short | Lightning) else 0) for each in case.events)
    (loop.watch if file.watch == "sequence" else loop.run)(begun_ms + file.after_ms)
    if loop.grid and truth.trip:
        wait_for_back_up(loop, truth.link, truth.trip)
    marked = {name: list(own) for name, own in loop.events.items()}
    final: dict[str, Row] = {name: {} for name in marked}
    if file.watch == "sequence":
        loop.run_until_settled()
        inside = truth.trip and any(terminal.link == truth.link for terminal in terminals)
        if inside:
            wait_for_clearing(loop, event)
        final = mark_final(loop, getattr(event, "lasting", None) if inside else None)
        final = {name: row | mark_clearing(loop, name, event) for name, row in final.items()}
        # What an element finds after a restart says nothing of the first trip. With no fault, all of it counts.
        marked = marked if inside else loop.events

    common = {"case": case.number, "plant": case.plant, "event": case.name, "at_ms": event.at_ms}
    common |= {"ohm": getattr(event, "ohm", None) if truth.trip else None}
    common |= {"load_pu": case.load_pu, "noise_pu": case.unit.noise_pu, "channel": case.channel.state}
    common |= {"conditions": BETWEEN.join(case.conditions)}
    common |= {"drawn": BETWEEN.join(f"{name} {values}" for name, values in case.conditions.items() if values)}
    began_ns = simulation.start_ns + round(event.at_ms * 1e6)
    # In a grid, the links of a faulted busbar must open. The judge looks into that.
    on_busbar = {t.link for t in terminals if loop.grid and isinstance(event, BusFault) and t.bay.bus == event.bus}
    rows = []
    for terminal in terminals:
        name, outside = terminal.name, [kind.name for kind in outside_elements(loop.settings[terminal.name])]
        row = _mark(terminal, truth, marked[name], began_ns, bool(loop.grid), outside)
        row["second_pole_ms"] = None
        if row["should_trip"] and len(faults) > 1:
            row["second_pole_ms"] = _second_pole_ms(loop, name, faults[1].truth(case.network), faults[1].at_ms)
        if faults and closing and closing.second_ms is None and terminal.end != closing.end:
            row |= {"verdict": "right"}  # Its breaker is open.
        elif faults and closing and set(row["should_trip"]) <= set(row["tripped"]):
            row |= {"verdict": "right"}  # All three poles may open.
        if terminal.link in on_busbar and row["verdict"] == "false trip":
            row |= {"verdict": "right", "operate_ms": None}
        rows.append(common | row | _mark_outside(row, loop.events[name], outside) | final[name])
    return rows, loop


def _second_pole_ms(loop: ClosedLoop, terminal: str, second: Truth, at_ms: float) -> float | None:
    """From the second fault of a case to the order that trips it."""
    trips = (e for e in loop.events[terminal] if isinstance(e, Order) and e.kind == "trip")
    trip_ns = next((order.time_ns for order in trips if second.trip[-1] in order.poles), None)
    return None if trip_ns is None else round((trip_ns - loop.simulation.start_ns) / 1e6 - at_ms, 4)


def _mark_outside(row: Row, events: list[Event], outside: list[str]) -> Row:
    """An element from outside has its column even if it never operates. Its errors are not the relay's misses."""
    failed = (e for e in events if isinstance(e, Finding) and e.outcome == "failed" and e.element in outside)
    errors = {f"{name}{ERROR}": None for name in outside} | {f"{e.element}{ERROR}": e.why for e in failed}
    return {time_key(name): row.get(time_key(name)) for name in outside} | errors


def _trips(events: list[Event]) -> list[Fault]:
    """The faults that tripped, as last known."""
    return [fault for fault in {e.number: e for e in events if isinstance(e, Fault)}.values() if fault.trip_ns]


def _mark_places(fault: Fault, km: float | None) -> Row:
    """What each method stated, and the error of the nearest place that it listed."""
    row: Row = {f"{ends}_ended_{key}_m": None for ends in ("double", "single") for key in ("uncertainty", "nearest")}
    for place in fault.locations:
        method = "double_ended" if place.method == "double_ended" else "single_ended"
        row[f"{method}_uncertainty_m"] = round(place.uncertainty_km * 1e3, 1)
        if km is not None:
            listed = (each for each, _ in ((place.km, 1.0), *place.candidates))
            row[f"{method}_nearest_m"] = round(min(abs(each - km) for each in listed) * 1e3, 1)
    return row


def _mark(
    terminal: Terminal, truth: Truth, events: list[Event], began_ns: int, in_grid: bool, outside: list[str]
) -> Row:
    on_link, line = truth.link == terminal.link and truth.km is not None, terminal.line
    km = (truth.km if terminal.end == "A" else line.length_km - (truth.km or 0)) if on_link else None
    left_km, travel_ms = km or 0.0, 0.0
    for section in wave_sections(line, terminal.end):
        travel_ms += min(left_km, section.length_km) / section.aerial.km_per_ms
        left_km = max(0.0, left_km - section.length_km)

    def after_ms(time_ns: int) -> float:
        return round((time_ns - began_ns) / 1e6 - travel_ms, 4)

    should = "".join(sorted(truth.trip)) if on_link else ""
    trips = _trips(events)
    tripped = "".join(sorted({pole for fault in trips for pole in fault.faulted}))
    row: Row = {"terminal": terminal.name, "km": km, "should_trip": should, "tripped": tripped, "verdict": None}
    row["operate_ms"] = after_ms(trips[0].trip_ns) if trips and trips[0].trip_ns else None
    row["tripped_by"] = trips[0].operated[0] if trips else None
    fault = trips[0] if trips else Fault(0, None, ())
    for method, found_km in (("double_ended", fault.double_ended_km), ("single_ended", fault.single_ended_km)):
        row[f"{method}_error_m"] = None if found_km is None or km is None else round((found_km - km) * 1e3, 1)
    row["uncertainty_km"] = round(fault.locations[0].uncertainty_km, 3) if fault.locations else None
    row |= _mark_places(fault, km)
    row["estimated_ohm"] = fault.resistance_ohm
    built_in = [e for e in events if isinstance(e, Finding) and e.element not in outside]
    places = (e.values for e in built_in if e.element == "correlation")
    found_km = next((values["distance_km"] for values in places if "distance_km" in values), None)
    row["correlation_error_m"] = None if found_km is None or km is None else round((found_km - km) * 1e3, 1)
    estimates = (e.values for e in built_in if "second_ohm" in e.values)
    estimate = next(estimates, {})
    for name in ("distance_km", "first_ohm", "second_ohm") if line.system == "ac" else ():
        row[f"thomas_{name}"] = round(estimate[name], 1) if estimate else None
    ratios = (e.values["ratio"] for e in built_in if "ratio" in e.values)
    row["wavelet_ratio"] = next((round(ratio, 5) for ratio in ratios), None)
    for finding in events:
        if isinstance(finding, Finding) and finding.outcome == "operated" and finding.element != "guard":
            row.setdefault(f"{finding.element}_ms", after_ms(finding.time_ns))
        elif isinstance(finding, Finding) and finding.outcome == "failed" and finding.element not in outside:
            row["verdict"] = f"{finding.element} failed: {finding.why}"
    if in_grid:
        mark_grid(row, line, events, after_ms)
    should, tripped = row["should_trip"], row["tripped"]
    verdict = "right" if tripped == should else "false trip" if not should else "wrong poles" if tripped else "miss"
    return row | {"verdict": row["verdict"] or verdict}
