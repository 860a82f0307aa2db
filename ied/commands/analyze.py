"""`ied analyze`: records through the relays, and what they did."""

from pathlib import Path
from typing import Annotated

import typer

from ied.commands.app import ElementFiles
from ied.files import InputError


def analyze(
    line: Annotated[Path, typer.Argument(metavar="LINE.toml", show_default=False)],
    cases: Annotated[
        Path | None,
        typer.Argument(metavar="[CASES]", help="A folder of records, or a CSV list of cases.", show_default=False),
    ] = None,
    a: Annotated[Path | None, typer.Option("--a", metavar="RECORD", help="COMTRADE, CSV, .mat or capture.")] = None,
    b: Annotated[Path | None, typer.Option("--b", metavar="RECORD", help="The same of end B.")] = None,
    maps: Annotated[
        list[str] | None,
        typer.Option(
            "--map", metavar="[END:]VP=CHANNELS|FILE.toml", help="Which is which, as in IP=-I1*2 or VP=U0+U1."
        ),
    ] = None,
    shared_clock: Annotated[
        bool, typer.Option("--shared-clock", help="Both records were made on one clock, whatever their time quality.")
    ] = False,
    settings: Annotated[Path | None, typer.Option(metavar="FILE", help="TOML file of settings to override.")] = None,
    elements: ElementFiles = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
    report: Annotated[Path | None, typer.Option(metavar="FILE.html", help="Write the view of the fault.")] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="FOLDER", help="With CASES: where results.csv and report.html go.")
    ] = None,
    workers: Annotated[int | None, typer.Option(min=1, max=1024, help="With CASES: processes; one a core.")] = None,
) -> None:
    """Play one record, one from each end, or many cases through the relays."""
    if cases:
        if a or b or report or not out:
            raise InputError(
                f"{cases}: a folder or list of cases needs --out FOLDER, and takes no --a, --b or --report"
            )
        from ied.batch.case import Options
        from ied.commands.batch import analyze_cases

        options = Options(line, settings, tuple(maps or ()), tuple(elements or ()), shared_clock)
        raise typer.Exit(analyze_cases(options, cases, out, workers, as_json))
    if out or workers:
        raise InputError("--out and --workers are for a folder or list of cases; --report FILE.html shows one case")

    from ied.analyze import play_records, summarise_played
    from ied.offline.compiling import say_when_compiling
    from ied.views import show

    say_when_compiling()
    played = play_records(line, a, b, settings, maps or (), elements or (), shared_clock)
    if report:
        from ied.web.report import write_report

        write_report(report, played)
    show(summarise_played(played), as_json)
