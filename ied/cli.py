"""The `ied` command. Each subcommand loads only what it needs."""

from pathlib import Path
from typing import Annotated

import typer

from ied.command import new_app, run_app

app = new_app("A travelling-wave protection relay for HVDC lines. Not type-tested or certified.")

StationFile = Annotated[Path, typer.Argument(metavar="STATION.toml", show_default=False)]


@app.command()
def run(station: StationFile) -> None:
    """Run a station until SIGTERM or Ctrl-C."""
    from ied.launcher import launch

    launch(station)


@app.command()
def check(station: StationFile) -> None:
    """Validate a station file, and show the settings derived from its lines."""
    from ied.check import show_station

    show_station(station)


@app.command()
def analyze(
    line: Annotated[Path, typer.Argument(metavar="LINE.toml", show_default=False)],
    a: Annotated[Path | None, typer.Option("--a", metavar="RECORD", help="COMTRADE record of end A.")] = None,
    b: Annotated[Path | None, typer.Option("--b", metavar="RECORD", help="COMTRADE record of end B.")] = None,
    settings: Annotated[Path | None, typer.Option(metavar="FILE", help="TOML file of settings to override.")] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
) -> None:
    """Play one record, or one from each end, through the relays."""
    from ied.analyze import analyze_records
    from ied.views import show

    show(analyze_records(line, a, b, settings), as_json)


def main() -> None:
    run_app(app)
