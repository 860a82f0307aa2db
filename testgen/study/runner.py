"""Spreads a study's cases over local processes or a Dask cluster, and keeps each result as it comes."""

import json
import multiprocessing
import os
import signal
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ProcessPoolExecutor, wait
from contextlib import contextmanager
from itertools import islice
from pathlib import Path

from ied.files import InputError
from testgen.study.case import run_cases
from testgen.study.figures import Row
from testgen.study.plan import Study

JOURNAL = "results.jsonl"
_FORMAT = 4
"""Of the journal. It goes up whenever a row gains a key or a key changes its meaning."""
_BATCH = 4
_CONNECT_S = 10


def run_study(
    study: Study,
    folder: Path,
    workers: int | None = None,
    scheduler: str | None = None,
    on_progress: Callable[[int], None] = lambda done: None,
) -> list[Row]:
    """Runs the cases that the folder does not hold yet, and gives all rows in the order of the cases."""
    path = folder / JOURNAL
    try:
        folder.mkdir(parents=True, exist_ok=True)
        done = _resume(path, study)
    except OSError as error:
        raise InputError(f"{error.filename}: {error.strerror}") from None
    on_progress(len(done))
    left = [number for number in range(study.size) if number not in done]
    batches = (left[at : at + _BATCH] for at in range(0, len(left), _BATCH))
    if left:
        with _executor(workers, scheduler) as (executor, width), path.open("a", encoding="utf-8") as journal:
            running: set[Future[list[list[Row]]]] = set()
            while running := running | {
                executor.submit(run_cases, study, b) for b in islice(batches, width - len(running))
            }:
                finished, running = wait(running, return_when=FIRST_COMPLETED)
                for rows in (rows for future in finished for rows in future.result()):
                    done[rows[0]["case"]] = rows
                    journal.write(json.dumps(rows) + "\n")
                journal.flush()
                on_progress(len(done))
    return [row for number in sorted(done) for row in done[number]]


def _resume(path: Path, study: Study) -> dict[int, list[Row]]:
    header = json.dumps({"format": _FORMAT, "study": study.fingerprint}).encode()
    # What follows the last line end was cut off by the interruption.
    lines = path.read_bytes().split(b"\n")[:-1] if path.exists() else []
    if not lines:
        path.write_bytes(header + b"\n")
        return {}
    if not lines[0].startswith(header.partition(b",")[0] + b","):
        raise InputError(f"{path}: is not in this version's format, {_FORMAT}; choose another --out, or delete it")
    if lines[0] != header:
        raise InputError(f"{path}: holds the results of another study; choose another --out, or delete it")
    done = {}
    for number, line in enumerate(lines[1:], 2):
        try:
            rows = json.loads(line)
            done[rows[0]["case"]] = rows
        except (ValueError, LookupError, TypeError):
            raise InputError(f"{path}: line {number} is damaged; delete that line to run its case again") from None
    os.truncate(path, sum(len(line) + 1 for line in lines))
    return done


@contextmanager
def _executor(workers: int | None, scheduler: str | None) -> Iterator[tuple[Executor, int]]:
    """With the number of batches to keep under way."""
    if scheduler is None:
        workers = workers or len(os.sched_getaffinity(0))
        ignore_ctrl_c = signal.SIGINT, signal.SIG_IGN
        pool = ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"), signal.signal, ignore_ctrl_c)
        try:
            yield pool, 2 * workers
        finally:
            pool.shutdown(cancel_futures=True)
        return
    try:
        from distributed import Client
    except ImportError:
        raise InputError("--scheduler needs Dask: install this package with its extra, [cluster]") from None
    try:
        client = Client(scheduler, timeout=_CONNECT_S)
    except (OSError, ValueError) as error:
        raise InputError(f"--scheduler {scheduler}: {error}") from None
    with client:
        yield client.get_executor(pure=False), max(8, 2 * sum(client.nthreads().values()))
