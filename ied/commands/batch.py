"""`ied analyze` on a folder or a list of cases."""

import json
import os
import sys
from contextlib import suppress
from pathlib import Path

from rich import box, progress
from rich.console import Console
from rich.table import Table

from ied.batch import comparison
from ied.batch.case import Case, Options, Result
from ied.batch.folder import cases_in
from ied.batch.listing import read_cases
from ied.batch.report import write_report
from ied.batch.runner import run_cases
from ied.batch.table import rows_of, write_table
from ied.config.starter import USUAL_RATE_HZ
from ied.files import InputError
from ied.offline.maps import sources_by_end
from ied.offline.records import read_ends, read_scheme
from sv_ingest.records.record import RecordError
from sv_ingest.text import printable

_MOST_SHOWN = 10


def analyze_cases(options: Options, source: Path, out: Path, workers: int | None, as_json: bool) -> int:
    """Gives the exit status: 1 if some cases could not be played, and 130 if it was interrupted."""
    cases, table, report = _find(options, source), out / "results.csv", out / "report.html"
    if table.resolve() == source.resolve():
        raise InputError(f"{source}: the results would overwrite it; choose another --out")
    try:
        out.mkdir(parents=True, exist_ok=True)
        if not os.access(out, os.W_OK):  # Better found now than after the last case.
            raise InputError(f"{out}: cannot be written to")
        done = _run(options, cases, workers or len(os.sched_getaffinity(0)))
        results = [done.get(number) or Result(case, error="interrupted") for number, case in enumerate(cases)]
        rows = rows_of(results)
        write_table(table, rows)
        write_report(report, f"{source.resolve().name} through {options.line.name}", results, rows)
    except OSError as error:
        raise InputError(f"{error.filename or out}: {error.strerror}") from None
    bad = [result for result in done.values() if result.error]
    if len(bad) == len(cases):
        raise InputError(f"{source}: no case could be played, as {table} shows; the first: {results[0].error}")
    if as_json:
        print(json.dumps({"results": rows}))
    else:
        _show(results, f"Wrote {table} and {report}")
    for result in bad[:_MOST_SHOWN]:
        print(f"not played: {printable(result.case.name)}: {result.error}", file=sys.stderr)
    if len(bad) > _MOST_SHOWN:
        print(f"not played: {len(bad) - _MOST_SHOWN:,} more, which the table lists", file=sys.stderr)
    return 130 if len(done) < len(cases) else 1 if bad else 0


def _find(options: Options, source: Path) -> list[Case]:
    """What would spoil every case is refused first."""
    scheme = read_scheme(options.line, options.settings, options.elements)
    sources = sources_by_end(options.maps, scheme.line.channels)
    try:
        scheme.settings("A", USUAL_RATE_HZ)
    except InputError:
        raise
    except ValueError:
        pass  # It may suit the records' own rate, and each case says if it does not.
    if not source.is_dir():
        return read_cases(source)

    def holds_both_ends(path: Path) -> bool:
        if all(sources["A"].get(name) != sources["B"].get(name) for name in scheme.line.channels):
            with suppress(RecordError):
                a, b = read_ends(scheme.line, {"A": path, "B": path}, options.maps).values()
                return not any((x.values == y.values).all() for x, y in zip(a.channels, b.channels, strict=True))
        return False

    return cases_in(source, holds_both_ends, "B" if sources["B"] and not sources["A"] else "A")


def _run(options: Options, cases: list[Case], workers: int) -> dict[int, Result]:
    """After Ctrl-C, what has been done so far."""
    done, console = {}, Console(stderr=True)
    columns = progress.BarColumn(), progress.MofNCompleteColumn(), progress.TimeRemainingColumn()
    bar = progress.Progress(*columns, console=console, transient=True, disable=not console.is_terminal)
    with suppress(KeyboardInterrupt), bar:
        task = bar.add_task("", total=len(cases))
        for number, result in run_cases(options, cases, workers):
            done[number] = result
            bar.advance(task)
    return done


def _show(results: list[Result], closing: str) -> None:
    console = Console(markup=False, highlight=False, emoji=False)
    for heading, *lines in (comparison.elements(results), comparison.location(results)):
        table = Table(*heading, box=box.SIMPLE_HEAD, padding=(0, 1, 0, 0))
        table.columns[0].no_wrap = True
        for line in lines:
            table.add_row(*line)
        if lines:
            console.print(table)
    for text in (comparison.basis(results), comparison.headline(results), closing):
        console.print(text, soft_wrap=True)
