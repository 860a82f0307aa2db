"""`ied check`: a station's links and the settings in force."""

from contextlib import closing
from pathlib import Path

from rich import box
from rich.console import Console
from rich.table import Table

from ied.station import Goose, read_bays, read_station
from ied.store.database import Database, database_path
from ied.store.settings import SettingsBook


def show_station(path: Path) -> None:
    station = read_station(path)
    bays = read_bays(path, station)
    console = Console(markup=False, highlight=False, emoji=False, soft_wrap=True)
    console.print(f"Station {station.name}: API on {station.api.listen}, orders on {_where(station.orders)}")
    changes = {}
    if database_path(station).exists():
        with closing(Database(station)) as database:
            book = SettingsBook(database, bays)
        bays, changes = book.bays, book.document.groups[book.document.active_group - 1]
        console.print(f"Stored settings: revision {book.revision}, group {book.document.active_group}")
        for problem in [*filter(None, [database.unusable]), *book.problems(book.document)]:
            console.print(f"warning: the file's settings apply instead: {problem}")
    for terminal, line, settings in bays:
        console.print(
            f"\nTerminal {terminal.name}: end {terminal.end} of {line.name}, {line.system}, {line.rated_kv:g} kV, "
            f"{line.length_km:g} km, {line.travel_ms:.3f} ms from end to end\n"
            f"  samples  {terminal.sv.sv_id} on {terminal.sv.link}, {terminal.sv.rate_hz} Hz\n"
            f"  to peer  {_where(terminal.publish)}\n"
            f"  of peer  {_where(terminal.peer)}\n"
            f"  plant    {_where(terminal.plant)}"
        )
        table = Table("Setting", "Value", "From", "Meaning", box=box.SIMPLE_HEAD)
        table.columns[0].no_wrap = True
        for group, values in settings:
            for name, field in type(values).model_fields.items():
                value = values.model_dump(mode="json")[name]
                given = name in terminal.settings.get(group, {})
                source = "file" if given else "line" if field.is_required() else "default"
                if name in changes.get(terminal.name, {}).get(group, {}):
                    source = "stored"
                shown = f"{value:.5g}" if isinstance(value, float) else str(value).lower()
                table.add_row(f"{group}.{name}", shown, source, field.description)
        console.print(table, soft_wrap=False)
    console.print(f"{path} is valid.")


def _where(block: Goose | None) -> str:
    return f"{block.link}, appid {block.appid:#06x}" if block else "none"
