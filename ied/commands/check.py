"""`ied check`: a station's links and the settings in force."""

from contextlib import closing
from pathlib import Path

from rich import box
from rich.console import Console
from rich.table import Table

from ied.config.elements import load_elements, origin_of
from ied.config.keys import read_keys
from ied.config.station import read_bays, read_station
from ied.config.streams import Goose
from ied.model.goose import check_frames
from ied.store.database import Database, database_path
from ied.store.settings import SettingsBook
from logic.line.zones import least_rate_hz, zones
from logic.settings import outside_elements


def show_station(path: Path) -> None:
    station = read_station(path)
    bays = read_bays(path, station)
    check_frames(path, station, bays)
    for file in station.key_files:
        read_keys(file)
    console = Console(markup=False, highlight=False, emoji=False, soft_wrap=True)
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
            f"\nTerminal {terminal.name}: end {terminal.end} of {line.name}, {line.system}, {line.rated_kv:g} kV, "
            f"{line.length_km:g} km, {line.travel_ms:.3f} ms from end to end\n"
            f"  samples  {terminal.sv.sv_id} on {terminal.sv.link}, {terminal.sv.rate_hz} Hz\n"
            f"  to peer  {_where(terminal.publish)}\n"
            f"  of peer  {_where(terminal.peer)}\n"
            f"  plant    {_where(terminal.plant)}"
        )
        if "one_terminal" in type(settings).model_fields and settings.one_terminal.mode != "off":
            blind_km, uncertain_km, protected_km = zones(line, terminal.sv.rate_hz)
            console.print(
                f"  one_terminal is blind for {blind_km:.1f} km from each end, uncertain for {uncertain_km:.1f} km "
                f"more, and protects {protected_km:.1f} km; it needs {least_rate_hz(line):.0f} Hz"
            )
        table = Table("Setting", "Value", "From", "Meaning", box=box.SIMPLE_HEAD)
        table.columns[0].no_wrap = True
        for group, values in settings:
            for name, field in type(values).model_fields.items():
                if name != "mode" and getattr(values, "mode", None) == "off":
                    continue
                value = values.model_dump(mode="json")[name]
                given = name in terminal.settings.get(group, {})
                source = "file" if given else "line" if field.is_required() else "default"
                if name in changes.get(terminal.name, {}).get(group, {}):
                    source = "stored"
                shown = f"{value:.5g}" if isinstance(value, float) else str(value).lower()
                table.add_row(f"{group}.{name}", shown, source, field.description)
        console.print(table, soft_wrap=False)
    if busbar := station.busbar:
        console.print(f"\nBusbar unit\n  orders   {_where(busbar.orders)}\n  plant    {_where(busbar.plant)}")
        table = Table("Setting", "Value", "From", "Meaning", box=box.SIMPLE_HEAD)
        for name, field in type(busbar.settings).model_fields.items():
            source = "file" if name in busbar.settings.model_fields_set else "default"
            table.add_row(name, str(getattr(busbar.settings, name)).lower(), source, field.description)
        console.print(table, soft_wrap=False)
    for warning in filter(None, (bay.too_slow for bay in bays)):
        console.print(f"warning: {warning}")
    console.print(f"{path} is valid.")


def _where(block: Goose | None) -> str:
    return f"{block.link}, appid {block.appid:#06x}" if block else "none"
