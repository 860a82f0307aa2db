"""Where on the sample grid a received sample belongs, and whether the stream runs at the rate that was set.

smpCnt is what the sampling clock itself counts, so it gives the sample's place in its second. refrTm is often coarse,
late, frozen or zero, so it only picks the second and the wrap of the count, and only while it agrees with the count.
Otherwise the host's clock picks them. refrTm alone times a stream whose count does not restart with the second.
"""

import math

from process_bus.sv import grid
from process_bus.sv.decode import ABSENT, Record, small_kernel
from process_bus.sv.grid import NS
from sv_ingest.streams.compiled import kernel
from sv_ingest.streams.state import BY_HOST, BY_STAMP, BY_STAMP_ALONE

sample_index = small_kernel(grid.sample_index)

AGREE_NS = 20_000_000
"""refrTm agrees with the count within this, which covers a stamp for the whole frame and one made at its sending."""
_WRAP = 1 << 16
_RATE_TOLERANCE = 0.02
"""The two nearest rates in use, 96 and 100 kHz, differ by 4 %."""
_SPANS_TO_AGREE = 3
"""A stall or a clock step spoils two spans at most, and in opposite senses."""
_MAX_STEP = 256
_EVEN_STEPS, _MOST_UNEVEN = 8, 3
"""Stamps are each sample's own after so many even steps in a row, unless more were uneven than a clock step makes."""
_TOO_EARLY_NS = 550_000_000
"""Half a second, and a margin that keeps a free-running stream from hopping."""
_FORGET_NS = 2 * NS
"""After a silence this long it may be another kind of merging unit."""


@small_kernel
def per_rate(number: int, rate: int) -> int:
    """`number // rate`, below 2⁵³. Dividing integers takes several times as long, and a sample needs a dozen."""
    quotient = math.floor(number / rate)
    return quotient - (quotient * rate > number)


@small_kernel
def sample_time_ns(index: int, rate: int) -> int:
    """As in `process_bus.sv.grid`."""
    second = per_rate(index, rate)
    return int(second * NS + per_rate((index - second * rate) * NS + rate // 2, rate))


@kernel
def follow(s: Record, asdu: Record, received_ns: int) -> int:
    """As `place`, for the sender that is followed, from whose samples it learns how to time them."""
    if not s.started or abs(received_ns - s.heard_ns) > _FORGET_NS:
        s.timed_by, s.reference_ns, s.first_stamp_ns = BY_HOST, -s.host_ahead_ns, asdu.time_ns
        s.stale_stamp_ns = s.even = s.uneven = s.period_ns = 0
        s.last_count = ABSENT
    rate: int = s.rate_hz
    turns = asdu.count == 0 and _either(s.last_count, rate - 1, (rate - 1) % _WRAP)
    runs_on = turns or s.last_count == ABSENT or _either(asdu.count, s.last_count + 1, (s.last_count + 1) % _WRAP)
    timed_by, stamped = s.timed_by, _by_count_and_stamp(s, asdu)
    if runs_on:  # A stray frame must teach nothing.
        _weigh_stamp(s, asdu, received_ns, stamped != ABSENT, turns)
    unbroken = runs_on and s.started and s.last_count != ABSENT and s.last_index == s.newest
    miscounted = unbroken and s.timed_by != BY_STAMP_ALONE and not _has_count(s.newest + 1, asdu.count, rate)
    if unbroken and turns and s.timed_by == BY_HOST:
        # Delay only adds, so a stream that comes this early was put in the next second by a frame that was held up.
        miscounted |= sample_time_ns(s.newest, rate) - received_ns - s.reference_ns > _TOO_EARLY_NS
    if miscounted and turns:
        index = (sample_index(received_ns + s.reference_ns, rate) + rate // 2) // rate * rate
    else:
        index = _place(s, asdu, received_ns, stamped, s.started and not miscounted)
    if unbroken and not _either(index, ABSENT, s.newest + 1) and (miscounted or s.timed_by != timed_by):
        # The first guess at the second or the wrap was wrong. No clock has stepped, so there is nothing to doubt.
        s.started, s.held = False, 0
    near = abs(asdu.count - s.last_count) <= _MAX_STEP
    s.rate_proved = turns or (s.rate_proved and s.last_count != ABSENT and (runs_on or near) and asdu.count < rate)
    _meter_rate(s, asdu, received_ns)
    s.last_count, s.last_index, s.last_stamp_ns, s.heard_ns = asdu.count, index, asdu.time_ns, received_ns
    return int(index)


@kernel
def place(s: Record, asdu: Record, received_ns: int) -> int:
    """The index of a sample, or ABSENT if its count is impossible at this rate."""
    return int(_place(s, asdu, received_ns, _by_count_and_stamp(s, asdu), s.started))


@kernel
def _place(s: Record, asdu: Record, received_ns: int, stamped: int, continues: bool) -> int:
    rate: int = s.rate_hz
    if s.timed_by == BY_STAMP_ALONE and asdu.time_ns:
        return int(sample_index(asdu.time_ns, rate))
    if asdu.count >= rate:
        return ABSENT
    reference = stamped if stamped != ABSENT else sample_index(received_ns + s.reference_ns, rate)
    if continues:
        if _has_count(s.next, asdu.count, rate):
            index: int = s.next
        elif s.rival_frames and _has_count(s.rival_next, asdu.count, rate):
            index = s.rival_next
        elif stamped != ABSENT:
            return stamped
        else:
            index = nearest(asdu.count, rate, s.newest + sample_index(received_ns - s.newest_ns, rate))
        # The margin over half a second keeps a free-running stream from hopping between two seconds.
        if abs(index - reference) < rate * 3 // 4:
            return index
    return int(nearest(asdu.count, rate, reference))


@kernel
def _by_count_and_stamp(s: Record, asdu: Record) -> int:
    """The sample with this count at which refrTm points, or ABSENT. A frozen stamp would meet the count each second."""
    rate: int = s.rate_hz
    if _either(asdu.time_ns, 0, s.stale_stamp_ns) or asdu.count >= rate:
        return ABSENT
    guess, reach = sample_index(asdu.time_ns, rate), rate * AGREE_NS // NS
    if abs(s.next - guess) <= reach and _has_count(s.next, asdu.count, rate):
        return int(s.next)
    index: int = nearest(asdu.count, rate, guess)
    of_last_pulse = index < guess and asdu.time_ns % NS == 0  # It is not of the second to come.
    return index if abs(index - guess) <= reach and not of_last_pulse else ABSENT


@kernel
def _weigh_stamp(s: Record, asdu: Record, received_ns: int, agrees: bool, turns: bool) -> None:
    if s.last_count != ABSENT:
        period_ns = asdu.time_ns - s.last_stamp_ns
        even = period_ns > 0 and (not s.period_ns or abs(period_ns - s.period_ns) <= period_ns // 4)
        s.even, s.uneven, s.period_ns = (s.even + 1) * even, s.uneven + (not even), period_ns
    if s.timed_by == BY_STAMP_ALONE and not (agrees and turns):
        return
    if agrees:
        s.timed_by, s.reference_ns = BY_STAMP, asdu.time_ns - received_ns
    elif asdu.time_ns and s.uneven <= _MOST_UNEVEN and _count_runs_free(s, asdu):
        s.timed_by = BY_STAMP_ALONE
    else:
        s.stale_stamp_ns = asdu.time_ns
        if asdu.time_ns and asdu.time_ns == s.first_stamp_ns:  # If it ever agreed, that was by chance.
            s.timed_by, s.reference_ns = BY_HOST, -s.host_ahead_ns


@kernel
def _count_runs_free(s: Record, asdu: Record) -> bool:
    """Of a count and a stamp that disagree. If each sample has its own stamp, the time of receipt decides."""
    if asdu.count >= s.rate_hz:
        return True
    stamp_lag_ns = s.floor_lag_ns + sample_time_ns(s.last_index + 1, s.rate_hz) - asdu.time_ns
    return bool(s.even >= _EVEN_STEPS and _off_the_second(stamp_lag_ns) < _off_the_second(s.floor_lag_ns))


@kernel
def _off_the_second(lag_ns: int) -> int:
    return abs((lag_ns + NS // 2) % NS - NS // 2)


@small_kernel
def _has_count(index: int, count: int, rate: int) -> bool:
    k = index - per_rate(index, rate) * rate
    return bool(_either(count, k, k % _WRAP))


@small_kernel
def _either(count: int, one: int, other: int) -> bool:
    """numba makes a loop of `in`."""
    return (count == one) | (count == other)


@kernel
def nearest(count: int, rate: int, guess: int) -> int:
    """The nearest sample with this count, which restarts each second and may also wrap at 65,536."""
    best = guess + 2 * rate
    for k in range(count, rate, _WRAP if count < _WRAP else rate):
        index = (guess - k + rate // 2) // rate * rate + k
        if abs(index - guess) < abs(best - guess):
            best = index
    return best


@kernel
def _meter_rate(s: Record, asdu: Record, received_ns: int) -> None:
    """Compares the advance of smpCnt with that of each sample's own refrTm over 1 ms, or else the host's over 100 ms.

    Delay only ever adds, so each span is timed by its least delayed sample. A count that has restarted where it should
    is a better witness than the host, to which a sender that is falling behind looks slow.
    """
    stamped = asdu.time_ns != 0 and s.uneven <= _MOST_UNEVEN
    if stamped != s.metered_by_stamp:
        s.metered_by_stamp, s.wrong_rate, s.counted, s.agreeing = stamped, False, 0, 0
    if s.rate_proved and not stamped:
        s.wrong_rate, s.counted, s.agreeing = False, 0, 0
        return
    clock_ns = asdu.time_ns if stamped else received_ns
    step = asdu.count - s.metered_count
    s.metered_count = asdu.count
    if abs(step) > _MAX_STEP or not s.counted:  # The count has wrapped or jumped: measure afresh.
        s.counted = s.span_counted = s.best_counted = 1
        s.span_ns = s.best_ns = clock_ns
        s.mark_ns = ABSENT
        return
    s.counted += step
    span = max(s.rate_hz // 1000, 16) if stamped else s.rate_hz // 10
    if s.counted - s.span_counted >= span or (not stamped and abs(clock_ns - s.span_ns) >= NS // 10):
        _judge_span(s, span)
        s.span_counted = s.best_counted = s.counted
        s.span_ns = s.best_ns = clock_ns
    elif float(clock_ns - s.best_ns) * s.rate_hz < float(s.counted - s.best_counted) * NS:
        s.best_counted, s.best_ns = s.counted, clock_ns


@kernel
def _judge_span(s: Record, span: int) -> None:
    if s.mark_ns != ABSENT:
        # Lag gained since the last span, as a share of one.
        gained = (float(s.best_ns - s.mark_ns) * s.rate_hz / NS - (s.best_counted - s.mark_counted)) / span
        verdict = 0 if abs(gained) <= _RATE_TOLERANCE else -1 if gained > 0 else 1
        s.agreeing = s.agreeing + 1 if verdict == s.verdict else 1
        s.verdict = verdict
        if s.agreeing >= _SPANS_TO_AGREE:
            s.wrong_rate = verdict != 0
            s.measured_hz = float(s.best_counted - s.mark_counted) * NS / max(s.best_ns - s.mark_ns, 1)
    s.mark_counted, s.mark_ns = s.best_counted, s.best_ns
