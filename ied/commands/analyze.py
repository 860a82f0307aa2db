"""`ied analyze`: records through the relays, and what they did."""

from pathlib import Path
from typing import Annotated

import typer


def analyze(
    line: Annotated[Path, typer.Argument(metavar="LINE.toml", show_default=False)],
    a: Annotated[Path | None, typer.Option("--a", metavar="RECORD", help="COMTRADE, CSV or capture of A.")] = None,
    b: Annotated[Path | None, typer.Option("--b", metavar="RECORD", help="The same of end B.")] = None,
    maps: Annotated[
        list[str] | None,
        typer.Option("--map", metavar="[END:]VP=[-]CHANNEL[*SCALE][UNIT]", help="Say which channel is which."),
    ] = None,
    settings: Annotated[Path | None, typer.Option(metavar="FILE", help="TOML file of settings to override.")] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
    report: Annotated[Path | None, typer.Option(metavar="FILE.html", help="Write the view of the fault.")] = None,
) -> None:
    """Play one record, or one from each end, through the relays."""
    from ied.analyze import play_records, summarise_played
    from ied.views import show

    played = play_records(line, a, b, settings, maps or ())
    if report:
        from ied.web.report import write_report

        write_report(report, played)
    show(summarise_played(played), as_json)
