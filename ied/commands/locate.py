"""`ied locate`: a distance from the records of both ends and the line's length alone."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

import typer

from ied.files import InputError

if TYPE_CHECKING:
    from collections.abc import Sequence

    from logic.location.onset import Onset
    from sv_ingest.records.record import Record

OVERHEAD_KM_PER_MS = 298.0
MAX_APART_S = 26 * 3600
"""The time zones span this much."""
_SLACK = 0.005
"""Of the length: what an error of 1 % in the velocity does to a fault at an end."""


class Front(NamedTuple):
    record: "Record"
    onset: "Onset"


def locate(
    a: Annotated[Path, typer.Option("--a", metavar="RECORD", help="Record of end A.", show_default=False)],
    b: Annotated[Path, typer.Option("--b", metavar="RECORD", help="Record of end B.", show_default=False)],
    length_km: Annotated[float, typer.Option(help="Of the line.", show_default=False)],
    km_per_ms: Annotated[float, typer.Option(help="Of the wave. Cables have 150 to 200.")] = OVERHEAD_KM_PER_MS,
    channel: Annotated[
        list[str] | None, typer.Option(metavar="[END:]NAME", help="Use only these channels, by name or #number.")
    ] = None,
    plot: Annotated[Path | None, typer.Option(metavar="FILE.html", help="Write a page that shows the fronts.")] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
) -> None:
    """Locate a fault from the first wave at each end, with no line file. Takes a locator's raw channels too."""
    result = locate_records(a, b, length_km, km_per_ms, channel or (), plot)
    if as_json:
        print(json.dumps(result))
        return
    km = result["distance_km"]
    print(f"{km:.2f} km from A, {length_km - km:.2f} km from B, at {km_per_ms:g} km/ms")
    for end, arrival_ms in result["arrival_ms"].items():
        print(f"  the front is {arrival_ms:.4f} ms into the record of {end}")
    for warning in result["warnings"]:
        print(f"warning: {warning}")


def locate_records(
    a: Path,
    b: Path,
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
    fronts = {"A": _front(a, "A", channels), "B": _front(b, "B", channels)}
    (record_a, onset_a), (record_b, onset_b) = fronts.values()
    warnings = [f"{record.path}: {note}" for record, _ in fronts.values() for note in record.notes]

    starts_ns = record_a.start_ns - record_b.start_ns
    seconds = round(starts_ns / 1e9 + onset_a.first_s - onset_b.first_s)
    if abs(seconds) > MAX_APART_S:
        raise InputError(f"{a} and {b}: start {abs(seconds) / 86_400:.1f} days apart, so they are not of one event")
    if seconds:
        ahead, behind = "AB" if seconds > 0 else "BA"
        warnings.append(f"the clock of {ahead} is {abs(seconds)} s ahead of that of {behind}, which was corrected")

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
