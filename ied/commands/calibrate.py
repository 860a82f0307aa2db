"""`ied calibrate`: the velocity, surge impedance and sensor skew, from an energisation or an event outside the line."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ied.files import InputError

if TYPE_CHECKING:
    from logic.line.model import EndName, Line
    from logic.location.surge import Surge


def calibrate(
    line: Annotated[Path, typer.Argument(metavar="LINE.toml", show_default=False)],
    a: Annotated[Path | None, typer.Option("--a", metavar="RECORD", help="Record of end A.")] = None,
    b: Annotated[Path | None, typer.Option("--b", metavar="RECORD", help="Record of end B.")] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
) -> None:
    """Measure the wave velocity, the surge impedance and the skew of the sensors, on an event outside the line."""
    from contextlib import suppress

    from ied.analyze import play_records
    from logic.events import Fault
    from logic.line.modes import aerial_waves
    from logic.location import calibrate as method
    from logic.location.surge import measure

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
    surges, warnings, unmeasured = {}, list(played.warnings), []
    for name, end in ends.items():
        try:
            surges[name] = measure(played.line, name, end.rate_hz, end.block.values)
        except ValueError as error:
            unmeasured.append(f"end {name}: no surge impedance or skew, since {error}")
    best = min(found, key=lambda each: each.uncertainty, default=None)
    if best is None:
        need = "" if len(ends) == 2 else "; one record alone must hold a steep front and its return"
        warnings.append(f"no wave ran the line at within {method.SEARCH:.0%} of the file's velocity{need}")
        if not surges:
            raise InputError(f"{files}: {warnings[-1]}")
    sections = played.line.sections
    speeds = [round(section.aerial.km_per_ms * best.scale, 3) for section in sections] if best else None
    if as_json:
        velocity = best._asdict() if best else dict.fromkeys(method.Calibration._fields)
        measured = {name: surges[name]._asdict() if name in surges else None for name in ends}
        print(json.dumps({"km_per_ms": speeds, **velocity, "ends": measured, "warnings": warnings}))
        return
    if best and speeds:
        for number, (section, speed) in enumerate(zip(sections, speeds, strict=True)):
            stated = f"{speed:.3f} ± {speed * best.uncertainty:.3f}"
            print(f"sections[{number}]: aerial.km_per_ms = {stated}; the file has {section.aerial.km_per_ms}")
        print("This takes the file's lengths as true. Write the result into the line file of both ends.")
    for name, surge in surges.items():
        print(*_advice(played.line, name, surge), sep="\n")
    print(*unmeasured, *(f"warning: {warning}" for warning in warnings), sep="\n")


def _advice(line: "Line", end: "EndName", surge: "Surge") -> list[str]:
    """What was measured at an end, and what to write where the line file lies outside its uncertainty."""
    number, built = 0 if end == "A" else len(line.sections) - 1, line.end(end)
    ohm, skew_us = line.sections[number].aerial.surge_ohm, built.current_sensor.lag_us - built.voltage_sensor.lag_us
    said = [
        f"end {end}: surge impedance {surge.surge_ohm:.1f} ± {surge.surge_uncertainty_ohm:.1f} Ω; the file has {ohm}"
    ]
    if abs(surge.surge_ohm - ohm) > surge.surge_uncertainty_ohm:
        said.append(f"  In sections[{number}], write aerial.surge_ohm = {surge.surge_ohm:.1f}")
    measured = f"{surge.skew_us:.1f} ± {surge.skew_uncertainty_us:.1f} µs"
    said.append(f"end {end}: the current lags the voltage by {measured}; the file has {skew_us:.1f}")
    if abs(more_us := surge.skew_us - skew_us) > surge.skew_uncertainty_us:
        name = "current_sensor" if more_us > 0 else "voltage_sensor"
        said.append(f"  In [ends.{end}], write {name}.delay_us = {getattr(built, name).delay_us + abs(more_us):.1f}")
    return said
