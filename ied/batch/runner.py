"""Spreads the cases over the cores."""

import multiprocessing
import signal
from collections import deque
from collections.abc import Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from multiprocessing.synchronize import Lock

from ied.batch.case import Case, Options, Result, run_case
from ied.offline.compiling import say_when_compiling

_DIED = "the process that played it died; it may have run out of memory, or an element may have crashed it"


def run_cases(options: Options, cases: Sequence[Case], workers: int) -> Iterator[tuple[int, Result]]:
    """Each case's number and result, as it finishes."""
    waiting = deque(enumerate(cases))
    while waiting:
        # A process that dies takes the whole pool with it. One at a time, those that were under way show the cause.
        suspects = deque[tuple[int, Case]]()
        yield from _until_broken(options, waiting, min(workers, len(waiting)), 2 * workers, suspects)
        while suspects:
            guilty = deque[tuple[int, Case]]()
            yield from _until_broken(options, suspects, 1, 1, guilty)
            yield from ((number, Result(case, error=_DIED)) for number, case in guilty)


def _start_worker(saying: Lock) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    say_when_compiling(lambda: saying.acquire(block=False))


def _until_broken(
    options: Options, waiting: deque[tuple[int, Case]], workers: int, width: int, lost: deque[tuple[int, Case]]
) -> Iterator[tuple[int, Result]]:
    """Keeps `width` cases under way. If a process dies, they are moved to `lost`."""
    context = multiprocessing.get_context("spawn")
    pool = ProcessPoolExecutor(workers, context, _start_worker, (context.Lock(),))
    running: dict[Future[Result], tuple[int, Case]] = {}
    try:
        while waiting or running:
            while waiting and len(running) < width:
                future = pool.submit(run_case, options, waiting[0][1])
                running[future] = waiting.popleft()
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                yield running[future][0], future.result()
                del running[future]
    except BrokenProcessPool:
        lost.extend(running.values())
    finally:
        pool.shutdown(cancel_futures=True)
