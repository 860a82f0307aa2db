"""`ied check`: a station's links and the settings in force, or a line and the settings that follow from it."""

import textwrap
from contextlib import closing
from pathlib import Path
from typing import Any, NamedTuple, get_args

from pydantic import ValidationError
from rich.console import Console

from ied.config.elements import load_elements, model_for, origin_of
from ied.config.keys import read_keys
from ied.config.starter import USUAL_RATE_HZ
from ied.config.station import Bay, Station, read_bays, read_station, turned_off_by_rate
from ied.config.streams import Goose
from ied.files import InputError, explain, read_line, read_toml
from ied.model.goose import check_frames
from ied.store.database import Database, database_path
from ied.store.settings import SettingsBook
from logic.line.model import EndName, Line
from logic.line.zones import least_rate_hz, zones
from logic.settings import Settings, derive, outside_elements
from sv_ingest.text import printable

_LEAST_MEANING_COLUMNS = 50
"""With less room than this beside a setting, its meaning goes below it."""
_WIDEST_VALUE = 16
"""A longer value, such as a text, pushes its own row out and not the whole column."""


class _Row(NamedTuple):
    name: str
    value: Any
    source: str
    meaning: str | None


def show_file(path: Path, rate_hz: int | None) -> None:
    keys = {key.lower() for key in read_toml(path)}
    if len(keys & Line.model_fields.keys()) > len(keys & Station.model_fields.keys()):
        _show_line(path, rate_hz or USUAL_RATE_HZ)
    elif rate_hz:
        raise InputError(f"{path}: --rate-hz is for a line file; a station file states its own rate")
    else:
        _show_station(path)


def checked_station(path: Path) -> tuple[Station, tuple[Bay, ...]]:
    station = read_station(path)
    bays = read_bays(path, station)
    check_frames(path, station, bays)
    for file in station.key_files:
        read_keys(file)
    return station, bays


def _console() -> Console:
    return Console(markup=False, highlight=False, emoji=False, soft_wrap=True)


def _show_line(path: Path, rate_hz: int) -> None:
    line, console = read_line(path), _console()
    try:
        ends = {end: derive(line, end, rate_hz) for end in get_args(EndName)}
    except ValidationError as error:
        raise InputError(f"{path}: at {rate_hz} Hz it gives {explain(error, model_for(line, ()))}") from None
    except ValueError as error:
        raise InputError(f"{path}: {error}") from None
    console.print(f"Line {_described(line)}")
    for section in line.sections:
        aerial, ground = (f"{x.surge_ohm:.4g} Ω, {x.km_per_ms:.5g} km/ms" for x in (section.aerial, section.ground))
        console.print(f"  {section.length_km:g} km {section.kind}: aerial {aerial}; ground {ground}")
    for end, settings in ends.items():
        console.print(f"\nEnd {end}, at {rate_hz} Hz")
        _show_settings(console, line, rate_hz, settings, {})
    if warning := turned_off_by_rate(line, rate_hz):
        console.print(f"warning: {warning}")
    console.print(f"{path} is valid.")


def _show_station(path: Path) -> None:
    (station, bays), console = checked_station(path), _console()
    console.print(f"Station {station.name}: API on {station.api.listen}, orders on {_where(station.orders)}")
    changes = {}
    if database_path(station).exists():
        with closing(Database(station)) as database:
            book = SettingsBook(database, bays, station.busbar)
        bays, changes = book.bays, book.document.groups[book.document.active_group - 1]
        console.print(f"Stored settings: revision {book.revision}, group {book.document.active_group}")
        for problem in [*filter(None, [database.unusable]), *book.problems(book.document)]:
            console.print(f"warning: the file's settings apply instead: {problem}")
        for name in (bay.terminal.name for bay in bays):
            if unused := book.unused(name, changes.get(name, {})):
                console.print(f"note: {name} has stored settings that no element uses: {', '.join(unused)}")
    for kind in load_elements(station.elements):
        users = [bay.terminal.name for bay in bays if kind in outside_elements(bay.settings)]
        where = f"on {', '.join(users)}" if users else f"unused, since it is for {', '.join(kind.systems)}"
        console.print(f"Element {kind.name}, from {origin_of(kind)}: {where}")
    for terminal, line, settings in bays:
        console.print(
            f"\nTerminal {terminal.name}: end {terminal.end} of {_described(line)}\n"
            f"  samples  {terminal.sv.sv_id} on {terminal.sv.link}, {terminal.sv.rate_hz} Hz\n"
            f"  to peer  {_where(terminal.publish)}\n"
            f"  of peer  {_where(terminal.peer)}\n"
            f"  plant    {_where(terminal.plant)}"
        )
        sources = {"file": terminal.settings, "stored": changes.get(terminal.name, {})}
        _show_settings(console, line, terminal.sv.rate_hz, settings, sources)
    if busbar := station.busbar:
        console.print(f"\nBusbar unit\n  orders   {_where(busbar.orders)}\n  plant    {_where(busbar.plant)}")
        rows = []
        for name, field in type(busbar.settings).model_fields.items():
            source = "file" if name in busbar.settings.model_fields_set else "default"
            rows.append(_Row(name, getattr(busbar.settings, name), source, field.description))
        _show_table(console, rows)
    for warning in filter(None, (bay.too_slow for bay in bays)):
        console.print(f"warning: {warning}")
    console.print(f"{path} is valid.")


def _described(line: Line) -> str:
    return (
        f"{printable(line.name)}, {line.system}, {line.rated_kv:g} kV, {line.length_km:g} km, "
        f"{line.travel_ms:.3f} ms from end to end"
    )


def _show_settings(console: Console, line: Line, rate_hz: int, settings: Settings, sources: dict[str, Any]) -> None:
    """`sources` has the overrides by where they come from. A later one prevails."""
    if "one_terminal" in type(settings).model_fields and settings.one_terminal.mode != "off":
        blind_km, uncertain_km, protected_km = zones(line, rate_hz)
        console.print(
            f"  one_terminal is blind for {blind_km:.1f} km from each end, uncertain for {uncertain_km:.1f} km more,\n"
            f"  and protects {protected_km:.1f} km; it needs {least_rate_hz(line):.0f} Hz"
        )
    rows = []
    for group, values in settings:
        for name, field in type(values).model_fields.items():
            if name != "mode" and getattr(values, "mode", None) == "off":
                continue
            value = values.model_dump(mode="json")[name]
            given = [source for source, tables in sources.items() if name in tables.get(group, {})]
            source = given[-1] if given else "line" if field.is_required() else "default"
            rows.append(_Row(f"{group}.{name}", value, source, field.description))
    _show_table(console, rows)


def _show_table(console: Console, rows: list[_Row]) -> None:
    """A setting's name, value and source stay on one line at any width, so that the output can be searched."""
    rows = [_Row("Setting", "Value", "From", "Meaning"), *rows]
    values = [f"list of {len(row.value)}" if isinstance(row.value, list) else _shown(row.value) for row in rows]
    name_width, value_width = max(len(row.name) for row in rows), min(_WIDEST_VALUE, max(map(len, values)))
    heads = [
        f"  {row.name:{name_width}}  {value:{value_width}}  {row.source:7}  "
        for row, value in zip(rows, values, strict=True)
    ]
    beside = console.width - len(heads[0]) >= _LEAST_MEANING_COLUMNS
    indent = " " * (len(heads[0]) if beside else 6)
    lines = ["", heads[0] + "Meaning" * beside, "  " + "─" * (console.width - 4)]
    for row, head in zip(rows[1:], heads[1:], strict=True):
        notes = [row.meaning or "", *map(_shown, row.value if isinstance(row.value, list) else ())]
        below = [line for note in notes for line in textwrap.wrap(note, max(1, console.width - len(indent)))]
        lines += [head + (below.pop(0) if beside and below else ""), *(indent + line for line in below)]
    console.print("\n".join(map(str.rstrip, lines)) + "\n")


def _shown(value: Any) -> str:
    if isinstance(value, dict):
        return ", ".join(f"{key} = {_shown(each)}" for key, each in value.items())
    if isinstance(value, float):
        return f"{value:g}" if value.is_integer() else f"{value:.5g}"
    return printable(value) if isinstance(value, str) else str(value).lower()


def _where(block: Goose | None) -> str:
    return f"{block.link}, appid {block.appid:#06x}" if block else "none"
