"""The `ied scl` commands."""

import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from ied.commands.app import new_app

scl = new_app("Describe a station in SCL, or set up its subscriptions from a substation's file.")


def _block(what: str) -> Any:
    return typer.Option(metavar="[TERMINAL=]BLOCK", help=f"The control block of {what}: a name, svID or reference.")


@scl.command()
def export(station: Annotated[Path, typer.Argument(metavar="STATION.toml", show_default=False)]) -> None:
    """Print the station's data model and control blocks as SCL 2007B4."""
    from ied.scl.export import export

    sys.stdout.buffer.write(export(station))


@scl.command("import")
def import_(
    file: Annotated[Path, typer.Argument(metavar="FILE.scd", show_default=False)],
    into: Annotated[Path | None, typer.Option(metavar="STATION.toml", help="Print this with them put in.")] = None,
    ied: Annotated[str | None, typer.Option(help="Take only what the file binds to this IED.")] = None,
    sv: Annotated[list[str] | None, _block("the samples")] = None,
    plant: Annotated[list[str] | None, _block("the switchgear")] = None,
    peer: Annotated[list[str] | None, _block("the far station")] = None,
    link: Annotated[str | None, typer.Option(help="Where this host hears them, such as eth:INTERFACE.")] = None,
    subnetwork: Annotated[str | None, typer.Option(help="Take only the addresses on this SubNetwork.")] = None,
) -> None:
    """Print the file's SV and GOOSE as subscriptions, in TOML. No file is changed."""
    from ied.scl.importing import import_scl

    chosen = {"sv": sv or (), "plant": plant or (), "peer": peer or ()}
    text, warnings = import_scl(file, ied, into, chosen, link, subnetwork)
    sys.stdout.buffer.write(text.encode())
    for warning in warnings:
        typer.echo(f"warning: {repr(warning)[1:-1]}", err=True)
