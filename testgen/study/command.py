"""`ied-testgen study`."""

from pathlib import Path
from typing import Annotated

import typer

from ied.commands.app import ElementFiles


def study(
    file: Annotated[Path, typer.Argument(help="A study file, or a line or network file for the default sweep.")],
    out: Annotated[Path, typer.Option(help="Folder for the results. A study that it holds in part goes on.")],
    faults: Annotated[int | None, typer.Option(help="How many line faults to draw.")] = None,
    others: Annotated[int | None, typer.Option(help="How many events that must not trip.")] = None,
    seed: int | None = None,
    channel: Annotated[bool | None, typer.Option(help="Whether the ends can talk.", show_default=False)] = None,
    element: ElementFiles = None,
    workers: Annotated[int | None, typer.Option(min=1, max=1024, help="Local processes: one a core.")] = None,
    scheduler: Annotated[str | None, typer.Option(metavar="ADDRESS", help="Use this Dask cluster.")] = None,
) -> None:
    """Sweep faults and other events through the relays, and write results.csv and report.html."""
    from pydantic import ValidationError
    from rich import box, progress
    from rich.console import Console
    from rich.table import Table

    from ied.files import InputError, explain
    from testgen.study import figures, final, report
    from testgen.study.plan import StudyFile, read_study
    from testgen.study.runner import run_study

    console = Console(markup=False, highlight=False)
    try:
        plan = read_study(file, element or (), faults=faults, others=others, seed=seed, channel=channel)
        columns = progress.BarColumn(), progress.MofNCompleteColumn(), progress.TimeRemainingColumn()
        with progress.Progress(*columns, console=Console(stderr=True), transient=True) as bar:
            task = bar.add_task("", total=plan.size)
            rows = run_study(plan, out, workers, scheduler, lambda done: bar.update(task, completed=done))
    except ValidationError as error:
        raise InputError(f"{file}: {explain(error, StudyFile)}") from None
    except KeyboardInterrupt:
        console.print("Interrupted. The same command goes on from here.")
        raise typer.Exit(130) from None
    report.write_csv(out / "results.csv", rows)
    report.write_report(out / "report.html", plan, rows)
    whole = plan.file.watch == "sequence"
    judged = [final.endings(rows), final.flaws(rows)] if whole else []
    for heading, *lines in (figures.summary(rows), figures.location_summary(rows), *judged):
        table = Table(*heading, box=box.SIMPLE_HEAD, padding=(0, 1, 0, 0))
        table.columns[0].no_wrap = True
        for line in lines:
            table.add_row(*line)
        console.print(table)
    compared = figures.elements(rows)
    unused = [f"{kind.name} suits no line of this study" for kind in plan.elements.kinds if kind.name not in compared]
    for sentence in (*unused, *figures.element_errors(rows)):
        console.print(f"warning: {sentence}", soft_wrap=True)
    if not whole:
        console.print(final.short_watch(plan.file.after_ms))
    console.print(f"Wrote {out / 'results.csv'} and {out / 'report.html'}", soft_wrap=True)
