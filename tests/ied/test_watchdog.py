"""The watchdog's counting, and the memory that outlives a process. `test_failures` has a real hang."""

import multiprocessing
import time

from ied.live.latches import Latched, Latches, Shared
from ied.live.watchdog import HUNG_S, LOOK_S, STARTING_S, Vitals, Watchdog


def seconds_until_hung(watchdog):
    return next(looks for looks in range(1, 10**6) if watchdog.hung()) * LOOK_S


def test_a_start_has_time_to_compile_and_a_loop_that_stops_has_not():
    vitals = Vitals()
    watchdog = Watchdog(vitals)
    for _ in range(100):
        vitals.turns[0] += 1
        assert not watchdog.hung()
    assert seconds_until_hung(watchdog) == HUNG_S
    assert seconds_until_hung(Watchdog(vitals)) == STARTING_S


def test_a_writer_that_is_killed_at_any_moment_leaves_whole_latches():
    def write():
        latches = Latches(shared)
        while True:
            for state in "locked_out", "deionising" * 500:
                latches.set_state("L1", ("+", "-"), state)

    shared = Shared(Latched({"L1": {"+": "locked_out", "-": "locked_out"}}))
    for _ in range(20):
        writes, writer = shared.writes, multiprocessing.get_context("fork").Process(target=write)
        writer.start()
        while shared.writes == writes and writer.is_alive():
            time.sleep(0.001)
        seen = [shared.read() for _ in range(50)]
        writer.kill()
        writer.join()
        assert shared.writes > writes
        assert all(len(set(each.pole_states["L1"].values())) == 1 for each in (*seen, shared.read()))
