"""`ied locate`: a distance from the records of one end or both, and the line's length alone."""

import json
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

import typer

from ied.files import InputError

if TYPE_CHECKING:
    from collections.abc import Sequence

    from logic.location.onset import Floats, Onset
    from sv_ingest.records.record import Record

OVERHEAD_KM_PER_MS = 298.0
_SLACK = 0.005
"""Of the length: what an error of 1 % in the velocity does to a fault at an end."""
_OVERHEAD_OHM, _CABLE_OHM, _FASTEST_CABLE_KM_PER_MS = 270, 30, 220
"""Usual surge impedances. One that is a third out leaves a seventh of the outgoing wave in the incident."""


class Front(NamedTuple):
    record: "Record"
    onset: "Onset"


def locate(
    length_km: Annotated[float, typer.Option(help="Of the line.", show_default=False)],
    a: Annotated[Path | None, typer.Option("--a", metavar="RECORD", help="Record of end A.")] = None,
    b: Annotated[Path | None, typer.Option("--b", metavar="RECORD", help="Record of end B.")] = None,
    km_per_ms: Annotated[float, typer.Option(help="Of the wave. Cables have 150 to 200.")] = OVERHEAD_KM_PER_MS,
    channel: Annotated[
        list[str] | None, typer.Option(metavar="[END:]NAME", help="Use only these channels, by name or #number.")
    ] = None,
    plot: Annotated[Path | None, typer.Option(metavar="FILE.html", help="Write a page that shows the fronts.")] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
) -> None:
    """Locate a fault by the waves at one end or both, with no line file. Takes a locator's raw channels too."""
    result = locate_records(a, b, length_km, km_per_ms, channel or (), plot)
    if as_json:
        print(json.dumps(result))
        return
    if (km := result["distance_km"]) is None:
        print("No place was found")
    else:
        print(f"{km:.2f} km from A, {length_km - km:.2f} km from B, at {km_per_ms:g} km/ms")
    for candidate in result.get("candidates", ()):
        print(f"  candidate: {candidate['distance_km']:.2f} km from A ({candidate['weight']:.0%})")
    for end, arrival_ms in result["arrival_ms"].items():
        print(f"  the front is {arrival_ms:.4f} ms into the record of {end}")
    for warning in result["warnings"]:
        print(f"warning: {warning}")


def locate_records(
    a: Path | None,
    b: Path | None,
    length_km: float,
    km_per_ms: float = OVERHEAD_KM_PER_MS,
    channels: "Sequence[str]" = (),
    plot: Path | None = None,
) -> dict[str, Any]:
    if not 0.1 <= length_km <= 10_000:
        raise InputError(f"--length-km must be from 0.1 to 10000, not {length_km:g}")
    if not 30 <= km_per_ms <= 300:
        raise InputError(f"--km-per-ms must be from 30 to 300, not {km_per_ms:g}")
    if plot and plot.suffix.lower() not in (".html", ".htm"):
        raise InputError(f"{plot}: the plot is a web page, so name it FILE.html")
    if not (a or b):
        raise InputError("give a record with --a, --b or both")
    fronts = {end: _front(path, end, channels) for end, path in (("A", a), ("B", b)) if path}
    result = (_by_both_ends if a and b else _by_one_end)(fronts, length_km, km_per_ms, plot)
    notes = [f"{record.path}: {note}" for record, _ in fronts.values() for note in record.notes]
    return result | {"warnings": notes + result["warnings"]}


def _by_one_end(fronts: dict[str, Front], length_km: float, km_per_ms: float, plot: Path | None) -> dict[str, Any]:
    from logic.location.repeats import blind_s, find_echoes, places

    ((end, (record, onset)),) = fronts.items()
    round_trip_s = 2e-3 * length_km / km_per_ms
    incident, outgoing = _waves(record, _OVERHEAD_OHM if km_per_ms > _FASTEST_CABLE_KM_PER_MS else _CABLE_OHM)
    echoes = find_echoes(incident, outgoing, record.rate_hz, onset, round_trip_s)
    found = places(echoes, round_trip_s, signed=outgoing is not None)
    candidates = [
        {"distance_km": round(length_km * (share if end == "A" else 1 - share), 3), "weight": round(weight, 3)}
        for share, weight in found
    ]
    km = candidates[0]["distance_km"] if candidates else None
    blind_km, seen_km = 500 * km_per_ms * blind_s(onset), 500 * km_per_ms * (record.span_s - onset.first_s)
    warnings = [
        "one end cannot be sure which echo is the fault's, nor that the event was on the line, so any candidate may "
        "be right; the other end's record, or `ied analyze` with a line file, settles it"
        if candidates
        else f"no echo stands out after the first front; within {blind_km:.1f} km of an end none can"
    ]
    if seen_km < length_km / 2:
        warnings.append(f"the record is too short to show the echo of a fault over {seen_km:.0f} km from both ends")
    if plot:
        from ied.commands.locate_plot import write_plot

        write_plot(plot, {end: (record, onset.first_s)}, km, [echo.after_s for echo in echoes])
    arrival_ms = {end: round(1e3 * onset.first_s, 6)}
    return {"distance_km": km, "candidates": candidates, "arrival_ms": arrival_ms, "warnings": warnings}


def _waves(record: "Record", surge_ohm: float) -> tuple[list["Floats"], list["Floats"] | None]:
    """The incident and outgoing aerial waves, if it has a line's voltages and currents. Else its own channels."""
    from logic.line.model import AC_CHANNELS, DC_CHANNELS
    from sv_ingest.records.record import RecordError

    for quantities in (DC_CHANNELS, AC_CHANNELS):
        with suppress(RecordError):
            both = [channel.values for channel in record.select(quantities).channels]
            u, i = ([x - sum(own) / len(own) for x in own] for own in (both[: len(both) // 2], both[len(both) // 2 :]))
            pairs = list(zip(u, i, strict=True))
            return [x - surge_ohm * y for x, y in pairs], [x + surge_ohm * y for x, y in pairs]
    return [channel.measured() for channel in record.channels], None


def _by_both_ends(fronts: dict[str, Front], length_km: float, km_per_ms: float, plot: Path | None) -> dict[str, Any]:
    from ied.offline.clocks import MAX_APART_S, corrected

    (record_a, onset_a), (record_b, onset_b) = fronts.values()
    a, b, warnings = record_a.path, record_b.path, []
    starts_ns = record_a.start_ns - record_b.start_ns
    seconds = round(starts_ns / 1e9 + onset_a.first_s - onset_b.first_s)
    if abs(seconds) > MAX_APART_S:
        raise InputError(f"{a} and {b}: start {abs(seconds) / 86_400:.1f} days apart, so they are not of one event")
    if seconds:
        warnings.append(corrected(seconds))

    def distance_km(a_s: float, b_s: float) -> float:
        return (length_km + km_per_ms * ((starts_ns - seconds * 10**9) / 1e6 + 1e3 * (a_s - b_s))) / 2

    blur_km = 1e3 * km_per_ms * max(onset_a.blur_s, onset_b.blur_s) / 2
    reach_km = length_km / 2 + _SLACK * length_km + blur_km
    used_s = onset_a.first_s, onset_b.first_s
    km, by_largest_km = distance_km(*used_s), distance_km(onset_a.largest_s, onset_b.largest_s)
    if small := " and ".join(end for end, (_, onset) in fronts.items() if onset.first_s != onset.largest_s):
        largest_fits = abs(by_largest_km - length_km / 2) <= reach_km
        if abs(km - length_km / 2) > reach_km and largest_fits:
            km, used_s = by_largest_km, (onset_a.largest_s, onset_b.largest_s)
            warnings.append(f"a small earlier front at {small} fits no place on the line, and was passed over")
        else:
            instead = f"; the larger would give {by_largest_km:.1f} km" * largest_fits
            warnings.append(f"at {small} a small front comes before a larger one, and the first was used{instead}")
    if plot:  # Before any refusal, which the plot helps to understand.
        from ied.commands.locate_plot import write_plot

        write_plot(plot, {end: (fronts[end].record, at_s) for end, at_s in zip("AB", used_s, strict=True)}, km)
    if abs(km - length_km / 2) > reach_km:
        raise InputError(
            f"{a} and {b}: the fronts are {abs(2 * km - length_km) / km_per_ms:.4f} ms apart, but a wave crosses "
            f"{length_km:g} km in {length_km / km_per_ms:.4f} ms, so the distance cannot be on the line; "
            "check the length, the velocity, the clocks, and that both records are of one event"
        )
    if min(km, length_km - km) < reach_km - length_km / 2:
        warnings.append(f"this is at end {'A' if 2 * km < length_km else 'B'}, so the event may lie beyond the line")
    if blur_km > 5:
        warnings.append(f"noise or a low sample rate blurs the fronts, so this may be {blur_km:.0f} km out")
    return {
        "distance_km": round(min(max(km, 0.0), length_km), 3),
        "arrival_ms": {end: round(1e3 * at_s, 6) for end, at_s in zip("AB", used_s, strict=True)},
        "warnings": warnings,
    }


def _front(path: Path, end: str, wanted: "Sequence[str]") -> Front:
    from dataclasses import replace

    from logic.location.onset import MIN_SAMPLES, find_onset
    from sv_ingest.formats import read_record
    from sv_ingest.records.matching import find

    record = read_record(path)
    if names := [name.removeprefix(f"{end}:") for name in wanted if name[:2] not in {"A:", "B:"} - {f"{end}:"}]:
        try:
            record = replace(record, channels=tuple(record.channels[find(record.channels, name)] for name in names))
        except ValueError as error:
            raise InputError(f"{path}: --channel: {error}") from None
    record = record.evened()
    if record.samples < MIN_SAMPLES:
        raise InputError(f"{path}: has {record.samples} samples, and timing a front takes {MIN_SAMPLES}")
    if not (onset := find_onset([channel.measured() for channel in record.channels], record.rate_hz)):
        raise InputError(f"{path}: no front stands out from the noise in any channel, after a quiet start")
    return Front(record, onset)
