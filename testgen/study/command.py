"""`ied-testgen study`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ied.commands.app import ElementFiles
from ied.files import InputError, explain

if TYPE_CHECKING:
    from testgen.study.plan import Study


def study(
    file: Annotated[Path, typer.Argument(help="A study file, or a line or network file for the default sweep.")],
    out: Annotated[Path | None, typer.Option(help="Folder for the results. A study it holds in part goes on.")] = None,
    faults: Annotated[int | None, typer.Option(help="How many line faults to draw.")] = None,
    others: Annotated[int | None, typer.Option(help="How many events that must not trip.")] = None,
    seed: int | None = None,
    channel: Annotated[bool | None, typer.Option(help="Whether the ends can talk.", show_default=False)] = None,
    ideal: Annotated[bool, typer.Option("--ideal", help="Draw no condition of service but those named.")] = False,
    condition: Annotated[
        list[str] | None, typer.Option(metavar="NAME=SHARE", help="How often to draw a condition: 0 turns it off.")
    ] = None,
    case: Annotated[int | None, typer.Option(min=0, help="Run only this case, and show what happened in it.")] = None,
    element: ElementFiles = None,
    workers: Annotated[int | None, typer.Option(min=1, max=1024, help="Local processes: one a core.")] = None,
    scheduler: Annotated[str | None, typer.Option(metavar="ADDRESS", help="Use this Dask cluster.")] = None,
) -> None:
    """Sweep faults and other events through the relays, and write results.csv and report.html."""
    from pydantic import ValidationError
    from rich import box, progress
    from rich.console import Console
    from rich.table import Table

    from testgen.study import breakdown, clearing, figures, final, report
    from testgen.study.conditions import Conditions
    from testgen.study.plan import StudyFile, read_study
    from testgen.study.runner import run_study

    console = Console(markup=False, highlight=False)
    shares = dict.fromkeys(Conditions.model_fields if ideal else (), "0") | _shares(condition or [])
    try:
        changes = {"faults": faults, "others": others, "seed": seed, "channel": channel, "conditions": shares or None}
        plan = read_study(file, element or (), **changes)
        if case is not None:
            _show_case(plan, case)
            return
        if out is None:
            raise InputError("give --out, the folder for the results, or --case to run one case")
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
    judged = [final.endings(rows), final.flaws(rows), *clearing.tables(rows)] if whole else []
    for heading, *lines in (figures.summary(rows), figures.location_summary(rows), *breakdown.tables(rows), *judged):
        table = Table(*heading, box=box.SIMPLE_HEAD, padding=(0, 1, 0, 0))
        table.columns[0].no_wrap = True
        for line in lines:
            table.add_row(*line)
        console.print(table)
    compared = figures.elements(rows)
    unused = [f"{kind.name} suits no line of this study" for kind in plan.elements.kinds if kind.name not in compared]
    for sentence in (*unused, *figures.element_errors(rows)):
        console.print(f"warning: {sentence}", soft_wrap=True)
    if clearing.tables(rows):
        console.print(clearing.SCOPE, soft_wrap=True)
    if not whole:
        console.print(final.short_watch(plan.file.after_ms))
    console.print(f"Wrote {out / 'results.csv'} and {out / 'report.html'}", soft_wrap=True)


def _shares(pairs: list[str]) -> dict[str, str]:
    if wrong := [pair for pair in pairs if "=" not in pair]:
        raise InputError(f"--condition: write its name and its share, as in corona=0, not {wrong[0]!r}")
    return {name.replace("-", "_"): share for name, _, share in (pair.partition("=") for pair in pairs)}


def _show_case(plan: "Study", number: int) -> None:
    from testgen.loop.outcome import show_run
    from testgen.study.case import run_case

    if number >= plan.size:
        raise InputError(f"--case {number}: the study has {plan.size:,} cases, which count from 0")
    case = plan.case(number)
    rows, loop = run_case(case, plan.file, plan.elements.kinds)
    print(f"Case {number}: {case.name} on {case.plant}, load {case.load_pu:.2f} pu, noise {case.unit.noise_pu:.4f} pu")
    for event in case.events:
        print(f"  {event.kind}: {event.model_dump_json(exclude_defaults=True)}")
    for name, values in case.conditions.items():
        print(f"  {name} {values}".rstrip())
    show_run(loop, as_json=False)
    print("First trips:", ", ".join(f"{row['terminal']} {row['verdict']}" for row in rows))
