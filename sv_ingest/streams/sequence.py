"""Puts the samples of one stream in order, and tells a gap from a stray frame and from a restart.

| A sample that is                          | is                                                                  |
|-------------------------------------------|---------------------------------------------------------------------|
| the next one due                          | delivered at once                                                   |
| ahead, by no more than the time gone by   | held until those before it come, or the wait runs out               |
| one already had                           | a duplicate; or, if its data differ, a conflict that casts doubt    |
| just behind, and given up on              | late                                                                |
| anywhere else                             | out of time; but a run of them, with the stream silent, restarts it |
"""

import numpy as np

from process_bus.sv.decode import Record
from process_bus.sv.grid import NS
from sv_ingest.streams.compiled import kernel
from sv_ingest.streams.state import AHEAD, CAPACITY, GLOBAL, HOLDOVER, STEPPED, WINDOW
from sv_ingest.streams.timing import per_rate, sample_time_ns

_JITTER_NS = 2_000_000
"""How much earlier than usual a frame may come, and how long a stream must be silent to be replaced."""
MAX_STALL_NS = 100_000_000
"""A sender that is silent for longer has stopped: a shared host stalls for up to 60 ms."""
_RIVAL_FRAMES = 3
DOUBT_MS = 50
"""How long a conflict casts doubt, which spans the pauses of a publisher that sends in bursts."""
_DRIFT_NS_PER_S = 100_000
_LEAST_STEP_NS = 200_000
"""A smaller step forward cannot be told from a lost frame and the network's jitter."""


@kernel
def admit(s: Record, index: int, received_ns: int, starts_frame: bool) -> None:
    """Takes the sample in hand."""
    lag_ns = received_ns - sample_time_ns(index, s.rate_hz)
    if not s.started:
        _start(s, index, lag_ns)
    elif index != s.next:
        slot = index % WINDOW
        recent = s.next - index <= min(s.rate_hz // 100, WINDOW - AHEAD)
        known = recent and s.slot_index[slot] == index
        if known and s.slot_digest[slot] == s.digest:
            s.duplicate += 1
            return
        if recent and not known and index < s.next:
            s.late += 1
            return
        too_early = index > s.newest + 1 and lag_ns < s.least_lag_ns - _JITTER_NS
        if index < s.next or known or too_early:
            if not _rival_wins(s, index, received_ns, starts_frame):
                if known:  # A second publisher, or a clock stepped back, which would splice two waveforms unseen.
                    s.conflict += 1
                    # A step is one run of conflicts. A publisher is there again after the stream has moved on.
                    doubt = s.rate_hz * DOUBT_MS // 1000
                    again = 0 < s.next - s.conflict_at < doubt
                    s.doubt_to = max(s.doubt_to, s.next + (doubt if again else 1))
                    s.conflict_at, s.slot_good[slot] = s.next, False
                    _note_step(s, s.next)
                else:
                    s.out_of_time += 1
                return
            # A sender that catches up after a stall, and loses frames, comes no earlier than it used to.
            floor_lag_ns = s.floor_lag_ns
            moved = index <= s.newest or lag_ns < floor_lag_ns - _JITTER_NS
            _skip_to(s, s.newest + 1)
            _start(s, index, lag_ns)
            s.restarts += 1
            if not moved:  # It may catch up further.
                s.floor_lag_ns = min(lag_ns, floor_lag_ns)
            elif abs(received_ns - s.newest_ns) < MAX_STALL_NS:  # Not a stream that stopped and came back.
                _note_step(s, index)
        else:
            # Samples that were lost took their time to be lost. Those that a clock has skipped took none.
            gap_ns = (index - s.newest - 1) * NS // s.rate_hz
            if _LEAST_STEP_NS <= gap_ns <= 2 * _JITTER_NS and lag_ns < s.floor_lag_ns - gap_ns // 2:
                _note_step(s, index)
            if index - s.next >= AHEAD:
                _skip_to(s, index - AHEAD + 1)
    if index == s.next:
        s.progress_ns = received_ns
    if index == s.newest + 1:
        # The least lag creeps up by 1 % of the time, to follow a drifting clock.
        s.least_lag_ns = max(min(lag_ns, s.least_lag_ns + per_rate(NS // 100, s.rate_hz)), lag_ns - MAX_STALL_NS)
        s.floor_lag_ns = min(lag_ns, s.floor_lag_ns + per_rate(_DRIFT_NS_PER_S, s.rate_hz) + 1)
    _hold(s, index, received_ns)
    _deliver(s)


@kernel
def expire(s: Record, now_ns: int) -> None:
    """Gives up on missing samples once those after them have waited long enough."""
    while s.held:
        if 0 <= s.deadline_ns - now_ns <= s.reorder_wait_ns:
            return
        first = s.next
        while s.slot_index[first % WINDOW] != first:
            first += 1
        # While samples still come in their turn, it is the held one that is out of place.
        since_ns = max(s.slot_ns[first % WINDOW], s.progress_ns)
        s.deadline_ns = since_ns + s.reorder_wait_ns
        if abs(now_ns - since_ns) <= s.reorder_wait_ns:
            return
        _skip_to(s, first)
        _deliver(s)


@kernel
def forget(s: Record) -> None:
    """Drops every sample that has not been taken, so that those of two sources never meet in a block."""
    s.started = False
    s.held = s.ready = s.counted = s.rival_frames = s.best_accuracy = 0


@kernel
def _note_step(s: Record, index: int) -> None:
    if s.step_doubt_s:
        s.trusted_from = index + s.step_doubt_s * s.rate_hz


@kernel
def _start(s: Record, index: int, lag_ns: int) -> None:
    s.doubt_to += index - s.next
    s.started, s.next, s.newest, s.least_lag_ns = True, index, index - 1, lag_ns
    s.trusted_from, s.floor_lag_ns = 0, lag_ns
    for slot in range(WINDOW):
        s.slot_index[slot] = -1


@kernel
def _rival_wins(s: Record, index: int, received_ns: int, starts_frame: bool) -> bool:
    millisecond = s.rate_hz // 1000
    if not s.rival_frames or abs(index - s.rival_next) > 2 * millisecond:
        s.rival_first, s.rival_frames = index, 1
    elif starts_frame:
        s.rival_frames += 1
    s.rival_next = index + 1
    lasted = s.rival_frames >= _RIVAL_FRAMES and index - s.rival_first >= millisecond
    return bool(lasted and abs(received_ns - s.newest_ns) >= _JITTER_NS)


@kernel
def _hold(s: Record, index: int, received_ns: int) -> None:
    slot = index % WINDOW
    s.slot_index[slot], s.slot_ns[slot], s.slot_digest[slot] = index, received_ns, s.digest
    s.slot_good[slot], s.slot_synch[slot] = s.good, s.synch
    for k in range(s.channels):
        s.slot_values[np.uint64(slot * s.channels + k)] = s.sample[k]
    s.held += 1
    s.rival_frames = 0
    if index > s.newest:
        s.newest, s.newest_ns = index, received_ns
    else:
        s.reordered += 1


@kernel
def _skip_to(s: Record, index: int) -> None:
    while s.held and s.next < index:
        s.lost += 1
        s.next += 1
        _deliver(s)
    if s.next < index:
        s.lost += index - s.next
        s.next = index


@kernel
def _deliver(s: Record) -> None:
    """Moves held samples to the output, up to the first that is missing."""
    while s.held and s.slot_index[s.next % WINDOW] == s.next:
        slot, row = s.next % WINDOW, s.ready
        if row == CAPACITY:
            s.not_taken += 1
        else:
            s.last_good = s.slot_good[slot] != 0 and s.next >= s.doubt_to and not s.wrong_rate
            s.last_synch = STEPPED if s.next < s.trusted_from else s.slot_synch[slot]
            s.time_ns[row], s.valid[row] = sample_time_ns(s.next, s.rate_hz), s.last_good
            s.last_synced = s.last_synch == GLOBAL or (s.shared_clock and 0 < s.last_synch < HOLDOVER)
            s.synced[row] = s.last_synced and not s.distrusted
            for k in range(s.channels):
                s.values[np.uint64(row * s.channels + k)] = s.slot_values[np.uint64(slot * s.channels + k)]
            s.ready += 1
            s.samples += 1
            s.invalid += not s.last_good
        s.held -= 1
        s.next += 1
