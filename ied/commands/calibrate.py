"""`ied calibrate`: the wave velocity, from records of an energisation or of an event outside the line."""

import json
from pathlib import Path
from typing import Annotated

import typer

from ied.files import InputError


def calibrate(
    line: Annotated[Path, typer.Argument(metavar="LINE.toml", show_default=False)],
    a: Annotated[Path | None, typer.Option("--a", metavar="RECORD", help="Record of end A.")] = None,
    b: Annotated[Path | None, typer.Option("--b", metavar="RECORD", help="Record of end B.")] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
) -> None:
    """Measure the wave velocity on an energisation, or on an event outside the line. Two records do best."""
    from contextlib import suppress

    from ied.analyze import play_records
    from logic.events import Fault
    from logic.line.modes import aerial_waves
    from logic.location import calibrate as method

    played, files = play_records(line, a, b), " and ".join(str(path) for path in (a, b) if path)
    ends = played.ends
    if len(ends) == 2 and ends["A"].rate_hz != ends["B"].rate_hz:
        raise InputError(f"{files}: the two records must have one sample rate")
    if any(isinstance(event, Fault) and event.locations for end in ends.values() for event in end.events):
        raise InputError(f"{files}: there is a fault on the line, so no wave ran its whole length unchanged")
    waves = {name: aerial_waves(played.line, name, end.block.values) for name, end in ends.items()}
    found = []
    for source, target in zip(ends, reversed(ends), strict=True):
        later_s = (ends[target].start_ns - ends[source].start_ns) / 1e9
        crossings = 2 if source == target else 1
        with suppress(ValueError):
            args = ends[source].rate_hz, waves[source][1], waves[target][0], later_s, crossings
            found.append(method.calibrate(played.line, *args))
    if not found:
        need = "" if len(ends) == 2 else "; one record alone must hold a steep front and its return"
        raise InputError(f"{files}: no wave ran the line at within {method.SEARCH:.0%} of the file's velocity{need}")
    best = min(found, key=lambda each: each.uncertainty)
    speeds = [round(section.aerial.km_per_ms * best.scale, 3) for section in played.line.sections]
    if as_json:
        print(json.dumps({"km_per_ms": speeds, **best._asdict(), "warnings": played.warnings}))
        return
    for number, (section, speed) in enumerate(zip(played.line.sections, speeds, strict=True)):
        doubt = speed * best.uncertainty
        print(
            f"sections[{number}]: aerial.km_per_ms = {speed:.3f} ± {doubt:.3f}; the file has {section.aerial.km_per_ms}"
        )
    print("This takes the file's lengths as true. Write the result into the line file of both ends.")
    for warning in played.warnings:
        print(f"warning: {warning}")
