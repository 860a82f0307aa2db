"""The `simulate` command: one event on a line or a network, written as COMTRADE records and a plot."""

import math
import re
from collections.abc import Iterable, Sequence
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, TypeVar

import typer
from pydantic import BaseModel, ValidationError

from ied.files import InputError, explain

if TYPE_CHECKING:
    from testgen.simulator import Event, MergingUnit, Network

Model = TypeVar("Model", bound=BaseModel)

MAX_SECONDS = 120


class Kind(StrEnum):
    FAULT = "fault"
    BUS_FAULT = "bus-fault"
    LIGHTNING = "lightning"
    COMMUTATION_FAILURE = "commutation-failure"
    AC_SAG = "ac-sag"
    FILTER_SWITCHING = "filter-switching"
    POWER_RAMP = "power-ramp"
    START_UP = "start-up"
    ENERGISATION = "energisation"
    POWER_SWING = "power-swing"
    POLE_OUTAGE = "pole-outage"
    NONE = "none"


class StrategyName(StrEnum):
    AC_BREAKER = "ac-breaker"
    FULL_BRIDGE = "full-bridge"
    DC_BREAKER = "dc-breaker"


_OPTION_OF = {"km": "fault-km", "conductor": "conductors", "pole": "conductors", "lasting": "passing"}
_OPTION_OF |= {"kv": "induced-kv", "sensors": "sensor", "extra_ms": "channel-extra-ms"}


def _event(text: str, *names: str) -> Any:
    return typer.Option(*names, help=text, rich_help_panel="Event", show_default=False)


def _plant(text: str, *names: str) -> Any:
    return typer.Option(*names, help=text, rich_help_panel="Plant for a line file", show_default=False)


def _unit(text: str) -> Any:
    return typer.Option(help=text, rich_help_panel="Merging unit", show_default=False)


def simulate(
    file: Annotated[Path, typer.Argument(help="A line file or a network file.")],
    out: Annotated[Path, typer.Option(help="The folder for the records and plot.html.")],
    event: Annotated[Kind | None, _event("A fault, unless given.")] = None,
    events: Annotated[Path | None, _event("A TOML file of events, in place of these options.")] = None,
    fault_km: Annotated[float | None, _event("Where the fault or the stroke is, from end A.")] = None,
    conductors: Annotated[str | None, _event("Such as +, +- or ab.")] = None,
    ohm: Annotated[float | None, _event("From each conductor to earth, or between each pair.")] = None,
    earthed: Annotated[bool | None, _event("Earth a fault on several conductors.", "--earthed")] = None,
    passing: Annotated[bool | None, _event("The arc goes out once nothing feeds it.", "--passing")] = None,
    onset_ms: Annotated[float | None, _event("The resistance falls from 20 kΩ to --ohm in this time.")] = None,
    second_pole_ms: Annotated[float | None, _event("The fault spreads to the other pole after this time.")] = None,
    circuit: Annotated[int | None, _event("2 is the other circuit, or the other bipole, on the towers.")] = None,
    link: Annotated[str | None, _event("Which link of a network.")] = None,
    bus: Annotated[str | None, _event("Which bus: A or B for a line file.")] = None,
    terminal: Annotated[str | None, _event("Whose filter is switched.")] = None,
    peak_ka: Annotated[float | None, _event("Of the stroke: -8 by default.")] = None,
    tail_us: Annotated[float | None, _event("Of the stroke: 50 by default.")] = None,
    strokes: Annotated[int | None, _event("How many follow one another.")] = None,
    interval_ms: Annotated[float | None, _event("Between the strokes: 40 by default.")] = None,
    corona_pu: Annotated[float | None, _event("The voltage above which the stroke's surge is in corona.")] = None,
    flashover: Annotated[bool | None, _event("The stroke starts an arc.", "--flashover")] = None,
    retained_pu: Annotated[float | None, _event("The AC voltage during a sag.")] = None,
    to_pu: Annotated[float | None, _event("The current at the end of a ramp.")] = None,
    duration_ms: Annotated[float | None, _event("Of a sag, a commutation failure, a ramp or a swing.")] = None,
    at_ms: Annotated[float | None, _event("When. Whole cycles go before it, up to 20 ms, or 60 ms on AC.")] = None,
    after_ms: Annotated[float | None, typer.Option(help="How long to record after the last event.")] = None,
    load_pu: Annotated[float | None, _plant("From A to B, or negative: 1 by default.")] = None,
    filters: Annotated[str | None, _plant("naidoo, shu or none.")] = None,
    poles: Annotated[str | None, _plant("Those in service: + or - alone leaves one out.")] = None,
    metallic_return: Annotated[bool | None, _plant("Through the idle pole's conductor.", "--metallic-return")] = None,
    reversed_polarity: Annotated[bool | None, _plant("The conductor + is negative.", "--reversed-polarity")] = None,
    voltage_pu: Annotated[float | None, _plant("At the sending end: 1 by default.")] = None,
    induced_kv: Annotated[float | None, _plant("What a parallel AC line induces, at the middle.")] = None,
    bridge: Annotated[str | None, _plant("half-bridge or full-bridge.")] = None,
    rate_hz: Annotated[int | None, _unit("96000 by default.")] = None,
    bandwidth_hz: Annotated[float | None, _unit("0.3 of the rate by default.")] = None,
    noise_pu: Annotated[float | None, _unit("0.001 by default.")] = None,
    gain_error: Annotated[float | None, _unit("0.002 by default.")] = None,
    bits: Annotated[int | None, _unit("16 by default.")] = None,
    clock_offset_us: Annotated[list[str] | None, _unit("TERMINAL=MICROSECONDS, for a clock that is ahead.")] = None,
    sensor: Annotated[list[str] | None, _unit("An unstated error, such as B.voltage.delay_us=50.")] = None,
    seed: Annotated[int, typer.Option(min=0, help="For the noise and the gain errors.")] = 0,
) -> None:
    """Simulate an event, and write a COMTRADE record of each terminal and a plot."""
    from testgen import simulator
    from testgen.simulator.scenario import read_scenario

    fields = given(km=fault_km, conductors=conductors, ohm=ohm, earthed=earthed, lasting=False if passing else None)
    fields |= given(link=link, bus=bus, terminal=terminal, peak_ka=peak_ka, flashover=flashover, at_ms=at_ms)
    fields |= given(retained_pu=retained_pu, to_pu=to_pu, duration_ms=duration_ms)
    fields |= given(onset_ms=onset_ms, circuit=circuit, tail_us=tail_us, corona_pu=corona_pu)
    fields |= given(strokes=strokes, interval_ms=interval_ms)
    if events and (event or fields or second_pole_ms is not None):
        raise InputError(f"{events}: --events takes the place of the other options of an event")
    scenario, plant = read_scenario(events)
    plant |= given(load_pu=load_pu, filters=filters, poles=poles, bridge=bridge, voltage_pu=voltage_pu)
    plant |= given(metallic_return=metallic_return, reversed_polarity=reversed_polarity)
    if induced_kv is not None:
        middle_km = simulator.read_network(file).links[0].line.length_km / 2
        plant["induced"] = from_options(simulator.Induced, {"km": middle_km, "kv": induced_kv})
    network = simulator.read_network(file, **plant)
    chain = given(rate_hz=rate_hz, bandwidth_hz=bandwidth_hz, noise_pu=noise_pu, gain_error=gain_error, bits=bits)
    chain |= given(clock_offset_us=_offsets(clock_offset_us or ()) or None, sensors=_sensors(sensor or ()) or None)
    unit = from_options(simulator.MergingUnit, dict(scenario.merging_unit) | chain)
    happenings = scenario.events or events_from_options(event or Kind.FAULT, fields, network)
    if second_pole_ms is not None:
        happenings += (_second_pole(happenings, second_pole_ms),)
    try:
        _record(network, happenings, unit, seed, after_ms, out)
    except InputError as error:
        raise InputError(f"{events or file}: {error if events else str(error).removeprefix('events[0]: ')}") from None
    except OSError as error:
        raise InputError(f"{error.filename or out}: {error.strerror}") from None


def given(**options: Any) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value is not None}


def _option(field: object) -> str:
    return "--" + _OPTION_OF.get(str(field), str(field)).replace("_", "-")


def from_options(model: type[Model], fields: dict[str, Any]) -> Model:
    try:
        return model.model_validate(fields)
    except ValidationError as error:
        raise InputError(re.sub(r"^(\w+)\S*(?=: )", lambda field: _option(field[1]), explain(error, model))) from None


def _offsets(pairs: Iterable[str]) -> dict[str, str]:
    if wrong := [pair for pair in pairs if "=" not in pair]:
        raise InputError(f"--clock-offset-us: write the terminal and the offset, as in B=1.5, not {wrong[0]!r}")
    return {terminal: offset for terminal, _, offset in (pair.rpartition("=") for pair in pairs)}


def _sensors(pairs: Iterable[str]) -> dict[str, dict[str, dict[str, str]]]:
    errors: dict[str, dict[str, dict[str, Any]]] = {}
    for pair in pairs:
        if not (parts := re.fullmatch(r"(.+)\.(voltage|current)\.(?:(core|cvt)\.)?(\w+)(?<!core)(?<!cvt)=(.+)", pair)):
            raise InputError(
                f"--sensor: write it as in B.voltage.delay_us=50 or A.current.core.knee_pu=20, not {pair!r}"
            )
        own = errors.setdefault(parts[1], {}).setdefault(parts[2], {})
        (own.setdefault(parts[3], {}) if parts[3] else own)[parts[4]] = parts[5]
    return errors


def _second_pole(events: "Sequence[Event]", after_ms: float) -> "Event":
    first = events[0] if events else None
    if not (
        first and first.kind == "fault" and first.conductors in (("+",), ("-",)) and 0 <= after_ms <= MAX_SECONDS * 1e3
    ):
        raise InputError(f"--second-pole-ms takes a fault on one pole of a DC line, and a time of 0 to {MAX_SECONDS} s")
    other = ("-",) if first.conductors == ("+",) else ("+",)
    return first.model_copy(update={"at_ms": first.at_ms + after_ms, "conductors": other})


def events_from_options(kind: Kind, fields: dict[str, Any], network: "Network") -> "tuple[Event, ...]":
    from testgen.simulator.events import KINDS

    model = KINDS.get(kind)
    known = model.model_fields if model else {}
    if "conductors" not in fields and kind in (Kind.FAULT, Kind.BUS_FAULT, Kind.LIGHTNING):
        fields["conductors"] = "a" if network.links[0].line.system == "ac" else "+"
    for single in {"conductor", "pole"} & set(known) if "conductors" in fields else ():
        fields[single] = fields.pop("conductors")
    if stray := [name for name in fields if name not in known]:
        raise InputError(f"{_option(stray[0])} does not apply to --event {kind}")
    # Between samples, as real events are.
    return (from_options(model, {"at_ms": 20.055} | fields),) if model else ()


def _record(
    network: "Network", events: "Sequence[Event]", unit: "MergingUnit", seed: int, after_ms: float | None, out: Path
) -> None:
    from sv_ingest.records.comtrade_writer import write_comtrade
    from testgen.simulator import Simulation
    from testgen.simulator.plot import page

    lines = [link.line for link in network.links]
    # A relay needs this long to arm. Whole cycles leave the angle of inception as it was asked for.
    lead_ms, cycle_ms = 60 if any(line.system == "ac" for line in lines) else 20, 1e3 / lines[0].frequency_hz
    first_ms = min((event.at_ms for event in events), default=lead_ms)
    shift_ms = max(math.ceil((lead_ms - first_ms) / cycle_ms), 0) * cycle_ms
    events = [event.model_copy(update={"at_ms": event.at_ms + shift_ms}) for event in events]
    # The first wave, a round trip, and the relays' messages over a channel that is slower than the line.
    usual_ms = 30 + 5 * max(line.travel_ms for line in lines)
    ends_ms = [event.at_ms + (usual_ms + event.span_ms if after_ms is None else after_ms) for event in events]
    length_ms = max(ends_ms, default=lead_ms + (usual_ms if after_ms is None else after_ms))
    if not (after_ms is None or after_ms > 0) or length_ms > MAX_SECONDS * 1e3:
        raise InputError(f"--after-ms must be above 0, and the record no longer than {MAX_SECONDS} s")

    simulation = Simulation(network, events, unit, seed)
    blocks = simulation.advance(math.ceil(length_ms * unit.rate_hz / 1e3))
    trigger_ns = simulation.start_ns + round((first_ms + shift_ms) * 1e6)
    out.mkdir(parents=True, exist_ok=True)
    for (name, line, *_), stem in zip(network.terminals, file_names(blocks), strict=True):
        write_comtrade(
            out / f"{stem}.cfg", blocks[name], line.channels, unit.rate_hz, name, line.frequency_hz, trigger_ns
        )
        typer.echo(out / f"{stem}.cfg")
    title = f"{network.name}: {'; '.join(map(_describe, events)) or 'steady state'}"
    (out / "plot.html").write_text(page(network, blocks, title), encoding="utf-8")
    typer.echo(out / "plot.html")


def _describe(event: "Event") -> str:
    fields = event.model_dump(exclude_unset=True, exclude={"kind", "at_ms"})
    details = (f", {key} {''.join(value) if isinstance(value, tuple) else value}" for key, value in fields.items())
    return f"{event.kind} at {event.at_ms:g} ms{''.join(details)}"


def file_names(names: Iterable[str]) -> list[str]:
    """Stems that stay in their folder, and differ even where file names ignore case."""
    stems: list[str] = []
    for name in names:
        stem = re.sub(r"[^\w.+-]|^[.-]", "_", name).encode()[:120].decode(errors="ignore")
        while stem.lower() in map(str.lower, stems):
            stem += "_"
        stems.append(stem)
    return stems
